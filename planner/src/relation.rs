//! Blocks as the engine loads them: every possible row, with the condition for its presence.

use std::collections::BTreeMap;

use datafusion::logical_expr::{Expr, LogicalPlan, Operator, ident, lit};
use serde::{Deserialize, Serialize};

use crate::division::null_for_division_by_zero;
use crate::lower::{keys, possible_rows, select};
use crate::rule::{Meaning, Program, Rule};
use crate::term::{Term, Terms};
use crate::{Result, opaque};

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

pub(crate) struct Lowering<'a> {
    pub program: &'a Program,
    pub exact: bool,
    pub divides_decimals: bool,
}

impl Lowering<'_> {
    /// A relation with one row for each row of `rule`, keyed by its first column and valued by its
    /// second.
    pub fn top(&mut self, rule: &Rule) -> Result<Relation> {
        let argument = (rule.head[1].clone(), lit(true));
        let aggregates = vec![Aggregate { function: Function::Only, distinct: true }];
        let branch =
            self.branch(rule, &[], None, rule.head[..1].to_vec(), &aggregates, &[argument])?;
        Ok(Relation { keys: 1, branches: vec![branch], aggregates })
    }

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

        let used =
            symbolic.iter().copied().chain(arguments.iter().flat_map(|(a, filter)| [a, filter]));
        let mut by_block: BTreeMap<usize, Vec<&str>> = BTreeMap::new();
        for name in program.symbols_in(used) {
            by_block.entry(program.symbols[name].block).or_default().push(name);
        }
        let mut terms = Terms {
            program,
            columns: key,
            symbols: Vec::new(),
            exact: self.exact,
            divides_decimals: false,
        };
        let mut lookups = Vec::new();
        for (lookup, (block, names)) in by_block.into_iter().enumerate() {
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
