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

use crate::Result;
use crate::hierarchy::{Conjunctive, uncast};
use crate::lower::{product, select};
use crate::rule::Program;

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
    Constant(#[serde(with = "crate::wire::scalar")] ScalarValue),
}

impl Conjunctive<'_> {
    /// The query must be hierarchical, with at least one atom and no link.
    pub fn safe_plan(&self, program: &Program) -> Result<SafePlan> {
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
        let (table, player) = atom.player.clone().unzip();
        exprs.push(player.unwrap_or(lit(ScalarValue::Null)));
        Ok(Input {
            plan: select(product([atom.plan.clone()], conditions)?, exprs)?,
            variables,
            table,
        })
    }

    /// The lineage of `atoms` for each value of the `bound` variables that they have.
    fn step(&self, atoms: &BTreeSet<usize>, bound: &BTreeSet<usize>) -> Step {
        let own =
            (0..self.variables.len()).filter(|&at| !self.variables[at].atoms.is_disjoint(atoms));
        let (kept, free): (Vec<usize>, Vec<usize>) = own.partition(|at| bound.contains(at));
        if let (1, Some(&atom)) = (atoms.len(), atoms.first()) {
            return Step::Any(kept, Step::Rows(atom).into());
        }
        let roots: Vec<usize> =
            free.iter().copied().filter(|&at| self.variables[at].atoms == *atoms).collect();
        if !roots.is_empty() {
            return Step::Any(
                kept,
                self.step(atoms, &bound.iter().copied().chain(roots).collect()).into(),
            );
        }
        // In a hierarchy, an atom's connected part is the widest set of any of its variables.
        let part = |&atom: &usize| {
            let sets =
                free.iter().map(|&at| &self.variables[at].atoms).filter(|set| set.contains(&atom));
            sets.max_by_key(|set| set.len()).cloned().unwrap_or([atom].into())
        };
        let parts: BTreeSet<_> = atoms.iter().map(part).collect();
        Step::All(parts.iter().map(|part| self.step(part, bound)).collect())
    }
}
