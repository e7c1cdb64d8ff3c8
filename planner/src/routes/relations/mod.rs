//! The general route. The engine loads every possible row of each block, with the condition for its
//! presence.
//!
//! ```text
//! Q(id) :- dept, NOT exists(Q1)        Q1[id] :- emp, dept = id
//!
//! dept's rows, keyed by the answer     present if its player is, and NOT Exists(lookup 0)
//! lookup 0: emp's rows, keyed by dept  present if its player is
//! ```

mod terms;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, LogicalPlan, Operator, ident, lit};
use serde::{Deserialize, Serialize};

pub use terms::Term;

use super::division_by_zero::null_for_division_by_zero;
use super::game::{Form, Game};
use super::{Route, Routed};
use crate::plans::build::{same, select};
use crate::plans::feed;
use crate::rules::{Meaning, Program, Rule, Scope, keys, possible_rows};
use crate::{Result, opaque};
use terms::Terms;

/// The games of all answers. The feed is a number and a key for each game.
#[derive(Debug, Serialize, Deserialize)]
pub struct Relations {
    /// It has each game's value under its number.
    pub top: Relation,
    /// Whether the query rounds a quotient that the game keeps exact.
    pub divides_decimals: bool,
}

/// Possible rows, to be looked up by key.
#[derive(Debug, Serialize, Deserialize)]
pub struct Relation {
    /// The first `keys` columns of each branch are its key.
    pub keys: usize,
    /// The rows come from all of these.
    pub branches: Vec<Branch>,
    /// What is asked of the rows that share a key.
    pub aggregates: Vec<Aggregate>,
}

/// The possible rows of one rule.
#[derive(Debug, Serialize, Deserialize)]
pub struct Branch {
    /// The rows.
    #[serde(skip)]
    pub plan: LogicalPlan,
    /// Endogenous tables, each with a column of its players. A row needs them all.
    pub players: Vec<(usize, usize)>,
    /// What else must be true for a row to be present.
    pub conditions: Vec<Term>,
    /// For each aggregate of the relation, its argument and its filter.
    pub arguments: Vec<(Term, Term)>,
    /// The relations that the terms refer to.
    pub lookups: Vec<Lookup>,
}

/// The rows of another relation that belong to a row.
#[derive(Debug, Serialize, Deserialize)]
pub struct Lookup {
    /// The other relation.
    pub relation: Relation,
    /// The branch's columns that hold its key.
    pub keys: Vec<usize>,
}

/// A value of the rows that are present.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Aggregate {
    /// Which.
    pub function: Function,
    /// Whether rows with the same argument count once.
    pub distinct: bool,
}

/// The aggregates that have a lineage.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Function {
    /// `COUNT`.
    Count,
    /// `SUM`.
    Sum,
    /// `AVG`.
    Average,
    /// `MIN`.
    Min,
    /// `MAX`.
    Max,
    /// The argument of the one row that is present.
    Only,
}

pub(super) fn plan(game: &mut Game) -> Result<Option<Routed>> {
    let mut games = numbered_keys(game)?;
    let Some(worth) = worth(game, &mut games)? else { return Ok(None) };
    games.head = vec![games.head.swap_remove(0), worth];
    let program = &game.flattener.program;
    let mut loader = Loader { program, exact: game.explain.exact, divides_decimals: false };
    let top = loader.top(&games)?;
    let steps = "load every possible row with the condition for its presence; solve each answer's game \
                 in closed form or by compiling, else by enumerating or sampling";
    Ok(Some(Routed {
        route: Route::Relations(Relations { top, divides_decimals: loader.divides_decimals }),
        answers: game.answers()?,
        method: game.explain.method.name(),
        steps: steps.into(),
    }))
}

/// A rule with a row for each game: its number, then its key.
fn numbered_keys(game: &mut Game) -> Result<Rule> {
    let core = game.question.core.schema();
    let keys = game.question.keys.iter().map(|&at| core.field(at).data_type().clone());
    game.flattener.program.atom("answer", feed::scan([DataType::UInt32].into_iter().chain(keys))?)
}

/// The worth of the game in a row of `games`, which gets the condition that its group is present.
fn worth(game: &mut Game, games: &mut Rule) -> Result<Option<Expr>> {
    let (key, flattener) = (games.head[1..].to_vec(), &mut game.flattener);
    let of_this_game = |mut rules: Vec<Rule>| {
        for rule in &mut rules {
            rule.conditions.extend(rule.head.iter().zip(&key).map(|(own, key)| same(own, key)));
        }
        rules
    };
    Ok(Some(match (game.form.clone(), &game.question.aggregate) {
        (Form::Presence(rules), _) => flattener.program.exists(of_this_game(rules)),
        (Form::Value(rules), _) => {
            let (mut rules, program) = (of_this_game(rules), &mut flattener.program);
            rules.iter_mut().for_each(|rule| rule.head = rule.head.pop().into_iter().collect());
            let data_type = program.data_type(&rules[0].head[0])?;
            let block = program.block(rules);
            program.symbol(block, Meaning::Only { copies: true }, data_type)
        }
        (Form::Aggregate(members), Some((node, value))) => {
            let group = flattener.grouped(node, members, Rule { head: key, ..Rule::default() })?;
            games.conditions = group.conditions;
            flattener
                .expr(value, &Scope { schema: &node.schema, head: &group.head, outer: None })?
        }
        _ => return Ok(None),
    }))
}

/// Turns rules into the relations that the engine loads.
struct Loader<'a> {
    program: &'a Program,
    exact: bool,
    divides_decimals: bool,
}

