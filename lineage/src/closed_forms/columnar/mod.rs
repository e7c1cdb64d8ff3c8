//! Everyday metrics of rows that each have one player or none, solved straight from the rows.
//!
//! No term is built, so a row costs some nanoseconds. A row may come with its player or go with it, a player
//! may have several, and players may be uncertain. [`Columns`] picks the kernel for what it finds:
//!
//! | metric | one row for each certain player | otherwise |
//! | --- | --- | --- |
//! | maximum, first rows | `first_rows` | `first_rows` |
//! | quantile | `quantile` | `moved_quantile` |
//! | mean, variance | `moments` | `classes` |
//! | ratio | the `swaps` of the integrals | the same, or for uncertain players `classes` |
//!
//! A ratio can also be [`Joined`], with several players to a row.
//!
//! This module serves the `shapql` crate, and is no part of this crate's promised interface.

mod classes;
pub(super) mod first_rows;
mod joined;
mod metric;
pub(super) mod moments;
mod moved_quantile;
pub(super) mod quantile;
mod sort;

use classes::{Classes, Statistic};
pub use joined::{Joined, JoinedRow};
pub use metric::Metric;
use num_traits::ToPrimitive;
use rayon::prelude::*;
pub use sort::{ascending, sort_by_key};

use super::integrals::swaps::Swaps;
use crate::evaluate::table;
use crate::numbers::{Number, Shares, total};
use crate::solve::check::sums;
use crate::{Error, Mean, Method, Node, Options, Result, Solver, Value};

/// Up to this many players, trying all their sets is quicker than integrating.
pub(super) const FEW_PLAYERS: usize = 10;
/// A mean or a variance of more rows is quicker as an integral.
pub(super) const MANY_ROWS: usize = 10_000;
/// The most rows that are gone through on all sets of a few players together.
const MAX_VISITS: usize = 1 << 24;
/// The most first rows whose count is followed through a change or a chance.
const MAX_FOLLOWED: usize = 1000;

/// A row of a metric.
#[derive(Debug, Clone, Copy)]
pub struct Row {
    /// When it is there: with a player, without one, or always.
    pub presence: Node,
    /// For [`Metric::FirstRows`]. The rows of a partition are together.
    pub partition: u32,
    /// A finite number.
    pub amount: f64,
    /// For [`Metric::Ratio`], and else 1.
    pub divisor: f64,
}

impl Default for Row {
    fn default() -> Self {
        Self { presence: Node::TRUE, partition: 0, amount: 0.0, divisor: 1.0 }
    }
}

impl Row {
    #[inline]
    fn player(&self) -> Option<u32> {
        self.presence.is_variable().then(|| self.presence.index() as u32)
    }
}

/// The chance that a row is there, when each player is present with t times its own chance.
#[inline]
fn chance_of_row(row: &Row, t: f64, options: &Options) -> f64 {
    let chance = row.player().map_or(1.0, |player| t * options.chance(player));
    if row.presence.is_negated() { 1.0 - chance } else { chance }
}

/// The rows of each player, and those of none.
fn by_player(rows: &[Row]) -> impl Iterator<Item = &[Row]> + Clone {
    rows.chunk_by(|a, b| a.presence.positive() == b.presence.positive())
}

/// A metric with its rows.
pub struct Columns<'a> {
    metric: &'a Metric,
    /// In the order of their players, unless the metric has an order of its own.
    rows: &'a mut [Row],
    players: usize,
    /// The rows without a player.
    fixed: usize,
    /// Whether some row goes with its player, and whether two come with the same, or go with the same.
    falls: bool,
    has_copies: bool,
    /// The largest absolute amount.
    largest: f64,
}

