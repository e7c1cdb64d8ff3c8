//! The mean of rows that are each a player of their own.
//!
//! ```text
//! AVG(2 if a, 4 if b)   →   a: (2 + (3 - 4)) / 2 = 1/2,   b: (4 + (3 - 2)) / 2 = 5/2
//! ```

use rustc_hash::FxHashMap;

use super::{ClosedForm, Shares, Splitter, Weighted};
use crate::game::real::Real;
use crate::game::{Definition, Number, Operation, Term};
use crate::{Measure, Node};

#[derive(Debug)]
struct Mean {
    rows: Vec<(u32, Number)>,
    /// The rows that are always there.
    fixed_sum: Number,
    fixed_count: usize,
}

pub(super) fn split(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let Definition::Binary(Operation::Divide, sum, count) = *splitter.games.definition(term) else {
        return None;
    };
    let mut mean = Mean::of(splitter, sum, count, gate)?;
    if mean.fixed_count == 0 {
        splitter.take_offset(&mut mean.rows, weight);
    }
    splitter.add_part(mean, weight);
    Some(())
}

impl Mean {
    fn of(splitter: &Splitter, sum: Term, count: Term, gate: Node) -> Option<Self> {
        let zero = Number::decimal(0, 0);
        let Definition::Sum(counted) = splitter.games.definition(count) else { return None };
        let mut amounts: FxHashMap<Node, Term> = match splitter.games.definition(sum) {
            Definition::Sum(rows)
                if rows.iter().all(|row| splitter.games.value(row.1).is_some()) =>
            {
                rows.iter().copied().collect()
            }
            Definition::Constant(_) => FxHashMap::from_iter([(Node::TRUE, sum)]),
            _ => return None,
        };
        let (mut rows, mut fixed_sum, mut fixed_count) = (Vec::new(), zero, 0);
        for &(condition, times) in counted {
            let amount =
                splitter.games.value(amounts.remove(&condition).unwrap_or(Term::ZERO))?.clone();
            if condition == Node::TRUE && gate == Node::TRUE {
                (fixed_sum, fixed_count) =
                    (amount, splitter.games.value(times)?.in_units(0)?.try_into().ok()?);
            } else {
                rows.push((
                    splitter.lone_player(condition, gate).filter(|_| times == Term::ONE)?,
                    amount,
                ));
            }
        }
        amounts.values().all(|&left| left == Term::ZERO).then_some(Self {
            rows,
            fixed_sum,
            fixed_count,
        })
    }
}

impl ClosedForm for Mean {
    fn players(&self) -> usize {
        self.rows.len()
    }

    /// A row that joins c others moves the mean by 1/(c + 1) of its distance from theirs. If k of them
    /// are players, their expected sum is `fixed_sum` and k/(n - 1) of all the other players' sum.
    fn values<R: Real>(&self, measure: Measure) -> Shares<R> {
        let (rows, fixed_sum, fixed) = (&self.rows, &self.fixed_sum, self.fixed_count);
        let n = rows.len();
        let chances = company::<R>(n, measure);
        let expected = |part: &dyn Fn(usize) -> R| {
            let terms = chances.iter().enumerate().filter(|(k, _)| fixed + k > 0);
            R::total(terms.map(|(k, chance)| {
                chance.clone() * part(k) / R::whole(fixed + k) / R::whole(fixed + k + 1)
            }))
        };
        // The weights of a row's distance from the other players' mean, and from the fixed rows' mean.
        let (of_others, of_fixed) = (expected(&R::whole), expected(&|_| R::whole(fixed)));
        let alone = if fixed == 0 { chances[0].clone() } else { R::zero() };
        let all =
            rows.iter().fold(Number::decimal(0, 0), |sum, row| sum.apply(Operation::Add, &row.1));
        // Distances are taken exactly, since a row may be very near the mean.
        let distance = |own: &Number, times: usize, sum: &Number, count: usize| {
            let scaled = own.apply(Operation::Multiply, &Number::decimal(times as i128, 0));
            scaled
                .apply(Operation::Subtract, sum)
                .to::<R>()
                .apply(Operation::Divide, &R::whole(count))
        };
        let value = |own: &Number| {
            R::total([
                alone.clone() * own.to(),
                of_others.clone() * distance(own, n, &all, n - 1),
                of_fixed.clone() * distance(own, fixed, fixed_sum, fixed),
            ])
        };
        rows.iter().map(|(player, own)| (*player, value(own))).collect()
    }
}

/// The chance that a player finds 0, 1, … of the `n - 1` others present.
fn company<R: Real>(n: usize, measure: Measure) -> Vec<R> {
    let mut odds = vec![R::one(); n];
    if measure == Measure::Banzhaf {
        // Binomial coefficients, from the middle outward, where they cannot overflow.
        for k in n / 2 + 1..n {
            odds[k] = odds[k - 1].clone() * R::whole(n - k) / R::whole(k);
            odds[n - 1 - k] = odds[k].clone();
        }
    }
    let total = R::total(odds.iter().cloned());
    odds.into_iter().map(|odds| odds / total.clone()).collect()
}
