//! What a query asks: which answers it has, and which game each one is.
//!
//! A bound query goes in, and a [`Question`] comes out. This folder imports no other.
//!
//! ```text
//! SELECT city, SUM(price) FROM sales GROUP BY city HAVING COUNT(*) > 1 ORDER BY 2 LIMIT 3
//!
//! answers   the whole query, with the key `city`
//! game      SELECT city, SUM(price) FROM sales GROUP BY city
//! ```

mod derived;
mod remainders;
pub(crate) mod ties;

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{ScalarValue, plan_err};
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, Limit, LogicalPlan, LogicalPlanBuilder, SortExpr, cast, lit,
};
pub(crate) use derived::is_derived;
use shapql_plans::build::{columns, select};
use shapql_plans::grouping_sets;
use shapql_plans::identity::Identities;
use shapql_plans::inspect::{has_grouping_sets, has_subquery};
use shapql_plans::numbers::per_second;
use shapql_sql::{Explain, Game, Kind, suggestion};

use crate::{Result, refuse};

/// A query taken apart: `LIMIT … ORDER BY … core`.
pub(crate) struct Question {
    pub limit: Option<Limit>,
    order: Vec<SortExpr>,
    /// The query without its outermost ORDER BY and LIMIT, perhaps with more columns.
    pub core: LogicalPlan,
    /// The columns of `core` that the query returns, and what it calls them.
    pub visible: Vec<usize>,
    pub fields: Vec<FieldRef>,
    /// The columns of `core` that tell one game from another. There is always one.
    pub keys: Vec<usize>,
    /// In a value game, which of the visible columns it is about.
    pub value: Option<usize>,
    /// The query to ask on each set of players. It returns the keys, and then the value if any.
    pub game: LogicalPlan,
    /// If `game` computes a value from the outermost SELECT's own aggregates: they, and the value.
    pub aggregate: Option<(Aggregate, Expr)>,
    /// Whether the outermost HAVING only chooses among the answers.
    pub leaves_out_having: bool,
    /// What the reader should know of the game that was chosen.
    pub warning: Option<String>,
    /// If the keys are groups: those, and the query's expressions over them and the aggregates.
    grouped: Option<[Vec<Expr>; 2]>,
}

/// `SELECT exprs … GROUP BY … HAVING …`.
struct Grouping<'a> {
    distinct: bool,
    exprs: &'a [Expr],
    /// The aggregate under its HAVING, if it has one.
    having: &'a LogicalPlan,
    node: &'a Aggregate,
}

impl<'a> Grouping<'a> {
    fn of(plan: &'a LogicalPlan) -> Option<Self> {
        let (distinct, plan) = match plan {
            LogicalPlan::Distinct(Distinct::All(input)) => (true, &**input),
            plan => (false, plan),
        };
        let LogicalPlan::Projection(projection) = plan else { return None };
        let having = &*projection.input;
        match if let LogicalPlan::Filter(filter) = having { &*filter.input } else { having } {
            LogicalPlan::Aggregate(node) => {
                Some(Self { distinct, exprs: &projection.expr, having, node })
            }
            _ => None,
        }
    }

    /// Whether DISTINCT can make one row of several groups.
    fn merges_groups(&self) -> bool {
        let is_shown =
            |group: &Expr| self.exprs.iter().any(|expr| expr.clone().unalias() == *group);
        self.distinct && !self.groups().is_ok_and(|groups| groups.iter().all(is_shown))
    }

    fn groups(&self) -> Result<Vec<Expr>> {
        Ok(columns(self.having)[..self.node.group_expr_len()?].to_vec())
    }
}

