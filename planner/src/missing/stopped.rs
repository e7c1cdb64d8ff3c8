//! For each filter, a row that it stops and that would have led to the missing one.
//!
//! The query runs without its filters. In the place of each, a column has the row as JSON if the filter fails on it,
//! and that column is carried up to the result.

use std::sync::Arc;

use datafusion::arrow::array::{Array, StringArray};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::arrow::json::writer::{EncoderOptions, make_encoder};
use datafusion::common::ScalarValue;
use datafusion::functions::expr_fn::named_struct;
use datafusion::functions_aggregate::expr_fn::min;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, LogicalPlanBuilder, ident, lit, when};
use shapql_plans::build::{columns, product, select_like};
use shapql_plans::function::{Function, on_columns};

use super::filters::Filters;
use crate::Result;

const CARRIED: &str = "__stopped_";

static AS_JSON: Function = Function {
    name: "as_json",
    returns: |_| DataType::Utf8,
    body: |arguments, _| {
        on_columns(arguments, |all| {
            let field = Arc::new(Field::new("", all[0].data_type().clone(), false));
            let options = EncoderOptions::default().with_explicit_nulls(true);
            let mut encoder = make_encoder(&field, &all[0], &options)?;
            let text = |row| {
                let mut bytes = Vec::new();
                encoder.encode(row, &mut bytes);
                String::from_utf8_lossy(&bytes).into_owned()
            };
            Ok(Arc::new(StringArray::from_iter_values((0..all[0].len()).map(text))))
        })
    },
};

/// The columns of the tables that a filter reads. For an aggregate they are all of its own.
fn row(input: &LogicalPlan, filter: &Expr) -> Expr {
    let read = filter.column_refs();
    let is_whole = read.is_empty() || matches!(input, LogicalPlan::Aggregate(_));
    let all = input.schema().columns().into_iter().filter(|column| !column.name.starts_with("__"));
    let all: Vec<_> = all
        .filter(|column| is_whole || read.iter().any(|other| other.relation == column.relation))
        .collect();
    let pairs = all.iter().flat_map(|column| {
        let repeats = all.iter().filter(|other| other.name == column.name).count() > 1;
        [lit(if repeats { column.flat_name() } else { column.name.clone() }), column.clone().into()]
    });
    AS_JSON.call([named_struct(pairs.collect())])
}

/// The columns of a plan that are its own, and the names of those that it carries.
fn split_columns(plan: &LogicalPlan) -> (Vec<Expr>, Vec<String>) {
    let (carried, shown): (Vec<_>, Vec<_>) =
        plan.schema().columns().into_iter().partition(|column| column.name.starts_with(CARRIED));
    (
        shown.into_iter().map(Expr::from).collect(),
        carried.into_iter().map(|column| column.name).collect(),
    )
}

fn least(names: &[String]) -> impl Iterator<Item = Expr> {
    names.iter().map(|name| min(ident(name)).alias(name))
}

/// `names` gets the filter of each column that is carried.
fn carrying(
    node: &LogicalPlan,
    filters: &Filters,
    alone: Option<&str>,
    names: &mut Vec<String>,
) -> Result<LogicalPlan> {
    if let LogicalPlan::RecursiveQuery(_) = node {
        return Ok(node.clone());
    }
    let inputs = node.inputs().into_iter().map(|input| {
        stacker::maybe_grow(1 << 20, 8 << 20, || carrying(input, filters, alone, names))
    });
    let mut inputs = inputs.collect::<Result<Vec<_>>>()?;
    let carried: Vec<String> = inputs.iter().flat_map(|input| split_columns(input).1).collect();
    let mut only = || LogicalPlanBuilder::from(inputs.swap_remove(0));
    Ok(match node {
        LogicalPlan::Filter(filter_node) => {
            let ((mut kept, filters), input) = (filters.at(filter_node), only().build()?);
            let mut all = columns(&input);
            for (name, filter) in filters {
                if alone.is_some_and(|only_name| only_name != name) {
                    kept.push(filter);
                    continue;
                }
                let stopped = when(filter.clone().is_not_true(), row(&input, &filter)).end()?;
                all.push(stopped.alias(format!("{CARRIED}{}", names.len())));
                names.push(name.into());
            }
            LogicalPlanBuilder::from(product([input], kept)?).project(all)?.build()?
        }
        _ if carried.is_empty() => node.clone(),
        LogicalPlan::Projection(projection) => only()
            .project(projection.expr.iter().cloned().chain(carried.iter().map(ident)))?
            .build()?,
        LogicalPlan::Aggregate(aggregate) => only()
            .aggregate(
                aggregate.group_expr.clone(),
                aggregate.aggr_expr.iter().cloned().chain(least(&carried)),
            )?
            .build()?,
        LogicalPlan::Distinct(Distinct::All(input)) => {
            only().aggregate(columns(input), least(&carried))?.build()?
        }
        LogicalPlan::Union(_) => {
            let padded = |input: LogicalPlan| -> Result<LogicalPlan> {
                let (shown, has) = split_columns(&input);
                let more = carried.iter().map(|name| {
                    if has.contains(name) { ident(name) } else { lit(ScalarValue::Utf8(None)) }
                        .alias(name)
                });
                let renamed = shown
                    .into_iter()
                    .enumerate()
                    .map(|(at, column)| column.alias(format!("__{at}")));
                Ok(LogicalPlanBuilder::from(input).project(renamed.chain(more))?.build()?)
            };
            let all = shapql_plans::build::union(inputs.into_iter().map(padded))?;
            let named =
                select_like(all.clone(), split_columns(&all).0, node.schema())?.expressions();
            LogicalPlanBuilder::from(all)
                .project(named.into_iter().chain(carried.iter().map(ident)))?
                .build()?
        }
        _ => node.with_new_exprs(node.expressions(), inputs)?,
    })
}

/// A query with a column for some filters, and their names. With `alone`, all but that one stay in force.
pub(super) fn rows(
    query: &LogicalPlan,
    filters: &Filters,
    alone: Option<&str>,
    condition: &Expr,
) -> Result<(LogicalPlan, Vec<String>)> {
    let mut names = Vec::new();
    let rows = product([carrying(query, filters, alone, &mut names)?], [condition.clone()])?;
    let carried = split_columns(&rows).1;
    let name = |column_name: &String| {
        column_name[CARRIED.len()..].parse().map(|at: usize| names[at].clone()).unwrap_or_default()
    };
    Ok((
        LogicalPlanBuilder::from(rows).aggregate([] as [Expr; 0], least(&carried))?.build()?,
        carried.iter().map(name).collect(),
    ))
}
