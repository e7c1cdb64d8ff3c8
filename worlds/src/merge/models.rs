//! One program for a pipeline, whose models are merged from the first to the last.

use std::collections::BTreeSet;

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection};
use rayon::prelude::*;
use shapql_plans::build::columns;
use shapql_plans::inspect::scans;
use shapql_plans::model::ModelRows;

use super::Merger;
use crate::presence::Presences;
use crate::rows::{Forms, Named, worlds_of};
use crate::stages::Program;
use crate::{ChangedTables, Model, Worlds};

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
