//! What is reported of one game.

use std::borrow::Cow;
use std::ops::Range;

use datafusion::common::ScalarValue;
use serde::{Deserialize, Serialize};
use shapql_lineage::Value;

use super::Outline;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Solution {
    /// The players to list, in order.
    pub players: Vec<u32>,
    /// The value of each run of players.
    pub(crate) values: Vec<f64>,
    /// Where each run ends, unless each player is one.
    pub(crate) run_ends: Vec<u32>,
    pub method: Cow<'static, str>,
    /// The sum of all absolute values, listed or not.
    pub size: f64,
    /// In a change, the worth before and after.
    pub ends: [f64; 2],
    /// If sampling ran out of steps: the largest error, over the largest value.
    pub shortfall: Option<f64>,
    /// Whether a bucket left the game unsolved, to be sampled with those that it is connected to.
    pub is_left: bool,
    /// For EXPLAIN LINEAGE, which lists no players: the columns after the query's. Under MISSING, the
    /// row that each listed filter stops, or nothing.
    pub texts: Vec<String>,
    /// With a semiring, those columns.
    #[serde(skip)]
    pub provenance: Vec<ScalarValue>,
    /// For EXPLAIN PROBABILITY: the answer's, and then its expected value.
    #[serde(skip)]
    pub means: Vec<Value>,
    /// If a report is wanted.
    pub outline: Option<Box<Outline>>,
    /// If values have fractions or errors: each run's class, and the classes.
    pub(crate) classes: Option<(Vec<u32>, Vec<Class>)>,
    /// For each listed player, if they are wanted.
    pub details: Vec<Details>,
    /// For each listed player, under `BALANCED` or `BY SEGMENTS`.
    pub effects: Vec<Effects>,
    /// Under `BY SEGMENTS`, whether chance explains the change of the whole.
    pub is_within_chance: bool,
    /// For a report, some segments with their rows by each other item.
    #[serde(skip)]
    pub breakdowns: Vec<(u32, Vec<Breakdown>)>,
}

/// A segment's rows by one item.
#[derive(Debug, Clone)]
pub(crate) struct Breakdown {
    pub item: String,
    /// The leading ones.
    pub groups: Vec<Subgroup>,
    /// The number of the others.
    pub left_out: usize,
}

#[derive(Debug, Clone)]
pub(crate) struct Subgroup {
    /// In SQL.
    pub condition: String,
    pub details: Details,
    /// Its part of the segment's own change, where the metric has a formula for that.
    pub value: Option<f64>,
}

/// How a group's value comes about.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Effects {
    /// The part that its size made, if the metric has such a split. The remainder is its rate's.
    pub size: Option<f64>,
    /// The part that it would not have had if it had moved like the rest.
    pub excess: f64,
    /// Its share of the rows.
    pub share: f64,
    /// A segment's place, from 1.
    pub place: Option<u32>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Class {
    pub fraction: Option<String>,
    pub error: f64,
}

/// The columns of `DETAILS`.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Details {
    pub rows: u32,
    pub alone: f64,
    pub influence: f64,
    pub old_rows: u32,
    pub old_alone: f64,
    /// In a change of one quotient, its divisor over the player's rows alone: before, and after. No column shows it.
    pub divisors: Option<[f64; 2]>,
}

impl Solution {
    /// The outcome for a [`Numbering::by_side`](crate::players::Numbering::by_side): the worth of no
    /// row, and the players in ascending order, each with its details on that side.
    pub(crate) fn of_sides(none: f64, sides: impl Iterator<Item = (u32, Details)>) -> Self {
        let (players, details) = sides.unzip();
        Self { players, details, ends: [none; 2], ..Self::default() }
    }

    /// Puts the probability of its answer before an expected value.
    pub(crate) fn add_presence(&mut self, presence: Self) {
        self.means.splice(..0, presence.means);
        self.shortfall = self.shortfall.into_iter().chain(presence.shortfall).reduce(f64::max);
        if presence.method == "sample" || self.method == "closed_form" {
            self.method = presence.method;
        }
    }

