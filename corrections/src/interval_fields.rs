//! An interval is months, days and nanoseconds, and is compared field by field. A duration, which is the
//! difference of two times, has only nanoseconds, and each of its parts counts all of it.
//!
//! ```sql
//! SELECT b - a > INTERVAL '1 day', EXTRACT(HOUR FROM b - a), LEAST(b - a, INTERVAL '1 day')
//! FROM (VALUES (TIMESTAMP '2025-03-01 09:00:00', TIMESTAMP '2025-03-04 11:00:00')) t (a, b)
//! -- DataFusion: false 74 74 hours
//! -- Right: true 2 1 days
//!
//! SELECT MAX(x) FROM (VALUES (INTERVAL '1 day'), (INTERVAL '30 hours')) t (x)
//! -- DataFusion: 1 days
//! -- Right: 30 hours
//!
//! SELECT x IN (INTERVAL '24 hours', NULL), GREATEST(x, NULL, INTERVAL '30 hours') FROM (VALUES (INTERVAL '1 day')) t (x)
//! -- DataFusion: NULL 1 days
//! -- Right: true 30 hours
//! ```
//!
//! As in PostgreSQL, they compare by their lengths, in which a month has 30 days and a day 24 hours.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BinaryArray, IntervalMonthDayNanoArray};
use datafusion::arrow::compute::cast as cast_column;
use datafusion::arrow::datatypes::{
    DataType, Decimal128Type, Int64Type, IntervalMonthDayNano, IntervalUnit,
};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::{greatest, least};
use datafusion::logical_expr::expr::{InSubquery, SetComparison};
use datafusion::logical_expr::{
    Cast, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, SortExpr, cast, lit,
};
use shapql_plans::aggregates::{Call, WayBack, by_detour};
use shapql_plans::constants::value_of;
use shapql_plans::function::{Function, on_columns};
use shapql_plans::numbers::{NANOSECONDS_A_DAY, per_second};
use shapql_plans::operands::{Meeting, operands};
use shapql_plans::rewrite::{self, each_part, in_place};

use super::stages::Typing;

pub(super) static FUNCTIONS: &[&Function] = &[&AS_INTERVAL, &LENGTH, &TO_RANK, &FROM_RANK];

const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);

/// Durations, or texts or intervals of any kind, as intervals. A duration's whole days become days.
fn intervals(column: &ArrayRef) -> Result<IntervalMonthDayNanoArray> {
    let &DataType::Duration(unit) = column.data_type() else {
        let strictly = datafusion::common::format::DEFAULT_CAST_OPTIONS;
        return Ok(datafusion::arrow::compute::cast_with_options(column, &INTERVAL, &strictly)?
            .as_primitive()
            .clone());
    };
    let nanoseconds = 1_000_000_000 / per_second(unit);
    let per_day = NANOSECONDS_A_DAY / nanoseconds;
    let counts = cast_column(column, &DataType::Int64)?;
    Ok(counts.as_primitive::<Int64Type>().unary(|count| {
        IntervalMonthDayNano::new(0, (count / per_day) as i32, count % per_day * nanoseconds)
    }))
}

/// In nanoseconds.
fn length(IntervalMonthDayNano { months, days, nanoseconds }: IntervalMonthDayNano) -> i128 {
    (30 * i128::from(months) + i128::from(days)) * i128::from(NANOSECONDS_A_DAY)
        + i128::from(nanoseconds)
}

static AS_INTERVAL: Function = Function {
    name: "as_interval",
    returns: |_| INTERVAL,
    body: |arguments, _| on_columns(arguments, |spans| Ok(Arc::new(intervals(&spans[0])?))),
};

static LENGTH: Function = Function {
    name: "interval_length",
    returns: |_| DataType::Decimal128(38, 0),
    body: |arguments, to| {
        on_columns(arguments, |spans| {
            Ok(Arc::new(
                intervals(&spans[0])?.unary::<_, Decimal128Type>(length).with_data_type(to.clone()),
            ))
        })
    },
};

