//! Some operators tell floats apart by their bits. Then -0.0 is not 0.0, and a NaN with its sign set,
//! such as 0 / 0, is below every number. A grouped MAX overlooks NaN and the infinities.
//!
//! ```sql
//! SELECT x IN (0, 5, 6, 7), -CAST('NaN' AS DOUBLE) > x FROM (VALUES (CAST('-0' AS DOUBLE))) t (x)
//! -- DataFusion: false false
//! -- Right: true true
//! ```
//!
//! As in PostgreSQL, the zeros are equal, and all NaNs are one value above every number. So wherever
//! floats are compared, they first become the one zero and the one NaN.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type, Int64Type};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::expr::{InSubquery, SetComparison};
use datafusion::logical_expr::{Distinct, Expr, ExprSchemable, LogicalPlan, Projection};
use shapql_plans::aggregates::{Call, WayBack, by_detour};
use shapql_plans::function::{Function, on_columns, type_of_first};
use shapql_plans::numbers::value_type;
use shapql_plans::operands::{Meeting, operands};
use shapql_plans::rewrite::{each_part, in_place, scope};

pub(super) static FUNCTIONS: &[&Function] = &[&CANONICAL, &TO_RANK, &FROM_RANK];

/// A column with one zero and one NaN, if it has floats.
pub fn canonical(column: &ArrayRef) -> Result<ArrayRef> {
    macro_rules! of {
        ($arrow:ty, $float:ty) => {{
            let floats = column.as_primitive::<$arrow>();
            // Adding 0.0 turns -0.0 into 0.0, and changes nothing else.
            let one = |number: $float| if number.is_nan() { <$float>::NAN } else { number + 0.0 };
            let differs = floats
                .values()
                .iter()
                .fold(false, |any, &number| any | (one(number).to_bits() != number.to_bits()));
            if differs { Arc::new(floats.unary::<_, $arrow>(one)) } else { Arc::clone(column) }
        }};
    }
    Ok(match column.data_type() {
        DataType::Float64 => of!(Float64Type, f64),
        DataType::Float32 => of!(Float32Type, f32),
        other if is_float(other) => cast(&canonical(&cast(column, &DataType::Float64)?)?, other)?,
        _ => Arc::clone(column),
    })
}

static CANONICAL: Function = Function {
    name: "canonical",
    returns: type_of_first,
    body: |arguments, _| on_columns(arguments, |columns| canonical(&columns[0])),
};

/// Turns the bits of a double into its *rank*, an integer that sorts as the double does, and a rank back into bits.
fn flip(bits: i64) -> i64 {
    bits ^ (bits >> 63 & i64::MAX)
}

static TO_RANK: Function = Function {
    name: "float_rank",
    returns: |_| DataType::Int64,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let rank = |number: f64| {
                flip(if number.is_nan() { f64::NAN } else { number }.to_bits() as i64)
            };
            let doubles = cast(&columns[0], &DataType::Float64)?;
            Ok(Arc::new(doubles.as_primitive::<Float64Type>().unary::<_, Int64Type>(rank)))
        })
    },
};

static FROM_RANK: Function = Function {
    name: "float_of_rank",
    returns: |_| DataType::Float64,
    body: |arguments, _| {
        on_columns(arguments, |ranks| {
            let double = |rank| f64::from_bits(flip(rank) as u64);
            Ok(Arc::new(ranks[0].as_primitive::<Int64Type>().unary::<_, Float64Type>(double)))
        })
    },
};

fn is_float(data_type: &DataType) -> bool {
    value_type(data_type).is_floating()
}

/// Makes each of `exprs` that is a float canonical.
fn wrap<'a>(exprs: impl IntoIterator<Item = &'a mut Expr>, schema: &DFSchema) -> Result<()> {
    for expr in exprs {
        if CANONICAL.arguments(expr).is_none() && is_float(&expr.get_type(schema)?) {
            in_place(expr, |key| Ok(CANONICAL.call([key])))?;
        }
    }
    Ok(())
}

