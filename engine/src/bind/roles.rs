//! What a statement's text asks of each operand: to be text, to be a number, or to be like another.
//!
//! ```text
//! replace(price, '$', '')  →  price is Text        sold >= '2024-01-01'  →  both are in Order
//! ```

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::sync::LazyLock;

use datafusion::execution::SessionState;
use datafusion::functions::{crypto, encoding, regex, string, unicode};
use datafusion::logical_expr::TypeSignature;
use datafusion::sql::parser::{CopyToSource, CopyToStatement, Statement};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Ident,
    OrderByKind, Query, Select, SelectItem, SetExpr, UnaryOperator, VisitMut, VisitorMut,
    WindowType,
};
use shapql_sql::Explain;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Role {
    Text,
    Number,
    /// It is a date or a time. It is a `Number` too, since it is computed with.
    Time,
    /// The argument of MIN or MAX.
    Extreme,
    /// They are sorted, or compared by size.
    Order,
    /// They are compared for equality, or stand in for each other.
    Alike,
    /// It is given this name.
    Named(String),
}

/// Their result is one of their arguments.
const CHOOSING: [&str; 6] = ["coalesce", "nvl", "ifnull", "nullif", "greatest", "least"];
const PICKING: [&str; 8] =
    ["min", "max", "first_value", "last_value", "nth_value", "any_value", "lag", "lead"];
/// They take any type.
const INDIFFERENT: [&str; 6] =
    ["count", "approx_distinct", "array_agg", "grouping", "arrow_typeof", "named_struct"];

static OF_TEXT: LazyLock<HashSet<String>> = LazyLock::new(|| {
    let all = [
        string::functions,
        unicode::functions,
        regex::functions,
        crypto::functions,
        encoding::functions,
    ];
    let mut names =
        HashSet::from(["string_agg", "string_to_array", "string_to_list"].map(String::from));
    for function in all.into_iter().flat_map(|functions| functions()) {
        names.extend(function.aliases().iter().cloned().chain([function.name().into()]));
    }
    names
});

fn is_of_text(call: &Function, state: &SessionState) -> bool {
    let name = call.name.to_string().to_lowercase();
    let has_pattern = matches!(&call.args, FunctionArguments::List(list) if list.args.len() > 1);
    let is_an_apps = |signature: &TypeSignature| matches!(signature, TypeSignature::Exact(types) if types.iter().all(|argument| argument.is_string()));
    OF_TEXT.contains(&name)
        || has_pattern
            && ["to_date", "to_time", "to_unixtime"].iter().any(|prefix| name.starts_with(prefix))
        || state
            .scalar_functions()
            .get(&name)
            .is_some_and(|function| is_an_apps(&function.signature().type_signature))
}

pub(super) fn is_text_type(data_type: &impl ToString) -> bool {
    ["CHAR", "TEXT", "STRING"]
        .iter()
        .any(|word| data_type.to_string().to_uppercase().contains(word))
}

pub(super) fn is_time_type(data_type: &impl ToString) -> bool {
    ["DATE", "TIME", "INTERVAL"]
        .iter()
        .any(|word| data_type.to_string().to_uppercase().starts_with(word))
}

/// The operands that must be dates or times.
fn times(expr: &mut Expr) -> Vec<&mut Expr> {
    match expr {
        Expr::Extract { expr, .. } | Expr::AtTimeZone { timestamp: expr, .. } => vec![expr],
        Expr::Cast { expr, data_type, .. } if is_time_type(data_type) => vec![expr],
        Expr::BinaryOp { left, right, .. } if matches!(**right, Expr::Interval(_)) => vec![left],
        Expr::Function(call)
            if ["date", "to_char"]
                .iter()
                .any(|start| call.name.to_string().to_lowercase().starts_with(start)) =>
        {
            arguments(&mut call.args)
        }
        _ => Vec::new(),
    }
}

pub(super) fn arguments(list: &mut FunctionArguments) -> Vec<&mut Expr> {
    let FunctionArguments::List(list) = list else { return Vec::new() };
    let each = list.args.iter_mut().filter_map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr))
        | FunctionArg::Named { arg: FunctionArgExpr::Expr(expr), .. } => Some(expr),
        _ => None,
    });
    each.collect()
}

fn selected(query: &mut Query) -> Option<&mut Expr> {
    let SetExpr::Select(select) = &mut *query.body else { return None };
    match select.projection.first_mut()? {
        SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
        _ => None,
    }
}

pub(super) fn column(expr: &Expr) -> Option<String> {
    let last: &Ident = match expr {
        Expr::Identifier(identifier) => identifier,
        Expr::CompoundIdentifier(parts) => parts.last()?,
        Expr::Nested(inner) => return column(inner),
        _ => return None,
    };
    Some(last.value.to_lowercase())
}

/// The columns whose values an expression passes on as they are.
pub(super) fn passed_on(expr: &mut Expr) -> Vec<String> {
    let (mut pending, mut names) = (vec![expr], Vec::new());
    while let Some(expr) = pending.pop() {
        match expr {
            Expr::Nested(inner) => pending.push(inner),
            Expr::Subquery(query) => pending.extend(selected(query)),
            Expr::Case { conditions, else_result, .. } => {
                pending.extend(
                    conditions
                        .iter_mut()
                        .map(|branch| &mut branch.result)
                        .chain(else_result.as_deref_mut()),
                );
            }
            Expr::Function(call) => match &*call.name.to_string().to_lowercase() {
                name if CHOOSING.contains(&name) => pending.extend(arguments(&mut call.args)),
                name if PICKING.contains(&name) => {
                    pending.extend(arguments(&mut call.args).into_iter().next())
                }
                _ => {}
            },
            other => names.extend(column(other)),
        }
    }
    names
}

