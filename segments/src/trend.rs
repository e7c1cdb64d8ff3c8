//! How some cells move together, and how far any cell moved beyond that: its *residual*.
//!
//! Sums grow by one common factor. In a ratio, a cell with the share w and the rate r pulls the whole, R, by
//! w·(r - R), and its residual is the change in that pull. So it is 0 if all rates rise alike, or all traffic does.
//!
//! ```text
//! sums 100 → 110 and 50 → 55         no residuals, since both grew by a tenth
//! rates 2% → 2% and 4% → 3%, each with half of the rows         residuals +0.25% and -0.25%
//! ```

use std::ops::{AddAssign, Sub};

use crate::cells::{Cells, Sums, quotient};

/// What is added up over the cells of a segment.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Move {
    pub residual: f64,
    /// The share of the metric's weight, from 0 to 1.
    pub size: f64,
    /// As in [`Noise`](crate::cells::Noise).
    pub exposure: f64,
}

impl Move {
    /// The residual for each unit of size.
    pub fn effect(self) -> f64 {
        quotient(self.residual, self.size)
    }
}

impl AddAssign for Move {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.residual += other.residual;
        self.size += other.size;
        self.exposure += other.exposure;
    }
}

impl Sub for Move {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self {
            residual: self.residual - other.residual,
            size: self.size - other.size,
            exposure: self.exposure - other.exposure,
        }
    }
}

/// For each part, a cell's residual and size as multiples of its [`Sums`].
pub(crate) struct Trend {
    residuals: Vec<Sums>,
    sizes: Vec<[f64; 2]>,
    /// What the cells that it was fitted to moved, for each unit of size.
    pub effect: f64,
}

impl Trend {
    /// The trend of the cells that `is_counted`. `whole` has the sums of all cells. If `is_proportional`, rates
    /// move by a common factor, and not by a common difference.
    pub fn fit(
        cells: &Cells,
        whole: &[Sums],
        is_proportional: bool,
        is_counted: impl Fn(usize) -> bool,
    ) -> Self {
        let mut trend = Self { residuals: Vec::new(), sizes: Vec::new(), effect: 0.0 };
        let count = cells.parts.len() as f64;
        for ((&(factor, is_ratio), total), whole) in
            cells.parts.iter().zip(cells.totals(is_counted)).zip(whole)
        {
            let sizes = match is_ratio {
                true => {
                    let states =
                        whole.weight.iter().filter(|&&weight| weight != 0.0).count() as f64;
                    whole.weight.map(|weight| quotient(1.0, count * states * weight))
                }
                false => [quotient(1.0, count * (whole.weight[0] + whole.weight[1])); 2],
            };
            let share = count * (sizes[0] * total.weight[0] + sizes[1] * total.weight[1]);
            let residual = if is_ratio {
                let [before, after] = [0, 1].map(|state| total.rate(state));
                let growth =
                    if is_proportional && before * after > 0.0 { after / before } else { 1.0 };
                let amount = [quotient(-growth, total.weight[0]), quotient(1.0, total.weight[1])];
                let amount = amount.map(|scale| scale * factor * share);
                trend.effect +=
                    if total.weight[0] == 0.0 { 0.0 } else { factor * (after - before) };
                Sums { amount, weight: [-amount[0] * before, -amount[1] * after] }
            } else {
                let change = factor * (total.amount[1] - total.amount[0]);
                trend.effect += quotient(change, share);
                Sums {
                    amount: [-factor, factor],
                    weight: [-quotient(change, total.weight[0] + total.weight[1]); 2],
                }
            };
            trend.residuals.push(residual);
            trend.sizes.push(sizes);
        }
        trend
    }

    #[inline]
    pub fn of(&self, cells: &Cells, cell: usize) -> Move {
        let mut moved = Move { exposure: cells.noise[cell].exposure, ..Move::default() };
        for ((sums, residual), size) in
            cells.sums(cell).iter().zip(&self.residuals).zip(&self.sizes)
        {
            for (state, size) in size.iter().enumerate() {
                moved.residual += residual.amount[state] * sums.amount[state]
                    + residual.weight[state] * sums.weight[state];
                moved.size += (size * sums.weight[state]).abs();
            }
        }
        moved
    }

    /// The sum over some cells.
    pub fn total(&self, cells: &Cells, members: impl Iterator<Item = usize>) -> Move {
        let mut total = Move::default();
        members.for_each(|cell| total += self.of(cells, cell));
        total
    }
}
