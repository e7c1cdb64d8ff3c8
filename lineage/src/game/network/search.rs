//! Estimates for a piece that is too wide for a diagram.
//!
//! Each player comes at a random time, and the one who completes the first path gets the credit. A search from
//! both ends finds that player after a few edges of a large network, so times are drawn only as they are needed.
//!
//! ```text
//! s ─a→ x ─b→ t,  s ─c→ t       times a: 0.2, b: 0.5, c: 0.7   →   the first path is complete at 0.5, so b gets 1
//! ```

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use rand::Rng;

use super::piece::{Component, END, FREE, START};
use crate::evaluate::Oracle;
use crate::formula::{Lists, mix};
use crate::game::solve::attribution;
use crate::sampler::{self, Estimates, Random, Replicate, Unknowns};
use crate::{Attribution, Mean, Measure, Method, Options, Result, Solver};

const DRAWS: usize = 1024;
const STEPS_PER_EDGE: u64 = 4;

/// For each vertex, its edges forward and its edges backward: the other vertex, and the player.
struct Edges<'a>([Lists<(u32, u32)>; 2], &'a Component);

#[derive(Default)]
struct Search {
    /// For each vertex, the search and the side that reached it last.
    marks: Vec<u64>,
    count: u64,
    queues: [VecDeque<u32>; 2],
    /// The edges that leave each side, and whose players have not come: the time, the vertex and the player.
    waiting: [BinaryHeap<Reverse<(u64, u32, u32)>>; 2],
    steps: u64,
}

impl<'a> Edges<'a> {
    fn of(piece: &'a Component) -> Self {
        let ends = |flips: bool| {
            piece.edges.iter().map(move |edge| {
                if flips {
                    (edge.to as usize, (edge.from, edge.player))
                } else {
                    (edge.from as usize, (edge.to, edge.player))
                }
            })
        };
        Self([false, true].map(|flips| Lists::grouped(piece.vertices, ends(flips))), piece)
    }
}

impl Search {
    /// The player who completes a path by the time 1, or [`FREE`] if there is one by the time `now`.
    fn pivot(
        &mut self,
        Edges(edges, piece): &Edges,
        mut now: f64,
        time: impl Fn(u32) -> f64,
    ) -> Option<u32> {
        self.marks.resize(piece.vertices, 0);
        self.count += 2;
        for (side, first) in [START, END].into_iter().enumerate() {
            self.waiting[side].clear();
            self.queues[side].clear();
            self.reach(side, first);
        }
        let mut pivot = FREE;
        for side in [0, 1].into_iter().cycle() {
            let mark = self.count + side as u64;
            // With nothing left to follow, no path is there before one of the waiting edges is.
            let Some(vertex) = self.queues[side].pop_front() else {
                let Reverse((bits, vertex, player)) =
                    std::iter::from_fn(|| self.waiting[side].pop())
                        .find(|next| self.marks[next.0.1 as usize] != mark)?;
                if f64::from_bits(bits) > now {
                    (now, pivot) = (f64::from_bits(bits), player);
                }
                if self.reach(side, vertex) {
                    break;
                }
                continue;
            };
            for &(next, player) in &edges[side][vertex as usize] {
                self.steps += STEPS_PER_EDGE;
                match if player == FREE { 0.0 } else { time(player) } {
                    _ if self.marks[next as usize] == mark => {}
                    comes if comes <= now && self.reach(side, next) => return Some(pivot),
                    comes if now < comes && comes <= 1.0 => {
                        self.waiting[side].push(Reverse((comes.to_bits(), next, player)))
                    }
                    _ => {}
                }
            }
        }
        Some(pivot)
    }

    /// Whether the other side has been there.
    fn reach(&mut self, side: usize, vertex: u32) -> bool {
        self.queues[side].push_back(vertex);
        std::mem::replace(&mut self.marks[vertex as usize], self.count + side as u64)
            == self.count + 1 - side as u64
    }
}

/// How often each player completes a path, or with `false` how often there is one.
fn estimate(piece: &Component, for_values: bool, options: &Options) -> Result<Estimates> {
    let (edges, width) = (Edges::of(piece), if for_values { piece.players.len() } else { 1 });
    let scales: Vec<f64> =
        piece.players.iter().map(|&player| 0.5f64.powi(53) / options.chance(player)).collect();
    let replicate = |random: &mut Random| {
        let (mut search, mut values) = (Search::default(), vec![0.0; width]);
        for _ in 0..DRAWS {
            options.check_interrupt()?;
            let seed: u64 = random.random();
            let time = |player: u32| {
                ((mix(seed ^ mix(player.into())) >> 11) + 1) as f64 * scales[player as usize]
            };
            let pivot = search.pivot(&edges, f64::from(!for_values), time);
            if let Some(sum) = pivot
                .and_then(|player| values.get_mut(if for_values { player as usize } else { 0 }))
            {
                *sum += 1.0 / DRAWS as f64;
            }
        }
        Ok(Replicate {
            values,
            steps: (search.steps + (DRAWS + width) as u64) as f64,
            scales: vec![1.0],
        })
    };
    let unknowns = Unknowns::new(vec![1; width], 1);
    Ok(sampler::by_independent_draws(replicate, 1.0 / DRAWS as f64, unknowns, options)?
        .swap_remove(0))
}

pub(super) fn probability(piece: &Component, options: &Options) -> Result<Mean> {
    estimate(piece, false, options).map(Mean::sampled)
}

pub(super) fn values(piece: &Component, solver: &Solver) -> Result<Attribution> {
    let options = &solver.options;
    let (values, is_cut_short) = match options.measure {
        Measure::Shapley => {
            let Estimates { values, is_cut_short } = estimate(piece, true, options)?;
            (piece.players.iter().copied().zip(values).collect(), is_cut_short)
        }
        Measure::Banzhaf => {
            let with_chances = options.is_uncertain().then(|| {
                options.clone().probabilities(solver.chances(piece.players.iter().copied()).into())
            });
            let found = Solver::new(with_chances.unwrap_or(options.clone()))
                .sample_oracle(&Edges::of(piece))?
                .swap_remove(0);
            (
                found
                    .iter()
                    .map(|estimate| (piece.players[estimate.0 as usize], estimate.1.clone()))
                    .collect(),
                found.is_cut_short(),
            )
        }
    };
    Ok(attribution(values, Method::Sample).cut_short(is_cut_short))
}

/// What the game is worth with all players, less its worth with none.
pub(super) fn total(piece: &Component) -> f64 {
    let edges = Edges::of(piece);
    let worth = |time: f64| f64::from(Search::default().pivot(&edges, 1.0, |_| time).is_some());
    worth(0.0) - worth(2.0)
}

impl Oracle for Edges<'_> {
    fn players(&self) -> u32 {
        self.1.players.len() as u32
    }

    fn games(&self) -> usize {
        1
    }

    fn ask(&self, present: &[bool], worths: &mut [f64]) -> Result<u64> {
        let mut search = Search::default();
        worths[0] = search
            .pivot(self, 1.0, |player| if present[player as usize] { 0.0 } else { 2.0 })
            .is_some()
            .into();
        Ok(search.steps + self.1.vertices as u64 / 16 + 20)
    }
}
