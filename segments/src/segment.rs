//! Conditions over items whose values are numbered.

use std::ops::Range;

/// The number of one of an item's values.
pub type Code = u16;

/// A column or an expression by which rows are told apart.
#[derive(Debug, Clone, Copy)]
pub struct Item {
    /// Its codes are those below this.
    pub codes: Code,
    /// So many of the first codes are in the order of their values, and can be compared with bounds.
    pub ordered: Code,
}

/// The condition that an item has one of some consecutive codes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Comparison {
    /// The item's place among all.
    pub item: usize,
    /// The first of the codes.
    pub start: Code,
    /// The code after the last.
    pub end: Code,
}

impl Comparison {
    pub(crate) fn codes(self) -> Range<usize> {
        self.start.into()..self.end.into()
    }

    /// In how many ways a comparison of this form can be chosen: as one value, one bound or two.
    pub(crate) fn choices(self, items: &[Item]) -> f64 {
        let Item { codes, ordered } = items[self.item];
        match self.end - self.start {
            1 => f64::from(codes),
            _ if self.start == 0 || self.end == ordered => 2.0 * f64::from(ordered),
            _ => f64::from(ordered).powi(2),
        }
    }
}

/// Comparisons of different items that must all hold, in the order of the items.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Segment(pub Vec<Comparison>);

impl Segment {
    /// Whether a row with these codes, one for each item, meets the condition.
    #[inline]
    pub fn holds(&self, codes: &[Code]) -> bool {
        self.0.iter().all(|test| (test.start..test.end).contains(&codes[test.item]))
    }

    pub(crate) fn has(&self, item: usize) -> bool {
        self.0.iter().any(|test| test.item == item)
    }

    pub(crate) fn with(&self, comparison: Comparison) -> Self {
        let mut all = self.without(comparison.item).0;
        all.insert(all.partition_point(|test| test.item < comparison.item), comparison);
        Self(all)
    }

    pub(crate) fn without(&self, item: usize) -> Self {
        Self(self.0.iter().copied().filter(|test| test.item != item).collect())
    }

    /// The logarithm of the number of segments that are as simple as this one.
    pub(crate) fn log_choices(&self, items: &[Item]) -> f64 {
        let of_comparison = |(at, test): (usize, &Comparison)| {
            (test.choices(items) * (items.len() - at) as f64 / (at + 1) as f64).ln()
        };
        self.0.iter().enumerate().map(of_comparison).sum()
    }
}
