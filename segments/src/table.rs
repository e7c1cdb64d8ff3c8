//! The rows behind one answer, and their sums by group and state.

use crate::cells::State;

/// The rows of both states, with what a [`Metric`](crate::Metric) reads of them.
#[derive(Debug, Clone, Default)]
pub struct Table {
    /// One for each row.
    pub states: Vec<State>,
    /// Each has a number for each row, which is finite, or NaN for NULL.
    pub columns: Vec<Vec<f64>>,
}

/// The group of each row of a table.
#[derive(Debug, Clone, Copy)]
pub struct Grouping<'a> {
    /// The groups are those below this.
    pub count: usize,
    /// One for each row.
    pub of_rows: &'a [u32],
}

impl Table {
    /// Some of the rows.
    pub fn only(&self, rows: &[u32]) -> Self {
        let column = |column: &Vec<f64>| rows.iter().map(|&row| column[row as usize]).collect();
        Self {
            states: rows.iter().map(|&row| self.states[row as usize]).collect(),
            columns: self.columns.iter().map(column).collect(),
        }
    }

    /// Each group's number of rows, before and after.
    pub fn counts(&self, grouping: Grouping) -> Vec<[u32; 2]> {
        let mut counts = vec![[0; 2]; grouping.count];
        for (states, &group) in self.states.iter().zip(grouping.of_rows) {
            states.each().for_each(|state| counts[group as usize][state] += 1);
        }
        counts
    }

    /// Each group's sum of a number for each row, before and after, and then that of all groups. NaN is left out.
    ///
    /// The numbers are added as integers, in units of 2⁻⁹⁰ of the largest. So no sum depends on the order of the rows.
    pub(crate) fn sums(
        &self,
        grouping: Grouping,
        numbers: impl Iterator<Item = f64> + Clone,
    ) -> Vec<[f64; 2]> {
        let largest =
            numbers.clone().fold(1e-270, |largest: f64, number| largest.max(number.abs()));
        let unit = (largest.log2().ceil() - 90.0).exp2();
        let mut sums = vec![[0i128; 2]; grouping.count + 1];
        for ((states, &group), number) in self.states.iter().zip(grouping.of_rows).zip(numbers) {
            // In two halves, since a double is converted to 64 bits far faster than to 128.
            let (units, half) = (number / unit, (1u64 << 45) as f64);
            let high = (units / half) as i64;
            let units = (i128::from(high) << 45) + i128::from((units - high as f64 * half) as i64);
            for state in states.each() {
                sums[group as usize][state] += units;
                sums[grouping.count][state] += units;
            }
        }
        sums.into_iter().map(|both| both.map(|units| units as f64 * unit)).collect()
    }
}
