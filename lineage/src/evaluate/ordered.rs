//! The cells that depend on an order of rows: quantiles, and the chains of a series.
//!
//! ```text
//! a median of the rows 1, 3, 7, 9     with 3 absent it is 7; a flip of 3 moves it to 5, with no new sort
//! ```

use std::cmp::Ordering;

use super::lanes::{Lanes, Mask, all, has, mask_of, set_lanes, spread};
use super::machine::FAN_OUT;
use super::state::{Mode, SortedRows, State};
use crate::numbers::{Operation, Real};
use crate::terms::Fold;
use crate::terms::statistics::quantile;

fn ascending<R: Real>(a: &R, b: &R) -> Ordering {
    a.partial_cmp(b).unwrap_or(Ordering::Equal)
}

/// The value at `place` in the order of `sorted`, without `removed` and with `added`. Only the values
/// near that place are looked at, and they are put in `near`.
fn select<R: Real>(sorted: &[R], removed: &[R], added: &[R], place: usize, near: &mut Vec<R>) -> R {
    let first = place.saturating_sub(added.len());
    near.clear();
    near.extend_from_slice(&sorted[first..sorted.len().min(place + removed.len() + 1)]);
    let is_before = |value: &R| first > 0 && *value <= sorted[first - 1];
    let mut before = first;
    for value in removed {
        match near.iter().position(|other| other == value) {
            Some(at) => drop(near.swap_remove(at)),
            None => before -= usize::from(before > 0 && is_before(value)),
        }
    }
    for value in added {
        if is_before(value) { before += 1 } else { near.push(value.clone()) }
    }
    // Only NaN, which has no order, can put the place outside.
    let at = (place - before.min(place)).min(near.len().saturating_sub(1));
    if near.is_empty() { R::zero() } else { near.select_nth_unstable_by(at, ascending).1.clone() }
}

