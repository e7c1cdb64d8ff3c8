//! Complex numbers as a [`Field`], a block of points at a time.

use std::array::from_fn;

use super::field::{Block, Doubles, Field, LANES, Odds};

/// The real parts, and the imaginary ones.
pub(crate) type Complexes = [Block<LANES>; 2];

pub(crate) struct Complex;

const REAL: Doubles<LANES> = Doubles { floor: 1e-140 };

impl Field for Complex {
    type Value = Complexes;

    #[inline(always)]
    fn zero(&self) -> Complexes {
        [REAL.zero(); 2]
    }

    #[inline(always)]
    fn one(&self) -> Complexes {
        [REAL.one(), REAL.zero()]
    }

    #[inline(always)]
    fn add(&self, a: Complexes, b: Complexes) -> Complexes {
        [REAL.add(a[0], b[0]), REAL.add(a[1], b[1])]
    }

    #[inline(always)]
    fn sub(&self, a: Complexes, b: Complexes) -> Complexes {
        [REAL.sub(a[0], b[0]), REAL.sub(a[1], b[1])]
    }

    #[inline(always)]
    fn mul(&self, a: Complexes, b: Complexes) -> Complexes {
        let real = REAL.sub(REAL.mul(a[0], b[0]), REAL.mul(a[1], b[1]));
        [real, REAL.add(REAL.mul(a[0], b[1]), REAL.mul(a[1], b[0]))]
    }

    #[inline(always)]
    fn flush(&self, a: Complexes) -> Complexes {
        [REAL.flush(a[0]), REAL.flush(a[1])]
    }

    #[inline(always)]
    fn scale(&self, a: Complexes, odds: Odds<Complexes>) -> Complexes {
        self.flush(self.mul(a, odds.yes))
    }

    /// The smaller of the two is the accurate one.
    #[inline(always)]
    fn settle(&self, odds: Odds<Complexes>) -> Odds<Complexes> {
        let (yes, no) = (self.flush(odds.yes), self.flush(odds.no));
        let (by_yes, by_no) = (self.sub(self.one(), yes), self.sub(self.one(), no));
        let pick = |a: Complexes, b: Complexes| -> Complexes {
            from_fn(|part| {
                from_fn(|at| if no[0][at] < yes[0][at] { a[part][at] } else { b[part][at] })
            })
        };
        Odds { yes: pick(by_no, yes), no: pick(no, by_yes) }
    }

    #[inline(always)]
    fn both(&self, a: Odds<Complexes>, b: Odds<Complexes>) -> Odds<Complexes> {
        self.settle(Odds { yes: self.mul(a.yes, b.yes), no: self.add(a.no, self.mul(a.yes, b.no)) })
    }
}
