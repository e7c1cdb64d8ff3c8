//! A table under `SINCE`. The query reads a stand-in, whose types hold the values of both versions and
//! whose rows are those of either.
//!
//! ```text
//! t SINCE old   →   t LEFT JOIN changes ON row_id = change  UNION ALL  old JOIN changes ON -row_id = change
//! ```
//!
//! `changes` is a feed, since only a comparison of the rows can fill it.

use std::sync::Arc;

use datafusion::arrow::compute::can_cast_types;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::TableProvider;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::Transformed;
use datafusion::config::ConfigOptions;
use datafusion::datasource::empty::EmptyTable;
use datafusion::datasource::{TableType, ViewTable, provider_as_source};
use datafusion::logical_expr::{
    Expr, ExprSchemable, JoinType, LogicalPlan, LogicalPlanBuilder, TableScan, cast, lit,
};
use shapql_datasets::{Alike, respelled, widened};

use super::spelling::Spelling;
use super::used::Used;
use super::written::Written;
use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::players::{EARLIER, Source, stored};

/// The column with a changed row's id: that of one which leaves is negated.
pub(super) const CHANGE: &str = "__change";

#[derive(Debug)]
pub(super) struct Versions {
    pub stand_in: Arc<dyn TableProvider>,
    /// After, and before.
    pub sources: [Source; 2],
    /// The same, as they are read together.
    pub alike: [Source; 2],
    /// The rows of each in the stand-in's columns, and their ids.
    rows: [LogicalPlan; 2],
    /// The columns that the old version lacks, and those whose types had to widen.
    lacking: Vec<usize>,
    wider: Vec<usize>,
    /// The columns whose types clash, so that they are compared as text, each with why no query may use it.
    clashes: Vec<(String, String)>,
}

/// A view as a table whose rows can be numbered.
pub(super) fn as_table(
    source: Source,
    written: &Written,
    config: &ConfigOptions,
) -> Outcome<Source> {
    if source.table.table_type() == TableType::Base {
        return Ok(source);
    }
    let plan = LogicalPlanBuilder::scan(&*source.name, provider_as_source(source.table), None)?;
    let plan = shapql_planner::as_run(written.adapt(plan.build()?)?, config)?;
    Ok(Source { table: Arc::new(ViewTable::new(plan, None)), ..source })
}

/// One version's columns as the statement gets them.
struct Version {
    rows: LogicalPlan,
    columns: Vec<Expr>,
    /// That of a column without values is `Null`.
    types: Vec<DataType>,
}

impl Version {
    fn new(
        Source { name, table }: &Source,
        spelling: &Spelling,
        written: &Written,
    ) -> Outcome<Self> {
        let rows = spelling.numbered(name, table)?;
        let (columns, readings) = (written.columns(&rows, table, &[]), respelled(table));
        let types = columns.iter().map(|column| column.get_type(rows.schema()));
        let mut types = types.collect::<Result<Vec<_>, _>>()?;
        for (data_type, field) in types.iter_mut().zip(table.schema().fields()) {
            if readings.iter().any(|reading| reading.0 == *field.name() && reading.1.is_empty) {
                *data_type = DataType::Null;
            }
        }
        Ok(Self { rows, columns, types })
    }

    fn column(&self, at: Option<usize>, data_type: &DataType) -> Outcome<Expr> {
        Ok(match at.filter(|&at| self.types[at] != DataType::Null) {
            Some(at) => {
                self.columns[at].clone().unalias().cast_to(data_type, self.rows.schema())?
            }
            None => lit(ScalarValue::try_from(data_type)?),
        })
    }
}

fn is_scan_of(plan: &LogicalPlan, table: &Arc<dyn TableProvider>) -> Option<TableScan> {
    let LogicalPlan::TableScan(scan) = plan else { return None };
    Arc::ptr_eq(&stored(scan)?, table).then(|| scan.clone())
}

