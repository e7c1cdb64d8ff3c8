//! From rules to the relations that the engine loads.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, LogicalPlan, Operator, ident, lit};
use shapql_plans::build::select;

use super::terms::{Terms, substituted};
use super::{Aggregate, Branch, Function, Lookup, Relation, Term, Window};
use crate::routes::division_by_zero::null_for_division_by_zero;
use crate::rules::{self, Meaning, Program, Rule, keys, possible_rows};
use crate::{Result, opaque};

pub(super) struct Loader<'a> {
    pub program: &'a Program,
    pub exact: bool,
    pub counts_rows: bool,
    pub divides_decimals: bool,
}

/// What a branch is loaded for.
#[derive(Default)]
struct Wanted {
    /// The first columns.
    key: Vec<Expr>,
    arguments: Vec<(Aggregate, Vec<Expr>, Expr)>,
    order: Vec<Expr>,
}

/// An aggregate, with its arguments and filter for the head of any rule.
type Asked<'a> = (Aggregate, Box<dyn Fn(&[Expr]) -> Result<(Vec<Expr>, Expr)> + 'a>);

impl<'a> Loader<'a> {
    /// A relation with one row for each row of `rule`, keyed by its first column and valued by its
    /// second.
    pub fn top(&mut self, rule: &Rule) -> Result<Relation> {
        let only = Aggregate { function: Function::Only, distinct: true };
        let arguments = vec![(only, vec![rule.head[1].clone()], lit(true))];
        let wanted = Wanted { key: rule.head[..1].to_vec(), arguments, order: Vec::new() };
        let branches = vec![self.branch(rule, &[], None, wanted)?];
        Ok(Relation { keys: 1, branches, aggregates: vec![only], window: None })
    }

