//! The walk over the plans of all worlds at once.
//!
//! It is made for each of the `models`. Where plans share nothing, their rows meet in `unions`.

mod models;
mod unions;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    Expr, ExprSchemable, JoinType, LogicalPlan, LogicalPlanBuilder, Projection, TableScan,
};
pub use models::merged;
use shapql_plans::build::columns;
use shapql_plans::inspect::{has_own_subquery, scans};
use shapql_plans::model::ModelRows;

use crate::presence::{Classes, EVERYWHERE, Presences, all_of, function, without};
use crate::rows::{ColumnMaker, Forms, Rows, gathered, substituted, worlds_of};
use crate::stages::{Shared, Stages};
use crate::{ChangedTable, ChangedTables, Worlds, too_many};

/// The most times that one plan runs what cannot be shared.
const MAX_RUNS_APART: usize = 32;

/// Plans, each with the worlds that have it.
pub(crate) type Variants<'a> = Forms<&'a LogicalPlan>;

pub(crate) struct Merger<'a> {
    pub presences: Arc<Presences>,
    pub stages: Stages,
    changed: ChangedTables<'a>,
    /// The models that are merged so far.
    models: Vec<Option<Shared>>,
    names: Cell<usize>,
}

/// A plan as its filters and columns over the first operator that is neither.
struct Selection<'a> {
    base: &'a LogicalPlan,
    conditions: Vec<Expr>,
    outputs: Vec<Expr>,
}

impl<'a> Selection<'a> {
    fn of(plan: &'a LogicalPlan) -> Result<Self> {
        let conjuncts = |condition| split_conjunction(condition).into_iter().cloned();
        let (conditions, outputs): (Vec<Expr>, _) = match plan {
            _ if has_own_subquery(plan) => return Ok(Self::at(plan, Vec::new())),
            LogicalPlan::Projection(node) => (Vec::new(), node.expr.clone()),
            LogicalPlan::Filter(node) => (conjuncts(&node.predicate).collect(), columns(plan)),
            LogicalPlan::SubqueryAlias(node) => (Vec::new(), columns(&node.input)),
            LogicalPlan::Sort(node) if node.fetch.is_none() => (Vec::new(), columns(plan)),
            LogicalPlan::TableScan(scan) => {
                return Ok(Self::at(plan, scan.filters.iter().flat_map(conjuncts).collect()));
            }
            LogicalPlan::Join(join) if join.join_type == JoinType::Inner => {
                return Ok(Self::at(plan, join.filter.iter().flat_map(conjuncts).collect()));
            }
            _ => return Ok(Self::at(plan, Vec::new())),
        };
        let input = plan.inputs()[0];
        let mut below = Self::of(input)?;
        let column = |name: &Column| {
            Some(below.outputs[input.schema().maybe_index_of_column(name)?].clone())
        };
        let over_base = |exprs: Vec<Expr>| {
            exprs.into_iter().map(|expr| substituted(expr, column)).collect::<Result<Vec<_>>>()
        };
        let (conditions, outputs) = (over_base(conditions)?, over_base(outputs)?);
        below.conditions.extend(conditions);
        Ok(Self { outputs, ..below })
    }

    fn at(base: &'a LogicalPlan, conditions: Vec<Expr>) -> Self {
        Self { base, conditions, outputs: columns(base) }
    }
}

/// Two scans of a table function are equal as plans, whatever its arguments were. This tells them apart.
fn function_calls(plan: &LogicalPlan) -> Vec<usize> {
    let calls = scans(plan).into_iter().filter(|scan| scan.table_name.table().ends_with("()"));
    calls.map(|scan| Arc::as_ptr(&scan.source).cast::<()>() as usize).collect()
}

/// A scan of all columns and all rows.
fn whole(scan: &TableScan) -> Result<LogicalPlan> {
    LogicalPlanBuilder::scan(scan.table_name.clone(), Arc::clone(&scan.source), None)?.build()
}

impl ColumnMaker for Merger<'_> {
    fn new_name(&self) -> String {
        format!("c{}", self.names.replace(self.names.get() + 1))
    }

    fn presences(&self) -> &Arc<Presences> {
        &self.presences
    }
}

