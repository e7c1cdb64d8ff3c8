//! Which rows of a query's tables are players.
//!
//! The options of each table are bound first, with the `states` of its change. `naming` comes last, since the groups of
//! all tables must be named alike.

mod naming;
mod states;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::TableProvider;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, cast, ident};
use datafusion::sql::sqlparser::ast::{self, Spanned};
use shapql_planner::{JoinedTable, ScanRole, player_rows, scans};
use shapql_sql::{PlayerTable, Players, SegmentItems};

use super::catalog::{Catalog, check_has_rows};
use super::spelling::Spelling;
use super::used::{CELLS, Used};
use super::versions::Versions;
use super::written::Written;
use super::{items, periods};
use crate::ErrorKind;
use crate::error::{Failure, Outcome, fail};
use crate::explain::Explanation;
use crate::players::{Change, Endogenous, Item, Periodic, Source, States, stored};

/// What the options of one explanation are bound with.
pub(super) struct Binder<'a> {
    pub catalog: &'a Catalog,
    pub spelling: &'a Spelling,
    pub written: &'a Written,
    pub versions: &'a [Arc<Versions>],
    /// The views and CTEs whose rows are players.
    pub computed: &'a [Source],
    pub is_balanced: bool,
    /// For each table under `OVER`, which columns its feed has. The items of `BY EACH` are bound together, and then one
    /// by one, and share that feed.
    pub fed_columns: HashMap<String, Vec<bool>>,
    pub context: &'a mut dyn RelationPlannerContext,
}

/// A table whose options are bound.
struct BoundTable {
    source: Source,
    /// With the columns as the statement has them.
    rows: LogicalPlan,
    /// The table's columns as the query scans them, and the row id.
    columns: Vec<Expr>,
    /// The other tables whose columns its BY names.
    joined: Vec<JoinedTable>,
    /// The items of `BY SEGMENTS`.
    searched: Option<Vec<Item>>,
    /// Which rows are players.
    condition: Option<Expr>,
    /// The parts of its BY in each dimension.
    groups: Vec<Vec<Expr>>,
    change: Option<Change>,
    periodic: Option<Periodic>,
    /// With whether it is a probability.
    weight: Option<(Expr, bool)>,
}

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