/// Bytes that sort as the lengths do, and from which [`FROM_RANK`] gives the interval back.
static TO_RANK: Function = Function {
    name: "interval_rank",
    returns: |_| DataType::Binary,
    body: |arguments, _| {
        let rank = |interval: IntervalMonthDayNano| {
            let (months, days) = (interval.months.to_be_bytes(), interval.days.to_be_bytes());
            [&(length(interval) ^ i128::MIN).to_be_bytes()[..], &months, &days].concat()
        };
        on_columns(arguments, |spans| {
            Ok(Arc::new(BinaryArray::from_iter(
                intervals(&spans[0])?.iter().map(|span| span.map(rank)),
            )))
        })
    },
};

static FROM_RANK: Function = Function {
    name: "interval_of_rank",
    returns: |_| INTERVAL,
    body: |arguments, _| {
        let interval = |rank: &[u8]| {
            let (whole, (months, days)) =
                (rank.first_chunk()?, rank.get(16..)?.split_first_chunk()?);
            let dated = IntervalMonthDayNano::new(
                i32::from_be_bytes(*months),
                i32::from_be_bytes(*days.first_chunk()?),
                0,
            );
            let nanoseconds = ((i128::from_be_bytes(*whole) ^ i128::MIN) - length(dated)) as i64;
            Some(IntervalMonthDayNano { nanoseconds, ..dated })
        };
        on_columns(arguments, |ranks| {
            Ok(Arc::new(IntervalMonthDayNanoArray::from_iter(
                ranks[0].as_binary::<i32>().iter().map(|rank| interval(rank?)),
            )))
        })
    },
};

fn is_interval(expr: &Expr, schema: &DFSchema) -> bool {
    matches!(expr.get_type(schema), Ok(DataType::Interval(_)))
}

/// A call of one of the functions above. A bare `NULL` is given a type first.
fn of_span(function: &'static Function, span: Expr, schema: &DFSchema) -> Result<Expr> {
    let is_untyped = span.get_type(schema)?.is_null();
    Ok(function.call([if is_untyped { cast(span, INTERVAL) } else { span }]))
}

/// The constant `span` as a duration of the type `to`, if that holds it.
fn as_duration(span: &Expr, to: &DataType) -> Option<Expr> {
    let DataType::Duration(unit) = to else { return None };
    let nanoseconds = length(intervals(&value_of(span)?.to_array().ok()?).ok()?.iter().next()??);
    let in_unit = i128::from(1_000_000_000 / per_second(*unit));
    let count = i64::try_from(nanoseconds / in_unit).ok().filter(|_| nanoseconds % in_unit == 0)?;
    ScalarValue::from(count).cast_to(to).ok().map(lit)
}

fn compare(mut operands: Vec<&mut Expr>, schema: &DFSchema) -> Result<()> {
    let types =
        operands.iter().map(|operand| operand.get_type(schema)).collect::<Result<Vec<_>>>()?;
    let is_span = |found: &DataType| matches!(found, DataType::Interval(_) | DataType::Duration(_));
    let Some(first) = types
        .iter()
        .find(|found| matches!(found, DataType::Duration(_)))
        .or(types.iter().find(|found| is_span(found)))
    else {
        return Ok(());
    };
    if !types.iter().all(|found| is_span(found) || found.is_string() || found.is_null()) {
        return Ok(());
    }
    // Beside constants a duration stays one, so that an aggregate of it keeps its lineage.
    let duration = |(operand, found): (&&mut Expr, &DataType)| match found {
        DataType::Duration(_) if found == first => Some(Expr::clone(operand)),
        _ => as_duration(operand, first),
    };
    match operands.iter().zip(&types).map(duration).collect::<Option<Vec<_>>>() {
        Some(durations) => {
            operands.iter_mut().zip(durations).for_each(|(operand, duration)| **operand = duration)
        }
        None => operands
            .into_iter()
            .try_for_each(|operand| in_place(operand, |span| of_span(&LENGTH, span, schema)))?,
    }
    Ok(())
}

fn sort<'a>(keys: impl IntoIterator<Item = &'a mut SortExpr>, schema: &DFSchema) -> Result<()> {
    let mut intervals =
        keys.into_iter().map(|key| &mut key.expr).filter(|key| is_interval(key, schema));
    intervals.try_for_each(|key| in_place(key, |interval| Ok(LENGTH.call([interval]))))
}

