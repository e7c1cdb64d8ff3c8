//! Times are cast to nanoseconds, which reach only from 1677 to 2262.
//!
//! ```sql
//! SELECT d > TIMESTAMP '2024-01-01 00:00:00', date_trunc('month', d) FROM (VALUES (DATE '9999-12-31')) t (d)
//! -- DataFusion: error Cannot cast
//! -- Right: true 9999-12-01T00:00:00
//! ```
//!
//! A comparison takes a unit that holds both sides. A result keeps its nanoseconds, since programs know
//! its type: only a statement that [`overflowed`] starts again [`in_microseconds`].

mod kernels;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue, extensions_options};
use datafusion::config::{ConfigExtension, ConfigOptions};
use datafusion::error::Result;
use datafusion::functions::expr_fn::coalesce;
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast, lit, try_cast};
pub(super) use kernels::FUNCTIONS;
use kernels::{COARSEN, TRUNCATE};
use shapql_plans::constants::value_of;
use shapql_plans::inspect::{find, find_in};
use shapql_plans::operands::{Meeting, operands};
use shapql_plans::rewrite::{each_part, in_place, scope};

use super::stages::Typing;

extensions_options! {
    /// Its presence in a statement's configuration is what counts.
    struct Microseconds {
        /// Not read.
        on: bool, default = true
    }
}

impl ConfigExtension for Microseconds {
    const PREFIX: &'static str = "microseconds";
}

/// Has a statement cast its times to microseconds.
pub fn in_microseconds(config: &mut ConfigOptions) {
    config.extensions.insert(Microseconds::default());
}

/// Whether an error's message says that a time does not fit nanoseconds.
pub fn overflowed(message: &str) -> bool {
    let message = message.to_lowercase();
    let says = |words: &[&str]| words.iter().any(|word| message.contains(word));
    says(&["nanosecond", "timestamp"])
        && says(&["overflow", "out of range", "exceeds the representable", "have to be between"])
}

/// Whether a typed plan makes nanoseconds of times that it reads.
pub fn may_overflow(plan: &LogicalPlan) -> bool {
    let in_node = |node: &LogicalPlan| {
        let schema = scope(node).ok()?;
        let converts = |part: &Expr| {
            let makes_times =
                matches!(part, Expr::Cast(_) | Expr::ScalarFunction(_)) && part.any_column_refs();
            (makes_times && is_nanoseconds(&part.get_type(&schema).ok()?)).then_some(())
        };
        node.expressions().iter().find_map(|expr| find_in(expr, converts))
    };
    find(plan, in_node).is_some()
}

fn is_nanoseconds(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(TimeUnit::Nanosecond, _))
}

fn with_unit(data_type: &DataType, unit: TimeUnit) -> DataType {
    let zone = if let DataType::Timestamp(_, zone) = data_type { zone.clone() } else { None };
    DataType::Timestamp(unit, zone)
}

fn is_widened(typing: &Typing) -> bool {
    typing.config.extensions.get::<Microseconds>().is_some()
}

pub(super) fn keep_in_range(mut expr: Expr, typing: &Typing) -> Result<Expr> {
    match &expr {
        Expr::Cast(datafusion::logical_expr::Cast { expr: operand, field })
        | Expr::TryCast(datafusion::logical_expr::TryCast { expr: operand, field })
            if is_nanoseconds(field.data_type()) && is_time_or_text(operand, typing) =>
        {
            let (operand, to) =
                ((**operand).clone(), with_unit(field.data_type(), TimeUnit::Microsecond));
            let is_try = matches!(expr, Expr::TryCast(_));
            let coarse = if is_try { try_cast(operand, to) } else { cast(operand, to) };
            let known = |bound: &Expr| value_of(bound).is_some_and(|value| !value.is_null());
            if known(&coarse) && !known(&expr) || is_widened(typing) && !known(&expr) {
                return Ok(coarse);
            }
            // A time that is only too far must not pass for one that is malformed.
            if is_try {
                return Ok(coalesce(vec![expr.clone(), cast(coarse, field.data_type().clone())]));
            }
        }
        Expr::ScalarFunction(call)
            if call.name() == "to_timestamp"
                && is_widened(typing)
                && is_time_or_text(&call.args[0], typing) =>
        {
            let mut config = typing.config.clone();
            if let DataType::Timestamp(_, zone) = expr.get_type(typing.schema)? {
                config.execution.time_zone = zone.as_deref().map(str::to_owned);
            }
            let coarse = datafusion::functions::datetime::to_timestamp_micros(&config);
            return Ok(coarse.call(call.args.clone()));
        }
        _ => {}
    }
    compare_in_range(operands(&mut expr, Meeting::Compared), typing)?;
    Ok(expr)
}

/// Whether a cast of it means the same in any unit, as that of a number does not.
fn is_time_or_text(expr: &Expr, typing: &Typing) -> bool {
    expr.get_type(typing.schema)
        .is_ok_and(|data_type| !data_type.is_numeric() && !is_nanoseconds(&data_type))
}

