//! Exact constants. Data is nearly always decimal, which needs no allocation.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{ToPrimitive, Zero};

use super::{Operation, Real, Rounding};
use crate::kernel::exact::shortest_decimal;

/// A rational number.
#[derive(Debug, Clone)]
pub struct Number(Form);

#[derive(Debug, Clone)]
enum Form {
    /// Digits that do not end in 0, times a power of ten.
    Decimal(i128, i32),
    Fraction(Arc<BigRational>),
}

impl Number {
    /// `digits` × 10^`exponent`.
    pub fn decimal(mut digits: i128, exponent: i16) -> Self {
        let mut exponent = if digits == 0 { 0 } else { i32::from(exponent) };
        // Dividing 128 bits is slow.
        let tenth = |digits: i128| match i64::try_from(digits) {
            Ok(short) => (short != 0 && short % 10 == 0).then_some((short / 10).into()),
            Err(_) if digits & 1 == 0 && digits % 5 == 0 => Some(digits / 10),
            Err(_) => None,
        };
        while let Some(shorter) = tenth(digits) {
            (digits, exponent) = (shorter, exponent + 1);
        }
        Self(Form::Decimal(digits, exponent))
    }

    /// The shortest decimal that reads back as `value`, which is how it was most likely written.
    /// There is none for NaN and the infinities.
    pub fn written(value: impl std::fmt::LowerExp) -> Option<Self> {
        shortest_decimal(value).map(|(digits, exponent)| Self::decimal(digits, exponent))
    }

    /// As [`Self::written`], and far quicker for a double of few digits.
    pub fn of_double(value: f64) -> Option<Self> {
        // No other decimal of at most 15 digits reads back as the same double.
        let digits = (value * 1e6).round();
        if digits.abs() < 1e15 && digits / 1e6 == value {
            Some(Self::decimal((digits as i64).into(), -6))
        } else {
            Self::written(value)
        }
    }

    /// The nearest double, or one beside it.
    pub fn to_f64(&self) -> f64 {
        self.to()
    }

    /// The nearest double, which takes longer to find.
    pub fn to_nearest_f64(&self) -> f64 {
        self.to_fraction().double()
    }

    pub(crate) fn to<R: Real>(&self) -> R {
        match self.0 {
            // Doubles have these powers of ten exactly.
            Form::Decimal(digits, exponent @ -22..=22) => R::of_decimal(digits, exponent),
            _ => R::of_fraction(self.to_fraction()),
        }
    }

    pub(crate) fn to_fraction(&self) -> BigRational {
        match &self.0 {
            Form::Decimal(digits, exponent) => BigRational::of_decimal(*digits, *exponent),
            Form::Fraction(fraction) => (**fraction).clone(),
        }
    }

    pub(crate) fn is_zero(&self) -> bool {
        matches!(self.0, Form::Decimal(0, _))
    }

    /// Whether this is a whole number that doubles do not tell from its neighbours with certainty.
    pub(crate) fn is_long_integer(&self) -> bool {
        matches!(self.0, Form::Decimal(digits, 0..=4) if digits.unsigned_abs() > 10u128.pow(13))
    }

    /// The digits and the power of ten, if this is a decimal of a size that doubles have.
    pub(crate) fn digits(&self) -> Option<(i128, i16)> {
        let Form::Decimal(digits, exponent @ -1000..=1000) = self.0 else { return None };
        Some((digits, exponent as i16))
    }

    /// The least whole number of units of 10^`unit` that is at least this, or with `strictly` more.
    pub(crate) fn units_from(&self, unit: i32, strictly: bool) -> Option<i128> {
        if let Some(units) = self.in_units(unit) {
            return units.checked_add(strictly.into());
        }
        let units = self.to_fraction() / BigRational::of_decimal(1, unit);
        if strictly { units.floor().to_i128()?.checked_add(1) } else { units.ceil().to_i128() }
    }

    /// False if the result is beyond every double.
    pub(crate) fn has_result(&self, operation: Operation, other: &Self) -> bool {
        operation != Operation::Power || self.to_f64().apply(operation, &other.to_f64()).is_finite()
    }

    fn exponent(&self) -> Option<i32> {
        if let Form::Decimal(_, exponent) = self.0 { Some(exponent) } else { None }
    }

    /// This number in units of 10^`unit`, if that is whole and fits.
    pub(crate) fn in_units(&self, unit: i32) -> Option<i128> {
        let Form::Decimal(digits, exponent) = self.0 else { return None };
        if digits == 0 || exponent == unit {
            Some(digits)
        } else {
            digits.checked_mul(10i128.checked_pow((exponent - unit).try_into().ok()?)?)
        }
    }

    fn aligned(&self, other: &Self) -> Option<(i128, i128, i16)> {
        let unit = self.exponent()?.min(other.exponent()?);
        Some((self.in_units(unit)?, other.in_units(unit)?, unit.try_into().ok()?))
    }

    pub(crate) fn apply(&self, operation: Operation, other: &Self) -> Self {
        let decimal = || match (operation, &self.0, &other.0) {
            (Operation::Add, ..) => {
                self.aligned(other).and_then(|(a, b, unit)| Some((a.checked_add(b)?, unit)))
            }
            (Operation::Subtract, ..) => {
                self.aligned(other).and_then(|(a, b, unit)| Some((a.checked_sub(b)?, unit)))
            }
            (Operation::Multiply, Form::Decimal(a, x), Form::Decimal(b, y)) => {
                a.checked_mul(*b).zip((x + y).try_into().ok())
            }
            _ => None,
        };
        match decimal() {
            Some((digits, exponent)) => Self::decimal(digits, exponent),
            None => self.to_fraction().apply(operation, &other.to_fraction()).into(),
        }
    }

    pub(crate) fn negated(&self) -> Self {
        Self::decimal(0, 0).apply(Operation::Subtract, self)
    }

    pub(crate) fn round(&self, rounding: Rounding) -> Self {
        self.to_fraction().rounded(rounding).into()
    }

    /// Numbers of the same form hash alike. Equal ones of different forms need not: that only
    /// costs a duplicate term.
    pub(crate) fn hash_form(&self, state: &mut impl Hasher) {
        match &self.0 {
            Form::Decimal(digits, exponent) => (digits, exponent).hash(state),
            Form::Fraction(fraction) => fraction.hash(state),
        }
    }
}

impl From<BigRational> for Number {
    fn from(fraction: BigRational) -> Self {
        const PLACES: i16 = 18;
        let scaled = fraction.numer() * BigInt::from(10).pow(PLACES as u32);
        let digits =
            (&scaled % fraction.denom()).is_zero().then(|| (scaled / fraction.denom()).to_i128());
        match digits.flatten() {
            Some(digits) => Self::decimal(digits, -PLACES),
            None => Self(Form::Fraction(Arc::new(fraction))),
        }
    }
}

impl Ord for Number {
    fn cmp(&self, other: &Self) -> Ordering {
        match self.aligned(other) {
            Some((a, b, _)) => a.cmp(&b),
            None => self.to_fraction().cmp(&other.to_fraction()),
        }
    }
}

impl PartialOrd for Number {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Number {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Number {}
