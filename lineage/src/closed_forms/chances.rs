//! How many of the other players a player finds present when it joins.
//!
//! Among n players, the Shapley value gives each number k from 0 to n - 1 the chance 1/n. The Banzhaf value gives it
//! C(n - 1, k) / 2^(n - 1).
//!
//! ```text
//! 3 players, k = 0, 1, 2      Shapley: 1/3, 1/3, 1/3      Banzhaf: 1/4, 1/2, 1/4
//! ```

use crate::Measure;
use crate::numbers::Real;

/// The value of each of `players` in their AND, and also in their OR.
pub(super) fn equal_share<R: Real>(players: usize, measure: Measure) -> R {
    match measure {
        Measure::Shapley => R::one() / R::whole(players),
        Measure::Banzhaf => num_traits::pow(R::one() / R::whole(2), players - 1),
    }
}

/// The chance that a player finds 0, 1, … of the `n - 1` others present.
pub(super) fn size_chances<R: Real>(n: usize, measure: Measure) -> Vec<R> {
    if measure == Measure::Shapley {
        return vec![R::one() / R::whole(n.max(1)); n];
    }
    // Binomial coefficients, from the middle outward, where they cannot overflow.
    let mut odds = vec![R::one(); n];
    for k in n / 2 + 1..n {
        odds[k] = odds[k - 1].clone() * R::whole(n - k) / R::whole(k);
        odds[n - 1 - k] = odds[k].clone();
    }
    let total = R::total(odds.iter().cloned());
    odds.into_iter().map(|odds| odds / total.clone()).collect()
}