pub(super) fn by_length(mut expr: Expr, typing: &Typing) -> Result<Expr> {
    let schema = typing.schema;
    compare(operands(&mut expr, Meeting::Compared), schema)?;
    match &mut expr {
        Expr::WindowFunction(call) => sort(&mut call.params.order_by, schema)?,
        Expr::AggregateFunction(call) => sort(&mut call.params.order_by, schema)?,
        Expr::InSubquery(InSubquery { expr, subquery, .. })
        | Expr::SetComparison(SetComparison { expr, subquery, .. }) => {
            let (rows, column) = (
                Arc::clone(&subquery.subquery),
                Expr::from(subquery.subquery.schema().qualified_field(0)),
            );
            if is_interval(expr, schema) || is_interval(&column, rows.schema()) {
                in_place(expr, |span| of_span(&LENGTH, span, schema))?;
                let length = of_span(&LENGTH, column, rows.schema())?;
                subquery.subquery =
                    LogicalPlanBuilder::from(rows).project([length])?.build()?.into();
            }
        }
        Expr::ScalarFunction(call)
            if matches!(call.name(), "greatest" | "least")
                && call.args.iter().any(|span| is_interval(span, schema)) =>
        {
            let ranks = call.args.iter().map(|span| of_span(&TO_RANK, span.clone(), schema));
            let ranks = ranks.collect::<Result<_>>()?;
            return Ok(FROM_RANK.call([if call.name() == "least" {
                least(ranks)
            } else {
                greatest(ranks)
            }]));
        }
        Expr::ScalarFunction(call) if call.name() == "date_part" && is_of_a_day(&call.args[0]) => {
            for span in call.args[1..]
                .iter_mut()
                .filter(|span| matches!(span.get_type(schema), Ok(DataType::Duration(_))))
            {
                in_place(span, |duration| Ok(AS_INTERVAL.call([duration])))?;
            }
        }
        _ => {}
    }
    Ok(expr)
}

/// Whether a part, as `date_part` names it, is an hour or less.
fn is_of_a_day(part: &Expr) -> bool {
    let name = part
        .as_literal()
        .and_then(|name| name.try_as_str()?)
        .map(|name| name.trim_matches('\'').to_lowercase());
    name.is_some_and(|name| {
        !["epoch", "d", "w", "y", "mon", "q"].iter().any(|longer| name.starts_with(longer))
    })
}

pub(super) fn sort_by_length(plan: LogicalPlan) -> crate::Result<LogicalPlan> {
    rewrite::nodes_upward(plan, |node| {
        let LogicalPlan::Sort(sorted) = node else { return None };
        let schema = sorted.input.schema();
        sorted.expr.iter().any(|key| is_interval(&key.expr, schema)).then(|| {
            let mut sorted = sorted.clone();
            sort(&mut sorted.expr, schema)?;
            Ok(LogicalPlan::Sort(sorted))
        })
    })
}

/// Has a duration that is cast to an interval keep its days, and finds extremes by length.
pub(super) fn with_days(node: LogicalPlan) -> Result<LogicalPlan> {
    let node = each_part(node, |expr, schema| {
        Ok(match expr {
            Expr::Cast(Cast { expr, field })
                if *field.data_type() == INTERVAL
                    && matches!(expr.get_type(schema)?, DataType::Duration(_)) =>
            {
                Transformed::yes(AS_INTERVAL.call([*expr]))
            }
            other => Transformed::no(other),
        })
    })?;
    by_detour(node, extreme_by_rank)
}

fn extreme_by_rank(call: Call, schema: &DFSchema) -> Result<Option<WayBack>> {
    let ("min" | "max", [argument]) = (call.function.name(), &mut call.arguments[..]) else {
        return Ok(None);
    };
    if !is_interval(argument, schema) {
        return Ok(None);
    }
    in_place(argument, |interval| Ok(TO_RANK.call([interval])))?;
    Ok(Some(Box::new(|rank, to| Ok(cast(FROM_RANK.call([rank]), to.clone())))))
}
