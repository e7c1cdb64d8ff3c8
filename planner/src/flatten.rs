//! A logical plan as a union of rules.
//!
//! ```text
//! SELECT city, title FROM dept LEFT JOIN project ON dept = id
//!
//! Q(city, title) :- dept, project, dept = id
//! Q(city, NULL)  :- dept, NOT exists(Q1)
//! Q1[id]         :- project, dept = id
//! ```
//!
//! The plan is taken as bound: an optimiser's rule that keeps the result on the whole database
//! need not keep it on a part.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, NullEquality, ScalarValue};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, TableScan, lit,
};

use crate::inspect::{has_outer_reference, has_own_subquery, has_subquery, is_lateral, scans};
use crate::rule::{Meaning, Program, Rule, check_count, columns, same};
use crate::subquery::Scope;
use crate::{Error, Players, Result, lower, opaque, whole};

/// Whether the number of copies of a row matters to its reader.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Copies {
    Count,
    Ignore,
}

pub(crate) struct Flattener<'a> {
    pub program: Program,
    pub players: Players<'a>,
}

/// The query that encloses a subquery, if there is one.
pub(crate) type Outer<'a> = Option<&'a Scope<'a>>;

impl<'a> Flattener<'a> {
    pub fn new(players: Players<'a>) -> Self {
        Self { program: Program::default(), players }
    }

    pub fn plan(&mut self, plan: &LogicalPlan, outer: Outer, copies: Copies) -> Result<Vec<Rule>> {
        let identify = self.players.identify;
        let is_fixed = || {
            scans(plan).iter().all(|scan| identify(scan).is_none())
                && (outer.is_none() || !has_outer_reference(plan))
        };
        let makes_symbols = match plan {
            LogicalPlan::Join(join) => join.join_type != JoinType::Inner,
            LogicalPlan::Distinct(_) => copies == Copies::Count,
            node => matches!(node, LogicalPlan::Aggregate(_)),
        };
        if !(makes_symbols && is_fixed() && !has_own_subquery(plan)) {
            match stacker::maybe_grow(1 << 20, 8 << 20, || self.node(plan, outer, copies)) {
                Err(Error::Opaque(_)) if is_fixed() => {}
                rules => return check_count(rules?),
            }
        }
        Ok(vec![self.program.atom("subquery", whole::runnable(plan)?)?])
    }

    pub fn node(&mut self, plan: &LogicalPlan, outer: Outer, copies: Copies) -> Result<Vec<Rule>> {
        match plan {
            LogicalPlan::TableScan(scan) => Ok(vec![self.scan(scan)?]),
            LogicalPlan::Values(_) if !has_outer_reference(plan) && !has_subquery(plan) => {
                Ok(vec![self.program.atom("values", plan.clone())?])
            }
            LogicalPlan::EmptyRelation(empty) if empty.produce_one_row => Ok(vec![Rule::default()]),
            LogicalPlan::SubqueryAlias(alias) => self.plan(&alias.input, outer, copies),
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => {
                self.plan(&sort.input, outer, copies)
            }
            LogicalPlan::Projection(projection) => {
                self.project(&projection.input, &projection.expr, outer, copies)
            }
            LogicalPlan::Filter(filter) => {
                let rules = self.plan(&filter.input, outer, copies)?;
                self.filter(rules, &filter.predicate, filter.input.schema(), outer, copies)
            }
            LogicalPlan::Union(union) => {
                let inputs = union.inputs.iter().map(|input| self.plan(input, outer, copies));
                Ok(inputs.collect::<Result<Vec<_>>>()?.concat())
            }
            LogicalPlan::Join(join) if is_lateral(&join.right) => opaque("LATERAL"),
            LogicalPlan::Join(join) => self.join(join, outer, copies),
            LogicalPlan::Distinct(Distinct::All(input)) => {
                let aggregate = Aggregate::try_new(input.clone(), columns(input), Vec::new())?;
                self.aggregate(&aggregate, outer, copies)
            }
            LogicalPlan::Aggregate(aggregate) => self.aggregate(aggregate, outer, copies),
            LogicalPlan::Distinct(Distinct::On(_)) => opaque("DISTINCT ON"),
            LogicalPlan::Window(_) => opaque("a window function"),
            LogicalPlan::Limit(_) | LogicalPlan::Sort(_) => opaque("an inner LIMIT or OFFSET"),
            LogicalPlan::RecursiveQuery(_) => opaque("a recursive CTE"),
            LogicalPlan::Unnest(_) => opaque("UNNEST"),
            LogicalPlan::Subquery(_) => opaque("LATERAL"),
            other => opaque(format!("the operator `{}`", other.display())),
        }
    }

