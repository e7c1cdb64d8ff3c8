//! The clauses of a query and of a SELECT.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Cte, Distinct, Expr, FunctionArgExpr, GroupByExpr, GroupByWithModifier, JoinOperator,
    NamedWindowDefinition, NamedWindowExpr, OrderBy, OrderByKind, Query, Select, SelectItem,
    SetExpr, TableFactor, TableWithJoins, Value, VisitMut, VisitorMut, WildcardAdditionalOptions,
    WindowSpec, WindowType, With,
};

use super::{calls, none_of, tables};
use crate::{Error, Result, refuse};

/// As in PostgreSQL. Each set is a pass over the rows, and CUBE doubles them with every key.
const MAX_GROUPING_SETS: f64 = 4096.0;

pub(super) fn query(query: &mut Query) -> Result<()> {
    let Query {
        with,
        body,
        order_by,
        limit_clause: _,
        fetch: _,
        locks: _,
        for_clause,
        settings,
        format_clause,
        pipe_operators: _,
    } = query;
    none_of([
        (for_clause.is_some(), "FOR XML, JSON or BROWSE"),
        (settings.is_some(), "SETTINGS"),
        (format_clause.is_some(), "FORMAT"),
    ])?;
    if let Some(With { with_token: _, recursive: _, cte_tables }) = with {
        for Cte { alias, query: _, from, materialized: _, closing_paren_token: _ } in cte_tables {
            tables::alias(alias)?;
            none_of([(from.is_some(), "FROM after a CTE")])?;
        }
    }
    if let Some(OrderBy { kind, interpolate }) = order_by {
        none_of([(interpolate.is_some(), "INTERPOLATE")])?;
        if let OrderByKind::Expressions(keys) = kind {
            calls::order(&*keys)?;
            if let SetExpr::Select(select) = &**body {
                in_own_calls(keys, |call| complete_window(call, &select.named_window))?;
            }
        }
    }
    Ok(())
}

pub(super) fn select(select: &mut Select) -> Result<()> {
    let Select {
        select_token: _,
        optimizer_hints: _,
        distinct,
        select_modifiers: _,
        top: _,
        top_before_distinct: _,
        projection,
        exclude,
        into: _,
        from,
        lateral_views: _,
        prewhere,
        selection: _,
        connect_by,
        group_by,
        cluster_by: _,
        distribute_by: _,
        sort_by: _,
        having,
        named_window,
        qualify,
        window_before_qualify: _,
        value_table_mode,
        flavor: _,
    } = select;
    none_of([
        (prewhere.is_some(), "PREWHERE"),
        (!connect_by.is_empty(), "START WITH or CONNECT BY"),
        (exclude.is_some(), "EXCLUDE after the select list"),
        (value_table_mode.is_some(), "SELECT AS STRUCT or AS VALUE"),
    ])?;
    projection.iter().try_for_each(item)?;
    grouping(group_by)?;
    if let Some(Distinct::On(keys)) = distinct {
        keys.iter_mut().try_for_each(|key| by_position(key, projection))?;
    }
    let mut padded = Vec::new();
    from.iter().for_each(|tables| drop(names(tables, &mut padded)));
    let mut each =
        |call: &mut _| complete_window(call, named_window).and_then(|()| check_star(call, &padded));
    in_own_calls(projection, &mut each)?;
    in_own_calls(having, &mut each)?;
    in_own_calls(qualify, &mut each)
}

fn item(item: &SelectItem) -> Result<()> {
    let (SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options)) = item else {
        return Ok(());
    };
    let WildcardAdditionalOptions {
        wildcard_token: _,
        opt_ilike,
        opt_exclude: _,
        opt_except: _,
        opt_replace: _,
        opt_rename,
        opt_alias,
    } = options;
    none_of([
        (opt_ilike.is_some(), "* ILIKE"),
        (opt_rename.is_some(), "* RENAME"),
        (opt_alias.is_some(), "an alias for *"),
    ])
}

/// Writes `a, b WITH ROLLUP` as `ROLLUP (a, b)`, and bounds the number of sets.
fn grouping(group_by: &mut GroupByExpr) -> Result<()> {
    let (keys, modifiers) = match group_by {
        GroupByExpr::All(modifiers) => {
            return none_of([(!modifiers.is_empty(), "GROUP BY ALL WITH ROLLUP, CUBE or TOTALS")]);
        }
        GroupByExpr::Expressions(keys, modifiers) => (keys, std::mem::take(modifiers)),
    };
    let mut each_alone = || keys.drain(..).map(|key| vec![key]).collect();
    match &modifiers[..] {
        [] => {}
        [GroupByWithModifier::Rollup] => *keys = vec![Expr::Rollup(each_alone())],
        [GroupByWithModifier::Cube] => *keys = vec![Expr::Cube(each_alone())],
        [.., last] => return none_of([(true, &format!("GROUP BY … {last}"))]),
    }
    let mut sets = 1.0;
    for key in &*keys {
        let (parts, count) = match key {
            Expr::Cube(parts) => (parts, (parts.len() as f64).exp2()),
            Expr::Rollup(parts) => (parts, parts.len() as f64 + 1.0),
            Expr::GroupingSets(parts) => (parts, parts.len() as f64),
            _ => continue,
        };
        none_of([(
            parts.iter().flatten().any(|part| position(part).is_some()),
            "a position within ROLLUP, CUBE or GROUPING SETS",
        )])?;
        sets *= count;
    }
    if sets > MAX_GROUPING_SETS {
        return refuse(format!(
            "ROLLUP, CUBE and GROUPING SETS are limited to {MAX_GROUPING_SETS} sets, or a CUBE of 12 keys"
        ));
    }
    Ok(())
}

