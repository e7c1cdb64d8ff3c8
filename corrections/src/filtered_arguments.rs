//! An aggregate's argument is computed for the rows that its `FILTER` leaves out too, and fails there.
//!
//! ```sql
//! SELECT SUM(sold / visits) FILTER (WHERE visits <> 0) FROM (VALUES (1, 10, 5), (1, 3, 0)) t (shop, sold, visits) GROUP BY shop
//! -- DataFusion: error Divide by zero
//! -- Right: 2
//! ```

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, when};
use shapql_plans::aggregates::Call;
use shapql_plans::inspect::find_in;
use shapql_plans::rewrite::in_place;

use super::stages::Typing;

pub(super) fn guard(mut expr: Expr, typing: &Typing) -> Result<Expr> {
    if !matches!(expr, Expr::Alias(_))
        && let Some(Call { arguments, filter: Some(filter), .. }) = Call::of(&mut expr)
    {
        for argument in arguments {
            let is_guarded =
                matches!(argument, Expr::Case(case) if *case.when_then_expr[0].0 == *filter);
            if !is_guarded && argument.any_column_refs() && may_fail(argument, typing.schema) {
                in_place(argument, |argument| when(filter.clone(), argument).end())?;
            }
        }
    }
    Ok(expr)
}

fn may_fail(argument: &Expr, schema: &DFSchema) -> bool {
    let is_risky = |part: &Expr| match part {
        Expr::BinaryExpr(binary) => {
            matches!(binary.op, Operator::Divide | Operator::Modulo)
                || part.get_type(schema).is_ok_and(|found| found.is_integer())
        }
        Expr::Cast(cast) => {
            let is_to_double = *cast.field.data_type() == DataType::Float64;
            cast.expr.any_column_refs()
                && !(is_to_double
                    && cast.expr.get_type(schema).is_ok_and(|found| found.is_numeric()))
        }
        Expr::ScalarFunction(_) => part.any_column_refs(),
        _ => false,
    };
    find_in(argument, |part| is_risky(part).then_some(())).is_some()
}
