//! A correlated subquery as a plain relation: its rows for every value that the outer query has.
//!
//! ```text
//! … FROM a, LATERAL (SELECT z FROM b WHERE k < a.id ORDER BY z LIMIT 2)
//!
//! … FROM a JOIN (SELECT d.id, z, ROW_NUMBER() OVER (PARTITION BY d.id ORDER BY z) AS n
//!                FROM (SELECT DISTINCT id FROM a) d, b WHERE k < d.id) USING (id) WHERE n <= 2
//! ```
//!
//! The method is that of Neumann and Kemper, "Unnesting Arbitrary Queries" (2015). It reads the
//! outer query twice, and so serves only the subqueries that DataFusion cannot be given.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, JoinConstraint};
use datafusion::functions::expr_fn::coalesce;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, ExprFunctionExt, FetchType, GroupingSet, Join, JoinType,
    LogicalPlan, LogicalPlanBuilder, SkipType, SortExpr, lit,
};
use shapql_plans::build::{columns, product, same, select, select_like, union};
use shapql_plans::inspect::{is_lateral, is_repeatable, is_volatile, outer_references};
use shapql_plans::rewrite::{self, Bindings};

use crate::{Result, opaque};

pub(super) fn lateral(join: &Join, names: &Cell<usize>) -> Result<LogicalPlan> {
    let domain = Domain::new(&[&join.left], &join.right, names)?;
    let rows = domain.rows(&join.right)?;
    let outer: Vec<Expr> = domain.columns.iter().cloned().map(Expr::Column).collect();
    let joined = joined(join, (*join.left).clone(), rows.plan, all_same(&outer, &rows.keys))?;
    select_like(
        LogicalPlan::Join(joined),
        join.schema.iter().map(Expr::from).collect(),
        &join.schema,
    )
}

/// Each correlated subquery of `node` becomes one that looks its rows up.
pub(super) fn in_expressions(node: &LogicalPlan, names: &Cell<usize>) -> Result<LogicalPlan> {
    let look_up = |subquery: &LogicalPlan| {
        if outer_columns(&node.inputs(), subquery).is_empty() {
            return Ok(subquery.clone());
        }
        let domain = Domain::new(&node.inputs(), subquery, names)?;
        let rows = domain.rows(subquery)?;
        let outer = domain.columns.iter().zip(domain.values.schema().fields());
        let outer: Vec<Expr> = outer
            .map(|(column, field)| Expr::OuterReferenceColumn(Arc::clone(field), column.clone()))
            .collect();
        select(product([rows.plan], all_same(&rows.keys, &outer))?, rows.values)
    };
    rewrite::expressions(node.clone(), |expr| rewrite::subqueries(expr, &look_up))
}

/// The columns of `inputs` that `subquery` may refer to.
fn outer_columns(inputs: &[&LogicalPlan], subquery: &LogicalPlan) -> Vec<Column> {
    let used = outer_references(subquery);
    let all = inputs.iter().flat_map(|input| input.schema().columns());
    all.filter(|column| used.contains(column)).collect()
}

fn all_same(left: &[Expr], right: &[Expr]) -> Vec<Expr> {
    left.iter().zip(right).map(|(left, right)| same(left, right)).collect()
}

/// `join` on other inputs, and with more conditions.
fn joined(
    join: &Join,
    left: LogicalPlan,
    right: LogicalPlan,
    conditions: Vec<Expr>,
) -> Result<Join> {
    Ok(Join::try_new(
        Arc::new(left),
        Arc::new(right),
        join.on.clone(),
        conjunction(join.filter.iter().cloned().chain(conditions)),
        join.join_type,
        JoinConstraint::On,
        join.null_equality,
        join.null_aware,
    )?)
}

/// The rows of one operator of the subquery, for all outer values at once.
struct UnnestedRows {
    plan: LogicalPlan,
    /// The operator's columns.
    values: Vec<Expr>,
    /// The outer values that a row belongs to.
    keys: Vec<Expr>,
    /// A row's place in the order of the last sort.
    rank: Expr,
}

impl UnnestedRows {
    fn unordered(plan: LogicalPlan, values: Vec<Expr>, keys: Vec<Expr>) -> Self {
        Self { plan, values, keys, rank: lit(0) }
    }

    /// Ranks the rows from 1, apart for each outer value and each value of `groups`.
    fn ranked(self, groups: Vec<Expr>, order: Vec<SortExpr>) -> Result<Self> {
        let groups = [self.keys.clone(), groups].concat();
        let number = row_number().partition_by(groups).order_by(order).build()?;
        let plan = LogicalPlanBuilder::from(self.plan).window([number])?.build()?;
        let rank = columns(&plan).swap_remove(plan.schema().fields().len() - 1);
        Ok(Self { plan, rank, ..self })
    }

    /// Keeps some of the rows that [`Self::ranked`] has numbered.
    fn cut(self, skip: usize, fetch: Option<usize>) -> Result<Self> {
        let last =
            fetch.map(|fetch| self.rank.clone().lt_eq(lit(skip.saturating_add(fetch) as u64)));
        let bounds = last.into_iter().chain([self.rank.clone().gt(lit(skip as u64))]);
        Ok(Self { plan: product([self.plan], bounds)?, ..self })
    }

