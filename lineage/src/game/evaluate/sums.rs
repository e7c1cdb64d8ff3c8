//! A function of a few sums over joined rows, which most metrics are, with all gains at once.
//!
//! Each player has a *stake*: what its rows add to each sum, where their other players are present.
//! Its gain is the function with and without that. Few players have a stake while the set is small,
//! and that is where an average's values are made.
//!
//! ```text
//! AVG(6 if a & b, 4 if b & c),  with b present:   a has the stake (6, 1), and c has (4, 1)
//! ```

use std::sync::Arc;

use super::followers::{Flip, Follower};
use super::machine::{Cell, Machine, Wire};
use super::ordered::covariance;
use crate::formula::Lists;
use crate::game::Operation;
use crate::game::real::Real;
use crate::{Options, Result};

/// The most sums. Where the players are few enough, there may be more, with at most so many stakes in all.
const MAX_SUMS: [usize; 2] = [12, 64];
const MAX_STAKES: usize = 1 << 21;
/// The most cells above the rows.
const MAX_CELLS: usize = 400;
/// So many players go through the function together.
const BATCH: usize = 128;

struct Shape<'a> {
    machine: &'a Machine,
    classes: Lists<u32>,
    /// The cells that count rows, and all cells above the rows with each one's place among those.
    sums: Vec<u32>,
    top: Vec<u32>,
    places: Vec<u32>,
    /// For each row its players, and what it adds to each sum. For each player, its rows of several.
    teams: Lists<u32>,
    weights: Vec<i128>,
    rows: Lists<u32>,
    /// The stakes in the rows that need one player alone, if there are any.
    own: Vec<i128>,
    /// For each row, the number of its players and their exclusive or.
    wanting: Vec<(u32, u32)>,
}

#[derive(Clone)]
pub(in crate::game) struct Sums<'a> {
    shape: Arc<Shape<'a>>,
    totals: Vec<i128>,
    /// The same for the players that are absent, so that the last of them is known.
    wanting: Vec<(u32, u32)>,
    /// The stakes in rows of several players, and the players that have had one since the reset.
    stakes: Vec<i128>,
    holders: Vec<u32>,
    is_holder: Vec<bool>,
    entered: Vec<u32>,
    /// For each cell above the rows and each player of a batch. A truth is 0 or 1.
    counters: Vec<[i128; BATCH]>,
    numbers: Vec<[f64; BATCH]>,
    truths: Vec<[bool; BATCH]>,
    steps: u64,
}

impl<'a> Shape<'a> {
    fn of(machine: &'a Machine, options: &Options) -> Option<Self> {
        let Machine { cells, readers, counters, .. } = machine;
        // A gate is a row if it asks for some players and for nothing else.
        let mut asked = vec![0; cells.len()];
        let wires = || {
            (0..).zip(&machine.players).flat_map(|(at, own)| {
                readers[own.1 as usize].iter().map(move |reader| (at, reader))
            })
        };
        wires().filter(|own| own.1.weight == -1).for_each(|own| asked[own.1.cell as usize] += 1);
        let mut inputs = vec![0; cells.len()];
        readers.items().iter().for_each(|own| inputs[own.cell as usize] += 1);
        let counts = |cell: u32| matches!(cells[cell as usize], Cell::Gate | Cell::Tally(_));
        let is_joined = |at: usize| {
            matches!(cells[at], Cell::Gate)
                && asked[at] > 1
                && asked[at] == inputs[at]
                && counters[at] == asked[at]
                && readers[at].iter().all(|own| counts(own.cell))
        };
        let top: Vec<u32> = (0..cells.len())
            .filter(|&at| !is_joined(at) && !matches!(cells[at], Cell::Player))
            .map(|at| at as u32)
            .collect();
        let is_plain = |&cell: &u32| {
            use Cell::{Binary, Choice, Constant, Covariance, Round, Test};
            counts(cell)
                || matches!(
                    cells[cell as usize],
                    Test(..) | Constant(_) | Choice(..) | Binary(..) | Round(..) | Covariance(..)
                )
        };
        if top.len() > MAX_CELLS
            || !top.iter().all(is_plain)
            || !wires().all(|own| counts(own.1.cell))
        {
            return None;
        }

        let (joined, mut places): (Vec<usize>, _) =
            ((0..cells.len()).filter(|&at| is_joined(at)).collect(), vec![0; cells.len()]);
        (0..).zip(&joined).for_each(|(row, &cell)| places[cell] = row);
        (0..).zip(&top).for_each(|(at, &cell)| places[cell as usize] = at);
        let in_rows = || {
            wires()
                .filter(|own| is_joined(own.1.cell as usize))
                .map(|own| (own.0, places[own.1.cell as usize]))
        };
        let alone = || wires().filter(|own| !is_joined(own.1.cell as usize));
        let of_rows = || {
            (0u32..)
                .zip(&joined)
                .flat_map(|(row, &cell)| readers[cell].iter().map(move |reader| (row, reader)))
        };
        let mut is_sum = vec![false; top.len()];
        alone()
            .chain(of_rows())
            .for_each(|own| is_sum[places[own.1.cell as usize] as usize] = true);
        let sums: Vec<u32> = top.iter().zip(is_sum).filter(|own| own.1).map(|own| *own.0).collect();
        if sums.len() > (MAX_STAKES / machine.players.len().max(1)).clamp(MAX_SUMS[0], MAX_SUMS[1])
        {
            return None;
        }
        let (width, players) = (sums.len(), machine.players.len());
        let place =
            |at: u32, cell: u32| at as usize * width + sums.partition_point(|&own| own < cell);
        let (mut weights, mut own) =
            (vec![0; joined.len() * width], vec![0; alone().next().map_or(0, |_| players * width)]);
        of_rows().for_each(|(row, reader)| weights[place(row, reader.cell)] += reader.weight);
        alone().for_each(|(player, reader)| own[place(player, reader.cell)] += reader.weight);
        let pairs: Vec<(u32, u32)> = in_rows().collect();
        let teams = Lists::grouped(joined.len(), pairs.iter().map(|own| (own.1 as usize, own.0)));
        let rows = Lists::grouped(players, pairs.iter().map(|own| (own.0 as usize, own.1)));
        let wanting = teams
            .iter()
            .map(|own: &[u32]| (own.len() as u32, own.iter().fold(0, |all, own| all ^ own)))
            .collect();
        Some(Self {
            machine,
            classes: machine.classes(options),
            sums,
            top,
            places,
            teams,
            weights,
            rows,
            own,
            wanting,
        })
    }
}

