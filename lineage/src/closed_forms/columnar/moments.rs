//! The mean and the covariance of rows that are each a player of their own.
//!
//! Both are sums, over no row, one row or two, of a number times a function of the count. In each
//! of those games the rows named are alike, and so are all others.
//!
//! ```text
//! AVG(2 if a, 4 if b)   →   a: (2 + (3 - 4)) / 2 = 1/2,   b: (4 + (3 - 2)) / 2 = 5/2
//! ```

use crate::Options;
use crate::closed_forms::chances::size_chances;
use crate::numbers::{Operation, Real};

/// The value of one of `n` players in a mean that has `fixed` rows besides. It is a function of the player's
/// amount, of how far that lies above the other players' mean, and of how far above the fixed rows' mean.
///
/// A row that joins c others moves the mean by 1/(c + 1) of its distance from theirs. If k of them
/// are players, their expected sum is that of the fixed rows, and k/(n - 1) of all the other players' sum.
pub(crate) fn mean<R: Real>(
    n: usize,
    fixed: usize,
    options: &Options,
) -> impl Fn([R; 3]) -> R + use<R> {
    let chances = size_chances::<R>(n, options.measure);
    let expected = |part: &dyn Fn(usize) -> R| {
        let terms =
            chances.iter().enumerate().filter(|(k, _)| fixed + k > 0 && !options.is_interrupted());
        R::total(terms.map(|(k, chance)| {
            chance.clone() * part(k) / R::whole(fixed + k) / R::whole(fixed + k + 1)
        }))
    };
    let (of_others, of_fixed) = (expected(&R::whole), expected(&|_| R::whole(fixed)));
    let alone = if fixed == 0 { chances[0].clone() } else { R::zero() };
    move |[amount, above_others, above_fixed]| {
        R::total([
            alone.clone() * amount,
            of_others.clone() * above_others,
            of_fixed.clone() * above_fixed,
        ])
    }
}

/// The game that gives `worth` of the number of players present, if `named` of them are among those.
/// Gives the value of a named player, and of any other.
fn by_count<R: Real>(
    chances: &[R],
    named: usize,
    worth: &impl Fn(usize) -> R,
    options: &Options,
) -> [R; 2] {
    let others = chances.len() - 1;
    // The chance that some of the others are all among k of them.
    let among = |some: usize, k: usize| {
        let one = |at: usize| {
            R::whole(k.saturating_sub(at))
                .apply(Operation::Divide, &R::whole(others.saturating_sub(at)))
        };
        (0..some).map(one).fold(chances[k].clone(), |all, one| all * one)
    };
    let counts = || (0..=others).take_while(|_| !options.is_interrupted());
    let inside = R::total(counts().map(|k| among(named.saturating_sub(1), k) * worth(k + 1)));
    [inside, R::total(counts().map(|k| among(named, k) * (worth(k + 1) - worth(k))))]
}

/// The value of one of `n` players in a covariance that has `fixed` rows besides. It is a function of the
/// player's product, left number and right number. `sums` has those of the fixed rows, and of all players.
///
/// With c rows the covariance is P/d - L·R/(c·d), for the sums P, L and R and for d = c or c - 1.
pub(crate) fn covariance<R: Real>(
    n: usize,
    fixed: usize,
    sums: [[R; 3]; 2],
    is_sample: bool,
    options: &Options,
) -> impl Fn([R; 3]) -> R + use<R> {
    let chances = size_chances::<R>(n, options.measure);
    let count = |k: usize| R::whole(fixed + k);
    let of_product = |k| match fixed + k {
        ..2 => R::zero(),
        _ => R::one() / (count(k) - R::whole(is_sample.into())),
    };
    let of_pair = |k| of_product(k).apply(Operation::Divide, &count(k));
    let [p0, p1] = [0, 1].map(|named| by_count(&chances, named, &of_product, options));
    let [q0, q1, q2] = [0, 1, 2].map(|named| by_count(&chances, named, &of_pair, options));

    let [[fixed_p, fixed_l, fixed_r], [all_p, all_l, all_r]] = sums;
    let of_fixed =
        R::total([p0[1].clone() * fixed_p, -q0[1].clone() * fixed_l.clone() * fixed_r.clone()]);
    // A row pairs with itself, and with the fixed rows.
    let alone = move |p: &R, l: &R, r: &R| {
        p.clone() + l.clone() * fixed_r.clone() + r.clone() * fixed_l.clone()
    };
    let of_all = R::total([
        of_fixed,
        p1[1].clone() * all_p.clone(),
        -q1[1].clone() * alone(&all_p, &all_l, &all_r),
        -q2[1].clone() * (all_l.clone() * all_r.clone() - all_p),
    ]);
    let [p1, q1, q2] = [p1, q1, q2].map(|[named, other]| named - other);
    move |[p, l, r]| {
        let pairs =
            l.clone() * (all_r.clone() - r.clone()) + r.clone() * (all_l.clone() - l.clone());
        R::total([
            of_all.clone(),
            -q1.clone() * alone(&p, &l, &r),
            p1.clone() * p,
            -q2.clone() * pairs,
        ])
    }
}
