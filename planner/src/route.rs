//! The choice of a route, and the plans that it runs.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use serde::{Deserialize, Serialize};
use shapql_sql::{Explain, Kind, Method};

use crate::describe::{Description, show};
use crate::division::null_for_every_division_by_zero;
use crate::flatten::{Copies, Flattener};
use crate::hierarchy::Conjunctive;
use crate::inspect::{check_explainable, has_subquery};
use crate::linear::amount;
use crate::lower::{plain_rule, select, select_like, union};
use crate::question::Question;
use crate::relation::{Lowering, Relation};
use crate::rule::{Meaning, Rule, columns, same};
use crate::safe::SafePlan;
use crate::subquery::Scope;
use crate::whole::runnable;
use crate::{Error, Players, Result, feed, refuse};

/// How a query is explained. Its plans may scan a *feed*, which [`fill`](crate::fill) supplies.
#[derive(Debug)]
pub struct Plan {
    /// The query's own columns.
    pub columns: Vec<FieldRef>,
    /// In a value game, which of them it is about.
    pub value: Option<usize>,
    /// The answers in order, perhaps repeated: `columns`, then the key of each one's game.
    pub answers: LogicalPlan,
    /// The way from there to the games.
    pub route: Route,
    /// The rows of the PLAN option.
    pub properties: Vec<(&'static str, Option<String>)>,
}

/// The ways to a query's games, fastest first.
#[derive(Debug, Serialize, Deserialize)]
pub enum Route {
    /// Read-once lineages. Their keys are the feed of the answers.
    Safe(SafePlan),
    /// Lineages in DNF: each row is a clause.
    Clauses(Rows),
    /// A sum: each row's last column is split among its players.
    Shares(Rows),
    /// Any other lineage, and aggregates over it. The feed is a number and a key for each game,
    /// and the relation has that game's value under the number.
    Relations {
        /// The games.
        top: Relation,
        /// Whether the query rounds a quotient that the game keeps exact.
        divides_decimals: bool,
    },
    /// No lineage: the query is run on every set of players.
    Rerun {
        /// It returns keys, each with its value in a value game.
        #[serde(skip)]
        query: LogicalPlan,
        /// What has no lineage.
        construct: String,
    },
}

/// Joined rows, each with its players.
#[derive(Debug, Serialize, Deserialize)]
pub struct Rows {
    /// If given, it is run first, and its rows are the feed of `plan` and of the answers.
    #[serde(skip)]
    pub feed: Option<LogicalPlan>,
    /// The key, then a column for each of `tables`, and then for a sum the amount.
    #[serde(skip)]
    pub plan: LogicalPlan,
    /// The endogenous table whose players each column holds.
    pub tables: Vec<usize>,
}

struct Planner<'a> {
    flattener: Flattener<'a>,
    question: &'a Question,
    explain: &'a Explain,
    description: Description,
}

/// A route with the plan of its answers, and its description.
type Routed = (Route, LogicalPlan, String);

/// Plans the explanation of a bound query.
pub fn plan(query: LogicalPlan, explain: &Explain, players: Players) -> Result<Plan> {
    check_explainable(&query)?;
    for table in players.tables {
        check_explainable(&table.rows)?;
    }
    let query = TypeCoercion::new().analyze(query, &ConfigOptions::new())?;
    let question = Question::new(&query, explain)?;
    let (flattener, description) = (Flattener::new(players), Description::default());
    let mut planner = Planner { flattener, question: &question, explain, description };
    let routed =
        if question.value.is_some() { planner.value_game() } else { planner.presence_game() };
    let (route, answers, steps) = match routed {
        Err(Error::Opaque(construct)) => planner.rerun(construct)?,
        routed => routed?,
    };
    let method = match (&route, explain.method) {
        (Route::Safe(_), Method::Auto) => "safe_plan",
        (Route::Shares(_), _) => "closed_form",
        (Route::Rerun { .. }, _) => "enumerate",
        (Route::Clauses(_), Method::Auto) => "compile",
        (_, method) => method.name(),
    };
    let Description { query, hierarchical, self_join_free, witness, stretched } =
        planner.description;
    let properties = vec![
        ("query", Some(query)),
        ("hierarchical", Some(hierarchical.to_string())),
        ("self_join_free", Some(self_join_free.to_string())),
        ("witness", witness),
        ("stretched", stretched),
        ("method", Some(method.to_owned())),
        ("plan", Some(steps)),
    ];
    Ok(Plan { columns: question.fields.clone(), value: question.value, answers, route, properties })
}