impl<R: Real, const L: usize> State<'_, R, L> {
    /// Goes down the tree of counters, to the value that has the right number of copies before it.
    pub fn counted_quantile(&mut self, at: usize, result: &mut [R; L]) {
        let tree = &self.machine.counted[at];
        set_lanes!(result, |lane| {
            let copies = |counter: u32| self.counter(counter)[lane] as usize;
            let value = |mut before: usize| {
                let mut place = 0;
                for first in &tree.levels[1..] {
                    place *= FAN_OUT as u32;
                    while let Some(rest) = before.checked_sub(copies(first + place)) {
                        (before, place) = (rest, place + 1);
                    }
                }
                tree.values[place as usize].to()
            };
            quantile(
                (&self.number(tree.fraction)[lane], tree.is_discrete),
                copies(tree.levels[0]),
                value,
            )
        });
        self.steps += (4 * L * tree.levels.len()) as u64;
    }

    /// Sorts the present rows. A flip that is only tried leaves them so, and allows for the rows that it changed.
    pub fn sorted_quantile(&mut self, at: usize, result: &mut [R; L]) {
        let (cells, mut rows) = (
            &self.machine.sorted[at],
            std::mem::replace(&mut self.sorted_rows[at], SortedRows::new(0)),
        );
        let term = |row: usize, lane: usize| {
            let (wire, term) = cells.rows[row];
            has(self.holds(wire), lane).then(|| self.number(term)[lane].clone())
        };
        if self.mode != Mode::Try {
            rows.changed.clear();
            rows.terms = (0..cells.rows.len() * L).map(|at| term(at / L, at % L)).collect();
            for (lane, sorted) in rows.ascending.iter_mut().enumerate() {
                *sorted = rows.terms[lane..].iter().step_by(L).flatten().cloned().collect();
                sorted.sort_unstable_by(|a, b| {
                    a.double().total_cmp(&b.double()).then_with(|| ascending(a, b))
                });
            }
        }
        rows.changed.sort_unstable();
        rows.changed.dedup();
        let (mut removed, mut added, mut near) = (Vec::new(), Vec::new(), Vec::new());
        for (lane, sorted) in rows.ascending.iter().enumerate() {
            removed.clear();
            added.clear();
            for &row in &rows.changed {
                removed.extend(rows.terms[row as usize * L + lane].clone());
                added.extend(term(row as usize, lane));
            }
            let count = sorted.len() + added.len() - removed.len();
            let value = |place| select(sorted, &removed, &added, place, &mut near);
            result[lane] =
                quantile((&self.number(cells.fraction)[lane], cells.is_discrete), count, value);
        }
        let looked_at = if self.mode == Mode::Try {
            2 + rows.changed.len().pow(2) / 8
        } else {
            cells.rows.len()
        };
        self.steps += (4 * L * looked_at) as u64;
        rows.changed.clear();
        self.sorted_rows[at] = rows;
    }

    /// Sets the results of a chain, for one group of peers after the other.
    ///
    /// A flip that is tried starts at the first row that it changed, and carries the fold on in the lanes where
    /// that differs from the old results. It passes over rows that are absent in all of those, since nothing
    /// reads the result of an absent row.
    #[inline(always)]
    pub fn walk(&mut self, at: usize) {
        let (chain, mut changed) =
            (&self.machine.chains[at], std::mem::take(&mut self.changed_in_chains[at]));
        let (result, is_tried) = (|row: usize| chain.cell + 1 + row as u32, self.mode == Mode::Try);
        let cap = chain.cap.map(|cap| R::whole(cap as usize));
        changed.sort_unstable_by(|a, b| b.cmp(a));
        let mut fold = Lanes(self.number(chain.start).clone());
        let starts_anew =
            !is_tried || changed.last().is_some_and(|&row| chain.cuts[row as usize] == 0);
        let (mut differs, mut next): (Mask, usize) = (if starts_anew { all(L) } else { 0 }, 0);
        while next < chain.rows.len() {
            let mut row = next;
            if is_tried {
                let end = changed.last().map_or(chain.rows.len(), |&row| row as usize);
                let sees = |&row: &usize| self.holds(chain.rows[row].0) & differs != 0;
                row = if differs == 0 { end } else { (next..end).find(sees).unwrap_or(end) };
                self.steps += if differs == 0 { 0 } else { (row - next) as u64 / 4 };
            }
            let Some(&first) = chain.cuts.get(row) else { break };
            let peers = chain.cuts[row..].iter().take_while(|&&cut| cut == first).count();
            next = row + peers;
            let (mut seen, old) = (fold.clone(), self.number(result(first as usize)));
            let is_new = spread::<L>(differs);
            set_lanes!(seen.0, |lane| R::choose(is_new[lane], &fold.0[lane], &old[lane]));
            fold.clone_from(&seen);
            for row in first as usize..next {
                let (present, term) =
                    (self.holds(chain.rows[row].0), self.number(chain.rows[row].1));
                let so_far = &mut fold.0;
                let takes = present
                    & cap.as_ref().map_or(all(L), |cap| mask_of!(L, |lane| so_far[lane] < *cap));
                let takes = spread::<L>(takes);
                match chain.fold {
                    Fold::Sum => set_lanes!(so_far, |lane| {
                        R::choose(
                            takes[lane],
                            &so_far[lane].apply(Operation::Add, &term[lane]),
                            &so_far[lane],
                        )
                    }),
                    Fold::Last => set_lanes!(so_far, |lane| R::choose(
                        takes[lane],
                        &term[lane],
                        &so_far[lane]
                    )),
                }
                self.steps += Self::NUMBER_STEPS;
                if !is_tried || present & differs != 0 {
                    let mut number = self.spare_number();
                    (*number).clone_from(&seen);
                    self.set_number(result(row), number);
                }
            }
            while changed.pop_if(|row| (*row as usize) < next).is_some() {}
            if is_tried && next < chain.rows.len() {
                let old = self.number(result(next));
                differs = mask_of!(L, |lane| fold.0[lane] != old[lane]);
            }
        }
        changed.clear();
        self.changed_in_chains[at] = changed;
    }
}