impl<'a> Columns<'a> {
    /// The rows may change their order.
    pub fn new(metric: &'a Metric, rows: &'a mut [Row]) -> Self {
        let mut ordered = Vec::new();
        if let Metric::FirstRows(_) = metric {
            ordered.extend(rows.iter().map(|row| row.presence));
            sort_by_key(&mut ordered, |&presence| presence);
        } else {
            sort_by_key(rows, |row| (row.presence, row.amount.to_bits(), row.divisor.to_bits()));
        }
        let (mut players, mut fixed, mut falls, mut has_copies, mut largest, mut last) =
            (0, 0, false, false, 0.0, Node::TRUE);
        for (at, row) in rows.iter().enumerate() {
            let presence = ordered.get(at).copied().unwrap_or(row.presence);
            players += usize::from(presence.positive() != last.positive());
            fixed += usize::from(presence == Node::TRUE);
            has_copies |= presence == last && presence != Node::TRUE;
            (falls, last) = (falls | presence.is_negated(), presence);
            largest = if row.amount.abs() > largest { row.amount.abs() } else { largest };
        }
        Self { metric, rows, players, fixed, falls, has_copies, largest }
    }

    /// The metric with all players, or with none, straight from its definition. `None` is SQL's NULL.
    pub fn worth(&self, with_all: bool) -> Option<f64> {
        if !with_all && !self.falls && self.fixed == 0 {
            return None;
        }
        self.metric.of(self
            .rows
            .iter()
            .filter(|row| row.presence == Node::TRUE || row.presence.is_negated() != with_all))
    }

    /// The largest absolute amount.
    pub fn largest(&self) -> f64 {
        self.largest
    }

    /// Whether no player has two rows.
    fn are_lone(&self) -> bool {
        self.players + self.fixed == self.rows.len()
    }

    /// Whether each player brings one row for certain, and does nothing else.
    fn are_plain(&self, options: &Options) -> bool {
        self.are_lone() && !self.falls && !options.is_uncertain()
    }

    /// Whether the kernel has a formula. The others integrate.
    fn has_formula(&self, options: &Options) -> bool {
        match self.metric {
            Metric::Max | Metric::FirstRows(_) => true,
            _ if !self.are_plain(options) => false,
            Metric::Quantile(_) => self.fixed == 0,
            _ => self.rows.len() <= MANY_ROWS && self.rows.iter().all(|row| row.divisor == 1.0),
        }
    }

    /// Whether some kernel takes these rows.
    pub(super) fn has_kernel(&self, options: &Options) -> bool {
        match *self.metric {
            Metric::Max | Metric::FirstRows(1) => true,
            Metric::FirstRows(count) => {
                self.are_lone() && (count <= MAX_FOLLOWED || self.are_plain(options))
            }
            Metric::Quantile(_) if self.has_formula(options) => true,
            Metric::Quantile(ref fraction) => {
                !self.has_copies && !options.is_uncertain() && in_lowest_terms(fraction).is_some()
            }
            Metric::Ratio if options.is_uncertain() => self
                .rows
                .iter()
                .all(|row| row.divisor > 0.0 || row.divisor == 0.0 && row.amount == 0.0),
            Metric::Ratio => self.rows.iter().all(|row| row.divisor >= 0.0),
            Metric::Variance { .. } => true,
        }
    }

    /// The worth of each set of players, and those players, if that is the way to go.
    fn table(&self, baseline: f64, options: &Options) -> Option<(Vec<f64>, Vec<u32>)> {
        let is_few = self.players <= FEW_PLAYERS && self.rows.len() << self.players <= MAX_VISITS;
        if !is_few || self.has_kernel(options) && self.has_formula(options) {
            return None;
        }
        let mut players: Vec<u32> = self.rows.iter().filter_map(Row::player).collect();
        players.sort_unstable();
        players.dedup();
        // For each row, the bit of its player, and what that must be.
        let bit = |row: &Row| {
            row.player()
                .map_or(0, |player| 1usize << players.partition_point(|&other| other < player))
        };
        let needs: Vec<[usize; 2]> = self
            .rows
            .iter()
            .map(|row| [bit(row), if row.presence.is_negated() { 0 } else { bit(row) }])
            .collect();
        let worth = |set: usize| {
            let present =
                self.rows.iter().zip(&needs).filter(|(_, [bit, wanted])| set & bit == *wanted);
            self.metric.of(present.map(|(row, _)| row)).unwrap_or(baseline)
        };
        Some(((0..1 << players.len()).map(worth).collect(), players))
    }

