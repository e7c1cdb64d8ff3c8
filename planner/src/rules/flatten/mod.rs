//! A logical plan as a union of rules.
//!
//! ```text
//! SELECT city FROM dept WHERE id IN (SELECT dept FROM emp) UNION SELECT 'Rome'
//!
//! Q(city)   :- dept, emp, id = dept
//! Q('Rome') :-
//! ```
//!
//! The plan is taken as bound: an optimiser's rule that keeps the result on the whole database
//! need not keep it on a part.

mod aggregates;
mod expressions;
mod joins;
mod lists;
mod recursion;
mod windows;

use datafusion::common::DFSchema;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Aggregate, Distinct, Expr, JoinType, LogicalPlan, TableScan};
pub(crate) use expressions::Scope;
pub(crate) use recursion::RecursiveRules;
use shapql_plans::build::columns;
use shapql_plans::identity::Identities;
use shapql_plans::inspect::{
    has_grouping_sets, has_outer_reference, has_own_subquery, has_subquery, is_lateral, scans,
};

use super::players::{EndogenousTables, RowsWithPlayers};
use super::program::{Program, Rule, check_count};
use crate::{Error, Result, opaque};

/// Whether the number of copies of a row matters to its reader.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Copies {
    Count,
    Ignore,
}

/// Makes a part that no player affects fit to be run as it is.
type AsAtom = fn(&LogicalPlan) -> Result<LogicalPlan>;

pub(crate) struct Flattener<'a> {
    pub program: Program,
    pub players: EndogenousTables<'a>,
    /// None unless a recursion may have a lineage.
    pub recursions: Option<Vec<RecursiveRules>>,
    /// Within a recursive term, the rows that it reads of itself.
    recursion_rows: Option<RowsWithPlayers>,
    as_atom: AsAtom,
    identities: Identities<'a>,
}

/// The query that encloses a subquery, if there is one.
pub(crate) type Outer<'a> = Option<&'a Scope<'a>>;

impl<'a> Flattener<'a> {
    pub fn new(players: EndogenousTables<'a>, as_atom: AsAtom) -> Self {
        Self {
            program: Program::default(),
            players,
            recursions: None,
            recursion_rows: None,
            as_atom,
            identities: Identities::new(players.numbered, "__identity_"),
        }
    }

    /// The rules of `plan`. A part that no player affects is one atom, if its rules would need
    /// symbols or it has none.
    pub fn plan(&mut self, plan: &LogicalPlan, outer: Outer, copies: Copies) -> Result<Vec<Rule>> {
        let makes_symbols = match plan {
            LogicalPlan::Join(join) => join.join_type != JoinType::Inner,
            LogicalPlan::Distinct(_) => copies == Copies::Count,
            node => matches!(
                node,
                LogicalPlan::Aggregate(_)
                    | LogicalPlan::Window(_)
                    | LogicalPlan::Limit(_)
                    | LogicalPlan::Unnest(_)
                    | LogicalPlan::RecursiveQuery(_)
            ),
        };
        if !(makes_symbols && self.is_fixed(plan, outer) && !has_own_subquery(plan)) {
            match stacker::maybe_grow(1 << 20, 8 << 20, || self.node(plan, outer, copies)) {
                Err(Error::Opaque(_)) if self.is_fixed(plan, outer) => {}
                rules => return check_count(rules?),
            }
        }
        Ok(vec![self.program.atom("subquery", (self.as_atom)(plan)?)?])
    }

    /// Whether no player affects `plan`.
    fn is_fixed(&self, plan: &LogicalPlan, outer: Outer) -> bool {
        let has_players = |scan: &TableScan| {
            (self.players.identify)(scan).is_some()
                || self.recursion_rows.is_some() && recursion::reads_itself(scan)
        };
        !scans(plan).iter().any(has_players) && (outer.is_none() || !has_outer_reference(plan))
    }

