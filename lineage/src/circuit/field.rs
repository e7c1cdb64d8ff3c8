//! The numbers that a pass computes with.

use std::array::from_fn;

use crate::Node;

/// The probabilities that a gate holds and that it does not. Both are carried, because the smaller
/// cannot be recovered from the larger in floating point.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Odds<V> {
    pub yes: V,
    pub no: V,
}

impl<V> Odds<V> {
    /// These odds as seen through the reference `node`.
    #[inline(always)]
    pub fn signed(self, node: Node) -> Self {
        if node.is_negated() { Self { yes: self.no, no: self.yes } } else { self }
    }
}

/// Arithmetic on a block of points at once. The provided methods are plain algebra; floating point
/// overrides them with equal expressions that round better.
pub(crate) trait Field: Sync {
    type Value: Copy + Send + Sync;

    fn zero(&self) -> Self::Value;
    fn one(&self) -> Self::Value;
    fn add(&self, a: Self::Value, b: Self::Value) -> Self::Value;
    fn sub(&self, a: Self::Value, b: Self::Value) -> Self::Value;
    fn mul(&self, a: Self::Value, b: Self::Value) -> Self::Value;

    /// `a` itself, or zero if it is too small to matter.
    #[inline(always)]
    fn flush(&self, a: Self::Value) -> Self::Value {
        a
    }

    /// `a * odds.yes`.
    #[inline(always)]
    fn scale(&self, a: Self::Value, odds: Odds<Self::Value>) -> Self::Value {
        self.mul(a, odds.yes)
    }

    /// `a.yes - b.yes`.
    #[inline(always)]
    fn gap(&self, a: Odds<Self::Value>, b: Odds<Self::Value>) -> Self::Value {
        self.sub(a.yes, b.yes)
    }

    /// The same odds, made to sum to one.
    #[inline(always)]
    fn settle(&self, odds: Odds<Self::Value>) -> Odds<Self::Value> {
        odds
    }

    /// The odds that two independent events both happen.
    #[inline(always)]
    fn both(&self, a: Odds<Self::Value>, b: Odds<Self::Value>) -> Odds<Self::Value> {
        self.odds(self.mul(a.yes, b.yes))
    }

    #[inline(always)]
    fn odds(&self, yes: Self::Value) -> Odds<Self::Value> {
        Odds { yes, no: self.sub(self.one(), yes) }
    }
}

/// The points that one pass takes: a 512-bit register, or two of 256 bits.
pub(crate) const LANES: usize = 8;

/// Doubles, `N` points at a time. No operation mixes lanes or fuses a multiply with an add, so
/// every instruction set gives the same bits.
pub(crate) struct Doubles<const N: usize> {
    /// Smaller probabilities become zero, before their products turn subnormal and slow.
    pub floor: f64,
}

impl<const N: usize> Doubles<N> {
    pub const FLUSHING: Self = Self { floor: 1e-100 };
}

/// One cache line of doubles when `N` is [`LANES`].
pub(crate) type Block<const N: usize> = [f64; N];

/// Applies `$lane` to each lane `$i`, in a form that the compiler turns into vector instructions.
macro_rules! lanes {
    (|$i:ident| $lane:expr) => {{
        let mut out = [0.0; N];
        for $i in 0..N {
            out[$i] = $lane;
        }
        out
    }};
}

pub(crate) use lanes;

impl<const N: usize> Field for Doubles<N> {
    type Value = Block<N>;

    #[inline(always)]
    fn zero(&self) -> Block<N> {
        [0.0; N]
    }

    #[inline(always)]
    fn one(&self) -> Block<N> {
        [1.0; N]
    }

    #[inline(always)]
    fn add(&self, a: Block<N>, b: Block<N>) -> Block<N> {
        lanes!(|i| a[i] + b[i])
    }

    #[inline(always)]
    fn sub(&self, a: Block<N>, b: Block<N>) -> Block<N> {
        lanes!(|i| a[i] - b[i])
    }

    #[inline(always)]
    fn mul(&self, a: Block<N>, b: Block<N>) -> Block<N> {
        lanes!(|i| a[i] * b[i])
    }

    #[inline(always)]
    fn flush(&self, a: Block<N>) -> Block<N> {
        lanes!(|i| if a[i].abs() < self.floor { 0.0 } else { a[i] })
    }

    /// A `yes` near one has lost digits of `no`, and loses the same ones in each of a million equal
    /// factors. Subtracting keeps them.
    #[inline(always)]
    fn scale(&self, a: Block<N>, odds: Odds<Block<N>>) -> Block<N> {
        let (near_one, plain) = (self.sub(a, self.mul(a, odds.no)), self.mul(a, odds.yes));
        self.flush(lanes!(|i| if odds.no[i] < 0.5 { near_one[i] } else { plain[i] }))
    }

    #[inline(always)]
    fn gap(&self, a: Odds<Block<N>>, b: Odds<Block<N>>) -> Block<N> {
        let (by_yes, by_no) = (self.sub(a.yes, b.yes), self.sub(b.no, a.no));
        lanes!(|i| if a.yes[i] < 0.5 { by_yes[i] } else { by_no[i] })
    }

    /// The smaller of the two is the accurate one.
    #[inline(always)]
    fn settle(&self, odds: Odds<Block<N>>) -> Odds<Block<N>> {
        let (yes, no) = (self.flush(odds.yes), self.flush(odds.no));
        Odds {
            yes: lanes!(|i| if no[i] < yes[i] { 1.0 - no[i] } else { yes[i] }),
            no: lanes!(|i| if no[i] < yes[i] { no[i] } else { 1.0 - yes[i] }),
        }
    }

    #[inline(always)]
    fn both(&self, a: Odds<Block<N>>, b: Odds<Block<N>>) -> Odds<Block<N>> {
        self.settle(Odds { yes: self.scale(a.yes, b), no: self.add(a.no, self.mul(a.yes, b.no)) })
    }
}

/// The points t = sin²θ. In θ, every feature of a polynomial of degree n with bounded Bernstein
/// coefficients is at least 1/(2√n) wide, near the ends as in the middle.
pub(crate) fn at_angles<const N: usize>(angles: Block<N>) -> Odds<Block<N>> {
    Doubles::<N>::FLUSHING.settle(Odds {
        yes: from_fn(|i| angles[i].sin().powi(2)),
        no: from_fn(|i| angles[i].cos().powi(2)),
    })
}
