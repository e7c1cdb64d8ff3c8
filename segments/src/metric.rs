//! A number as a formula over aggregates, and what its form tells.

/// An aggregate of one column of a [`Table`](crate::Table), or of two.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Aggregate {
    /// A count is the sum of a column of ones.
    Sum(usize),
    /// The number of distinct values.
    Distinct(usize),
    /// The quantile at a fraction from 0 to 1.
    Quantile(usize, f64),
    /// The least value, or with `true` the greatest.
    Extreme(usize, bool),
    /// That of a population, or with `true` of a sample. The columns are NULL in the same rows.
    Covariance([usize; 2], bool),
}

/// An expression over aggregates.
#[derive(Debug, Clone, PartialEq)]
pub enum Formula {
    /// A number.
    Constant(f64),
    /// One of [`Metric::aggregates`].
    Aggregate(usize),
    /// The sum of two formulas.
    Sum(Box<[Formula; 2]>),
    /// Their product.
    Product(Box<[Formula; 2]>),
    /// The first over the second.
    Quotient(Box<[Formula; 2]>),
    /// A formula to a constant power.
    Power(Box<Formula>, f64),
    /// The natural logarithm.
    Logarithm(Box<Formula>),
}

/// What is computed from the rows of one answer.
#[derive(Debug, Clone, PartialEq)]
pub struct Metric {
    /// How the result comes from the aggregates.
    pub formula: Formula,
    /// All that the formula names.
    pub aggregates: Vec<Aggregate>,
}

/// Aggregates that are sums, each with its factor.
pub(crate) type Linear = Vec<(f64, usize)>;

/// A metric as a constant, plus sums, plus ratios of sums.
#[derive(Debug, Clone, Default)]
pub struct Additive {
    pub(crate) constant: f64,
    pub(crate) sum: Linear,
    pub(crate) ratios: Vec<[Linear; 2]>,
}

impl Additive {
    fn as_constant(&self) -> Option<f64> {
        (self.sum.is_empty() && self.ratios.is_empty()).then_some(self.constant)
    }

    fn into_linear(self) -> Option<Linear> {
        (self.constant == 0.0 && self.ratios.is_empty()).then_some(self.sum)
    }

    fn times(mut self, factor: f64) -> Self {
        self.constant *= factor;
        let dividends = self.ratios.iter_mut().flat_map(|[dividend, _]| dividend);
        for term in self.sum.iter_mut().chain(dividends) {
            term.0 *= factor;
        }
        self
    }

    /// Whether some part of it is a ratio.
    pub fn has_ratio(&self) -> bool {
        !self.ratios.is_empty()
    }
}

impl Formula {
    /// Its value, which is not finite where SQL would give NULL.
    pub(crate) fn value(&self, aggregates: &[f64]) -> f64 {
        match self {
            Self::Constant(number) => *number,
            Self::Aggregate(at) => aggregates[*at],
            Self::Sum(both) => both[0].value(aggregates) + both[1].value(aggregates),
            Self::Product(both) => both[0].value(aggregates) * both[1].value(aggregates),
            Self::Quotient(both) => both[0].value(aggregates) / both[1].value(aggregates),
            Self::Power(base, exponent) => base.value(aggregates).powf(*exponent),
            Self::Logarithm(argument) => argument.value(aggregates).ln(),
        }
    }
}

impl Metric {
    /// The metric in that form, if it has it.
    pub fn additive(&self) -> Option<Additive> {
        self.additive_form(&self.formula)
    }

    fn additive_form(&self, formula: &Formula) -> Option<Additive> {
        let operands =
            |both: &[Formula; 2]| self.additive_form(&both[0]).zip(self.additive_form(&both[1]));
        match formula {
            Formula::Constant(constant) => {
                Some(Additive { constant: *constant, ..Additive::default() })
            }
            Formula::Aggregate(at) => matches!(self.aggregates[*at], Aggregate::Sum(_))
                .then(|| Additive { sum: vec![(1.0, *at)], ..Additive::default() }),
            Formula::Sum(both) => operands(both).map(|(left, right)| Additive {
                constant: left.constant + right.constant,
                sum: [left.sum, right.sum].concat(),
                ratios: [left.ratios, right.ratios].concat(),
            }),
            Formula::Product(both) => match operands(both)? {
                (left, right) if let Some(factor) = left.as_constant() => Some(right.times(factor)),
                (left, right) => Some(left.times(right.as_constant()?)),
            },
            Formula::Quotient(both) => match operands(both)? {
                (left, right) if let Some(divisor) = right.as_constant() => {
                    (divisor != 0.0).then(|| left.times(1.0 / divisor))
                }
                (left, right) => Some(Additive {
                    ratios: vec![[left.into_linear()?, right.into_linear()?]],
                    ..Additive::default()
                }),
            },
            Formula::Power(..) | Formula::Logarithm(_) => None,
        }
    }

    /// Whether it stays the same when every row is doubled, as a rate, a quantile or a variance does.
    pub fn is_scale_free(&self) -> bool {
        !self.aggregates.is_empty() && self.degree(&self.formula) == Some(0.0)
    }

    /// Whether it is a quotient of sums or counts, or a difference of such, with no factor such as 100.
    pub fn is_plain_quotient(&self) -> bool {
        self.is_plain(&self.formula, false)
            && matches!(self.degree(&self.formula), Some(0.0) | None)
    }

    fn is_plain(&self, formula: &Formula, is_in_quotient: bool) -> bool {
        let both = |both: &[Formula; 2], is_in_quotient| {
            both.iter().all(|part| self.is_plain(part, is_in_quotient))
        };
        match formula {
            Formula::Constant(number) => number.abs() == 1.0,
            Formula::Aggregate(at) => {
                is_in_quotient
                    && matches!(self.aggregates[*at], Aggregate::Sum(_) | Aggregate::Distinct(_))
            }
            Formula::Sum(parts) | Formula::Product(parts) => both(parts, is_in_quotient),
            Formula::Quotient(parts) => both(parts, true),
            Formula::Power(..) | Formula::Logarithm(_) => false,
        }
    }

    /// Whether it is 0 or NULL where there are no rows.
    pub fn is_void_without_rows(&self) -> bool {
        let value = self.formula.value(&vec![0.0; self.aggregates.len()]);
        value == 0.0 || !value.is_finite()
    }

    /// The d for which k times the rows give k^d times the result.
    fn degree(&self, formula: &Formula) -> Option<f64> {
        let operands = |both: &[Formula; 2]| self.degree(&both[0]).zip(self.degree(&both[1]));
        match formula {
            Formula::Constant(_) => Some(0.0),
            Formula::Aggregate(at) => match self.aggregates[*at] {
                Aggregate::Sum(_) => Some(1.0),
                Aggregate::Quantile(..) | Aggregate::Covariance(..) => Some(0.0),
                Aggregate::Distinct(_) | Aggregate::Extreme(..) => None,
            },
            Formula::Sum(both) => {
                operands(both).and_then(|(left, right)| (left == right).then_some(left))
            }
            Formula::Product(both) => operands(both).map(|(left, right)| left + right),
            Formula::Quotient(both) => operands(both).map(|(left, right)| left - right),
            Formula::Power(base, exponent) => Some(self.degree(base)? * exponent),
            Formula::Logarithm(argument) => self.degree(argument).filter(|&degree| degree == 0.0),
        }
    }
}
