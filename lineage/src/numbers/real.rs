//! What games are evaluated in: doubles, or fractions.

use std::cmp::Ordering;

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{Signed, ToPrimitive, Zero};

use super::{Operation, Rounding};
use crate::Value;
use crate::kernel::exact::shortest_decimal;

/// Doubles this close, relative to their size, are taken to be one number that was rounded in two
/// ways. Without that, a value that ties with an average would fall on either side by chance.
const SLACK: f64 = 2e-15;

/// Players with their values.
pub(crate) type Shares<R> = Vec<(u32, R)>;

pub(crate) trait Real: Signed + Clone + PartialOrd + Send + Sync {
    const IS_EXACT: bool;

    fn of_fraction(fraction: BigRational) -> Self;
    fn of_decimal(digits: i128, exponent: i32) -> Self;
    fn of_value(value: &Value) -> Self;
    fn into_value(self) -> Value;
    fn double(&self) -> f64;
    fn apply(&self, operation: Operation, other: &Self) -> Self;
    fn compare(&self, other: &Self) -> Ordering;
    /// Whether the two are taken to be one number.
    fn is_close(&self, other: &Self) -> bool;
    fn rounded(&self, rounding: Rounding) -> Self;
    /// To the nearest multiple of one over `unit`, halves away from zero.
    fn rounded_to(&self, unit: &Self) -> Self;
    /// Of a double, which for a fraction must be a whole number below 2⁵³.
    fn of_whole(whole: f64) -> Self;
    /// The bits of `condition` are all set, or none is.
    fn choose(condition: u64, then: &Self, otherwise: &Self) -> Self;
    /// A sum whose error does not grow with its length.
    fn total(terms: impl IntoIterator<Item = Self>) -> Self;
    /// The running sums, likewise.
    fn running(terms: impl IntoIterator<Item = Self>) -> Vec<Self>;

    fn whole(count: usize) -> Self {
        Self::of_decimal(count as i128, 0)
    }
}

/// Neumaier's summation.
#[derive(Default)]
struct Compensated {
    sum: f64,
    lost: f64,
}

impl Compensated {
    fn add(&mut self, term: f64) -> f64 {
        let sum = self.sum + term;
        self.lost += if self.sum.abs() >= term.abs() {
            (self.sum - sum) + term
        } else {
            (term - sum) + self.sum
        };
        self.sum = sum;
        sum + self.lost
    }
}

impl Real for f64 {
    const IS_EXACT: bool = false;
    fn of_fraction(fraction: BigRational) -> Self {
        fraction.double()
    }

    #[inline]
    fn of_decimal(digits: i128, exponent: i32) -> Self {
        const POWERS: [f64; 23] = {
            let (mut powers, mut at) = ([1.0; 23], 1);
            while at < powers.len() {
                powers[at] = powers[at - 1] * 10.0;
                at += 1;
            }
            powers
        };
        // Left in line, the slow conversion of 128 bits is done for every number.
        #[cold]
        #[inline(never)]
        fn long(digits: i128) -> f64 {
            digits as f64
        }
        let digits = i64::try_from(digits).map_or_else(|_| long(digits), |short| short as f64);
        match POWERS.get(exponent.unsigned_abs() as usize) {
            Some(power) if exponent < 0 => digits / power,
            Some(power) => digits * power,
            None => {
                digits
                    * 10f64.powf(f64::from(exponent / 2))
                    * 10f64.powf(f64::from(exponent - exponent / 2))
            }
        }
    }

    fn of_value(value: &Value) -> Self {
        value.value
    }

    #[inline]
    fn whole(count: usize) -> Self {
        count as f64
    }

    fn into_value(self) -> Value {
        Value::double(self)
    }

    fn double(&self) -> f64 {
        *self
    }

    #[inline(always)]
    fn of_whole(whole: f64) -> Self {
        whole
    }

    /// By their bits, so that a loop over this has no branch.
    #[inline(always)]
    fn choose(condition: u64, then: &Self, otherwise: &Self) -> Self {
        Self::from_bits(then.to_bits() & condition | otherwise.to_bits() & !condition)
    }

