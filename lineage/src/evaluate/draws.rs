//! Random sets of players, one in each lane.
//!
//! If each player is in a set with the same chance t, the set's *rate*, then a player's mean gain over
//! such sets is a function g(t), and
//!
//! ```text
//! Shapley value  =  ∫ g(t) dt  from 0 to 1               Banzhaf value  =  g(1/2)
//! ```
//!
//! Gains are not spread evenly over the rates. In an average each halving of the rate holds as much as the
//! last, and under a threshold a narrow band holds all. So the rates are cut into *strata*, which are drawn
//! as often as their gains have been large, and weighted to make up for it.

use multiversion::multiversion;
use rand::Rng;

use super::lanes::{Mask, WIDE, mask_of};
use crate::Measure;
use crate::sampler::Random;

/// Strata are at most this wide, and at most half of their distance from an end.
const WIDEST: f64 = 1.0 / 48.0;
/// The part of the draws that is spread without regard to what was seen.
pub(super) const CAUTION: f64 = 0.2;
/// A stratum is taken to have at least this part of the gains of the next.
const FADING: f64 = 0.6;
/// The binary places of a rate.
const RATE_BITS: usize = 40;
/// The masks of so many players are drawn together.
const TOGETHER: usize = 8;

pub(super) struct Strata {
    /// For each stratum, its least rate, its width, and its part of the integral.
    bands: Vec<[f64; 3]>,
    /// The chance that a draw falls in each stratum or an earlier one.
    cumulative: Vec<f64>,
}

/// The rates of the lanes. One that is not used has no weight.
pub(super) struct Rates {
    pub rates: [f64; WIDE],
    pub weights: [f64; WIDE],
    pub strata: [usize; WIDE],
    /// For each binary place, the lanes whose rate has a 1 there.
    places: [Mask; 64],
}

impl Strata {
    pub fn new(players: usize, measure: Measure) -> Self {
        let mut bands = vec![[0.5, 0.0, 1.0]];
        if measure == Measure::Shapley {
            let step = |&rate: &f64| Some(rate + (rate / 2.0).min(WIDEST));
            let edges = std::iter::successors(Some(WIDEST.min(1.0 / players as f64)), step);
            let lower: Vec<f64> =
                [0.0].into_iter().chain(edges.take_while(|&rate| rate < 0.49)).collect();
            let upper = lower.iter().rev().map(|rate| 1.0 - rate);
            let edges: Vec<f64> = lower.iter().copied().chain([0.5]).chain(upper).collect();
            bands = edges
                .windows(2)
                .map(|edge| [edge[0], edge[1] - edge[0], edge[1] - edge[0]])
                .collect();
        }
        Self { bands, cumulative: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.bands.len()
    }

    /// `seen` has for each stratum the draws so far, and the sum of their squared gains. The part `by_lack` of the draws
    /// goes instead where draws are `lacking` to rule out a large gain.
    pub fn plan(&mut self, seen: &[[f64; 2]], lacking: &[f64], by_lack: f64) {
        let mut gains: Vec<f64> =
            seen.iter().map(|[draws, squares]| (squares / draws.max(1.0)).sqrt()).collect();
        // Where gains are rare they are soon missed, but they fade slowly toward the small sets.
        (1..gains.len()).rev().for_each(|at| gains[at - 1] = gains[at - 1].max(FADING * gains[at]));
        // The claims of a stratum: by its width, by its width as seen from the nearer end, by its gains and by its lack.
        let claims = |((&[low, width, part], gain), &lack): ((&[f64; 3], f64), &f64)| {
            [part, part / (low.min(1.0 - low - width) + width), part * gain, lack]
        };
        let claims: Vec<[f64; 4]> = self.bands.iter().zip(gains).zip(lacking).map(claims).collect();
        let totals = [0, 1, 2, 3].map(|at| claims.iter().map(|claims| claims[at]).sum::<f64>());
        let mut so_far = 0.0;
        let add = |claims: &[f64; 4]| {
            let blind = (claims[0] / totals[0] + claims[1] / totals[1]) / 2.0;
            let [of_gains, of_lack] = [2, 3]
                .map(|at| if totals[at].is_normal() { claims[at] / totals[at] } else { blind });
            let informed = by_lack * of_lack + (1.0 - by_lack) * of_gains;
            so_far += CAUTION * blind + (1.0 - CAUTION) * informed;
            so_far
        };
        self.cumulative = claims.iter().map(add).collect();
    }

    /// Its part of the integral.
    pub fn part(&self, stratum: usize) -> f64 {
        self.bands[stratum][2]
    }

    /// That a draw falls in it.
    pub fn chance(&self, stratum: usize) -> f64 {
        self.cumulative[stratum]
            - stratum.checked_sub(1).map_or(0.0, |before| self.cumulative[before])
    }

    /// Each of a replicate's `lanes` draws from its own part of the strata, so that together they cover all.
    ///
    /// Several replicates may be dealt out to as many `blocks`, so that the rates of a block are alike. Its lanes then
    /// belong to the replicates in turn.
    pub fn draw(&self, lanes: usize, [block, blocks]: [usize; 2], random: &mut Random) -> Rates {
        let mut rates =
            Rates { rates: [0.0; WIDE], weights: [0.0; WIDE], strata: [0; WIDE], places: [0; 64] };
        let (mut least, mut fractions) = (0, [0; WIDE]);
        for (lane, fraction) in fractions.iter_mut().enumerate().take(lanes) {
            let from = |mut stratum: usize, point: f64| {
                while stratum + 1 < self.len() && self.cumulative[stratum] <= point {
                    stratum += 1;
                }
                stratum
            };
            let part = ((block * lanes + lane) / blocks) as f64;
            let point = (part + random.random::<f64>()) / lanes as f64;
            least = from(least, part / lanes as f64);
            let stratum = from(least, point);
            let [low, width, part] = self.bands[stratum];
            let within = 1.0 - (self.cumulative[stratum] - point) / self.chance(stratum);
            (rates.rates[lane], rates.strata[lane]) = (low + within * width, stratum);
            rates.weights[lane] = part / self.chance(stratum) / lanes as f64;
            *fraction = binary_fraction(rates.rates[lane]);
        }
        transpose(&fractions, &mut rates.places[..RATE_BITS]);
        rates
    }
}

/// The first 64 binary places of a chance, the first in the highest bit.
pub(super) fn binary_fraction(chance: f64) -> u64 {
    (chance * 2f64.powi(64)) as u64
}

#[multiversion(targets("x86_64+avx2"))]
fn transpose(fractions: &[u64; WIDE], places: &mut [Mask]) {
    for (place, lanes) in places.iter_mut().enumerate() {
        *lanes = mask_of!(WIDE, |lane| ((fractions[lane] << place) as i64) < 0);
    }
}

/// Several xoshiro256++ generators side by side. The library's has no form that takes vector instructions.
pub(super) struct RandomMasks([[u64; TOGETHER]; 4]);

impl RandomMasks {
    pub fn new(random: &mut Random) -> Self {
        Self(random.random())
    }

