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
use shapql_plans::build::{same, union};
use shapql_plans::grouping_sets::{self, has_sets, is_total};
use shapql_plans::inspect::call;

use super::{Copies, Flattener, Outer};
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
        let node = &grouping_sets::plain(node)?;
        if node.aggr_expr.is_empty()
            && !node.group_expr.is_empty()
            && copies == Copies::Ignore
            && !has_sets(node)
        {
            return self.project(&node.input, &node.group_expr, outer, copies);
        }
        let members = self.members(node, outer)?;
        let groups = match node.group_expr.len() {
            0 => Rule::default(),
            _ => self.possible_groups(node, members.clone())?,
        };
        Ok(vec![self.grouped(node, members, groups)?])
    }

    /// An atom with the group of every row that `members` might have.
    fn possible_groups(&mut self, node: &Aggregate, mut members: Vec<Rule>) -> Result<Rule> {
        let width = node.group_expr.len();
        if has_sets(node) {
            // The totals are there without any row. The last atom has the ids of the sets.
            let (id, atoms) =
                (members[0].head[width - 1].clone(), members[0].atoms.last().cloned());
            let mut head = super::joins::nulls(&node.schema)?.head;
            head[width - 1] = id.clone();
            members.push(Rule {
                atoms: atoms.into_iter().collect(),
                conditions: vec![is_total(&id, width - 1)],
                head,
            });
        }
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
                .extend(rule.head.iter().zip(&groups.head).map(|(column, key)| same(column, key)));
        }
        let block = self.program.block(members);
        let id = groups.head.last().filter(|_| has_sets(node)).cloned();
        if width > 0 {
            let exists = self.program.symbol(block, Meaning::Exists, DataType::Boolean);
            groups
                .conditions
                .push(id.iter().fold(exists, |exists, id| is_total(id, width - 1).or(exists)));
        }
        let mut start = width;
        for (aggregate, field) in node.aggr_expr.iter().zip(&node.schema.fields()[width..]) {
            let call = call(aggregate)?;
            let arguments = start..start + call.params.args.len();
            start = arguments.end + 1;
            if call.func.name() == "grouping" {
                groups.head.push(grouping_sets::grouping(&call.params.args, id.as_ref()));
                continue;
            }
            let (distinct, ascends) =
                (call.params.distinct, call.params.order_by.first().map(|key| key.asc));
            let meaning = Meaning::Aggregate { function: call.func, distinct, ascends, arguments };
            groups.head.push(self.program.symbol(block, meaning, field.data_type().clone()));
        }
        Ok(groups)
    }
}
