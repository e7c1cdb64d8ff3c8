//! The game of a change in which both states weigh the same, for a metric that does not grow with the data.
//!
//! Each group is in its old state or in its new one. A row weighs 1 over the number of all rows of its state, so a
//! group that only grew with all the others changes nothing.
//!
//! A weighted quantile lays the rows end to end in ascending order, each as long as its weight, and takes the mean
//! over a window of one average row. With equal weights that is SQL's interpolation:
//!
//! ```text
//! 1, 3, 7, 9 with the weights 1, 1, 1, 1      the median's window is 1.5 to 2.5       (3 + 7) / 2
//! the same with the weights 3, 1, 1, 1        it is 2.25 to 3.75                      (1 + 3) / 2
//! ```

use rayon::slice::ParallelSliceMut;

use crate::cells::quotient;
use crate::metric::{Aggregate, Metric};
use crate::table::{Grouping, Table};

/// The most counts that the index of one quantile has.
const MAX_COUNTS: usize = 1 << 22;

/// A column's values in ascending order. A *slot* is a group in one state: 2 × group + state.
struct Sorted {
    values: Vec<(f64, u32)>,
    /// The values are cut into runs of this length.
    run: usize,
    /// At the start of each run, and at the end: for each slot, the number of its values before.
    below: Vec<Vec<u32>>,
}

impl Sorted {
    fn new(table: &Table, grouping: Grouping, column: usize) -> Self {
        let mut values = Vec::new();
        for ((states, &group), &value) in
            table.states.iter().zip(grouping.of_rows).zip(&table.columns[column])
        {
            values.extend(
                states
                    .each()
                    .filter(|_| !value.is_nan())
                    .map(|state| (value, 2 * group + state as u32)),
            );
        }
        values.par_sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        let slots = 2 * grouping.count;
        let run = (values.len() * slots / MAX_COUNTS).max(slots).max(16);
        let mut below = vec![vec![0; slots]];
        for values in values.chunks(run) {
            let mut counts = below[below.len() - 1].clone();
            values.iter().for_each(|&(_, slot)| counts[slot as usize] += 1);
            below.push(counts);
        }
        Self { values, run, below }
    }

    fn quantile(&self, fraction: f64, weights: &[f64]) -> f64 {
        let weigh = |counts: &[u32]| {
            counts
                .iter()
                .zip(weights)
                .map(|(&count, weight)| f64::from(count) * weight)
                .sum::<f64>()
        };
        let all = &self.below[self.below.len() - 1];
        let count: u32 = all
            .iter()
            .zip(weights)
            .filter(|(_, weight)| **weight > 0.0)
            .map(|(count, _)| count)
            .sum();
        if count == 0 {
            return f64::NAN;
        }
        let width = weigh(all) / f64::from(count);
        let start = fraction * (weigh(all) - width);
        let first = self.below.partition_point(|counts| weigh(counts) <= start).max(1) - 1;
        let (mut place, mut lowest, mut above) = (weigh(&self.below[first]), None, 0.0);
        for &(value, slot) in &self.values[(first * self.run).min(self.values.len())..] {
            let end = place + weights[slot as usize];
            let overlap = end.min(start + width) - place.max(start);
            if overlap > 0.0 {
                // Counting from the lowest value leaves equal values exact.
                above += overlap * (value - *lowest.get_or_insert(value));
            }
            place = end;
            if place >= start + width {
                break;
            }
        }
        lowest.unwrap_or(f64::NAN) + above / width
    }
}

/// What an aggregate needs of each group, in each state.
enum Summary {
    Sum(Vec<[f64; 2]>),
    Quantile(Sorted, f64),
    /// The count, the two sums and the sum of products, all less an offset; and whether it is of a sample.
    Covariance([Vec<[f64; 2]>; 4], bool),
}

/// A metric over groups that are each in one of the states.
pub struct Weighted<'a> {
    metric: &'a Metric,
    summaries: Vec<Summary>,
    groups: usize,
    /// The number of rows in each state, or 1.
    sizes: [f64; 2],
}