    /// Has each player present in each lane with that lane's rate.
    pub fn at_rates(&mut self, rates: &Rates, present: &mut [Mask]) {
        present.fill(Mask::MAX);
        thin(self, present, |_, place| [rates.places[place]; TOGETHER]);
    }

    /// Has each player stay, in each lane where it is present, with its chance as a [`binary_fraction`].
    pub fn keep(&mut self, chances: &[u64], present: &mut [Mask]) {
        thin(self, present, |first, place| {
            let chance = |at: usize| chances.get(first + at).copied().unwrap_or(0);
            std::array::from_fn(|at| ((chance(at) << place) as i64 >> 63) as Mask)
        });
    }
}

/// Keeps each bit of `present` if a random number is below its chance. The two are compared place by place,
/// and about eight places decide all 64 lanes. `places` gives a binary place of the chances of the players from some one on.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
fn thin<F: Fn(usize, usize) -> [Mask; TOGETHER]>(
    random: &mut RandomMasks,
    present: &mut [Mask],
    places: F,
) {
    let [mut a, mut b, mut c, mut d] = random.0;
    for (chunk, present) in present.chunks_mut(TOGETHER).enumerate() {
        let (mut is_below, mut is_tied) = ([0; TOGETHER], [Mask::MAX; TOGETHER]);
        for place in 0..64 {
            let (chances, mut any_tied) = (places(chunk * TOGETHER, place), 0);
            for at in 0..TOGETHER {
                let bits = a[at].wrapping_add(d[at]).rotate_left(23).wrapping_add(a[at]);
                let shifted = b[at] << 17;
                (c[at], d[at]) = (c[at] ^ a[at], d[at] ^ b[at]);
                (b[at], a[at]) = (b[at] ^ c[at], a[at] ^ d[at]);
                (c[at], d[at]) = (c[at] ^ shifted, d[at].rotate_left(45));
                is_below[at] |= is_tied[at] & chances[at] & !bits;
                is_tied[at] &= !(chances[at] ^ bits);
                any_tied |= is_tied[at];
            }
            if any_tied == 0 {
                break;
            }
        }
        present.iter_mut().zip(is_below).for_each(|(mask, stays)| *mask &= stays);
    }
    random.0 = [a, b, c, d];
}