    #[inline(always)]
    fn apply(&self, operation: Operation, other: &Self) -> Self {
        match operation {
            Operation::Add if self.is_close(&-other) => 0.0,
            Operation::Add => self + other,
            Operation::Subtract if self.is_close(other) => 0.0,
            Operation::Subtract => self - other,
            Operation::Multiply => self * other,
            Operation::Divide if *other == 0.0 => 0.0,
            Operation::Divide => self / other,
            Operation::Power if *other == 0.5 => self.max(0.0).sqrt(),
            Operation::Power if *self == 0.0 && *other < 0.0 => 0.0,
            Operation::Power => {
                Some(self.powf(*other)).filter(|power| !power.is_nan()).unwrap_or(0.0)
            }
            Operation::Logarithm => {
                let exact_for_powers = if *self == 10.0 { f64::log10 } else { f64::log2 };
                let result = exact_for_powers(*other) / exact_for_powers(*self);
                if result.is_finite() { result } else { 0.0 }
            }
        }
    }

    #[inline]
    fn compare(&self, other: &Self) -> Ordering {
        if self.is_close(other) { Ordering::Equal } else { self.total_cmp(other) }
    }

    #[inline(always)]
    fn is_close(&self, other: &Self) -> bool {
        let gap = f64::abs(self - other);
        (self == other) | (gap <= SLACK * f64::abs(*self)) & (gap <= SLACK * f64::abs(*other))
    }

    #[inline(always)]
    fn rounded_to(&self, unit: &Self) -> Self {
        (self * (1.0 + SLACK) * unit).round() / unit
    }

    #[inline(always)]
    fn rounded(&self, rounding: Rounding) -> Self {
        match rounding {
            Rounding::Truncate => (self * (1.0 + SLACK)).trunc(),
            Rounding::Floor => (self + SLACK * self.abs()).floor(),
            Rounding::Places(places) => self.rounded_to(&Self::of_decimal(1, places.into())),
        }
    }

    fn total(terms: impl IntoIterator<Item = Self>) -> Self {
        let (mut sum, mut total, mut largest) = (Compensated::default(), 0.0, 0f64);
        for term in terms {
            (total, largest) = (sum.add(term), largest.max(f64::abs(term)));
        }
        // What is left of terms that cancel is their rounding.
        if f64::abs(total) <= 4.0 * f64::EPSILON * largest && largest.is_finite() {
            0.0
        } else {
            total
        }
    }

    fn running(terms: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut sum = Compensated::default();
        terms.into_iter().map(|term| sum.add(term)).collect()
    }
}

impl Real for BigRational {
    const IS_EXACT: bool = true;
    fn of_fraction(fraction: BigRational) -> Self {
        fraction
    }

    fn of_decimal(digits: i128, exponent: i32) -> Self {
        let power = BigInt::from(10).pow(exponent.unsigned_abs());
        if exponent < 0 { Self::new(digits.into(), power) } else { Self::from(power * digits) }
    }

    fn of_value(value: &Value) -> Self {
        value.fraction.clone().expect("an exact solver gives fractions")
    }

    fn into_value(self) -> Value {
        Value::rational(self, true)
    }

    fn double(&self) -> f64 {
        self.to_f64().unwrap_or(f64::NAN)
    }

    fn apply(&self, operation: Operation, other: &Self) -> Self {
        match operation {
            Operation::Add => self + other,
            Operation::Subtract => self - other,
            Operation::Multiply => self * other,
            Operation::Divide if other.is_zero() => Self::zero(),
            Operation::Divide => self / other,
            Operation::Power | Operation::Logarithm => {
                // An overflow stays too large for a double, and so is found in the values.
                let result = shortest_decimal(self.double().apply(operation, &other.double()));
                let (digits, exponent) = result.unwrap_or((1, 400));
                Self::of_decimal(digits, exponent.into())
            }
        }
    }

    fn compare(&self, other: &Self) -> Ordering {
        self.cmp(other)
    }

    fn is_close(&self, other: &Self) -> bool {
        self == other
    }

    fn rounded_to(&self, unit: &Self) -> Self {
        (self * unit).round() / unit
    }

    fn of_whole(whole: f64) -> Self {
        BigInt::from(whole as i64).into()
    }

    fn choose(condition: u64, then: &Self, otherwise: &Self) -> Self {
        if condition != 0 { then } else { otherwise }.clone()
    }

    fn rounded(&self, rounding: Rounding) -> Self {
        match rounding {
            Rounding::Truncate => self.trunc(),
            Rounding::Floor => self.floor(),
            Rounding::Places(places) => self.rounded_to(&Self::of_decimal(1, places.into())),
        }
    }

    fn total(terms: impl IntoIterator<Item = Self>) -> Self {
        terms.into_iter().sum()
    }

    fn running(terms: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut sum = Self::zero();
        let add = |term| {
            sum += term;
            sum.clone()
        };
        terms.into_iter().map(add).collect()
    }
}