    /// The values that are not 0, in no order, with their method. A set whose metric is NULL is worth `baseline`.
    /// `ends` are the [worths](Self::worth) of no player and of all, which the values are checked against.
    ///
    /// `None` if no kernel takes these rows.
    pub fn values(
        mut self,
        baseline: f64,
        ends: [Option<f64>; 2],
        solver: &Solver,
    ) -> Result<Option<(Shares<f64>, Method)>> {
        solver.check_options()?;
        let (options, [none, all]) = (&solver.options, ends.map(|end| end.unwrap_or(baseline)));
        let (mut values, method, mut scale) =
            if let Some((table, players)) = self.table(baseline, options) {
                let values = match options.is_uncertain() {
                    true => table::expected(
                        &table,
                        &solver.chances(players.iter().copied()),
                        options.measure,
                    ),
                    false => table::doubles(&table, options.measure),
                };
                (
                    players.into_iter().zip(values).collect(),
                    Method::Enumerate,
                    table.iter().fold(0.0, |most, worth| worth.abs().max(most)),
                )
            } else if self.has_kernel(options)
                && let Some(values) = self.by_kernel(baseline, options)?
            {
                (values, Method::ClosedForm, 0.0)
            } else {
                return Ok(None);
            };
        let [sum, size] = sums(values.iter().map(|share| share.1));
        if !size.is_finite() {
            return Err(Error::overflow());
        }
        scale = [size, none.abs(), all.abs()].into_iter().fold(scale, f64::max);
        // Among few certain players, a value this small is the rounding of 0.
        let zero = if values.len() <= 64 && !options.is_uncertain() && !self.has_formula(options) {
            4.0 * f64::EPSILON * scale
        } else {
            0.0
        };
        values.retain(|share| share.1.abs() > zero);
        let adds_up = solver.check_sums(method, || [sum, size], || (all - none, scale)).is_ok();
        Ok(adds_up.then_some((values, method)))
    }

    /// The mean worth of uncertain players, where NULL is worth `baseline`. `None` if no kernel takes these rows.
    pub fn mean(mut self, baseline: f64, solver: &Solver) -> Result<Option<Mean>> {
        solver.check_options()?;
        let options = &solver.options;
        let (mean, method) = if let Some((table, players)) = self.table(baseline, options) {
            let chances = table::distribution(&solver.chances(players.into_iter()), 1.0);
            (
                total(table.iter().zip(chances).map(|(worth, chance)| worth * chance)),
                Method::Enumerate,
            )
        } else if !self.has_kernel(options) {
            return Ok(None);
        } else if let Some(count) = self.put_in_order() {
            let of_partition = |rows: &[Row]| {
                self.each_player_once(rows, |rows| first_rows::mean(rows, count, baseline, options))
            };
            let mut parts: Vec<f64> =
                self.rows.chunk_by(|a, b| a.partition == b.partition).map(of_partition).collect();
            parts.sort_unstable_by_key(|&part| ascending(part));
            (baseline + total(parts), Method::ClosedForm)
        } else {
            let Some((classes, any)) = self.classes(baseline, options) else { return Ok(None) };
            (
                baseline + classes.mean() + first_rows::mean(&self.any(any), 1, 0.0, options),
                Method::ClosedForm,
            )
        };
        if mean.is_finite() {
            Ok(Some(Mean::exact(Value::double(mean), method)))
        } else {
            Err(Error::overflow())
        }
    }

