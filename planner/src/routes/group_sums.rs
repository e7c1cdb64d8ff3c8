//! One pass over the tables for an aggregate over plain joins. Its rows are the *group sums*, from which come
//! the answers before and after a change, the players, and the games of every dimension.
//!
//! ```text
//! SELECT origin, AVG(delay) FROM flights GROUP BY origin
//!
//! sums    SELECT origin, SUM(delay) s, COUNT(delay) n, player FROM flights GROUP BY origin, player
//! query   SELECT origin, SUM(s) / SUM(n) FROM sums GROUP BY origin
//! ```
//!
//! Rows are merged so only where no digit is lost. For a sum of floats or a median they stay apart.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::expr_fn::{count, count_distinct, sum};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::utils::disjunction;
use datafusion::logical_expr::{
    Aggregate, AggregateUDF, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, cast, ident,
    lit, when,
};
use shapql_plans::build::{columns, select, select_like};
use shapql_plans::feed::{self, fill};
use shapql_plans::grouping_sets::has_sets;
use shapql_plans::inspect::{call, has_subquery};

use super::game::{Form, Game};
use super::shares::needed_columns;
use crate::Result;
use crate::question::Question;
use crate::rules::{Copies, RowsWithPlayers, plain_rule};

/// It holds any integer.
const WHOLE: DataType = DataType::Decimal128(20, 0);

