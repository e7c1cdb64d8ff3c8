//! Random truth values, 64 for each of a block's points.

use rand::{RngCore, SeedableRng};
use rand_xoshiro::SplitMix64;

use crate::Node;
use crate::circuit::field::{Block, LANES, Odds};

/// The random draws that one pass makes at each point.
pub(crate) const DRAWS: usize = u64::BITS as usize;

/// A truth value for each draw at each point.
pub(super) type Bits = [u64; LANES];

/// The bits that `lane` gives for each lane, in a form that becomes vector instructions.
#[inline(always)]
pub(super) fn each(lane: impl Fn(usize) -> u64) -> Bits {
    let mut bits = [0; LANES];
    for (at, word) in bits.iter_mut().enumerate() {
        *word = lane(at);
    }
    bits
}

#[inline(always)]
pub(super) fn is_none(bits: Bits) -> bool {
    bits.iter().fold(0, |any, word| any | word) == 0
}

#[inline(always)]
pub(super) fn read(slots: &[Bits], wire: Node) -> Bits {
    let (bits, mask) = (&slots[wire.index()], if wire.is_negated() { u64::MAX } else { 0 });
    each(|lane| bits[lane] ^ mask)
}

#[inline(always)]
pub(super) fn share(bits: u64) -> f64 {
    f64::from(bits.count_ones()) / DRAWS as f64
}

/// Blackman and Vigna's xoshiro256++, once in each lane. `rand_xoshiro` has it only for one.
pub(crate) struct Draws([Bits; 4]);

impl Draws {
    pub fn new(seed: u64) -> Self {
        let mut seeds = SplitMix64::seed_from_u64(seed);
        Self([(); 4].map(|()| [(); LANES].map(|()| seeds.next_u64())))
    }

    #[inline(always)]
    fn next(&mut self) -> Bits {
        let [a, b, c, d] = self.0;
        self.0 = [
            each(|i| a[i] ^ d[i] ^ b[i]),
            each(|i| b[i] ^ c[i] ^ a[i]),
            each(|i| c[i] ^ a[i] ^ (b[i] << 17)),
            each(|i| (d[i] ^ b[i]).rotate_left(45)),
        ];
        each(|i| a[i].wrapping_add(d[i]).rotate_left(23).wrapping_add(a[i]))
    }

    /// Bits that are each set with their input's probability. Random numbers are compared with that,
    /// digit by binary digit, and each digit settles half of those still open.
    #[inline(always)]
    pub(super) fn all(&mut self, inputs: &[Odds<Block<LANES>>]) -> Vec<Bits> {
        let mut all = Vec::with_capacity(inputs.len());
        for odds in inputs {
            let mut digits = each(|i| (odds.yes[i] * 2f64.powi(64)) as u64);
            let (mut below, mut open) = ([0; LANES], [u64::MAX; LANES]);
            while !is_none(open) {
                for _ in 0..4 {
                    let random = self.next();
                    below =
                        each(|i| below[i] | open[i] & random[i] & (digits[i] >> 63).wrapping_neg());
                    open = each(|i| open[i] & !random[i]);
                    digits = each(|i| digits[i] << 1);
                }
            }
            all.push(below);
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn each_lane_is_the_published_generator() {
        let mut draws = Draws::new(7);
        let state: Vec<u8> = draws.0.iter().flat_map(|word| word[3].to_le_bytes()).collect();
        let mut one = Xoshiro256PlusPlus::from_seed(state.try_into().unwrap());
        (0..100).for_each(|_| assert_eq!(draws.next()[3], one.next_u64()));
    }
}
