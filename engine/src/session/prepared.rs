//! PREPARE keeps a statement's text, and each EXECUTE binds it anew.
//!
//! DataFusion would keep an optimised plan: with tables that may since have been replaced, and with
//! types that were settled before the parameters were known.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard};

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Execute, LogicalPlan, LogicalPlanBuilder, Statement as Command};
use datafusion::sql::sqlparser::tokenizer::Token;
use shapql_planner::corrections;
use shapql_sql::Statement;

use super::Session;
use crate::ErrorKind;
use crate::bind::Bound;
use crate::error::{Outcome, fail};
use crate::runtime::{Warnings, locked};

#[derive(Default)]
pub(super) struct Prepared(Mutex<HashMap<String, Statement>>);

impl Prepared {
    fn all(&self) -> MutexGuard<'_, HashMap<String, Statement>> {
        locked(&self.0)
    }
}

impl Session {
    /// What is left to run of a PREPARE, an EXECUTE or a DEALLOCATE. Any other statement stays.
    pub(super) async fn in_place_of_prepared(
        &self,
        tokens: &Statement,
        bound: Bound,
        state: &SessionState,
        warnings: &Warnings,
    ) -> Outcome<Bound> {
        let LogicalPlan::Statement(command) = &bound.plan else { return Ok(bound) };
        match command {
            Command::Prepare(prepare) => {
                corrections::plan(LogicalPlan::clone(&prepare.input), state)?;
                if self.prepared.all().contains_key(&prepare.name) {
                    return fail(
                        ErrorKind::Data,
                        format!("Prepared statement '{}' already exists", prepare.name),
                    );
                }
                self.prepared.all().insert(prepare.name.clone(), tokens.clone());
            }
            Command::Deallocate(deallocate)
                if self.prepared.all().remove(&deallocate.name).is_some() => {}
            Command::Execute(execute) => {
                let Some(prepared) = self.prepared.all().get(&execute.name).cloned() else {
                    return Ok(bound);
                };
                let bound = self.bind_with_views(&prepared, state, warnings).await?;
                return with_parameters(&prepared, bound, execute, state);
            }
            _ => return Ok(bound),
        }
        Ok(Bound { plan: LogicalPlanBuilder::empty(false).build()?, ..bound })
    }
}

fn with_parameters(
    prepared: &Statement,
    bound: Bound,
    execute: &Execute,
    state: &SessionState,
) -> Outcome<Bound> {
    let LogicalPlan::Statement(Command::Prepare(prepare)) = &bound.plan else { return Ok(bound) };
    let (name, wanted, given) = (&prepare.name, prepare.fields.len(), execute.parameters.len());
    if wanted > 0 && wanted != given {
        return fail(
            ErrorKind::Data,
            format!(
                "Prepared statement '{name}' expects {wanted} parameters, but {given} provided"
            ),
        );
    }
    let mut words = prepared.tokens().filter(|token| !matches!(token, Token::Whitespace(_)));
    let has_stated_types = words.nth(2) == Some(&Token::LParen);
    let mut values = Vec::new();
    for (at, parameter) in execute.parameters.iter().enumerate() {
        let value = corrections::constant(parameter.clone(), state)?;
        values.push(match prepare.fields.get(at) {
            Some(field) if has_stated_types || fits(&value, field) => {
                value.cast_to(field.data_type())?
            }
            _ => value,
        });
    }
    let plan = LogicalPlan::clone(&prepare.input).replace_params_with_values(&values.into())?;
    Ok(Bound { plan, ..bound })
}

/// A type that was only inferred must not round a number: `x >= $1` with 1.5 is not `x >= 1`.
fn fits(value: &ScalarValue, field: &FieldRef) -> bool {
    let there_and_back = || value.cast_to(field.data_type())?.cast_to(&value.data_type());
    !value.data_type().is_numeric()
        || !field.data_type().is_numeric()
        || there_and_back().is_ok_and(|cast_back| cast_back == *value)
}
