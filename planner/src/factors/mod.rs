//! For `FACTORS`: a query in which some columns of one relation can each be as before or as after.
//!
//! `relation` finds that relation and its key. The engine computes it in both states, and matches the rows. A table
//! of *switches* then has one row for each player, which is there if the player is:
//!
//! ```text
//! SELECT SUM(volume * price) FROM r       →      SELECT SUM(volume * price) FROM (
//!                                                  SELECT CASE WHEN volume_is_on THEN volume ELSE old_volume END AS volume, …
//!                                                  FROM matched, (SELECT bool_or(name = 'volume') AS volume_is_on, … FROM switches)
//!                                                  WHERE is_in_both OR is_new AND new_is_on OR is_lost AND NOT lost_is_on)
//! ```
//!
//! That is an ordinary change, in which the switches arrive. This folder imports `rules` and `subqueries`.

mod relation;

use std::collections::HashSet;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::functions_aggregate::expr_fn::bool_or;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast, ident, lit, when};
use relation::Relation;
use shapql_plans::build::{columns, product, select, select_like};
use shapql_plans::inspect::find;
use shapql_plans::{feed, rewrite};
use shapql_sql::Factor;

use crate::rules::{EndogenousTables, RowsWithPlayers, State, arrives};
use crate::subqueries::runnable;
use crate::{Result, corrections, refuse};

/// The player that adds the rows which are only after.
pub const NEW: &str = "(new)";
/// The one that removes those which are only before.
pub const LOST: &str = "(lost)";
/// The one for all else that differs.
pub const OTHER: &str = "(other)";

/// A column of the relation that the query uses.
#[derive(Debug, Clone)]
pub struct Switched {
    /// Its place in the relation.
    at: usize,
    /// The player that gives it its later value.
    pub player: String,
    /// With `WITH MIX`, where that player moves only its total, the one that moves the rows' shares.
    pub mix: Option<String>,
}

/// A query with the relation that its factors are columns of.
#[derive(Debug, Clone)]
pub struct Factored {
    query: LogicalPlan,
    relation: Relation,
    /// The columns to compute.
    pub columns: Vec<Switched>,
}

