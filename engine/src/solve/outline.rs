//! One game as a whole, whatever TOP leaves of its players.

use serde::{Deserialize, Serialize};
use serde_json::json;
use shapql_lineage::{Formula, Node};

use crate::columns::shortened;
use crate::players::{Numbering, Player};

/// A lineage with more leaves than this makes no readable drawing.
const MAX_LEAVES: usize = 24;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Outline {
    pub totals: Vec<Total>,
    /// The sum of the absolute values.
    pub size: f64,
    pub largest_error: f64,
    /// If the values were sampled, how many of the leading places their errors leave no doubt of.
    pub settled: Option<usize>,
    /// A small lineage in JSON: a player's name, or `all`, `any` or `not` and its inputs.
    pub lineage: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Total {
    /// None for the players that `BY` makes.
    pub table: Option<usize>,
    pub players: usize,
    pub sum: f64,
}

impl Outline {
    /// Of all players in ascending order, each with its value and error.
    pub fn new(players: impl Iterator<Item = (u32, f64, f64)>, numbering: &Numbering) -> Self {
        let mut outline = Self::default();
        for (player, value, error) in players {
            let table = match numbering.player(player) {
                Player::Row(row) => Some(row.table),
                Player::Group(_) => None,
            };
            match outline.totals.last_mut().filter(|last| last.table == table) {
                Some(last) => (last.players, last.sum) = (last.players + 1, last.sum + value),
                None => outline.totals.push(Total { table, players: 1, sum: value }),
            }
            outline.size += value.abs();
            outline.largest_error = outline.largest_error.max(error);
        }
        outline
    }

    /// Given all values with their errors. Those with the same of both are players who are alike.
    pub fn settle(&mut self, mut values: Vec<(f64, f64)>) {
        values.sort_by(|a, b| b.0.abs().total_cmp(&a.0.abs()));
        let (mut settled, mut place, mut below) = (values.len(), values.len(), f64::MIN);
        for alike in values.chunk_by(|a, b| a == b).rev() {
            let (size, error) = (alike[0].0.abs(), alike[0].1);
            place -= alike.len();
            if size - error <= below {
                settled = place;
            }
            below = below.max(size + error);
        }
        self.settled = Some(settled);
    }

    pub fn draw(&mut self, formula: &Formula, root: Node, numbering: &Numbering) {
        let leaf = |variable, is_negated| {
            let name = json!(shortened(&numbering.name(variable)));
            if is_negated { format!("[\"not\",{name}]") } else { name.to_string() }
        };
        let gate = |is_and, mut inputs: Vec<String>| {
            inputs.sort_unstable_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
            format!("[\"{}\",{}]", if is_and { "all" } else { "any" }, inputs.join(","))
        };
        self.lineage = formula.fold_tree(root, MAX_LEAVES, leaf, gate);
    }

    pub fn players(&self) -> usize {
        self.totals.iter().map(|total| total.players).sum()
    }

    /// The sum of the values, which is 0 if they cancel but for rounding.
    pub fn sum(&self) -> f64 {
        self.rounded(self.totals.iter().map(|total| total.sum).sum())
    }

    pub fn rounded(&self, sum: f64) -> f64 {
        if sum.abs() <= 1e-9 * self.size { 0.0 } else { sum }
    }
}