impl Versions {
    pub fn new(
        sources: [Source; 2],
        alike: &Alike,
        spelling: &Spelling,
        written: &Written,
    ) -> Outcome<Self> {
        let alike =
            [0, 1].map(|at| Source { table: Arc::clone(&alike.tables[at]), ..sources[at].clone() });
        let mut clashes = Vec::new();
        let [new, old] = alike.each_ref().map(|source| Version::new(source, spelling, written));
        let (new, old, [after, before]) =
            (new?, old?, sources.each_ref().map(|source| &source.name));
        let (theirs, old_names) = (sources[1].table.schema(), || 0..old.columns.len() - 1);
        let (mut fields, mut exprs, mut lacking, mut wider) =
            (Vec::new(), [Vec::new(), Vec::new()], Vec::new(), Vec::new());
        for (at, field) in sources[0].table.schema().fields().iter().enumerate() {
            let name = field.name();
            let exact = old_names().find(|&place| theirs.field(place).name() == name);
            let loose = || {
                old_names()
                    .find(|&place| theirs.field(place).name().to_lowercase() == name.to_lowercase())
            };
            let (other, own_type) =
                (exact.or_else(loose), new.columns[at].get_type(new.rows.schema())?);
            let (ours, other_type) =
                (&new.types[at], other.map_or(&DataType::Null, |at| &old.types[at]));
            let data_type = match widened(ours, other_type) {
                Some(DataType::Null) => own_type.clone(),
                Some(_) if ours.is_string() => ours.clone(),
                Some(common) => common,
                None => {
                    let cause = format!(
                        "the column `{name}` is {ours} in `{after}` and {other_type} in `{before}`, so their rows \
                         cannot be compared; cast it in a view of `{before}`, or read it as text in both"
                    );
                    let has_text =
                        [ours, other_type].iter().all(|from| can_cast_types(from, &DataType::Utf8));
                    if !has_text || written.is_computed(&name.to_lowercase()) {
                        return fail(ErrorKind::Query, cause);
                    }
                    clashes.push((name.to_lowercase(), cause));
                    DataType::Utf8
                }
            };
            lacking.extend(other.is_none().then_some(at));
            wider.extend((data_type != own_type).then_some(at));
            exprs[0].push(new.column(Some(at), &data_type)?);
            exprs[1].push(old.column(other, &data_type)?);
            fields.push(Field::new(name, data_type, true));
        }
        if lacking.len() == fields.len() {
            return fail(
                ErrorKind::Query,
                format!("`{before}` has no column in common with `{after}`"),
            );
        }
        let rows = |version: Version, mut exprs: Vec<Expr>| {
            exprs.extend(version.columns.last().cloned());
            let named = exprs
                .into_iter()
                .enumerate()
                .map(|(at, expr)| expr.alias(format!("__version_{at}")));
            LogicalPlanBuilder::from(version.rows).project(named)?.build()
        };
        let [new_exprs, old_exprs] = exprs;
        Ok(Self {
            stand_in: Arc::new(EmptyTable::new(Arc::new(Schema::new(fields)))),
            rows: [rows(new, new_exprs)?, rows(old, old_exprs)?],
            sources,
            lacking,
            alike,
            clashes,
            wider,
        })
    }

    /// A table or a view, with the stand-in in the place of this table and of the reading of its cells.
    pub fn put_in(&self, plan: LogicalPlan) -> Outcome<LogicalPlan> {
        let Source { name, table } = &self.sources[0];
        let own_scan = |node: &LogicalPlan| match node {
            LogicalPlan::Projection(projection) if !respelled(table).is_empty() => {
                is_scan_of(&projection.input, table)
            }
            node => is_scan_of(node, table),
        };
        let (schema, mut needs) = (self.stand_in.schema(), Vec::new());
        let used = if own_scan(&plan).is_some() { Used::default() } else { Used::within(&plan)? };
        let replaced = plan.transform_down_up_with_subqueries(
            |node| {
                let Some(scan) = own_scan(&node) else { return Ok(Transformed::no(node)) };
                let had = node.schema().fields();
                let differs = |&at: &usize| {
                    had.get(at).map(|old_field| old_field.data_type())
                        != Some(schema.field(at).data_type())
                };
                needs.extend(
                    (0..schema.fields().len()).filter(differs).chain(self.wider.clone()).map(Some),
                );
                needs.extend((had.len() != schema.fields().len()).then_some(None));
                let source = provider_as_source(Arc::clone(&self.stand_in));
                LogicalPlanBuilder::scan(scan.table_name, source, None)?
                    .build()
                    .map(Transformed::yes)
            },
            |node| node.recompute_schema().map(Transformed::yes),
        );
        if needs.contains(&None) {
            return self.refuse_row_ids();
        }
        let mut names = needs.into_iter().flatten().map(|at| schema.field(at).name());
        match names.find(|name| used.columns.contains(&name.to_lowercase())) {
            Some(column) => fail(
                ErrorKind::Query,
                format!(
                    "the column `{column}` has another type in `{}` than in `{name}`, for which a view that uses it was \
                     made; write the view's query out",
                    self.sources[1].name
                ),
            ),
            None => Ok(replaced?.data),
        }
    }

