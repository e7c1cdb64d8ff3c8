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
        (Expr::BinaryExpr(binary), Meeting::Compared) if is_comparison(binary.op) => {
            vec![&mut binary.left, &mut binary.right]
        }
        (Expr::Between(between), Meeting::Compared) => {
            vec![&mut between.expr, &mut between.low, &mut between.high]
        }
        (Expr::InList(in_list), Meeting::Compared) => {
            std::iter::once(&mut *in_list.expr).chain(&mut in_list.list).collect()
        }
        (Expr::Case(case), Meeting::Compared) => match &mut case.expr {
            Some(subject) => {
                let tests = case.when_then_expr.iter_mut().map(|branch| &mut *branch.0);
                std::iter::once(&mut **subject).chain(tests).collect()
            }
            None => Vec::new(),
        },
        (Expr::Case(case), Meeting::Chosen) => {
            let results = case.when_then_expr.iter_mut().map(|branch| &mut *branch.1);
            results.chain(case.else_expr.as_deref_mut()).collect()
        }
        (Expr::ScalarFunction(call), Meeting::Chosen) => match call.func.name() {
            "coalesce" | "nvl" | "nullif" | "greatest" | "least" => call.args.iter_mut().collect(),
            "nvl2" => call.args.iter_mut().skip(1).collect(),
            _ => Vec::new(),
        },
        _ => Vec::new(),
    }
}
