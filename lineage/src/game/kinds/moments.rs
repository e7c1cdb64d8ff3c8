//! The mean and the covariance of rows that are each a player of their own.
//!
//! Both are sums, over no row, one row or two, of a number times a function of the count. In each
//! of those games the rows named are alike, and so are all others.
//!
//! ```text
//! AVG(2 if a, 4 if b)   →   a: (2 + (3 - 4)) / 2 = 1/2,   b: (4 + (3 - 2)) / 2 = 5/2
//! ```

use super::{ClosedForm, Shares, Splitter, Weighted, company};
use crate::game::real::Real;

use crate::game::{Definition, Games, Number, Operation, Term};
use crate::{Node, Options};

/// A mean of more rows is quicker as a ratio, unless it takes exact arithmetic.
const MANY_ROWS: usize = 10_000;

/// The players that `count` counts once each, and the number of rows that are always there.
fn counted(splitter: &Splitter, count: Term, gate: Node) -> Option<(Vec<u32>, usize)> {
    let Definition::Tally(tally) = splitter.games.definition(count) else { return None };
    let (fixed, conditions, units) = tally.apart();
    let is_count = tally.exponent == 0 && units.iter().all(|&own| own == 1);
    if !is_count || fixed != 0 && gate != Node::TRUE {
        return None;
    }
    Some((splitter.lone_players(conditions, gate)?, fixed.try_into().ok()?))
}

/// What is always in a sum, and what each of `players` adds, if no other row does.
fn amounts(games: &Games, sum: Term, players: &[u32]) -> Option<(Number, Vec<Number>)> {
    let mut rows = games.amounts(sum)?.into_iter().peekable();
    let mut next = |condition| {
        rows.next_if(|row| row.0 == condition).map_or(Number::decimal(0, 0), |row| row.1)
    };
    let found =
        (next(Node::TRUE), players.iter().map(|&player| next(Node::variable(player))).collect());
    rows.next().is_none().then_some(found)
}

#[derive(Debug)]
struct Mean {
    rows: Vec<(u32, Number)>,
    /// The rows that are always there.
    fixed_sum: Number,
    fixed_count: usize,
}

pub(super) fn mean(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let Definition::Binary(Operation::Divide, sum, count) = *splitter.games.definition(term) else {
        return None;
    };
    if let Definition::Tally(tally) = splitter.games.definition(sum)
        && tally.units.len() > MANY_ROWS
        && !splitter.options.exact
    {
        return None;
    }
    let (players, fixed_count) = counted(splitter, count, gate)?;
    let (fixed_sum, amounts) = amounts(splitter.games, sum, &players)?;
    let rows = players.into_iter().zip(amounts).collect();
    (fixed_count > 0 || fixed_sum.is_zero()).then_some(())?;
    splitter.add_part(Mean { rows, fixed_sum, fixed_count }, weight);
    Some(())
}

impl ClosedForm for Mean {
    fn players(&self) -> usize {
        self.rows.len()
    }

    /// A row that joins c others moves the mean by 1/(c + 1) of its distance from theirs. If k of them
    /// are players, their expected sum is `fixed_sum` and k/(n - 1) of all the other players' sum.
    fn values<R: Real>(&self, _: &Games, options: &Options) -> Shares<R> {
        let (rows, fixed_sum, fixed) = (&self.rows, &self.fixed_sum, self.fixed_count);
        let n = rows.len();
        let chances = company::<R>(n, options.measure);
        let expected = |part: &dyn Fn(usize) -> R| {
            let terms = chances
                .iter()
                .enumerate()
                .filter(|(k, _)| fixed + k > 0 && !options.is_interrupted());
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
        rows.iter()
            .take_while(|_| !options.is_interrupted())
            .map(|(player, amount)| (*player, value(amount)))
            .collect()
    }
}

#[derive(Debug)]
struct Spread {
    players: Vec<u32>,
    fixed_count: usize,
    /// Of the products, the left and the right: the fixed rows' sum, and each player's number.
    sums: [(Number, Vec<Number>); 3],
    is_sample: bool,
}

pub(super) fn covariance(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let Definition::Covariance(own) = *splitter.games.definition(term) else { return None };
    // It is 0 for a lone row, so a gate that asks for two changes nothing.
    let two = splitter.games.less(Term::ONE, own.count);
    let parts =
        splitter.games.conjuncts(gate).into_iter().filter(|&part| gate != two && part != two);
    let gate = splitter.games.and(parts);
    let (players, fixed_count) = counted(splitter, own.count, gate)?;
    let [a, b, c] =
        [own.products, own.left, own.right].map(|sum| amounts(splitter.games, sum, &players));
    splitter.add_part(
        Spread { sums: [a?, b?, c?], players, fixed_count, is_sample: own.is_sample },
        weight,
    );
    Some(())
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

impl ClosedForm for Spread {
    fn players(&self) -> usize {
        self.players.len()
    }

    /// With c rows the covariance is P/d - L·R/(c·d), for the sums P, L and R and for d = c or c - 1.
    fn values<R: Real>(&self, _: &Games, options: &Options) -> Shares<R> {
        let chances = company::<R>(self.players.len(), options.measure);
        let count = |k: usize| R::whole(self.fixed_count + k);
        let of_product = |k| match self.fixed_count + k {
            ..2 => R::zero(),
            _ => R::one() / (count(k) - R::whole(self.is_sample.into())),
        };
        let of_pair = |k| of_product(k).apply(Operation::Divide, &count(k));
        let [p0, p1] = [0, 1].map(|named| by_count(&chances, named, &of_product, options));
        let [q0, q1, q2] = [0, 1, 2].map(|named| by_count(&chances, named, &of_pair, options));
        let [fixed_p, fixed_l, fixed_r] = self.sums.each_ref().map(|sum| sum.0.to::<R>());
        let [all_p, all_l, all_r] =
            self.sums.each_ref().map(|sum| R::total(sum.1.iter().map(Number::to)));
        // A row pairs with itself, and with the fixed rows.
        let alone = |p: &R, l: &R, r: &R| {
            p.clone() + l.clone() * fixed_r.clone() + r.clone() * fixed_l.clone()
        };
        let of_all = R::total([
            p0[1].clone() * fixed_p,
            -q0[1].clone() * fixed_l.clone() * fixed_r.clone(),
            p1[1].clone() * all_p.clone(),
            -q1[1].clone() * alone(&all_p, &all_l, &all_r),
            -q2[1].clone() * (all_l.clone() * all_r.clone() - all_p),
        ]);
        let [p1, q1, q2] = [p1, q1, q2].map(|[named, other]| named - other);
        let value = |at: usize| {
            let [p, l, r] = self.sums.each_ref().map(|sum| sum.1[at].to::<R>());
            let pairs =
                l.clone() * (all_r.clone() - r.clone()) + r.clone() * (all_l.clone() - l.clone());
            R::total([
                of_all.clone(),
                -q1.clone() * alone(&p, &l, &r),
                p1.clone() * p,
                -q2.clone() * pairs,
            ])
        };
        self.players
            .iter()
            .enumerate()
            .take_while(|_| !options.is_interrupted())
            .map(|(at, &player)| (player, value(at)))
            .collect()
    }
}
