//! A call whose meaning depends on the types of its arguments, until those are known.
//!
//! Types are known only while DataFusion binds, and the one place where it shows them is a binary operator. So such a call is
//! written as one: its name, a *marker* for an operator, and its arguments.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{ScalarValue, internal_err};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator};
use shapql_plans::function::Function;

use crate::table::Line;
use crate::template::{call, text};

const MARKER: &str = "call of";

/// In place of a function's name: its first argument if that is a column, and else its second.
pub(crate) const COLUMN_OR_ALIAS: &str = "column or alias";

/// It only holds a call's arguments until the call is bound.
pub(crate) static ARGUMENTS: Function = Function {
    name: "__arguments",
    returns: |_| DataType::Null,
    body: |_, _| internal_err!("a call was left unbound"),
};

pub(crate) fn marker(name: &str, arguments: Vec<ast::Expr>) -> ast::Expr {
    let (left, right) =
        (text(name).into(), ast::Expr::Function(call(ARGUMENTS.name, arguments)).into());
    ast::Expr::Nested(
        ast::Expr::BinaryOp { left, op: BinaryOperator::Custom(MARKER.into()), right }.into(),
    )
}

/// Whether an argument of some type is of a kind, if the kind asks for a type. `literal` is its value if it is written out.
pub(crate) fn is_of_kind(
    kind: &str,
    data_type: &DataType,
    literal: Option<&ScalarValue>,
) -> Option<bool> {
    let text = literal.and_then(|value| value.try_as_str().flatten());
    // To these systems 2.5 is a decimal, and '2025-01-31' is a date where one is wanted.
    let is_written_decimal = literal.is_some() && data_type.is_floating();
    Some(match kind {
        "int" => data_type.is_integer(),
        "float" => data_type.is_floating() && !is_written_decimal,
        "decimal" => data_type.is_decimal() || is_written_decimal,
        "number" => data_type.is_numeric(),
        "text" => data_type.is_string(),
        "bool" => *data_type == DataType::Boolean,
        "date" => {
            matches!(data_type, DataType::Date32 | DataType::Date64)
                || text.is_some_and(|text| text.len() == 10 && text.as_bytes()[4] == b'-')
        }
        "timestamp" => matches!(data_type, DataType::Timestamp(..)),
        "instant" => matches!(data_type, DataType::Timestamp(_, Some(_))),
        "time" => {
            matches!(data_type, DataType::Date32 | DataType::Date64 | DataType::Timestamp(..))
        }
        "interval" => matches!(data_type, DataType::Interval(_) | DataType::Duration(_)),
        "list" => matches!(
            data_type,
            DataType::List(_) | DataType::LargeList(_) | DataType::FixedSizeList(..)
        ),
        "struct" => matches!(data_type, DataType::Struct(_) | DataType::Map(..)),
        _ => return None,
    })
}

pub(crate) fn asks_for_type(line: &Line) -> bool {
    line.kinds.iter().any(|kind| is_of_kind(kind, &DataType::Null, None).is_some())
}
