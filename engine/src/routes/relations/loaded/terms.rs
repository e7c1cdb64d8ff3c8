//! The planner's terms at one row.

use datafusion::arrow::array::Array;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use shapql_lineage::Node;
use shapql_lineage::game::{Operation, Rounding};
use shapql_planner::Term;

use super::{Builder, Lookup, Scope};
use crate::columns::Values;
use crate::error::Outcome;
use crate::routes::relations::datum::{Amount, Datum, Truth};

impl Scope {
    /// Whether an argument is a column or 1, and its filter depends on no player.
    pub fn is_plain(&self, argument: &Term, filter: &Term) -> bool {
        let is_plain_filter = match filter {
            Term::Binary(a, Operator::And, b) => {
                self.is_plain(argument, a) && self.is_plain(argument, b)
            }
            Term::Column(at) => matches!(self.columns[*at], Values::Truths(_)),
            other => matches!(other, Term::Literal(ScalarValue::Boolean(Some(true)))),
        };
        is_plain_filter
            && matches!(argument, Term::Column(_) | Term::Literal(ScalarValue::Int32(Some(1))))
    }

    /// Whether a row passes such a filter.
    #[inline]
    pub fn passes(&self, filter: &Term, row: usize) -> bool {
        match filter {
            Term::Binary(a, _, b) => self.passes(a, row) && self.passes(b, row),
            Term::Column(at) if let Values::Truths(truths) = &self.columns[*at] => {
                truths.value(row) && truths.is_valid(row)
            }
            _ => true,
        }
    }

    pub fn holds(&mut self, builder: &mut Builder, term: &Term, row: usize) -> Outcome<Node> {
        Ok(self.evaluate(builder, term, row)?.truth(&mut builder.games).yes)
    }

    pub fn evaluate(&mut self, builder: &mut Builder, term: &Term, row: usize) -> Outcome<Datum> {
        let round = |scope: &mut Self, builder: &mut Builder, inner, rounding| -> Outcome<Datum> {
            let Amount { known, term } =
                scope.evaluate(builder, inner, row)?.amount(&mut builder.games);
            Ok(Datum::Amount(Amount { known, term: builder.games.round(rounding, term) }))
        };
        Ok(match term {
            Term::Column(at) => read(builder, &self.columns[*at], row)?,
            Term::Literal(ScalarValue::Boolean(Some(truth))) => {
                Datum::of(if *truth { Node::TRUE } else { Node::FALSE })
            }
            Term::Literal(value) if let Some(&known) = builder.literals.get(value) => known,
            Term::Literal(value) => {
                let datum = read(builder, &Values::new(&value.to_array()?)?, 0)?;
                *builder.literals.entry(value.clone()).or_insert(datum)
            }
            Term::Exists(lookup) => {
                let Lookup { other, codes, .. } = &mut self.lookups[*lookup];
                Datum::of(other.exists(builder, codes[row])?)
            }
            Term::Aggregate(lookup, at) => {
                let Lookup { other, codes, .. } = &mut self.lookups[*lookup];
                Datum::Amount(other.aggregate(builder, codes[row], *at)?)
            }
            Term::Window(lookup) => {
                let Lookup { other, codes, numbers } = &mut self.lookups[*lookup];
                Datum::Amount(match numbers.get(row) {
                    Some(&number) => other.window(builder, codes[row], number)?,
                    None => other.aggregate(builder, codes[row], 0)?,
                })
            }
            Term::Not(inner) => {
                let Truth { yes, no } =
                    self.evaluate(builder, inner, row)?.truth(&mut builder.games);
                Datum::Truth(Truth { yes: no, no: yes })
            }
            Term::IsNull(inner) => {
                Datum::of(!self.evaluate(builder, inner, row)?.amount(&mut builder.games).known)
            }
            Term::Binary(left, op, right) => match (self.evaluate(builder, left, row)?, op) {
                // The other side may be a large subquery that this row has no need of.
                (settled @ Datum::Truth(Truth { no: Node::TRUE, .. }), Operator::And)
                | (settled @ Datum::Truth(Truth { yes: Node::TRUE, .. }), Operator::Or) => settled,
                (left, _) => {
                    let right = self.evaluate(builder, right, row)?;
                    Datum::binary(&mut builder.games, left, *op, right)
                }
            },
            Term::Floating(left, op, right, bytes) => {
                let (left, right) =
                    (self.evaluate(builder, left, row)?, self.evaluate(builder, right, row)?);
                Datum::floating(&mut builder.games, left, *op, right, *bytes)
            }
            Term::Power(parts) | Term::Logarithm(parts) => {
                let operation =
                    if let Term::Power(_) = term { Operation::Power } else { Operation::Logarithm };
                let a = self.evaluate(builder, &parts[0], row)?.amount(&mut builder.games);
                let b = self.evaluate(builder, &parts[1], row)?.amount(&mut builder.games);
                Datum::Amount(a.with(&mut builder.games, operation, b))
            }
            Term::If(parts) => match self.holds(builder, &parts[0], row)? {
                Node::TRUE => self.evaluate(builder, &parts[1], row)?,
                Node::FALSE => self.evaluate(builder, &parts[2], row)?,
                condition => {
                    let (then, otherwise) = (
                        self.evaluate(builder, &parts[1], row)?,
                        self.evaluate(builder, &parts[2], row)?,
                    );
                    Datum::choose(&mut builder.games, condition, then, otherwise)
                }
            },
            Term::Round(inner, places) => round(self, builder, inner, Rounding::Places(*places))?,
            Term::Truncate(inner) => round(self, builder, inner, Rounding::Truncate)?,
            Term::Floor(inner) => round(self, builder, inner, Rounding::Floor)?,
        })
    }
}

fn read(builder: &mut Builder, column: &Values, row: usize) -> Outcome<Datum> {
    if let Values::Truths(truths) = column
        && truths.is_valid(row)
    {
        return Ok(Datum::of(if truths.value(row) { Node::TRUE } else { Node::FALSE }));
    }
    let number = column.get(row, &builder.texts)?;
    Ok(number
        .map_or(Datum::NULL, |number| Datum::Amount(Amount::of(builder.games.constant(number)))))
}
