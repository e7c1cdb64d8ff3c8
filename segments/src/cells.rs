//! Rows, and their sums by *cell*: one for each combination of all items' values that occurs.

use rustc_hash::FxHashMap;

use crate::segment::{Code, Item, Segment};

/// In which states a row is there. To ask about a level, and not a change, give all rows `After`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// It leaves.
    Before,
    /// It arrives.
    After,
    /// It stays.
    Both,
}

impl State {
    /// The states of the row, as 0 for before and 1 for after.
    #[inline]
    pub fn each(self) -> std::ops::Range<usize> {
        usize::from(self == Self::After)..1 + usize::from(self != Self::Before)
    }
}

/// A sum of the rows' amounts, or that over the sum of their divisors, times a factor.
#[derive(Debug, Clone)]
pub struct Part {
    /// The factor.
    pub factor: f64,
    /// One for each row.
    pub amounts: Vec<f64>,
    /// One for each row, in a ratio.
    pub divisors: Option<Vec<f64>>,
}

/// The rows behind one answer.
#[derive(Debug, Clone, Copy)]
pub struct Rows<'a> {
    /// What tells them apart.
    pub items: &'a [Item],
    /// Row after row, a code for each item.
    pub codes: &'a [Code],
    /// One for each row.
    pub states: &'a [State],
    /// The metric is the sum of these.
    pub parts: &'a [Part],
}

/// One part over some rows, before and after.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Sums {
    pub amount: [f64; 2],
    /// The sum of the divisors, or without any that of the absolute amounts.
    pub weight: [f64; 2],
}

impl Sums {
    #[inline]
    pub fn add(&mut self, other: &Self) {
        for state in 0..2 {
            self.amount[state] += other.amount[state];
            self.weight[state] += other.weight[state];
        }
    }

    /// The amount for each unit of weight, or 0.
    #[inline]
    pub fn rate(&self, state: usize) -> f64 {
        quotient(self.amount[state], self.weight[state])
    }
}

#[inline]
pub(crate) fn quotient(dividend: f64, divisor: f64) -> f64 {
    if divisor == 0.0 { 0.0 } else { dividend / divisor }
}

/// So many rows of a cell in one state show how they scatter.
const MIN_REPLICATES: u32 = 5;

/// What a cell's rows tell of the variance of its residual, in the metric's units squared.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Noise {
    /// What the variance is proportional to, by a factor that is the same for all cells.
    pub exposure: f64,
    /// The variance if each changed row came or went by itself, at random.
    pub of_rows: f64,
    /// The part of that which shows between rows of one cell and state.
    pub within: f64,
}

pub(crate) struct Cells<'a> {
    pub items: &'a [Item],
    /// For each part its factor, and whether it is a ratio.
    pub parts: Vec<(f64, bool)>,
    /// For each part and state, what a unit of amount adds to a residual.
    scales: Vec<[f64; 2]>,
    codes: Vec<Code>,
    /// Cell after cell, one for each part.
    sums: Vec<Sums>,
    pub noise: Vec<Noise>,
    /// The rows of each cell, before and after.
    pub counts: Vec<[u32; 2]>,
}

impl<'a> Cells<'a> {
    pub fn new(rows: Rows<'a>) -> Self {
        let (width, parts) = (rows.items.len(), rows.parts.len());
        let (mut known, mut codes) = (FxHashMap::<&[Code], u32>::default(), Vec::new());
        let number = |row_codes: &'a [Code]| {
            let next = known.len() as u32;
            *known.entry(row_codes).or_insert_with(|| {
                codes.extend_from_slice(row_codes);
                next
            })
        };
        let cell_of_row: Vec<u32> = rows.codes.chunks(width).map(number).collect();
        let count = codes.len() / width;
        drop(known);