type Take<'a> = &'a mut dyn FnMut(Role, Vec<&mut Expr>);

/// Calls `take` with each group of operands that share a role, inner ones first.
pub(super) fn each(
    parsed: &mut Statement,
    explanations: &mut [Explain],
    state: &SessionState,
    take: Take,
) {
    let mut visitor = Visitor { state, take };
    let mut statement = parsed;
    while let Statement::Explain(outer) = statement {
        statement = &mut outer.statement;
    }
    let _ = match statement {
        Statement::Statement(inner) => inner.visit(&mut visitor),
        Statement::CopyTo(CopyToStatement { source: CopyToSource::Query(query), .. }) => {
            query.visit(&mut visitor)
        }
        _ => ControlFlow::Continue(()),
    };
    for expr in explanations.iter_mut().flat_map(Explain::expressions_mut) {
        let _ = expr.visit(&mut visitor);
    }
}

struct Visitor<'a> {
    state: &'a SessionState,
    take: Take<'a>,
}

fn of_operator(op: &BinaryOperator) -> Option<Role> {
    use BinaryOperator::*;
    Some(match op {
        Plus | Minus | Multiply | Divide | Modulo => Role::Number,
        Lt | LtEq | Gt | GtEq => Role::Order,
        Eq | NotEq | Spaceship => Role::Alike,
        _ if *op == StringConcat || op.to_string().contains('~') => Role::Text,
        _ => return None,
    })
}

impl VisitorMut for Visitor<'_> {
    type Break = ();

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let take = &mut *self.take;
        take(Role::Time, times(expr));
        match expr {
            Expr::BinaryOp { left, op, right } if let Some(role) = of_operator(op) => {
                take(role, vec![left, right])
            }
            Expr::Like { expr, pattern, .. }
            | Expr::ILike { expr, pattern, .. }
            | Expr::SimilarTo { expr, pattern, .. }
            | Expr::RLike { expr, pattern, .. }
            | Expr::Position { expr, r#in: pattern } => take(Role::Text, vec![expr, pattern]),
            Expr::Substring { expr, .. } | Expr::Trim { expr, .. } | Expr::Overlay { expr, .. } => {
                take(Role::Text, vec![expr])
            }
            Expr::Cast { expr, data_type, .. } => {
                take(if is_text_type(data_type) { Role::Text } else { Role::Number }, vec![expr])
            }
            Expr::UnaryOp { op: UnaryOperator::Minus, expr }
            | Expr::Extract { expr, .. }
            | Expr::Ceil { expr, .. }
            | Expr::Floor { expr, .. } => take(Role::Number, vec![expr]),
            Expr::Between { expr, low, high, .. } => take(Role::Order, vec![expr, low, high]),
            Expr::IsDistinctFrom(a, b) | Expr::IsNotDistinctFrom(a, b) => {
                take(Role::Alike, vec![a, b])
            }
            Expr::InList { expr, list, .. } => {
                take(Role::Alike, list.iter_mut().chain([&mut **expr]).collect())
            }
            Expr::InSubquery { expr, subquery, .. } => {
                take(Role::Alike, selected(subquery).into_iter().chain([&mut **expr]).collect())
            }
            Expr::Case { operand, conditions, else_result, .. } => {
                let (mut tests, mut results): (Vec<_>, Vec<_>) = conditions
                    .iter_mut()
                    .map(|branch| (&mut branch.condition, &mut branch.result))
                    .unzip();
                tests.extend(operand.as_deref_mut());
                results.extend(else_result.as_deref_mut());
                take(Role::Alike, tests);
                take(Role::Alike, results);
            }
            Expr::Function(call) => {
                let role = match &*call.name.to_string().to_lowercase() {
                    _ if is_of_text(call, self.state) => Some(Role::Text),
                    "min" | "max" | "greatest" | "least" => Some(Role::Extreme),
                    name if CHOOSING.contains(&name) || PICKING.contains(&name) => {
                        Some(Role::Alike)
                    }
                    name => (!INDIFFERENT.contains(&name)).then_some(Role::Number),
                };
                role.into_iter().for_each(|role| take(role, arguments(&mut call.args)));
                let window = if let Some(WindowType::WindowSpec(spec)) = &mut call.over {
                    &mut spec.order_by[..]
                } else {
                    &mut []
                };
                window.iter_mut().for_each(|key| take(Role::Order, vec![&mut key.expr]));
                call.within_group
                    .iter_mut()
                    .for_each(|key| take(Role::Number, vec![&mut key.expr]));
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        for item in &mut select.projection {
            if let SelectItem::ExprWithAlias { expr, alias } = item {
                (self.take)(Role::Named(alias.value.to_lowercase()), vec![expr]);
            }
        }
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        if let Some(OrderByKind::Expressions(keys)) =
            query.order_by.as_mut().map(|order| &mut order.kind)
        {
            keys.iter_mut().for_each(|key| (self.take)(Role::Order, vec![&mut key.expr]));
        }
        ControlFlow::Continue(())
    }
}