    fn scan(&mut self, scan: &TableScan) -> Result<Rule> {
        let name = scan.table_name.table();
        let table = (self.players.identify)(scan);
        let rows = table.map(|table| (*self.players.tables[table].rows).clone());
        let mut rule =
            self.program.atom(name, rows.unwrap_or(LogicalPlan::TableScan(scan.clone())))?;
        rule.atoms[0].is_table = true;
        let Some(table) = table else { return Ok(rule) };
        rule.atoms[0].player = rule.head.pop().map(|player| (table, player));
        rule.head.truncate(scan.source.schema().fields().len());
        if let Some(projection) = &scan.projection {
            rule.head = projection.iter().map(|&column| rule.head[column].clone()).collect();
        }
        Ok(rule)
    }

    pub fn project(
        &mut self,
        input: &LogicalPlan,
        exprs: &[Expr],
        outer: Outer,
        copies: Copies,
    ) -> Result<Vec<Rule>> {
        let mut rules = self.plan(input, outer, copies)?;
        for rule in &mut rules {
            let scope = Scope { schema: input.schema(), head: &rule.head, outer };
            rule.head = exprs.iter().map(|expr| self.expr(expr, &scope)).collect::<Result<_>>()?;
        }
        Ok(rules)
    }

    fn filter(
        &mut self,
        mut rules: Vec<Rule>,
        predicate: &Expr,
        schema: &DFSchema,
        outer: Outer,
        copies: Copies,
    ) -> Result<Vec<Rule>> {
        for conjunct in split_conjunction_owned(predicate.clone()) {
            let mut narrowed = Vec::new();
            for mut rule in rules {
                let scope = Scope { schema, head: &rule.head, outer };
                let condition = match self.witnesses(&conjunct, &scope)? {
                    Some(witnesses) if copies == Copies::Ignore => {
                        narrowed.extend(witnesses.iter().map(|witness| rule.joined(witness)));
                        continue;
                    }
                    Some(witnesses) => self.program.exists(witnesses),
                    None => self.expr(&conjunct, &scope)?,
                };
                rule.conditions.extend(split_conjunction_owned(condition));
                narrowed.push(rule);
            }
            rules = check_count(narrowed)?;
        }
        Ok(rules)
    }

