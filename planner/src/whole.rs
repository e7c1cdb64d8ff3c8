//! A query in a form that DataFusion runs rightly on the whole database.
//!
//! DataFusion 55 cannot run every subquery (EXISTS in a select list, deep correlation), loses the
//! NULLs of a NOT IN under an OR, and the row of an aggregate over nothing. So subqueries become
//! left joins here, through their rules:
//!
//! ```text
//! SELECT … FROM dept WHERE id = 1 OR EXISTS (SELECT 1 FROM emp WHERE dept = id)
//! SELECT … FROM dept LEFT JOIN (SELECT dept, COUNT(*) n FROM emp GROUP BY dept) ON dept = id
//!          WHERE id = 1 OR n IS NOT NULL
//! ```

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{ScalarValue, exec_err};
use datafusion::functions_aggregate::expr_fn::{count, min};
use datafusion::logical_expr::expr::{AggregateFunction, SetComparison, SetQuantifier};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{
    ColumnarValue, Expr, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, ScalarUDF, Sort,
    Volatility, create_udf, ident, lit, when,
};

use crate::dependent::unnest;
use crate::flatten::{Copies, Flattener};
use crate::inspect::{has_own_subquery, has_subquery};
use crate::lower::{keys, possible_rows, product, select, select_as, select_like, union};
use crate::rule::{Meaning, Program, Rule, columns, same};
use crate::{Error, Players, Result, correlation, opaque};

/// A plan with the result and the column names of `plan`.
pub(crate) fn runnable(plan: &LogicalPlan) -> Result<LogicalPlan> {
    decorrelate(plan.clone(), |plan| with_joins(&plan))
}

/// What `rewrite` makes of `plan`, after unnesting if it would leave DataFusion too much.
pub(crate) fn decorrelate(
    plan: LogicalPlan,
    rewrite: impl Fn(LogicalPlan) -> Result<LogicalPlan>,
) -> Result<LogicalPlan> {
    let rewritten = rewrite(plan.clone())?;
    if correlation::needs_unnesting(&rewritten) { rewrite(unnest(plan)?) } else { Ok(rewritten) }
}

/// `plan` with joins for the subqueries that have rules.
pub(crate) fn with_joins(plan: &LogicalPlan) -> Result<LogicalPlan> {
    if !has_subquery(plan) {
        return Ok(plan.clone());
    }
    if !has_own_subquery(plan) {
        return with_joins_in_inputs(plan);
    }
    if let LogicalPlan::Sort(sort) = plan {
        return sorted(sort);
    }
    // Within a LATERAL, or a subquery that has no rules, the outer row is DataFusion's to supply.
    if correlation::is_correlated(plan) {
        return guarded(plan);
    }
    let mut flattener = Flattener::new(Players { tables: &[], identify: &|_| None });
    let rules = flattener.node(plan, None, Copies::Count);
    let rows = |rules: Vec<Rule>| {
        union(rules.iter().map(|rule| evaluate(&flattener.program, rule, &[], None)))
    };
    match rules.and_then(rows) {
        Ok(rows) => select_like(rows.clone(), columns(&rows), plan.schema()),
        Err(Error::Opaque(_)) => guarded(&with_joins_in_inputs(plan)?),
        Err(error) => Err(error),
    }
}

fn with_joins_in_inputs(plan: &LogicalPlan) -> Result<LogicalPlan> {
    let mut inputs =
        plan.inputs().into_iter().map(with_joins).collect::<Result<Vec<_>>>()?.into_iter();
    let replaced =
        plan.clone().map_children(|own| Ok(Transformed::yes(inputs.next().unwrap_or(own))));
    Ok(replaced?.data.recompute_schema()?)
}

/// Rules have no order, so the keys become columns, and the sort follows them.
fn sorted(sort: &Sort) -> Result<LogicalPlan> {
    let (own, keys) = (columns(&sort.input), sort.expr.iter().map(|key| key.expr.clone()));
    let width = own.len();
    let rows = with_joins(&select((*sort.input).clone(), own.into_iter().chain(keys))?)?;
    let all = columns(&rows);
    let keys = sort.expr.iter().zip(&all[width..]).map(|(key, own)| key.with_expr(own.clone()));
    let rows = LogicalPlanBuilder::from(rows).sort_with_limit(keys, sort.fetch)?.build()?;
    select_like(rows, all, sort.input.schema())
}

/// `plan` for DataFusion's own handling of subqueries, with `= ANY`, which it gets right, for IN.
pub(crate) fn guarded(plan: &LogicalPlan) -> Result<LogicalPlan> {
    let replace = |expr: Expr| {
        let Expr::InSubquery(test) = expr else { return Ok(Transformed::no(expr)) };
        let any = SetComparison::new(test.expr, test.subquery, Operator::Eq, SetQuantifier::Any);
        let any = Expr::SetComparison(any);
        Ok(Transformed::yes(if test.negated { !any } else { any }))
    };
    let rewritten = plan.clone().transform_up_with_subqueries(|node| {
        let names = NamePreserver::new(&node);
        node.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(expr.transform_up(replace)?.update_data(|expr| name.restore(expr)))
        })
    });
    Ok(rewritten?.data)
}

/// The rows that a rule has on the whole database: its head.
fn evaluate(
    program: &Program,
    rule: &Rule,
    parameters: &[String],
    caller: Option<&LogicalPlan>,
) -> Result<LogicalPlan> {
    let possible = possible_rows(program, rule, parameters, caller)?;
    let mut by_block: BTreeMap<usize, Vec<&str>> = BTreeMap::new();
    for name in program.symbols_in(rule.conditions.iter().chain(&rule.head)) {
        by_block.entry(program.symbols[name].block).or_default().push(name);
    }
    let mut rows = possible.clone();
    for (block, names) in by_block {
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
            Meaning::Only { .. } => {
                aggregates.push(min(head[0].clone()));
                when(at_most_one_function().call(vec![result(0)]), value).end()?
            }
            Meaning::Aggregate { ordered: true, .. } => return opaque("an ordered aggregate"),
            Meaning::Aggregate { function, distinct, arguments, .. } => {
                let filter = Some(Box::new(head[arguments.end].clone()));
                let (function, arguments) =
                    (Arc::clone(function), head[arguments.clone()].to_vec());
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
        keys.iter().zip(columns(&groups)).map(|(key, own)| same(key, &own)).collect();
    Ok(LogicalPlanBuilder::from(rows)
        .join_on(groups, JoinType::Left, on)?
        .project(outputs)?
        .build()?)
}

/// The one function of ours that plans call: true, or an error if its argument is above 1.
pub fn at_most_one_function() -> ScalarUDF {
    let check = |arguments: &[ColumnarValue]| {
        let counts = arguments[0].to_array(1)?;
        if counts.as_primitive::<Int64Type>().iter().flatten().any(|count| count > 1) {
            return exec_err!("a subquery that stands for one value returned more than one row");
        }
        Ok(match arguments[0] {
            ColumnarValue::Scalar(_) => ScalarValue::from(true).into(),
            _ => ColumnarValue::Array(Arc::new(BooleanArray::from(vec![true; counts.len()]))),
        })
    };
    let (input, stable) = (vec![DataType::Int64], Volatility::Immutable);
    create_udf("at_most_one", input, DataType::Boolean, stable, Arc::new(check))
}
