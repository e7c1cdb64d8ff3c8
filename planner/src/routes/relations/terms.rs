//! The expressions that the engine evaluates, because they depend on the players present.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Case, Expr, Operator};
use serde::{Deserialize, Serialize};

use crate::plans::numbers::{constant, places};
use crate::routes::division_by_zero::null_for_division_by_zero;
use crate::rules::{Meaning, Program};
use crate::{Result, opaque};

/// An operand that is used twice is copied, so a short text can double a term again and again.
const MAX_SIZE: usize = 100_000;

/// An expression over a possible row, with SQL's NULLs.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Term {
    /// A column of the branch's plan.
    Column(usize),
    /// A number, a truth value or NULL.
    Literal(#[serde(with = "crate::plans::wire::scalar")] ScalarValue),
    /// Whether this lookup of the branch finds a row.
    Exists(usize),
    /// A lookup of the branch, and an aggregate of its relation.
    Aggregate(usize, usize),
    /// `NOT`.
    Not(Box<Term>),
    /// `IS NULL`.
    IsNull(Box<Term>),
    /// AND, OR, a comparison, or `+ - * /` over the rationals.
    Binary(Box<Term>, #[serde(with = "crate::plans::wire::operator")] Operator, Box<Term>),
    /// The second if the first is true, else the third.
    If(Box<[Term; 3]>),
    /// Rounded to this many places, halves away from zero.
    Round(Box<Term>, i8),
    /// Rounded toward zero.
    Truncate(Box<Term>),
    /// `+ - * /` as floats of this many bytes do them, where the operands are single values.
    Floating(Box<Term>, #[serde(with = "crate::plans::wire::operator")] Operator, Box<Term>, usize),
}

impl Term {
    pub(crate) const NULL: Self = Self::Literal(ScalarValue::Null);

    pub(crate) fn binary(self, op: Operator, right: Self) -> Self {
        Self::Binary(self.into(), op, right.into())
    }

    fn choose(self, then: Self, otherwise: Self) -> Self {
        Self::If([self, then, otherwise].into())
    }

    fn negative(self) -> Self {
        Self::Literal((-1).into()).binary(Operator::Multiply, self)
    }

    /// Cut toward zero, after this many places.
    fn cut(self, places: i8) -> Self {
        let unit = Self::Literal(ScalarValue::Decimal128(Some(1), 38, places));
        Self::Truncate(self.binary(Operator::Divide, unit.clone()).into())
            .binary(Operator::Multiply, unit)
    }

    fn size(&self) -> usize {
        let mut pending = vec![self];
        let next = || {
            match pending.pop()? {
                Self::Not(own) | Self::IsNull(own) | Self::Round(own, _) | Self::Truncate(own) => {
                    pending.push(own)
                }
                Self::Binary(a, _, b) | Self::Floating(a, _, b, _) => pending.extend([&**a, &**b]),
                Self::If(parts) => pending.extend(&**parts),
                Self::Column(_) | Self::Literal(_) | Self::Exists(_) | Self::Aggregate(..) => {}
            }
            Some(())
        };
        std::iter::from_fn(next).count()
    }

    /// Fails for a term that is too large to copy.
    fn copy(&self) -> Result<Self> {
        if self.size() > MAX_SIZE {
            return opaque("so deep a nest of functions over an aggregate or a subquery");
        }
        Ok(self.clone())
    }

    fn not_if(self, negate: bool) -> Self {
        if negate { Self::Not(self.into()) } else { self }
    }
}

/// Writes expressions as terms, and collects their plain parts as columns.
pub(crate) struct Terms<'a> {
    pub program: &'a Program,
    pub columns: Vec<Expr>,
    pub symbols: Vec<(&'a str, Term)>,
    /// Whether even plain arithmetic on doubles is left to the engine, which does not round.
    pub exact: bool,
    /// Whether DataFusion would round a quotient of decimals that a term keeps exact.
    pub divides_decimals: bool,
    /// Set within a condition that has no aggregate. It must be decided as the query decides it.
    pub rounds_as_the_query: bool,
}

impl Terms<'_> {
    /// The index of a column for a plain expression.
    pub fn column(&mut self, expr: &Expr) -> Result<usize> {
        let expr = null_for_division_by_zero(self.program, expr)?;
        let known = self.columns.iter().position(|column| *column == expr);
        Ok(known.unwrap_or_else(|| {
            self.columns.push(expr);
            self.columns.len() - 1
        }))
    }

    pub fn term(&mut self, expr: &Expr) -> Result<Term> {
        let data_type = self.program.data_type(expr)?;
        let is_symbolic = self.program.is_symbolic(expr);
        let around = self.rounds_as_the_query;
        if is_symbolic || self.exact && data_type.is_floating() && !around {
            self.rounds_as_the_query |= data_type == DataType::Boolean && !self.has_aggregate(expr);
            let term = stacker::maybe_grow(1 << 20, 8 << 20, || self.compound(expr, &data_type));
            self.rounds_as_the_query = around;
            match term? {
                Some(term) => return Ok(term),
                None if is_symbolic => return opaque(construct(expr)),
                None => {}
            }
        }
        if !is_ordered(&data_type) {
            return opaque(format!(
                "a value of type {data_type} beside an aggregate or a subquery"
            ));
        }
        Ok(match expr {
            Expr::Literal(value, _) if data_type.is_numeric() || data_type == DataType::Boolean => {
                Term::Literal(value.clone())
            }
            _ => Term::Column(self.column(expr)?),
        })
    }

    fn has_aggregate(&self, expr: &Expr) -> bool {
        let is_aggregate =
            |name| matches!(self.program.symbols[name].meaning, Meaning::Aggregate { .. });
        self.program.symbols_in([expr]).into_iter().any(is_aggregate)
    }

    fn compound(&mut self, expr: &Expr, data_type: &DataType) -> Result<Option<Term>> {
        use Operator::{And, Eq, GtEq, IsNotDistinctFrom, LtEq, Or};
        let mut is = |inner: &Expr, value: bool, negate: bool| -> Result<Term> {
            let value = Term::Literal(value.into());
            Ok(self.term(inner)?.binary(IsNotDistinctFrom, value).not_if(negate))
        };
        Ok(Some(match expr {
            Expr::IsTrue(inner) => is(inner, true, false)?,
            Expr::IsNotTrue(inner) => is(inner, true, true)?,
            Expr::IsFalse(inner) => is(inner, false, false)?,
            Expr::IsNotFalse(inner) => is(inner, false, true)?,
            Expr::Column(column) => {
                let symbol = self.symbols.iter().find(|(name, _)| *name == column.name);
                return Ok(symbol.map(|(_, term)| term.clone()));
            }
            Expr::Not(inner) => self.term(inner)?.not_if(true),
            Expr::Negative(inner) => self.term(inner)?.negative(),
            Expr::IsNull(inner) | Expr::IsUnknown(inner) => Term::IsNull(self.term(inner)?.into()),
            Expr::IsNotNull(inner) | Expr::IsNotUnknown(inner) => {
                Term::IsNull(self.term(inner)?.into()).not_if(true)
            }
            Expr::BinaryExpr(binary) => return self.binary(binary, data_type),
            Expr::Between(test) => {
                let value = self.term(&test.expr)?;
                let above = value.copy()?.binary(GtEq, self.term(&test.low)?);
                above.binary(And, value.binary(LtEq, self.term(&test.high)?)).not_if(test.negated)
            }
            Expr::InList(test) => {
                let (value, mut any) = (self.term(&test.expr)?, Term::Literal(false.into()));
                for item in &test.list {
                    any = any.binary(Or, value.copy()?.binary(Eq, self.term(item)?));
                }
                any.not_if(test.negated)
            }
            Expr::Case(case) => self.case(case)?,
            Expr::Cast(cast) => return self.cast(&cast.expr, data_type),
            Expr::ScalarFunction(call) => return self.function(call.name(), &call.args),
            _ => return Ok(None),
        }))
    }

    fn binary(&mut self, binary: &BinaryExpr, data_type: &DataType) -> Result<Option<Term>> {
        use Operator::*;
        let is_number = |expr: &Expr| self.program.data_type(expr).is_ok_and(|t| t.is_numeric());
        let applies = match binary.op {
            Plus | Minus | Multiply | Divide | Modulo => {
                is_number(&binary.left) && is_number(&binary.right)
            }
            And | Or | Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom => {
                true
            }
            _ => false,
        };
        if !applies {
            return Ok(None);
        }
        let (left, right) = (self.term(&binary.left)?, self.term(&binary.right)?);
        let whole = |left: Term, right: Term| Term::Truncate(left.binary(Divide, right).into());
        let (is_quotient, rounds) =
            (binary.op == Divide && data_type.is_decimal(), self.rounds_as_the_query);
        self.divides_decimals |= is_quotient && !rounds;
        Ok(Some(match binary.op {
            Divide if is_quotient && rounds => left.binary(Divide, right).cut(places(data_type)),
            Plus | Minus | Multiply | Divide if rounds && data_type.is_floating() => {
                let bytes = data_type.primitive_width().unwrap_or(8);
                Term::Floating(left.into(), binary.op, right.into(), bytes)
            }
            Divide if data_type.is_integer() => whole(left, right),
            Modulo => {
                left.copy()?.binary(Minus, whole(left, right.copy()?).binary(Multiply, right))
            }
            IsDistinctFrom => left.binary(IsNotDistinctFrom, right).not_if(true),
            op => left.binary(op, right),
        }))
    }

    fn case(&mut self, case: &Case) -> Result<Term> {
        let mut result = case.else_expr.as_ref().map_or(Ok(Term::NULL), |expr| self.term(expr))?;
        for (test, then) in case.when_then_expr.iter().rev() {
            let test = match &case.expr {
                Some(subject) => self.term(&(**subject).clone().eq((**test).clone()))?,
                None => self.term(test)?,
            };
            result = test.choose(self.term(then)?, result);
        }
        Ok(result)
    }

    fn cast(&mut self, inner: &Expr, to: &DataType) -> Result<Option<Term>> {
        let from = self.program.data_type(inner)?;
        if from == *to || from.is_string() && to.is_string() || from == DataType::Null {
            return self.term(inner).map(Some);
        }
        if !to.is_numeric() || !(from.is_numeric() || from == DataType::Boolean) {
            return Ok(None);
        }
        let term = self.term(inner)?;
        Ok(Some(match (places(&from), places(to)) {
            _ if from == DataType::Boolean => {
                let zero = term.copy()?.not_if(true).choose(Term::Literal(0.into()), Term::NULL);
                term.choose(Term::Literal(1.into()), zero)
            }
            (from, to) if to >= from => term,
            _ if to.is_integer() => Term::Truncate(term.into()),
            (_, to) => Term::Round(term.into(), to),
        }))
    }

    fn function(&mut self, name: &str, arguments: &[Expr]) -> Result<Option<Term>> {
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
            _ => return Ok(None),
        }))
    }
}

/// Whether the engine can compare values of this type.
fn is_ordered(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => is_ordered(values),
        DataType::Interval(_) => false,
        DataType::Boolean | DataType::Null => true,
        other => other.is_numeric() || other.is_string() || other.is_temporal(),
    }
}

fn construct(expr: &Expr) -> String {
    let name = match expr {
        Expr::ScalarFunction(call) => format!("{}()", call.name()),
        Expr::BinaryExpr(binary) => format!("the operator {}", binary.op),
        Expr::Cast(cast) => format!("a cast to {}", cast.field.data_type()),
        other => other.variant_name().to_uppercase(),
    };
    format!("{name} over an aggregate or a subquery")
}