/// The type that DataFusion gives times of several types, if that is in nanoseconds.
fn meet_in_nanoseconds(types: &[DataType]) -> Option<DataType> {
    let is_mixed = types.iter().any(|data_type| *data_type != types[0])
        && types.iter().any(DataType::is_temporal);
    let first = types.first().filter(|_| is_mixed)?.clone();
    types
        .iter()
        .try_fold(first, |all, data_type| comparison_coercion(&all, data_type))
        .filter(is_nanoseconds)
}

/// The type in which such times meet instead, in a statement that has started again.
pub(super) fn common_type(types: &[DataType], config: &ConfigOptions) -> Option<DataType> {
    config.extensions.get::<Microseconds>()?;
    meet_in_nanoseconds(types).map(|fine| with_unit(&fine, TimeUnit::Microsecond))
}

/// A cast to a common type, which fails rather than drop nanoseconds.
pub(super) fn cast_to(expr: Expr, to: &DataType, schema: &DFSchema) -> Result<Expr> {
    let is_coarser = is_nanoseconds(&expr.get_type(schema)?) && !is_nanoseconds(to);
    let is_computed = expr.any_column_refs() || value_of(&expr).is_some();
    if is_coarser && is_computed { COARSEN.call([expr]) } else { expr }.cast_to(to, schema)
}

/// DataFusion's `date_trunc` goes by way of nanoseconds, whatever the unit.
pub(super) fn truncate_in_range(node: LogicalPlan) -> Result<LogicalPlan> {
    each_part(node, |expr, schema| {
        let is_coarse = |data_type: DataType| {
            matches!(data_type, DataType::Timestamp(..)) && !is_nanoseconds(&data_type)
        };
        Ok(match &expr {
            Expr::ScalarFunction(call)
                if call.name() == "date_trunc" && is_coarse(expr.get_type(schema)?) =>
            {
                Transformed::yes(TRUNCATE.call(call.args.clone()))
            }
            _ => Transformed::no(expr),
        })
    })
}

fn compare_in_range(operands: Vec<&mut Expr>, typing: &Typing) -> Result<()> {
    let types = operands
        .iter()
        .map(|operand| operand.get_type(typing.schema))
        .collect::<Result<Vec<_>>>()?;
    let Some(fine) = meet_in_nanoseconds(&types) else { return Ok(()) };
    let coarse = with_unit(&fine, TimeUnit::Microsecond);

    // Which operands may have nanoseconds, and which may lie beyond their reach.
    let (mut are_fine, mut has_far) = (Vec::new(), false);
    for (operand, data_type) in operands.iter().zip(&types) {
        let (is_fine, is_far) = match value_of(operand).map(|value| value.cast_to(&fine)) {
            Some(Ok(ScalarValue::TimestampNanosecond(count, _))) => {
                (count.is_some_and(|count| count % 1000 != 0), false)
            }
            Some(_) => (false, true),
            None if data_type.is_string() => (!is_widened(typing), is_widened(typing)),
            None => (is_nanoseconds(data_type), !is_nanoseconds(data_type)),
        };
        are_fine.push(is_fine);
        has_far |= is_far;
    }
    let has_fine = are_fine.contains(&true);
    if has_fine && !has_far {
        return Ok(());
    }
    for (operand, is_fine) in operands.into_iter().zip(are_fine) {
        in_place(operand, |time| {
            let time = time.cast_to(if is_fine { &fine } else { &coarse }, typing.schema)?;
            if !has_fine {
                return Ok(time);
            }
            // No unit holds both, so they are compared as counts of nanoseconds.
            let count = cast(cast(time, DataType::Int64), DataType::Decimal128(19, 0));
            Ok(count * lit(ScalarValue::Decimal128(Some(if is_fine { 1 } else { 1000 }), 4, 0)))
        })?;
    }
    Ok(())
}

/// In microseconds: takes back the casts to nanoseconds that DataFusion has just given the operands.
pub(super) fn without_nanoseconds(
    expr: Expr,
    typing: &Typing,
    coerce: impl Fn(Expr) -> Result<Expr>,
) -> Result<Expr> {
    if !is_widened(typing) {
        return Ok(expr);
    }
    let is_added = |child: &Expr| matches!(child, Expr::Cast(conversion) if is_nanoseconds(conversion.field.data_type()) && is_time_or_text(&conversion.expr, typing) && conversion.expr.any_column_refs());
    let mut has_added = false;
    let expr = expr.map_children(|child| {
        has_added |= is_added(&child);
        Ok(Transformed::no(child))
    })?;
    if !has_added {
        return Ok(expr.data);
    }
    let coarser = expr.data.map_children(|child| {
        let data_type = child.get_type(typing.schema)?;
        Ok(Transformed::yes(match child {
            _ if !is_nanoseconds(&data_type) => child,
            Expr::Cast(added) if is_time_or_text(&added.expr, typing) => {
                cast(*added.expr, with_unit(&data_type, TimeUnit::Microsecond))
            }
            _ => cast_to(child, &with_unit(&data_type, TimeUnit::Microsecond), typing.schema)?,
        }))
    });
    coerce(coarser?.data)
}
