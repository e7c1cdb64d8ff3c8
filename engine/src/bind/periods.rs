//! A table under `OVER`. Its options are bound over its own rows, which a feed with the same columns then replaces.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, lit};
use shapql_planner::{PERIOD, feed, player_rows, value_type};

use super::versions::CHANGE;
use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::players::Periodic;

/// `rows` with the further columns [`PERIOD`] and [`CHANGE`], which has no values yet.
pub(super) fn with_period(rows: LogicalPlan, period: Expr, text: &str) -> Outcome<LogicalPlan> {
    let data_type = value_type(&period.get_type(rows.schema())?).clone();
    if data_type.is_nested() || data_type.is_null() {
        return fail(
            ErrorKind::Query,
            format!(
                "OVER needs one value for each row, such as a date or a week's number, and `{text}` is of the type {data_type}"
            ),
        );
    }
    let more = [
        period.cast_to(&data_type, rows.schema())?.alias(PERIOD),
        lit(ScalarValue::Int64(None)).alias(CHANGE),
    ];
    let columns: Vec<Expr> = rows.schema().iter().map(Expr::from).chain(more).collect();
    Ok(LogicalPlanBuilder::from(rows).project(columns)?.build()?)
}

/// What to read of such rows, and the same rows from the feed. `id` is the place of the row id. A column that is not
/// needed is NULL.
pub(super) fn from_feed(
    rows: &LogicalPlan,
    id: usize,
    is_needed: impl Fn(usize) -> bool,
    text: String,
    config: &ConfigOptions,
) -> Outcome<(Periodic, LogicalPlan)> {
    let (schema, period) = (rows.schema(), rows.schema().fields().len() - 2);
    let places: Vec<usize> =
        (0..period).filter(|&at| at != id && is_needed(at)).chain([id, period]).collect();
    let column = |at: usize| Expr::from(schema.qualified_field(at));
    let read =
        LogicalPlanBuilder::from(rows.clone()).project(places.iter().map(|&at| column(at)))?;
    // Above the projection, the period is computed once.
    let read = read.build().and_then(|read| {
        LogicalPlanBuilder::from(read).filter(column(period).is_not_null())?.build()
    })?;

    let fed = feed(
        places.iter().map(|&at| schema.field(at).data_type().clone()).chain([DataType::Int64]),
    )?;
    let from_feed = |(at, (table, field)): (
        usize,
        (Option<&datafusion::common::TableReference>, &datafusion::arrow::datatypes::FieldRef),
    )| {
        let value = match places.iter().chain([&(period + 1)]).position(|&place| place == at) {
            Some(place) => Expr::from(fed.schema().qualified_field(place)),
            None => lit(ScalarValue::try_from(field.data_type())?),
        };
        Ok(value.alias_qualified(table.cloned(), field.name()))
    };
    let columns = schema.iter().enumerate().map(from_feed).collect::<Outcome<Vec<_>>>()?;
    Ok((
        Periodic { text, read: player_rows(read, config)? },
        LogicalPlanBuilder::from(fed.clone()).project(columns)?.build()?,
    ))
}
