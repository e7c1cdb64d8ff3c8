//! A multiple of one SUM or COUNT over plain joins. Each joined row's amount is split among its players.
//!
//! ```text
//! SELECT city, SUM(salary) / 12.0 FROM dept JOIN emp ON id = dept GROUP BY city
//!
//! SELECT city, dept.player, emp.player, salary * (1 / 12.0) FROM dept, emp WHERE id = dept
//! ```

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, cast, lit, when,
};
use shapql_plans::build::{columns, select};
use shapql_plans::feed;
use shapql_plans::grouping_sets::has_sets;
use shapql_plans::inspect::{call, has_subquery};
use shapql_plans::numbers::{constant, places};
use shapql_sql::{Baseline, Explain, Method};

use super::game::{Form, Game};
use super::joined_rows::{JoinedRows, join};
use super::{Route, Routed};
use crate::Result;
use crate::rules::{Copies, Rule};

pub(super) fn plan(game: &mut Game) -> Result<Option<Routed>> {
    let (Form::Aggregate(members), Some((node, value))) = (&game.form, &game.question.aggregate)
    else {
        return Ok(None);
    };
    let Explain { method, exact, details, baseline, .. } = *game.explain;
    let is_allowed = method == Method::Auto
        && !exact
        && !details
        && !game.recurses()
        && !game.explain.is_change()
        && baseline.is_none_or(|baseline| baseline == Baseline::Number(0.0));
    if !is_allowed || !members.iter().all(Rule::is_plain) {
        return Ok(None);
    }
    let Some(amount) = amount(node, value)? else { return Ok(None) };

    let is_one_table = matches!(&members[..], [rule] if matches!(&rule.atoms[..], [atom]
        if !atom.repeats && matches!(atom.players[..], [(table, _)] if !game.flattener.players.tables[table].grouped)));
    // A join is kept for the answers, with the columns that they need, and so is what a filter leaves.
    let keeps_join = members
        .iter()
        .any(|rule| rule.atoms.len() > 1 || is_one_table && !rule.conditions.is_empty())
        && !has_subquery(&game.question.core)
        && !has_sets(node);
    let needed = if keeps_join { needed_columns(node) } else { Vec::new() };
    let key = if node.group_expr.is_empty() { vec![lit(true)] } else { node.group_expr.clone() };
    let width = key.len();
    let exprs: Vec<Expr> = key
        .into_iter()
        .chain([amount])
        .chain(needed.iter().map(|&column| column.clone().into()))
        .collect();
    let rules = game.flattener.project(&node.input, &exprs, None, Copies::Count)?;
    let (joined, tables) = join(rules, game.flattener.players.tables)?;

    let (source, feed) =
        if keeps_join { (feed::scan_of(&joined)?, Some(joined)) } else { (joined, None) };
    let all = columns(&source);
    let (key, amount, kept, players) =
        (&all[..width], &all[width..=width], &all[width + 1..], &all[exprs.len()..]);
    let plan = select(source.clone(), [key, players, amount].concat())?;
    let answers = match keeps_join {
        true => answers_over(game, node, source, kept.iter().zip(needed))?,
        false => game.answers()?,
    };
    Ok(Some(Routed {
        route: Route::Shares(JoinedRows { feed, plan, tables, is_one_table }),
        answers,
        method: "closed_form",
        steps: "join the atoms; split each joined row's amount equally among its players".into(),
    }))
}

/// The columns of its input that an aggregate reads.
pub(super) fn needed_columns(node: &Aggregate) -> Vec<&Column> {
    let all = node.group_expr.iter().chain(&node.aggr_expr).flat_map(Expr::column_refs);
    all.collect::<BTreeSet<_>>().into_iter().collect()
}

/// The answers, with `rows` as the input of the aggregate. `names` has their columns' names there.
pub(super) fn answers_over<'a>(
    game: &Game,
    node: &Aggregate,
    rows: LogicalPlan,
    names: impl Iterator<Item = (&'a Expr, &'a Column)>,
) -> Result<LogicalPlan> {
    let named = names
        .map(|(column, name)| column.clone().alias_qualified(name.relation.clone(), &name.name));
    let input = Arc::new(LogicalPlanBuilder::from(rows).project(named)?.build()?);
    let core = game.question.core.clone().transform_down(|plan| match plan {
        LogicalPlan::Aggregate(aggregate) if aggregate == *node => {
            let narrowed =
                Aggregate::try_new(Arc::clone(&input), aggregate.group_expr, aggregate.aggr_expr)?;
            Ok(Transformed::yes(LogicalPlan::Aggregate(narrowed)))
        }
        other => Ok(Transformed::no(other)),
    });
    game.question.answers(core?.data, false)
}

/// `value` as a constant factor times what is left of it.
pub(super) fn unscaled<'a>(node: &Aggregate, value: &'a Expr) -> Result<(f64, &'a Expr)> {
    let data_type = value.get_type(&node.schema)?;
    let (factor, inner) = match value {
        Expr::Alias(alias) => (Some(1.0), &alias.expr),
        Expr::Negative(inner) => (Some(-1.0), inner),
        Expr::Cast(inner) => {
            let keeps_digits = data_type.is_numeric()
                && places(&data_type) >= places(&inner.expr.get_type(&node.schema)?);
            (keeps_digits.then_some(1.0), &inner.expr)
        }
        Expr::BinaryExpr(binary) => {
            match (binary.op, constant(&binary.left), constant(&binary.right)) {
                (Operator::Multiply, factor @ Some(_), _) => (factor, &binary.right),
                (Operator::Multiply, _, factor) => (factor, &binary.left),
                (Operator::Divide, _, divisor) if data_type.is_floating() => {
                    (divisor.map(f64::recip), &binary.left)
                }
                _ => return Ok((1.0, value)),
            }
        }
        _ => return Ok((1.0, value)),
    };
    match factor.filter(|factor| factor.is_finite()) {
        Some(factor) => unscaled(node, inner).map(|(more, rest)| (factor * more, rest)),
        None => Ok((1.0, value)),
    }
}

/// If `value` is a multiple of one SUM or COUNT: what a row of the input adds to it, as a double.
pub(super) fn amount(node: &Aggregate, value: &Expr) -> Result<Option<Expr>> {
    let (factor, value) = unscaled(node, value)?;
    let data_type = value.get_type(&node.schema)?;
    match value {
        Expr::Column(column) => {
            let at = node.schema.index_of_column(column)?.checked_sub(node.group_expr.len());
            let Some(call) = at.map(|at| call(&node.aggr_expr[at])).transpose()? else {
                return Ok(None);
            };
            let amount = match (call.func.name(), &call.params.args[..]) {
                _ if call.params.distinct
                    || !(data_type.is_numeric() || matches!(data_type, DataType::Duration(_))) =>
                {
                    return Ok(None);
                }
                ("sum", [argument]) => argument.clone(),
                ("count", [argument]) => argument.clone().is_not_null(),
                _ => return Ok(None),
            };
            let amount = cast(amount, DataType::Float64);
            let amount = if factor == 1.0 { amount } else { amount * lit(factor) };
            Ok(Some(match call.params.filter {
                Some(filter) => when(*filter, amount).end()?,
                None => amount,
            }))
        }
        _ => Ok(None),
    }
}