/// The parts of `BY (a, b)`, or else the one expression.
fn parts(group: &ast::Expr) -> &[ast::Expr] {
    match group {
        ast::Expr::Nested(inner) => parts(inner),
        ast::Expr::Tuple(all) => all,
        one => std::slice::from_ref(one),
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

/// Whether an expression, or a subquery in it, reads a column of this name in lower case.
fn reads(expr: &Expr, name: &str) -> bool {
    let found = expr.exists(|part| {
        let outer = match part {
            Expr::Column(column) | Expr::OuterReferenceColumn(_, column) => {
                return Ok(column.name.to_lowercase() == name);
            }
            Expr::ScalarSubquery(scalar) => scalar,
            Expr::Exists(exists) => &exists.subquery,
            Expr::InSubquery(in_test) => &in_test.subquery,
            _ => return Ok(false),
        };
        Ok(outer.outer_ref_columns.iter().any(|column| reads(column, name)))
    });
    matches!(found, Ok(true))
}

impl Binder<'_> {
    /// The endogenous tables that `query` reads, in the order of their names. Under `BY EACH` they have
    /// a player for each item.
    pub fn endogenous(
        &mut self,
        query: &LogicalPlan,
        players: &Players,
    ) -> Outcome<Vec<Endogenous>> {
        let (listed, named) = (players.listed(), self.named(players)?);
        let dimensions = listed.iter().map(|table| table.each.len()).fold(1, usize::max);
        let mut tables = Vec::new();
        for (name, table) in tables_read(query)? {
            let entry =
                named.iter().position(|other| Arc::ptr_eq(other, &table)).map(|at| &listed[at]);
            if entry.is_some() == matches!(players, Players::Only(_)) {
                tables.push(self.table(query, Source { name, table }, entry, dimensions)?);
            }
        }
        let mut types = vec![Vec::new(); dimensions];
        for table in &tables {
            let schema = items::with_joined(&table.rows, &table.joined)?;
            for (all, parts) in types.iter_mut().zip(&table.groups) {
                let part_types = parts.iter().map(|part| part.get_type(&schema));
                all.push(part_types.collect::<Result<Vec<_>, _>>()?);
            }
        }
        tables.into_iter().map(|table| self.with_players(query, table, &types)).collect()
    }

    /// The table that the query reads for each one that is listed.
    fn named(&self, players: &Players) -> Outcome<Vec<Arc<dyn TableProvider>>> {
        let mut named: Vec<Arc<dyn TableProvider>> = Vec::new();
        for entry in players.listed() {
            let name = self.context.object_name_to_table_reference(entry.name.clone())?;
            let table = match self
                .computed
                .iter()
                .find(|computed| computed.name.to_lowercase() == name.table().to_lowercase())
            {
                Some(computed) => Ok(&computed.table),
                None => self
                    .catalog
                    .get(&name)
                    .and_then(|(name, table)| check_has_rows(name, table).map(|()| table)),
            };
            let found = table.and_then(|table| {
                let versions = self
                    .versions
                    .iter()
                    .find(|versions| Arc::ptr_eq(&versions.sources[0].table, table));
                let table = versions.map_or(table, |versions| &versions.stand_in);
                match named.iter().any(|other| Arc::ptr_eq(other, table)) {
                    true => fail(ErrorKind::Query, format!("`{}` is listed twice", name.table())),
                    false => Ok(Arc::clone(table)),
                }
            });
            named.push(found.map_err(|failure| failure.0.at(entry.name.span().start))?);
        }
        Ok(named)
    }

    fn bind_in(&mut self, expr: &ast::Expr, schema: &DFSchema) -> Outcome<Expr> {
        let placed = |error| Failure::from(error).0.at(expr.span().start);
        Ok(self.context.sql_to_expr(expr.clone(), schema).map_err(placed)?)
    }

    fn bind(&mut self, expr: &ast::Expr, rows: &LogicalPlan) -> Outcome<Expr> {
        self.bind_in(expr, rows.schema())
    }

    /// An expression of `BY`, over `rows` or else over the `joined` tables too.
    fn bind_item(
        &mut self,
        expr: &ast::Expr,
        rows: &LogicalPlan,
        joined: &[JoinedTable],
    ) -> Outcome<Expr> {
        match self.bind(expr, rows) {
            Err(_) if !joined.is_empty() => {
                let bound =
                    self.bind_in(&items::qualified(expr, rows), &items::with_joined(rows, joined)?);
                bound.map_err(|failure| failure.0.at(expr.span().start).into())
            }
            bound => bound,
        }
    }

    /// The tables that the query joins to the rows of `source`.
    fn joined_to(
        &self,
        query: &LogicalPlan,
        source: &Source,
        rows: &LogicalPlan,
        columns: &[Expr],
    ) -> Vec<JoinedTable> {
        let role = |scan: &_| match stored(scan) {
            Some(table) if Arc::ptr_eq(&table, &source.table) => ScanRole::Players,
            Some(table)
                if self.versions.iter().any(|versions| Arc::ptr_eq(&versions.stand_in, &table)) =>
            {
                ScanRole::Unusable
            }
            _ => ScanRole::Other,
        };
        JoinedTable::all(query, &role, rows, columns)
    }

    /// `table` has all else bound. `conditions` are those of FROM and TO, which no `*` describes a group by.
    fn segment_items(
        &mut self,
        query: &LogicalPlan,
        list: &SegmentItems,
        table: &BoundTable,
        conditions: &[Expr],
    ) -> Outcome<Vec<Item>> {
        let (schema, mut found) = (items::with_joined(&table.rows, &table.joined)?, Vec::new());
        for (text, expr) in &list.listed {
            let expr = self.bind_item(expr, &table.rows, &table.joined)?;
            found.push(Item {
                text: text.clone(),
                data_type: expr.get_type(&schema)?,
                expr,
                is_listed: true,
            });
        }
        if let Some(excluded) = &list.all_but {
            let unusable =
                conditions.iter().chain(table.columns.last()).flat_map(Expr::column_refs).collect();
            let mut others = items::all_columns(query, &schema, &unusable, excluded)?;
            others.retain(|other| found.iter().all(|listed| listed.expr != other.expr));
            found.extend(others);
        }
        Ok(found)
    }

    fn bind_all(&mut self, exprs: &[ast::Expr], rows: &LogicalPlan) -> Outcome<Vec<Expr>> {
        exprs.iter().map(|expr| self.bind(expr, rows)).collect()
    }

    /// `what` names the condition in an error.
    pub fn condition(
        &mut self,
        expr: &ast::Expr,
        rows: &LogicalPlan,
        what: String,
    ) -> Outcome<Expr> {
        let condition = self.bind(expr, rows)?;
        match condition.get_type(rows.schema())? {
            DataType::Boolean => Ok(condition),
            DataType::Null => Ok(cast(condition, DataType::Boolean)),
            other => {
                fail(ErrorKind::Query, format!("the {what} must be true or false, not {other}"))
            }
        }
    }

    fn runnable(&self, rows: LogicalPlanBuilder) -> Outcome<LogicalPlan> {
        Ok(player_rows(rows.build()?, self.context.context_provider().options())?)
    }

    fn table(
        &mut self,
        query: &LogicalPlan,
        source: Source,
        entry: Option<&PlayerTable>,
        dimensions: usize,
    ) -> Outcome<BoundTable> {
        let (mut rows, mut columns) = with_values(
            self.spelling.numbered(&source.name, &source.table)?,
            &source.table,
            self.written,
        )?;
        let Some(entry) = entry else {
            return Ok(BoundTable {
                source,
                rows,
                columns,
                joined: Vec::new(),
                searched: None,
                condition: None,
                groups: vec![Vec::new(); dimensions],
                change: None,
                periodic: None,
                weight: None,
            });
        };
        let versions =
            self.versions.iter().find(|other| Arc::ptr_eq(&other.stand_in, &source.table));
        let mut conditions = Vec::new();
        let states = match (&entry.change, versions) {
            (Some(shapql_sql::Change::Between(both)), _) => {
                conditions = self.bind_all(&both[..], &rows)?;
                Some(self.between(&source, both, &mut rows)?)
            }
            (Some(shapql_sql::Change::Over(period, _)), _) => {
                conditions = vec![self.bind(period, &rows)?];
                rows = periods::with_period(rows, conditions[0].clone(), &period.to_string())?;
                Some(States::Given)
            }
            (_, Some(versions)) => {
                rows = versions.rows(&rows)?;
                columns = rows.schema().iter().take(columns.len()).map(Expr::from).collect();
                Some(States::Since(versions.compared()?))
            }
            _ => None,
        };
        let condition = entry
            .condition
            .as_ref()
            .map(|expr| self.condition(expr, &rows, format!("WHERE of `{}`", source.name)));
        let item = |at: usize| entry.each.get(at).map(|item| &item.1).or(entry.group.as_ref());
        let joined = if entry.is_grouped() {
            self.joined_to(query, &source, &rows, &columns)
        } else {
            Vec::new()
        };
        let groups = (0..dimensions).map(|at| {
            item(at)
                .map_or(&[][..], parts)
                .iter()
                .map(|part| self.bind_item(part, &rows, &joined))
                .collect::<Outcome<Vec<_>>>()
        });
        let (groups, key) =
            (groups.collect::<Outcome<Vec<_>>>()?, self.bind_all(&entry.key, &rows)?);
        if let Some(versions) = versions {
            let used = Used::of_table(query, &source.table)?;
            versions.check_types(&used)?;
            let options = || groups.iter().flatten().chain(&key);
            versions.check_has(|name| {
                used.contains(name) || options().any(|option| reads(option, name))
            })?;
        }
        let weight = entry.weight.as_ref().map(|weight| match self.bind(&weight.expr, &rows)? {
            number if matches!(number.get_type(rows.schema())?, given if given.is_numeric() || given.is_null()) => Ok((cast(number, DataType::Float64), weight.is_probability)),
            _ => fail(ErrorKind::Query, format!("the probability or weight of `{}` must be a number", source.name)),
        });
        let mut table = BoundTable {
            weight: weight.transpose()?,
            change: None,
            periodic: None,
            condition: condition.transpose()?,
            searched: None,
            source,
            rows,
            columns,
            joined,
            groups,
        };
        table.searched = entry
            .segments
            .as_ref()
            .map(|list| self.segment_items(query, list, &table, &conditions))
            .transpose()?;
        if let Some(shapql_sql::Change::Over(period, _)) = &entry.change {
            self.cut_into_periods(query, &mut table, &key, period.to_string())?;
        }
        let sources = versions.map_or_else(
            || [table.source.clone(), table.source.clone()],
            |versions| versions.alike.clone(),
        );
        table.change =
            states.map(|states| self.change(&table.rows, sources, states, &key)).transpose()?;
        Ok(table)
    }
}
