//! For `PREVIOUSLY`: the versions of a query, with their answers matched to those of the new one.
//!
//! Columns are matched by name. Of those that are left, aggregates are matched with each other in order, and so are
//! expressions that have no name.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::sql::sqlparser::ast::Ident;
use shapql_plans::build::{columns, select, select_like};
use shapql_plans::identity::Identities;
use shapql_plans::model::ModelRows;
use shapql_sql::{Explain, Game, Method};

use crate::question::{Question, is_derived, ties};
use crate::routes::division_by_zero::null_for_every_division_by_zero;
use crate::routes::{check_explainable, question};
use crate::rules::{EndogenousTables, State};
use crate::subqueries::runnable;
use crate::{Plan, Result, RuledOut, corrections, refuse};

/// What the columns of a query's result are to its answers.
#[derive(Debug, Clone)]
struct Roles {
    fields: Vec<FieldRef>,
    derived: Vec<bool>,
    /// The column that shows each key, if one does.
    keys: Vec<Option<usize>>,
    value: Option<usize>,
}

/// The answers of the new query, for other versions to be matched to.
#[derive(Debug, Clone)]
pub struct NewAnswers {
    roles: Roles,
    /// Those in which the keys of all versions are compared.
    key_types: Vec<DataType>,
    explain: Explain,
}

/// Another version, and which of its columns and keys are those of the new one.
struct Matched {
    question: Question,
    columns: Vec<Option<usize>>,
    keys: Vec<usize>,
}

impl Roles {
    fn of(question: &Question) -> Self {
        let expr = |at: usize| match &question.core {
            LogicalPlan::Projection(node) => node.expr[at].clone().unalias(),
            core => columns(core).swap_remove(at),
        };
        let shown = |&key: &usize| {
            let place =
                |test: &dyn Fn(usize) -> bool| question.visible.iter().position(|&at| test(at));
            place(&|at| at == key).or_else(|| place(&|at| expr(at) == expr(key)))
        };
        Self {
            fields: question.fields.clone(),
            derived: question.visible.iter().map(|&at| is_derived(&question.core, at)).collect(),
            keys: question.keys.iter().map(shown).collect(),
            value: question.value,
        }
    }

    fn name(&self, column: usize) -> &str {
        self.fields[column].name()
    }

    /// For each column of `new`, which of these it is.
    fn matched_to(&self, new: &Self, renamed: &[[String; 2]]) -> Vec<Option<usize>> {
        let new_name = |at: usize| {
            renamed
                .iter()
                .find(|pair| pair[0] == self.name(at))
                .map_or(self.name(at), |pair| &pair[1])
        };
        let has_name = |roles: &Self, at: usize| {
            roles.name(at).chars().all(|letter| letter.is_alphanumeric() || letter == '_')
        };
        let rules: [&dyn Fn(usize, usize) -> bool; 3] = [
            &|old_at, at| new_name(old_at).to_lowercase() == new.name(at).to_lowercase(),
            &|old_at, at| self.derived[old_at] && new.derived[at],
            &|old_at, at| {
                let are_both_named = has_name(self, old_at) && has_name(new, at);
                !(self.derived[old_at] || new.derived[at] || are_both_named)
            },
        ];
        let mut places = vec![None; new.fields.len()];
        for rule in rules {
            for at in 0..places.len() {
                places[at] = places[at].or((0..self.fields.len())
                    .find(|&old_at| !places.contains(&Some(old_at)) && rule(old_at, at)));
            }
        }
        places
    }
}

fn unmatched<T>(cause: String) -> Result<T> {
    refuse(format!("the answers of the two queries cannot be matched: {cause}"))
}

/// The casts of some columns to the types of the keys.
fn as_keys(
    keys: impl Iterator<Item = Expr>,
    types: &[DataType],
    schema: &DFSchema,
) -> Result<Vec<Expr>> {
    Ok(keys
        .zip(types)
        .map(|(key, data_type)| key.cast_to(data_type, schema))
        .collect::<Result<_, _>>()?)
}

impl NewAnswers {
    fn matched(
        &self,
        query: &LogicalPlan,
        renamed: &[[String; 2]],
        tables: EndogenousTables,
        config: &ConfigOptions,
    ) -> Result<Matched> {
        let asked = |game: Option<Game>| {
            let mut explain = self.explain.clone();
            (explain.game, explain.baseline) = (game, None);
            question(query.clone(), &explain, tables, config)
        };
        let (new, mut question) =
            (&self.roles, asked(self.explain.game.clone().filter(|game| *game == Game::Exists))?);
        let mut roles = Roles::of(&question);
        let columns = roles.matched_to(new, renamed);
        match (new.value, roles.value) {
            (Some(value), _) => {
                let is_number = |&at: &usize| roles.derived[at];
                let Some(at) = columns[value].filter(is_number) else {
                    return unmatched(format!(
                        "the old query does not compute `{}`; choose a column that both have with OF",
                        new.name(value)
                    ));
                };
                if roles.value != Some(at) {
                    question = asked(Some(Game::Column(Ident::with_quote('"', roles.name(at)))))?;
                    roles = Roles::of(&question);
                }
            }
            (None, Some(value)) => {
                return unmatched(format!(
                    "only the old query computes the number `{}`",
                    roles.name(value)
                ));
            }
            (None, None) => {}
        }

        let mut free: Vec<usize> = (0..roles.keys.len()).collect();
        let mut take = |wanted: Option<usize>| {
            free.iter().position(|&key| roles.keys[key] == wanted).map(|at| free.remove(at))
        };
        let mut keys: Vec<Option<usize>> =
            new.keys.iter().map(|shown| take(Some(columns[(*shown)?]?))).collect();
        for (key, _) in keys.iter_mut().zip(&new.keys).filter(|(_, shown)| shown.is_none()) {
            *key = take(None);
        }
        let only_new = keys
            .iter()
            .zip(&new.keys)
            .filter(|(key, _)| key.is_none())
            .find_map(|(_, shown)| Some(("new", new.name((*shown)?))));
        let only_old = free.iter().find_map(|&key| Some(("old", roles.name(roles.keys[key]?))));
        match (
            only_new.or(only_old),
            keys.into_iter().collect::<Option<Vec<_>>>().filter(|_| free.is_empty()),
        ) {
            (None, Some(keys)) => Ok(Matched { question, columns, keys }),
            (Some((which, name)), _) => unmatched(format!(
                "only the {which} query has an answer for each `{name}`; give both the same groups, under the same names"
            )),
            _ => unmatched(
                "one has a GROUP BY column that the other has not; select it in both".into(),
            ),
        }
    }

