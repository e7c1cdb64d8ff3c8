//! The values of expressions that read no row.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::{ColumnarValue, Expr, Volatility};
use datafusion::physical_expr::create_physical_expr;

/// Whether `expr` is constant if its operands are.
pub fn keeps_constants(expr: &Expr) -> bool {
    use Expr::*;
    match expr {
        ScalarFunction(call) => call.func.signature().volatility != Volatility::Volatile,
        Literal(..) | BinaryExpr(_) | Not(_) | Negative(_) | Cast(_) | TryCast(_) | Case(_)
        | Between(_) | InList(_) | Like(_) | IsNull(_) | IsNotNull(_) | IsTrue(_)
        | IsNotTrue(_) | IsFalse(_) | IsNotFalse(_) | IsUnknown(_) | IsNotUnknown(_) => true,
        _ => false,
    }
}

/// The value of an expression that names no column.
pub fn evaluate(expr: &Expr, settings: &ExecutionProps) -> Result<ScalarValue> {
    let physical = create_physical_expr(expr, &DFSchema::empty(), settings, &Default::default())?;
    let one_row = RecordBatchOptions::new().with_row_count(Some(1));
    let row = RecordBatch::try_new_with_options(Arc::new(Schema::empty()), Vec::new(), &one_row)?;
    match physical.evaluate(&row)? {
        ColumnarValue::Scalar(value) => Ok(value),
        ColumnarValue::Array(values) => ScalarValue::try_from_array(&values, 0),
    }
}

/// The value of an expression of literals, casts and operators, unless that fails.
pub fn value_of(expr: &Expr) -> Option<ScalarValue> {
    let varies =
        |part: &Expr| Ok(!keeps_constants(part) || matches!(part, Expr::ScalarFunction(_)));
    match expr {
        Expr::Literal(value, _) => Some(value.clone()),
        _ if expr.exists(varies).ok()? => None,
        _ => evaluate(expr, &ExecutionProps::new()).ok(),
    }
}
