//! The safe plan of a hierarchical query without self-joins.
//!
//! ```text
//! Q(city) :- emp(dept), dept(dept, city)
//!
//! any by city
//!   all of
//!     any emp by dept
//!     any dept by dept, city
//! ```
//!
//! The inputs of each step have no player in common, so the lineage comes out read-once.

use std::collections::BTreeSet;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, LogicalPlan, cast, lit};
use serde::{Deserialize, Serialize};
use shapql_plans::build::{product, select};
use shapql_plans::feed;
use shapql_sql::{Kind, Method};

use super::game::{Form, Game};
use super::{Route, Routed};
use crate::rules::{Conjunctive, Program, Rule, show, uncast};
use crate::{Result, refuse};

/// How to build every answer's lineage from the atoms' rows, without joining them.
#[derive(Debug, Serialize, Deserialize)]
pub struct SafePlan {
    /// The rows of each atom.
    pub inputs: Vec<Input>,
    /// The type of each variable.
    #[serde(skip)]
    pub variables: Vec<DataType>,
    /// It gives one row for each answer.
    pub root: Step,
    /// Where the columns of an answer come from.
    pub keys: Vec<Key>,
}

/// The rows of one atom that meet its own conditions.
#[derive(Debug, Serialize, Deserialize)]
pub struct Input {
    /// A column for each of `variables`, then the player.
    #[serde(skip)]
    pub plan: LogicalPlan,
    /// The atom's variables.
    pub variables: Vec<usize>,
    /// Its table, if that is endogenous.
    pub table: Option<usize>,
}

/// A relation over variables in which each row has a lineage.
#[derive(Debug, Serialize, Deserialize)]
pub enum Step {
    /// The rows of an input.
    Rows(usize),
    /// An independent project onto these variables: the OR of each group's rows.
    Any(Vec<usize>, Box<Step>),
    /// An independent join: the AND of matching rows.
    All(Vec<Step>),
}

/// A column of the answer.
#[derive(Debug, Serialize, Deserialize)]
pub enum Key {
    /// The value of a variable.
    Variable(usize),
    /// The same in every answer.
    Constant(#[serde(with = "shapql_plans::wire::scalar")] ScalarValue),
}

pub(super) fn plan(game: &mut Game) -> Result<Option<Routed>> {
    let method = game.explain.method;
    let is_forced = matches!(method, Method::SafePlan | Method::Stretch);
    let found = match &game.form {
        _ if game.question.value.is_some() => {
            Err("it explains the presence of an answer, and this game is about a value".into())
        }
        _ if game.recurses() => Err("the query is recursive".into()),
        Form::Positive(_) if game.needs_terms() && method != Method::Stretch => {
            Err("it gives no DETAILS, and knows no CHANGE".into())
        }
        Form::Positive(_) if game.needs_terms() => return Ok(None),
        Form::Positive(rules) => safe_query(game, rules),
        Form::Opaque(_) => return Ok(None),
        _ => Err("the query has negation, an outer join or an aggregate".into()),
    };
    let query = match found {
        Err(reason) if is_forced => {
            let name = method.name();
            return refuse(format!("METHOD {name} does not apply: {reason}; use METHOD auto"));
        }
        Ok(query)
            if (is_forced || method == Method::Auto) && game.explain.kind != Kind::Lineage =>
        {
            query
        }
        _ => return Ok(None),
    };
    let program = &game.flattener.program;
    let types = query.rule.head.iter().map(|expr| program.data_type(expr));
    let heads = feed::scan(types.collect::<Result<Vec<_>>>()?)?;
    let plan = query.safe_plan(program)?;
    Ok(Some(Routed {
        steps: query.step_text(&plan.root, 0),
        route: Route::Safe(plan),
        answers: game.answers_from(heads)?,
        method: if is_forced { method.name() } else { "safe_plan" },
    }))
}

/// The query, if it has a safe plan, and otherwise why it has none.
fn safe_query<'r>(game: &Game, rules: &'r [Rule]) -> Result<Conjunctive<'r>, String> {
    let [rule] = rules else { return Err("the query is a union".into()) };
    let query = Conjunctive::new(&game.flattener.program, rule);
    let mut seen = BTreeSet::new();
    let mut endogenous = rule.atoms.iter().filter_map(|atom| Some((atom, atom.players.first()?.0)));
    if let Some(witness) = query.witness_text() {
        Err(format!("the query is not hierarchical ({witness})"))
    } else if let Some((atom, _)) = endogenous.find(|(_, table)| !seen.insert(*table)) {
        Err(format!("the query has a self-join of `{}`", atom.name))
    } else if let Some(link) = query.links.first() {
        Err(format!("`{}` ties tables together other than by equality", show(link)))
    } else if seen.iter().any(|&table| game.flattener.players.tables[table].grouped) {
        Err("with BY, different rows can be the same player".into())
    } else if rule.atoms.iter().any(|atom| atom.repeats) {
        Err("with UNNEST, different rows can be the same player".into())
    } else if rule.atoms.is_empty() {
        Err("the query reads no table".into())
    } else {
        Ok(query)
    }
}

