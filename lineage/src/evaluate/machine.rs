//! Terms as a network of cells, each of which is computed from earlier ones.
//!
//! ```text
//! (6 if a & b) + (4 if b)  >  5
//!
//! level 0   a, b      Player
//! level 1   g         And of a and b
//! level 2   s         Tally of a counter, to which g adds 6 and b adds 4
//! level 3             Test of s against 5
//! ```
//!
//! A sum of many rows is a *counter*, so that a change of one row takes one addition. Counters hold whole
//! numbers below 2⁵³, which doubles add exactly. So a sum depends on the set of players alone, and not on
//! the order in which they came.

use std::cmp::Ordering;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::lanes::WIDE;
use crate::Options;
use crate::formula::Lists;
use crate::numbers::{Number, Operation, Rounding};
use crate::terms::Fold;

/// The counters of a quantile form a tree, in which each is the sum of this many below it.
pub(super) const FAN_OUT: usize = 8;
/// The most bytes that a state may take with all lanes.
const MAX_WIDE_BYTES: usize = 128 << 20;

/// A cell's truth, or its negation.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Wire {
    pub cell: u32,
    pub negated: bool,
}

/// A constant, and the cell that compares some number with it.
pub(super) type Threshold = (f64, u32);

/// What a cell computes. Its operands are cells, unless it says otherwise.
#[derive(Debug, Clone, Copy)]
pub(super) enum Cell {
    Player,
    /// Whether all wires of this list in [`Machine::wires`] hold.
    And(u32),
    /// The same for many wires: whether this counter, of those that fail, is 0.
    NoneFails(u32),
    Test(u32, Ordering, u32),
    /// This one of [`Machine::constants`].
    Constant(u32),
    /// A counter, in units of 10^`exponent`.
    Tally {
        counter: u32,
        exponent: i16,
    },
    /// The same for a whole number whose digits, of so many `bits` each, are this list in [`Machine::operands`].
    Digits {
        list: u32,
        bits: u8,
        exponent: i16,
    },
    /// The sum of this list in [`Machine::operands`].
    Sum(u32),
    Choice(Wire, u32, u32),
    Binary(Operation, u32, u32),
    Round(Rounding, u32),
    /// The larger of those two whose wires are true. It is true if either is, and else 0.
    Larger([(Wire, u32); 2]),
    Covariance([u32; 4], bool),
    /// This one of [`Machine::counted`].
    CountedQuantile(u32),
    /// This one of [`Machine::sorted`].
    SortedQuantile(u32),
    /// It sets the results of this one of [`Machine::chains`].
    Chain(u32),
    Result,
}

impl Cell {
    pub fn has_number(self) -> bool {
        !matches!(
            self,
            Self::Player | Self::And(_) | Self::NoneFails(_) | Self::Test(..) | Self::Chain(_)
        )
    }
}

/// A cell that must be computed again when another changes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Dependent {
    pub cell: u32,
    pub role: Role,
}

/// What the cell that changed is to its reader.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) enum Role {
    #[default]
    Operand,
    /// A wire of an AND.
    Wire { negated: bool },
    /// It adds `weight` to a counter while it holds.
    Addend { counter: u32, weight: i64 },
    /// One of the terms of the sum of this list.
    Summand(u32),
    /// The presence or the term of this row, in a chain or a sorted quantile.
    Row(u32),
}

/// A quantile of constants, which is found from the number of present copies of each.
#[derive(Debug)]
pub(super) struct CountedQuantile {
    pub fraction: u32,
    pub is_discrete: bool,
    /// Ascending, and each once.
    pub values: Vec<Number>,
    /// The first counter of each level of the tree, from the root down to the values.
    pub levels: Vec<u32>,
}

/// A quantile of other cells, which is found by sorting them.
#[derive(Debug)]
pub(super) struct SortedQuantile {
    pub fraction: u32,
    pub is_discrete: bool,
    pub rows: Vec<(Wire, u32)>,
}

/// A series as cells. The result of each row follows the chain's own `cell`.
#[derive(Debug)]
pub(super) struct Chain {
    pub fold: Fold,
    pub start: u32,
    pub rows: Vec<(Wire, u32)>,
    /// For each row, the first of its peers.
    pub cuts: Vec<u32>,
    pub cell: u32,
    /// If it counts rows only to compare them with constants: a count beyond which nothing changes.
    pub cap: Option<f64>,
}