    fn join(&mut self, join: &Join, outer: Outer, copies: Copies) -> Result<Vec<Rule>> {
        use JoinType::{Full, Inner, Left, LeftAnti, LeftSemi, Right, RightAnti, RightSemi};
        let is_set_operation = join.null_equality == NullEquality::NullEqualsNull;
        let tested =
            |by: [JoinType; 2]| if by.contains(&join.join_type) { Copies::Ignore } else { copies };
        let left = self.plan(&join.left, outer, tested([RightSemi, RightAnti]))?;
        let right = self.plan(&join.right, outer, tested([LeftSemi, LeftAnti]))?;
        // The two sides of a set operation may have columns of the same name.
        let mut pairs = Vec::new();
        for (l, r) in left.iter().flat_map(|l| right.iter().map(move |r| (l, r))) {
            let mut both = l.joined(r);
            let own = both.conditions.len();
            for (a, b) in &join.on {
                let a =
                    self.expr(a, &Scope { schema: join.left.schema(), head: &l.head, outer })?;
                let b =
                    self.expr(b, &Scope { schema: join.right.schema(), head: &r.head, outer })?;
                both.conditions.push(if is_set_operation { same(&a, &b) } else { a.eq(b) });
            }
            if let Some(filter) = &join.filter {
                let schema = join.left.schema().join(join.right.schema())?;
                let scope = Scope { schema: &schema, head: &both.head, outer };
                both.conditions.extend(split_conjunction_owned(self.expr(filter, &scope)?));
            }
            pairs.push((both.conditions[own..].to_vec(), both));
        }
        // The rules of one side, each with the condition that it has a partner, or has none.
        let mut side = |is_left: bool, matched: bool| -> Vec<Rule> {
            let (own, others) = if is_left { (&left, &right) } else { (&right, &left) };
            let mut rules = own.clone();
            for (i, rule) in rules.iter_mut().enumerate() {
                let mut partners = others.clone();
                for (j, partner) in partners.iter_mut().enumerate() {
                    let pair = if is_left { i * right.len() + j } else { j * right.len() + i };
                    partner.conditions.extend_from_slice(&pairs[pair].0);
                }
                let exists = self.program.exists(partners);
                rule.conditions.push(if matched { exists } else { !exists });
            }
            rules
        };
        match join.join_type {
            LeftSemi | LeftAnti => Ok(side(true, join.join_type == LeftSemi)),
            RightSemi | RightAnti => Ok(side(false, join.join_type == RightSemi)),
            Inner | Left | Right | Full => {
                let mut rules: Vec<Rule> = pairs.iter().map(|pair| pair.1.clone()).collect();
                if matches!(join.join_type, Left | Full) {
                    let padding = nulls(join.right.schema())?;
                    rules.extend(side(true, false).iter().map(|rule| rule.joined(&padding)));
                }
                if matches!(join.join_type, Right | Full) {
                    let padding = nulls(join.left.schema())?;
                    rules.extend(side(false, false).iter().map(|rule| padding.joined(rule)));
                }
                Ok(rules)
            }
            other => opaque(format!("a {other} join")),
        }
    }

    /// One rule over the groups that some set of players might produce.
    fn aggregate(&mut self, node: &Aggregate, outer: Outer, copies: Copies) -> Result<Vec<Rule>> {
        if node.aggr_expr.is_empty() && !node.group_expr.is_empty() && copies == Copies::Ignore {
            check_grouping(node)?;
            return self.project(&node.input, &node.group_expr, outer, copies);
        }
        let members = self.members(node, outer)?;
        let width = node.group_expr.len();
        let mut groups = Rule::default();
        if width > 0 {
            let mut candidates = members.clone();
            for rule in &mut candidates {
                // Dropping a condition only adds candidates, which `exists` then rules out.
                rule.head.truncate(width);
                let conditions = rule.conditions.iter().filter(|condition| rule.covers(condition));
                rule.conditions = conditions.cloned().collect();
                if !rule.is_plain() {
                    return opaque("grouping, within a subquery, by the result of another");
                }
            }
            let plan = lower::union(candidates.iter().map(lower::plain_rule))?;
            groups =
                self.program.atom("groups", LogicalPlanBuilder::from(plan).distinct()?.build()?)?;
        }
        Ok(vec![self.grouped(node, members, groups)?])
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

pub(crate) fn call(aggregate: &Expr) -> Result<datafusion::logical_expr::expr::AggregateFunction> {
    match aggregate.clone().unalias_nested().data {
        Expr::AggregateFunction(call) => Ok(call),
        other => opaque(format!("the aggregate {other}")),
    }
}

pub(crate) fn check_grouping(node: &Aggregate) -> Result<()> {
    if node.group_expr.iter().any(|expr| matches!(expr, Expr::GroupingSet(_))) {
        return opaque("ROLLUP, CUBE or GROUPING SETS");
    }
    Ok(())
}

/// The row that stands in for a missing partner.
fn nulls(schema: &DFSchema) -> Result<Rule> {
    let null = |field: &datafusion::arrow::datatypes::FieldRef| {
        ScalarValue::try_from(field.data_type()).map(lit)
    };
    Ok(Rule {
        head: schema.fields().iter().map(null).collect::<Result<_, _>>()?,
        ..Rule::default()
    })
}
