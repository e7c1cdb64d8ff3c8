//! The inputs of a safe plan. The one with most of the answer's columns decides the buckets.

use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use shapql_plans::build::{columns, product, select, select_as};

use super::{Deal, by_columns, by_join};
use crate::{Key, Result, SafePlan, Step};

impl SafePlan {
    /// The columns of the key that an input has, each with its column there.
    pub(super) fn keys_in(&self, input: usize) -> Vec<(usize, usize)> {
        let place = |(at, key): (usize, &Key)| match key {
            Key::Variable(variable) => {
                Some((at, self.inputs[input].variables.iter().position(|known| known == variable)?))
            }
            Key::Constant(_) => None,
        };
        self.keys.iter().enumerate().filter_map(place).collect()
    }

    /// The input whose rows decide the buckets.
    pub(super) fn anchor(&self) -> usize {
        (0..self.inputs.len()).max_by_key(|&input| self.keys_in(input).len()).unwrap_or(0)
    }

    pub(super) fn spread(&self, deal: &Deal) -> Result<Vec<LogicalPlan>> {
        let deciding = self.keys_in(self.anchor());
        let (mut dealt, mut pending) = (Vec::new(), Vec::new());
        for (at, input) in self.inputs.iter().enumerate() {
            let mut input_keys = self.keys_in(at);
            input_keys.retain(|key| deciding.iter().any(|other| other.0 == key.0));
            match input_keys.len() == deciding.len() {
                true => dealt.push((
                    at,
                    by_columns(input.plan.clone(), input_keys.iter().map(|key| key.1), deal)?,
                )),
                false => pending.push(at),
            }
        }
        let shared = |pending_at: usize, other: usize| -> Vec<(usize, usize)> {
            let place = |(at, variable)| {
                Some((at, self.inputs[other].variables.iter().position(|v| v == variable)?))
            };
            self.inputs[pending_at].variables.iter().enumerate().filter_map(place).collect()
        };
        // The more variables two inputs share, the fewer buckets a row goes to.
        while let Some((at, (other, rows))) = (0..pending.len())
            .flat_map(|at| dealt.iter().map(move |other| (at, other)))
            .max_by_key(|&(at, other)| shared(pending[at], other.0).len())
        {
            let joining = pending.remove(at);
            let rows = by_join(self.inputs[joining].plan.clone(), rows, &shared(joining, *other))?;
            dealt.push((joining, rows));
        }
        dealt.sort_by_key(|input| input.0);
        Ok(dealt.into_iter().map(|input| input.1).collect())
    }

    /// The keys of the answers, by the same steps and so without the whole join.
    pub(super) fn distinct_keys(&self) -> Result<LogicalPlan> {
        let (rows, variables) = self.rows_of(&self.root)?;
        let key = |key: &Key| match key {
            Key::Constant(value) => Some(lit(value.clone())),
            Key::Variable(variable) => column_of(&variables, *variable),
        };
        select(rows, self.keys.iter().filter_map(key))
    }

    /// A step's rows, and the column of each of its variables.
    fn rows_of(&self, step: &Step) -> Result<(LogicalPlan, Vec<(usize, Expr)>)> {
        match step {
            Step::Rows(at) => {
                let input = &self.inputs[*at];
                Ok((
                    input.plan.clone(),
                    input.variables.iter().copied().zip(columns(&input.plan)).collect(),
                ))
            }
            Step::Any(kept, input) => {
                let (rows, variables) = self.rows_of(input)?;
                // A plan needs a column even if no variable is kept.
                let exprs = kept
                    .iter()
                    .filter_map(|&variable| column_of(&variables, variable))
                    .chain(kept.is_empty().then(|| lit(true)));
                let rows = LogicalPlanBuilder::from(select(rows, exprs)?).distinct()?.build()?;
                let variables = kept.iter().copied().zip(columns(&rows)).collect();
                Ok((rows, variables))
            }
            Step::All(inputs) => {
                let (mut plans, mut conditions, mut variables) =
                    (Vec::new(), Vec::new(), Vec::new());
                for (at, input) in inputs.iter().enumerate() {
                    let (rows, input_variables) = self.rows_of(input)?;
                    let exprs = input_variables
                        .iter()
                        .map(|variable| variable.1.clone())
                        .chain([lit(true)]);
                    let rows = select_as(rows, &format!("__input_{at}_"), exprs)?;
                    for ((variable, _), column) in input_variables.into_iter().zip(columns(&rows)) {
                        match column_of(&variables, variable) {
                            Some(first) => conditions.push(first.eq(column)),
                            None => variables.push((variable, column)),
                        }
                    }
                    plans.push(rows);
                }
                Ok((product(plans, conditions)?, variables))
            }
        }
    }
}

fn column_of(variables: &[(usize, Expr)], variable: usize) -> Option<Expr> {
    variables.iter().find(|pair| pair.0 == variable).map(|pair| pair.1.clone())
}