    fn concat(parts: Vec<Self>) -> Result<Self> {
        let width = parts.first().map_or(0, |part| part.values.len());
        let plain = |part: Self| select(part.plan, [part.values, part.keys].concat());
        let plan = union(parts.into_iter().map(plain))?;
        let mut values = columns(&plan);
        let keys = values.split_off(width);
        Ok(Self::unordered(plan, values, keys))
    }
}

/// The outer columns that a subquery uses, and the values that they take together.
struct Domain<'a> {
    columns: Vec<Column>,
    values: LogicalPlan,
    /// The count of the column names that have been made up.
    names: &'a Cell<usize>,
}

impl<'a> Domain<'a> {
    fn new(outer: &[&LogicalPlan], subquery: &LogicalPlan, names: &'a Cell<usize>) -> Result<Self> {
        if is_volatile(subquery) || !outer.iter().all(|input| is_repeatable(input)) {
            return opaque("a query that may differ from run to run");
        }
        let mut parts = Vec::new();
        for &input in outer {
            let used = outer_columns(&[input], subquery);
            if !used.is_empty() {
                let used = used.into_iter().map(Expr::Column);
                parts.push(
                    LogicalPlanBuilder::from(input.clone()).project(used)?.distinct()?.build()?,
                );
            }
        }
        Ok(Self { columns: outer_columns(outer, subquery), values: product(parts, [])?, names })
    }

    /// `rows` with the names of `schema` for their own columns, and new names for the others.
    fn named(&self, rows: UnnestedRows, schema: &DFSchema) -> Result<UnnestedRows> {
        let values = rows.values.into_iter().zip(schema.iter());
        let values = values.map(|(expr, (table, field))| {
            expr.unalias().alias_qualified(table.cloned(), field.name())
        });
        let others = rows.keys.into_iter().chain([rows.rank]);
        let others = others.map(|expr| {
            expr.alias(format!("__outer_{}", self.names.replace(self.names.get() + 1)))
        });
        let plan = LogicalPlanBuilder::from(rows.plan).project(values.chain(others))?.build()?;
        let mut values = columns(&plan);
        let rank = values.swap_remove(values.len() - 1);
        let keys = values.split_off(schema.fields().len());
        Ok(UnnestedRows { plan, values, keys, rank })
    }

    /// One row for each outer value.
    fn each(&self) -> Result<UnnestedRows> {
        let rows = UnnestedRows::unordered(self.values.clone(), Vec::new(), columns(&self.values));
        self.named(rows, &DFSchema::empty())
    }

    fn bindings(&self, rows: &UnnestedRows) -> Bindings {
        let keys = rows.keys.iter().filter_map(Expr::try_as_col).cloned();
        self.columns.iter().cloned().zip(keys).collect()
    }

    fn rows(&self, node: &LogicalPlan) -> Result<UnnestedRows> {
        let is_fixed = !outer_references(node).iter().any(|column| self.columns.contains(column));
        let rows = match node {
            _ if is_fixed => {
                let each = self.each()?;
                UnnestedRows {
                    plan: product([each.plan, node.clone()], [])?,
                    values: columns(node),
                    ..each
                }
            }
            LogicalPlan::Join(join) => self.join(join)?,
            LogicalPlan::Union(all) => UnnestedRows::concat(
                all.inputs.iter().map(|input| self.rows(input)).collect::<Result<_>>()?,
            )?,
            _ => {
                let [input] = node.inputs()[..] else { return opaque("this operator") };
                self.unary(node, self.rows(input)?)?
            }
        };
        self.named(rows, node.schema())
    }

    fn unary(&self, node: &LogicalPlan, input: UnnestedRows) -> Result<UnnestedRows> {
        let bindings = self.bindings(&input);
        let bind = |expr: &Expr| rewrite::bind(expr.clone(), &node.inputs(), &bindings);
        let bind_all = |exprs: &[Expr]| exprs.iter().map(bind).collect::<Result<Vec<_>>>();
        let bind_order = |order: &[SortExpr]| -> Result<Vec<_>> {
            order.iter().map(|key| Ok(key.with_expr(bind(&key.expr)?))).collect()
        };
        match node {
            LogicalPlan::SubqueryAlias(_) | LogicalPlan::Subquery(_) => Ok(input),
            LogicalPlan::Projection(node) => {
                Ok(UnnestedRows { values: bind_all(&node.expr)?, ..input })
            }
            LogicalPlan::Filter(node) => {
                Ok(UnnestedRows { plan: product([input.plan], [bind(&node.predicate)?])?, ..input })
            }
            LogicalPlan::Sort(node) => {
                input.ranked(Vec::new(), bind_order(&node.expr)?)?.cut(0, node.fetch)
            }
            LogicalPlan::Limit(node) => match (node.get_skip_type()?, node.get_fetch_type()?) {
                (SkipType::Literal(skip), FetchType::Literal(fetch)) => {
                    let order = vec![input.rank.clone().sort(true, true)];
                    input.ranked(Vec::new(), order)?.cut(skip, fetch)
                }
                _ => opaque("a computed LIMIT"),
            },
            LogicalPlan::Distinct(Distinct::All(_)) => {
                let rows = LogicalPlanBuilder::from(input.plan);
                let rows = rows.project([&input.values[..], &input.keys].concat())?.distinct()?;
                Ok(UnnestedRows::unordered(rows.build()?, input.values, input.keys))
            }
            LogicalPlan::Distinct(Distinct::On(node)) => {
                let order = bind_order(node.sort_expr.as_ref().map_or(&[], |order| order))?;
                let firsts =
                    input.ranked(bind_all(&node.on_expr)?, order.clone())?.cut(0, Some(1))?;
                Ok(UnnestedRows {
                    values: bind_all(&node.select_expr)?,
                    ..firsts.ranked(Vec::new(), order)?
                })
            }
            LogicalPlan::Window(node) => window(bind_all(&node.window_expr)?, input),
            LogicalPlan::Aggregate(node) => {
                self.aggregate(bind_all(&node.group_expr)?, bind_all(&node.aggr_expr)?, input)
            }
            _ => opaque("this operator"),
        }
    }

