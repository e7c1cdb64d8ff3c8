//! The walk over the plans of all worlds at once.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    Expr, ExprSchemable, JoinType, LogicalPlan, LogicalPlanBuilder, Projection, TableScan, Union,
    lit,
};
use rayon::prelude::*;
use shapql_plans::build::columns;
use shapql_plans::inspect::{has_own_subquery, scans};
use shapql_plans::model::ModelRows;

use crate::presence::{Classes, EVERYWHERE, Presences, all_of, function, without};
use crate::rows::{ColumnMaker, Forms, Named, Rows, gathered, substituted, worlds_of};
use crate::stages::{Program, Shared, Stages};
use crate::{ChangedTable, ChangedTables, Model, Worlds, too_many};

/// The most times that one plan runs what cannot be shared.
const MAX_RUNS_APART: usize = 32;
/// A union has at most this many times the forms of its widest part.
const MAX_COMBINATIONS: usize = 4;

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

/// `plan`, in which a `LIMIT` takes the same rows each time that it is run. Where its order leaves ties, the other
/// columns decide.
fn without_ties(plan: &LogicalPlan) -> Result<LogicalPlan> {
    let settled = plan.clone().transform_up(|node| match node {
        LogicalPlan::Sort(mut sort) if sort.fetch.is_some() => {
            let is_new = |column: &Expr| sort.expr.iter().all(|key| key.expr != *column);
            let others =
                sort.input.schema().iter().filter(|(_, field)| !field.data_type().is_nested());
            let others: Vec<_> = others
                .map(Expr::from)
                .filter(is_new)
                .map(|column| column.sort(true, false))
                .collect();
            sort.expr.extend(others);
            Ok(Transformed::yes(LogicalPlan::Sort(sort)))
        }
        other => Ok(Transformed::no(other)),
    });
    Ok(settled?.data)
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

    /// The same rows as several parts, in each of which a column has one form.
    fn by_form(&self, worlds: Worlds, rows: Rows) -> Result<Forms<Rows>> {
        let mut classes = Classes::new(worlds.len());
        rows.columns.values().flatten().for_each(|(worlds, _)| classes.split(worlds));
        let (classes, shared) = (classes.within(&worlds), self.stages.share(self, rows, None)?);
        if classes.len() > MAX_RUNS_APART {
            return too_many("forms of a branch");
        }
        classes
            .into_iter()
            .map(|class| Ok((class.clone(), shared.read(self)?.only_in(&class))))
            .collect()
    }

    /// The rows of each part, in that part's worlds.
    pub fn union(&self, mut parts: Forms<Rows>) -> Result<Rows> {
        if parts.len() == 1 {
            return Ok(parts.swap_remove(0).1);
        }
        // A union needs a column for each combination of its parts' forms. Where those are many, more rows are cheaper.
        let combinations = |name: &Column| {
            let counts = parts.iter().filter_map(|(_, rows)| rows.columns.get(name)).map(Vec::len);
            counts.clone().fold(1, usize::saturating_mul) / counts.max().unwrap_or(1).max(1)
        };
        if parts
            .iter()
            .flat_map(|(_, rows)| rows.columns.keys())
            .any(|name| combinations(name) > MAX_COMBINATIONS)
        {
            let each = parts.into_iter().map(|(worlds, rows)| self.by_form(worlds, rows));
            parts = each.collect::<Result<Vec<_>>>()?.concat();
        }
        let (readers, mut classes) = (worlds_of(&parts), Classes::new(self.presences.world_count));
        for (worlds, rows) in &mut parts {
            if !readers.is_subset(worlds) {
                rows.confine(self, worlds)?;
            }
            classes.meet(&rows.classes);
        }
        let mut lists = vec![Vec::new(); parts.len()];
        let mut add = |exprs: Vec<Expr>| {
            let name = self.new_name();
            lists.iter_mut().zip(exprs).for_each(|(list, expr)| list.push(expr.alias(&name)));
            datafusion::logical_expr::ident(name)
        };
        let names: BTreeSet<&Column> =
            parts.iter().flat_map(|(_, rows)| rows.columns.keys()).collect();
        let mut columns = BTreeMap::new();
        for name in names {
            let mut forms = Vec::new();
            for (worlds, data_type, exprs) in union_columns(&parts, name, &readers)? {
                let null = lit(ScalarValue::try_from(&data_type)?);
                forms.push((
                    worlds,
                    add(exprs.into_iter().map(|expr| expr.unwrap_or(null.clone())).collect()),
                ));
            }
            columns.insert(name.clone(), forms);
        }
        let varies = parts.iter().any(|(_, rows)| rows.presence.is_some());
        let presence =
            varies.then(|| add(parts.iter().map(|(_, rows)| rows.presence_or_all()).collect()));
        let input = |((_, rows), exprs): ((Worlds, Rows), Vec<Expr>)| {
            let mut named = Named::default();
            named.exprs = exprs;
            named.over(rows.plan).map(Arc::new)
        };
        let inputs = parts.into_iter().zip(lists).map(input).collect::<Result<_>>()?;
        Ok(Rows {
            plan: LogicalPlan::Union(Union::try_new_with_loose_types(inputs)?),
            columns,
            presence,
            classes,
        })
    }
}

/// A column of a union: its worlds, its type, and what each part gives it.
type UnionColumn = (Worlds, DataType, Vec<Option<Expr>>);

