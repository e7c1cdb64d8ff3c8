//! The rows of several plans as one, each in its own worlds.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Union, lit};

use super::{MAX_RUNS_APART, Merger};
use crate::presence::Classes;
use crate::rows::{ColumnMaker, Forms, Named, Rows, worlds_of};
use crate::{Worlds, too_many};

/// A union has at most this many times the forms of its widest part.
const MAX_COMBINATIONS: usize = 4;

impl Merger<'_> {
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