impl Merger<'_> {
    /// A plan that is the same in some worlds, with its columns under these names.
    fn plain(&self, plan: LogicalPlan, names: Vec<Column>, worlds: &Worlds) -> Result<Rows> {
        let forms = columns(&plan).into_iter().map(|column| vec![(worlds.clone(), column)]);
        let (columns, classes) =
            (names.into_iter().zip(forms).collect(), Classes::new(worlds.len()));
        Ok(Rows { plan, columns, presence: None, classes }.computed(self, &[])?.0)
    }

    pub fn rows(&self, variants: &Variants) -> Result<Rows> {
        let selections =
            variants.iter().map(|(_, plan)| Selection::of(plan)).collect::<Result<Vec<_>>>()?;
        let each = || variants.iter().zip(&selections);
        let mut rows = self.base(
            &each().map(|((worlds, _), selection)| (worlds.clone(), selection.base)).collect(),
        )?;
        let conditions = each().flat_map(|((worlds, _), selection)| {
            selection.conditions.iter().map(|it| (worlds.clone(), it.clone()))
        });
        rows.keep_where(self, rows.forms_of_each(conditions)?, &worlds_of(variants))?;

        let outputs = each().flat_map(|((worlds, plan), selection)| {
            plan.schema()
                .columns()
                .into_iter()
                .zip(&selection.outputs)
                .map(|output| (worlds.clone(), output))
        });
        let mut selected = Rows { columns: BTreeMap::new(), ..rows.clone() };
        for (worlds, (column, expr)) in gathered(outputs) {
            selected.add(column, rows.forms(expr, &worlds)?);
        }
        Ok(selected)
    }

    /// The variants are no filters or projections. Where only some have an operator, the others pass it by.
    fn base(&self, variants: &Variants) -> Result<Rows> {
        let have = |test: fn(&LogicalPlan) -> bool| variants.iter().any(|(_, plan)| test(plan));
        let shared = if have(has_own_subquery) {
            None
        } else if have(|plan| matches!(plan, LogicalPlan::Window(_))) {
            Some(self.windows(variants)?)
        } else if have(|plan| matches!(plan, LogicalPlan::Aggregate(_))) {
            self.aggregates(variants)?
        } else if have(|plan| matches!(plan, LogicalPlan::Join(_))) {
            self.joins(variants)?
        } else {
            None
        };
        if let Some(rows) = shared {
            return Ok(rows);
        }
        let (mut scanned, mut branches, mut others) =
            (Vec::new(), Vec::<Forms<(&LogicalPlan, &LogicalPlan)>>::new(), Vec::new());
        for &(ref worlds, plan) in variants {
            match plan {
                LogicalPlan::TableScan(scan) => {
                    let kind = (ModelRows::of(scan).is_none())
                        .then(|| (scan.source.schema(), function_calls(plan)));
                    scanned.push((worlds.clone(), (&scan.table_name, kind), scan));
                }
                LogicalPlan::Union(union) => {
                    branches.resize_with(branches.len().max(union.inputs.len()), Vec::new);
                    branches
                        .iter_mut()
                        .zip(&union.inputs)
                        .for_each(|(all, input)| all.push((worlds.clone(), (plan, &**input))));
                }
                _ => others.push((worlds.clone(), (plan, function_calls(plan)))),
            }
        }
        let mut parts = Vec::new();
        for (worlds, kind) in
            gathered(scanned.iter().map(|(worlds, kind, _)| (worlds.clone(), kind)))
        {
            let scan = scanned.iter().find(|other| other.1 == *kind).map(|found| found.2);
            parts.extend(
                scan.map(|scan| self.scan(scan, &worlds)).transpose()?.map(|rows| (worlds, rows)),
            );
        }
        for branch in branches {
            let rows = self.rows(
                &branch.iter().map(|(worlds, (_, input))| (worlds.clone(), *input)).collect(),
            )?;
            let mut renamed = Rows { columns: BTreeMap::new(), ..rows.clone() };
            let names = branch.iter().flat_map(|(worlds, (union, input))| {
                union
                    .schema()
                    .columns()
                    .into_iter()
                    .zip(columns(input))
                    .map(|pair| (worlds.clone(), pair))
            });
            for (worlds, (column, inner)) in gathered(names) {
                renamed.add(column, rows.forms(&inner, &worlds)?);
            }
            parts.push((worlds_of(&branch), renamed));
        }
        parts.extend(self.apart(
            gathered(others).into_iter().map(|(worlds, (plan, _))| (worlds, plan)).collect(),
        )?);
        self.union(parts)
    }

    /// All columns and rows of the table.
    fn scan(&self, scan: &TableScan, worlds: &Worlds) -> Result<Rows> {
        let column = |name: &str| Column::new(Some(scan.table_name.clone()), name);
        if let Some(ModelRows { model, .. }) = ModelRows::of(scan) {
            let Some(shared) = &self.models[*model] else {
                return internal_err!("a model is read before it is made");
            };
            let mut rows = shared.read(self)?.only_in(worlds);
            rows.columns =
                rows.columns.into_iter().map(|(name, forms)| (column(&name.name), forms)).collect();
            return Ok(rows);
        }
        let names: Vec<Column> =
            scan.source.schema().fields().iter().map(|field| column(field.name())).collect();
        let Some(ChangedTable { rows: plan, players, owners }) = (self.changed)(scan) else {
            return self.plain(whole(scan)?, names, worlds);
        };
        if players.is_empty() {
            return self.plain(plan, names, worlds);
        }
        let (mut classes, mut numbers) = (Classes::new(worlds.len()), Vec::new());
        for with_player in players {
            classes.split(&with_player);
            let without_player = without(&all_of(worlds.len()), &with_player);
            numbers.push([
                self.presences.number(without_player)?,
                self.presences.number(with_player)?,
            ]);
        }
        let mut all = columns(&plan);
        let player = all.pop().unwrap_or_default();
        let body = move |columns: &[_]| {
            let presence = |owner: Option<(usize, bool)>| {
                owner.map_or(EVERYWHERE, |(player, arrives)| numbers[player][usize::from(arrives)])
            };
            Ok(owners(&columns[0])?.into_iter().map(presence).collect())
        };
        let presence =
            function("presence_of", vec![player.get_type(plan.schema())?], body, vec![player]);
        let columns = names
            .into_iter()
            .zip(all)
            .map(|(name, column)| (name, vec![(worlds.clone(), column)]))
            .collect();
        let mut rows = Rows { plan, columns, presence: None, classes };
        rows.narrow(self, vec![presence])?;
        Ok(rows.computed(self, &[])?.0)
    }

    /// Runs each plan by itself, once for each class of worlds in which its tables differ.
    fn apart(&self, variants: Variants) -> Result<Forms<Rows>> {
        let mut parts = Vec::new();
        let is_varying =
            |scan: &TableScan| ModelRows::of(scan).is_some() || (self.changed)(scan).is_some();
        for (worlds, plan) in variants {
            let (mut tables, mut classes) = (Vec::new(), Classes::new(worlds.len()));
            for scan in scans(plan).into_iter().filter(is_varying) {
                let rows = self.scan(&scan, &worlds)?;
                classes.meet(&rows.classes);
                rows.columns.values().flatten().for_each(|(worlds, _)| classes.split(worlds));
                tables.push(self.stages.share(self, rows, None)?);
            }
            for class in classes.within(&worlds) {
                if parts.len() == MAX_RUNS_APART {
                    return too_many("versions of a step that they cannot share");
                }
                let mut tables = tables.iter();
                let for_class = plan.clone().transform_up_with_subqueries(|node| match &node {
                    LogicalPlan::TableScan(scan)
                        if is_varying(scan)
                            && let Some(table) = tables.next() =>
                    {
                        self.seen_from(table.read(self)?, scan, &class).map(Transformed::yes)
                    }
                    _ => Ok(Transformed::no(node)),
                });
                parts.push((
                    class.clone(),
                    self.plain(for_class?.data, plan.schema().columns(), &class)?,
                ));
            }
        }
        Ok(parts)
    }

    /// What a scan gives in one class of worlds.
    fn seen_from(&self, mut rows: Rows, scan: &TableScan, class: &Worlds) -> Result<LogicalPlan> {
        if rows.presence.is_some() {
            rows.confine(self, class)?;
        }
        if let Some(condition) = conjunction(scan.filters.clone()) {
            rows.filter(rows.forms(&condition, class)?.swap_remove(0).1)?;
        }
        let column = |name: Column| {
            Ok(rows
                .forms(&name.clone().into(), class)?
                .swap_remove(0)
                .1
                .alias_qualified(name.relation, name.name))
        };
        let exprs =
            scan.projected_schema.columns().into_iter().map(column).collect::<Result<_>>()?;
        Ok(LogicalPlan::Projection(Projection::try_new(exprs, rows.plan.into())?))
    }
}
