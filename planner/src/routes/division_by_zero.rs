//! A division by zero that arises only on a part of the database gives NULL there.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{ExprSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::functions::expr_fn::nullif;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, lit};
use shapql_plans::numbers::constant;

/// `a / b` as `a / NULLIF(b, 0)`.
pub(crate) fn null_for_division_by_zero(schema: &dyn ExprSchema, expr: &Expr) -> Result<Expr> {
    let rewritten = expr.clone().transform_up(|expr| match expr {
        Expr::BinaryExpr(mut binary)
            if matches!(binary.op, Operator::Divide | Operator::Modulo) =>
        {
            let data_type = binary.right.get_type(schema).unwrap_or(DataType::Null);
            if data_type.is_numeric() && constant(&binary.right).is_none_or(|value| value == 0.0) {
                *binary.right = nullif(*binary.right, lit(ScalarValue::new_zero(&data_type)?));
            }
            Ok(Transformed::yes(Expr::BinaryExpr(binary)))
        }
        other => Ok(Transformed::no(other)),
    });
    Ok(rewritten?.data)
}

/// The same for every expression of a plan.
pub(crate) fn null_for_every_division_by_zero(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
        let rewrite = |expr| {
            Ok(Transformed::yes(
                names.save(&expr).restore(null_for_division_by_zero(&schema, &expr)?),
            ))
        };
        node.map_expressions(rewrite)?.map_data(LogicalPlan::recompute_schema)
    });
    Ok(rewritten?.data)
}
