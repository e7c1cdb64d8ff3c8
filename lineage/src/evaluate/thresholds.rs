//! A number's comparisons with many constants, as of an average with the amount of each row.
//!
//! A change of the number concerns only the thresholds that it passes. Most of those cannot matter either, since
//! the comparison stands in an AND with a *guard*: a player who is absent in that lane.
//!
//! ```text
//! a & 3 > average,  b & 5 > average,  c & 6 > average,   with b absent
//!
//! the average goes from 4 to 7    →   only c's comparison is computed again
//! ```

use smallvec::SmallVec;

use super::lanes::{Mask, all};
use super::machine::{Cell, Machine, Threshold, Wire};
use crate::numbers::Real;

/// With up to so many thresholds, all are computed again.
pub(super) const FEW_THRESHOLDS: usize = 16;
/// A comparison that more ANDs read has no guards, and none is looked for further above it.
const MAX_GUARDS: usize = 8;
const MAX_HEIGHT: usize = 3;

pub(super) type Guards = SmallVec<[Wire; 2]>;

/// Wires of players, such that the truth of `cell` matters only where one of them holds.
pub(super) fn guards(machine: &Machine, cell: u32) -> Option<Guards> {
    guards_within(machine, cell, MAX_HEIGHT).filter(|guards| guards.len() <= MAX_GUARDS)
}

fn guards_within(machine: &Machine, cell: u32, height: usize) -> Option<Guards> {
    let (readers, mut guards) = (&machine.readers[cell as usize], Guards::new());
    (readers.len() <= MAX_GUARDS).then_some(())?;
    for reader in readers {
        let Cell::And(list) = machine.cells[reader.cell as usize] else { return None };
        let is_player = |wire: &&Wire| matches!(machine.cells[wire.cell as usize], Cell::Player);
        match machine.wires[list as usize].iter().find(is_player) {
            Some(&player) => guards.push(player),
            None => guards.extend(guards_within(machine, reader.cell, height.checked_sub(1)?)?),
        }
    }
    Some(guards)
}

/// Those among the ascending `thresholds` that lie between two numbers, or nearly. The search starts at
/// the [`place`] of either.
#[inline(always)]
pub(super) fn passed(thresholds: &[Threshold], place: usize, [a, b]: [f64; 2]) -> &[Threshold] {
    let margin = 1e-12 * a.abs().max(b.abs());
    let (low, high) = (a.min(b) - margin, a.max(b) + margin);
    let (mut first, mut end) = (place, place);
    while first > 0 && thresholds[first - 1].0 >= low {
        first -= 1;
    }
    while end < thresholds.len() && thresholds[end].0 <= high {
        end += 1;
    }
    &thresholds[first..end]
}

/// Where `number` lies among the ascending `thresholds`.
pub(super) fn place(thresholds: &[Threshold], number: f64) -> usize {
    thresholds.partition_point(|test| test.0 < number)
}

/// For each lane, the thresholds of one number that can matter there, and its place among them.
pub(super) struct LiveThresholds(pub Vec<(Vec<Threshold>, usize)>);

impl LiveThresholds {
    pub fn new(lanes: usize) -> Self {
        Self(vec![(Vec::new(), 0); lanes])
    }

    /// Finds them anew for `cell`, and gives the steps that this took.
    pub fn refresh<R: Real>(
        &mut self,
        machine: &Machine,
        (cell, number): (u32, &[R]),
        holds: impl Fn(Wire) -> Mask,
    ) -> u64 {
        self.0.iter_mut().for_each(|(live, _)| live.clear());
        for &threshold in &machine.thresholds[cell as usize] {
            let mut lanes = machine.guards.get(&threshold.1).map_or(all(number.len()), |guards| {
                guards.iter().fold(0, |lanes, &guard| lanes | holds(guard))
            });
            while lanes != 0 {
                self.0[lanes.trailing_zeros() as usize].0.push(threshold);
                lanes &= lanes - 1;
            }
        }
        for ((live, at), number) in self.0.iter_mut().zip(number) {
            *at = place(live, number.double());
        }
        self.0.iter().map(|(live, _)| 4 + live.len() as u64 / 6).sum()
    }
}