    /// For any version: its keys and then its value, as the new query has them.
    pub fn game(
        &self,
        query: &LogicalPlan,
        tables: EndogenousTables,
        config: &ConfigOptions,
    ) -> Result<LogicalPlan> {
        let Matched { question: Question { game, .. }, keys, .. } =
            self.matched(query, &[], tables, config)?;
        let mut all = columns(&game);
        let mut exprs =
            as_keys(keys.iter().map(|&key| all[key].clone()), &self.key_types, game.schema())?;
        exprs.extend(all.split_off(keys.len()));
        Ok(null_for_every_division_by_zero(runnable(&select(game, exprs)?)?)?)
    }
}

/// The plan whose answers are the new query's after any change of the tables, and the old one's before. `renamed` has
/// the old and the new name of some columns.
pub fn plan(
    [old, new]: [&LogicalPlan; 2],
    renamed: &[[String; 2]],
    explain: &Explain,
    tables: EndogenousTables,
    config: &ConfigOptions,
) -> Result<(Plan, NewAnswers)> {
    if !matches!(explain.method, Method::Auto | Method::Enumerate | Method::Sample) {
        return refuse(format!(
            "METHOD {} does not apply to PREVIOUSLY; use METHOD auto",
            explain.method.name()
        ));
    }
    let ruled_out = RuledOut { lineage: Some("PREVIOUSLY".into()), ..RuledOut::default() };
    let mut plan = crate::plan(new.clone(), explain, tables, config, &ruled_out)?;
    let roles = Roles::of(&question(new.clone(), explain, tables, config)?);
    let mut answers = NewAnswers { roles, key_types: Vec::new(), explain: explain.clone() };
    let Matched { question: earlier, columns: places, keys } =
        answers.matched(old, renamed, tables, config)?;
    let before =
        earlier.answers(runnable(&tables.in_state(&earlier.core, State::Before)?)?, false)?;

    let (mut now, then) = (columns(&plan.answers), columns(&before));
    let (new_keys, old_keys) = (
        now.split_off(places.len()),
        keys.iter().map(|key| then[earlier.fields.len() + key].clone()),
    );
    for ((new_key, old_key), shown) in
        new_keys.iter().zip(old_keys.clone()).zip(&answers.roles.keys)
    {
        let types = [old_key.get_type(before.schema())?, new_key.get_type(plan.answers.schema())?];
        let common = if types[0] == types[1] {
            Some(types[1].clone())
        } else {
            corrections::common_type(&types)
        };
        match common.filter(|_| {
            types[0].is_string() == types[1].is_string() || types.contains(&DataType::Null)
        }) {
            Some(common) => answers.key_types.push(common),
            None => {
                let name = shown.map_or("a GROUP BY column".into(), |at| {
                    format!("`{}`", answers.roles.name(at))
                });
                return unmatched(format!(
                    "{name} is {} in the old query and {} in the new; cast it in one of them",
                    types[0], types[1]
                ));
            }
        }
    }
    let shown = places.iter().zip(&plan.columns).map(|(place, field)| match place {
        Some(at) => Ok(then[*at].clone()),
        None => Ok(lit(ScalarValue::try_from(field.data_type())?)),
    });
    let mut shown = shown.collect::<Result<Vec<_>>>()?;
    shown.extend(as_keys(old_keys, &answers.key_types, before.schema())?);
    now.extend(as_keys(new_keys.into_iter(), &answers.key_types, plan.answers.schema())?);
    (plan.answers, plan.before) = (select(plan.answers, now)?, Some(select(before, shown)?));
    plan.is_sum &= crate::routes::is_sum(&earlier);
    plan.remainders.truncate(1);
    Ok((plan, answers))
}

/// A model as it was bound, with its columns under the names that a reader has for them.
pub fn as_table(query: LogicalPlan) -> Result<LogicalPlan> {
    let query = LogicalPlanBuilder::from(query).alias("model")?.build()?;
    let names = query.schema().as_ref().clone().strip_qualifiers();
    select_like(query.clone(), columns(&query), &names)
}

/// Such a model, fit to be run, and what its readers scan in its place.
pub fn model(
    query: LogicalPlan,
    number: usize,
    tables: EndogenousTables,
    config: &ConfigOptions,
) -> Result<(LogicalPlan, ModelRows)> {
    check_explainable(&query)?;
    let query = corrections::explained(query, config)?;
    let fields = query
        .schema()
        .fields()
        .iter()
        .map(|field| Field::new(field.name(), field.data_type().clone(), true));
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    let derived = (0..schema.fields().len()).map(|at| is_derived(&query, at)).collect();
    let query = runnable(&ties::within(&query, &Identities::new(tables.numbered, "__tie_"))?)?;
    Ok((null_for_every_division_by_zero(query)?, ModelRows { model: number, schema, derived }))
}
