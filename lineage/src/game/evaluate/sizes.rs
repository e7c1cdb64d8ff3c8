//! At which sizes of the set the sampler looks.
//!
//! A value is a mean of gains over random sets, whose size is uniform from 0 to n for a Shapley value
//! and binomial for a Banzhaf value. But the gains are not spread evenly. In an average each halving
//! of the size holds as much as the last, and under a threshold a narrow band holds all. So sizes
//! are visited as often as their gains have been large and cheap to find, and weighted to make up for it.

use crate::Measure;
use crate::game::chances::company;

/// Strata are at most this share of all sizes wide, and at most half of their distance from an end.
const WIDEST: usize = 48;
/// The part of the visits that is spread without regard to what was seen.
const CAUTION: f64 = 0.2;

/// A stratum is taken to have at least this part of the gains of the next.
const FADING: f64 = 0.6;

pub(super) struct Sizes {
    /// The chance of each size.
    chances: Vec<f64>,
    /// The first size of each stratum, and then the end of the last. The size 0 is in none.
    starts: Vec<usize>,
    /// For each stratum, the chance of its sizes, and that chance with more for the ends.
    masses: Vec<[f64; 2]>,
    /// For each size, the chance that a replicate visits it, summed up to and with it.
    reached: Vec<f64>,
}

/// A size to look at.
pub(super) struct Visit {
    pub size: usize,
    pub stratum: usize,
    pub weight: f64,
}

impl Sizes {
    /// The size n is visited only if the players are uncertain, since otherwise it has just one set.
    pub fn new(players: usize, measure: Measure, is_uncertain: bool) -> Self {
        let chances = company::<f64>(players + 1, measure);
        let mut starts = vec![1];
        while let Some(&last) = starts.last().filter(|&&last| last < players) {
            starts.push(last + (last.min(players - last) / 2).min(players / WIDEST).max(1));
        }
        starts.extend(is_uncertain.then_some(players + 1));
        let mass = |ends: &[usize]| {
            let mass: f64 = chances[ends[0]..ends[1]].iter().sum();
            [mass, mass / ends[0].min(players + 1 - ends[1]).max(1) as f64]
        };
        let masses = starts.windows(2).map(mass).collect();
        Self { chances, starts, masses, reached: Vec::new() }
    }

    pub fn strata(&self) -> usize {
        self.masses.len()
    }

    pub fn chance(&self, size: usize) -> f64 {
        self.chances[size]
    }

    /// Has a replicate make about `visits` visits. For each stratum `seen` has the visits so far, and
    /// the sums of their squared gains and of their steps. Letting one player in takes `entry` steps.
    pub fn plan(&mut self, visits: f64, seen: &[[f64; 3]], entry: f64) {
        // The error for a given work is least where visits fall with the root of their cost.
        let (mut measuring, mut parts) = (1.0, Vec::new());
        let mut gains: Vec<f64> =
            seen.iter().map(|own| (own[1] / own[0].max(1.0)).sqrt()).collect();
        // Where gains are rare they are soon missed, but they fade slowly toward the small sets.
        (1..gains.len()).rev().for_each(|at| gains[at - 1] = gains[at - 1].max(FADING * gains[at]));
        for (((&[count, _, steps], &[mass, at_ends]), &start), gain) in
            seen.iter().zip(&self.masses).zip(&self.starts).zip(gains)
        {
            measuring = if count > 0.0 { steps / count } else { measuring };
            let thrift = 1.0 / (measuring + entry * start as f64).sqrt();
            parts.push([mass * thrift, at_ends, mass * gain].map(|own| own * thrift));
        }
        let totals = [0, 1, 2].map(|at| parts.iter().map(|own| own[at]).sum::<f64>());
        let mut reached = vec![0.0];
        for (at, (&[mass, _], part)) in self.masses.iter().zip(parts).enumerate() {
            let blind = (part[0] / totals[0] + part[1] / totals[1]) / 2.0;
            let share = if totals[2] > 0.0 {
                CAUTION * blind + (1.0 - CAUTION) * part[2] / totals[2]
            } else {
                blind
            };
            for chance in &self.chances[self.starts[at]..self.starts[at + 1]] {
                let rate = if mass > 0.0 { visits * share * chance / mass } else { 0.0 };
                reached.push(reached[reached.len() - 1] + rate.min(1.0));
            }
        }
        self.reached = reached;
    }

    /// What a visit at this size counts for, or 0 if there is none.
    pub fn weight(&self, size: usize) -> f64 {
        match self.reached.get(size.wrapping_sub(1)..=size) {
            Some(&[before, with]) if with > before => self.chances[size] / (with - before),
            _ => 0.0,
        }
    }

    /// The visits of one replicate, ascending and evenly spaced. `start` is uniform from 0 to 1.
    pub fn visits(&self, start: f64) -> impl Iterator<Item = Visit> {
        let sizes =
            (0..).map(move |at| self.reached.partition_point(|&own| own <= start + f64::from(at)));
        sizes.take_while(|&size| size < self.reached.len()).map(|size| Visit {
            size,
            stratum: self.starts.partition_point(|&first| first <= size) - 1,
            weight: self.weight(size),
        })
    }
}