    /// The rules of the root of `plan`, from those of its inputs.
    pub fn node(&mut self, plan: &LogicalPlan, outer: Outer, copies: Copies) -> Result<Vec<Rule>> {
        let needs_players = match plan {
            LogicalPlan::Aggregate(node) => has_grouping_sets(node),
            LogicalPlan::Join(join) => is_lateral(&join.right),
            node => matches!(
                node,
                LogicalPlan::Window(_) | LogicalPlan::Limit(_) | LogicalPlan::Unnest(_)
            ),
        };
        match plan {
            // Without players DataFusion does these better.
            _ if needs_players && self.players.tables.is_empty() => opaque("this operator"),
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
                // The filter may leave few of a join's many cases, so they are counted only after it.
                let rules = match &*filter.input {
                    LogicalPlan::Join(join)
                        if join.join_type == JoinType::Inner
                            && !self.is_fixed(&filter.input, outer) =>
                    {
                        self.join(join, outer, copies)?
                    }
                    input => self.plan(input, outer, copies)?,
                };
                self.filter(rules, &filter.predicate, filter.input.schema(), outer, copies)
            }
            LogicalPlan::Union(union) => {
                let inputs = union.inputs.iter().map(|input| self.plan(input, outer, copies));
                Ok(inputs.collect::<Result<Vec<_>>>()?.concat())
            }

            LogicalPlan::Join(join) => self.join(join, outer, copies),
            LogicalPlan::Distinct(Distinct::All(input)) => {
                let aggregate = Aggregate::try_new(input.clone(), columns(input), Vec::new())?;
                self.aggregate(&aggregate, outer, copies)
            }
            LogicalPlan::Aggregate(aggregate) => self.aggregate(aggregate, outer, copies),
            LogicalPlan::Window(window) => self.window(window, outer),
            LogicalPlan::Limit(limit) => self.limit(limit, outer),
            LogicalPlan::RecursiveQuery(query) => Ok(vec![self.recursion(query)?]),
            LogicalPlan::Unnest(unnest) => self.unnest(unnest, outer, copies),
            LogicalPlan::Subquery(lateral) => self.plan(&lateral.subquery, outer, copies),
            other => opaque(format!("the operator `{}`", other.display())),
        }
    }

    /// One atom. That of an endogenous table has a column with each row's player.
    fn scan(&mut self, scan: &TableScan) -> Result<Rule> {
        let with_players = if recursion::reads_itself(scan) {
            self.recursion_rows.clone()
        } else {
            self.players.with_players(scan)
        };
        let rows = with_players.as_ref().map(|found| found.rows.clone());
        let rows = rows.unwrap_or(LogicalPlan::TableScan(scan.clone()));
        let mut rule = self.program.atom(scan.table_name.table(), rows)?;
        rule.atoms[0].is_table = true;
        let Some(RowsWithPlayers { players, row_ids, .. }) = with_players else { return Ok(rule) };
        let column = |at: usize| rule.head[at].clone();
        rule.atoms[0].players =
            players.into_iter().map(|player| (player.0, column(player.1))).collect();
        rule.atoms[0].row_ids = row_ids.into_iter().map(column).collect();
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

    /// Adds each conjunct to each rule. Where copies do not count, a subquery that only has to find a
    /// row is joined in, which keeps the rule plain.
    fn filter(
        &mut self,
        mut rules: Vec<Rule>,
        predicate: &Expr,
        schema: &DFSchema,
        outer: Outer,
        copies: Copies,
    ) -> Result<Vec<Rule>> {
        let conjuncts = split_conjunction_owned(predicate.clone());
        // The branches of a union are often told apart by a constant, of which a filter asks for one.
        let can_pass = |rule: &Rule| {
            let scope = Scope { schema, head: &rule.head, outer: None };
            !conjuncts.iter().any(|conjunct| scope.is_always_false(conjunct))
        };
        if rules.len() > 1 && rules.iter().any(can_pass) {
            rules.retain(can_pass);
        }
        for conjunct in conjuncts {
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
}