impl<'a> Weighted<'a> {
    /// A distinct count must have been made a sum.
    pub fn new(metric: &'a Metric, table: &Table, grouping: Grouping) -> Self {
        let summary = |aggregate: &Aggregate| match *aggregate {
            Aggregate::Sum(column) | Aggregate::Distinct(column) => {
                Summary::Sum(table.sums(grouping, table.columns[column].iter().copied()))
            }
            Aggregate::Quantile(column, fraction) => {
                Summary::Quantile(Sorted::new(table, grouping, column), fraction)
            }
            Aggregate::Extreme(column, is_greatest) => {
                Summary::Quantile(Sorted::new(table, grouping, column), f64::from(is_greatest))
            }
            Aggregate::Covariance(columns, is_sample) => {
                let count = table.sums(
                    grouping,
                    table.columns[columns[0]].iter().map(|value| value * 0.0 + 1.0),
                );
                // Large offsets would cancel, and take the digits along.
                let [left, right] = columns.map(|column| {
                    let sums = table.sums(grouping, table.columns[column].iter().copied());
                    let mean = quotient(
                        sums[grouping.count].iter().sum(),
                        count[grouping.count].iter().sum(),
                    );
                    table.columns[column].iter().map(move |value| value - mean)
                });
                let products = table.sums(
                    grouping,
                    left.clone().zip(right.clone()).map(|(left, right)| left * right),
                );
                Summary::Covariance(
                    [count, table.sums(grouping, left), table.sums(grouping, right), products],
                    is_sample,
                )
            }
        };
        let rows_in = |state: usize| {
            table.states.iter().filter(|states| states.each().contains(&state)).count().max(1)
                as f64
        };
        Self {
            metric,
            summaries: metric.aggregates.iter().map(summary).collect(),
            groups: grouping.count,
            sizes: [0, 1].map(rows_in),
        }
    }

    /// The aggregates, with those groups in the later state that `is_changed`.
    pub(crate) fn aggregates(&self, is_changed: impl Fn(usize) -> bool) -> Vec<f64> {
        let states: Vec<usize> =
            (0..self.groups).map(|group| usize::from(is_changed(group))).collect();
        // Where all groups are in one state, every weight is just 1.
        let state_weights =
            self.sizes.map(|size| self.sizes[states.first().copied().unwrap_or(0)] / size);
        let mut weights = vec![0.0; 2 * self.groups];
        states
            .iter()
            .enumerate()
            .for_each(|(group, &state)| weights[2 * group + state] = state_weights[state]);
        let weigh = |sums: &[[f64; 2]]| {
            sums.as_flattened().iter().zip(&weights).map(|(sum, weight)| sum * weight).sum::<f64>()
        };
        let value = |summary: &Summary| match summary {
            Summary::Sum(sums) => weigh(sums),
            Summary::Quantile(sorted, fraction) => sorted.quantile(*fraction, &weights),
            Summary::Covariance(sums, is_sample) => {
                let [weight, left, right, products] = sums.each_ref().map(|sums| weigh(sums));
                let count: f64 =
                    states.iter().zip(&sums[0]).map(|(&state, counts)| counts[state]).sum();
                let covariance = (products - left * right / weight) / weight;
                // What rounding leaves of equal values is no spread.
                let covariance = if covariance.abs() <= 1e-15 * (products / weight).abs() {
                    0.0
                } else {
                    covariance
                };
                covariance * count / (count - f64::from(*is_sample))
            }
        };
        self.summaries.iter().map(value).collect()
    }

    /// The metric, with those groups in the later state that `is_changed`. It is `None` where SQL gives NULL.
    pub fn worth(&self, is_changed: impl Fn(usize) -> bool) -> Option<f64> {
        Some(self.metric.formula.value(&self.aggregates(is_changed)))
            .filter(|worth| worth.is_finite())
    }

    /// About the nanoseconds that one worth takes.
    pub fn cost(&self) -> u64 {
        let of_summary = |summary: &Summary| match summary {
            Summary::Quantile(sorted, _) => {
                sorted.run + 2 * self.groups * (4 + sorted.below.len().ilog2() as usize)
            }
            _ => 10 * self.groups,
        };
        100 + self.summaries.iter().map(of_summary).sum::<usize>() as u64
    }
}