impl Question {
    pub fn new(query: &LogicalPlan, explain: &Explain, ids: &Identities) -> Result<Self> {
        let mut question = Self::without_game(&ties::broken(query, ids)?)?;
        let core = question.core.clone();
        let derived: Vec<bool> = question.visible.iter().map(|&at| is_derived(&core, at)).collect();
        let column = question.choose_column(explain, &derived)?;
        let of_group = column.is_some() || explain.game == Some(Game::Exists);
        question.value = column.filter(|_| explain.kind != Kind::Lineage);
        question.warning = question.surprise(explain, &derived);
        if explain.baseline.is_some() && question.value.is_none() {
            return refuse(
                "BASELINE applies to a value, and this game is about the presence of an answer",
            );
        }
        match Grouping::of(&core).filter(|grouping| of_group && !grouping.merges_groups()) {
            Some(grouping) => question.ask_of_groups(&grouping, column)?,
            None => {
                let is_key = |&(_, &derived): &(&usize, &bool)| !(of_group && derived);
                question.keys =
                    question.visible.iter().zip(&derived).filter(is_key).map(|c| *c.0).collect();
                if question.keys.is_empty() {
                    question.add_keys(core.clone(), columns(&core), Vec::new())?;
                }
                let all = columns(&question.core);
                let value = question
                    .value
                    .map(|at| question.as_number(all[question.visible[at]].clone(), at));
                let keys = question.keys.iter().map(|&at| all[at].clone());
                question.game = select(question.core.clone(), keys.chain(value))?;
            }
        }
        Ok(question)
    }

    fn without_game(query: &LogicalPlan) -> Result<Self> {
        let (mut core, mut limit, mut order) = (query, None, Vec::new());
        let mut visible: Vec<usize> = (0..query.schema().fields().len()).collect();
        if let LogicalPlan::Limit(node) = core {
            (core, limit) = (&node.input, Some(node.clone()));
        }
        // A column that only ORDER BY uses is dropped again above the sort.
        if let LogicalPlan::Projection(node) = core
            && let LogicalPlan::Sort(sort) = &*node.input
            && let Some(kept) = (node.expr.iter())
                .map(|expr| sort.input.schema().maybe_index_of_column(expr.try_as_col()?))
                .collect()
        {
            (core, visible) = (&node.input, kept);
        }
        if let LogicalPlan::Sort(node) = core {
            (core, order) = (&node.input, node.expr.clone());
        }
        let schema = query.schema();
        let field = |(table, field): (Option<&datafusion::common::TableReference>, &FieldRef)| {
            let repeats =
                schema.fields().iter().filter(|other| other.name() == field.name()).count() > 1;
            let name = table
                .filter(|_| repeats)
                .map(|table| format!("{}.{}", table.table(), field.name()));
            Arc::new(
                (**field)
                    .clone()
                    .with_name(name.as_ref().unwrap_or(field.name()))
                    .with_nullable(true),
            )
        };
        let (fields, core, game) = (schema.iter().map(field).collect(), core.clone(), core.clone());
        Ok(Self {
            limit,
            order,
            core,
            visible,
            fields,
            keys: Vec::new(),
            value: None,
            game,
            aggregate: None,
            leaves_out_having: false,
            warning: None,
            grouped: None,
        })
    }

    /// The expression of a visible column as the number that is shared out. A duration counts in seconds.
    fn as_number(&self, value: Expr, column: usize) -> Expr {
        match self.fields[column].data_type() {
            DataType::Duration(unit) => {
                cast(cast(value, DataType::Int64), DataType::Float64)
                    / lit(per_second(*unit) as f64)
            }
            _ => value,
        }
    }

    /// A warning where the values are in a unit that the query does not show, or are not about its aggregate.
    fn surprise(&self, explain: &Explain, derived: &[bool]) -> Option<String> {
        if let Some(field) = self.value.map(|at| &self.fields[at]) {
            let is_duration = matches!(field.data_type(), DataType::Duration(_));
            return is_duration
                .then(|| format!("`{}` is a duration, and is explained in seconds", field.name()));
        }
        let is_an_amount = |&at: &usize| derived[at] && self.fields[at].data_type().is_temporal();
        let at = (0..derived.len())
            .find(is_an_amount)
            .filter(|_| explain.game.is_none() && explain.kind != Kind::Lineage)?;
        Some(format!(
            "`{}` is no number, so the presence of each answer with just that value is explained; \
             to share it out, select a number such as EXTRACT(EPOCH FROM …)",
            self.fields[at].name()
        ))
    }

