//! A ratio over joined rows, each of which needs all of its few players. Where those form a forest, as customers,
//! orders and items do, it is one of the [`trees`].
//!
//! ```text
//! AVG(6 if c & o, 4 if c & p)   →   A = 6 if c & o, 4 if c & p,   B = 1 for each,   over the tree  o ─ c ─ p
//! ```

use super::{FEW_PLAYERS, sort_by_key};
use crate::closed_forms::integrals::paths::Paths;
use crate::closed_forms::integrals::trees;
use crate::evaluate::table;
use crate::formula::Lists;
use crate::numbers::{Shares, total};
use crate::solve::check::sums;
use crate::{Method, Result, Solver};

/// A row of a join.
#[derive(Debug, Clone, Copy, Default)]
pub struct JoinedRow {
    /// The players that it needs, ascending and each once. The other places have `u32::MAX`.
    pub players: [u32; JoinedRow::MAX_PLAYERS],
    /// What it adds to the dividend.
    pub amount: f64,
    /// What it adds to the divisor.
    pub divisor: f64,
}

impl JoinedRow {
    /// The most players of one row.
    pub const MAX_PLAYERS: usize = 4;

    fn team(&self) -> &[u32] {
        &self.players[..self.players.partition_point(|&player| player != u32::MAX)]
    }
}

/// The rows of a ratio over a join.
pub struct Joined<'a>(&'a [JoinedRow]);

fn ratio<'a>(rows: impl Iterator<Item = &'a JoinedRow> + Clone) -> Option<f64> {
    let divisor = total(rows.clone().map(|row| row.divisor));
    (divisor != 0.0).then(|| total(rows.map(|row| row.amount)) / divisor)
}

impl<'a> Joined<'a> {
    /// The rows may change their order.
    pub fn new(rows: &'a mut [JoinedRow]) -> Self {
        sort_by_key(rows, |row| (row.players, row.amount.to_bits(), row.divisor.to_bits()));
        Self(rows)
    }

    /// The rows that need a player, and those that need none.
    fn split(&self) -> (&[JoinedRow], &[JoinedRow]) {
        self.0.split_at(self.0.partition_point(|row| !row.team().is_empty()))
    }

    /// The ratio with all players, or with none. `None` is SQL's NULL.
    pub fn worth(&self, with_all: bool) -> Option<f64> {
        ratio(if with_all { self.0 } else { self.split().1 }.iter())
    }

    /// The players, if they are few enough to enumerate.
    fn few_players(&self) -> Option<Vec<u32>> {
        let mut players = Vec::new();
        for player in self.0.iter().flat_map(JoinedRow::team) {
            players.extend((!players.contains(player)).then_some(*player));
            (players.len() <= FEW_PLAYERS && self.0.len() <= 10_000).then_some(())?;
        }
        Some(players)
    }

    /// As [`Columns::values`](super::Columns::values), for certain players and in their order.
    pub fn values(
        &self,
        baseline: f64,
        ends: [Option<f64>; 2],
        solver: &Solver,
    ) -> Result<Option<(Shares<f64>, Method)>> {
        solver.check_options()?;
        let (options, [none, all], (rows, fixed)) =
            (&solver.options, ends.map(|end| end.unwrap_or(baseline)), self.split());
        let (mut values, method): (Shares<f64>, _) = if let Some(players) = self.few_players() {
            let bit = |player: &u32| {
                players.iter().position(|other| other == player).map_or(0, |at| 1usize << at)
            };
            let needs: Vec<usize> =
                self.0.iter().map(|row| row.team().iter().map(bit).sum()).collect();
            let worth = |set: usize| {
                ratio(
                    self.0
                        .iter()
                        .zip(&needs)
                        .filter(|(_, needs)| set & **needs == **needs)
                        .map(|(row, _)| row),
                )
            };
            let worths: Vec<f64> =
                (0..1 << players.len()).map(|set| worth(set).unwrap_or(baseline)).collect();
            (
                players.into_iter().zip(table::doubles(&worths, options.measure)).collect(),
                Method::Enumerate,
            )
        } else {
            let mut teams =
                Lists::with_capacity(rows.len(), rows.iter().map(|row| row.team().len()).sum());
            rows.iter().for_each(|row| _ = teams.push(row.team().iter().copied()));
            let count = teams.items().iter().max().map_or(0, |&last| last as usize + 1);
            let paths = Paths::of_teams(teams, count)
                .filter(|_| self.0.iter().all(|row| row.divisor >= 0.0));
            let (Some(paths), Some(centre)) = (paths, ends[1]) else { return Ok(None) };
            let centred = |row: &JoinedRow| [row.amount - centre * row.divisor, row.divisor];
            let (amounts, fixed): (Vec<[f64; 2]>, _) = (
                rows.iter().map(centred).collect(),
                [0, 1].map(|side| total(fixed.iter().map(|row| centred(row)[side]))),
            );
            (trees::values(paths, &amounts, fixed, centre - baseline, options)?, Method::ClosedForm)
        };
        let [sum, size] = sums(values.iter().map(|share| share.1));
        let scale = size.max(none.abs()).max(all.abs());
        // Among few players, a value this small is the rounding of 0.
        let zero = if values.len() <= 64 { 4.0 * f64::EPSILON * scale } else { 0.0 };
        values.retain(|share| share.1.abs() > zero);
        sort_by_key(&mut values, |share| share.0);
        let adds_up = size.is_finite()
            && solver.check_sums(method, || [sum, size], || (all - none, scale)).is_ok();
        Ok(adds_up.then_some((values, method)))
    }
}
