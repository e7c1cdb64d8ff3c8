//! SQL's aggregates, as functions of the players present.

use shapql_lineage::Node;
use shapql_lineage::game::{Fold, Games, Number, Operation, Term};
use shapql_planner::{Aggregate, Function};

use super::datum::{Amount, Datum};

/// A row as an aggregate sees it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Member {
    /// Whether it is present and passes the filter, and its first argument is not NULL.
    pub counts: Node,
    pub first: Term,
    /// The second argument, or else the first again.
    pub second: Amount,
}

impl Member {
    pub const ABSENT: Self = Self {
        counts: Node::FALSE,
        first: Term::ZERO,
        second: Amount { known: Node::FALSE, term: Term::ZERO },
    };

    pub fn new(games: &mut Games, present: Node, value: Amount) -> Self {
        Self { counts: games.and([present, value.known]), first: value.term, second: value }
    }
}

/// The runs of rows that have the same value. Terms are numbered as the threads happened to bring them, so the
/// runs are in an order of their `term`'s constant.
fn by_value<'a, T: Copy + Ord>(
    games: &Games,
    rows: &'a mut [(Node, T)],
    term: fn(T) -> Term,
) -> Vec<&'a [(Node, T)]> {
    rows.sort_by_key(|row| row.1);
    let mut runs: Vec<_> = rows.chunk_by(|a, b| a.1 == b.1).collect();
    runs.sort_by_cached_key(|run| {
        // Doubles compare faster. The exact constants tell apart those that round alike.
        games.value(term(run[0].1)).map(|value| (value.to_f64().to_bits(), value))
    });
    runs
}

/// Rows with the same value as one row, which is present if any of them is.
pub(super) fn merge<T: Copy + Ord>(
    games: &mut Games,
    mut rows: Vec<(Node, T)>,
    term: fn(T) -> Term,
) -> Vec<(Node, T)> {
    let runs = by_value(games, &mut rows, term).into_iter();
    runs.map(|alike| (games.or(alike.iter().map(|row| row.0)), alike[0].1)).collect()
}

/// Of members with the same value, only the first that is present counts.
fn without_copies(games: &mut Games, members: &[Member]) -> Vec<Member> {
    let rows =
        members.iter().map(|member| (member.counts, (member.first, member.second))).collect();
    let rows = merge(games, rows, |(first, _)| first).into_iter();
    let mut members: Vec<Member> =
        rows.map(|(counts, (first, second))| Member { counts, first, second }).collect();
    // In a sliding frame a value is that of whichever row is at its place, so different terms can be equal.
    if members.iter().any(|member| games.value(member.first).is_none()) {
        for at in (1..members.len()).rev() {
            let is_copy_of = |earlier: &Member| {
                let is_equal = games.equal(earlier.first, members[at].first);
                games.and([earlier.counts, is_equal])
            };
            let copies: Vec<Node> = members[..at].iter().map(is_copy_of).collect();
            let is_copy = games.or(copies);
            members[at].counts = games.and([members[at].counts, !is_copy]);
        }
    }
    members
}

fn count(games: &mut Games, conditions: impl IntoIterator<Item = Node>) -> Term {
    games.sum_of_numbers(conditions.into_iter().map(|condition| (condition, Number::decimal(1, 0))))
}

pub(super) fn mean(
    games: &mut Games,
    sum: Term,
    conditions: impl IntoIterator<Item = Node>,
) -> Term {
    let count = count(games, conditions);
    games.binary(Operation::Divide, sum, count)
}

/// An aggregate of some rows. For [`Function::Only`] no two of them may be present together.
pub(super) fn of(
    games: &mut Games,
    Aggregate { function, distinct }: Aggregate,
    mut members: Vec<Member>,
) -> Amount {
    use Function::{
        AtExtreme, Correlation, Covariance, Determination, Deviation, Intercept, Slope,
    };
    members.retain(|member| member.counts != Node::FALSE);
    if distinct && function != Function::Only {
        members = without_copies(games, &members);
    }
    let conditions = || members.iter().map(|member| member.counts);
    let rows = || members.iter().map(|member| (member.counts, member.first));
    let term = match function {
        Function::Count => return Amount::of(count(games, conditions())),
        AtExtreme(is_max) => return at_extreme(games, members, is_max),
        Covariance(_) | Deviation(_) | Correlation | Slope | Intercept | Determination => {
            return of_pairs(games, function, &members);
        }
        Function::Sum => games.sum(rows()),
        Function::Average => {
            let sum = games.sum(rows());
            mean(games, sum, conditions())
        }
        Function::Min | Function::Max if let [only] = members[..] => only.first,
        Function::Min => games.min(rows()),
        Function::Max => games.max(rows()),
        Function::Quantile | Function::DiscreteQuantile => {
            let fraction =
                members.first().and_then(|first| games.value(first.second.term).cloned());
            let quantile = if function == Function::Quantile {
                Games::quantile
            } else {
                Games::discrete_quantile
            };
            quantile(games, fraction.unwrap_or(Number::decimal(5, -1)), rows())
        }
        Function::Mode => mode(games, rows().collect()),
        Function::AtFirst(is_max) => return at_first(games, members, is_max),
        Function::Only => {
            let mut rows = rows();
            let last = rows.next_back().map_or(Term::ZERO, |row| row.1);
            rows.fold(last, |otherwise, row| games.choice(row.0, row.1, otherwise))
        }
    };
    Amount { known: games.or(conditions()), term }
}