    /// If the metric is a sum of first rows, puts them in their order and gives their number.
    fn put_in_order(&mut self) -> Option<usize> {
        match *self.metric {
            Metric::FirstRows(count) => Some(count),
            Metric::Max => {
                sort_by_key(self.rows, |row| {
                    (!ascending(row.amount), row.presence.is_negated(), row.presence)
                });
                Some(1)
            }
            _ => None,
        }
    }

    fn each_player_once<T>(&self, rows: &[Row], solve: impl FnOnce(&[Row]) -> T) -> T {
        if self.are_lone() { solve(rows) } else { solve(&first_rows::without_repeats(rows)) }
    }

    /// Rows whose first is the game "some row with a divisor is present", times `weight`.
    fn any(&self, weight: f64) -> Vec<Row> {
        let counted = self.rows.iter().filter(|row| row.divisor > 0.0 && weight != 0.0);
        let mut rows: Vec<Row> = counted.map(|row| Row { amount: weight, ..*row }).collect();
        if !self.are_lone() {
            rows = first_rows::without_repeats(&rows);
        }
        rows
    }

    /// The sum of all amounts over that of all divisors, if those are not all 0.
    fn centre(&self) -> Option<f64> {
        let [amounts, divisors] = [
            sums(self.rows.iter().map(|row| row.amount))[0],
            sums(self.rows.iter().map(|row| row.divisor))[0],
        ];
        (divisors != 0.0).then(|| amounts / divisors)
    }

    /// A ratio or a variance less its baseline, as classes and as the weight of [`Self::any`].
    fn classes(&self, baseline: f64, options: &Options) -> Option<(Classes<'_>, f64)> {
        let centre = self.centre().unwrap_or(0.0);
        let (statistic, any) = match *self.metric {
            // The variance of a sample is NULL for one row too.
            Metric::Variance { is_sample: true } if baseline != 0.0 => return None,
            Metric::Variance { is_sample } => (Statistic::Variance { is_sample }, -baseline),
            _ => (Statistic::Ratio, centre - baseline),
        };
        Some((Classes::new(statistic, self.rows, centre, options), any))
    }

    /// The values, if [some kernel takes the rows](Self::has_kernel) and its work is within the limits.
    pub(super) fn by_kernel(
        &mut self,
        baseline: f64,
        options: &Options,
    ) -> Result<Option<Shares<f64>>> {
        if self.players == 0 {
            return Ok(Some(Vec::new()));
        } else if let Some(count) = self.put_in_order() {
            return self.of_first_rows(count, baseline, options).map(Some);
        }
        let (values, any) = match *self.metric {
            Metric::Quantile(ref fraction) if self.has_formula(options) => {
                let mut rows: Vec<(f64, u32)> =
                    self.rows.iter().map(|row| (row.amount, row.presence.index() as u32)).collect();
                // Equal rows get equal values, so their order does not matter.
                sort_by_key(&mut rows, |row| ascending(row.0));
                let gap = |below: usize| {
                    rows[below].0 - if below == 0 { baseline } else { rows[below - 1].0 }
                };
                let values = quantile::values(rows.len(), gap, fraction, options.measure);
                (rows.into_iter().zip(values).map(|(row, value)| (row.1, value)).collect(), 0.0)
            }
            Metric::Quantile(ref fraction) => {
                let Some(fraction) = in_lowest_terms(fraction) else { return Ok(None) };
                let (values, any) = moved_quantile::values(self.rows, fraction, options)?;
                (values, any - baseline)
            }
            _ if self.has_formula(options)
                && (baseline == 0.0 || *self.metric == Metric::Ratio) =>
            {
                (self.of_moments(baseline, options), 0.0)
            }
            Metric::Ratio if !options.is_uncertain() => {
                let Some(centre) = self.centre() else { return Ok(Some(Vec::new())) };
                let rows = self
                    .rows
                    .iter()
                    .map(|row| (row.presence, [row.amount - centre * row.divisor, row.divisor]));
                (Swaps::new(rows).values(centre - baseline, options)?.0, 0.0)
            }
            _ => {
                let Some((classes, any)) = self.classes(baseline, options) else { return Ok(None) };
                let Some(values) = classes.values(options)? else { return Ok(None) };
                (values, any)
            }
        };
        options.check_interrupt()?;
        // A row that is always there leaves nobody anything to gain by being the first.
        if any == 0.0 || self.rows[..self.fixed].iter().any(|row| row.divisor > 0.0) {
            return Ok(Some(values));
        }
        Ok(Some(merged([values, first_rows::values(&self.any(any), 1, 0.0, options)?].concat())))
    }

