//! The values of games that only count players.
//!
//! Such a game has a *team* of m players who must all be present, and v *voters* of whom fewer than k may be. In a
//! random order the team is complete in time with the chance q, which its members gain and the voters lose:
//!
//! ```text
//! q = k/(v + 1) × (k + 1)/(v + 2) × … with m factors        a member: q/m        a voter: -q/v
//!
//! a & !b   →   m = 1, v = 1, k = 1,   so q = 1/2
//! ```

use super::Shares;
use crate::closed_forms::chances::{equal_share, size_chances};
use crate::numbers::Real;
use crate::terms::Games;
use crate::{Measure, Node};

/// The game that is won when all of a team are present, and fewer than `limit` of some voters are.
/// Gives the value of a member, and of a voter.
///
/// ```text
/// a team of 1, and fewer than 2 of 3 voters   →   2/4 for the member, -2/12 for each voter
/// ```
pub(super) fn fewer_than<R: Real>(
    team: usize,
    voters: usize,
    limit: usize,
    measure: Measure,
) -> [R; 2] {
    if limit == 0 {
        return [R::zero(), R::zero()];
    }
    if voters < limit {
        return [equal_share(team.max(1), measure), R::zero()];
    }
    if measure == Measure::Shapley {
        // The chance that the team is complete before the voter who breaks the limit arrives.
        let in_time = (0..team)
            .fold(R::one(), |chance, at| chance * R::whole(limit + at) / R::whole(voters + 1 + at));
        return [in_time.clone() / R::whole(team.max(1)), -in_time / R::whole(voters)];
    }
    if !R::IS_EXACT && (voters as f64 - 2.0 * limit as f64) > 40.0 * (voters as f64).sqrt() {
        return [R::zero(), R::zero()];
    }
    let (chances, members) =
        (size_chances::<R>(voters, measure), equal_share::<R>(team + 1, measure));
    let (below, at) = (R::total(chances[..limit - 1].iter().cloned()), chances[limit - 1].clone());
    [(below * R::whole(2) + at.clone()) * members.clone(), -at * members]
}

impl Games {
    /// The values in a lineage that asks some players to be present, and perhaps others absent.
    pub(crate) fn shares_of_literals<R: Real>(
        &self,
        lineage: Node,
        measure: Measure,
    ) -> Option<Shares<R>> {
        let literals =
            if lineage.is_variable() { &[lineage] } else { &self.formula.gates[lineage.index()] };
        if !literals.iter().all(|literal| literal.is_variable()) {
            return None;
        }
        let absent = literals.iter().filter(|literal| literal.is_negated()).count();
        let values = fewer_than::<R>(literals.len() - absent, absent, 1, measure);
        Some(
            literals
                .iter()
                .map(|literal| {
                    (literal.index() as u32, values[usize::from(literal.is_negated())].clone())
                })
                .collect(),
        )
    }
}
