//! Columns that tell a plan's rows apart: row ids, and the keys of groups.
//!
//! ```text
//! SELECT city FROM dept JOIN (SELECT dept, COUNT(*) FROM emp GROUP BY dept) …   →   dept.row_id, emp.dept
//! ```

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, JoinType, LogicalPlan, LogicalPlanBuilder, Projection, SubqueryAlias,
    TableScan, TableSource, lit,
};

use super::build::{columns, select, union};
use crate::Result;

/// A stored table with a last column of row ids.
pub type Numbered<'a> = &'a dyn Fn(&TableScan) -> Option<Arc<dyn TableSource>>;

/// Adds the columns that identify a row to plans, each under a new name.
pub struct Identities<'a> {
    numbered: Numbered<'a>,
    /// The new columns are called this and a number. A plan may pass through two of these, each with its own prefix.
    prefix: &'static str,
    names: Cell<usize>,
}

impl<'a> Identities<'a> {
    /// Takes row ids from the tables that `numbered` gives.
    pub fn new(numbered: Numbered<'a>, prefix: &'static str) -> Self {
        Self { numbered, prefix, names: Cell::new(0) }
    }

    /// `rows` with the columns of `like`, which `own` has in the same order, and then `more`.
    pub fn extended(
        &self,
        rows: LogicalPlan,
        like: &LogicalPlan,
        values: impl IntoIterator<Item = Expr>,
        more: impl IntoIterator<Item = Expr>,
    ) -> Result<LogicalPlan> {
        let values = values.into_iter().zip(like.schema().iter());
        let values = values.map(|(expr, (table, field))| {
            expr.unalias().alias_qualified(table.cloned(), field.name())
        });
        let is_taken = |name: &String| like.schema().has_column_with_unqualified_name(name);
        let mut names = std::iter::repeat_with(|| {
            format!("{}{}", self.prefix, self.names.replace(self.names.get() + 1))
        });
        let more = more
            .into_iter()
            .map(|expr| expr.alias(names.find(|name| !is_taken(name)).unwrap_or_default()));
        Ok(LogicalPlan::Projection(Projection::try_new(values.chain(more).collect(), rows.into())?))
    }

    /// `plan` with further columns, in which no two rows agree unless UNNEST or recursion made them.
    pub fn add(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        stacker::maybe_grow(1 << 20, 8 << 20, || self.add_to(plan))
    }

    /// The same, and those columns.
    pub fn split(&self, plan: &LogicalPlan) -> Result<(LogicalPlan, Vec<Expr>)> {
        let rows = self.add(plan)?;
        let ids = columns(&rows).split_off(plan.schema().fields().len());
        Ok((rows, ids))
    }

    fn add_to(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        let plan_columns = columns(plan);
        let over = |inputs: Vec<LogicalPlan>| plan.with_new_exprs(plan.expressions(), inputs);
        let (rows, ids) = match plan {
            LogicalPlan::TableScan(scan)
                if let Some(source) =
                    (self.numbered)(scan).filter(|_| scan.projection.is_none()) =>
            {
                let rows =
                    LogicalPlanBuilder::scan(scan.table_name.clone(), source, None)?.build()?;
                let all = columns(&rows);
                return self.extended(rows, plan, all.clone(), all.last().cloned());
            }
            // Rows that agree in all columns can stand in for each other.
            LogicalPlan::TableScan(scan) if crate::model::ModelRows::of(scan).is_some() => {
                (plan.clone(), plan_columns.clone())
            }
            LogicalPlan::TableScan(_) | LogicalPlan::Values(_) => {
                // Only a written list has an order of its own.
                let order =
                    plan_columns.iter().filter(|_| matches!(plan, LogicalPlan::TableScan(_)));
                let number = row_number()
                    .order_by(order.map(|column| column.clone().sort(true, false)).collect())
                    .build()?;
                let rows = LogicalPlanBuilder::from(plan.clone()).window([number])?.build()?;
                let last = columns(&rows).split_off(plan_columns.len());
                (rows, last)
            }
            LogicalPlan::Projection(node) => {
                let (rows, ids) = self.split(&node.input)?;
                return self.extended(rows, plan, node.expr.clone(), ids);
            }
            LogicalPlan::SubqueryAlias(node) => {
                let rows =
                    SubqueryAlias::try_new(self.add(&node.input)?.into(), node.alias.clone())?;
                return Ok(LogicalPlan::SubqueryAlias(rows));
            }
            LogicalPlan::Subquery(node) => {
                return Ok(LogicalPlan::Subquery(node.with_plan(self.add(&node.subquery)?.into())));
            }
            LogicalPlan::Filter(_) | LogicalPlan::Sort(_) | LogicalPlan::Limit(_) => {
                return Ok(over(vec![self.add(plan.inputs()[0])?])?);
            }
            LogicalPlan::Window(node) => {
                let (rows, ids) = self.split(&node.input)?;
                (over(vec![rows])?, ids)
            }
            LogicalPlan::Unnest(node) => {
                let (rows, mut ids) = self.split(&node.input)?;
                ids.extend(
                    node.list_type_columns
                        .iter()
                        .map(|column| Expr::from(column.1.output_column.clone())),
                );
                let rows = LogicalPlanBuilder::from(rows);
                (
                    rows.unnest_columns_with_options(
                        node.exec_columns.clone(),
                        node.options.clone(),
                    )?
                    .build()?,
                    ids,
                )
            }
            LogicalPlan::Join(node) => {
                use JoinType::{LeftAnti, LeftSemi, RightAnti, RightSemi};
                let side = |side: &LogicalPlan, searched: [JoinType; 2]| match searched
                    .contains(&node.join_type)
                {
                    true => Ok((side.clone(), Vec::new())),
                    false => self.split(side),
                };
                let (left, right) = (
                    side(&node.left, [RightSemi, RightAnti])?,
                    side(&node.right, [LeftSemi, LeftAnti])?,
                );
                (over(vec![left.0, right.0])?, [left.1, right.1].concat())
            }
            LogicalPlan::Union(node) => return self.add_to_union(plan, &node.inputs),
            LogicalPlan::Aggregate(node) => {
                (plan.clone(), plan_columns[..node.group_expr_len()?].to_vec())
            }
            _ => (plan.clone(), plan_columns.clone()),
        };
        self.extended(rows, plan, plan_columns, ids)
    }

    /// The number of the input, and then each input's own columns, which are NULL in the others.
    fn add_to_union(&self, plan: &LogicalPlan, inputs: &[Arc<LogicalPlan>]) -> Result<LogicalPlan> {
        let width = plan.schema().fields().len();
        let inputs = inputs.iter().map(|input| self.add(input)).collect::<Result<Vec<_>>>()?;
        let branch = |(at, rows): (usize, &LogicalPlan)| {
            let mut exprs = columns(rows);
            let ids = exprs.split_off(width);
            exprs.push(lit(at as i64));
            for (other, input) in inputs.iter().enumerate() {
                for (id, field) in input.schema().fields()[width..].iter().enumerate() {
                    exprs.push(if other == at {
                        ids[id].clone()
                    } else {
                        lit(ScalarValue::try_from(field.data_type())?)
                    });
                }
            }
            select(rows.clone(), exprs)
        };
        let rows = union(inputs.iter().enumerate().map(branch))?;
        let all = columns(&rows);
        self.extended(rows, plan, all.clone(), all[width..].to_vec())
    }
}