#[derive(Default)]
pub(crate) struct Machine {
    pub(super) cells: Vec<Cell>,
    /// A cell's level is above those of its inputs.
    pub(super) levels: Vec<u32>,
    /// Each counter while every truth is false.
    pub(super) counters: Vec<i64>,
    pub(super) readers: Lists<Dependent>,
    /// For each cell, the tests of it against constants, in their order. A change concerns only those that it passes.
    pub(super) thresholds: Lists<Threshold>,
    /// For some of those tests, the players' wires of which one must hold for the test to matter.
    pub(super) guards: FxHashMap<u32, SmallVec<[Wire; 2]>>,
    pub(super) wires: Lists<Wire>,
    pub(super) operands: Lists<u32>,
    pub(super) constants: Vec<Number>,
    pub(super) counted: Vec<CountedQuantile>,
    pub(super) sorted: Vec<SortedQuantile>,
    pub(super) chains: Vec<Chain>,
    /// The players with their cells. They are ascending, except in a machine for sampling.
    pub players: Vec<(u32, u32)>,
    /// Without any of the first so many players, all games are worth 0.
    pub(super) vetoes: usize,
    /// For each game, the cell of its worth. For each cell, the games whose worth it is.
    pub(super) roots: Vec<u32>,
    pub(super) games: Lists<u32>,
    /// Whether doubles could decide a comparison wrongly, or lose a difference.
    pub needs_fractions: bool,
    /// Whether it takes differences of numbers that are far larger, which costs doubles some digits.
    pub cancels: bool,
}

impl Machine {
    /// Whether a state of doubles is small enough with all lanes.
    pub(super) fn fits_wide(&self) -> bool {
        let numbers = self.cells.iter().filter(|cell| cell.has_number()).count();
        (numbers + self.counters.len()) * WIDE * size_of::<f64>() <= MAX_WIDE_BYTES
    }

    /// Whether most players count only together with another.
    pub(super) fn has_joined_rows(&self) -> bool {
        let is_joined = |&&(_, cell): &&(u32, u32)| {
            let readers = &self.readers[cell as usize];
            readers.iter().all(|reader| matches!(reader.role, Role::Wire { .. }))
        };
        2 * self.players.iter().filter(is_joined).count() > self.players.len()
    }

    /// The places of the players, in classes. Those of a class have one probability, are wires of the same
    /// ANDs, and add the same to the same counters. So they have one value.
    pub(super) fn classes(&self, options: &Options) -> Lists<u32> {
        let is_symmetric =
            |reader: &Dependent| matches!(reader.role, Role::Wire { .. } | Role::Addend { .. });
        let (mut known, mut count) = (FxHashMap::default(), 0);
        let class = |&(player, cell): &(u32, u32)| {
            let readers = &self.readers[cell as usize];
            let class = if readers.iter().all(is_symmetric) {
                *known.entry((readers, options.chance(player).to_bits())).or_insert(count)
            } else {
                count
            };
            count = count.max(class + 1);
            class
        };
        let classes: Vec<usize> = self.players.iter().map(class).collect();
        Lists::grouped(count, classes.iter().copied().zip(0..))
    }

    /// For each player and then each game, whether the game reads the player.
    pub fn plays(&self) -> Vec<bool> {
        let mut plays = vec![false; self.players.len() * self.roots.len()];
        for (chunk, roots) in self.roots.chunks(64).enumerate() {
            // For each cell, a bit for each of these games that reads it.
            let mut read_by = vec![0u64; self.cells.len()];
            roots.iter().zip(0..).for_each(|(&root, bit)| read_by[root as usize] |= 1 << bit);
            for cell in (0..self.cells.len()).rev() {
                let results = match self.cells[cell] {
                    Cell::Chain(chain) => self.chains[chain as usize].rows.len(),
                    _ => 0,
                };
                let readers = self.readers[cell].iter().map(|reader| reader.cell as usize);
                let tests = self.thresholds[cell].iter().map(|&(_, test)| test as usize);
                let above = readers.chain(tests).chain(cell + 1..=cell + results);
                read_by[cell] = above.fold(read_by[cell], |games, other| games | read_by[other]);
            }
            for (&(_, cell), plays) in self.players.iter().zip(plays.chunks_mut(self.roots.len())) {
                for (bit, plays) in plays[64 * chunk..].iter_mut().take(64).enumerate() {
                    *plays = read_by[cell as usize] >> bit & 1 == 1;
                }
            }
        }
        plays
    }
}
