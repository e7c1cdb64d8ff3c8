//! The conditions that a database can apply. It may let more rows through, since they are filtered again.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use super::Column;
use super::infinities::{END_DAYS, MICROSECONDS_A_DAY};

/// Text is only compared for equality, since the server orders it by a collation.
fn literal(value: &ScalarValue, column: &Column, op: Operator) -> Option<String> {
    let data_type = Some(column.field.data_type())
        .filter(|data_type| **data_type == value.data_type() && !value.is_null())?;
    // Beyond these the server has its infinities.
    let is_finite = |days: i64| (i64::from(END_DAYS[0]) + 1..END_DAYS[1].into()).contains(&days);
    match value {
        _ if data_type.is_integer() || *data_type == DataType::Boolean => Some(value.to_string()),
        ScalarValue::Decimal128(..) => Some(value.cast_to(&DataType::Utf8).ok()?.to_string()),
        ScalarValue::Date32(Some(days)) if is_finite((*days).into()) => {
            Some(format!("DATE '{value}'"))
        }
        ScalarValue::TimestampMicrosecond(Some(time), zone)
            if is_finite(time.div_euclid(MICROSECONDS_A_DAY)) =>
        {
            let time = chrono::DateTime::from_timestamp_micros(*time)?.naive_utc();
            Some(if zone.is_some() {
                format!("TIMESTAMPTZ '{time}+00'")
            } else {
                format!("TIMESTAMP '{time}'")
            })
        }
        // Other letters may have no place in the database's encoding, and a backslash may escape.
        ScalarValue::Utf8(Some(text))
            if op == Operator::Eq && text.is_ascii() && !text.contains(['\0', '\\']) =>
        {
            Some(super::literal(text))
        }
        _ => None,
    }
}

fn comparison(column: &Expr, op: Operator, value: &Expr, columns: &[Column]) -> Option<String> {
    let name = &column.try_as_col()?.name;
    let column =
        columns.iter().find(|column| column.field.name() == name && column.is_comparable)?;
    Some(format!("{} {op} {}", column.sql, literal(value.as_literal()?, column, op)?))
}

pub(super) fn to_sql(filter: &Expr, columns: &[Column]) -> Option<String> {
    use Operator::{And, Eq, Gt, GtEq, Lt, LtEq, Or};
    match filter {
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (And | Or), right }) => {
            Some(format!("({} {op} {})", to_sql(left, columns)?, to_sql(right, columns)?))
        }
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Eq | Lt | LtEq | Gt | GtEq), right }) => {
            comparison(left, *op, right, columns)
                .or_else(|| comparison(right, op.swap()?, left, columns))
        }
        Expr::InList(test) if !test.negated && !test.list.is_empty() => {
            let each = test.list.iter().map(|item| comparison(&test.expr, Eq, item, columns));
            Some(format!("({})", each.collect::<Option<Vec<_>>>()?.join(" OR ")))
        }
        _ => None,
    }
}
