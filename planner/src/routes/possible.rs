//! The answers that the whole database does not give, and that a part of it may.
//!
//! ```text
//! Q(id) :- dept, NOT exists(Q1)        any of: SELECT id FROM dept
//! ```

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{FetchType, LogicalPlan, LogicalPlanBuilder, lit};
use shapql_plans::build::{columns, select, union};
use shapql_plans::feed;

use super::division_by_zero::null_for_division_by_zero;
use super::game::{Form, Game};
use crate::rules::{Program, Rule, plain_rule};
use crate::{Result, opaque};

/// For a presence game in which players can take an answer away.
#[derive(Debug)]
pub struct Possible {
    /// The keys of all possible answers, and perhaps more. None if the query is run on each set of players.
    pub keys: Option<LogicalPlan>,
    /// Given keys as its feed, rows like those of the answers.
    pub answers: LogicalPlan,
    /// What the outermost LIMIT allows.
    pub limit: Option<usize>,
}

/// Rules without symbols that have at least the rows which `rule` can have.
fn widened(program: &Program, rule: &Rule) -> Result<Vec<Rule>> {
    let conditions = rule.conditions.iter().filter(|condition| !program.is_symbolic(condition));
    let conditions = conditions
        .map(|condition| null_for_division_by_zero(program, condition))
        .collect::<Result<_, _>>()?;
    let mut rules = vec![Rule { atoms: rule.atoms.clone(), conditions, head: Vec::new() }];
    for expr in &rule.head {
        let values = match program.is_symbolic(expr) {
            false => vec![null_for_division_by_zero(program, expr)?],
            true if program.data_type(expr)? == DataType::Boolean && rules.len() < 100 => {
                [Some(true), Some(false), None].map(|truth| lit(ScalarValue::Boolean(truth))).into()
            }
            true => return opaque("a possible answer that has an aggregate or a subquery's value"),
        };
        let with =
            |rule: &Rule, value| Rule { head: [&rule.head[..], &[value]].concat(), ..rule.clone() };
        rules = rules
            .iter()
            .flat_map(|rule| values.iter().map(|value| with(rule, value.clone())))
            .collect();
    }
    Ok(rules)
}

impl Possible {
    pub(super) fn of(game: &Game) -> Result<Option<Self>> {
        let (question, program) = (game.question, &game.flattener.program);
        let keys = match &game.form {
            _ if !game.explain.has_possible_answers() || question.value.is_some() => {
                return Ok(None);
            }
            Form::Positive(_) => return Ok(None),
            Form::Presence(rules) => {
                let rules =
                    rules.iter().map(|rule| widened(program, rule)).collect::<Result<Vec<_>>>()?;
                Some(
                    LogicalPlanBuilder::from(union(rules.iter().flatten().map(plain_rule))?)
                        .distinct()?
                        .build()?,
                )
            }
            _ => None,
        };
        let given = feed::scan(
            question.keys.iter().map(|&at| question.core.schema().field(at).data_type().clone()),
        )?;
        let (all, schema) = (columns(&given), std::sync::Arc::clone(given.schema()));
        let order =
            all.iter().zip(schema.fields()).filter(|column| !column.1.data_type().is_nested());
        let order: Vec<_> = order.map(|column| column.0.clone().sort(true, false)).collect();
        let sorted = LogicalPlanBuilder::from(given).distinct()?;
        let sorted = if order.is_empty() { sorted } else { sorted.sort(order)? };
        let answers = select(sorted.build()?, [question.shown(&all)?, all].concat())?;
        let limit = question.limit.as_ref().map(|limit| limit.get_fetch_type()).transpose()?;
        Ok(Some(Self {
            keys,
            answers,
            limit: if let Some(FetchType::Literal(rows)) = limit { rows } else { None },
        }))
    }
}
