//! `PERCENTILE_CONT` cuts the weight of the two values that it lies between to six places.
//!
//! ```sql
//! SELECT ROUND(PERCENTILE_CONT(0.95) WITHIN GROUP (ORDER BY x), 3) FROM (VALUES (0), (0), (50000), (950000)) t (x)
//! -- DataFusion: 814999.1
//! -- Right: 815000.0
//! ```
//!
//! So the values are gathered in a list, and interpolated here. A quartile's weight is not cut.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::functions_aggregate::array_agg::array_agg_udaf;
use datafusion::logical_expr::{ExprSchemable, LogicalPlan, cast, lit};
use shapql_plans::aggregates::{Call, WayBack, by_detour};
use shapql_plans::constants::value_of;
use shapql_plans::function::{Function, on_columns};
use shapql_plans::numbers::constant;
use shapql_plans::rewrite::in_place;

pub(super) static FUNCTIONS: &[&Function] = &[&PERCENTILE];

/// Of a list of doubles, at a fraction of the way from the least to the greatest.
static PERCENTILE: Function = Function {
    name: "percentile_of_list",
    returns: |_| DataType::Float64,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let (lists, fractions) =
                (columns[0].as_list::<i32>(), columns[1].as_primitive::<Float64Type>());
            let each = lists
                .iter()
                .zip(fractions.values())
                .map(|(list, &fraction)| percentile(&list?, fraction));
            Ok(Arc::new(Float64Array::from_iter(each)))
        })
    },
};

fn percentile(list: &ArrayRef, fraction: f64) -> Option<f64> {
    let mut values: Vec<f64> = list.as_primitive::<Float64Type>().iter().flatten().collect();
    let place = fraction * values.len().checked_sub(1)? as f64;
    // A place such as 0.07 × 100 is a whole one, though the product of the doubles is not.
    let place = if (place - place.round()).abs() <= 2.0 * f64::EPSILON * place {
        place.round()
    } else {
        place
    };
    let (_, &mut low, higher) = values.select_nth_unstable_by(place as usize, f64::total_cmp);
    let high = higher
        .iter()
        .copied()
        .min_by(f64::total_cmp)
        .filter(|&high| place.fract() > 0.0 && high != low);
    Some(high.map_or(low, |high| low + (high - low) * place.fract()))
}

pub(super) fn interpolate(node: LogicalPlan) -> Result<LogicalPlan> {
    by_detour(node, from_list)
}

fn from_list(call: Call, schema: &DFSchema) -> Result<Option<WayBack>> {
    let ("percentile_cont", [value, fraction]) = (call.function.name(), &mut call.arguments[..])
    else {
        return Ok(None);
    };
    let is_cut = |fraction: &f64| (0.0..=1.0).contains(fraction) && (4.0 * fraction).fract() != 0.0;
    let Some(mut fraction) =
        value_of(fraction).and_then(|fraction| constant(&lit(fraction))).filter(is_cut)
    else {
        return Ok(None);
    };
    in_place(value, |value| value.cast_to(&DataType::Float64, schema))?;
    if call.order.and_then(Vec::pop).is_some_and(|key| !key.asc) {
        fraction = 1.0 - fraction;
    }
    call.arguments.pop();
    *call.function = array_agg_udaf();
    Ok(Some(Box::new(move |list, to| Ok(cast(PERCENTILE.call([list, lit(fraction)]), to.clone())))))
}
