//! The metrics that have a kernel, each straight from its definition.

use super::{Row, ascending};
use crate::numbers::{Number, total};
use crate::solve::check::sums;

/// A number that is computed from the rows that are present.
#[derive(Debug, Clone, PartialEq)]
pub enum Metric {
    /// The sum of the amounts over that of the divisors.
    Ratio,
    /// The amount that lies this fraction of the way through all, in their order.
    Quantile(Number),
    /// The variance of the amounts.
    Variance {
        /// Whether it is that of a sample, or else of a population.
        is_sample: bool,
    },
    /// The largest amount.
    Max,
    /// The sum of the amounts of so many first rows of each partition. The rows are given in their order.
    FirstRows(usize),
}

impl Metric {
    /// The metric of some rows, or `None` where SQL gives NULL.
    pub(super) fn of<'a>(&self, rows: impl Iterator<Item = &'a Row> + Clone) -> Option<f64> {
        let amounts = || rows.clone().map(|row| row.amount);
        amounts().next()?;
        match *self {
            Self::Ratio => {
                let divisor = total(rows.clone().map(|row| row.divisor));
                (divisor != 0.0).then(|| total(amounts()) / divisor)
            }
            Self::Max => amounts().reduce(f64::max),
            Self::Quantile(ref fraction) => {
                let mut amounts: Vec<f64> = amounts().collect();
                let place = fraction.to_f64() * (amounts.len() - 1) as f64;
                let (_, &mut low, above) =
                    amounts.select_nth_unstable_by_key(place as usize, |&amount| ascending(amount));
                Some(
                    low + place.fract()
                        * (above.iter().copied().reduce(f64::min).unwrap_or(low) - low),
                )
            }
            Self::Variance { is_sample } => {
                let (count, sum) =
                    amounts().fold((0.0, 0.0), |(count, sum), amount| (count + 1.0, sum + amount));
                let freedom =
                    Some(count - f64::from(is_sample)).filter(|&freedom| freedom > 0.0)?;
                let distances = || amounts().map(|amount| amount - sum / count);
                Some(
                    (total(distances().map(|distance| distance * distance))
                        - distances().sum::<f64>().powi(2) / count)
                        / freedom,
                )
            }
            Self::FirstRows(count) => {
                let (mut partition, mut taken) = (None, 0);
                let is_first = |row: &&Row| {
                    taken = if partition.replace(row.partition) == Some(row.partition) {
                        taken + 1
                    } else {
                        1
                    };
                    taken <= count
                };
                let mut first: Vec<f64> = rows.filter(is_first).map(|row| row.amount).collect();
                // The order of the partitions must not show in a last digit.
                first.sort_unstable_by_key(|&amount| ascending(amount));
                Some(sums(first.into_iter())[0])
            }
        }
    }
}
