//! The expressions that the engine evaluates, because they depend on the players present.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{BinaryExpr, Case, Expr, Operator, ident, lit};
use serde::{Deserialize, Serialize};
use shapql_plans::numbers::places;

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
    Literal(#[serde(with = "shapql_plans::wire::scalar")] ScalarValue),
    /// Whether this lookup of the branch finds a row.
    Exists(usize),
    /// A lookup of the branch, and an aggregate of its relation.
    Aggregate(usize, usize),
    /// The result of a lookup's window, at the row itself.
    Window(usize),
    /// `NOT`.
    Not(Box<Term>),
    /// `IS NULL`.
    IsNull(Box<Term>),
    /// AND, OR, a comparison, or `+ - * /` over the rationals.
    Binary(Box<Term>, #[serde(with = "shapql_plans::wire::operator")] Operator, Box<Term>),
    /// The second if the first is true, else the third.
    If(Box<[Term; 3]>),
    /// Rounded to this many places, halves away from zero.
    Round(Box<Term>, i8),
    /// Rounded toward zero.
    Truncate(Box<Term>),
    /// Rounded down.
    Floor(Box<Term>),
    /// The first to the power of the second.
    Power(Box<[Term; 2]>),
    /// The logarithm of the second, to the base of the first.
    Logarithm(Box<[Term; 2]>),
    /// `+ - * /` as floats of this many bytes do them, where the operands are single values.
    Floating(Box<Term>, #[serde(with = "shapql_plans::wire::operator")] Operator, Box<Term>, usize),
}

impl Term {
    pub(crate) const NULL: Self = Self::Literal(ScalarValue::Null);

    pub(crate) fn binary(self, op: Operator, right: Self) -> Self {
        Self::Binary(self.into(), op, right.into())
    }

    pub(super) fn choose(self, then: Self, otherwise: Self) -> Self {
        Self::If([self, then, otherwise].into())
    }

    pub(super) fn negative(self) -> Self {
        Self::Literal((-1).into()).binary(Operator::Multiply, self)
    }

    /// Cut toward zero, after this many places.
    fn cut(self, places: i8) -> Self {
        let unit = Self::Literal(ScalarValue::Decimal128(Some(1), 38, places));
        Self::Truncate(self.binary(Operator::Divide, unit.clone()).into())
            .binary(Operator::Multiply, unit)
    }

    /// The columns that it reads.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.parts().filter_map(|part| if let Self::Column(at) = part { Some(*at) } else { None })
    }

    fn parts(&self) -> impl Iterator<Item = &Self> {
        let mut pending = vec![self];
        let next = move || {
            let part = pending.pop()?;
            match part {
                Self::Not(inner)
                | Self::IsNull(inner)
                | Self::Round(inner, _)
                | Self::Truncate(inner)
                | Self::Floor(inner) => pending.push(inner),
                Self::Binary(a, _, b) | Self::Floating(a, _, b, _) => pending.extend([&**a, &**b]),
                Self::If(parts) => pending.extend(&**parts),
                Self::Power(parts) | Self::Logarithm(parts) => pending.extend(&**parts),
                Self::Column(_)
                | Self::Literal(_)
                | Self::Exists(_)
                | Self::Aggregate(..)
                | Self::Window(_) => {}
            }
            Some(part)
        };
        std::iter::from_fn(next)
    }

    /// Fails for a term that is too large to copy.
    pub(super) fn copy(&self) -> Result<Self> {
        if self.parts().count() > MAX_SIZE {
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
    symbols: Vec<(&'a str, Term)>,
    /// For each lookup, the functions of its extremes that DataFusion computes for every row.
    pub functions: Vec<Vec<(&'a str, Expr)>>,
    /// Whether even plain arithmetic on doubles is left to the engine, which does not round.
    exact: bool,
    /// Whether DataFusion would round a quotient of decimals that a term keeps exact.
    pub divides_decimals: bool,
    /// Set within a condition that has no aggregate. It must be decided as the query decides it.
    rounds_as_the_query: bool,
    /// Set within the comparison with an answer's key, which has its quotients cut as the query cuts them.
    matches_key: bool,
}

/// An expression of one symbol, with `value` in its place.
pub(super) fn substituted(expr: &Expr, value: &Expr) -> Result<Expr> {
    let replace = |part| {
        Ok(if let Expr::Column(_) = part {
            Transformed::yes(value.clone())
        } else {
            Transformed::no(part)
        })
    };
    Ok(expr.clone().transform_up(replace)?.data)
}

impl<'a> Terms<'a> {
    /// `lookups` has the symbols of each lookup.
    pub fn new<'b>(
        program: &'a Program,
        columns: Vec<Expr>,
        exact: bool,
        lookups: impl Iterator<Item = &'b Vec<&'b str>>,
    ) -> Self {
        let (mut symbols, mut functions) = (Vec::new(), Vec::new());
        for (lookup, names) in lookups.enumerate() {
            let mut aggregates = 0..;
            symbols.extend(
                names.iter().filter_map(|&name| program.symbols.get_key_value(name)).map(
                    |(name, symbol)| match symbol.meaning {
                        Meaning::Exists => (&name[..], Term::Exists(lookup)),
                        Meaning::Window(_) => (&name[..], Term::Window(lookup)),
                        _ => (
                            &name[..],
                            Term::Aggregate(lookup, aggregates.next().unwrap_or_default()),
                        ),
                    },
                ),
            );
            functions.push(Vec::new());
        }
        Self {
            program,
            columns,
            symbols,
            functions,
            exact,
            divides_decimals: false,
            rounds_as_the_query: false,
            matches_key: false,
        }
    }

    /// Any function of one MIN or MAX is its result in the row that has that extreme.
    fn at_extreme(&mut self, expr: &Expr, data_type: &DataType) -> Result<Term> {
        let columns = Vec::from_iter(expr.column_refs());
        let is_extreme = |name: &str| matches!(&self.program.symbols[name].meaning, Meaning::Aggregate { function, .. } if matches!(function.name(), "min" | "max"));
        let found = self.symbols.iter().find(|symbol| {
            matches!(columns[..], [only] if only.name == symbol.0) && is_extreme(symbol.0)
        });
        let Some((name, extreme @ Term::Aggregate(lookup, _))) =
            found.filter(|_| is_ordered(data_type)).cloned()
        else {
            return opaque(construct(expr));
        };
        let before = self
            .symbols
            .iter()
            .filter(|symbol| matches!(symbol.1, Term::Aggregate(other, _) if other == lookup))
            .count();
        let result = Term::Aggregate(lookup, before + self.functions[lookup].len());
        self.functions[lookup].push((name, expr.clone()));
        let null = lit(ScalarValue::try_from(self.program.data_type(&ident(name))?)?);
        Ok(Term::IsNull(extreme.into()).choose(self.term(&substituted(expr, &null)?)?, result))
    }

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
                None if is_symbolic => return self.at_extreme(expr, &data_type),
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

    /// Whether a symbol is an aggregate that divides.
    fn is_quotient(&self, symbol: &str) -> bool {
        let aggregate = match &self.program.symbols[symbol].meaning {
            Meaning::Window(window) => window.aggregate.as_ref(),
            meaning => Some(meaning),
        };
        matches!(aggregate, Some(Meaning::Aggregate { function, .. }) if matches!(function.name(), "avg" | "median"))
    }

    fn has_aggregate(&self, expr: &Expr) -> bool {
        let is_aggregate = |name| {
            matches!(
                self.program.symbols[name].meaning,
                Meaning::Aggregate { .. } | Meaning::Window(_)
            )
        };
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
                let is_cut = symbol.is_some()
                    && self.matches_key
                    && !data_type.is_floating()
                    && self.is_quotient(&column.name);
                return Ok(symbol.map(|(_, term)| {
                    if is_cut { term.clone().cut(places(data_type)) } else { term.clone() }
                }));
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
        // Dates and times are counts of their unit.
        let is_in_one_unit = match (
            self.program.data_type(&binary.left)?,
            self.program.data_type(&binary.right)?,
            data_type,
        ) {
            (DataType::Date32, DataType::Date32, DataType::Int64) => true,
            (DataType::Timestamp(a, _), DataType::Timestamp(b, _), DataType::Duration(c)) => {
                a == b && b == *c
            }
            _ => false,
        };
        let applies = match binary.op {
            Minus if is_in_one_unit => true,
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
        let around = self.matches_key;
        self.matches_key |= binary.op == IsNotDistinctFrom;
        let (left, right) = (self.term(&binary.left)?, self.term(&binary.right)?);
        self.matches_key = around;
        let whole = |left: Term, right: Term| Term::Truncate(left.binary(Divide, right).into());
        let (is_quotient, rounds) =
            (binary.op == Divide && data_type.is_decimal(), self.rounds_as_the_query);
        self.divides_decimals |= is_quotient && !rounds;
        Ok(Some(match binary.op {
            Divide if is_quotient && (rounds || around) => {
                left.binary(Divide, right).cut(places(data_type))
            }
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
        // A duration is a count of its unit.
        let is_count = matches!((&from, to), (DataType::Duration(_), DataType::Int64));
        if from == *to || from.is_string() && to.is_string() || from == DataType::Null || is_count {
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
