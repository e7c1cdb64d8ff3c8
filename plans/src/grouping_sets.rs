//! ROLLUP, CUBE and GROUPING SETS as one plain GROUP BY, over a copy of each row for each set.
//!
//! ```text
//! SELECT a, SUM(x) FROM t GROUP BY ROLLUP (a)
//!
//! SELECT CASE WHEN id = 0 THEN a END, SUM(x) FROM t, (VALUES (0), (1)) sets (id) GROUP BY 1, id
//! ```
//!
//! Bit k of an id, from the lowest, is set if the k-th key from the right is left out. The only
//! difference is that a set without keys has its row even if there is no input.

use std::collections::HashMap;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{
    Aggregate, Expr, GroupingSet, LogicalPlan, LogicalPlanBuilder, cast, ident, lit, when,
};

use super::build::select_like;
use super::inspect::{call, has_grouping_sets};
use crate::{Result, opaque};

const ID: &str = "__grouping_set";

/// Whether `node` came from [`plain`] with grouping sets. Its last key is then the id.
pub fn has_sets(node: &Aggregate) -> bool {
    node.input.schema().has_column_with_unqualified_name(ID)
}

/// `count` bits of an id, from this one up.
fn bits(id: &Expr, lowest: usize, count: usize) -> Expr {
    cast(id.clone(), DataType::Int64) / lit(1i64 << lowest) % lit(1i64 << count)
}

/// Whether an id is that of a set without any of so many keys.
pub fn is_total(id: &Expr, keys: usize) -> Expr {
    bits(id, 0, keys).eq(lit((1i64 << keys) - 1))
}

/// The value of a call of `GROUPING` in what [`plain`] gave, whose arguments are the numbers of bits.
pub fn grouping(arguments: &[Expr], id: Option<&Expr>) -> Expr {
    let bit = |argument: &Expr| Some(bits(id?, super::numbers::constant(argument)? as usize, 1));
    let all = arguments.iter().filter_map(bit).fold(lit(0i64), |all, bit| all * lit(2i64) + bit);
    cast(all, DataType::Int32)
}

/// `call` with the numbers of bits as its arguments, if it is one of `GROUPING`.
fn with_bits(mut call: AggregateFunction, keys: &[&Expr]) -> Result<AggregateFunction> {
    for argument in call.params.args.iter_mut().filter(|_| call.func.name() == "grouping") {
        let Some(at) = keys.iter().rev().position(|key| **key == *argument) else {
            return opaque("this GROUPING");
        };
        *argument = lit(at as i64);
    }
    Ok(call)
}

fn is_grouping(aggregate: &Expr) -> bool {
    call(aggregate).is_ok_and(|call| call.func.name() == "grouping")
}

/// The columns of `node`, with those that are calls of `GROUPING` computed from its keys.
pub fn columns_from_keys(node: &Aggregate) -> Result<Vec<Expr>> {
    let keys = grouping_set_to_exprlist(&node.group_expr)?;
    let mut exprs: Vec<Expr> = node.schema.iter().map(Expr::from).collect();
    let (first, id) = (
        exprs.len() - node.aggr_expr.len(),
        has_grouping_sets(node).then(|| exprs[keys.len()].clone()),
    );
    for (at, aggregate) in node.aggr_expr.iter().enumerate().filter(|call| is_grouping(call.1)) {
        exprs[first + at] = grouping(&with_bits(call(aggregate)?, &keys)?.params.args, id.as_ref());
    }
    Ok(exprs)
}

/// If `plan` has grouping sets and calls `GROUPING`, one that computes those calls from the id.
/// DataFusion would do so too, but drop the id.
pub fn keeping_id(plan: &LogicalPlan) -> Option<Result<LogicalPlan>> {
    let LogicalPlan::Aggregate(node) = plan else { return None };
    (has_grouping_sets(node) && node.aggr_expr.iter().any(is_grouping)).then(|| {
        let exprs = columns_from_keys(node)?;
        let others = node.aggr_expr.iter().filter(|call| !is_grouping(call)).cloned().collect();
        let rows = Aggregate::try_new(node.input.clone(), node.group_expr.clone(), others)?;
        select_like(LogicalPlan::Aggregate(rows), exprs, &node.schema)
    })
}

/// An aggregate with the same columns and no grouping sets.
pub fn plain(node: &Aggregate) -> Result<Aggregate> {
    let [Expr::GroupingSet(sets)] = &node.group_expr[..] else { return Ok(node.clone()) };
    let keys = grouping_set_to_exprlist(&node.group_expr)?;
    if keys.len() > 48 {
        return opaque("a grouping set of so many keys");
    }
    let sets: Vec<Vec<&Expr>> = match sets {
        GroupingSet::Rollup(all) => {
            (0..=all.len()).map(|length| all[..length].iter().collect()).collect()
        }
        GroupingSet::Cube(all) => {
            let subset = |set: usize| {
                all.iter()
                    .enumerate()
                    .filter(|key| set >> key.0 & 1 == 1)
                    .map(|key| key.1)
                    .collect()
            };
            (0..1 << all.len()).map(subset).collect()
        }
        GroupingSet::GroupingSets(all) => all.iter().map(|set| set.iter().collect()).collect(),
    };
    // A set that is repeated is numbered in the bits above.
    let mut seen: HashMap<i64, i64> = HashMap::new();
    let id = |set: &Vec<&Expr>| {
        let id = keys.iter().fold(0, |id, key| 2 * id + i64::from(!set.contains(key)));
        let copies = seen.entry(id).and_modify(|copies| *copies += 1).or_default();
        vec![lit(id | *copies << keys.len())]
    };
    let ids = LogicalPlanBuilder::values(sets.iter().map(id).collect())?
        .project([ident("column1").alias(ID)])?;
    let input = LogicalPlanBuilder::from(node.input.clone()).cross_join(ids.build()?)?.build()?;

    let place = |at: usize| keys.len() - 1 - at;
    let kept = |(at, key): (usize, &&Expr)| {
        when(bits(&ident(ID), place(at), 1).eq(lit(0i64)), Expr::clone(key).unalias()).end()
    };
    let mut exprs = keys.iter().enumerate().map(kept).collect::<Result<Vec<_>, _>>()?;
    exprs.push(cast(ident(ID), node.schema.field(keys.len()).data_type().clone()));
    for aggregate in &node.aggr_expr {
        exprs.push(Expr::AggregateFunction(with_bits(call(aggregate)?, &keys)?));
    }
    let named = exprs.into_iter().zip(node.schema.iter());
    let mut exprs: Vec<Expr> = named
        .map(|(expr, (table, field))| expr.alias_qualified(table.cloned(), field.name()))
        .collect();
    let aggregates = exprs.split_off(keys.len() + 1);
    Ok(Aggregate::try_new_with_schema(input.into(), exprs, aggregates, node.schema.clone())?)
}
