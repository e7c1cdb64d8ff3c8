//! A frame that slides takes each row that leaves out of its sums again, which leaves their rounding
//! behind. A grouped `CORR` subtracts sums of squares, which loses the digits of large numbers.
//!
//! ```sql
//! SELECT SUM(x) OVER (ORDER BY day ROWS 1 PRECEDING) = 0 FROM (VALUES (1, 0.1), (2, 0.2), (3, 0), (4, 0)) t (day, x)
//! ORDER BY day
//! -- DataFusion: false, false, false, false
//! -- Right: false, false, false, true
//!
//! SELECT ROUND(CORR(x, y), 4) FROM (VALUES (1, 20240100, 1), (1, 20240101, 2), (1, 20240110, 5)) t (g, x, y) GROUP BY g
//! -- DataFusion: 0.9899
//! -- Right: 0.9885
//! ```
//!
//! So those aggregates are computed from `moments`, which are only ever merged, by the `accumulators`.

mod accumulators;
mod moments;

use std::sync::Arc;

use accumulators::{Frame, Groups};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, ExprSchemable, GroupsAccumulator, LogicalPlan,
    Signature, Volatility,
};
use moments::{Moments, Statistic};
use shapql_plans::aggregates::{Call, WayBack, by_detour, cast_back};

const PREFIX: &str = "steady_";

pub(super) fn steady(node: LogicalPlan) -> Result<LogicalPlan> {
    by_detour(node, from_moments)
}

fn from_moments(call: Call, schema: &DFSchema) -> Result<Option<WayBack>> {
    let name = call.function.name();
    let is_of_doubles = call
        .arguments
        .iter()
        .all(|argument| matches!(argument.get_type(schema), Ok(DataType::Float64)));
    let drifts = (call.slides || name == "corr") && is_of_doubles && !call.is_distinct;
    Ok(drifts.then(|| aggregate(&format!("{PREFIX}{name}"))).flatten().map(|steady| {
        *call.function = Arc::new(steady);
        cast_back()
    }))
}

/// One of the aggregates that corrected plans call.
pub fn aggregate(name: &str) -> Option<AggregateUDF> {
    let statistic = Statistic::named(name.strip_prefix(PREFIX)?)?;
    Some(
        Steady {
            name: name.into(),
            statistic,
            signature: Signature::variadic_any(Volatility::Immutable),
        }
        .into(),
    )
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Steady {
    name: String,
    statistic: Statistic,
    signature: Signature,
}

impl AggregateUDFImpl for Steady {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok((0..Moments::NUMBERS)
            .map(|at| Field::new(format!("{}[{at}]", call.name), DataType::Float64, true).into())
            .collect())
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Frame::new(self.statistic, false)))
    }

    fn create_sliding_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Frame::new(self.statistic, true)))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(Groups::new(self.statistic)))
    }
}
