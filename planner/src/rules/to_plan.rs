//! Rules as DataFusion plans: a product of atoms under a filter, which its optimiser makes joins of.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{
    BinaryExpr, Expr, LogicalPlan, LogicalPlanBuilder, Operator, ident, lit,
};
use shapql_plans::build::{columns, product, select};

use super::program::{Block, Program, Rule};
use crate::Result;

/// The head of a rule without symbols or parameters.
pub(crate) fn plain_rule(rule: &Rule) -> Result<LogicalPlan> {
    let atoms = rule.atoms.iter().map(|atom| atom.plan.clone());
    select(product(atoms, rule.conditions.iter().cloned())?, rule.head.iter().cloned())
}

/// The columns that a block's rows are looked up by. There is always one.
pub(crate) fn keys(block: &Block) -> Vec<Expr> {
    if block.parameters.is_empty() {
        vec![lit(true)]
    } else {
        block.parameters.iter().map(ident).collect()
    }
}

/// The combinations of rows that meet a rule's plain conditions: all that any set of players can
/// make present. Its `parameters` are among the columns.
///
/// If the rule equates each parameter with its own columns, they are computed from those. Else they
/// take each combination of values that they have in `caller`, the possible rows of the enclosing rule.
pub(crate) fn possible_rows(
    program: &Program,
    rule: &Rule,
    parameters: &[String],
    caller: Option<&LogicalPlan>,
) -> Result<LogicalPlan> {
    let mut conditions: Vec<Expr> = rule
        .conditions
        .iter()
        .filter(|condition| !program.is_symbolic(condition))
        .cloned()
        .collect();
    let mut inputs: Vec<LogicalPlan> = rule.atoms.iter().map(|atom| atom.plan.clone()).collect();
    let (mut computed, mut own_conditions) = (Vec::new(), conditions.clone());
    for name in parameters {
        let parameter = ident(name);
        let data_type = program.data_type(&parameter)?;
        let binding = own_conditions.iter().enumerate().find_map(|(at, condition)| {
            let (column, op) = equated(condition, &parameter)?;
            let fits = rule.covers(column) && program.data_type(column).ok()? == data_type;
            // A float can equal a parameter without being it: 0 and -0.
            (fits && !data_type.is_floating() && data_type != DataType::Null)
                .then(|| (at, column.clone(), op))
        });
        if let Some((at, column, op)) = binding {
            own_conditions[at] =
                if op == Operator::Eq { column.clone().is_not_null() } else { lit(true) };
            computed.push(column.alias(name));
        }
    }
    if let Some(caller) = caller.filter(|_| computed.len() < parameters.len()) {
        let values =
            LogicalPlanBuilder::from(caller.clone()).project(parameters.iter().map(ident))?;
        inputs.push(values.distinct()?.build()?);
        return product(inputs, conditions);
    }
    conditions = own_conditions;
    if computed.is_empty() {
        return product(inputs, conditions);
    }
    let (early, late): (Vec<_>, Vec<_>) = conditions.into_iter().partition(|c| rule.covers(c));
    let rows = product(inputs, early)?;
    let all = columns(&rows).into_iter().chain(computed).collect::<Vec<_>>();
    product([LogicalPlanBuilder::from(rows).project(all)?.build()?], late)
}

/// What `condition` equates with `parameter`, and by which operator.
fn equated<'a>(condition: &'a Expr, parameter: &Expr) -> Option<(&'a Expr, Operator)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return None };
    let other =
        if **left == *parameter { right } else { (**right == *parameter).then_some(left)? };
    matches!(op, Operator::Eq | Operator::IsNotDistinctFrom).then_some((other, *op))
}
