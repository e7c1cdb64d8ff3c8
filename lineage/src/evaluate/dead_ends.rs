//! In small sets most flips change no worth, since a row needs other players who are absent. One pass from the roots
//! down finds the *dead ends*: the cells where such a flip can stop at once.
//!
//! ```text
//! (6 if a & b) if h,   with h absent in every lane    →    the AND is a dead end for a and for b
//! ```
//!
//! Only a player's absence is taken to close a way, and a flip of any other leaves that as it is. The players that close
//! ways are *gatekeepers*. Their own flips open some, and so go everywhere.

use super::lanes::Mask;
use super::machine::{Cell, Machine, Wire};

#[derive(Default)]
pub(super) struct DeadEnds {
    /// For each cell, the lanes in which a change of an input that is a player may reach a worth, and in which that of any other may.
    open: Vec<[Mask; 2]>,
    is_gatekeeper: Vec<bool>,
}

impl DeadEnds {
    /// Finds them for the sets in which the players' wires hold so.
    pub fn find(&mut self, machine: &Machine, holds: impl Fn(Wire) -> Mask) {
        self.open.resize(machine.cells.len(), [0; 2]);
        self.is_gatekeeper.resize(machine.cells.len(), false);
        let is_player = |wire: &Wire| matches!(machine.cells[wire.cell as usize], Cell::Player);
        for (cell, &kind) in machine.cells.iter().enumerate().rev() {
            let matters = match kind {
                Cell::Player | Cell::Constant(_) => continue,
                Cell::Chain(_) => Mask::MAX,
                _ if !machine.games[cell].is_empty() => Mask::MAX,
                _ => {
                    let readers = machine.readers[cell].iter().map(|reader| reader.cell);
                    let above = readers.chain(machine.thresholds[cell].iter().map(|test| test.1));
                    above.fold(0, |lanes, reader| lanes | self.open[reader as usize][1])
                }
            };
            self.open[cell] = match kind {
                Cell::And(list) => {
                    let wires = &machine.wires[list as usize];
                    let has_others = !wires.iter().all(is_player);
                    let (mut all_but_one, mut all) = (matters, matters);
                    for &wire in wires.iter().filter(|wire| is_player(wire)) {
                        (all_but_one, all) = (all | all_but_one & holds(wire), all & holds(wire));
                        self.is_gatekeeper[wire.cell as usize] |= has_others;
                    }
                    [all_but_one, all]
                }
                Cell::Choice(wire, _, otherwise)
                    if is_player(&wire)
                        && matches!(machine.cells[otherwise as usize], Cell::Constant(_)) =>
                {
                    self.is_gatekeeper[wire.cell as usize] = true;
                    [matters, matters & holds(wire)]
                }
                _ => [matters; 2],
            };
        }
    }

    /// Whether a flip of the player at this cell may pass over some.
    #[inline(always)]
    pub fn apply_to(&self, player: u32) -> bool {
        !self.is_gatekeeper[player as usize]
    }

    /// Whether a reader of such a player is one.
    #[inline(always)]
    pub fn has(&self, reader: u32) -> bool {
        self.open[reader as usize][0] == 0
    }
}
