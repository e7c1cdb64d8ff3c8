//! One value for each of several sets of players, so that one vector instruction serves them all.
//!
//! Each set has a *lane*. A truth is a mask with a bit for each lane, and a number is an array.
//!
//! ```text
//! lane           0   1   2   3
//! a present      1   0   1   0
//! b present      1   1   0   0
//! 6 a + 4 b     10   4   6   0
//! ```

/// The most lanes: the bits of a mask.
pub(super) const WIDE: usize = 64;
/// The lanes where those would take too much memory or time.
pub(super) const NARROW: usize = 8;

/// Bit l says whether something holds in lane l.
pub(super) type Mask = u64;

#[derive(Clone, PartialEq)]
#[repr(align(32))]
pub(super) struct Lanes<T, const L: usize>(pub [T; L]);

impl<T: Clone, const L: usize> Lanes<T, L> {
    pub fn boxed(value: &T) -> Box<Self> {
        Box::new(Self(std::array::from_fn(|_| value.clone())))
    }
}

/// Sets each lane of an array. A closure would not do: where it is not put in line, it takes no vector instructions.
macro_rules! set_lanes {
    ($array:expr, |$lane:ident| $value:expr) => {
        for $lane in 0..$array.len() {
            $array[$lane] = $value;
        }
    };
}

/// The mask of those among the first lanes in which a condition holds.
macro_rules! mask_of {
    ($lanes:expr, |$lane:ident| $holds:expr) => {{
        let mut mask: u64 = 0;
        #[allow(clippy::needless_range_loop)]
        for $lane in 0..$lanes {
            mask |= if $holds { 1 << $lane } else { 0 };
        }
        mask
    }};
}

pub(super) use mask_of;
pub(super) use set_lanes;

/// The mask in which the first `lanes` lanes hold.
pub(super) const fn all(lanes: usize) -> Mask {
    Mask::MAX >> (WIDE - lanes)
}

#[inline(always)]
pub(super) fn has(mask: Mask, lane: usize) -> bool {
    mask & 1 << lane != 0
}
