//! Exact constants. Data is nearly always decimal, which needs no allocation.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{ToPrimitive, Zero};

use super::real::Real;
use super::{Operation, Rounding};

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
        while digits != 0
            && digits & 1 == 0
            && i64::try_from(digits).map_or_else(|_| digits % 5 == 0, |d| d % 5 == 0)
        {
            (digits, exponent) = (digits / 10, exponent + 1);
        }
        Self(Form::Decimal(digits, exponent))
    }

    /// The shortest decimal that reads back as `value`, which is how it was most likely written.
    /// There is none for NaN and the infinities.
    pub fn written(value: impl std::fmt::LowerExp) -> Option<Self> {
        let text = format!("{value:e}");
        let (mantissa, exponent) = text.split_once('e')?;
        let (whole, places) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = format!("{whole}{places}").parse().ok()?;
        Some(Self::decimal(digits, exponent.parse::<i16>().ok()?.checked_sub(places.len() as i16)?))
    }

    /// The nearest double, or one beside it.
    pub fn to_f64(&self) -> f64 {
        self.to()
    }

    /// The nearest double, which takes longer to find.
    pub fn to_nearest_f64(&self) -> f64 {
        self.to_fraction().double()
    }

    pub(super) fn to<R: Real>(&self) -> R {
        match self.0 {
            // Doubles have these powers of ten exactly.
            Form::Decimal(digits, exponent @ -22..=22) => R::of_decimal(digits, exponent),
            _ => R::of_fraction(self.to_fraction()),
        }
    }

    pub(super) fn to_fraction(&self) -> BigRational {
        match &self.0 {
            Form::Decimal(digits, exponent) => BigRational::of_decimal(*digits, *exponent),
            Form::Fraction(fraction) => (**fraction).clone(),
        }
    }

    pub(super) fn is_zero(&self) -> bool {
        matches!(self.0, Form::Decimal(0, _))
    }

    /// Whether this is a whole number that doubles do not tell from its neighbours with certainty.
    pub(super) fn is_long_integer(&self) -> bool {
        matches!(self.0, Form::Decimal(digits, 0..=4) if digits.unsigned_abs() > 10u128.pow(13))
    }

    pub(super) fn exponent(&self) -> Option<i32> {
        if let Form::Decimal(_, exponent) = self.0 { Some(exponent) } else { None }
    }

    /// This number in units of 10^`unit`, if that is whole and fits.
    pub(super) fn in_units(&self, unit: i32) -> Option<i128> {
        let Form::Decimal(digits, exponent) = self.0 else { return None };
        if digits == 0 {
            Some(0)
        } else {
            digits.checked_mul(10i128.checked_pow((exponent - unit).try_into().ok()?)?)
        }
    }

    fn aligned(&self, other: &Self) -> Option<(i128, i128, i16)> {
        let unit = self.exponent()?.min(other.exponent()?);
        Some((self.in_units(unit)?, other.in_units(unit)?, unit.try_into().ok()?))
    }

    pub(super) fn apply(&self, operation: Operation, other: &Self) -> Self {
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

    pub(super) fn negated(&self) -> Self {
        Self::decimal(0, 0).apply(Operation::Subtract, self)
    }

    pub(super) fn round(&self, rounding: Rounding) -> Self {
        self.to_fraction().rounded(rounding).into()
    }

    /// Numbers of the same form hash alike. Equal ones of different forms need not: that only
    /// costs a duplicate term.
    pub(super) fn hash_form(&self, state: &mut impl Hasher) {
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