impl<'a> Sums<'a> {
    pub fn of(machine: &'a Machine, options: &Options) -> Option<Self> {
        let shape = Shape::of(machine, options)?;
        let (players, cells) =
            (if shape.teams.is_empty() { 0 } else { machine.players.len() }, shape.top.len());
        let constant = |cell: u32| match &machine.cells[cell as usize] {
            Cell::Constant(value) => value.to(),
            _ => 0.0,
        };
        Some(Self {
            totals: shape.sums.iter().map(|&cell| machine.counters[cell as usize]).collect(),
            wanting: shape.wanting.clone(),
            stakes: vec![0; players * shape.sums.len()],
            holders: Vec::new(),
            is_holder: vec![false; players],
            entered: Vec::new(),
            counters: vec![[0; BATCH]; cells],
            numbers: shape.top.iter().map(|&cell| [constant(cell); BATCH]).collect(),
            truths: vec![[false; BATCH]; cells],
            steps: 0,
            shape: shape.into(),
        })
    }

    fn stake(&self, player: u32, sum: usize) -> i128 {
        let at = player as usize * self.totals.len() + sum;
        self.stakes.get(at).unwrap_or(&0) + self.shape.own.get(at).unwrap_or(&0)
    }

    /// The worth with each of at most a batch of flips, or without any.
    fn evaluate(&mut self, flips: &[Flip]) -> &[f64] {
        let (shape, count) = (Arc::clone(&self.shape), flips.len().max(1));
        let (machine, place) = (shape.machine, |cell: u32| shape.places[cell as usize] as usize);
        for (at, &cell) in shape.top.iter().enumerate() {
            match shape.sums.binary_search(&cell) {
                Ok(sum) => {
                    self.counters[at][0] = self.totals[sum];
                    for (lane, flip) in flips.iter().enumerate() {
                        let stake = self.stake(flip.player, sum);
                        self.counters[at][lane] =
                            self.totals[sum] + if flip.is_present { -stake } else { stake };
                    }
                }
                Err(_) if matches!(machine.cells[cell as usize], Cell::Gate | Cell::Tally(_)) => {
                    self.counters[at][..count].fill(machine.counters[cell as usize]);
                }
                Err(_) => {}
            }
        }
        for (at, &cell) in shape.top.iter().enumerate() {
            let ((numbers, own), (truths, truth)) =
                (self.numbers.split_at_mut(at), self.truths.split_at_mut(at));
            let (own, truth, counter) =
                (&mut own[0][..count], &mut truth[0][..count], &self.counters[at]);
            let number = |cell: u32| &numbers[place(cell)];
            match machine.cells[cell as usize] {
                Cell::Gate => fill(truth, |lane| counter[lane] == 0),
                Cell::Test(a, is, b) => {
                    fill_from(truth, number(a), number(b), |a, b| a.compare(b) == is)
                }
                Cell::Constant(_) => {}
                Cell::Tally(unit) => fill(own, |lane| f64::of_decimal(counter[lane], unit)),
                Cell::Choice(Wire { cell, negated }, a, b) => {
                    let (holds, a, b) = (&truths[place(cell)], number(a), number(b));
                    fill(own, |lane| if holds[lane] == negated { b[lane] } else { a[lane] });
                }
                // With the operation known, these loops take vector instructions.
                Cell::Binary(Operation::Divide, a, b) => {
                    fill_from(own, number(a), number(b), |a, b| a.apply(Operation::Divide, b))
                }
                Cell::Binary(Operation::Multiply, a, b) => {
                    fill_from(own, number(a), number(b), |a, b| a * b)
                }
                Cell::Binary(operation, a, b) => {
                    fill_from(own, number(a), number(b), |a, b| a.apply(operation, b))
                }
                Cell::Round(rounding, a) => {
                    fill_from(own, number(a), number(a), |a, _| a.rounded(rounding))
                }
                Cell::Covariance(sums, is_sample) => {
                    let [a, b, c, d] = sums.map(number);
                    fill(own, |lane| {
                        covariance([&a[lane], &b[lane], &c[lane], &d[lane]], is_sample)
                    });
                }
                _ => unreachable!("the shape has no other cells"),
            }
            for reader in machine.readers[cell as usize].iter().filter(|own| own.weight != 0) {
                let counters = self.counters[place(reader.cell)].iter_mut().zip(&*truth);
                counters.for_each(|(counter, &holds)| {
                    *counter += if holds { reader.weight } else { 0 }
                });
            }
        }
        self.steps += ((count + 8) * (shape.top.len() + 2 * shape.sums.len()) / 4) as u64;
        &self.numbers[place(machine.root as u32)][..count]
    }
}