/// The group sums of a query, for all its dimensions.
#[derive(Debug)]
pub struct GroupSums {
    /// Their rows: the query's own columns, then for each scan with players the ids of its rows if
    /// `DETAILS` needs them, and its player in each dimension.
    pub plan: LogicalPlan,
    /// The number of the query's own columns.
    width: usize,
    /// If rows are merged: the functions that merge the last of those.
    merges: Option<Vec<Arc<AggregateUDF>>>,
    /// The endogenous table of each scan.
    tables: Vec<usize>,
    ids: Ids,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Ids {
    Absent,
    Kept,
    /// A part has the number of its rows, negated. No other part of its group has those.
    Counted,
}

/// The aggregates of a node as aggregates of group sums.
#[derive(Default)]
struct Merging {
    /// What is computed for each part, and the function that merges the results.
    partials: Vec<(Expr, Arc<AggregateUDF>)>,
    /// Each of the node's aggregates, from the merged results.
    results: Vec<Expr>,
}

fn merged_name(at: usize) -> String {
    format!("__merged_{at}")
}

impl Merging {
    fn of(node: &Aggregate) -> Option<Self> {
        let mut merging = Self::default();
        for (expr, field) in
            node.aggr_expr.iter().zip(&node.schema.fields()[node.group_expr.len()..])
        {
            let aggregate_call = call(expr).ok().filter(|function| {
                !function.params.distinct && function.params.order_by.is_empty()
            })?;
            let [argument] = &aggregate_call.params.args[..] else { return None };
            let mut partial = |function, argument: &Expr, merge| {
                let params = aggregate_call.params.clone();
                let call = AggregateFunction::new_udf(
                    function,
                    vec![argument.clone()],
                    false,
                    params.filter,
                    vec![],
                    None,
                );
                merging.partials.push((Expr::AggregateFunction(call), merge));
                ident(merged_name(merging.partials.len() - 1))
            };
            let (wanted, same) = (field.data_type(), || Arc::clone(&aggregate_call.func));
            let is_whole = |argument: &Expr| {
                argument.get_type(node.input.schema()).is_ok_and(|data_type| data_type.is_integer())
            };
            let result = match (aggregate_call.func.name(), argument) {
                ("min" | "max" | "bool_and" | "bool_or", _) => partial(same(), argument, same()),
                ("count", _) => {
                    let total = partial(same(), argument, sum_udaf());
                    when(total.clone().is_null(), lit(0i64)).otherwise(total).ok()?
                }
                ("sum", _) if wanted.is_integer() || wanted.is_decimal() => {
                    partial(same(), argument, same())
                }
                ("avg", _) if wanted.is_decimal() => {
                    let total = partial(sum_udaf(), argument, sum_udaf());
                    total / cast(partial(count_udaf(), argument, sum_udaf()), WHOLE)
                }
                ("avg", Expr::Cast(inner)) if is_whole(&inner.expr) => {
                    let total = partial(sum_udaf(), &cast(*inner.expr.clone(), WHOLE), sum_udaf());
                    let number = partial(count_udaf(), &inner.expr, sum_udaf());
                    cast(total, DataType::Float64) / cast(number, DataType::Float64)
                }
                _ => return None,
            };
            merging.results.push(cast(result, wanted.clone()));
        }
        Some(merging)
    }
}

/// `rows` with their first columns under the names that `node` reads, and their others.
fn as_input(rows: LogicalPlan, node: &Aggregate) -> Result<(LogicalPlan, Vec<Expr>)> {
    let (names, mut all) = (needed_columns(node), columns(&rows));
    let others = all.split_off(names.len());
    let named = all
        .into_iter()
        .zip(names)
        .map(|(column, name)| column.alias_qualified(name.relation.clone(), &name.name));
    Ok((LogicalPlanBuilder::from(rows).project(named.chain(others.clone()))?.build()?, others))
}

fn merge(function: &Arc<AggregateUDF>, column: &Expr) -> Expr {
    function.call(vec![column.clone()])
}

/// A row for each distinct combination of the `exprs` that are no aggregates, with all in their order.
fn grouped(rows: LogicalPlan, exprs: Vec<Expr>) -> Result<LogicalPlan> {
    let name = |at: usize| format!("__part_{at}");
    let names: Vec<Expr> = (0..exprs.len()).map(|at| ident(name(at))).collect();
    let named = exprs.into_iter().enumerate().map(|(at, expr)| expr.unalias().alias(name(at)));
    let (calls, keys): (Vec<_>, Vec<_>) = named.partition(|expr| call(expr).is_ok());
    select(LogicalPlanBuilder::from(rows).aggregate(keys, calls)?.build()?, names)
}

impl GroupSums {
    pub(super) fn of(game: &mut Game) -> Result<Option<Self>> {
        let (Form::Aggregate(members), Some((node, _))) = (&game.form, &game.question.aggregate)
        else {
            return Ok(None);
        };
        let is_plain = matches!(&members[..], [only] if only.is_plain());
        if !is_plain || game.recurses() || has_sets(node) || has_subquery(&game.question.core) {
            return Ok(None);
        }
        let read: Vec<Expr> = needed_columns(node).into_iter().cloned().map(Expr::from).collect();
        let mut rule =
            game.flattener.project(&node.input, &read, None, Copies::Count)?.swap_remove(0);
        let scans: Vec<_> = rule.atoms.iter().filter(|atom| !atom.players.is_empty()).collect();
        let (tables, merging): (Vec<_>, _) =
            (scans.iter().map(|scan| scan.players[0].0).collect(), Merging::of(node));
        let ids = match &tables[..] {
            [] => return Ok(None),
            _ if !game.explain.details => Ids::Absent,
            [_] if merging.is_some() => Ids::Counted,
            _ => Ids::Kept,
        };
        for scan in scans {
            let players = || scan.players.iter().map(|player| player.1.clone());
            if let Some(has_player) =
                disjunction(players().map(Expr::is_not_null)).filter(|_| ids != Ids::Absent)
            {
                rule.head.push(when(has_player, scan.row_ids[0].clone()).end()?);
            }
            rule.head.extend(players());
        }
        let joined = plain_rule(&rule)?;
        let Some(Merging { partials, .. }) = merging else {
            return Ok(Some(Self { plan: joined, width: read.len(), merges: None, tables, ids }));
        };

        let (rows, mut others) = as_input(joined, node)?;
        if ids == Ids::Counted {
            let repeats = rule.atoms.len() > 1 || rule.atoms[0].repeats;
            others[0] = if repeats { count_distinct } else { count }(others[0].clone());
        }
        let (partials, merges): (Vec<_>, _) = partials.into_iter().unzip();
        let width = node.group_expr.len() + partials.len();
        let plan = grouped(rows, [node.group_expr.clone(), partials, others].concat())?;
        Ok(Some(Self { plan, width, merges: Some(merges), tables, ids }))
    }

