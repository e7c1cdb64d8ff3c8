//! SQL's functions of aggregates, as terms. Where a function has no result it gives NULL.

use std::f64::consts::E;

use datafusion::logical_expr::{Expr, Operator};
use shapql_plans::numbers::constant;

use super::terms::{Term, Terms};
use crate::Result;

fn number(value: f64) -> Term {
    Term::Literal(value.into())
}

/// `result` where `value` stands so to 0.
fn within(value: Term, op: Operator, result: impl FnOnce(Term) -> Term) -> Result<Term> {
    Ok(value.copy()?.binary(op, number(0.0)).choose(result(value), Term::NULL))
}

impl Terms<'_> {
    pub(super) fn function(&mut self, name: &str, arguments: &[Expr]) -> Result<Option<Term>> {
        Ok(Some(match (name, arguments) {
            ("coalesce" | "nvl", _) => {
                let mut result = Term::NULL;
                for argument in arguments.iter().rev() {
                    let value = self.term(argument)?;
                    result = Term::IsNull(value.copy()?.into()).choose(result, value);
                }
                result
            }
            ("nullif", [value, other]) => {
                let value = self.term(value)?;
                value.copy()?.binary(Operator::Eq, self.term(other)?).choose(Term::NULL, value)
            }
            ("abs", [value]) => {
                let value = self.term(value)?;
                let is_negative = value.copy()?.binary(Operator::Lt, Term::Literal(0.into()));
                is_negative.choose(value.copy()?.negative(), value)
            }
            ("greatest" | "least", [first, rest @ ..]) => {
                let beats = if name == "least" { Operator::Lt } else { Operator::Gt };
                let mut best = self.term(first)?;
                for other in rest {
                    let other = self.term(other)?;
                    let wins = other.copy()?.binary(beats, best.copy()?);
                    best = wins
                        .binary(Operator::Or, Term::IsNull(best.copy()?.into()))
                        .choose(other, best);
                }
                best
            }
            ("round", [value]) => Term::Round(self.term(value)?.into(), 0),
            ("round", [value, places]) => match constant(places) {
                Some(places) if places.abs() < 40.0 => {
                    Term::Round(self.term(value)?.into(), places as i8)
                }
                _ => return Ok(None),
            },
            ("trunc", [value]) => Term::Truncate(self.term(value)?.into()),
            ("floor", [value]) => Term::Floor(self.term(value)?.into()),
            ("ceil", [value]) => Term::Floor(self.term(value)?.negative().into()).negative(),
            ("signum", [value]) => {
                let value = self.term(value)?;
                let otherwise = within(value.copy()?, Operator::LtEq, |number_in| {
                    number_in.binary(Operator::Lt, number(0.0)).choose(number(-1.0), number(0.0))
                })?;
                value.binary(Operator::Gt, number(0.0)).choose(number(1.0), otherwise)
            }
            ("sqrt", [value]) => within(self.term(value)?, Operator::GtEq, |base| {
                Term::Power([base, number(0.5)].into())
            })?,
            ("exp", [value]) => Term::Power([number(E), self.term(value)?].into()),
            ("power", [value, exponent]) => {
                Term::Power([self.term(value)?, self.term(exponent)?].into())
            }
            ("ln" | "log" | "log10" | "log2", [base @ .., value]) => {
                let base = match (name, base) {
                    (_, [base]) => self.term(base)?,
                    ("ln", _) => number(E),
                    _ => number(if name == "log2" { 2.0 } else { 10.0 }),
                };
                within(self.term(value)?, Operator::Gt, |argument| {
                    Term::Logarithm([base, argument].into())
                })?
            }
            _ => return Ok(None),
        }))
    }
}
