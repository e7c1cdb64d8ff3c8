//! The operands of an expression that must have one type.

use datafusion::logical_expr::{Expr, Operator};

/// Why they must.
#[derive(Clone, Copy, PartialEq)]
pub enum Meeting {
    /// They are compared, and their type does not show.
    Compared,
    /// The result is one of them.
    Chosen,
}

/// Whether `op` is `=`, `<`, `IS DISTINCT FROM` or one of their like.
pub fn is_comparison(op: Operator) -> bool {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom)
}

/// The operands of `expr` that meet in this way. A subquery's column is not among them.
pub fn operands(expr: &mut Expr, meeting: Meeting) -> Vec<&mut Expr> {
    match (expr, meeting) {
        (Expr::BinaryExpr(own), Meeting::Compared) if is_comparison(own.op) => {
            vec![&mut own.left, &mut own.right]
        }
        (Expr::Between(own), Meeting::Compared) => vec![&mut own.expr, &mut own.low, &mut own.high],
        (Expr::InList(own), Meeting::Compared) => {
            std::iter::once(&mut *own.expr).chain(&mut own.list).collect()
        }
        (Expr::Case(own), Meeting::Compared) => match &mut own.expr {
            Some(subject) => {
                let tests = own.when_then_expr.iter_mut().map(|branch| &mut *branch.0);
                std::iter::once(&mut **subject).chain(tests).collect()
            }
            None => Vec::new(),
        },
        (Expr::Case(own), Meeting::Chosen) => {
            let results = own.when_then_expr.iter_mut().map(|branch| &mut *branch.1);
            results.chain(own.else_expr.as_deref_mut()).collect()
        }
        (Expr::ScalarFunction(call), Meeting::Chosen) => match call.func.name() {
            "coalesce" | "nvl" | "nullif" | "greatest" | "least" => call.args.iter_mut().collect(),
            "nvl2" => call.args.iter_mut().skip(1).collect(),
            _ => Vec::new(),
        },
        _ => Vec::new(),
    }
}