impl Conjunctive<'_> {
    /// The query must be hierarchical, with at least one atom and no link.
    fn safe_plan(&self, program: &Program) -> Result<SafePlan> {
        let mut variables = Vec::new();
        for variable in &self.variables {
            let types = variable.members.iter().map(|(_, expr)| program.data_type(expr));
            let types = types.collect::<Result<Vec<_>>>()?;
            // The members' types are one type, or all text, or all signed integers.
            variables.extend(types.into_iter().max_by_key(DataType::primitive_width));
        }
        let inputs = (0..self.rule.atoms.len()).map(|atom| self.input(program, atom, &variables));
        let inputs = inputs.collect::<Result<_>>()?;
        let keys = self.head.iter().zip(&self.rule.head).map(|(variable, expr)| match variable {
            Some(variable) => Key::Variable(*variable),
            None => Key::Constant(
                uncast(program, expr).as_literal().cloned().unwrap_or(ScalarValue::Null),
            ),
        });
        let fixed = (0..variables.len()).filter(|&at| self.variables[at].is_fixed).collect();
        let root = self.step(&(0..self.rule.atoms.len()).collect(), &fixed);
        Ok(SafePlan { inputs, variables, root, keys: keys.collect() })
    }

    /// The rows of one atom. A variable that it has twice is a condition, and NULL joins nothing.
    fn input(&self, program: &Program, atom: usize, types: &[DataType]) -> Result<Input> {
        let (mut conditions, mut exprs, mut variables) =
            (self.filters[atom].clone(), Vec::<Expr>::new(), Vec::new());
        for (at, variable) in self.variables.iter().enumerate() {
            for (_, expr) in variable.members.iter().filter(|member| member.0 == atom) {
                let fits = program.data_type(expr)? == types[at];
                let expr = if fits { expr.clone() } else { cast(expr.clone(), types[at].clone()) };
                if let Some(first) = exprs.last().filter(|_| variables.last() == Some(&at)) {
                    conditions.push(first.clone().eq(expr));
                    continue;
                }
                if variable.atoms.len() > 1 {
                    conditions.push(expr.clone().is_not_null());
                }
                exprs.push(expr);
                variables.push(at);
            }
        }
        let atom = &self.rule.atoms[atom];
        let (table, player) = atom.players.first().cloned().unzip();
        exprs.push(player.unwrap_or(lit(ScalarValue::Null)));
        Ok(Input {
            plan: select(product([atom.plan.clone()], conditions)?, exprs)?,
            variables,
            table,
        })
    }

    /// The lineage of `atoms` for each value of the `bound` variables that they have.
    fn step(&self, atoms: &BTreeSet<usize>, bound: &BTreeSet<usize>) -> Step {
        let free =
            (0..self.variables.len()).filter(|&at| !self.variables[at].atoms.is_disjoint(atoms));
        let (kept, free): (Vec<usize>, Vec<usize>) = free.partition(|at| bound.contains(at));

        // One atom: any of its rows.
        if let (1, Some(&atom)) = (atoms.len(), atoms.first()) {
            return Step::Any(kept, Step::Rows(atom).into());
        }

        // Variables that every atom has: any of their values, each with players of its own.
        let roots: Vec<usize> =
            free.iter().copied().filter(|&at| self.variables[at].atoms == *atoms).collect();
        if !roots.is_empty() {
            return Step::Any(
                kept,
                self.step(atoms, &bound.iter().copied().chain(roots).collect()).into(),
            );
        }

        // Else the atoms fall into parts, all of which must hold. In a hierarchy, an atom's part is
        // the widest set of any of its variables.
        let part = |&atom: &usize| {
            let sets =
                free.iter().map(|&at| &self.variables[at].atoms).filter(|set| set.contains(&atom));
            sets.max_by_key(|set| set.len()).cloned().unwrap_or([atom].into())
        };
        let parts: BTreeSet<_> = atoms.iter().map(part).collect();
        Step::All(parts.iter().map(|part| self.step(part, bound)).collect())
    }

    fn step_text(&self, step: &Step, depth: usize) -> String {
        let (line, below) = match step {
            Step::Rows(atom) => (self.atom_text(*atom, false), &[][..]),
            Step::Any(kept, input) => {
                let kept: Vec<_> = kept.iter().map(|&variable| self.name(variable)).collect();
                let kept = kept.join(", ");
                (format!("independent project onto ({kept})"), std::slice::from_ref(&**input))
            }
            Step::All(inputs) => ("independent join".to_owned(), &inputs[..]),
        };
        let below = below.iter().map(|step| format!("\n{}", self.step_text(step, depth + 1)));
        format!("{}{line}{}", "  ".repeat(depth), below.collect::<String>())
    }
}
