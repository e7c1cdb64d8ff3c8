//! The numbers that cells compute from other numbers, in all lanes.

use super::lanes::{set_lanes, spread, word};
use super::machine::Cell;
use super::state::State;
use crate::numbers::{Operation, Real, Rounding};
use crate::terms::statistics::covariance;

/// Doubles hold the powers of ten up to this exactly.
const EXACT_POWERS: i16 = 22;

impl<R: Real, const L: usize> State<'_, R, L> {
    /// Only where its operation is a constant does a loop take vector instructions, so each common one has its own.
    #[inline(always)]
    pub fn arithmetic(&self, kind: Cell, result: &mut [R; L]) {
        match kind {
            Cell::Tally { counter, exponent } => {
                let units = self.counter(counter);
                set_lanes!(result, |lane| R::of_whole(units[lane]));
                scale(result, exponent);
            }
            Cell::Digits { list, bits, exponent } => {
                let (digits, base) = (&self.machine.operands[list as usize], R::whole(1 << bits));
                result.clone_from(self.number(digits[0]));
                for &digit in &digits[1..] {
                    let digit = self.number(digit);
                    set_lanes!(result, |lane| result[lane].clone() * base.clone()
                        + digit[lane].clone());
                }
                scale(result, exponent);
            }
            Cell::Sum(list) => self.sum(list, result),
            Cell::Choice(wire, a, b) => {
                let (holds, a, b) = (spread::<L>(self.holds(wire)), self.number(a), self.number(b));
                set_lanes!(result, |lane| R::choose(holds[lane], &a[lane], &b[lane]));
            }
            Cell::Binary(operation, a, b) => {
                use Operation::{Add, Divide, Multiply, Subtract};
                let (a, b) = (self.number(a), self.number(b));
                match operation {
                    Add => set_lanes!(result, |lane| a[lane].apply(Add, &b[lane])),
                    Subtract => set_lanes!(result, |lane| a[lane].apply(Subtract, &b[lane])),
                    Multiply => set_lanes!(result, |lane| a[lane].apply(Multiply, &b[lane])),
                    Divide => set_lanes!(result, |lane| a[lane].apply(Divide, &b[lane])),
                    _ => set_lanes!(result, |lane| a[lane].apply(operation, &b[lane])),
                }
            }
            Cell::Round(rounding, a) => {
                use Rounding::{Floor, Places, Truncate};
                let a = self.number(a);
                match rounding {
                    Floor => set_lanes!(result, |lane| a[lane].rounded(Floor)),
                    Truncate => set_lanes!(result, |lane| a[lane].rounded(Truncate)),
                    Places(places) => {
                        let unit = R::of_decimal(1, places.into());
                        set_lanes!(result, |lane| a[lane].rounded_to(&unit));
                    }
                }
            }
            Cell::Larger([a, b]) => {
                let (has_a, has_b) = (spread::<L>(self.holds(a.0)), spread::<L>(self.holds(b.0)));
                let (a, b, zero) = (self.number(a.1), self.number(b.1), R::zero());
                set_lanes!(result, |lane| {
                    let is_b = has_b[lane] & (!has_a[lane] | word(a[lane] < b[lane]));
                    R::choose(is_b, &b[lane], &R::choose(has_a[lane], &a[lane], &zero))
                });
            }
            Cell::Covariance([a, b, c, d], is_sample) => {
                let (a, b, c, d) = (self.number(a), self.number(b), self.number(c), self.number(d));
                set_lanes!(result, |lane| covariance(
                    [&a[lane], &b[lane], &c[lane], &d[lane]],
                    is_sample
                ));
            }
            _ => unreachable!("no other cell is arithmetic"),
        }
    }

    /// As [`Real::total`]: what the additions round away is added at the end, and terms that cancel give 0.
    #[inline(always)]
    fn sum(&self, list: u32, result: &mut [R; L]) {
        let parts = &self.machine.operands[list as usize];
        if R::IS_EXACT {
            set_lanes!(result, |lane| R::total(
                parts.iter().map(|&part| self.number(part)[lane].clone())
            ));
            return;
        }
        let (mut sums, mut lost, mut largest) = ([0.0; L], [0.0; L], [0.0; L]);
        for &part in parts {
            let terms = self.number(part);
            for lane in 0..L {
                let (before, term) = (sums[lane], terms[lane].double());
                sums[lane] = before + term;
                let added = sums[lane] - before;
                lost[lane] += (before - (sums[lane] - added)) + (term - added);
                largest[lane] = if term.abs() > largest[lane] { term.abs() } else { largest[lane] };
            }
        }
        set_lanes!(result, |lane| {
            let sum = sums[lane] + lost[lane];
            R::of_whole(if sum.abs() <= 4.0 * f64::EPSILON * largest[lane] { 0.0 } else { sum })
        });
    }
}

#[inline(always)]
fn scale<R: Real, const L: usize>(units: &mut [R; L], exponent: i16) {
    let power = |exponent: i16| R::of_decimal(1, exponent.into());
    if (-EXACT_POWERS..0).contains(&exponent) {
        let power = power(-exponent);
        set_lanes!(units, |lane| units[lane].clone() / power.clone());
    } else if exponent != 0 {
        // Either half is within the range of doubles.
        let half = if exponent.abs() > EXACT_POWERS { exponent / 2 } else { 0 };
        let (low, high) = (power(half), power(exponent - half));
        set_lanes!(units, |lane| units[lane].clone() * low.clone() * high.clone());
    }
}
