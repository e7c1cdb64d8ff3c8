//! A question's game as rules, in the form that tells which routes can apply.

use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use shapql_plans::build::{columns, select_like};
use shapql_sql::{Explain, Kind, Method};

use crate::question::Question;
use crate::rules::{Copies, Description, EndogenousTables, Flattener, Rule, State};
use crate::subqueries::runnable;
use crate::{Error, Result};

pub(super) struct Game<'a> {
    pub question: &'a Question,
    pub explain: &'a Explain,
    pub flattener: Flattener<'a>,
    pub form: Form,
    pub description: Description,
    pub allows_columns: bool,
    /// Whether the rules are those of the subquery of `SELECT EXISTS (…)`.
    is_yes_or_no: bool,
}

#[derive(Clone)]
pub(super) enum Form {
    /// The presence of a key, in a union of conjunctive queries.
    Positive(Vec<Rule>),
    /// The presence of a key, in rules with symbols.
    Presence(Vec<Rule>),
    /// A value of the question's own aggregate, whose members these are.
    Aggregate(Vec<Rule>),
    /// A value that a subquery computes. The heads hold the key, and then the value.
    Value(Vec<Rule>),
    /// This construct has no lineage.
    Opaque(String),
}

impl<'a> Game<'a> {
    pub fn new(
        question: &'a Question,
        explain: &'a Explain,
        tables: EndogenousTables<'a>,
    ) -> Result<Self> {
        let mut game = Self {
            question,
            explain,
            flattener: Flattener::new(tables, runnable),
            form: Form::Positive(Vec::new()),
            description: Description::default(),
            is_yes_or_no: false,
            allows_columns: false,
        };
        // The rows of a recursion are those of one state, and have no ids to count.
        game.flattener.recursions = (!explain.is_change() && !explain.details).then(Vec::new);
        game.form = match game.flatten() {
            Err(Error::Opaque(construct)) => Form::Opaque(construct),
            form => form?,
        };
        Ok(game)
    }

    fn flatten(&mut self) -> Result<Form> {
        let question = self.question;
        if let Some((node, _)) = &question.aggregate {
            let members = self.flattener.members(node, None)?;
            let mut groups = members.clone();
            groups.iter_mut().for_each(|rule| rule.head.truncate(node.group_expr.len()));
            self.describe(&groups);
            return Ok(Form::Aggregate(members));
        }
        if let Some(subquery) = question
            .boolean_subquery()
            .filter(|_| !self.needs_terms() && !self.explain.has_possible_answers())
        {
            let rules = self.flattener.project(subquery, &[lit(true)], None, Copies::Ignore)?;
            // If such a query has no row, it has none on any part of the database either.
            if rules.iter().all(Rule::is_plain) {
                self.is_yes_or_no = true;
                self.describe(&rules);
                return Ok(Form::Positive(rules));
            }
        }
        let rules = self.flattener.plan(&question.game, None, Copies::Ignore)?;
        self.describe(&rules);
        Ok(match question.value {
            Some(_) => Form::Value(rules),
            None if rules.iter().all(Rule::is_plain) => Form::Positive(rules),
            None => Form::Presence(rules),
        })
    }

    /// Whether players must be tried alone or left out, or take rows away. Only a term allows that.
    pub fn needs_terms(&self) -> bool {
        let Explain { details, kind, method, .. } = *self.explain;
        let is_uncertain = kind == Kind::Probability || self.explain.has_weights(true);
        details
            || kind == Kind::Influence
            || self.explain.is_change()
            || method == Method::Enumerate && (is_uncertain || self.recurses())
    }

    /// Whether some atoms are the rows of a recursion, which are not independent.
    pub fn recurses(&self) -> bool {
        self.flattener.recursions.as_ref().is_some_and(|recursions| !recursions.is_empty())
    }

    fn describe(&mut self, rules: &[Rule]) {
        self.description = Description::new(&self.flattener.program, rules);
        if self.recurses() {
            let (query, witness) = (
                std::mem::take(&mut self.description.query),
                "a recursive CTE is not part of a conjunctive query",
            );
            self.description =
                Description { query, witness: Some(witness.into()), ..Description::default() };
        }
    }

    /// The answers, from running the query.
    pub fn answers(&self) -> Result<LogicalPlan> {
        self.answers_in(self.explain.is_change().then_some(State::After))
    }

    pub fn answers_in(&self, state: Option<State>) -> Result<LogicalPlan> {
        self.question.answers(self.runnable_in(&self.question.core, state)?, false)
    }

    /// A plan over the query's tables, as they are or in one state of a change.
    pub fn runnable_in(&self, plan: &LogicalPlan, state: Option<State>) -> Result<LogicalPlan> {
        let chosen = state.map(|state| self.flattener.players.in_state(plan, state)).transpose()?;
        runnable(chosen.as_ref().unwrap_or(plan))
    }

    /// The answers of a positive game, from the heads of its rules where those are enough.
    pub fn answers_from(&self, heads: LogicalPlan) -> Result<LogicalPlan> {
        let schema = self.question.core.schema();
        let core = if self.is_yes_or_no {
            let counted = LogicalPlanBuilder::from(heads)
                .aggregate([] as [Expr; 0], [count(lit(1))])?
                .build()?;
            let found = columns(&counted).swap_remove(0).gt(lit(0i64));
            select_like(counted, vec![found], schema)?
        } else if self.question.keys_suffice() {
            select_like(heads.clone(), columns(&heads), schema)?
        } else {
            return self.answers();
        };
        self.question.answers(core, true)
    }
}
