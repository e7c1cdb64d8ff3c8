//! The rows that a rule has on the whole database. Each block becomes a grouped left join:
//!
//! ```text
//! Q(id) :- dept, id = 1 OR exists(Q1)        Q1[id] :- emp, dept = id
//!
//! SELECT id FROM dept LEFT JOIN (SELECT dept, COUNT(*) n FROM emp GROUP BY dept) ON dept = id
//! WHERE id = 1 OR n IS NOT NULL
//! ```

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::common::exec_err;
use datafusion::functions_aggregate::expr_fn::{count, min};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, ident, lit, when};
use shapql_plans::build::{columns, product, same, select, select_as, union};
use shapql_plans::constants::value_of;
use shapql_plans::function::{Function, on_columns};

use super::program::{Meaning, Program, Rule};
use super::to_plan::{keys, possible_rows};
use crate::{Result, opaque};

/// The head of `rule`. `caller` has the rows of the enclosing rule.
pub(crate) fn evaluate(
    program: &Program,
    rule: &Rule,
    parameters: &[String],
    caller: Option<&LogicalPlan>,
) -> Result<LogicalPlan> {
    let possible = possible_rows(program, rule, parameters, caller)?;
    let mut rows = possible.clone();
    for (block, names) in program.symbols_by_block(rule.conditions.iter().chain(&rule.head)) {
        rows = attach(program, rows, &possible, block, &names)?;
    }
    let conditions = rule.conditions.iter().filter(|condition| program.is_symbolic(condition));
    select(product([rows], conditions.cloned())?, rule.head.iter().cloned())
}

/// `rows` with a column for each of a block's symbols.
fn attach(
    program: &Program,
    rows: LogicalPlan,
    possible: &LogicalPlan,
    number: usize,
    symbols: &[&str],
) -> Result<LogicalPlan> {
    let block = &program.blocks[number];
    let keys = keys(block);
    let members = union(block.rules.iter().map(|rule| {
        let rule = Rule { head: [&keys[..], &rule.head].concat(), ..rule.clone() };
        evaluate(program, &rule, &block.parameters, Some(possible))
    }))?;
    let member = columns(&members);
    let (own_keys, head) = member.split_at(keys.len());
    let result = |at: usize| ident(format!("__block_{}", keys.len() + at));
    let (mut aggregates, mut outputs) = (vec![count(lit(1))], columns(&rows));
    for &name in symbols {
        let value = result(aggregates.len());
        let output = match &program.symbols[name].meaning {
            Meaning::Exists => result(0).is_not_null(),
            Meaning::Window(_) => return opaque("a window function"),
            Meaning::Only { .. } | Meaning::Single => {
                aggregates.push(min(head[0].clone()));
                when(AT_MOST_ONE.call([result(0)]), value).end()?
            }
            Meaning::Aggregate { ascends: Some(_), .. } => return opaque("an ordered aggregate"),
            Meaning::Aggregate { function, distinct, arguments, .. } => {
                let filter = Some(Box::new(head[arguments.end].clone()));
                // Some arguments, such as a delimiter, must be seen to be constants.
                let argument = |at: usize| match block.rules.first().map(|rule| &rule.head[at]) {
                    Some(first)
                        if value_of(first).is_some()
                            && block.rules.iter().all(|rule| rule.head[at] == *first) =>
                    {
                        first.clone()
                    }
                    _ => head[at].clone(),
                };
                let later = (arguments.start + 1..arguments.end).map(argument);
                let (function, arguments) = (
                    Arc::clone(function),
                    head[arguments.clone()].iter().take(1).cloned().chain(later).collect(),
                );
                let of_nothing = function.default_value(&program.data_type(&ident(name))?)?;
                let call = AggregateFunction::new_udf(
                    function,
                    arguments,
                    *distinct,
                    filter,
                    vec![],
                    None,
                );
                aggregates.push(Expr::AggregateFunction(call));
                when(result(0).is_null(), lit(of_nothing)).otherwise(value)?
            }
        };
        outputs.push(output.alias(name));
    }
    let named = aggregates.into_iter().enumerate().map(|(at, call)| call.alias(format!("__{at}")));
    let groups = LogicalPlanBuilder::from(members).aggregate(own_keys.to_vec(), named)?.build()?;
    let groups = select_as(groups.clone(), "__block_", columns(&groups))?;
    let on: Vec<Expr> =
        keys.iter().zip(columns(&groups)).map(|(key, column)| same(key, &column)).collect();
    Ok(LogicalPlanBuilder::from(rows)
        .join_on(groups, JoinType::Left, on)?
        .project(outputs)?
        .build()?)
}

/// True, or an error if its argument is above 1.
pub(crate) static AT_MOST_ONE: Function = Function {
    name: "at_most_one",
    returns: |_| DataType::Boolean,
    body: |arguments, _| {
        on_columns(arguments, |counts| {
            if counts[0].as_primitive::<Int64Type>().iter().flatten().any(|count| count > 1) {
                return exec_err!(
                    "a subquery that stands for one value returned more than one row"
                );
            }
            Ok(Arc::new(BooleanArray::from(vec![true; counts[0].len()])))
        })
    },
};
