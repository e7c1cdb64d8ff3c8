//! Puts the template of the line that fits a call in the call's place.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::sync::LazyLock;

use datafusion::execution::SessionStateDefaults;
use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, visit_expressions_mut,
};
use shapql_sql::Dialect;

use crate::table::{Line, SAME, lines};
use crate::template::{self, arguments, literal, text};
use crate::{Result, kernels, markers, parts, refuse};

/// DataFusion's own functions: the plain ones, and the aggregates and window functions. An app may add others.
pub(crate) static BUILT_IN: LazyLock<[HashSet<String>; 2]> = LazyLock::new(|| {
    let with_aliases = |name: &str, aliases: &[String]| [&[name.to_owned()], aliases].concat();
    let scalars = SessionStateDefaults::default_scalar_functions()
        .into_iter()
        .flat_map(|function| with_aliases(function.name(), function.aliases()));
    let aggregates = SessionStateDefaults::default_aggregate_functions()
        .into_iter()
        .flat_map(|function| with_aliases(function.name(), function.aliases()));
    let windows = SessionStateDefaults::default_window_functions()
        .into_iter()
        .flat_map(|function| with_aliases(function.name(), function.aliases()));
    [scalars.collect(), aggregates.chain(windows).collect()]
});

fn is_aggregate(name: &str) -> bool {
    BUILT_IN[1].contains(name) || kernels::aggregate(name).is_some()
}

fn has_qualified_star(call: &Function) -> bool {
    let is_one = |argument: &FunctionArg| {
        matches!(argument, FunctionArg::Unnamed(FunctionArgExpr::QualifiedWildcard(_)))
    };
    matches!(&call.args, FunctionArguments::List(list) if list.args.iter().any(is_one))
}

/// A line's template for a call, with the helpers in it expanded too.
pub(crate) fn instance(
    line: &Line,
    call: &Function,
    arguments: &[Expr],
    dialect: Option<Dialect>,
) -> Result<Expr> {
    let mut tree = template::shaped(line, call, arguments.len(), is_aggregate)?;
    // A helper may go by a literal, so those are filled in first.
    let literals = arguments.iter().zip(1..).map(|(argument, place)| {
        if literal(argument).is_some() {
            argument.clone()
        } else {
            template::parsed(&format!("${place}"))
        }
    });
    template::fill(&mut tree, &literals.collect::<Vec<_>>());
    let walk = visit_expressions_mut(&mut tree, |part| {
        // What the call's own clauses hold is translated already.
        if let Expr::Function(helper) = part
            && let Some(name) =
                helper.name.to_string().strip_prefix('_').filter(|name| !name.starts_with('_'))
        {
            let name = name.replace("__", ":");
            let name = if lines(&format!("_{name}"), dialect).is_empty() {
                name
            } else {
                format!("_{name}")
            };
            match expanded(&name, helper, dialect) {
                Ok((tree, _)) => *part = tree,
                Err(refusal) => return ControlFlow::Break(refusal),
            }
        }
        ControlFlow::Continue(())
    });
    walk.break_value().map_or(Ok(()), Err)?;
    template::fill(&mut tree, arguments);
    template::check_size(&tree)?;
    Ok(Expr::Nested(tree.into()))
}

/// What the lines for `name` make of a call, and whether that stands in for an estimate.
pub(crate) fn expanded(
    name: &str,
    call: &mut Function,
    dialect: Option<Dialect>,
) -> Result<(Expr, bool)> {
    let (mut fitting, shown) =
        (lines(name, dialect), name.trim_start_matches('_').split(':').next().unwrap_or(name));
    let renamed = |call: &Function| {
        Expr::Function(Function { name: template::call(name, Vec::new()).name, ..call.clone() })
    };
    let Some(mut given) = arguments(call) else {
        // As in COUNT(*). Snowflake's COUNT(t.*) leaves out the rows that have a NULL.
        let skips_nulls = dialect == Some(Dialect::Snowflake) && has_qualified_star(call);
        return if fitting.iter().any(|line| line.template == SAME) && !skips_nulls {
            Ok((renamed(call), false))
        } else {
            refuse(format!("{shown}() takes only plain arguments here"))
        };
    };
    fitting.retain(|line| line.takes(given.len()));
    for (at, argument) in given.iter_mut().enumerate() {
        if let Some(part) =
            parts::named(argument, dialect).filter(|_| fitting.iter().any(|line| line.is_part(at)))
        {
            **argument = text(part);
        }
    }
    let (given, has_count): (Vec<Expr>, _) =
        (given.into_iter().map(|argument| argument.clone()).collect(), !fitting.is_empty());
    fitting.retain(|line| line.fits_literals(|at| literal(&given[at])));
    // A line that asks for no type hides those after it.
    fitting.truncate(
        fitting
            .iter()
            .position(|line| !markers::asks_for_type(line))
            .map_or(usize::MAX, |last| last + 1),
    );
    match fitting[..] {
        [] => {
            let literals: Vec<String> = given
                .iter()
                .filter(|argument| literal(argument).is_some())
                .map(ToString::to_string)
                .collect();
            let with = match () {
                () if !has_count => format!("{} arguments", given.len()),
                () if literals.is_empty() => "arguments that are not written out".into(),
                () => literals.join(", "),
            };
            refuse(format!(
                "{shown}() with {with} is not covered{}",
                dialect
                    .map_or(String::new(), |dialect| format!(" in the {} dialect", dialect.name()))
            ))
        }
        [only] if only.template == SAME => Ok((renamed(call), false)),
        [only] => Ok((instance(only, call, &given, dialect)?, only.is_estimate)),
        _ if template::has_clauses(call) => refuse(format!(
            "{shown}() is not an aggregate, and takes no DISTINCT, FILTER, ORDER BY or OVER"
        )),
        _ => Ok((markers::marker(name, given), false)),
    }
}