impl Loader<'_> {
    /// A relation with one row for each row of `rule`, keyed by its first column and valued by its
    /// second.
    fn top(&mut self, rule: &Rule) -> Result<Relation> {
        let argument = (rule.head[1].clone(), lit(true));
        let aggregates = vec![Aggregate { function: Function::Only, distinct: true }];
        let branch =
            self.branch(rule, &[], None, rule.head[..1].to_vec(), &aggregates, &[argument])?;
        Ok(Relation { keys: 1, branches: vec![branch], aggregates })
    }

    /// The rows of a block, with the aggregates that `symbols` ask of them.
    fn relation(
        &mut self,
        block: usize,
        symbols: &[&str],
        caller: &LogicalPlan,
    ) -> Result<Relation> {
        let block = &self.program.blocks[block];
        let (mut aggregates, mut slots) = (Vec::new(), Vec::new());
        for &name in symbols {
            let (function, distinct, slot) = match &self.program.symbols[name].meaning {
                Meaning::Exists => continue,
                Meaning::Only { copies } => (Function::Only, *copies, (0, None)),
                Meaning::Aggregate { function, distinct, arguments, .. } => {
                    let data_type = self.program.data_type(&ident(name))?;
                    let known = match function.name() {
                        "count" if arguments.len() == 1 => Function::Count,
                        "sum" if data_type.is_numeric() => Function::Sum,
                        "avg" if data_type.is_numeric() => Function::Average,
                        "min" | "bool_and" => Function::Min,
                        "max" | "bool_or" => Function::Max,
                        other => return opaque(format!("the aggregate {other}()")),
                    };
                    self.divides_decimals |= known == Function::Average && data_type.is_decimal();
                    let distinct = *distinct && !matches!(known, Function::Min | Function::Max);
                    (known, distinct, (arguments.start, Some(arguments.end)))
                }
            };
            aggregates.push(Aggregate { function, distinct });
            slots.push(slot);
        }
        let mut branches = Vec::new();
        for rule in &block.rules {
            let argument = |&(value, filter): &(usize, Option<usize>)| {
                (rule.head[value].clone(), filter.map_or(lit(true), |at| rule.head[at].clone()))
            };
            let arguments: Vec<_> = slots.iter().map(argument).collect();
            let (parameters, caller) = (&block.parameters, Some(caller));
            branches.push(self.branch(
                rule,
                parameters,
                caller,
                keys(block),
                &aggregates,
                &arguments,
            )?);
        }
        Ok(Relation { keys: keys(block).len(), branches, aggregates })
    }

    fn branch(
        &mut self,
        rule: &Rule,
        parameters: &[String],
        caller: Option<&LogicalPlan>,
        key: Vec<Expr>,
        aggregates: &[Aggregate],
        arguments: &[(Expr, Expr)],
    ) -> Result<Branch> {
        let program = self.program;
        let (symbolic, plain): (Vec<_>, Vec<_>) =
            rule.conditions.iter().partition(|c| program.is_symbolic(c));
        let conditions =
            plain.iter().map(|condition| null_for_division_by_zero(program, condition));
        let plain = Rule { conditions: conditions.collect::<Result<_, _>>()?, ..rule.clone() };
        let possible = possible_rows(program, &plain, parameters, caller)?;

        // A lookup for each block that the conditions and arguments refer to.
        let used =
            symbolic.iter().copied().chain(arguments.iter().flat_map(|(a, filter)| [a, filter]));
        let mut terms = Terms {
            program,
            columns: key,
            symbols: Vec::new(),
            exact: self.exact,
            divides_decimals: false,
            rounds_as_the_query: false,
        };
        let mut lookups = Vec::new();
        for (lookup, (block, names)) in program.symbols_by_block(used).into_iter().enumerate() {
            let mut aggregates = 0..;
            terms.symbols.extend(names.iter().map(|&name| match program.symbols[name].meaning {
                Meaning::Exists => (name, Term::Exists(lookup)),
                _ => (name, Term::Aggregate(lookup, aggregates.next().unwrap_or_default())),
            }));
            let keys = keys(&program.blocks[block])
                .iter()
                .map(|key| terms.column(key))
                .collect::<Result<_>>()?;
            lookups.push(Lookup { relation: self.relation(block, &names, &possible)?, keys });
        }

        // The rest as terms, whose plain parts become columns.
        let players = rule.atoms.iter().flat_map(|atom| &atom.player);
        let players = players
            .map(|(table, player)| Ok((*table, terms.column(player)?)))
            .collect::<Result<_>>()?;
        let conditions =
            symbolic.iter().map(|condition| terms.term(condition)).collect::<Result<_>>()?;
        let arguments = aggregates.iter().zip(arguments).map(|(aggregate, (argument, filter))| {
            let filter = terms.term(filter)?;
            if aggregate.function == Function::Count && !aggregate.distinct {
                let counts = terms.term(&argument.clone().is_not_null())?;
                return Ok((Term::Literal(1.into()), filter.binary(Operator::And, counts)));
            }
            if aggregate.distinct
                && aggregate.function != Function::Only
                && program.is_symbolic(argument)
            {
                return opaque("an aggregate with DISTINCT over another aggregate or a subquery");
            }
            Ok((terms.term(argument)?, filter))
        });
        let arguments = arguments.collect::<Result<_>>()?;
        self.divides_decimals |= terms.divides_decimals;
        Ok(Branch {
            plan: select(possible, terms.columns)?,
            players,
            conditions,
            arguments,
            lookups,
        })
    }
}