    /// Whether rows with the same group and players are one part.
    pub fn are_merged(&self) -> bool {
        self.merges.is_some()
    }

    /// The group sums of one dimension, from those of all as its feed.
    pub fn of_dimension(&self, dimension: usize) -> Result<LogicalPlan> {
        let rows = feed::scan_of(&self.plan)?;
        let (mut sum_columns, has_ids) = (columns(&rows), usize::from(self.ids != Ids::Absent));
        let others = sum_columns.split_off(self.width);
        for scan in others.chunks(others.len() / self.tables.len()) {
            sum_columns.extend(scan[..has_ids].iter().chain([&scan[has_ids + dimension]]).cloned());
        }
        let is_fewer = sum_columns.len() < self.width + others.len();
        let Some(merges) = &self.merges else { return select(rows, sum_columns) };
        let mut rows = select(rows, sum_columns)?;
        if is_fewer {
            let mut sum_columns = columns(&rows);
            for (column, function) in
                sum_columns[self.width - merges.len()..].iter_mut().zip(merges)
            {
                *column = merge(function, column);
            }
            if self.ids == Ids::Counted {
                sum_columns[self.width] = sum(sum_columns[self.width].clone());
            }
            rows = grouped(rows, sum_columns)?;
        }
        let mut sum_columns = columns(&rows);
        if self.ids == Ids::Counted {
            sum_columns[self.width] = -sum_columns[self.width].clone();
        }
        select(rows, sum_columns)
    }

    /// What a query is to read in place of its tables, given the rows of such a plan.
    pub fn with_players(
        &self,
        plan: &LogicalPlan,
        rows: &[Vec<RecordBatch>],
    ) -> Result<RowsWithPlayers> {
        let has_ids = usize::from(self.ids != Ids::Absent);
        let firsts = (self.width..).step_by(1 + has_ids).take(self.tables.len());
        Ok(RowsWithPlayers {
            rows: fill(&feed::scan_of(plan)?, rows)?,
            players: self
                .tables
                .iter()
                .zip(firsts.clone())
                .map(|table| (*table.0, table.1 + has_ids))
                .collect(),
            row_ids: firsts.filter(|_| has_ids == 1).collect(),
        })
    }
}

/// Makes a question that has [`GroupSums`] one over `sums`.
pub(super) fn put_in_place(question: &mut Question, sums: &LogicalPlan) -> Result<()> {
    let Some((node, value)) = question.aggregate.take() else { return Ok(()) };
    let (new, results) = match Merging::of(&node) {
        None => {
            let input = Arc::new(as_input(sums.clone(), &node)?.0);
            let new = Aggregate::try_new(input, node.group_expr.clone(), node.aggr_expr.clone())?;
            let results = new.schema.iter().map(Expr::from).collect();
            (new, results)
        }
        Some(Merging { partials, results }) => {
            let mut keys = columns(sums);
            let calls =
                keys.split_off(node.group_expr.len()).into_iter().zip(&partials).enumerate();
            let calls = calls
                .map(|(at, (column, partial))| merge(&partial.1, &column).alias(merged_name(at)));
            let new = Aggregate::try_new(sums.clone().into(), keys.clone(), calls.collect())?;
            (new, [keys, results].concat())
        }
    };
    let value = value.transform_up(|part| match &part {
        Expr::Column(column) => {
            Ok(Transformed::yes(results[node.schema.index_of_column(column)?].clone()))
        }
        _ => Ok(Transformed::no(part)),
    })?;
    let mut whole = Some(select_like(LogicalPlan::Aggregate(new.clone()), results, &node.schema)?);
    let core = question.core.clone().transform_down(|plan| {
        let replaced = whole.take_if(|_| matches!(plan, LogicalPlan::Aggregate(_)));
        Ok(replaced.map_or(Transformed::no(plan), Transformed::yes))
    });
    (question.core, question.aggregate) = (core?.data, Some((new, value.data)));
    Ok(())
}