    pub fn refuse_row_ids<T>(&self) -> Outcome<T> {
        let name = &self.sources[0].name;
        fail(
            ErrorKind::Unsupported,
            format!(
                "with_row_id('{name}') cannot be explained under SINCE: the versions number their rows differently"
            ),
        )
    }

    /// Fails if the query uses a column, by one of these names, whose types clash.
    pub fn check_types(&self, used: &std::collections::HashSet<String>) -> Outcome<()> {
        let clash = self.clashes.iter().find(|(name, _)| used.contains(name));
        clash.map_or(Ok(()), |(_, cause)| fail(ErrorKind::Query, cause))
    }

    /// Fails if the old version lacks a column for which `is_needed` holds.
    pub fn check_has(&self, is_needed: impl Fn(&str) -> bool) -> Outcome<()> {
        let schema = self.stand_in.schema();
        match self
            .lacking
            .iter()
            .map(|&at| schema.field(at).name())
            .find(|name| is_needed(&name.to_lowercase()))
        {
            Some(column) => fail(
                ErrorKind::Query,
                format!(
                    "`{}` has no column `{column}`, which the statement needs of `{}`",
                    self.sources[1].name, self.sources[0].name
                ),
            ),
            None => Ok(()),
        }
    }

    /// The columns that both versions have, and then the row id.
    pub fn compared(&self) -> Outcome<[LogicalPlan; 2]> {
        let [new, old] = self.rows.each_ref().map(|rows| {
            let shared =
                rows.schema().iter().enumerate().filter(|column| !self.lacking.contains(&column.0));
            LogicalPlanBuilder::from(rows.clone())
                .project(shared.map(|column| Expr::from(column.1)))?
                .build()
        });
        Ok([new?, old?])
    }

    /// The rows of both versions in the columns of `like`, a scan of the stand-in with row ids, and [`CHANGE`].
    pub fn rows(&self, like: &LogicalPlan) -> Outcome<LogicalPlan> {
        let version = |rows: &LogicalPlan, leaves: bool| -> Outcome<LogicalPlanBuilder> {
            let changes = shapql_planner::feed([DataType::Int64])?;
            let change = Expr::from(changes.schema().qualified_field(0));
            let mut exprs: Vec<Expr> = rows.schema().iter().map(Expr::from).collect();
            let id = exprs.pop().unwrap_or_default();
            let (join, on, id) = match leaves {
                true => (JoinType::Inner, (-change.clone()).eq(id.clone()), id - lit(EARLIER)),
                false => (JoinType::Right, change.clone().eq(id.clone()), id),
            };
            let named =
                exprs.into_iter().chain([cast(id, DataType::Int64)]).zip(like.schema().fields());
            let named = named
                .map(|(column, field)| column.alias(field.name()))
                .chain([change.alias(CHANGE)]);
            Ok(LogicalPlanBuilder::from(changes)
                .join_on(rows.clone(), join, [on])?
                .project(named)?)
        };
        let both = version(&self.rows[0], false)?.union(version(&self.rows[1], true)?.build()?)?;
        Ok(both.alias(datafusion::common::TableReference::bare(&*self.sources[0].name))?.build()?)
    }
}