#[inline(always)]
fn fill<T>(lanes: &mut [T], value: impl Fn(usize) -> T) {
    lanes.iter_mut().zip(0..BATCH).for_each(|(own, lane)| *own = value(lane));
}

#[inline(always)]
fn fill_from<T>(lanes: &mut [T], a: &[f64], b: &[f64], value: impl Fn(&f64, &f64) -> T) {
    lanes.iter_mut().zip(a.iter().zip(b)).for_each(|(own, (a, b))| *own = value(a, b));
}

impl Follower for Sums<'_> {
    fn classes(&self) -> &Lists<u32> {
        &self.shape.classes
    }

    fn games(&self) -> usize {
        1
    }

    #[inline]
    fn admit(&mut self, player: u32) {
        let (shape, width) = (&*self.shape, self.totals.len());
        let add = |sums: &mut [i128], weights: &[i128], at: u32| {
            sums.iter_mut().zip(&weights[at as usize * width..]).for_each(|(sum, own)| *sum += own);
        };
        if !shape.own.is_empty() {
            add(&mut self.totals, &shape.own, player);
        }
        let rows = &shape.rows[player as usize];
        self.entered.extend((!rows.is_empty()).then_some(player));
        self.steps += 1 + rows.len() as u64 / 2;
        for &row in rows {
            let wanting = &mut self.wanting[row as usize];
            *wanting = (wanting.0 - 1, wanting.1 ^ player);
            // The last one absent has the row at stake, and once that has come all others do too.
            let gainers = match wanting.0 {
                0 => &shape.teams[row as usize],
                1 => std::slice::from_ref(&wanting.1),
                _ => continue,
            };
            if wanting.0 == 0 {
                add(&mut self.totals, &shape.weights, row);
            }
            for &other in gainers.iter().filter(|&&other| other != player) {
                add(&mut self.stakes[other as usize * width..][..width], &shape.weights, row);
                self.holders.extend(
                    (!std::mem::replace(&mut self.is_holder[other as usize], true))
                        .then_some(other),
                );
                self.steps += 3;
            }
        }
    }

    fn reset_to(&mut self, empty: &Self, _: &mut dyn ExactSizeIterator<Item = u32>) {
        let (shape, width) = (&*self.shape, self.totals.len());
        self.totals.clone_from(&empty.totals);
        if 16 * self.entered.len() > shape.rows.len() {
            self.wanting.copy_from_slice(&shape.wanting);
        } else {
            let rows = self.entered.iter().flat_map(|&own| &shape.rows[own as usize]);
            rows.for_each(|&row| self.wanting[row as usize] = shape.wanting[row as usize]);
        }
        self.entered.clear();
        for player in self.holders.drain(..) {
            self.stakes[player as usize * width..][..width].fill(0);
            self.is_holder[player as usize] = false;
        }
    }

    fn holders(&self) -> Option<&[u32]> {
        self.shape.own.is_empty().then_some(&self.holders)
    }

    fn worths(&mut self, worths: &mut [f64]) -> Result<()> {
        worths[0] = self.evaluate(&[])[0];
        Ok(())
    }

    fn flipped(&mut self, flips: &[Flip], worths: &mut [f64], options: &Options) -> Result<()> {
        for (flips, worths) in flips.chunks(BATCH).zip(worths.chunks_mut(BATCH)) {
            worths.copy_from_slice(self.evaluate(flips));
        }
        options.check_interrupt()
    }

    fn take_steps(&mut self) -> u64 {
        std::mem::take(&mut self.steps)
    }
}
