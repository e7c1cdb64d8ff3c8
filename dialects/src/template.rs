//! A line's template with a call's arguments in it.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentClause, FunctionArgumentList,
    FunctionArguments, Ident, NullTreatment, ObjectName, Value, WindowSpec, WindowType,
    visit_expressions, visit_expressions_mut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Tokenizer;

use crate::table::Line;
use crate::{Result, refuse};

/// A template may use an argument twice, so a nest of calls could double again and again.
pub(crate) const MAX_PARTS: usize = 100_000;

pub(crate) fn too_large() -> String {
    format!(
        "an expression expands past the limit of {MAX_PARTS} parts; compute a part of it in a subquery"
    )
}

/// Its parts have no place in the statement's text.
pub(crate) fn parsed(template: &str) -> Expr {
    let tokens =
        Tokenizer::new(&GenericDialect, template).tokenize().expect("a template has tokens");
    let tree = Parser::new(&GenericDialect).with_tokens(tokens).parse_expr();
    tree.unwrap_or_else(|cause| panic!("the template {template} cannot be read: {cause}"))
}

pub(crate) fn text(text: impl Into<String>) -> Expr {
    Expr::value(Value::SingleQuotedString(text.into()))
}

/// The text of a string or a number.
pub(crate) fn literal(argument: &Expr) -> Option<String> {
    match argument {
        Expr::Value(value) => match &value.value {
            Value::SingleQuotedString(text) | Value::Number(text, _) => Some(text.clone()),
            _ => None,
        },
        Expr::Nested(inner) => literal(inner),
        _ => None,
    }
}

pub(crate) fn call(name: &str, arguments: Vec<Expr>) -> Function {
    let args = arguments
        .into_iter()
        .map(|argument| FunctionArg::Unnamed(FunctionArgExpr::Expr(argument)))
        .collect();
    Function {
        name: ObjectName::from(vec![Ident::new(name)]),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: Vec::new(),
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    }
}

/// The arguments of a call, unless one is a star, has a name or is a bare query.
pub(crate) fn arguments(call: &mut Function) -> Option<Vec<&mut Expr>> {
    match &mut call.args {
        FunctionArguments::None => Some(Vec::new()),
        FunctionArguments::Subquery(_) => None,
        FunctionArguments::List(list) => {
            let each = list.args.iter_mut().map(|argument| {
                if let FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) = argument {
                    Some(expr)
                } else {
                    None
                }
            });
            each.collect()
        }
    }
}

fn placeholder(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Value(value) if let Value::Placeholder(name) = &value.value => name.strip_prefix('$'),
        _ => None,
    }
}

/// Whether a call has anything that only an aggregate or a window takes.
pub(crate) fn has_clauses(call: &Function) -> bool {
    let is_plain = !matches!(&call.args, FunctionArguments::List(list) if list.duplicate_treatment.is_some() || !list.clauses.is_empty());
    !is_plain
        || call.filter.is_some()
        || call.over.is_some()
        || call.null_treatment.is_some()
        || !call.within_group.is_empty()
}

/// Gives one of a template's aggregates the clauses of the call.
fn pass_clauses(call: &Function, aggregate: &mut Function) {
    if let (FunctionArguments::List(given), FunctionArguments::List(list)) =
        (&call.args, &mut aggregate.args)
    {
        list.duplicate_treatment = given.duplicate_treatment.or(list.duplicate_treatment);
        list.clauses.extend(given.clauses.iter().cloned());
        list.clauses.extend(
            (!call.within_group.is_empty())
                .then(|| FunctionArgumentClause::OrderBy(call.within_group.clone())),
        );
    }
    let filters = aggregate.filter.take().into_iter().chain(call.filter.clone()).map(Expr::Nested);
    aggregate.filter =
        filters.reduce(|left, right| filled("$1 AND $2", &[left, right])).map(Box::new);
    aggregate.null_treatment = call.null_treatment;
    // A template's window is the frame that the system takes where none is written.
    let usual_frame = if let Some(WindowType::WindowSpec(window)) = aggregate.over.take() {
        window.window_frame
    } else {
        None
    };
    aggregate.over = call.over.clone().map(|window| match window {
        WindowType::WindowSpec(window) => WindowType::WindowSpec(WindowSpec {
            window_frame: window.window_frame.or(usual_frame),
            ..window
        }),
        WindowType::NamedWindow(name) if usual_frame.is_some() => {
            WindowType::WindowSpec(WindowSpec {
                window_name: Some(name),
                partition_by: Vec::new(),
                order_by: Vec::new(),
                window_frame: usual_frame,
            })
        }
        named => named,
    });
}

/// A template as a tree whose aggregates have the clauses of `call`. `$rest` has become the arguments that the line does not name.
pub(crate) fn shaped(
    line: &Line,
    call: &Function,
    count: usize,
    is_aggregate: impl Fn(&str) -> bool,
) -> Result<Expr> {
    let rest: Vec<String> =
        (line.kinds.len() + 1..=count).map(|place| format!(", ${place}")).collect();
    let (mut tree, mut has_aggregate) =
        (parsed(&line.template.replace(", $rest", &rest.concat())), false);
    let _ = visit_expressions_mut(&mut tree, |part| {
        if let Expr::Function(inner) = part
            && is_aggregate(&inner.name.to_string().to_lowercase())
        {
            pass_clauses(call, inner);
            has_aggregate = true;
        }
        ControlFlow::<()>::Continue(())
    });
    let respect = FunctionArgumentClause::IgnoreOrRespectNulls(NullTreatment::RespectNulls);
    let counts_nulls =
        matches!(&call.args, FunctionArguments::List(list) if list.clauses.contains(&respect));
    if counts_nulls && line.kinds.contains(&"fraction") {
        return refuse(format!("{}() with RESPECT NULLS is not covered", call.name));
    } else if has_clauses(call) && !has_aggregate {
        return refuse(format!(
            "{}() is not an aggregate, and takes no DISTINCT, FILTER, ORDER BY or OVER",
            call.name
        ));
    }
    Ok(tree)
}

/// Puts the arguments in the places of `$1`, `$2` and so on.
pub(crate) fn fill(tree: &mut Expr, arguments: &[Expr]) {
    let _ = visit_expressions_mut(tree, |part| {
        // A parameter of the statement's own has a place in its text.
        let is_ours = matches!(part, Expr::Value(value) if value.span.start.line == 0);
        if let Some(argument) = placeholder(part)
            .filter(|_| is_ours)
            .and_then(|place| arguments.get(place.parse::<usize>().ok()?.checked_sub(1)?))
        {
            *part = match argument {
                Expr::Value(_) | Expr::Identifier(_) | Expr::Function(_) | Expr::Nested(_) => {
                    argument.clone()
                }
                _ => Expr::Nested(argument.clone().into()),
            };
        }
        ControlFlow::<()>::Continue(())
    });
}

pub(crate) fn filled(template: &str, arguments: &[Expr]) -> Expr {
    let mut tree = parsed(template);
    fill(&mut tree, arguments);
    tree
}

pub(crate) fn check_size(tree: &Expr) -> Result<()> {
    let mut count = 0;
    let walk = visit_expressions(tree, |_| {
        count += 1;
        if count > MAX_PARTS { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    if walk.is_break() { refuse(too_large()) } else { Ok(()) }
}