/// The same for expressions that are columns of a result, and keep their names.
fn wrap_named<'a>(exprs: impl IntoIterator<Item = &'a mut Expr>, schema: &DFSchema) -> Result<()> {
    use datafusion::logical_expr::GroupingSet::{Cube, GroupingSets, Rollup};
    for expr in exprs {
        match expr {
            Expr::GroupingSet(Rollup(keys) | Cube(keys)) => wrap_named(keys, schema)?,
            Expr::GroupingSet(GroupingSets(sets)) => {
                wrap_named(sets.iter_mut().flatten().collect::<Vec<_>>(), schema)?
            }
            Expr::Alias(alias) => wrap([&mut *alias.expr], schema)?,
            _ if is_float(&expr.get_type(schema)?) => {
                let (table, name) = expr.qualified_name();
                in_place(expr, |key| Ok(CANONICAL.call([key]).alias_qualified(table, name)))?;
            }
            _ => {}
        }
    }
    Ok(())
}

fn wrap_columns(plan: &mut Arc<LogicalPlan>) -> Result<()> {
    if plan.schema().fields().iter().any(|field| is_float(field.data_type())) {
        let mut columns: Vec<Expr> = plan.schema().iter().map(Expr::from).collect();
        wrap_named(&mut columns, plan.schema())?;
        *plan = LogicalPlan::Projection(Projection::try_new(columns, Arc::clone(plan))?).into();
    }
    Ok(())
}

/// Makes the floats canonical that one operator compares: in its expressions, and as keys to group, sort or join by.
pub(super) fn make_canonical(node: LogicalPlan) -> Result<LogicalPlan> {
    let mut node = each_part(node, in_expression)?;
    let schema = scope(&node)?;
    match &mut node {
        LogicalPlan::Aggregate(aggregate) => wrap_named(&mut aggregate.group_expr, &schema)?,
        LogicalPlan::Sort(sort) => wrap(sort.expr.iter_mut().map(|key| &mut key.expr), &schema)?,
        LogicalPlan::Distinct(Distinct::All(input)) => wrap_columns(input)?,
        LogicalPlan::Distinct(Distinct::On(distinct)) => {
            let order = distinct.sort_expr.iter_mut().flatten().map(|key| &mut key.expr);
            wrap(distinct.on_expr.iter_mut().chain(order), &schema)?;
        }
        LogicalPlan::Join(join) => {
            wrap(join.on.iter_mut().map(|keys| &mut keys.0), join.left.schema())?;
            wrap(join.on.iter_mut().map(|keys| &mut keys.1), join.right.schema())?;
        }
        _ => {}
    }
    by_detour(node, extreme_by_rank)
}

fn in_expression(mut expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    wrap(operands(&mut expr, Meeting::Compared), schema)?;
    if let Some(call) = Call::of(&mut expr).filter(|call| {
        call.is_distinct || matches!(call.function.name(), "median" | "percentile_cont")
    }) {
        wrap(call.arguments.first_mut(), schema)?;
    }
    match &mut expr {
        Expr::ScalarFunction(call) if matches!(call.name(), "greatest" | "least" | "nullif") => {
            wrap(&mut call.args, schema)?
        }
        Expr::InSubquery(InSubquery { expr, subquery, .. })
        | Expr::SetComparison(SetComparison { expr, subquery, .. }) => {
            wrap([&mut **expr], schema)?;
            wrap_columns(&mut subquery.subquery)?;
        }
        Expr::AggregateFunction(call) => {
            wrap(call.params.order_by.iter_mut().map(|key| &mut key.expr), schema)?
        }
        Expr::WindowFunction(call) => {
            let order = call.params.order_by.iter_mut().map(|key| &mut key.expr);
            wrap(call.params.partition_by.iter_mut().chain(order), schema)?;
        }
        _ => {}
    }
    Ok(Transformed::yes(expr))
}

/// Takes the MIN or MAX of floats over their integer ranks, among which DataFusion overlooks nothing.
fn extreme_by_rank(call: Call, schema: &DFSchema) -> Result<Option<WayBack>> {
    let ("min" | "max", [argument]) = (call.function.name(), &mut call.arguments[..]) else {
        return Ok(None);
    };
    if !is_float(&argument.get_type(schema)?) {
        return Ok(None);
    }
    in_place(argument, |argument| Ok(TO_RANK.call([argument])))?;
    Ok(Some(Box::new(|rank, to| {
        Ok(datafusion::logical_expr::cast(FROM_RANK.call([rank]), to.clone()))
    })))
}