/// The second argument where the first is largest or smallest. Most functions keep the order, and their
/// result is then an extreme itself.
fn at_extreme(games: &mut Games, members: Vec<Member>, is_max: bool) -> Amount {
    let rows =
        members.iter().map(|member| (member.counts, (member.first, member.second))).collect();
    let mut rows = merge(games, rows, |(first, _)| first);
    rows.sort_by(|a, b| games.value(a.1.0).cmp(&games.value(b.1.0)));
    if !is_max {
        rows.reverse();
    }
    let results: Vec<_> = rows
        .iter()
        .map(|row| games.value(row.1.1.term).filter(|_| row.1.1.known == Node::TRUE).cloned())
        .collect();
    let function = match () {
        () if results.contains(&None) => None,
        () if results.is_sorted() => Some(Function::Max),
        () => results.iter().rev().is_sorted().then_some(Function::Min),
    };
    if let Some(function) = function {
        let members = members
            .into_iter()
            .map(|member| Member { first: member.second.term, ..member })
            .collect();
        return of(games, Aggregate { function, distinct: false }, members);
    }
    let chosen = rows.into_iter().fold(Datum::NULL, |otherwise, row| {
        Datum::choose(games, row.0, Datum::Amount(row.1.1), otherwise)
    });
    chosen.amount(games)
}

/// The least of the constants that most rows have.
fn mode(games: &mut Games, mut rows: Vec<(Node, Term)>) -> Term {
    let runs = by_value(games, &mut rows, |term| term);
    let of_value = |alike: &[(Node, Term)]| {
        (
            games.or(alike.iter().map(|row| row.0)),
            count(games, alike.iter().map(|row| row.0)),
            alike[0].1,
        )
    };
    let values: Vec<(Node, Term, Term)> = runs.into_iter().map(of_value).collect();
    let most = games.max(values.iter().map(|&(is_present, count, _)| (is_present, count)));
    let leaders: Vec<(Node, Term)> =
        values.into_iter().map(|(_, count, value)| (games.equal(count, most), value)).collect();
    games.min(leaders)
}

/// The second argument of the first row that is present. As a sum over the rows of rank 1, it is solved like `LIMIT 1`.
fn at_first(games: &mut Games, mut members: Vec<Member>, is_max: bool) -> Amount {
    let result = |member: &Member| {
        games.value(member.second.term).filter(|_| member.second.known == Node::TRUE)
    };
    members.sort_by(|a, b| {
        let order = games.value(a.first).cmp(&games.value(b.first));
        if is_max { order.reverse() } else { order }.then_with(|| result(b).cmp(&result(a)))
    });
    let ranks = games.running(
        Fold::Sum,
        Term::ONE,
        members.iter().map(|member| (member.counts, Term::ONE)).collect(),
        |_| false,
    );
    let is_first = |(member, rank): (&Member, Term)| {
        let leads = games.equal(rank, Term::ONE);
        (games.and([member.counts, leads, member.second.known]), member.second.term)
    };
    let rows: Vec<(Node, Term)> = members.iter().zip(ranks).map(is_first).collect();
    let known = match members.iter().all(|member| member.second.known == Node::TRUE) {
        true => games.or(members.iter().map(|member| member.counts)),
        false => games.or(rows.iter().map(|row| row.0)),
    };
    Amount { known, term: games.sum(rows) }
}

/// The statistics of pairs (y, x) in which neither is NULL.
fn of_pairs(games: &mut Games, function: Function, members: &[Member]) -> Amount {
    use Operation::{Divide, Multiply, Power, Subtract};
    let counted = |member: &Member| {
        (games.and([member.counts, member.second.known]), [member.first, member.second.term])
    };
    let mut pairs: Vec<(Node, [Term; 2])> = members.iter().map(counted).collect();
    pairs.retain(|pair| pair.0 != Node::FALSE);
    let conditions = || pairs.iter().map(|pair| pair.0);
    let covariance = |games: &mut Games, sides: [usize; 2], is_sample: bool| {
        let rows: Vec<_> =
            pairs.iter().map(|pair| (pair.0, sides.map(|side| pair.1[side]))).collect();
        let (count, term) = (count(games, conditions()), games.covariance(&rows, is_sample));
        Amount { known: games.less(if is_sample { Term::ONE } else { Term::ZERO }, count), term }
    };
    let half = Amount::of(games.constant(Number::decimal(5, -1)));
    let is_sample = matches!(function, Function::Covariance(true) | Function::Deviation(true));
    let both = covariance(games, [0, 1], is_sample);
    match function {
        Function::Covariance(_) => both,
        Function::Deviation(_) => both.with(games, Power, half),
        Function::Correlation | Function::Determination => {
            let [y, x] = [0, 1].map(|side| covariance(games, [side; 2], false));
            let spread = y.with(games, Multiply, x).with(games, Power, half);
            let correlation = both.with(games, Divide, spread);
            if function == Function::Correlation {
                correlation
            } else {
                correlation.with(games, Multiply, correlation)
            }
        }
        _ => {
            let x = covariance(games, [1, 1], false);
            let slope = both.with(games, Divide, x);
            if function == Function::Slope {
                return slope;
            }
            let [y, x] = [0, 1].map(|side| {
                let sum = games.sum(pairs.iter().map(|pair| (pair.0, pair.1[side])));
                Amount::of(mean(games, sum, conditions()))
            });
            let rise = slope.with(games, Multiply, x);
            y.with(games, Subtract, rise)
        }
    }
}
