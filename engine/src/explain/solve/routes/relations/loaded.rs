//! A relation's possible rows in memory, from which the game of a key is built when it is first asked for.

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::compute::{cast, concat};
use datafusion::logical_expr::Operator;
use futures::future::BoxFuture;
use shapql_lineage::game::{Games, Rounding, Term as Number};
use shapql_lineage::{Node, Options};
use shapql_planner::{Aggregate, Function, Relation, Term, fill};

use super::datum::{self, Amount, Datum, Truth};
use crate::ErrorKind;
use crate::columns::{Dictionary, Groups, MISSING, Values};
use crate::error::{Outcome, fail};
use crate::explain::players::present;
use crate::explain::solve::Run;
use crate::explain::solve::answers::ambiguous;

pub(super) struct Loaded {
    aggregates: Vec<Aggregate>,
    branches: Vec<Branch>,
    pub index: Dictionary,
    /// For each key, its branches and rows.
    rows: Groups<(u32, u32)>,
    /// For each key that was looked up: whether it has a row, and its aggregates.
    built: Vec<Option<(Node, Vec<Amount>)>>,
}

struct Branch {
    players: Vec<Vec<u32>>,
    conditions: Vec<Term>,
    arguments: Vec<(Term, Term)>,
    scope: Scope,
}

/// What the terms of a branch refer to.
struct Scope {
    columns: Vec<Values>,
    /// Other relations, each with the code of every row's key.
    lookups: Vec<(Loaded, Vec<u32>)>,
}

pub(super) struct Builder {
    pub games: Games,
    /// Text is only ever compared, so it is its place among all texts.
    pub texts: Vec<String>,
    pub options: Options,
}

pub(super) fn load<'a>(
    run: &'a Run,
    relation: &'a Relation,
    feed: &'a [Vec<RecordBatch>],
) -> BoxFuture<'a, Outcome<Loaded>> {
    Box::pin(async move {
        let (mut branches, mut batches) = (Vec::new(), Vec::new());
        for branch in &relation.branches {
            let rows = run.runtime.rows(&fill(&branch.plan, feed)?).await?;
            let mut lookups = Vec::new();
            for lookup in &branch.lookups {
                let other = load(run, &lookup.relation, feed).await?;
                let codes = other.index.find(rows.project(&lookup.keys)?.columns())?;
                lookups.push((other, codes));
            }
            let players = branch
                .players
                .iter()
                .map(|&(table, at)| run.numbering.variables(table, rows.column(at)));
            let columns = rows.columns().iter().map(Values::new).collect::<Outcome<_>>()?;
            let (conditions, arguments) = (branch.conditions.clone(), branch.arguments.clone());
            branches.push(Branch {
                players: players.collect::<Outcome<_>>()?,
                conditions,
                arguments,
                scope: Scope { columns, lookups },
            });
            batches.push(rows);
        }
        let key = |at: usize| {
            let parts =
                batches.iter().map(|rows| cast(rows.column(at), batches[0].column(at).data_type()));
            let parts = parts.collect::<Result<Vec<_>, _>>()?;
            concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())
        };
        let (index, codes) =
            Dictionary::new(&(0..relation.keys).map(key).collect::<Result<Vec<_>, _>>()?)?;
        let places = (0u32..)
            .zip(&batches)
            .flat_map(|(branch, rows)| (0..rows.num_rows() as u32).map(move |row| (branch, row)));
        let rows = Groups::new(index.len(), codes.into_iter().zip(places));
        Ok(Loaded {
            aggregates: relation.aggregates.clone(),
            branches,
            built: vec![None; index.len()],
            index,
            rows,
        })
    })
}

impl Loaded {
    pub fn gather_texts<'a>(&'a self, texts: &mut Vec<&'a str>) {
        for Branch { scope, .. } in &self.branches {
            for column in &scope.columns {
                if let Values::Texts(column) = column {
                    texts.extend(column.iter().flatten());
                }
            }
            scope.lookups.iter().for_each(|lookup| lookup.0.gather_texts(texts));
        }
    }

    fn exists(&mut self, builder: &mut Builder, code: u32) -> Outcome<Node> {
        if code == MISSING { Ok(Node::FALSE) } else { Ok(self.group(builder, code)?.0) }
    }

    pub fn aggregate(&mut self, builder: &mut Builder, code: u32, at: usize) -> Outcome<Amount> {
        if code == MISSING {
            return Ok(datum::aggregate(&mut builder.games, self.aggregates[at], Vec::new()));
        }
        Ok(self.group(builder, code)?.1[at])
    }

    fn group(&mut self, builder: &mut Builder, code: u32) -> Outcome<&(Node, Vec<Amount>)> {
        let group = match self.built[code as usize].take() {
            Some(group) => group,
            None => self.build(builder, code)?,
        };
        Ok(self.built[code as usize].insert(group))
    }

    fn build(&mut self, builder: &mut Builder, code: u32) -> Outcome<(Node, Vec<Amount>)> {
        // Rows come in the order of a race between threads, which must not show in a last digit.
        let mut rows = self.rows.get(code).to_vec();
        let players = |&(branch, row): &(u32, u32)| {
            self.branches[branch as usize].players.iter().map(move |own| own[row as usize])
        };
        rows.sort_by(|a, b| a.0.cmp(&b.0).then_with(|| players(a).cmp(players(b))));

        let (mut presences, mut members) = (Vec::new(), vec![Vec::new(); self.aggregates.len()]);
        'rows: for (branch, row) in rows {
            let (Branch { players, conditions, arguments, scope }, row) =
                (&mut self.branches[branch as usize], row as usize);
            let mut needs: Vec<Node> = players.iter().map(|own| present(own[row])).collect();
            for condition in conditions {
                match scope.holds(builder, condition, row)? {
                    Node::FALSE => continue 'rows,
                    holds => needs.push(holds),
                }
            }
            let presence = builder.games.and(needs);
            presences.push(presence);
            for ((argument, filter), members) in arguments.iter().zip(&mut members) {
                let passes = scope.holds(builder, filter, row)?;
                if passes != Node::FALSE {
                    let value = scope.evaluate(builder, argument, row)?.amount(&mut builder.games);
                    members.push((builder.games.and([presence, passes]), value));
                }
            }
        }
        let mut values = Vec::new();
        for (&aggregate, mut members) in self.aggregates.iter().zip(members) {
            if aggregate.function == Function::Only && members.len() > 1 {
                members = builder.exclusive(members, aggregate.distinct)?;
            }
            values.push(datum::aggregate(&mut builder.games, aggregate, members));
        }
        Ok((builder.games.or(presences), values))
    }
}