/// The names of the columns that are read outside `relation`.
fn read_outside(query: &LogicalPlan, relation: &LogicalPlan) -> Result<HashSet<String>> {
    let mut names = HashSet::new();
    query.apply_with_subqueries(|node| {
        if node == relation {
            return Ok(TreeNodeRecursion::Jump);
        }
        node.apply_expressions(|expr| {
            expr.apply(|part| {
                if let Expr::Column(column) | Expr::OuterReferenceColumn(_, column) = part {
                    names.insert(column.name.clone());
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })
    })?;
    Ok(names)
}

fn switch_name(player: &str) -> String {
    format!("__switch_{player}")
}

fn is_on(player: &str) -> Expr {
    ident(switch_name(player)).is_true()
}

fn either(condition: Expr, then: Expr, otherwise: Expr) -> Result<Expr> {
    Ok(when(condition, then).otherwise(otherwise)?)
}

impl Factored {
    /// `keys` has the names in the `KEY` of each endogenous table.
    pub fn new(
        query: &LogicalPlan,
        factors: &[Factor],
        tables: EndogenousTables,
        keys: &[Vec<String>],
    ) -> Result<Self> {
        let relation = Relation::find(query, factors, tables, keys)?;
        let (schema, read) = (relation.plan.schema(), read_outside(query, &relation.plan)?);
        let mut columns = Vec::new();
        for (at, field) in schema.fields().iter().enumerate() {
            let (name, mut named) = (
                field.name(),
                factors.iter().zip(&relation.factors).filter(|factor| *factor.1 == at),
            );
            let factor = named.next().map(|(factor, _)| factor);
            let mix = factor.filter(|factor| factor.has_mix).map(|_| format!("{name} mix"));
            if named.next().is_some() {
                return refuse(format!("the factor `{name}` is listed twice"));
            } else if mix.is_some() && !field.data_type().is_numeric() {
                return refuse(format!(
                    "WITH MIX needs a number that can be summed, and `{name}` is {}",
                    field.data_type()
                ));
            } else if factor.is_some() || read.contains(name) {
                columns.push(Switched { at, player: factor.map_or(OTHER, |_| name).into(), mix });
            }
        }
        let factored = Self { query: query.clone(), relation, columns };
        let players = factored.players();
        match players.windows(2).find(|pair| pair[0] == pair[1]) {
            Some(pair) => refuse(format!(
                "two players would be named `{}`; give that column another name",
                pair[0]
            )),
            None => Ok(factored),
        }
    }

    /// All that there can be, in the order of their names.
    pub fn players(&self) -> Vec<String> {
        let factors =
            self.columns.iter().map(|column| &column.player).filter(|player| *player != OTHER);
        let named = factors.chain(self.columns.iter().flat_map(|column| &column.mix)).cloned();
        let mut all: Vec<String> = named.chain([NEW, LOST, OTHER].map(str::to_owned)).collect();
        all.sort_unstable();
        all
    }

    /// Its plans, for a rewrite that leaves their columns as they are.
    pub fn plans_mut(&mut self) -> [&mut LogicalPlan; 2] {
        [&mut self.query, &mut self.relation.keyed]
    }

    /// The key's columns, as a message names them. A relation of one row has none.
    pub fn key(&self) -> &[String] {
        &self.relation.key
    }

    /// The relation before and after: its [`Self::columns`], and then the key. A column with a mix is of doubles.
    pub fn states(
        &self,
        tables: EndogenousTables,
        config: &ConfigOptions,
    ) -> Result<[LogicalPlan; 2]> {
        let all = columns(&self.relation.keyed);
        let column = |column: &Switched| match column.mix {
            Some(_) => cast(all[column.at].clone(), DataType::Float64),
            None => all[column.at].clone(),
        };
        let key = all[self.relation.plan.schema().fields().len()..].iter().cloned();
        let rows = select(self.relation.keyed.clone(), self.columns.iter().map(column).chain(key))?;
        let rows = corrections::explained(rows, config)?;
        let [before, after] =
            [State::Before, State::After].map(|state| runnable(&tables.in_state(&rows, state)?));
        Ok([before?, after?])
    }

    /// Whether the query reads a changed table outside the relation too.
    pub fn has_other_changes(&self, tables: EndogenousTables) -> Result<bool> {
        let outside = self.replaced(|node| feed::scan_of(node).map_err(Into::into), |_| None)?;
        Ok(find(&outside, |node| match node {
            LogicalPlan::TableScan(scan) => (tables.identify)(scan),
            _ => None,
        })
        .is_some())
    }

    /// The types of the matched rows. Those have whether a row is there before, and whether after. Then each column
    /// follows as before and as after, and if it has a mix with only its total as after, and with only its shares.
    pub fn matched_types(&self) -> Vec<DataType> {
        let of_column = |column: &Switched| match column.mix {
            Some(_) => vec![DataType::Float64; 4],
            None => vec![self.relation.plan.schema().field(column.at).data_type().clone(); 2],
        };
        [DataType::Boolean, DataType::Boolean]
            .into_iter()
            .chain(self.columns.iter().flat_map(of_column))
            .collect()
    }

    /// The query over the `matched` rows. `switches` has one column, with the names of the players that are there.
    pub fn switched(
        &self,
        matched: &LogicalPlan,
        switches: &LogicalPlan,
        tables: EndogenousTables,
    ) -> Result<LogicalPlan> {
        let name = columns(switches).swap_remove(0);
        let flags = self
            .players()
            .into_iter()
            .map(|player| bool_or(name.clone().eq(lit(&*player))).alias(switch_name(&player)));
        let flags = LogicalPlanBuilder::from(switches.clone())
            .aggregate([] as [Expr; 0], flags)?
            .build()?;
        let rows = self.relation_rows(matched, &flags)?;
        let other_table = |node: &LogicalPlan| {
            let LogicalPlan::TableScan(scan) = node else { return None };
            let RowsWithPlayers { rows, players, .. } = tables.with_players(scan)?;
            let all = columns(&rows);
            let is_there =
                arrives(all[players[0].1].clone(), false).eq(is_on(OTHER)).is_not_false();
            let rows = product([flags.clone(), rows], [is_there]);
            Some(rows.and_then(|rows| select_like(rows, all, &scan.projected_schema)))
        };
        // A column with a mix has become one of doubles.
        let query = self.replaced(|_| Ok(rows.clone()), other_table)?;
        Ok(query
            .transform_up_with_subqueries(|node| node.recompute_schema().map(Transformed::yes))?
            .data)
    }

    /// The query with something in place of the relation, and of the `other` nodes that give something.
    fn replaced(
        &self,
        relation: impl Fn(&LogicalPlan) -> Result<LogicalPlan>,
        other: impl Fn(&LogicalPlan) -> Option<Result<LogicalPlan>>,
    ) -> Result<LogicalPlan> {
        let query = rewrite::nodes(self.query.clone(), |node| {
            (*node == self.relation.plan).then(|| relation(node))
        })?;
        rewrite::nodes_upward(query, other)
    }

    fn relation_rows(&self, matched: &LogicalPlan, flags: &LogicalPlan) -> Result<LogicalPlan> {
        let (schema, mut sources) = (self.relation.plan.schema(), columns(matched).into_iter());
        let mut next = || sources.next().unwrap_or_default();
        let (was_there, is_there) = (next(), next());
        let unused =
            schema.fields().iter().map(|field| ScalarValue::try_from(field.data_type()).map(lit));
        let mut exprs = unused.collect::<Result<Vec<_>, _>>()?;
        for Switched { at, player, mix } in &self.columns {
            let (before, after) = (next(), next());
            exprs[*at] = match mix {
                None => either(is_on(player), after, before)?,
                Some(mix) => {
                    let (with_total, with_shares) = (next(), next());
                    either(
                        is_on(player),
                        either(is_on(mix), after, with_total)?,
                        either(is_on(mix), with_shares, before)?,
                    )?
                }
            };
        }
        let is_kept = was_there.or(is_on(NEW)).and(is_there.or(!is_on(LOST)));
        select_like(product([flags.clone(), matched.clone()], [is_kept])?, exprs, schema)
    }
}
