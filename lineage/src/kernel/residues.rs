//! Arithmetic modulo large primes, and the way back to integers.
//!
//! By the Chinese remainder theorem, an integer below the product of some primes is fixed by its remainders.
//!
//! ```text
//! 2 modulo 3,  3 modulo 5   →   8
//! ```

use std::array::from_fn;

use num_bigint::BigInt;
use num_traits::{One, ToPrimitive, Zero};

use crate::circuit::field::Field;

/// Points that a pass takes at once, to keep the multiplier busy.
pub(super) const WIDTH: usize = 4;

pub(super) type Residues = [u64; WIDTH];

/// The integers modulo an odd number below 2⁶², in Montgomery form: x is held as x·2⁶⁴.
#[derive(Clone, Copy)]
pub(crate) struct Modulus {
    prime: u64,
    /// The inverse of `prime` modulo 2⁶⁴.
    inverse: u64,
    pub unit: u64,
}

impl Modulus {
    fn new(prime: u64) -> Self {
        let newton = |x: u64, _| x.wrapping_mul(2u64.wrapping_sub(prime.wrapping_mul(x)));
        let unit = ((1u128 << 64) % u128::from(prime)) as u64;
        Self { prime, inverse: (0..5).fold(prime, newton), unit }
    }

    /// Enough primes to tell apart the integers of absolute value below 2^`bits`.
    pub fn covering(bits: u64) -> Vec<Self> {
        let odd = (1u64 << 60..1 << 61).rev().map(|half| Self::new(2 * half + 1));
        odd.filter(Self::is_prime).take(bits as usize / 61 + 1).collect()
    }

    /// Miller-Rabin, with bases that leave no composite below 2⁶⁴ undetected.
    fn is_prime(&self) -> bool {
        let twos = (self.prime - 1).trailing_zeros();
        let minus_one = self.minus(0, self.unit);
        [2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37].into_iter().all(|base| {
            let first = self.power(self.of(base), (self.prime - 1) >> twos);
            let squares = std::iter::successors(Some(first), |&x| Some(self.times(x, x)));
            first == self.unit || squares.take(twos as usize).any(|x| x == minus_one)
        })
    }

    pub fn of(&self, integer: u64) -> u64 {
        ((u128::from(integer) << 64) % u128::from(self.prime)) as u64
    }

    pub fn of_big(&self, integer: &BigInt) -> u64 {
        let magnitude = self.of((integer.magnitude() % self.prime).to_u64().unwrap_or_default());
        if *integer < BigInt::zero() { self.minus(0, magnitude) } else { magnitude }
    }

    #[inline(always)]
    pub fn plus(&self, a: u64, b: u64) -> u64 {
        (a + b).min((a + b).wrapping_sub(self.prime))
    }

    #[inline(always)]
    pub fn minus(&self, a: u64, b: u64) -> u64 {
        let difference = a.wrapping_sub(b);
        difference.min(difference.wrapping_add(self.prime))
    }

    #[inline(always)]
    pub fn times(&self, a: u64, b: u64) -> u64 {
        let product = u128::from(a) * u128::from(b);
        let quotient = (product as u64).wrapping_mul(self.inverse);
        let multiple = u128::from(quotient) * u128::from(self.prime);
        self.minus((product >> 64) as u64, (multiple >> 64) as u64)
    }

    pub fn power(&self, base: u64, exponent: u64) -> u64 {
        (0..u64::BITS - exponent.leading_zeros()).rev().fold(self.unit, |result, bit| {
            let square = self.times(result, result);
            if exponent >> bit & 1 == 1 { self.times(square, base) } else { square }
        })
    }

    pub fn invert(&self, a: u64) -> u64 {
        self.power(a, self.prime - 2)
    }
}

impl Field for Modulus {
    type Value = Residues;

    #[inline(always)]
    fn zero(&self) -> Residues {
        [0; WIDTH]
    }

    #[inline(always)]
    fn one(&self) -> Residues {
        [self.unit; WIDTH]
    }

    #[inline(always)]
    fn add(&self, a: Residues, b: Residues) -> Residues {
        from_fn(|i| self.plus(a[i], b[i]))
    }

    #[inline(always)]
    fn sub(&self, a: Residues, b: Residues) -> Residues {
        from_fn(|i| self.minus(a[i], b[i]))
    }

    #[inline(always)]
    fn mul(&self, a: Residues, b: Residues) -> Residues {
        from_fn(|i| self.times(a[i], b[i]))
    }
}

/// The Chinese remainder theorem. `residues[k][i]` is integer i modulo `moduli[k]`; the result is
/// the integers nearest zero that fit.
pub(super) fn reconstruct(moduli: &[Modulus], residues: &[Vec<u64>]) -> Vec<BigInt> {
    let mut integers = vec![BigInt::zero(); residues.first().map_or(0, Vec::len)];
    let mut product = BigInt::one();
    for (modulus, residues) in moduli.iter().zip(residues) {
        let inverse = modulus.invert(modulus.of_big(&product));
        for (integer, &residue) in integers.iter_mut().zip(residues) {
            let digit = modulus.times(modulus.minus(residue, modulus.of_big(integer)), inverse);
            *integer += &product * modulus.times(digit, 1);
        }
        product *= modulus.prime;
    }
    let half = &product >> 1;
    integers.into_iter().map(|x| if x > half { x - &product } else { x }).collect()
}
