//! Calls of functions, and other expressions that have clauses.

use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{
    DuplicateTreatment, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentClause,
    FunctionArgumentList, FunctionArguments, OrderByExpr, WindowSpec, WindowType,
};

use super::none_of;
use crate::{Result, refuse};

pub(super) fn expression(expr: &Expr, state: &SessionState) -> Result<()> {
    match expr {
        Expr::Function(call_node) => call(call_node, state),
        Expr::Collate { expr: _, collation } => none_of([(true, &format!("COLLATE {collation}"))]),
        Expr::Trim { trim_where, trim_what, expr: _, trim_characters } => {
            let count = trim_characters.as_ref().map(Vec::len);
            let has_both = count.is_some() && (trim_where.is_some() || trim_what.is_some());
            none_of([(has_both || count > Some(1), "TRIM with several sets of characters")])
        }
        _ => Ok(()),
    }
}

pub(super) fn order<'a>(keys: impl IntoIterator<Item = &'a OrderByExpr>) -> Result<()> {
    keys.into_iter().try_for_each(|OrderByExpr { expr: _, options: _, with_fill }| {
        none_of([(with_fill.is_some(), "WITH FILL")])
    })
}

/// The arguments of a call that are not named.
pub(super) fn arguments(call: &Function) -> impl Iterator<Item = &FunctionArgExpr> {
    let list = if let FunctionArguments::List(list) = &call.args { &list.args[..] } else { &[] };
    list.iter().filter_map(|argument| {
        if let FunctionArg::Unnamed(argument_expr) = argument { Some(argument_expr) } else { None }
    })
}

fn call(call: &Function, state: &SessionState) -> Result<()> {
    let Function {
        name,
        uses_odbc_syntax: _,
        parameters,
        args,
        filter,
        null_treatment,
        over,
        within_group,
    } = call;
    let (is_distinct, clauses) = match args {
        FunctionArguments::List(FunctionArgumentList { duplicate_treatment, args: _, clauses }) => {
            (*duplicate_treatment == Some(DuplicateTreatment::Distinct), &clauses[..])
        }
        FunctionArguments::Subquery(_) => {
            return refuse(format!(
                "a query as the argument of {name}() needs parentheses of its own"
            ));
        }
        FunctionArguments::None => (false, &[][..]),
    };
    let inner_order = clauses.iter().find_map(|clause| {
        if let FunctionArgumentClause::OrderBy(keys) = clause { Some(keys) } else { None }
    });
    order(within_group.iter().chain(inner_order.into_iter().flatten()))?;
    if let Some(WindowType::WindowSpec(WindowSpec {
        window_name: _,
        partition_by: _,
        order_by,
        window_frame: _,
    })) = over
    {
        order(order_by)?;
    }
    let is_star = |argument: &FunctionArgExpr| !matches!(argument, FunctionArgExpr::Expr(_));
    none_of([
        (
            *parameters != FunctionArguments::None,
            &format!("a second list of arguments, after {name}(…),"),
        ),
        (is_distinct && arguments(call).any(is_star), &format!("{name}(DISTINCT *)")),
        (
            arguments(call)
                .any(|argument| matches!(argument, FunctionArgExpr::WildcardWithOptions(_))),
            &format!("{name}(* …)"),
        ),
    ])?;

    let lower = name.to_string().trim_matches('"').to_lowercase();
    let passes_distinct_over =
        ["corr", "covar", "regr_", "nth_value", "approx_percentile_cont_with"];
    if is_distinct && passes_distinct_over.iter().any(|start| lower.starts_with(start)) {
        return refuse(format!(
            "{name}() takes no DISTINCT; give it the rows of a SELECT DISTINCT"
        ));
    }
    let is_plain = state.scalar_functions().contains_key(&lower)
        || state.higher_order_functions().contains_key(&lower);
    let is_window_only = state.window_functions().contains_key(&lower)
        && !state.aggregate_functions().contains_key(&lower);
    let has_nulls = null_treatment.is_some()
        || clauses
            .iter()
            .any(|clause| matches!(clause, FunctionArgumentClause::IgnoreOrRespectNulls(_)));
    let misplaced = [
        ((is_plain || is_window_only) && filter.is_some(), "FILTER"),
        ((is_plain || is_window_only) && is_distinct, "DISTINCT"),
        ((is_plain || over.is_some()) && inner_order.is_some(), "ORDER BY among its arguments"),
        ((is_plain || over.is_some()) && !within_group.is_empty(), "WITHIN GROUP"),
        (is_plain && over.is_some(), "OVER"),
        (is_plain && has_nulls, "IGNORE NULLS or RESPECT NULLS"),
    ];
    let what = if is_plain { "is not an aggregate, and" } else { "over a window" };
    misplaced
        .iter()
        .find(|check| check.0)
        .map_or(Ok(()), |(_, clause)| refuse(format!("{name}() {what} takes no {clause}")))
}