impl Planner<'_> {
    fn answers_of_query(&self) -> Result<LogicalPlan> {
        self.question.answers(runnable(&self.question.core)?, false)
    }

    /// Fails if the statement insists on a route that only safe queries have.
    fn rule_out_safe_plan(&self, reason: &str) -> Result<()> {
        match self.explain.method {
            method @ (Method::SafePlan | Method::Stretch) => refuse(format!(
                "METHOD {} does not apply: {reason}; use METHOD auto",
                method.name()
            )),
            _ => Ok(()),
        }
    }

    fn presence_game(&mut self) -> Result<Routed> {
        let question = self.question;
        if let Some(subquery) = boolean_subquery(question) {
            let mut rules = self.flattener.project(subquery, &[lit(true)], None, Copies::Ignore)?;
            // If such a query has no row, it has none on any part of the database either.
            if rules.iter().all(Rule::is_plain) {
                return self.positive(&mut rules, |keys| {
                    let counted = LogicalPlanBuilder::from(keys)
                        .aggregate([] as [Expr; 0], [count(lit(1))])?
                        .build()?;
                    let found = columns(&counted).swap_remove(0).gt(lit(0i64));
                    question
                        .answers(select_like(counted, vec![found], question.core.schema())?, true)
                });
            }
        }
        let mut rules = self.flattener.plan(&question.game, None, Copies::Ignore)?;
        if rules.iter().all(Rule::is_plain) {
            return self.positive(&mut rules, |keys| {
                if !question.keys_suffice() {
                    return question.answers(runnable(&question.core)?, false);
                }
                question.answers(
                    select_like(keys.clone(), columns(&keys), question.core.schema())?,
                    true,
                )
            });
        }
        self.description = Description::new(&self.flattener.program, &rules);
        let games = self.games()?;
        equate_keys(&mut rules, &games);
        let present = self.flattener.program.exists(rules);
        self.relations(games, present)
    }

    /// A union of conjunctive queries. `answers` is given a plan of its rows.
    fn positive(
        &mut self,
        rules: &mut [Rule],
        answers: impl Fn(LogicalPlan) -> Result<LogicalPlan>,
    ) -> Result<Routed> {
        self.description = Description::new(&self.flattener.program, rules);
        let program = &self.flattener.program;
        let types =
            rules[0].head.iter().map(|expr| program.data_type(expr)).collect::<Result<Vec<_>>>()?;
        let wants_safe =
            matches!(self.explain.method, Method::Auto | Method::SafePlan | Method::Stretch);
        match self.safe_query(rules) {
            Ok(query) if wants_safe && self.explain.kind != Kind::Lineage => {
                let safe = query.safe_plan(program)?;
                let steps = query.step_text(&safe.root, 0);
                return Ok((Route::Safe(safe), answers(feed::scan(types)?)?, steps));
            }
            Ok(_) => {}
            Err(reason) => self.rule_out_safe_plan(&reason)?,
        }
        let tables = self.add_players(rules)?;
        let joined = union(rules.iter().map(plain_rule))?;
        let plan = feed::scan_of(&joined)?;
        let answers = answers(select(plan.clone(), columns(&plan).into_iter().take(types.len()))?)?;
        let steps =
            "join the atoms; each joined row is a clause of its answer's lineage".to_owned();
        Ok((Route::Clauses(Rows { feed: Some(joined), plan, tables }), answers, steps))
    }

    /// The query, if it has a safe plan, and otherwise why it has none.
    fn safe_query<'r>(&self, rules: &'r [Rule]) -> Result<Conjunctive<'r>, String> {
        let [rule] = rules else { return Err("the query is a union".into()) };
        let query = Conjunctive::new(&self.flattener.program, rule);
        let mut seen = BTreeSet::new();
        let mut endogenous =
            rule.atoms.iter().filter_map(|atom| Some((atom, atom.player.as_ref()?.0)));
        if let Some(witness) = query.witness_text() {
            Err(format!("the query is not hierarchical ({witness})"))
        } else if let Some((atom, _)) = endogenous.find(|(_, table)| !seen.insert(*table)) {
            Err(format!("the query has a self-join of `{}`", atom.name))
        } else if let Some(link) = query.links.first() {
            Err(format!("`{}` ties tables together other than by equality", show(link)))
        } else if seen.iter().any(|&table| self.flattener.players.tables[table].grouped) {
            Err("with BY, different rows can be the same player".into())
        } else if rule.atoms.is_empty() {
            Err("the query reads no table".into())
        } else {
            Ok(query)
        }
    }

    /// Appends the same columns of players to every head, and returns their tables.
    fn add_players(&self, rules: &mut [Rule]) -> Result<Vec<usize>> {
        let mut tables = Vec::new();
        for (table, source) in self.flattener.players.tables.iter().enumerate() {
            let nobody =
                if source.grouped { ScalarValue::Utf8(None) } else { ScalarValue::Int64(None) };
            let own = |rule: &Rule| -> Vec<Expr> {
                let players = rule.atoms.iter().flat_map(|atom| &atom.player);
                players.filter(|player| player.0 == table).map(|player| player.1.clone()).collect()
            };
            let most = rules.iter().map(|rule| own(rule).len()).max().unwrap_or(0);
            for rule in rules.iter_mut() {
                let mut players = own(rule);
                players.resize(most, lit(nobody.clone()));
                rule.head.extend(players);
            }
            tables.resize(tables.len() + most, table);
        }
        Ok(tables)
    }

    fn value_game(&mut self) -> Result<Routed> {
        self.rule_out_safe_plan(
            "it explains the presence of an answer, and this game is about a value",
        )?;
        let mut games = self.games()?;
        let Some((node, value)) = &self.question.aggregate else {
            let mut rules = self.flattener.plan(&self.question.game, None, Copies::Ignore)?;
            self.description = Description::new(&self.flattener.program, &rules);
            equate_keys(&mut rules, &games);
            rules.iter_mut().for_each(|rule| rule.head = rule.head.pop().into_iter().collect());
            let program = &mut self.flattener.program;
            let data_type = program.data_type(&rules[0].head[0])?;
            let block = program.block(rules);
            let value = program.symbol(block, Meaning::Only { copies: true }, data_type);
            return self.relations(games, value);
        };
        let members = self.flattener.members(node, None)?;
        let body = |rule: &Rule| Rule {
            head: rule.head[..node.group_expr.len()].to_vec(),
            ..rule.clone()
        };
        self.description = Description::new(
            &self.flattener.program,
            &members.iter().map(body).collect::<Vec<_>>(),
        );
        if members.iter().all(Rule::is_plain)
            && self.explain.method == Method::Auto
            && !self.explain.exact
            && let Some(amount) = amount(node, value)?
        {
            return self.shares(node, amount);
        }
        let keys = Rule { head: games.head[1..].to_vec(), ..Rule::default() };
        let group = self.flattener.grouped(node, members, keys)?;
        let value = self
            .flattener
            .expr(value, &Scope { schema: &node.schema, head: &group.head, outer: None })?;
        games.conditions = group.conditions;
        self.relations(games, value)
    }

    fn shares(&mut self, node: &Aggregate, amount: Expr) -> Result<Routed> {
        let mut exprs =
            if node.group_expr.is_empty() { vec![lit(true)] } else { node.group_expr.clone() };
        let width = exprs.len();
        exprs.push(amount);
        let mut rules = self.flattener.project(&node.input, &exprs, None, Copies::Count)?;
        let steps =
            "join the atoms; split each joined row's amount equally among its players".to_owned();
        // One table is quicker to scan twice than to hold in memory.
        let keeps_join =
            rules.iter().any(|rule| rule.atoms.len() > 1) && !has_subquery(&self.question.core);
        let used: BTreeSet<_> =
            node.group_expr.iter().chain(&node.aggr_expr).flat_map(Expr::column_refs).collect();
        if keeps_join {
            exprs.extend(used.iter().map(|&column| Expr::Column(column.clone())));
            rules = self.flattener.project(&node.input, &exprs, None, Copies::Count)?;
        }
        let tables = self.add_players(&mut rules)?;
        let joined = union(rules.iter().map(plain_rule))?;
        let source = if keeps_join { feed::scan_of(&joined)? } else { joined.clone() };
        let all = columns(&source);
        let plan = select(
            source.clone(),
            [&all[..width], &all[exprs.len()..], &all[width..=width]].concat(),
        )?;
        if !keeps_join {
            return Ok((
                Route::Shares(Rows { feed: None, plan, tables }),
                self.answers_of_query()?,
                steps,
            ));
        }
        let named = all[width + 1..].iter().zip(used);
        let named = named.map(|(own, column)| {
            own.clone().alias_qualified(column.relation.clone(), &column.name)
        });
        let input = Arc::new(LogicalPlanBuilder::from(source).project(named)?.build()?);
        let core = self.question.core.clone().transform_down(|plan| match plan {
            LogicalPlan::Aggregate(own) if own == *node => {
                Ok(Transformed::yes(LogicalPlan::Aggregate(Aggregate::try_new(
                    Arc::clone(&input),
                    own.group_expr,
                    own.aggr_expr,
                )?)))
            }
            other => Ok(Transformed::no(other)),
        });
        let answers = self.question.answers(core?.data, false)?;
        Ok((Route::Shares(Rows { feed: Some(joined), plan, tables }), answers, steps))
    }

    /// A rule with a row for each game: its number, then its key.
    fn games(&mut self) -> Result<Rule> {
        let core = self.question.core.schema();
        let keys = self.question.keys.iter().map(|&at| core.field(at).data_type().clone());
        self.flattener
            .program
            .atom("answer", feed::scan([DataType::UInt32].into_iter().chain(keys))?)
    }

    fn relations(&mut self, mut games: Rule, value: Expr) -> Result<Routed> {
        self.rule_out_safe_plan("the query has negation, an outer join or an aggregate")?;
        games.head = vec![games.head.swap_remove(0), value];
        let program = &self.flattener.program;
        let mut lowering = Lowering { program, exact: self.explain.exact, divides_decimals: false };
        let top = lowering.top(&games)?;
        let steps = "load every possible row with the condition for its presence; solve each answer's game \
                     in closed form or by compiling, else by enumerating or sampling";
        let route = Route::Relations { top, divides_decimals: lowering.divides_decimals };
        Ok((route, self.answers_of_query()?, steps.to_owned()))
    }

    fn rerun(&mut self, construct: String) -> Result<Routed> {
        if self.explain.kind == Kind::Lineage {
            return refuse(format!("{construct} has no lineage"));
        }
        if !matches!(self.explain.method, Method::Auto | Method::Enumerate) {
            let method = self.explain.method.name();
            return refuse(format!(
                "METHOD {method} does not apply: {construct} has no lineage; use METHOD auto"
            ));
        }
        let witness = Some(format!("{construct} is not part of a conjunctive query"));
        let query = self.question.game.display_indent().to_string();
        self.description = Description { query, witness, ..Description::default() };
        let steps =
            format!("run the query on every set of players, since {construct} has no lineage");
        let query = null_for_every_division_by_zero(runnable(&self.question.game)?)?;
        let route = Route::Rerun { query, construct };
        Ok((route, self.answers_of_query()?, steps))
    }
}

/// The subquery of `SELECT EXISTS (…)`.
fn boolean_subquery(question: &Question) -> Option<&LogicalPlan> {
    let LogicalPlan::Projection(node) = &question.core else { return None };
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

/// Narrows rules to the rows that belong to a game.
fn equate_keys(rules: &mut [Rule], games: &Rule) {
    for rule in rules {
        rule.conditions
            .extend(rule.head.iter().zip(&games.head[1..]).map(|(own, key)| same(own, key)));
    }
}
