//! SQL's values and operators, NULL included, as functions of the players present.

use datafusion::logical_expr::Operator;
use shapql_lineage::Node;
use shapql_lineage::game::{Games, Number, Operation, Term};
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

impl Amount {
    /// One that is never NULL.
    pub fn of(term: Term) -> Self {
        Self { known: Node::TRUE, term }
    }

    /// A division by 0 gives NULL.
    pub fn with(self, games: &mut Games, operation: Operation, other: Self) -> Self {
        let mut known = games.and([self.known, other.known]);
        if operation == Operation::Divide {
            let is_zero = games.equal(other.term, Term::ZERO);
            known = games.and([known, !is_zero]);
        }
        Self { known, term: games.binary(operation, self.term, other.term) }
    }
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
        // The term of a NULL means nothing, so the other side's serves for both.
        let term = match (a.known, b.known) {
            (Node::FALSE, _) => b.term,
            (_, Node::FALSE) => a.term,
            _ => games.choice(condition, a.term, b.term),
        };
        Self::Amount(Amount { known, term })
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
        let mut arithmetic = |operation| Self::Amount(left.with(games, operation, right));
        let holds = match op {
            Operator::Plus => return arithmetic(Operation::Add),
            Operator::Minus => return arithmetic(Operation::Subtract),
            Operator::Multiply => return arithmetic(Operation::Multiply),
            Operator::Divide => return arithmetic(Operation::Divide),
            _ if known == Node::FALSE => Node::FALSE,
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
        let narrow = |number: f64| if bytes == 8 { number } else { f64::from(number as f32) };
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
