//! The rows of plain rules, each with its players.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};
use serde::{Deserialize, Serialize};
use shapql_plans::build::union;

use crate::Result;
use crate::rules::{DERIVED, PlayerRows, Rule, plain_rule};

/// Joined rows, each with its players.
#[derive(Debug, Serialize, Deserialize)]
pub struct JoinedRows {
    /// If given, it is run first, and its rows are the feed of `plan` and of the answers.
    #[serde(skip)]
    pub feed: Option<LogicalPlan>,
    /// The key, then a column for each of `tables`, and then for a sum the amount.
    #[serde(skip)]
    pub plan: LogicalPlan,
    /// The endogenous table whose players each column holds.
    pub tables: Vec<usize>,
    /// Whether the rows are those of one table, and no two have the same player.
    pub is_one_table: bool,
}

/// The heads of `rules` and then the same columns of players for each, and the tables of those.
pub(super) fn join(
    mut rules: Vec<Rule>,
    sources: &[PlayerRows],
) -> Result<(LogicalPlan, Vec<usize>)> {
    let mut tables = Vec::new();
    for (table, grouped) in
        sources.iter().map(|source| source.grouped).enumerate().chain([(DERIVED, false)])
    {
        let nobody = if grouped { ScalarValue::Utf8(None) } else { ScalarValue::Int64(None) };
        let rule_columns = |rule: &Rule| -> Vec<Expr> {
            let players = rule.atoms.iter().flat_map(|atom| &atom.players);
            players.filter(|player| player.0 == table).map(|player| player.1.clone()).collect()
        };
        let most = rules.iter().map(|rule| rule_columns(rule).len()).max().unwrap_or(0);
        for rule in &mut rules {
            let mut players = rule_columns(rule);
            players.resize(most, lit(nobody.clone()));
            rule.head.extend(players);
        }
        tables.resize(tables.len() + most, table);
    }
    Ok((union(rules.iter().map(plain_rule))?, tables))
}
