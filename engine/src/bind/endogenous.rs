//! Which rows of a query's tables are players.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::catalog::TableProvider;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, cast, ident, when,
};
use datafusion::sql::sqlparser::ast::{self, Spanned};
use shapql_planner::{PlayerRows, combined_name, corrections, player_name, player_rows, scans};
use shapql_sql::Players;

use super::catalog::{Catalog, check_has_rows};
use super::spelling::Spelling;
use super::used::CELLS;
use super::written::Written;
use crate::ErrorKind;
use crate::error::{Failure, Outcome, fail};
use crate::explain::Explanation;
use crate::explain::players::{Endogenous, stored};

/// The stored tables that a query reads, by name. A table function's rows are always there.
fn tables_read(query: &LogicalPlan) -> Outcome<Vec<(String, Arc<dyn TableProvider>)>> {
    let mut tables: Vec<(String, Arc<dyn TableProvider>)> = Vec::new();
    for scan in scans(query) {
        if source_as_provider(&scan.source)?.is::<Explanation>() {
            return fail(
                ErrorKind::Unsupported,
                "an explanation cannot be explained; store it with CREATE TABLE first",
            );
        }
        if let Some(table) = stored(&scan)
            && !tables.iter().any(|known| Arc::ptr_eq(&known.1, &table))
        {
            tables.push((scan.table_name.table().to_owned(), table));
        }
    }
    tables.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(tables)
}

fn bind(
    expr: &ast::Expr,
    rows: &LogicalPlan,
    context: &mut dyn RelationPlannerContext,
) -> Outcome<Expr> {
    let placed = |error| Failure::from(error).0.at(expr.span().start);
    Ok(context.sql_to_expr(expr.clone(), rows.schema()).map_err(placed)?)
}

/// The parts of `BY (a, b)`, or else the one expression.
fn parts(group: &ast::Expr) -> &[ast::Expr] {
    match group {
        ast::Expr::Nested(inner) => parts(inner),
        ast::Expr::Tuple(all) => all,
        one => std::slice::from_ref(one),
    }
}

/// The type in which a BY of type `own` names its players: 1 in one table is 1.0 in another, and a
/// date is its midnight.
fn shared_type(own: &DataType, all: &[DataType]) -> DataType {
    use DataType::{Date32, Date64, Timestamp};
    let families: [fn(&DataType) -> bool; 2] =
        [DataType::is_numeric, |own| matches!(own, Date32 | Date64 | Timestamp(..))];
    let Some(family) = families.iter().find(|family| family(own)) else { return own.clone() };
    let alike: Vec<_> = all.iter().filter(|other| family(other)).cloned().collect();
    let is_fine = |own: &DataType| matches!(own, Timestamp(TimeUnit::Nanosecond, _));
    match corrections::common_type(&alike) {
        Some(Timestamp(_, zone)) if !alike.iter().any(is_fine) => {
            Timestamp(TimeUnit::Microsecond, zone)
        }
        common => common.unwrap_or(own.clone()),
    }
}

/// `rows` with the columns as the statement has them, and the way back to those of `rows`.
fn with_values(
    rows: LogicalPlan,
    table: &Arc<dyn TableProvider>,
    written: &Written,
) -> Outcome<(LogicalPlan, Vec<Expr>)> {
    let mut back: Vec<Expr> = rows.schema().iter().map(Expr::from).collect();
    let mut columns = written.columns(&rows, table, &[]);
    for (at, (qualifier, field)) in rows.schema().iter().enumerate() {
        if columns[at] != back[at] {
            let name = format!("{CELLS}{at}");
            let cells = ident(&name).alias_qualified(qualifier.cloned(), field.name());
            columns.push(std::mem::replace(&mut back[at], cells).alias(name));
        }
    }
    match columns.len() == back.len() {
        true => Ok((rows, back)),
        false => Ok((LogicalPlanBuilder::from(rows).project(columns)?.build()?, back)),
    }
}

/// The endogenous tables that `query` reads, in the order of their names.
pub(super) fn endogenous(
    query: &LogicalPlan,
    players: &Players,
    catalog: &Catalog,
    (spelling, written): (&Spelling, &Written),
    context: &mut dyn RelationPlannerContext,
) -> Outcome<Vec<Endogenous>> {
    let (Players::Only(listed) | Players::AllBut(listed)) = players;
    let mut named: Vec<&Arc<dyn TableProvider>> = Vec::new();
    for entry in listed {
        let name = context.object_name_to_table_reference(entry.name.clone())?;
        let found = catalog.get(&name).and_then(|(name, table)| {
            check_has_rows(name, table)?;
            match named.iter().any(|other| Arc::ptr_eq(other, table)) {
                true => fail(ErrorKind::Query, format!("`{}` is listed twice", name.table())),
                false => Ok(table),
            }
        });
        named.push(found.map_err(|failure| failure.0.at(entry.name.span().start))?);
    }

    let (mut bound, mut types) = (Vec::new(), Vec::new());
    for (name, table) in tables_read(query)? {
        let entry = named.iter().position(|other| Arc::ptr_eq(other, &table)).map(|at| &listed[at]);
        if entry.is_some() == matches!(players, Players::Only(_)) {
            let (rows, columns) = with_values(spelling.numbered(&name, &table)?, &table, written)?;
            let condition = entry.and_then(|entry| entry.condition.as_ref());
            let condition = condition.map(|own| bind(own, &rows, context)).transpose()?;
            let group = entry.and_then(|entry| entry.group.as_ref()).map_or(&[][..], parts);
            let group =
                group.iter().map(|own| bind(own, &rows, context)).collect::<Outcome<Vec<_>>>()?;
            types.push(
                group
                    .iter()
                    .map(|own| own.get_type(rows.schema()))
                    .collect::<Result<Vec<_>, _>>()?,
            );
            bound.push((name, table, rows, columns, condition, group));
        }
    }

    let mut tables = Vec::new();
    for (name, table, rows, mut columns, condition, group) in bound {
        let grouped = !group.is_empty();
        let named = |(at, part): (usize, &Expr)| {
            let alike: Vec<_> = types
                .iter()
                .filter(|own| own.len() == group.len())
                .map(|own| own[at].clone())
                .collect();
            let shared = shared_type(&part.get_type(rows.schema())?, &alike);
            Ok(player_name(cast(part.clone(), shared.clone()), &shared))
        };
        let mut names = group.iter().enumerate().map(named).collect::<Outcome<Vec<_>>>()?;
        let mut player = match names.len() {
            0 => columns[columns.len() - 1].clone(),
            1 => names.swap_remove(0),
            _ => combined_name(names),
        };
        if let Some(condition) = condition {
            let data_type = condition.get_type(rows.schema())?;
            if !matches!(data_type, DataType::Boolean | DataType::Null) {
                return fail(
                    ErrorKind::Query,
                    format!("the WHERE of `{name}` must be true or false, not {data_type}"),
                );
            }
            player = when(condition, player).end()?;
        }
        columns.push(player.alias("__player"));
        let rows = LogicalPlanBuilder::from(rows).project(columns)?.build()?;
        let rows = Arc::new(player_rows(rows, context.context_provider().options())?);
        tables.push(Endogenous { name, table, players: PlayerRows { rows, grouped } });
    }
    Ok(tables)
}
