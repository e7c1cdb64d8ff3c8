//! Takes further columns of one table up through the operators that treat each of its rows by itself.

use datafusion::logical_expr::{Aggregate, Expr, JoinType, LogicalPlan, TableScan};
use shapql_plans::inspect::scans;

use crate::Result;

/// One table's further columns.
pub(crate) struct Carried<'a> {
    /// How their names start.
    pub prefix: &'a str,
    pub reads_table: &'a dyn Fn(&TableScan) -> bool,
    /// A scan of the table, with the columns added.
    pub widened: &'a dyn Fn(&TableScan) -> Result<Option<LogicalPlan>>,
}

impl Carried<'_> {
    /// Those of them that `plan` has.
    pub fn columns(&self, plan: &LogicalPlan) -> Vec<Expr> {
        let all = plan.schema().iter();
        all.filter(|(_, field)| field.name().starts_with(self.prefix)).map(Expr::from).collect()
    }

    pub fn count_scans(&self, plan: &LogicalPlan) -> usize {
        scans(plan).iter().filter(|scan| (self.reads_table)(scan)).count()
    }

    /// The input of an aggregate with the columns added, if it reads the table once.
    pub fn input_of(&self, node: &Aggregate) -> Result<Option<LogicalPlan>> {
        match self.count_scans(&LogicalPlan::Aggregate(node.clone())) {
            1 => self.carry(&node.input),
            _ => Ok(None),
        }
    }

    /// `plan` over an input that has the columns, which it passes on.
    pub fn passed_on(
        &self,
        plan: &LogicalPlan,
        side: usize,
        input: LogicalPlan,
    ) -> Result<LogicalPlan> {
        let (mut exprs, mut inputs) =
            (plan.expressions(), Vec::from_iter(plan.inputs().into_iter().cloned()));
        if let LogicalPlan::Projection(_) = plan {
            exprs.extend(self.columns(&input));
        }
        inputs[side] = input;
        Ok(plan.with_new_exprs(exprs, inputs)?)
    }

    fn carry(&self, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        use JoinType::{Inner, Left, LeftAnti, LeftSemi, Right, RightAnti, RightSemi};
        let inputs = plan.inputs();
        let side = inputs.iter().position(|input| self.count_scans(input) > 0);
        let side = match (plan, side) {
            (LogicalPlan::TableScan(scan), _) => return (self.widened)(scan),
            (
                LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_),
                Some(side),
            ) => side,
            // Where the other side's rows are kept without a partner, they would depend on the players' absence.
            (LogicalPlan::Join(join), Some(0))
                if matches!(join.join_type, Inner | Left | LeftSemi | LeftAnti) =>
            {
                0
            }
            (LogicalPlan::Join(join), Some(1))
                if matches!(join.join_type, Inner | Right | RightSemi | RightAnti) =>
            {
                1
            }
            _ => return Ok(None),
        };
        let input = stacker::maybe_grow(1 << 20, 8 << 20, || self.carry(inputs[side]))?;
        input.map(|input| self.passed_on(plan, side, input)).transpose()
    }
}
