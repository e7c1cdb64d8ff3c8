//! What a reader sees on opening a segment: its rows by each other item.

use rayon::prelude::*;
use shapql_segments::{Balance, Code, Comparison, Grouping, Segment, Table, Weighted};

use super::codes::{Coded, is_ordered};
use super::{Comparing, Condition, GroupedRows, LoadedRows};
use crate::error::Outcome;
use crate::solve::{Breakdown, Details, Subgroup};

/// The groups that are shown for an item.
const MAX_GROUPS: usize = 8;
/// A segment is not broken down if its rows times the items are more: with a formula, and without.
const MAX_WORK: [usize; 2] = [20_000_000, 2_000_000];

/// The codes that some rows have, as ranges. Those of a number with many values are merged to about equal sizes.
fn ranges(coded: &Coded, rows: &[u32], is_ordered: bool) -> Vec<[u32; 2]> {
    let mut counts = vec![0; coded.null() as usize + 1];
    rows.iter().for_each(|&row| counts[coded.codes[row as usize] as usize] += 1);
    let present: Vec<u32> =
        (0..).zip(&counts).filter(|(_, count)| **count > 0).map(|(code, _)| code).collect();
    let least = if is_ordered && present.len() > MAX_GROUPS {
        rows.len().div_ceil(MAX_GROUPS - 2)
    } else {
        0
    };
    let (mut ranges, mut size) = (Vec::<[u32; 2]>::new(), usize::MAX);
    for code in present {
        match ranges.last_mut().filter(|_| size < least && code != coded.null()) {
            Some(last) => last[1] = code + 1,
            None => {
                ranges.push([code, code + 1]);
                size = 0;
            }
        }
        size += counts[code as usize];
    }
    ranges
}

impl Comparing {
    /// The metric over one group alone, before and after.
    pub(super) fn alone(&self, table: &Table) -> [f64; 2] {
        let whole = Weighted::new(
            &self.measured.metric,
            table,
            Grouping { count: 1, of_rows: &vec![0; table.states.len()] },
        );
        [false, true].map(|is_changed| whole.worth(|_| is_changed).unwrap_or(0.0))
    }

    /// One item's breakdown, and how unlike each other its groups moved. `table` has the metric's columns for `rows`.
    fn breakdown(
        &self,
        all: &LoadedRows,
        rows: &[u32],
        table: &Table,
        at: usize,
        is_change: bool,
    ) -> Outcome<Option<(f64, Breakdown)>> {
        let (item, coded) = &all.items[at];
        let ranges = ranges(coded, rows, is_ordered(&item.data_type));
        if ranges.len() < 2 {
            return Ok(None);
        }
        let mut group_of_code = vec![0; coded.null() as usize + 1];
        ranges.iter().zip(0..).for_each(|(&[start, end], group)| {
            group_of_code[start as usize..end as usize].fill(group)
        });
        let groups: Vec<u32> =
            rows.iter().map(|&row| group_of_code[coded.codes[row as usize] as usize]).collect();
        let grouping = Grouping { count: ranges.len(), of_rows: &groups };
        let (counts, balance) = (
            table.counts(grouping),
            self.additive
                .as_ref()
                .map(|form| Balance::new(&self.measured.metric, form, table, grouping)),
        );
        let splits: Option<Vec<_>> = balance.map(|balance| {
            (0..ranges.len()).map(|group| balance.split(group, None, [false; 2])).collect()
        });
        let value =
            |group: usize| splits.as_ref().filter(|_| is_change).map(|splits| splits[group].value);
        let shares = GroupedRows::shares(&counts);
        let unlikeness = splits
            .iter()
            .flatten()
            .zip(&shares)
            .map(|(split, share)| split.excess.powi(2) * (1.0 - share) / share)
            .fold(0.0, f64::max);

        let mut shown: Vec<usize> = (0..ranges.len()).collect();
        shown.sort_by(|&a, &b| {
            value(b).map_or(shares[b], f64::abs).total_cmp(&value(a).map_or(shares[a], f64::abs))
        });
        shown.truncate(MAX_GROUPS);
        if is_ordered(&item.data_type) {
            shown.sort_unstable();
        }
        let subgroup = |group: usize| {
            let members = || {
                (0..)
                    .zip(&groups)
                    .filter(|(_, other)| **other as usize == group)
                    .map(|(row, _)| row)
                    .collect::<Vec<u32>>()
            };
            let [old_alone, alone] = splits
                .as_ref()
                .map_or_else(|| self.alone(&table.only(&members())), |splits| splits[group].alone);
            let ([start, end], [old_rows, rows]) =
                (ranges[group].map(|code| code as Code), counts[group]);
            Ok(Subgroup {
                condition: Condition::of(
                    &Segment(vec![Comparison { item: at, start, end }]),
                    &all.items,
                )?
                .text,
                details: Details { old_rows, rows, old_alone, alone, ..Details::default() },
                value: value(group),
            })
        };
        let (left_out, groups) =
            (ranges.len() - shown.len(), shown.into_iter().map(subgroup).collect::<Outcome<_>>()?);
        Ok(Some((unlikeness, Breakdown { item: item.text.clone(), groups, left_out })))
    }

    /// Some rows by each item in which they differ. The item whose groups moved most unlike each other is first.
    pub fn breakdowns(
        &self,
        all: &LoadedRows,
        rows: &[u32],
        is_change: bool,
    ) -> Outcome<Vec<Breakdown>> {
        if rows.len() * all.items.len() > MAX_WORK[usize::from(self.additive.is_none())] {
            return Ok(Vec::new());
        }
        let table = all.table.only(rows);
        let found = (0..all.items.len())
            .into_par_iter()
            .map(|at| self.breakdown(all, rows, &table, at, is_change));
        let mut found: Vec<(f64, Breakdown)> =
            found.collect::<Outcome<Vec<_>>>()?.into_iter().flatten().collect();
        found.sort_by(|a, b| b.0.total_cmp(&a.0));
        Ok(found.into_iter().map(|(_, breakdown)| breakdown).collect())
    }
}
