//! Where numbers of two types meet, both may be cast to one that cannot hold them. A double beside a
//! decimal keeps 15 places, and a long integer beside a float 7 digits.
//!
//! ```sql
//! SELECT CAST(1e-20 AS DOUBLE) > CAST(0 AS DECIMAL(9, 2)), 16777217 = CAST(16777216 AS REAL)
//! -- DataFusion: false true
//! -- Right: true false
//! ```
//!
//! As in PostgreSQL, they meet as doubles.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::DFSchema;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::expr::{InSubquery, SetComparison};
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Projection};
use shapql_plans::numbers::{decimal, digits, value_type};
use shapql_plans::operands::{Meeting, operands};
use shapql_plans::rewrite::in_place;

use super::far_dates::{self, cast_to};
use super::stages::Typing;

/// Room for a numeral in text, beside a decimal.
const DIGITS_OF_TEXT: (i16, i16) = (40, 30);

/// The type in which values of these types are compared, if there is one.
pub fn common_type(types: &[DataType]) -> Option<DataType> {
    let theirs = || {
        types
            .iter()
            .skip(1)
            .try_fold(types.first()?.clone(), |all, data_type| comparison_coercion(&all, data_type))
    };
    wider(types, Meeting::Compared).or_else(theirs)
}

/// A type for them, where DataFusion's own would lose something.
fn wider(types: &[DataType], meeting: Meeting) -> Option<DataType> {
    let types: Vec<_> =
        types.iter().map(value_type).filter(|data_type| !data_type.is_null()).collect();
    let any = |test: fn(&DataType) -> bool| types.iter().any(|data_type| test(data_type));
    if any(|data_type| !data_type.is_numeric() && !data_type.is_string())
        || types.iter().all(|data_type| *data_type == types[0])
    {
        return None;
    }
    if any(DataType::is_floating) {
        let has_long_integer =
            any(|data_type| data_type.is_integer() && data_type.primitive_width() > Some(2));
        let is_lossy =
            any(DataType::is_decimal) || meeting == Meeting::Compared && has_long_integer;
        return (is_lossy && (meeting == Meeting::Compared || !any(DataType::is_string)))
            .then_some(DataType::Float64);
    }
    let each = types.iter().map(|data_type| digits(data_type).unwrap_or(DIGITS_OF_TEXT));
    let (whole, places) = each.reduce(|a, b| (a.0.max(b.0), a.1.max(b.1)))?;
    let common =
        decimal(whole, places).filter(|data_type| matches!(data_type, DataType::Decimal256(..)));
    common.filter(|_| meeting == Meeting::Compared && any(DataType::is_decimal))
}

fn corrected(types: &[DataType], meeting: Meeting, config: &ConfigOptions) -> Option<DataType> {
    wider(types, meeting).or_else(|| far_dates::common_type(types, config))
}

pub(super) fn widen(mut expr: Expr, typing: &Typing) -> Result<Expr> {
    for meeting in [Meeting::Compared, Meeting::Chosen] {
        let operands = operands(&mut expr, meeting);
        let types = operands
            .iter()
            .map(|operand| operand.get_type(typing.schema))
            .collect::<Result<Vec<_>>>()?;
        if let Some(common) = corrected(&types, meeting, typing.config) {
            operands.into_iter().try_for_each(|operand| {
                in_place(operand, |operand| cast_to(operand, &common, typing.schema))
            })?;
        }
    }
    if let Expr::InSubquery(InSubquery { expr, subquery, .. })
    | Expr::SetComparison(SetComparison { expr, subquery, .. }) = &mut expr
    {
        let types = [
            expr.get_type(typing.schema)?,
            subquery.subquery.schema().field(0).data_type().clone(),
        ];
        if let Some(common) = corrected(&types, Meeting::Compared, typing.config) {
            in_place(expr, |subject| cast_to(subject, &common, typing.schema))?;
            subquery.subquery = with_types(&subquery.subquery, &[Some(common)])?;
        }
    }
    Ok(expr)
}

/// The same for the keys of a join, and the columns of a union.
pub(super) fn widen_inputs(mut node: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
    match &mut node {
        LogicalPlan::Join(join) => {
            let (of_left, of_right) = (join.left.schema(), join.right.schema());
            for (left, right) in &mut join.on {
                super::dates_and_numbers::check(&[
                    (left.clone(), left.get_type(of_left)?),
                    (right.clone(), right.get_type(of_right)?),
                ])?;
                if let Some(common) = corrected(
                    &[left.get_type(of_left)?, right.get_type(of_right)?],
                    Meeting::Compared,
                    config,
                ) {
                    in_place(left, |key| cast_to(key, &common, of_left))?;
                    in_place(right, |key| cast_to(key, &common, of_right))?;
                }
            }
        }
        LogicalPlan::Union(union) => {
            let types = |at: usize| -> Vec<_> {
                union
                    .inputs
                    .iter()
                    .map(|input| input.schema().field(at).data_type().clone())
                    .collect()
            };
            let common: Vec<_> = (0..union.schema.fields().len())
                .map(|at| corrected(&types(at), Meeting::Chosen, config))
                .collect();
            union.inputs = union
                .inputs
                .iter()
                .map(|input| with_types(input, &common))
                .collect::<Result<_>>()?;
            // DataFusion starts from the types that the union was bound with.
            let fields = union.schema.iter().zip(union.inputs[0].schema().fields()).map(
                |((table, field), first)| {
                    (
                        table.cloned(),
                        Field::clone(field).with_data_type(first.data_type().clone()).into(),
                    )
                },
            );
            union.schema =
                DFSchema::new_with_metadata(fields.collect(), union.schema.metadata().clone())?
                    .into();
        }
        _ => {}
    }
    Ok(node)
}

/// `plan` with some of its first columns cast.
fn with_types(plan: &Arc<LogicalPlan>, types: &[Option<DataType>]) -> Result<Arc<LogicalPlan>> {
    if types.iter().all(Option::is_none) {
        return Ok(Arc::clone(plan));
    }
    let columns = plan.schema().iter().zip(types).map(|(column @ (table, field), to)| match to {
        Some(to) => Ok(cast_to(column.into(), to, plan.schema())?
            .alias_qualified(table.cloned(), field.name())),
        None => Ok(column.into()),
    });
    Ok(LogicalPlan::Projection(Projection::try_new(
        columns.collect::<Result<_>>()?,
        Arc::clone(plan),
    )?)
    .into())
}