    /// What the symbol `name`, which has this meaning, asks of its block.
    fn asked(&mut self, name: &str, meaning: &'a Meaning) -> Result<Option<Asked<'a>>> {
        let data_type = self.program.data_type(&ident(name))?;
        let first = |function, distinct| -> Asked {
            (
                Aggregate { function, distinct },
                Box::new(|head| Ok((vec![head[0].clone()], lit(true)))),
            )
        };
        let (function, distinct, ascends, arguments) = match meaning {
            Meaning::Exists => return Ok(None),
            Meaning::Window(window) if matches!(&window.aggregate, Some(Meaning::Aggregate { function, .. }) if ["pick_mode", "pick_at_max", "pick_at_min"].contains(&function.name())) =>
            {
                return opaque("the mode or the leading row of a window");
            }
            Meaning::Window(window) => {
                return window
                    .aggregate
                    .as_ref()
                    .map_or(Ok(None), |aggregate| self.asked(name, aggregate));
            }
            Meaning::Only { copies } => return Ok(Some(first(Function::Only, *copies))),
            // Of one row a sum is best added up, and a maximum best compared.
            Meaning::Single => {
                return Ok(Some(first(
                    if data_type.is_numeric() { Function::Sum } else { Function::Max },
                    false,
                )));
            }
            Meaning::Aggregate { function, distinct, ascends, arguments } => {
                (function.name(), *distinct, *ascends, arguments)
            }
        };
        let known = match function {
            "count" if arguments.len() == 1 => Function::Count,
            "min" | "bool_and" => Function::Min,
            "max" | "bool_or" => Function::Max,
            other if !data_type.is_numeric() && !matches!(data_type, DataType::Duration(_)) => {
                return opaque(format!("the aggregate {other}()"));
            }
            "sum" => Function::Sum,
            "avg" => Function::Average,
            "median" | "percentile_cont" => Function::Quantile,
            "pick_quantile" => Function::DiscreteQuantile,
            "pick_mode" => Function::Mode,
            "pick_at_max" | "pick_at_min" => Function::AtFirst(function == "pick_at_max"),
            "var" | "covar_samp" | "var_pop" | "covar_pop" => {
                Function::Covariance(!function.ends_with("pop"))
            }
            "stddev" | "stddev_pop" => Function::Deviation(function == "stddev"),
            "corr" => Function::Correlation,
            "regr_slope" => Function::Slope,
            "regr_intercept" => Function::Intercept,
            "regr_r2" => Function::Determination,
            other => return opaque(format!("the aggregate {other}()")),
        };
        self.divides_decimals |=
            matches!(known, Function::Average | Function::Quantile) && !data_type.is_floating();
        let program = self.program;
        let of_head = move |head: &[Expr]| {
            let mut values = head[arguments.clone()].to_vec();
            let is_picked = matches!(known, Function::Mode | Function::AtFirst(_));
            if is_picked && values.iter().any(|value| program.is_symbolic(value)) {
                return opaque("the mode or the leading row of other aggregates");
            }
            if matches!(known, Function::Quantile | Function::DiscreteQuantile) {
                let fraction = values.drain(1..).next().unwrap_or(lit(0.5));
                let fraction = shapql_plans::numbers::constant(&fraction).map(|share| {
                    let units = (share * 1e15).round() as i128;
                    ScalarValue::Decimal128(
                        Some(if ascends == Some(false) { 10i128.pow(15) - units } else { units }),
                        38,
                        15,
                    )
                });
                values.push(fraction.map_or_else(
                    || opaque("a percentile that is computed"),
                    |fraction| Ok(lit(fraction)),
                )?);
            }
            Ok((values, head[arguments.end].clone()))
        };
        let distinct = distinct && !matches!(known, Function::Min | Function::Max);
        Ok(Some((Aggregate { function: known, distinct }, Box::new(of_head))))
    }

    /// The rows of a block, with the aggregates that `symbols` ask of them, and then `functions` of
    /// those that are extremes.
    fn relation(
        &mut self,
        block: usize,
        symbols: &[&str],
        functions: &[(&'a str, Expr)],
        caller: &LogicalPlan,
    ) -> Result<Relation> {
        let (program, mut all) = (self.program, Vec::new());
        for &name in symbols {
            all.extend(self.asked(name, &program.symbols[name].meaning)?);
        }
        for (name, expr) in functions {
            let Some((Aggregate { function, .. }, of_head)) =
                self.asked(name, &program.symbols[*name].meaning)?
            else {
                continue;
            };
            let with_result = move |head: &[Expr]| {
                let (values, filter) = of_head(head)?;
                if program.is_symbolic(&values[0]) {
                    return opaque("a function of the extreme of aggregates");
                }
                Ok((vec![values[0].clone(), substituted(expr, &values[0])?], filter))
            };
            all.push((
                Aggregate {
                    function: Function::AtExtreme(function == Function::Max),
                    distinct: false,
                },
                Box::new(with_result),
            ));
        }

        let (block, window) = (&program.blocks[block], window_of(program, symbols));
        let (partition, identity, order) = window.map_or((0, 0, 0), |window| {
            (window.partition.len(), window.identity.len(), window.order.len())
        });
        let keys_of = |rule: &Rule| rule.head[partition + identity..][..order].to_vec();
        let is_plain = block.rules.iter().flat_map(keys_of).all(|key| !program.is_symbolic(&key));
        let (first, mut branches) = (leading(block, window).len(), Vec::new());
        for rule in &block.rules {
            let mut wanted = Wanted { key: leading(block, window), ..Wanted::default() };
            wanted.key.extend_from_slice(&rule.head[..partition + identity]);
            if is_plain {
                wanted.key.extend(keys_of(rule))
            } else {
                wanted.order = keys_of(rule)
            }
            for (aggregate, of_head) in &all {
                let (arguments, filter) = of_head(&rule.head)?;
                wanted.arguments.push((*aggregate, arguments, filter));
            }
            branches.push(self.branch(rule, &block.parameters, Some(caller), wanted)?);
        }
        let (keys, end) = (first + partition, first + partition + identity);
        let window = window.map(|window| Window {
            frame: window.frame,
            identity: (0..first).chain(keys..end).collect(),
            order: window.order.clone(),
            keys: (end..end + order).filter(|_| is_plain).collect(),
        });
        Ok(Relation {
            keys,
            branches,
            aggregates: all.iter().map(|aggregate| aggregate.0).collect(),
            window,
        })
    }

    fn branch(
        &mut self,
        rule: &Rule,
        parameters: &[String],
        caller: Option<&LogicalPlan>,
        wanted: Wanted,
    ) -> Result<Branch> {
        let program = self.program;
        let (symbolic, plain): (Vec<_>, Vec<_>) =
            rule.conditions.iter().partition(|c| program.is_symbolic(c));
        let conditions =
            plain.iter().map(|condition| null_for_division_by_zero(program, condition));
        let plain = Rule { conditions: conditions.collect::<Result<_, _>>()?, ..rule.clone() };
        let possible = possible_rows(program, &plain, parameters, caller)?;

        // A lookup for each block that the conditions and arguments refer to.
        let arguments =
            wanted.arguments.iter().flat_map(|(_, values, filter)| values.iter().chain([filter]));
        let blocks = program
            .symbols_by_block(symbolic.iter().copied().chain(arguments).chain(&wanted.order));
        let key = wanted.key.iter().map(|key| null_for_division_by_zero(program, key));
        let mut terms =
            Terms::new(program, key.collect::<Result<_, _>>()?, self.exact, blocks.values());

        // The rest as terms, whose plain parts become columns.
        let players = rule.atoms.iter().flat_map(|atom| &atom.players);
        let players = players
            .map(|(table, player)| Ok((*table, terms.column(player)?)))
            .collect::<Result<_>>()?;
        let row_ids = rule.atoms.iter().flat_map(|atom| &atom.row_ids).filter(|_| self.counts_rows);
        let row_ids = row_ids.map(|id| terms.column(id)).collect::<Result<_>>()?;
        let conditions =
            symbolic.iter().map(|condition| terms.term(condition)).collect::<Result<_>>()?;
        let order = wanted.order.iter().map(|key| terms.term(key)).collect::<Result<_>>()?;
        let arguments = wanted.arguments.iter().map(|(aggregate, arguments, filter)| {
            let filter = terms.term(filter)?;
            if aggregate.function == Function::Count && !aggregate.distinct {
                let counts = terms.term(&arguments[0].clone().is_not_null())?;
                return Ok((vec![Term::Literal(1.into())], filter.binary(Operator::And, counts)));
            }
            if aggregate.distinct
                && aggregate.function != Function::Only
                && program.is_symbolic(&arguments[0])
            {
                return opaque("an aggregate with DISTINCT over another aggregate or a subquery");
            }
            Ok((
                arguments.iter().map(|argument| terms.term(argument)).collect::<Result<_>>()?,
                filter,
            ))
        });
        let arguments = arguments.collect::<Result<_>>()?;

        let mut lookups = Vec::new();
        for (at, (&block, names)) in blocks.iter().enumerate() {
            let window = window_of(program, names);
            let first = leading(&program.blocks[block], window);
            let mut columns = |keys_of: &[Expr]| {
                first.iter().chain(keys_of).map(|key| terms.column(key)).collect::<Result<Vec<_>>>()
            };
            let (keys, identity) = match window {
                Some(window) => (columns(&window.partition)?, columns(&window.identity)?),
                None => (columns(&[])?, Vec::new()),
            };
            lookups.push(Lookup {
                relation: self.relation(block, names, &terms.functions[at], &possible)?,
                keys,
                identity,
            });
        }
        self.divides_decimals |= terms.divides_decimals;
        Ok(Branch {
            plan: select(possible, terms.columns)?,
            players,
            row_ids,
            conditions,
            arguments,
            order,
            lookups,
        })
    }
}

/// A window has a block to itself.
fn window_of<'a>(program: &'a Program, symbols: &[&str]) -> Option<&'a rules::Window> {
    if let Meaning::Window(window) = &program.symbols[symbols[0]].meaning {
        Some(window)
    } else {
        None
    }
}

/// The columns before a window's own. A constant would only slow the search for those.
fn leading(block: &rules::Block, window: Option<&rules::Window>) -> Vec<Expr> {
    match window {
        Some(window)
            if block.parameters.is_empty()
                && !window.partition.is_empty()
                && !window.identity.is_empty() =>
        {
            Vec::new()
        }
        _ => keys(block),
    }
}