    fn aggregate(
        &self,
        groups: Vec<Expr>,
        calls: Vec<Expr>,
        input: UnnestedRows,
    ) -> Result<UnnestedRows> {
        let aggregate = |rows: LogicalPlan, groups: Vec<Expr>| -> Result<_> {
            Ok(LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(rows), groups, calls.clone())?))
        };
        let added: Vec<Expr> =
            input.keys.iter().filter(|key| !groups.contains(key)).cloned().collect();
        let plan = aggregate(input.plan.clone(), [&groups[..], &added].concat())?;
        let values = columns(&plan).into_iter().filter(|column| !added.contains(column)).collect();
        let found = UnnestedRows::unordered(plan, values, input.keys.clone());
        if !groups.iter().all(has_empty_set) {
            return Ok(found);
        }
        // An outer value without rows gets what the aggregate makes of nothing.
        let each = self.each()?;
        let absent = LogicalPlanBuilder::from(each.plan)
            .join_on(input.plan.clone(), JoinType::LeftAnti, all_same(&each.keys, &input.keys))?
            .build()?;
        let nothing = LogicalPlanBuilder::from(input.plan).limit(0, Some(0))?.build()?;
        let of_nothing = aggregate(nothing, groups)?;
        let values = columns(&of_nothing);
        UnnestedRows::concat(vec![
            found,
            UnnestedRows::unordered(product([absent, of_nothing], [])?, values, each.keys),
        ])
    }

    fn join(&self, join: &Join) -> Result<UnnestedRows> {
        let values = join.schema.iter().map(Expr::from).collect();
        let left = self.rows(&join.left)?;
        let bindings = self.bindings(&left);
        let bind = |expr| rewrite::bind(expr, &[&join.left, &join.right], &bindings);
        let join = Join { filter: join.filter.clone().map(bind).transpose()?, ..join.clone() };
        if is_lateral(&join.right) {
            let right = rewrite::rebind(&join.right, &[&join.left], &bindings)?;
            let join = joined(&join, left.plan, right, Vec::new())?;
            return Ok(UnnestedRows::unordered(LogicalPlan::Join(join), values, left.keys));
        }
        let right = self.rows(&join.right)?;
        let plan = joined(&join, left.plan, right.plan, all_same(&left.keys, &right.keys))?;
        let keys = match join.join_type {
            JoinType::Right | JoinType::RightSemi | JoinType::RightAnti => right.keys,
            JoinType::Full => {
                left.keys.into_iter().zip(right.keys).map(|(l, r)| coalesce(vec![l, r])).collect()
            }
            _ => left.keys,
        };
        Ok(UnnestedRows::unordered(LogicalPlan::Join(plan), values, keys))
    }
}

fn has_empty_set(group: &Expr) -> bool {
    match group {
        Expr::GroupingSet(GroupingSet::GroupingSets(sets)) => sets.iter().any(Vec::is_empty),
        group => matches!(group, Expr::GroupingSet(_)),
    }
}

fn window(calls: Vec<Expr>, input: UnnestedRows) -> Result<UnnestedRows> {
    let per_outer_value = |mut call: Expr| {
        let Expr::WindowFunction(window_call) = &mut call else { return Ok(Transformed::no(call)) };
        window_call.params.partition_by.splice(0..0, input.keys.iter().cloned());
        Ok(Transformed::yes(call))
    };
    let calls = calls.into_iter().map(|call| Ok(call.transform_up(per_outer_value)?.data));
    let (calls, width) = (calls.collect::<Result<Vec<_>>>()?, input.plan.schema().fields().len());
    let plan = LogicalPlanBuilder::from(input.plan).window(calls)?.build()?;
    let values = [&input.values[..], &columns(&plan)[width..]].concat();
    Ok(UnnestedRows { plan, values, ..input })
}
