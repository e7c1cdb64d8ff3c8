//! An aggregate is one rule over the groups that some set of players might produce. Each call is a
//! symbol, over a block of the group's members.
//!
//! ```text
//! SELECT dept, SUM(salary) FROM emp GROUP BY dept
//!
//! Q(g, sum(Q1))            :- groups(g), exists(Q1)
//! Q1[g](dept, salary, true) :- emp, dept IS NOT DISTINCT FROM g
//! ```

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{Aggregate, LogicalPlanBuilder, lit};

use super::{Copies, Flattener, Outer};
use crate::plans::build::{same, union};
use crate::plans::inspect::{call, check_grouping};
use crate::rules::program::{Meaning, Rule};
use crate::rules::to_plan::plain_rule;
use crate::{Result, opaque};

impl Flattener<'_> {
    pub(super) fn aggregate(
        &mut self,
        node: &Aggregate,
        outer: Outer,
        copies: Copies,
    ) -> Result<Vec<Rule>> {
        if node.aggr_expr.is_empty() && !node.group_expr.is_empty() && copies == Copies::Ignore {
            check_grouping(node)?;
            return self.project(&node.input, &node.group_expr, outer, copies);
        }
        let members = self.members(node, outer)?;
        let groups = match node.group_expr.len() {
            0 => Rule::default(),
            width => self.possible_groups(members.clone(), width)?,
        };
        Ok(vec![self.grouped(node, members, groups)?])
    }

    /// An atom with the first `width` columns of every row that `members` might have.
    fn possible_groups(&mut self, mut members: Vec<Rule>, width: usize) -> Result<Rule> {
        for rule in &mut members {
            // Dropping a condition only adds candidates, which `exists` then rules out.
            rule.head.truncate(width);
            let conditions = rule.conditions.iter().filter(|condition| rule.covers(condition));
            rule.conditions = conditions.cloned().collect();
            if !rule.is_plain() {
                return opaque("grouping, within a subquery, by the result of another");
            }
        }
        let plan = union(members.iter().map(plain_rule))?;
        self.program.atom("groups", LogicalPlanBuilder::from(plan).distinct()?.build()?)
    }

    /// The input of an aggregate. Heads hold the group, then each aggregate's arguments and filter.
    pub fn members(&mut self, node: &Aggregate, outer: Outer) -> Result<Vec<Rule>> {
        check_grouping(node)?;
        let mut exprs = node.group_expr.clone();
        for aggregate in &node.aggr_expr {
            let params = call(aggregate)?.params;
            exprs.extend(params.args);
            exprs.push(params.filter.map_or(lit(true), |filter| *filter));
        }
        let copies = if node.aggr_expr.is_empty() { Copies::Ignore } else { Copies::Count };
        self.project(&node.input, &exprs, outer, copies)
    }

    /// The result of an aggregate, for the groups in the head of `groups`.
    pub fn grouped(
        &mut self,
        node: &Aggregate,
        mut members: Vec<Rule>,
        mut groups: Rule,
    ) -> Result<Rule> {
        let width = node.group_expr.len();
        groups.head.truncate(width);
        for rule in &mut members {
            rule.conditions
                .extend(rule.head.iter().zip(&groups.head).map(|(own, key)| same(own, key)));
        }
        let block = self.program.block(members);
        if width > 0 {
            groups.conditions.push(self.program.symbol(block, Meaning::Exists, DataType::Boolean));
        }
        let mut start = width;
        for (aggregate, field) in node.aggr_expr.iter().zip(&node.schema.fields()[width..]) {
            let call = call(aggregate)?;
            let arguments = start..start + call.params.args.len();
            start = arguments.end + 1;
            let (distinct, ordered) = (call.params.distinct, !call.params.order_by.is_empty());
            let meaning = Meaning::Aggregate { function: call.func, distinct, ordered, arguments };
            groups.head.push(self.program.symbol(block, meaning, field.data_type().clone()));
        }
        Ok(groups)
    }
}
