//! Any metric as a sum of [`Part`]s, to which each row adds something of its own.
//!
//! For a sum or a ratio that is exact. Anything else is replaced by a stand-in that moves with it, which is enough to
//! find segments; their values are then computed from the metric itself.
//!
//! | aggregate | a row's amount |
//! | --- | --- |
//! | a distinct count | 1 over the number of rows that have its value |
//! | a quantile or an extreme | 1 if it lies above the quantile of both states, in a ratio over the count |
//! | a covariance | the product of its distances from the means, in a ratio over the count |
//!
//! A formula over several of these becomes their sum, each times the formula's derivative by it.

use rustc_hash::FxHashMap;

use crate::cells::{Part, State, quotient};
use crate::metric::{Aggregate, Linear, Metric};
use crate::table::{Grouping, Table};
use crate::weighted::Weighted;

fn or_zero(number: f64) -> f64 {
    if number.is_nan() { 0.0 } else { number }
}

/// For each row, 1 over the number of rows in its state that have its value.
fn shares_of_values(states: &[State], values: &[f64]) -> Vec<f64> {
    let mut copies = FxHashMap::<u64, [u32; 2]>::default();
    let key = f64::to_bits;
    for (states, &value) in states.iter().zip(values) {
        let counts = copies.entry(key(value)).or_default();
        states.each().for_each(|state| counts[state] += 1);
    }
    let share = |(states, &value): (&State, &f64)| {
        value * 0.0 + 1.0 / f64::from(copies[&key(value)][states.each().start])
    };
    states.iter().zip(values).map(share).collect()
}

/// A ratio that moves as the quantile of `values` does, times `factor`.
fn part_above(values: &[f64], fraction: f64, factor: f64) -> Part {
    let mut present: Vec<f64> = values.iter().copied().filter(|value| !value.is_nan()).collect();
    let mut pooled = |fraction: f64| match present.len() {
        0 => 0.0,
        count => {
            *present
                .select_nth_unstable_by(((count - 1) as f64 * fraction) as usize, f64::total_cmp)
                .1
        }
    };
    let fraction = fraction.clamp(0.01, 0.99);
    let [low, threshold, high, greatest] =
        [fraction - 0.01, fraction, fraction + 0.01, 1.0].map(&mut pooled);
    // One more row in a hundred above the threshold moves the quantile by about this much, over a hundred.
    let slope = if high > low { (high - low) / 0.02 } else { 1.0 };
    let is_above = |value: f64| value > threshold || value == greatest;
    Part {
        factor: factor * slope,
        amounts: values.iter().map(|&value| f64::from(is_above(value))).collect(),
        divisors: Some(values.iter().map(|value| f64::from(!value.is_nan())).collect()),
    }
}

/// A ratio that is the covariance of two columns, times `factor`.
fn part_of_products(table: &Table, grouping: Grouping, columns: [usize; 2], factor: f64) -> Part {
    let divisors: Vec<f64> =
        table.columns[columns[0]].iter().map(|value| f64::from(!value.is_nan())).collect();
    let counts = table.sums(grouping, divisors.iter().copied())[0];
    let [left, right] = columns.map(|column| {
        let sums = table.sums(grouping, table.columns[column].iter().copied())[0];
        let means = [0, 1].map(|state| quotient(sums[state], counts[state]));
        table.columns[column]
            .iter()
            .zip(&table.states)
            .map(move |(value, states)| value - means[states.each().start])
    });
    Part {
        factor,
        amounts: left.zip(right).map(|(left, right)| or_zero(left * right)).collect(),
        divisors: Some(divisors),
    }
}

impl Metric {
    /// The parts that stand for this metric over `table`. If no row is there before, they are for a level.
    pub fn parts(&self, table: &Table) -> Vec<Part> {
        let (mut metric, mut counted) = (self.clone(), None);
        for aggregate in &mut metric.aggregates {
            if let Aggregate::Distinct(column) = *aggregate {
                let counted = counted.get_or_insert_with(|| table.clone());
                counted.columns.push(shares_of_values(&table.states, &table.columns[column]));
                *aggregate = Aggregate::Sum(counted.columns.len() - 1);
            }
        }
        let table = counted.as_ref().unwrap_or(table);
        let mut parts =
            metric.exact_parts(table).unwrap_or_else(|| metric.parts_by_derivatives(table));
        // In a level no sum grows. What can be unlike the rest is its amount for each row.
        if table.states.iter().all(|&states| states == State::After) {
            for part in parts.iter_mut().filter(|part| part.divisors.is_none()) {
                part.factor *= table.states.len() as f64;
                part.divisors = Some(vec![1.0; table.states.len()]);
            }
        }
        parts
    }

    fn amounts(&self, table: &Table, terms: &Linear) -> Vec<f64> {
        let mut amounts = vec![0.0; table.states.len()];
        for &(factor, at) in terms {
            let Aggregate::Sum(column) = self.aggregates[at] else { continue };
            amounts
                .iter_mut()
                .zip(&table.columns[column])
                .for_each(|(amount, &value)| *amount += factor * or_zero(value));
        }
        amounts
    }

    fn exact_parts(&self, table: &Table) -> Option<Vec<Part>> {
        let additive = self.additive()?;
        let part = |dividend: &Linear, divisor: Option<&Linear>| Part {
            factor: 1.0,
            amounts: self.amounts(table, dividend),
            divisors: divisor.map(|divisor| self.amounts(table, divisor)),
        };
        let sum = (!additive.sum.is_empty()).then(|| part(&additive.sum, None));
        Some(
            sum.into_iter()
                .chain(
                    additive.ratios.iter().map(|[dividend, divisor]| part(dividend, Some(divisor))),
                )
                .collect(),
        )
    }

    fn parts_by_derivatives(&self, table: &Table) -> Vec<Part> {
        let grouping = Grouping { count: 1, of_rows: &vec![0; table.states.len()] };
        let slopes = match self.aggregates.len() {
            1 => vec![1.0],
            _ => self.derivatives(&Weighted::new(self, table, grouping).aggregates(|_| true)),
        };
        let part = |(at, (aggregate, factor)): (usize, (&Aggregate, f64))| match *aggregate {
            Aggregate::Sum(_) | Aggregate::Distinct(_) => {
                Part { factor, amounts: self.amounts(table, &vec![(1.0, at)]), divisors: None }
            }
            Aggregate::Quantile(column, fraction) => {
                part_above(&table.columns[column], fraction, factor)
            }
            Aggregate::Extreme(column, is_greatest) => {
                part_above(&table.columns[column], f64::from(is_greatest), factor)
            }
            Aggregate::Covariance(columns, _) => part_of_products(table, grouping, columns, factor),
        };
        self.aggregates.iter().zip(slopes).enumerate().map(part).collect()
    }

    /// The formula's derivative by each aggregate, at these values of theirs.
    fn derivatives(&self, aggregates: &[f64]) -> Vec<f64> {
        let derivative = |at: usize| {
            let step = 1e-6 * if aggregates[at] == 0.0 { 1.0 } else { aggregates[at].abs() };
            let [low, high] = [-step, step].map(|step| {
                let mut moved = aggregates.to_vec();
                moved[at] += step;
                self.formula.value(&moved)
            });
            Some((high - low) / (2.0 * step)).filter(|slope| slope.is_finite()).unwrap_or(0.0)
        };
        (0..aggregates.len()).map(derivative).collect()
    }
}