        let mut cells = Self {
            items: rows.items,
            parts: rows.parts.iter().map(|part| (part.factor, part.divisors.is_some())).collect(),
            scales: Vec::new(),
            codes,
            sums: vec![Sums::default(); count * parts],
            noise: vec![Noise::default(); count],
            counts: vec![[0; 2]; count],
        };
        for (row, (&cell, states)) in cell_of_row.iter().zip(rows.states).enumerate() {
            for state in states.each() {
                cells.counts[cell as usize][state] += 1;
                for (sums, part) in cells.sums[cell as usize * parts..].iter_mut().zip(rows.parts) {
                    sums.amount[state] += part.amounts[row];
                    sums.weight[state] +=
                        part.divisors.as_ref().map_or(part.amounts[row].abs(), |all| all[row]);
                }
            }
        }
        cells.measure_noise(rows, &cell_of_row);
        // Where each cell has just as many rows in both states, such as a sum for each day, rows do not come and go at random.
        if cells.counts.iter().all(|&[before, after]| before == after && before >= MIN_REPLICATES) {
            for (noise, [count, _]) in cells.noise.iter_mut().zip(&cells.counts) {
                noise.of_rows = noise.within * f64::from(*count) / f64::from(count - 1);
            }
        }
        cells
    }

    fn measure_noise(&mut self, rows: Rows, cell_of_row: &[u32]) {
        let totals = self.totals(|_| true);
        for (at, (part, total)) in rows.parts.iter().zip(totals).enumerate() {
            // Each state is scaled as its residuals are: a ratio by its divisor, and a sum to the other state.
            let [before, after] = total.weight;
            let scales = match part.divisors {
                Some(_) => total.weight.map(|weight| quotient(part.factor, weight)),
                None => {
                    [after, before].map(|other| quotient(2.0 * part.factor * other, before + after))
                }
            };
            self.scales.push(scales);
            let typical_rate = quotient(
                part.amounts.iter().map(|amount| amount.abs()).sum(),
                before.abs() + after.abs(),
            );
            let (mut exposures, mut variance) = (vec![0.0; self.len()], 0.0);
            for (row, (&cell, &states)) in cell_of_row.iter().zip(rows.states).enumerate() {
                if states == State::Both {
                    continue;
                }
                let (cell, state, amount) = (cell as usize, states.each().start, part.amounts[row]);
                let (sums, count) = (self.sums(cell)[at], f64::from(self.counts[cell][state]));
                let (exposure, deviation, within) = match part.divisors.as_ref().map(|all| all[row])
                {
                    Some(divisor) => (
                        // As with counts of rare events, a higher rate is noisier.
                        divisor.abs() * typical_rate + amount.abs(),
                        amount - total.rate(state) * divisor,
                        amount - sums.rate(state) * divisor,
                    ),
                    None => (amount * amount, amount, amount - sums.amount[state] / count),
                };
                let (scale, noise) = (scales[state].powi(2), &mut self.noise[cell]);
                exposures[cell] += scale * exposure;
                variance += scale * deviation * deviation;
                noise.of_rows += scale * deviation * deviation;
                noise.within += scale * within * within;
            }
            // In these units the parts' exposures can be added up.
            let unit = quotient(variance, exposures.iter().sum());
            self.noise
                .iter_mut()
                .zip(exposures)
                .for_each(|(noise, exposure)| noise.exposure += unit * exposure);
        }
    }

    pub fn len(&self) -> usize {
        self.counts.len()
    }

    #[inline]
    pub fn codes(&self, cell: usize) -> &[Code] {
        &self.codes[cell * self.items.len()..][..self.items.len()]
    }

    #[inline]
    pub fn sums(&self, cell: usize) -> &[Sums] {
        &self.sums[cell * self.parts.len()..][..self.parts.len()]
    }

    #[inline]
    pub fn is_in(&self, cell: usize, segment: &Segment) -> bool {
        segment.holds(self.codes(cell))
    }

    /// What a cell adds to the metric, on average over the states and whatever the signs.
    pub fn level(&self, cell: usize) -> f64 {
        let of_part = |(sums, scales): (&Sums, &[f64; 2])| {
            (sums.amount[0] * scales[0]).abs() + (sums.amount[1] * scales[1]).abs()
        };
        self.sums(cell).iter().zip(&self.scales).map(of_part).sum::<f64>() / 2.0
    }

    /// Each part's sums over some of the cells.
    pub fn totals(&self, is_counted: impl Fn(usize) -> bool) -> Vec<Sums> {
        let mut totals = vec![Sums::default(); self.parts.len()];
        for cell in (0..self.len()).filter(|&cell| is_counted(cell)) {
            totals.iter_mut().zip(self.sums(cell)).for_each(|(total, sums)| total.add(sums));
        }
        totals
    }
}