    /// If the value is a division of integers: a plan with a row for each remainder that it drops.
    pub fn remainders(&self) -> Option<Result<LogicalPlan>> {
        remainders::dropped(&self.core, self.visible[self.value?])
    }

    fn choose_column(&self, explain: &Explain, derived: &[bool]) -> Result<Option<usize>> {
        let is_number = |&at: &usize| derived[at] && self.fields[at].data_type().is_numeric();
        let is_value = |&at: &usize| {
            is_number(&at)
                || derived[at] && matches!(self.fields[at].data_type(), DataType::Duration(_))
        };
        let name = match &explain.game {
            None => {
                return Ok((0..derived.len())
                    .find(is_number)
                    .or_else(|| (0..derived.len()).find(is_value)));
            }
            Some(Game::Exists) => return Ok(None),
            Some(Game::Column(name)) => name,
        };
        if explain.kind == Kind::Lineage {
            return refuse(format!("a number has no Boolean lineage; leave out OF {name}"));
        }
        let names = || self.fields.iter().map(|field| field.name());
        let loosely = |column_name: &String| {
            name.quote_style.is_none() && column_name.to_lowercase() == name.value.to_lowercase()
        };
        match names()
            .position(|column_name| *column_name == name.value)
            .or_else(|| names().position(loosely))
        {
            Some(at) if is_value(&at) => Ok(Some(at)),
            Some(_) => refuse(format!(
                "OF needs a number that is computed from an aggregate, and `{}` is not one",
                name.value
            )),
            None => refuse(format!(
                "the query returns no column `{}`{}",
                name.value,
                suggestion(&name.value, names())
            )),
        }
    }

    /// Makes `core` return `exprs` and then `keys`, or a constant if there are none.
    fn add_keys(
        &mut self,
        input: LogicalPlan,
        exprs: Vec<Expr>,
        mut keys: Vec<Expr>,
    ) -> Result<()> {
        if keys.is_empty() {
            keys.push(lit(true));
        }
        self.keys = (exprs.len()..exprs.len() + keys.len()).collect();
        let keys = keys.into_iter().enumerate().map(|(at, key)| key.alias(format!("__key_{at}")));
        self.core =
            LogicalPlanBuilder::from(input).project(exprs.into_iter().chain(keys))?.build()?;
        Ok(())
    }

    fn ask_of_groups(&mut self, grouping: &Grouping, column: Option<usize>) -> Result<()> {
        let (node, groups) = (grouping.node, grouping.groups()?);
        self.add_keys(grouping.having.clone(), grouping.exprs.to_vec(), groups.clone())?;
        let from_keys =
            grouping_sets::columns_from_keys(node).unwrap_or_else(|_| columns(grouping.having));
        let over_keys = |expr: &Expr| {
            let computed = expr.clone().transform_up(|part| {
                let at =
                    part.try_as_col().and_then(|column| node.schema.maybe_index_of_column(column));
                Ok(at.map_or(Transformed::no(part), |at| Transformed::yes(from_keys[at].clone())))
            });
            computed.data()
        };
        self.grouped =
            Some([groups.clone(), grouping.exprs.iter().map(over_keys).collect::<Result<_, _>>()?]);
        let mut asked = if groups.is_empty() { vec![lit(true)] } else { groups };
        let aggregate = LogicalPlan::Aggregate(node.clone());
        self.game = if let Some(value) = self.value {
            let value =
                self.as_number(grouping.exprs[self.visible[value]].clone().unalias(), value);
            asked.push(value.clone());
            self.aggregate = grouping_sets::plain(node).ok().map(|plain| (plain, value));
            self.leaves_out_having = matches!(grouping.having, LogicalPlan::Filter(_));
            select(aggregate, asked)?
        } else if column.is_none() && matches!(grouping.having, LogicalPlan::Filter(_)) {
            select(grouping.having.clone(), asked)?
        } else if node.group_expr.is_empty() || has_grouping_sets(node) {
            select(aggregate, asked)?
        } else {
            select((*node.input).clone(), node.group_expr.iter().cloned())?
        };
        Ok(())
    }

