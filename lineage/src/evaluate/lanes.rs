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

/// Whether a condition holds in any of the first lanes.
macro_rules! any_lane {
    ($lanes:expr, |$lane:ident| $holds:expr) => {{
        let mut any = false;
        #[allow(clippy::needless_range_loop)]
        for $lane in 0..$lanes {
            any |= $holds;
        }
        any
    }};
}

pub(super) use any_lane;
pub(super) use mask_of;
pub(super) use set_lanes;

/// The mask in which the first `lanes` lanes hold.
pub(super) const fn all(lanes: usize) -> Mask {
    Mask::MAX >> (WIDE - lanes)
}

/// For each lane a word, in which all bits are that lane's. A test of one bit in each lane of a loop would take no
/// vector instructions, so this looks up four lanes at a time.
#[inline(always)]
pub(super) fn spread<const L: usize>(mask: Mask) -> [u64; L] {
    static FOURS: [[u64; 4]; 16] = {
        let (mut all, mut at) = ([[0; 4]; 16], 0);
        while at < 64 {
            all[at / 4][at % 4] = (((at / 4) >> (at % 4)) as u64 & 1).wrapping_neg();
            at += 1;
        }
        all
    };
    let mut words = [0; L];
    for (at, four) in words.chunks_mut(4).enumerate() {
        four.copy_from_slice(&FOURS[(mask >> (4 * at)) as usize & 15][..four.len()]);
    }
    words
}

/// The word of a lane in which a condition holds or not.
#[inline(always)]
pub(super) fn word(holds: bool) -> u64 {
    u64::from(holds).wrapping_neg()
}

#[inline(always)]
pub(super) fn has(mask: Mask, lane: usize) -> bool {
    mask & 1 << lane != 0
}
