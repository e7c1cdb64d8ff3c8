//! The rows of one relation in many worlds, and the expressions over them.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, Projection, ident, lit, when};
use rustc_hash::FxHashMap;

use crate::presence::{Classes, EVERYWHERE, NOWHERE, Presences, all_of, without};
use crate::{Worlds, too_many};

/// The most ways in which the worlds compute one expression.
const MAX_FORMS: usize = 128;

/// What it takes to add a column to a merged plan.
pub(crate) trait ColumnMaker {
    /// One that no other column of the plan has.
    fn new_name(&self) -> String;
    fn presences(&self) -> &Arc<Presences>;
}

/// The ways in which something is computed, each with its worlds. No world has two.
pub(crate) type Forms<T = Expr> = Vec<(Worlds, T)>;

#[derive(Debug, Clone)]
pub(crate) struct Rows {
    /// No two plans have a column of the same name.
    pub plan: LogicalPlan,
    /// The columns that the worlds' own plans have, as expressions over `plan`.
    pub columns: BTreeMap<Column, Forms>,
    /// A column of `plan`, unless all worlds have all rows. It may include worlds that do not read the relation.
    pub presence: Option<Expr>,
    pub classes: Classes,
}

/// Equal items as one, in the order in which they first come.
pub(crate) fn gathered<T: Eq + Hash + Clone>(
    items: impl IntoIterator<Item = (Worlds, T)>,
) -> Forms<T> {
    let (mut places, mut all) = (FxHashMap::<T, usize>::default(), Forms::new());
    for (worlds, item) in items.into_iter().filter(|(worlds, _)| !worlds.is_clear()) {
        match places.get(&item) {
            Some(&place) => all[place].0.union_with(&worlds),
            None => {
                places.insert(item.clone(), all.len());
                all.push((worlds, item));
            }
        }
    }
    all
}

pub(crate) fn worlds_of<T>(forms: &[(Worlds, T)]) -> Worlds {
    forms.iter().fold(Worlds::new(), |all, (worlds, _)| &all | worlds)
}

/// `expr` with other expressions in place of its columns.
pub(crate) fn substituted(expr: Expr, column: impl Fn(&Column) -> Option<Expr>) -> Result<Expr> {
    let replaced = expr.transform_up(|part| {
        Ok(match part {
            Expr::Alias(alias) => Transformed::yes(*alias.expr),
            Expr::Column(name) => Transformed::yes(
                column(&name).map_or_else(|| internal_err!("a world lacks {name}"), Ok)?,
            ),
            other => Transformed::no(other),
        })
    });
    Ok(replaced?.data)
}

/// Distinct expressions, each under a new name.
#[derive(Default)]
pub(crate) struct Named {
    pub exprs: Vec<Expr>,
    columns: FxHashMap<Expr, Expr>,
}

impl Named {
    /// The column that has `expr`.
    pub fn column(&mut self, maker: &impl ColumnMaker, expr: Expr) -> Expr {
        let exprs = &mut self.exprs;
        let add = |expr: &Expr| {
            let name = maker.new_name();
            exprs.push(expr.clone().alias(&name));
            ident(name)
        };
        self.columns.entry(expr).or_insert_with_key(add).clone()
    }

    pub fn over(self, plan: LogicalPlan) -> Result<LogicalPlan> {
        Ok(LogicalPlan::Projection(Projection::try_new(self.exprs, plan.into())?))
    }
}

impl Rows {
    /// The forms of a list of expressions in some worlds.
    pub fn forms_of_all(&self, exprs: &[Expr], worlds: &Worlds) -> Result<Forms<Vec<Expr>>> {
        let mut names: Vec<&Column> = exprs.iter().flat_map(Expr::column_refs).collect();
        names.sort();
        names.dedup();
        let mut choices: Forms<Vec<&Expr>> = vec![(worlds.clone(), Vec::new())];
        for name in &names {
            let forms = self.columns.get(*name).map_or(&[][..], Vec::as_slice);
            if !worlds.is_subset(&worlds_of(forms)) {
                return internal_err!("a world lacks {name}");
            }
            let mut longer = Vec::new();
            for (chosen_in, chosen) in &choices {
                let possible = forms.iter().filter(|(worlds, _)| !worlds.is_disjoint(chosen_in));
                longer.extend(
                    possible.map(|(worlds, form)| {
                        (chosen_in & worlds, [&chosen[..], &[form]].concat())
                    }),
                );
            }
            if longer.len() > MAX_FORMS {
                return too_many("forms of one expression");
            }
            choices = longer;
        }
        let form = |(worlds, chosen): (Worlds, Vec<&Expr>)| {
            let column = |name: &Column| Some(chosen[names.binary_search(&name).ok()?].clone());
            Ok((
                worlds,
                exprs
                    .iter()
                    .map(|expr| substituted(expr.clone(), column))
                    .collect::<Result<_>>()?,
            ))
        };
        choices.into_iter().map(form).collect()
    }