    fn of_first_rows(&self, count: usize, baseline: f64, options: &Options) -> Result<Shares<f64>> {
        let solve = |rows: &[Row]| {
            self.each_player_once(rows, |rows| first_rows::values(rows, count, baseline, options))
        };
        let add = |mut all: Shares<f64>, rows: &[Row]| {
            let values = solve(rows)?;
            if all.is_empty() {
                all = values
            } else {
                all.extend(values)
            }
            Ok(all)
        };
        let partitions = self.rows.par_chunk_by(|a, b| a.partition == b.partition);
        let mut parts: Vec<Shares<f64>> =
            partitions.try_fold(Vec::new, add).collect::<Result<_>>()?;
        let values = if parts.len() == 1 { parts.swap_remove(0) } else { parts.concat() };
        Ok(if self.are_lone() { values } else { merged(values) })
    }

    fn of_moments(&self, baseline: f64, options: &Options) -> Shares<f64> {
        let (fixed, rows) = self.rows.split_at(self.fixed);
        // A row's own amount, since the distances from that are exact where the rows lie close together.
        let origin = rows[rows.len() / 2].amount;
        let sums = |rows: &[Row]| {
            [2, 1].map(|power| total(rows.iter().map(|row| (row.amount - origin).powi(power))))
        };
        let ([fixed_squares, fixed_sum], [squares, sum], n) = (sums(fixed), sums(rows), rows.len());
        let value: Box<dyn Fn(f64) -> f64> = if let Metric::Variance { is_sample } = *self.metric {
            let sums = [[fixed_squares, fixed_sum, fixed_sum], [squares, sum, sum]];
            let formula = moments::covariance(n, fixed.len(), sums, is_sample, options);
            Box::new(move |amount| {
                formula([(amount - origin).powi(2), amount - origin, amount - origin])
            })
        } else {
            let formula = moments::mean(n, fixed.len(), options);
            let above = move |amount: f64, times: usize, sum: f64, count: usize| {
                total([(amount - origin) * times as f64, -sum]) / count.max(1) as f64
            };
            Box::new(move |amount| {
                formula([
                    amount - baseline,
                    above(amount, n, sum, n - 1),
                    above(amount, fixed.len(), fixed_sum, fixed.len()),
                ])
            })
        };
        rows.iter().map(|row| (row.presence.index() as u32, value(row.amount))).collect()
    }
}

/// Each player once, with the sum of its values.
fn merged(mut values: Shares<f64>) -> Shares<f64> {
    sort_by_key(&mut values, |&(player, value)| (player, value.to_bits()));
    values
        .chunk_by(|a, b| a.0 == b.0)
        .map(|parts| (parts[0].0, total(parts.iter().map(|part| part.1))))
        .collect()
}

/// The numerator and the denominator, if a quantile under a change can have them.
fn in_lowest_terms(fraction: &Number) -> Option<[i64; 2]> {
    let fraction = fraction.to_fraction();
    Some([
        fraction.numer().to_i64()?,
        fraction
            .denom()
            .to_i64()
            .filter(|&denominator| denominator <= moved_quantile::MAX_DENOMINATOR)?,
    ])
}