fn position(expr: &Expr) -> Option<usize> {
    match expr {
        Expr::Value(literal) if let Value::Number(text, _) = &literal.value => text.parse().ok(),
        _ => None,
    }
}

/// In DISTINCT ON, as in ORDER BY, a number is a place in the select list.
fn by_position(key: &mut Expr, items: &[SelectItem]) -> Result<()> {
    let Some(place) = position(key) else { return Ok(()) };
    let exprs = items.iter().map_while(|item| match item {
        SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
        _ => None,
    });
    let Some((expr, _)) = exprs.zip(1..).find(|item| item.1 == place) else {
        return refuse(format!(
            "DISTINCT ON ({place}) needs that many columns before any *; name the column"
        ));
    };
    *key = expr.clone();
    Ok(())
}

type Call = datafusion::sql::sqlparser::ast::Function;

/// Visits the calls in `tree` that are not within a subquery.
fn in_own_calls(tree: &mut impl VisitMut, each: impl FnMut(&mut Call) -> Result<()>) -> Result<()> {
    struct Calls<F>(F, usize);
    impl<F: FnMut(&mut Call) -> Result<()>> VisitorMut for Calls<F> {
        type Break = Error;

        fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<Error> {
            self.1 += 1;
            ControlFlow::Continue(())
        }

        fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<Error> {
            self.1 -= 1;
            ControlFlow::Continue(())
        }

        fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
            if let (Expr::Function(call), 0) = (expr, self.1)
                && let Err(error) = self.0(call)
            {
                return ControlFlow::Break(error);
            }
            ControlFlow::Continue(())
        }
    }
    tree.visit(&mut Calls(each, 0)).break_value().map_or(Ok(()), Err)
}

/// Writes out a window that names another, as in `OVER (w ORDER BY x)`.
fn complete_window(call: &mut Call, windows: &[NamedWindowDefinition]) -> Result<()> {
    let named = |name| WindowSpec {
        window_name: Some(name),
        partition_by: Vec::new(),
        order_by: Vec::new(),
        window_frame: None,
    };
    let mut window = match call.over.take() {
        None => return Ok(()),
        Some(WindowType::NamedWindow(name)) => named(name),
        Some(WindowType::WindowSpec(window)) => window,
    };
    // Each window is taken at most once, so a circle ends as an unknown name.
    let mut unused: Vec<_> = windows.iter().collect();
    while let Some(name) = window.window_name.take() {
        let Some(at) = unused.iter().position(|window| window.0.value == name.value) else {
            return refuse(format!("the window {name} is not defined"));
        };
        let base = match &unused.remove(at).1 {
            NamedWindowExpr::NamedWindow(name) => named(name.clone()),
            NamedWindowExpr::WindowSpec(base) => base.clone(),
        };
        let WindowSpec { window_name: _, partition_by, order_by, window_frame } = window;
        let overrides = !partition_by.is_empty()
            || !order_by.is_empty() && !base.order_by.is_empty()
            || window_frame.is_some() && base.window_frame.is_some();
        if overrides {
            return refuse(format!(
                "a window that is based on {name} can add an ORDER BY or a frame, and change nothing"
            ));
        }
        window = WindowSpec {
            order_by: [base.order_by, order_by].concat(),
            window_frame: window_frame.or(base.window_frame),
            ..base
        };
    }
    call.over = Some(WindowType::WindowSpec(window));
    Ok(())
}

/// The names of some joined tables. Those that an outer join pads with NULLs are added to `padded`.
fn names(
    TableWithJoins { relation, joins }: &TableWithJoins,
    padded: &mut Vec<String>,
) -> Vec<String> {
    use JoinOperator::{FullOuter, Left, LeftOuter, OuterApply, Right, RightOuter};
    let of = |table: &TableFactor, padded: &mut Vec<String>| match table {
        TableFactor::NestedJoin { table_with_joins, alias } => names(table_with_joins, padded)
            .into_iter()
            .chain(alias.iter().map(|alias| alias.name.value.clone()))
            .collect(),
        TableFactor::Table { alias: Some(alias), .. }
        | TableFactor::Derived { alias: Some(alias), .. }
        | TableFactor::Function { alias: Some(alias), .. }
        | TableFactor::UNNEST { alias: Some(alias), .. } => vec![alias.name.value.clone()],
        TableFactor::Table { name, .. } => name
            .0
            .last()
            .and_then(|part| part.as_ident())
            .map(|ident| ident.value.clone())
            .into_iter()
            .collect(),
        _ => Vec::new(),
    };
    let mut all: Vec<String> = of(relation, padded);
    for join in joins {
        let names = of(&join.relation, padded);
        if matches!(join.join_operator, Right(_) | RightOuter(_) | FullOuter(_)) {
            padded.extend_from_slice(&all);
        }
        if matches!(join.join_operator, Left(_) | LeftOuter(_) | FullOuter(_) | OuterApply) {
            padded.extend_from_slice(&names);
        }
        all.extend(names);
    }
    all
}

/// `COUNT(t.*)` is taken for `COUNT(*)`, which is right unless `t` can be missing from a row.
fn check_star(call: &Call, padded: &[String]) -> Result<()> {
    for argument in calls::arguments(call) {
        if let FunctionArgExpr::QualifiedWildcard(table) = argument
            && table
                .0
                .last()
                .and_then(|part| part.as_ident())
                .is_some_and(|ident| padded.contains(&ident.value))
        {
            return refuse(format!(
                "{}({table}.*) is not supported after an outer join; name a column of {table} that is never NULL",
                call.name
            ));
        }
    }
    Ok(())
}