/// The fewest columns of a union that hold the forms which one column has in its parts.
fn union_columns(parts: &Forms<Rows>, name: &Column, readers: &Worlds) -> Result<Vec<UnionColumn>> {
    let forms = || {
        let each = parts.iter().enumerate();
        each.flat_map(|(at, (of_rows, rows))| {
            rows.columns
                .get(name)
                .into_iter()
                .flatten()
                .map(move |(worlds, form)| (at, worlds & of_rows, form))
        })
    };
    let mut classes = Classes::new(readers.len());
    forms().for_each(|(_, worlds, _)| classes.split(&worlds));
    let mut all: Vec<UnionColumn> = Vec::new();
    for class in classes.within(readers) {
        let of_class: Vec<_> = forms().filter(|(_, worlds, _)| class.is_subset(worlds)).collect();
        let Some(&(first, _, form)) = of_class.first() else { continue };
        let data_type = form.get_type(parts[first].1.plan.schema())?;
        let fits = |column: &UnionColumn| {
            column.1 == data_type
                && of_class
                    .iter()
                    .all(|(at, _, form)| column.2[*at].as_ref().is_none_or(|known| known == *form))
        };
        let place = all.iter().position(fits).unwrap_or(all.len());
        if place == all.len() {
            all.push((class.clone(), data_type, vec![None; parts.len()]));
        }
        all[place].0.union_with(&class);
        of_class.into_iter().for_each(|(at, _, form)| all[place].2[at] = Some(form.clone()));
    }
    Ok(all)
}

/// Each variant optimised, with only the columns that the models above it read. The last model keeps all.
fn optimised(models: &[Model], state: &SessionState) -> Result<Vec<Forms<LogicalPlan>>> {
    let (mut read, mut all) =
        (vec![None::<BTreeSet<String>>; models.len()], vec![Vec::new(); models.len()]);
    for (at, model) in models.iter().enumerate().rev() {
        let is_last = at + 1 == models.len();
        if read[at].is_none() && !is_last {
            continue;
        }
        let optimise = |(worlds, plan): &(Worlds, LogicalPlan)| {
            let is_read = |column: &Column| {
                is_last || read[at].as_ref().is_some_and(|names| names.contains(&column.name))
            };
            let exprs =
                plan.schema().columns().into_iter().filter(is_read).map(Expr::from).collect();
            Ok((
                worlds.clone(),
                state.optimize(&LogicalPlan::Projection(Projection::try_new(
                    exprs,
                    plan.clone().into(),
                )?))?,
            ))
        };
        all[at] = model.variants.par_iter().map(optimise).collect::<Result<_>>()?;
        for scan in all[at].iter().flat_map(|(_, plan)| scans(plan)) {
            if let Some(ModelRows { model, .. }) = ModelRows::of(&scan) {
                read[*model].get_or_insert_default().extend(
                    scan.projected_schema.fields().iter().map(|field| field.name().clone()),
                );
            }
        }
    }
    Ok(all)
}

/// One program for the last of `models` in each of so many worlds. A model reads only earlier ones, and its columns have
/// no qualifiers. Those of the last have the same names in all worlds.
pub fn merged(
    models: &[Model],
    world_count: usize,
    changed: ChangedTables,
    state: &SessionState,
) -> Result<Program> {
    let (stages, names) = Default::default();
    let mut merger = Merger {
        presences: Presences::new(world_count)?,
        stages,
        changed,
        models: Vec::new(),
        names,
    };
    let mut plans = optimised(models, state)?;
    let (last, mut kept_columns) =
        (plans.pop().unwrap_or_default(), std::collections::HashMap::new());
    let rows_of = |merger: &Merger, variants: &Forms<LogicalPlan>| {
        let variants: Vec<_> = variants
            .iter()
            .map(|(worlds, plan)| Ok((worlds.clone(), without_ties(plan)?)))
            .collect::<Result<_>>()?;
        merger.rows(&variants.iter().map(|(worlds, plan)| (worlds.clone(), plan)).collect())
    };
    for (at, variants) in plans.iter().enumerate() {
        let share = || {
            merger.stages.share(
                &merger,
                rows_of(&merger, variants)?,
                models[at].is_kept.then_some(at),
            )
        };
        let shared = (!variants.is_empty()).then(share).transpose()?;
        let names = variants.iter().take(1).flat_map(|(_, plan)| plan.schema().field_names());
        kept_columns.insert(at, names.collect());
        merger.models.push(shared);
    }
    let rows = rows_of(&merger, &last)?;
    let wanted: Vec<Expr> = last.iter().take(1).flat_map(|(_, plan)| columns(plan)).collect();
    let (mut named, mut forms) = (Named::default(), Vec::new());
    for (worlds, exprs) in rows.forms_of_all(&wanted, &worlds_of(&last))? {
        let mut place = |expr: Expr| {
            let name = named.column(&merger, expr).to_string();
            named
                .exprs
                .iter()
                .position(|other| other.schema_name().to_string() == name)
                .unwrap_or(0)
        };
        forms.push((worlds, exprs.into_iter().map(&mut place).collect()));
    }
    named.exprs.push(rows.presence_or_all().alias("presence"));
    let mut program = Program::new(
        named.over(rows.plan)?,
        merger.stages.into_inner(),
        forms,
        merger.presences,
        state,
    )?;
    program.kept_columns = kept_columns;
    Ok(program)
}
