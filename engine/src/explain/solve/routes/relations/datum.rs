//! SQL's values and operators, NULL included, as functions of the players present.

use datafusion::logical_expr::Operator;
use shapql_lineage::Node;
use shapql_lineage::game::{Games, Number, Operation, Term};
use shapql_planner::{Aggregate, Function};

/// A truth value: NULL where it is neither.
#[derive(Debug, Clone, Copy)]
pub(super) struct Truth {
    pub yes: Node,
    pub no: Node,
}

/// A number: NULL where it is not `known`, and `term` means nothing there.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Amount {
    pub known: Node,
    pub term: Term,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Datum {
    Truth(Truth),
    Amount(Amount),
}

impl Datum {
    pub const NULL: Self = Self::Amount(Amount { known: Node::FALSE, term: Term::ZERO });

    pub fn of(condition: Node) -> Self {
        Self::Truth(Truth { yes: condition, no: !condition })
    }

    /// False is 0 and true is 1, so that truth values can be compared and aggregated.
    pub fn amount(self, games: &mut Games) -> Amount {
        match self {
            Self::Amount(amount) => amount,
            Self::Truth(Truth { yes, no }) => Amount {
                known: games.or([yes, no]),
                term: games.choice(yes, Term::ONE, Term::ZERO),
            },
        }
    }

    pub fn truth(self, games: &mut Games) -> Truth {
        match self {
            Self::Truth(truth) => truth,
            Self::Amount(Amount { known, term }) => {
                let holds = games.less(Term::ZERO, term);
                Truth::within(games, known, holds)
            }
        }
    }

    pub fn choose(games: &mut Games, condition: Node, then: Self, otherwise: Self) -> Self {
        let (a, b) = (then.amount(games), otherwise.amount(games));
        let cases = [games.and([condition, a.known]), games.and([!condition, b.known])];
        let known = if a.known == b.known { a.known } else { games.or(cases) };
        Self::Amount(Amount { known, term: games.choice(condition, a.term, b.term) })
    }

    pub fn binary(games: &mut Games, left: Self, op: Operator, right: Self) -> Self {
        if matches!(op, Operator::And | Operator::Or) {
            let (a, b) = (left.truth(games), right.truth(games));
            return Self::Truth(match op {
                Operator::And => {
                    Truth { yes: games.and([a.yes, b.yes]), no: games.or([a.no, b.no]) }
                }
                _ => Truth { yes: games.or([a.yes, b.yes]), no: games.and([a.no, b.no]) },
            });
        }
        let (left, right) = (left.amount(games), right.amount(games));
        let (known, a, b) = (games.and([left.known, right.known]), left.term, right.term);
        let mut arithmetic =
            |operation, known| Self::Amount(Amount { known, term: games.binary(operation, a, b) });
        let holds = match op {
            Operator::Plus => return arithmetic(Operation::Add, known),
            Operator::Minus => return arithmetic(Operation::Subtract, known),
            Operator::Multiply => return arithmetic(Operation::Multiply, known),
            Operator::Divide => {
                let is_zero = games.equal(b, Term::ZERO);
                return Self::Amount(Amount {
                    known: games.and([known, !is_zero]),
                    term: games.binary(Operation::Divide, a, b),
                });
            }
            Operator::Lt => games.less(a, b),
            Operator::Gt => games.less(b, a),
            Operator::LtEq => !games.less(b, a),
            Operator::GtEq => !games.less(a, b),
            Operator::NotEq => !games.equal(a, b),
            _ => games.equal(a, b),
        };
        let truth = Truth::within(games, known, holds);
        if op != Operator::IsNotDistinctFrom {
            return Self::Truth(truth);
        }
        let both_null = games.and([!left.known, !right.known]);
        Self::of(games.or([truth.yes, both_null]))
    }

    /// Arithmetic that is rounded to floats of so many `bytes`, if the operands are single values.
    pub fn floating(
        games: &mut Games,
        left: Self,
        op: Operator,
        right: Self,
        bytes: usize,
    ) -> Self {
        let exact = Self::binary(games, left, op, right).amount(games);
        let narrow = |own: f64| if bytes == 8 { own } else { f64::from(own as f32) };
        let compute = |a: &Number, b: &Number| {
            let (a, b) = (narrow(a.to_nearest_f64()), narrow(b.to_nearest_f64()));
            let result = match op {
                Operator::Plus => a + b,
                Operator::Minus => a - b,
                Operator::Multiply => a * b,
                _ if b == 0.0 => 0.0,
                _ => a / b,
            };
            if bytes == 8 { Number::written(result) } else { Number::written(result as f32) }
        };
        let (a, b) = (left.amount(games).term, right.amount(games).term);
        Self::Amount(Amount { term: games.computed(a, b, &compute).unwrap_or(exact.term), ..exact })
    }
}

impl Truth {
    fn within(games: &mut Games, known: Node, holds: Node) -> Self {
        Self { yes: games.and([known, holds]), no: games.and([known, !holds]) }
    }
}

/// Rows with the same value as one row, which is present if any of them is.
pub(super) fn merge<T: Copy + Ord>(games: &mut Games, mut rows: Vec<(Node, T)>) -> Vec<(Node, T)> {
    rows.sort_by_key(|row| row.1);
    rows.chunk_by(|a, b| a.1 == b.1)
        .map(|alike| (games.or(alike.iter().map(|row| row.0)), alike[0].1))
        .collect()
}

/// An aggregate of `rows`, each with the condition for its presence. For [`Function::Only`] no two
/// of them may be present together.
pub(super) fn aggregate(
    games: &mut Games,
    Aggregate { function, distinct }: Aggregate,
    rows: Vec<(Node, Amount)>,
) -> Amount {
    let rows =
        rows.into_iter().map(|(present, value)| (games.and([present, value.known]), value.term));
    let mut rows: Vec<(Node, Term)> = rows.filter(|row| row.0 != Node::FALSE).collect();
    let known = if function == Function::Count {
        Node::TRUE
    } else {
        games.or(rows.iter().map(|row| row.0))
    };
    if distinct {
        rows = merge(games, rows);
    }
    let ones = rows.iter().map(|row| (row.0, Term::ONE));
    let term = match function {
        Function::Count => games.sum(ones),
        Function::Sum => games.sum(rows),
        Function::Average => {
            let (count, sum) = (games.sum(ones), games.sum(rows));
            games.binary(Operation::Divide, sum, count)
        }
        Function::Min => games.min(rows),
        Function::Max => games.max(rows),
        Function::Only => {
            let last = rows.pop().map_or(Term::ZERO, |row| row.1);
            rows.iter().fold(last, |otherwise, row| games.choice(row.0, row.1, otherwise))
        }
    };
    Amount { known, term }
}
