//! References to constants, variables and gates.

use std::ops::Not;

/// A constant, a variable or a gate of a [`Formula`](crate::Formula), possibly negated.
///
/// Negation is a bit of the reference, so `!node` is free and one kind of gate serves for both
/// AND and OR.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node(u32);

const NEGATED: u32 = 1;
const VARIABLE: u32 = 2;

impl Node {
    /// The constant 1. It is gate 0, the AND of nothing.
    pub const TRUE: Self = Self(0);
    /// The constant 0.
    pub const FALSE: Self = Self(NEGATED);
    /// Variables and gates are numbered below this.
    pub const LIMIT: u32 = 1 << 30;

    /// The variable with this number.
    ///
    /// # Panics
    /// If `number` is not below [`Node::LIMIT`].
    #[inline]
    pub fn variable(number: u32) -> Self {
        assert!(number < Self::LIMIT, "variable {number} is out of range");
        Self(number << 2 | VARIABLE)
    }

    #[inline]
    pub(crate) fn gate(index: usize) -> Self {
        assert!(index < Self::LIMIT as usize, "too many gates");
        Self((index as u32) << 2)
    }

    pub(crate) fn constant(value: bool) -> Self {
        Self::FALSE.negate_if(value)
    }

    /// The number of the variable or gate.
    #[inline]
    pub(crate) fn index(self) -> usize {
        (self.0 >> 2) as usize
    }

    #[inline]
    pub(crate) fn is_variable(self) -> bool {
        self.0 & VARIABLE != 0
    }

    #[inline]
    pub(crate) fn is_constant(self) -> bool {
        self.0 <= NEGATED
    }

    /// Whether this is a gate other than the constant.
    #[inline]
    pub(crate) fn is_gate(self) -> bool {
        !self.is_variable() && !self.is_constant()
    }

    #[inline]
    pub(crate) fn is_negated(self) -> bool {
        self.0 & NEGATED != 0
    }

    #[inline]
    pub(crate) fn positive(self) -> Self {
        Self(self.0 & !NEGATED)
    }

    #[inline]
    pub(crate) fn negate_if(self, negate: bool) -> Self {
        Self(self.0 ^ u32::from(negate))
    }

    /// `other`, negated if this node is.
    #[inline]
    pub(crate) fn sign(self, other: Self) -> Self {
        other.negate_if(self.is_negated())
    }

    #[inline]
    pub(crate) fn hashed(self) -> u64 {
        mix(u64::from(self.0))
    }
}

impl Not for Node {
    type Output = Self;

    #[inline]
    fn not(self) -> Self {
        Self(self.0 ^ NEGATED)
    }
}

/// Scrambles a word, so that sums of the results can stand for sets. No result rests on such a
/// sum alone: it only proposes candidates or fixes an order.
#[inline]
pub(crate) fn mix(word: u64) -> u64 {
    let product = u128::from(word ^ 0x9e37_79b9_7f4a_7c15) * 0xd6e8_feb8_6659_fd93;
    let folded = (product >> 64) as u64 ^ product as u64;
    (folded ^ folded >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
}
