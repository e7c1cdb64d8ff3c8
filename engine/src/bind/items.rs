//! What `BY` can name besides a table's own columns: those of joined tables, and in `BY SEGMENTS` a `*`.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::utils::quote_identifier;
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast::{self, Ident, visit_expressions_mut};
use datafusion::sql::sqlparser::keywords::{
    ALL_KEYWORDS, ALL_KEYWORDS_INDEX, RESERVED_FOR_COLUMN_ALIAS, RESERVED_FOR_IDENTIFIER,
};
use shapql_planner::JoinedTable;
use shapql_sql::suggestion;

use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::players::Item;

/// The columns of `rows` and of the tables that they are joined to.
pub(super) fn with_joined(rows: &LogicalPlan, joined: &[JoinedTable]) -> Outcome<DFSchema> {
    Ok(joined.iter().try_fold(DFSchema::clone(rows.schema()), |schema, table| {
        schema.join(table.rows.schema())
    })?)
}

/// `expr` with the table's name before each of its own columns, so that it wins a name that another table has too.
pub(super) fn qualified(expr: &ast::Expr, rows: &LogicalPlan) -> ast::Expr {
    let mut expr = expr.clone();
    let _ = visit_expressions_mut(&mut expr, |part| {
        if let ast::Expr::Identifier(name) = part
            && let Ok((Some(table), _)) =
                rows.schema().qualified_field_with_unqualified_name(&name.value)
        {
            *part = ast::Expr::CompoundIdentifier(vec![
                Ident::with_quote('"', table.table()),
                name.clone(),
            ]);
        }
        ControlFlow::<()>::Continue(())
    });
    expr
}

/// The names of the columns that go into a query's aggregates, also by way of other names.
fn aggregated(query: &LogicalPlan) -> Outcome<HashSet<String>> {
    let mut names = HashSet::new();
    let columns_of = |expr: &Expr| {
        expr.column_refs().into_iter().map(|column| column.name.clone()).collect::<Vec<_>>()
    };
    // An operator is visited before its inputs.
    query.apply_with_subqueries(|node| {
        match node {
            LogicalPlan::Aggregate(aggregate) => {
                names.extend(aggregate.aggr_expr.iter().flat_map(columns_of))
            }
            LogicalPlan::Projection(projection) => {
                let computed = projection
                    .expr
                    .iter()
                    .zip(projection.schema.fields())
                    .filter(|(_, field)| names.contains(field.name()));
                names.extend(computed.flat_map(|(expr, _)| columns_of(expr)).collect::<Vec<_>>());
            }
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(names)
}

/// A name as SQL. It is quoted unless it is a plain word that cannot be taken for anything else.
pub(crate) fn as_sql(name: &str) -> String {
    let word = name.to_uppercase();
    let keyword = ALL_KEYWORDS.binary_search(&&*word).ok().map(|at| ALL_KEYWORDS_INDEX[at]);
    let is_reserved = keyword.is_some_and(|keyword| {
        RESERVED_FOR_COLUMN_ALIAS.contains(&keyword) || RESERVED_FOR_IDENTIFIER.contains(&keyword)
    }) || [
        "CASE", "NOT", "NULL", "TRUE", "FALSE", "USER", "CAST", "ARRAY", "WHEN",
    ]
    .contains(&&*word)
        || word.starts_with("CURRENT_");
    if is_reserved { format!("\"{name}\"") } else { quote_identifier(name).into_owned() }
}

/// The columns that `*` may stand for, as far as the statement tells. `schema` is that of [`with_joined`], and
/// `unusable` are the row id and the columns that tell the states apart.
pub(super) fn all_columns(
    query: &LogicalPlan,
    schema: &DFSchema,
    unusable: &HashSet<&Column>,
    excluded: &[Ident],
) -> Outcome<Vec<Item>> {
    let is_named = |word: &Ident, name: &str| {
        word.value == name
            || word.quote_style.is_none() && word.value.to_lowercase() == name.to_lowercase()
    };
    let names = || schema.fields().iter().map(|field| field.name());
    if let Some(unknown) = excluded.iter().find(|word| !names().any(|name| is_named(word, name))) {
        return fail(
            ErrorKind::Query,
            format!(
                "no column `{}` to EXCLUDE{}",
                unknown.value,
                suggestion(&unknown.value, names())
            ),
        );
    }
    let (aggregated, mut items) = (aggregated(query)?, Vec::new());
    for (at, (table, field)) in schema.iter().enumerate() {
        let (column, name) = (Column::from((table, field)), field.name());
        if name.starts_with("__")
            || unusable.contains(&column)
            || aggregated.contains(name)
            || excluded.iter().any(|word| is_named(word, name))
        {
            continue;
        }
        // The players' table comes first, and needs no name before its columns.
        let is_taken = names().take(at).any(|other| other == name);
        let prefix =
            table.filter(|_| is_taken).map_or(String::new(), |table| as_sql(table.table()) + ".");
        items.push(Item {
            text: prefix + &as_sql(name),
            expr: Expr::Column(column),
            data_type: field.data_type().clone(),
            is_listed: false,
        });
    }
    Ok(items)
}
