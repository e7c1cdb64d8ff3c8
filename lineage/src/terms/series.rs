//! Rows in an order, each of which sees the present rows before it: ranks, running sums and `LAG`.
//!
//! ```text
//! rows              a     b     c     d         with b absent
//! Sum of 1 from 1   1     ·     2     3         ROW_NUMBER
//! Last of x from 0  0     ·     x(a)  x(c)      LAG
//! ```

use std::cmp::Ordering;

use rustc_hash::FxHashMap;

use super::{Definition, Games, Term};
use crate::Node;
use crate::numbers::{Number, Operation};

/// What a row makes of the rows before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fold {
    /// The start, plus all their terms.
    Sum,
    /// The term of the last of them, or the start if there is none.
    Last,
}

#[derive(Debug)]
pub(crate) struct Series {
    pub fold: Fold,
    pub start: Term,
    pub rows: Vec<(Node, Term)>,
    /// For each row, how many count as before it: all up to the first of its peers.
    pub cuts: Vec<u32>,
    /// If it counts rows from a constant: for each number of rows, how many of them are always there.
    pub fixed: Option<Vec<u32>>,
    pub is_constant: bool,
    /// The first of the latest series that have the same conditions.
    pub order: usize,
    /// Entry `[k][m]`, as far as it was needed: whether more than k of the first m rows are present.
    more_than: Vec<Vec<Node>>,
    /// For a comparison whose other side is the last term, and as far as it was needed: whether it holds after each number of rows.
    of_last: FxHashMap<(Term, Ordering), Vec<Node>>,
}

impl Games {
    /// For each of `rows`, the fold of the terms of those before it whose conditions hold. Two
    /// neighbours for whose later one `is_peer` holds are not before each other.
    ///
    /// A row's result means something only where its own condition holds, so use it only there.
    pub fn running(
        &mut self,
        fold: Fold,
        start: Term,
        rows: Vec<(Node, Term)>,
        is_peer: impl Fn(usize) -> bool,
    ) -> Vec<Term> {
        let mut cuts: Vec<u32> = Vec::with_capacity(rows.len());
        for at in 0..rows.len() {
            cuts.push(if at > 0 && is_peer(at) { cuts[at - 1] } else { at as u32 });
        }
        let is_constant =
            rows.iter().map(|row| row.1).chain([start]).all(|term| self.value(term).is_some());
        let counts = is_constant && fold == Fold::Sum && rows.iter().all(|row| row.1 == Term::ONE);
        let fixed = counts.then(|| {
            let mut fixed = vec![0];
            rows.iter().for_each(|row| {
                fixed.push(fixed[fixed.len() - 1] + u32::from(row.0 == Node::TRUE))
            });
            fixed
        });
        // Up to the first row that may be absent, the results depend on no presence.
        let mut settled = vec![start];
        for &(_, term) in rows.iter().take_while(|row| row.0 == Node::TRUE && is_constant) {
            let last = settled[settled.len() - 1];
            settled.push(if fold == Fold::Sum {
                self.binary(Operation::Add, last, term)
            } else {
                term
            });
        }
        let series = self.series.len() as u32;
        let result = |(row, &cut): (u32, &u32)| match settled.get(cut as usize) {
            Some(&known) => known,
            None => self.append(Definition::Running(series, row)),
        };
        let results = (0..).zip(&cuts).map(result).collect();
        let is_alike =
            |other: &&Series| other.rows.iter().map(|row| row.0).eq(rows.iter().map(|row| row.0));
        let order = self
            .series
            .iter()
            .rev()
            .take(8)
            .find(is_alike)
            .map_or(series as usize, |twin| twin.order);
        self.series.push(Series {
            fold,
            start,
            rows,
            cuts,
            fixed,
            is_constant,
            order,
            more_than: Vec::new(),
            of_last: FxHashMap::default(),
        });
        results
    }

    /// If `term` counts the rows before one: its series, the number of those rows, and the least and
    /// the most that it can be.
    pub(crate) fn rank(&self, term: Term) -> Option<(usize, usize, [Number; 2])> {
        let &Definition::Running(at, row) = self.definition(term) else { return None };
        let series = &self.series[at as usize];
        let (cut, start) = (series.cuts[row as usize], self.value(series.start)?);
        let plus = |count: u32| start.apply(Operation::Add, &Number::decimal(count.into(), 0));
        Some((at as usize, cut as usize, [plus(series.fixed.as_ref()?[cut as usize]), plus(cut)]))
    }

    /// If `term` is that of the last present row among at most `most`: whether it stands so to a constant `bound`,
    /// as a formula without comparisons.
    ///
    /// ```text
    /// LAG(x) = 5, after the rows 5 if a, and 7 if b    →    a & !b
    /// ```
    pub(crate) fn last_compared(
        &mut self,
        term: Term,
        is: Ordering,
        bound: Term,
        most: usize,
    ) -> Option<Node> {
        let &Definition::Running(at, row) = self.definition(term) else { return None };
        let (at, cut) = (at as usize, self.series[at as usize].cuts[row as usize] as usize);
        (self.series[at].fold == Fold::Last && cut <= most && self.value(bound).is_some())
            .then_some(())?;
        let mut known = self.series[at].of_last.remove(&(bound, is)).unwrap_or_default();
        while known.len() <= cut {
            let series = &self.series[at];
            let (present, term) = known
                .len()
                .checked_sub(1)
                .map_or((Node::TRUE, series.start), |row| series.rows[row]);
            let holds = match is {
                Ordering::Less => self.less(term, bound),
                Ordering::Equal => self.equal(term, bound),
                Ordering::Greater => self.less(bound, term),
            };
            let (present, holds) = (self.expanded(present)?, self.expanded(holds)?);
            let before = known.last().copied().unwrap_or(Node::FALSE);
            let cases = [self.and([present, holds]), self.and([!present, before])];
            known.push(if holds == Node::TRUE {
                self.or([present, before])
            } else {
                self.or(cases)
            });
        }
        Some(self.series[at].of_last.entry((bound, is)).or_insert(known)[cut])
    }

    /// Whether at least `count` of the first `rows` rows of a series are present, as a formula.
    pub(crate) fn at_least(&mut self, series: usize, rows: usize, count: usize) -> Node {
        let mut table = std::mem::take(&mut self.series[series].more_than);
        table.resize(table.len().max(count), vec![Node::FALSE]);
        for k in 0..count {
            for m in table[k].len() - 1..rows {
                let one_less = if k == 0 { Node::TRUE } else { table[k - 1][m] };
                let with_this = self.and([self.series[series].rows[m].0, one_less]);
                let node = self.or([table[k][m], with_this]);
                table[k].push(node);
            }
        }
        let node = count.checked_sub(1).map_or(Node::TRUE, |k| table[k][rows]);
        self.series[series].more_than = table;
        node
    }
}