    pub fn forms(&self, expr: &Expr, worlds: &Worlds) -> Result<Forms> {
        let all = self.forms_of_all(std::slice::from_ref(expr), worlds)?;
        Ok(all.into_iter().map(|(worlds, mut only)| (worlds, only.swap_remove(0))).collect())
    }

    /// The forms of all of these, equal ones as one.
    pub fn forms_of_each(&self, exprs: impl IntoIterator<Item = (Worlds, Expr)>) -> Result<Forms> {
        let each = gathered(exprs).into_iter().map(|(worlds, expr)| self.forms(&expr, &worlds));
        Ok(gathered(each.collect::<Result<Vec<_>>>()?.concat()))
    }

    /// Adds forms to a column.
    pub fn add(&mut self, column: Column, forms: Forms) {
        let known = self.columns.entry(column).or_default();
        *known = gathered(std::mem::take(known).into_iter().chain(forms));
    }

    /// Forgets the forms that only other worlds have.
    pub fn only_in(mut self, wanted: &Worlds) -> Self {
        for forms in self.columns.values_mut() {
            forms.iter_mut().for_each(|(worlds, _)| worlds.intersect_with(wanted));
            forms.retain(|(worlds, _)| !worlds.is_clear());
        }
        self
    }

    pub fn presence_or_all(&self) -> Expr {
        self.presence.clone().unwrap_or(lit(EVERYWHERE))
    }

    /// The plan with a further column, and that column.
    pub fn extend(&mut self, maker: &impl ColumnMaker, expr: Expr) -> Result<Expr> {
        let name = maker.new_name();
        let exprs = self.plan.schema().iter().map(Expr::from).chain([expr.alias(&name)]).collect();
        self.plan = LogicalPlan::Projection(Projection::try_new(exprs, self.plan.clone().into())?);
        Ok(ident(name))
    }

    pub fn filter(&mut self, condition: Expr) -> Result<()> {
        self.plan = LogicalPlan::Filter(Filter::try_new(condition, self.plan.clone().into())?);
        Ok(())
    }

    /// Keeps each row only in the worlds of all these presences too.
    pub fn narrow(&mut self, maker: &impl ColumnMaker, presences: Vec<Expr>) -> Result<()> {
        if presences.is_empty() {
            return Ok(());
        }
        let all = self.presence.take().into_iter().chain(presences);
        let presence =
            all.reduce(|one, other| maker.presences().both(one, other)).unwrap_or_default();
        let presence = self.extend(maker, presence)?;
        self.presence = Some(presence.clone());
        self.filter(presence.not_eq(lit(NOWHERE)))
    }

    /// Takes the rows out of all other worlds.
    pub fn confine(&mut self, maker: &impl ColumnMaker, worlds: &Worlds) -> Result<()> {
        if worlds.is_full() {
            return Ok(());
        }
        self.classes.split(worlds);
        self.narrow(maker, vec![maker.presences().literal(worlds.clone())?])
    }

    /// Applies conditions over `plan`, each in its worlds. One that all the `readers` have is a plain filter.
    pub fn keep_where(
        &mut self,
        maker: &impl ColumnMaker,
        conditions: Forms,
        readers: &Worlds,
    ) -> Result<()> {
        let (shared, partial): (Forms, Forms) =
            conditions.into_iter().partition(|(worlds, _)| readers.is_subset(worlds));
        if let Some(condition) = conjunction(shared.into_iter().map(|(_, condition)| condition)) {
            self.filter(condition)?;
        }
        let mut presences = Vec::new();
        for (worlds, condition) in partial {
            self.classes.split(&worlds);
            let others = maker.presences().literal(without(&all_of(worlds.len()), &worlds))?;
            presences.push(when(condition, lit(EVERYWHERE)).otherwise(others)?);
        }
        self.narrow(maker, presences)
    }

    /// The same rows in a plan that has just a column for each form, for the presence, and for each of `more`.
    pub fn computed(
        mut self,
        maker: &impl ColumnMaker,
        more: &[Expr],
    ) -> Result<(Self, Vec<Expr>)> {
        let mut named = Named::default();
        for expr in
            self.columns.values_mut().flatten().map(|(_, form)| form).chain(&mut self.presence)
        {
            *expr = named.column(maker, expr.clone());
        }
        // These are columns of their own, even if a form is the same.
        named.columns.clear();
        let more = more.iter().map(|expr| named.column(maker, expr.clone())).collect();
        Ok((Self { plan: named.over(self.plan)?, ..self }, more))
    }
}
