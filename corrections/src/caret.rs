//! `^` is the exclusive or of bits, as in MySQL and BigQuery, and doubles are first cut to integers. In
//! PostgreSQL and DuckDB it is a power.
//!
//! ```sql
//! SELECT x ^ 2 FROM (VALUES (1.5)) t (x)
//! -- DataFusion: 3
//! -- Right: error power(a, b)
//!
//! SELECT 3 ^ 2
//! -- DataFusion: 1
//! -- Right: warning power(a, b)
//! ```

use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};
use shapql_plans::inspect::find_expr;
use shapql_plans::numbers::value_type;

use super::stages::Typing;

const MEANING: &str =
    "`^` is the exclusive or of two integers' bits; for a power, write power(a, b)";

pub(super) fn warning(plan: &LogicalPlan) -> Option<String> {
    find_expr(plan, |expr| {
        matches!(expr, Expr::BinaryExpr(BinaryExpr { op: Operator::BitwiseXor, .. }))
            .then(|| MEANING.into())
    })
}

pub(super) fn refuse_fractions(expr: Expr, typing: &Typing) -> Result<Expr> {
    if let Expr::BinaryExpr(BinaryExpr { left, op: Operator::BitwiseXor, right }) = &expr {
        for operand in [left, right] {
            let data_type = operand.get_type(typing.schema)?;
            if value_type(&data_type).is_floating() || value_type(&data_type).is_decimal() {
                return plan_err!("{MEANING}");
            }
        }
    }
    Ok(expr)
}