    /// The query's columns for an answer that it does not return, from its keys. What they do not tell is NULL.
    pub fn shown(&self, keys: &[Expr]) -> Result<Vec<Expr>> {
        let of_groups = |at: usize| {
            let [groups, exprs] = self.grouped.as_ref()?;
            let replace = |part: Expr| match groups.iter().position(|group| *group == part) {
                Some(place) => Ok(Transformed::yes(keys[place].clone())),
                None if matches!(
                    part,
                    Expr::Column(_)
                        | Expr::ScalarSubquery(_)
                        | Expr::Exists(_)
                        | Expr::InSubquery(_)
                ) =>
                {
                    plan_err!("it is no key")
                }
                None => Ok(Transformed::no(part)),
            };
            exprs[at].clone().unalias().transform_up(replace).data().ok()
        };
        let column = |(&at, field): (&usize, &FieldRef)| {
            let key = self.keys.iter().position(|&key| key == at).map(|place| keys[place].clone());
            Ok(key
                .or_else(|| of_groups(at))
                .unwrap_or(lit(ScalarValue::try_from(field.data_type())?)))
        };
        self.visible.iter().zip(&self.fields).map(column).collect()
    }

    /// If each answer comes from the rows of one group alone: the aggregate, and which of the keys each of its own is.
    pub fn groups(&self) -> Option<(&Aggregate, Vec<usize>)> {
        let grouping = Grouping::of(&self.core)
            .filter(|grouping| !has_grouping_sets(grouping.node) && !has_subquery(&self.core))?;
        let place = |group: &Expr| {
            self.keys.iter().position(|&key| grouping.exprs[key].clone().unalias() == *group)
        };
        let places: Vec<usize> =
            grouping.groups().ok()?.iter().map(place).collect::<Option<_>>()?;
        (!places.is_empty()).then_some((grouping.node, places))
    }

    /// The subquery of `SELECT EXISTS (…)`.
    pub fn boolean_subquery(&self) -> Option<&LogicalPlan> {
        let LogicalPlan::Projection(node) = &self.core else { return None };
        let ([expr], LogicalPlan::EmptyRelation(_)) = (&node.expr[..], &*node.input) else {
            return None;
        };
        match if let Expr::Alias(alias) = expr { &*alias.expr } else { expr } {
            Expr::Exists(test)
                if !test.negated && !matches!(*test.subquery.subquery, LogicalPlan::Limit(_)) =>
            {
                Some(&test.subquery.subquery)
            }
            _ => None,
        }
    }

    /// Whether the answers can be had from the game's distinct keys, without running the query.
    pub fn keys_suffice(&self) -> bool {
        let is_distinct = matches!(self.core, LogicalPlan::Distinct(Distinct::All(_)));
        self.keys.iter().copied().eq(0..self.core.schema().fields().len())
            && (self.limit.is_none() || is_distinct)
    }

    /// The answers in order, given the rows of `core`: the visible columns, then the keys.
    pub fn answers(&self, core: LogicalPlan, distinct: bool) -> Result<LogicalPlan> {
        let all = columns(&core);
        let outputs = || self.visible.iter().chain(&self.keys);
        // Ties are broken by the answer itself, so that no result depends on the threads.
        let ties = outputs().filter(|&&at| !core.schema().field(at).data_type().is_nested());
        let ties: Vec<_> = ties.map(|&at| all[at].clone().sort(true, false)).collect();
        let mut plan = LogicalPlanBuilder::from(core);
        // Groups are distinct as they come.
        if distinct || self.limit.is_none() && self.grouped.is_none() {
            plan = plan.distinct()?;
        }
        if !self.order.is_empty() || !ties.is_empty() {
            plan = plan.sort([&self.order[..], &ties].concat())?;
        }
        let mut plan = plan.build()?;
        if let Some(limit) = &self.limit {
            plan = LogicalPlan::Limit(Limit { input: Arc::new(plan), ..limit.clone() });
        }
        select(plan, outputs().map(|&at| all[at].clone()))
    }
}