impl Builder {
    /// `rows`, if no two can be present together. With `copies`, two of the same value can.
    fn exclusive(
        &mut self,
        mut rows: Vec<(Node, Amount)>,
        copies: bool,
    ) -> Outcome<Vec<(Node, Amount)>> {
        if copies {
            rows = datum::merge(&mut self.games, rows);
        }
        let (mut earlier, mut clashes) = (Node::FALSE, Vec::new());
        for &(present, _) in &rows {
            clashes.push(self.games.and([earlier, present]));
            earlier = self.games.or([earlier, present]);
        }
        let clash = self.games.or(clashes);
        match self.games.is_possible(clash, &self.options)? {
            false => Ok(rows),
            true if copies => ambiguous(),
            true => fail(
                ErrorKind::Data,
                "a subquery that stands for one value can return more than one row on a part of the database",
            ),
        }
    }
}

impl Scope {
    fn holds(&mut self, builder: &mut Builder, term: &Term, row: usize) -> Outcome<Node> {
        Ok(self.evaluate(builder, term, row)?.truth(&mut builder.games).yes)
    }

    fn evaluate(&mut self, builder: &mut Builder, term: &Term, row: usize) -> Outcome<Datum> {
        let round = |scope: &mut Self, builder: &mut Builder, inner, rounding| -> Outcome<Datum> {
            let Amount { known, term } =
                scope.evaluate(builder, inner, row)?.amount(&mut builder.games);
            Ok(Datum::Amount(Amount { known, term: builder.games.round(rounding, term) }))
        };
        Ok(match term {
            Term::Column(at) => read(builder, &self.columns[*at], row)?,
            Term::Literal(value) => match value {
                datafusion::common::ScalarValue::Boolean(Some(truth)) => {
                    Datum::of(if *truth { Node::TRUE } else { Node::FALSE })
                }
                datafusion::common::ScalarValue::Int32(Some(1)) => {
                    Datum::Amount(Amount { known: Node::TRUE, term: Number::ONE })
                }
                value => read(builder, &Values::new(&value.to_array()?)?, 0)?,
            },
            Term::Exists(lookup) => {
                let (other, codes) = &mut self.lookups[*lookup];
                Datum::of(other.exists(builder, codes[row])?)
            }
            Term::Aggregate(lookup, at) => {
                let (other, codes) = &mut self.lookups[*lookup];
                Datum::Amount(other.aggregate(builder, codes[row], *at)?)
            }
            Term::Not(inner) => {
                let Truth { yes, no } =
                    self.evaluate(builder, inner, row)?.truth(&mut builder.games);
                Datum::Truth(Truth { yes: no, no: yes })
            }
            Term::IsNull(inner) => {
                Datum::of(!self.evaluate(builder, inner, row)?.amount(&mut builder.games).known)
            }
            Term::Binary(left, op, right) => match (self.evaluate(builder, left, row)?, op) {
                // The other side may be a large subquery that this row has no need of.
                (settled @ Datum::Truth(Truth { no: Node::TRUE, .. }), Operator::And)
                | (settled @ Datum::Truth(Truth { yes: Node::TRUE, .. }), Operator::Or) => settled,
                (left, _) => {
                    let right = self.evaluate(builder, right, row)?;
                    Datum::binary(&mut builder.games, left, *op, right)
                }
            },
            Term::Floating(left, op, right, bytes) => {
                let (left, right) =
                    (self.evaluate(builder, left, row)?, self.evaluate(builder, right, row)?);
                Datum::floating(&mut builder.games, left, *op, right, *bytes)
            }
            Term::If(parts) => match self.holds(builder, &parts[0], row)? {
                Node::TRUE => self.evaluate(builder, &parts[1], row)?,
                Node::FALSE => self.evaluate(builder, &parts[2], row)?,
                condition => {
                    let (then, otherwise) = (
                        self.evaluate(builder, &parts[1], row)?,
                        self.evaluate(builder, &parts[2], row)?,
                    );
                    Datum::choose(&mut builder.games, condition, then, otherwise)
                }
            },
            Term::Round(inner, places) => round(self, builder, inner, Rounding::Places(*places))?,
            Term::Truncate(inner) => round(self, builder, inner, Rounding::Truncate)?,
        })
    }
}

fn read(builder: &mut Builder, column: &Values, row: usize) -> Outcome<Datum> {
    if let Values::Truths(truths) = column
        && truths.is_valid(row)
    {
        return Ok(Datum::of(if truths.value(row) { Node::TRUE } else { Node::FALSE }));
    }
    let number = column.get(row, &builder.texts)?;
    Ok(number.map_or(Datum::NULL, |number| {
        Datum::Amount(Amount { known: Node::TRUE, term: builder.games.constant(number) })
    }))
}
