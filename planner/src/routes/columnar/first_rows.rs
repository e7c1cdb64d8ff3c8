//! A sum over the rows that an inner `LIMIT` keeps, or a bound on `ROW_NUMBER`.
//!
//! ```text
//! SELECT SUM(price) FROM (SELECT * FROM orders ORDER BY day DESC LIMIT 10) WHERE paid
//!
//! the first 10 of orders by day, each with the amount: CASE WHEN paid THEN price END
//! ```

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    Aggregate, Expr, FetchType, LogicalPlan, Operator, SkipType, SortExpr, Window, lit, when,
};
use serde::{Deserialize, Serialize};
use shapql_plans::build::columns;
use shapql_plans::numbers::constant;

use crate::Result;
use crate::routes::shares::amount;

/// Which rows count. The columns of the partition and of the order follow those of the key.
#[derive(Debug, Serialize, Deserialize)]
pub struct FirstRows {
    /// How many in each partition.
    pub count: usize,
    /// The number of the partition's columns.
    pub partition: usize,
    /// For each column of the order, whether it descends and whether NULL comes first. No two rows tie.
    pub order: Vec<(bool, bool)>,
    /// If set, a column follows that tells whether the row reaches the aggregate once it is among the first. The
    /// remaining columns of those rows are the feed of the answers.
    pub feeds_answers: bool,
}

/// The rows before they are cut, with expressions over them.
pub(super) struct Cut<'a> {
    pub input: &'a LogicalPlan,
    pub first_rows: FirstRows,
    pub amount: Expr,
    pub keys: Vec<Expr>,
    /// The partition, and then the order.
    pub order: Vec<Expr>,
    pub answer_columns: Vec<Expr>,
}

/// The most rows that `condition` keeps, if it is nothing but a bound on the column `number`.
fn bound(condition: &Expr, number: &Expr) -> Option<f64> {
    let Expr::BinaryExpr(test) = condition else { return None };
    let (mut subject, op, limit) = match constant(&test.right) {
        Some(limit) => (&*test.left, test.op, limit),
        None => (&*test.right, test.op.swap()?, constant(&test.left)?),
    };
    while let Expr::Cast(cast) = subject {
        subject = &cast.expr;
    }
    match op {
        _ if subject != number => None,
        Operator::LtEq => Some(limit.floor()),
        Operator::Lt => Some(limit.ceil() - 1.0),
        Operator::Eq => Some(limit).filter(|&limit| limit == 1.0),
        _ => None,
    }
}

/// The partition, the order and the count of a `ROW_NUMBER` that `conditions` bound. Those bounds are taken out.
fn numbered(
    plan: &LogicalPlan,
    window: &Window,
    conditions: &mut Vec<Expr>,
) -> Option<(Vec<Expr>, Vec<SortExpr>, f64)> {
    let ([expr], number) = (&window.window_expr[..], columns(plan).pop()?) else { return None };
    let Expr::WindowFunction(call) = expr.clone().unalias_nested().data else { return None };
    let count =
        conditions.iter().filter_map(|condition| bound(condition, &number)).reduce(f64::min)?;
    conditions.retain(|condition| bound(condition, &number).is_none());
    (call.fun.name() == "row_number").then_some((
        call.params.partition_by,
        call.params.order_by,
        count,
    ))
}

/// `needed` are the columns that the aggregate reads.
pub(super) fn find<'a>(
    node: &'a Aggregate,
    value: &Expr,
    needed: &[&Column],
) -> Result<Option<Cut<'a>>> {
    let Some(amount) = amount(node, value)? else { return Ok(None) };
    let needed = needed.iter().map(|&column| Expr::from(column.clone()));
    let mut exprs: Vec<Expr> =
        [amount].into_iter().chain(node.group_expr.clone()).chain(needed).collect();
    // The expressions and the conditions that were passed are taken down the plan, to the operator that cuts.
    let (mut plan, mut conditions) = (&*node.input, Vec::new());
    let (input, (partition, order, count)) = loop {
        let sources = match plan {
            LogicalPlan::Projection(projection) => projection.expr.clone(),
            LogicalPlan::SubqueryAlias(alias) => columns(&alias.input),
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => columns(plan),
            LogicalPlan::Filter(filter) => {
                conditions.extend(split_conjunction_owned(filter.predicate.clone()));
                columns(plan)
            }
            LogicalPlan::Limit(limit) => {
                match (limit.get_skip_type()?, limit.get_fetch_type()?, &*limit.input) {
                    (
                        SkipType::Literal(0),
                        FetchType::Literal(Some(count)),
                        LogicalPlan::Sort(sort),
                    ) if sort.fetch.is_none() => {
                        break (&*sort.input, (Vec::new(), sort.expr.clone(), count as f64));
                    }
                    _ => return Ok(None),
                }
            }
            LogicalPlan::Window(window)
                if let Some(cut) = numbered(plan, window, &mut conditions) =>
            {
                break (&*window.input, cut);
            }
            _ => return Ok(None),
        };
        let below = |part: Expr| match &part {
            Expr::Column(column) => Ok(Transformed::yes(
                sources[plan.schema().index_of_column(column)?].clone().unalias(),
            )),
            _ => Ok(Transformed::no(part)),
        };
        for expr in exprs.iter_mut().chain(&mut conditions) {
            *expr = expr.clone().unalias().transform_up(below).data()?;
        }
        plan = plan.inputs()[0];
    };
    let is_of_input =
        |expr: &Expr| expr.column_refs().iter().all(|column| input.schema().has_column(column));
    // A division above the cut is never computed for the other rows, and may fail for one.
    let divides = |expr: &Expr| {
        expr.exists(|part| Ok(matches!(part, Expr::BinaryExpr(binary) if matches!(binary.op, Operator::Divide | Operator::Modulo))))
    };
    if count < 1.0
        || !exprs
            .iter()
            .chain(&conditions)
            .all(|expr| is_of_input(expr) && matches!(divides(expr), Ok(false)))
    {
        return Ok(None);
    }
    let mut answer_columns = exprs.split_off(1 + node.group_expr.len());
    let (mut amount, passes) = (exprs.remove(0), conjunction(conditions));
    if let Some(passes) = &passes {
        amount = when(passes.clone(), amount).end()?;
    }
    answer_columns.insert(0, passes.unwrap_or(lit(true)));
    let directions = order.iter().map(|key| (!key.asc, key.nulls_first)).collect();
    let first_rows = FirstRows {
        count: count as usize,
        partition: partition.len(),
        order: directions,
        feeds_answers: false,
    };
    let order = partition.into_iter().chain(order.into_iter().map(|key| key.expr)).collect();
    Ok(Some(Cut { input, first_rows, amount, keys: exprs, order, answer_columns }))
}