    /// Counts more players of the last table, given the sums of their values and absolute values.
    pub(crate) fn add_unlisted(&mut self, players: usize, sum: f64, size: f64) {
        self.size += size;
        if let Some(outline) = &mut self.outline
            && let Some(total) = outline.totals.last_mut()
        {
            (total.players, total.sum) = (total.players + players, total.sum + sum);
            outline.size += size;
        }
    }

    /// Takes the details of a change from such a one.
    pub(crate) fn add_sides(&mut self, sides: &Self) {
        let side = |player: u32| match sides.players.binary_search(&player) {
            Ok(at) => sides.details[at],
            Err(_) => Details { alone: sides.ends[0], ..Details::default() },
        };
        self.add_details(|player| {
            let (after, before) = (side(2 * player), side(2 * player + 1));
            let divisors =
                before.divisors.zip(after.divisors).map(|(before, after)| [before[0], after[1]]);
            Details { old_rows: before.rows, old_alone: before.alone, divisors, ..after }
        });
    }

    /// Those of the result. An answer without players has one too.
    pub fn rows(&self) -> usize {
        self.players.len().max(1)
    }

    /// About what it takes in memory.
    pub(crate) fn bytes(&self) -> usize {
        let of_class =
            |class: &Class| size_of::<Class>() + class.fraction.as_ref().map_or(0, String::len);
        size_of::<Self>()
            + size_of_val(&self.players[..])
            + size_of_val(&self.values[..])
            + size_of_val(&self.run_ends[..])
            + size_of_val(&self.details[..])
            + size_of_val(&self.effects[..])
            + self.texts.iter().map(String::len).sum::<usize>()
            + self.classes.iter().flat_map(|classes| &classes.1).map(of_class).sum::<usize>()
    }

    fn run(&self, at: usize) -> usize {
        if self.run_ends.is_empty() {
            at
        } else {
            self.run_ends.partition_point(|&end| end as usize <= at)
        }
    }

    pub fn value(&self, at: usize) -> f64 {
        self.values.get(self.run(at)).copied().unwrap_or(0.0)
    }

    /// Appends the values of some rows.
    pub fn add_values(&self, rows: Range<usize>, all: &mut Vec<f64>) {
        let (mut run, mut at) = (self.run(rows.start), rows.start);
        while at < rows.end {
            let end = self.run_ends.get(run).map_or(at + 1, |&end| rows.end.min(end as usize));
            all.resize(all.len() + end - at, self.values.get(run).copied().unwrap_or(0.0));
            (run, at) = (run + 1, end);
        }
    }

    pub fn has_errors(&self) -> bool {
        self.classes.is_some()
    }

    fn class(&self, at: usize) -> Option<&Class> {
        let (places, classes) = self.classes.as_ref()?;
        Some(&classes[*places.get(self.run(at))? as usize])
    }

    pub fn fraction(&self, at: usize) -> &str {
        self.class(at).and_then(|class| class.fraction.as_deref()).unwrap_or("0")
    }

    pub fn error(&self, at: usize) -> f64 {
        self.class(at).map_or(0.0, |class| class.error)
    }

    /// Takes the details and effects of the listed players from those of all.
    pub fn add_comparison(&mut self, mut all: Vec<(u32, Details, Effects)>) {
        all.sort_unstable_by_key(|&(player, ..)| player);
        let of_player = |&player: &u32| {
            let (_, details, effects) = all[all.partition_point(|&(other, ..)| other < player)];
            (details, effects)
        };
        (self.details, self.effects) = self.players.iter().map(of_player).unzip();
    }

    pub(crate) fn add_details(&mut self, of_player: impl Fn(u32) -> Details) {
        self.details = self.players.iter().map(|&player| of_player(player)).collect();
    }
}
