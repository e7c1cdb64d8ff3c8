//! A question's value as a formula over the aggregates of one `GROUP BY`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{
    self as logical, BinaryExpr, Case, Expr, ExprSchemable, LogicalPlan, Operator, cast, lit, when,
};
use shapql_plans::build::columns;
use shapql_plans::inspect::{call, has_grouping_sets};
use shapql_plans::numbers::{constant, places};
use shapql_segments::{Aggregate, Formula, Metric};

use crate::question::Question;

/// The `GROUP BY` beneath a question's value.
pub(crate) struct Aggregation {
    pub(super) node: logical::Aggregate,
    /// The key of each row's answer, over the node's input.
    pub(super) keys: Vec<Expr>,
    pub metric: Metric,
    /// The metric's columns, over that input. They are doubles, but for those of distinct counts.
    pub(super) columns: Vec<Expr>,
    pub(super) resolution: f64,
    pub is_approximate: bool,
    /// Whether it aggregates any whole numbers or counts, and whether any other amounts.
    pub(super) summed_kinds: [bool; 2],
}

/// Whether an aggregate's argument is whole by its type, or is a flag such as `CASE WHEN … THEN 1.0 ELSE 0 END`.
fn is_whole(argument: &Expr, schema: &DFSchema) -> bool {
    match argument {
        Expr::Cast(conversion) => is_whole(&conversion.expr, schema),
        Expr::Case(case) => {
            let mut branches =
                case.when_then_expr.iter().map(|(_, then)| then).chain(&case.else_expr);
            branches.all(|branch| is_whole(branch, schema))
        }
        _ if let Some(number) = constant(argument) => number.fract() == 0.0,
        _ => argument
            .get_type(schema)
            .is_ok_and(|found| found.is_integer() || found == DataType::Boolean),
    }
}

/// `expr`, which is over `schema`, with what its columns stand for.
fn inlined(expr: Expr, schema: &DFSchema, meanings: &[Expr]) -> Option<Expr> {
    let replaced = expr.unalias().transform_up(|part| match &part {
        Expr::Column(column) => {
            Ok(Transformed::yes(meanings[schema.index_of_column(column)?].clone().unalias()))
        }
        _ => Ok(Transformed::no(part)),
    });
    Some(replaced.ok()?.data)
}

fn sum(left: Formula, right: Formula) -> Formula {
    Formula::Sum([left, right].into())
}

fn product(left: Formula, right: Formula) -> Formula {
    Formula::Product([left, right].into())
}

fn quotient(left: Formula, right: Formula) -> Formula {
    Formula::Quotient([left, right].into())
}

fn root(square: Formula) -> Formula {
    Formula::Power(square.into(), 0.5)
}

fn is_zero_or_null(expr: &Expr) -> bool {
    match expr {
        Expr::Cast(conversion) => is_zero_or_null(&conversion.expr),
        _ => constant(expr) == Some(0.0) || expr.as_literal().is_some_and(|value| value.is_null()),
    }
}

/// The branch of a `CASE` that only keeps a division from 0 or a sum from NULL.
fn guarded(case: &Case) -> Option<&Expr> {
    let ([(test, then)], None) = (&case.when_then_expr[..], &case.expr) else { return None };
    let tests_emptiness = match &**test {
        Expr::IsNull(_) | Expr::IsNotNull(_) => true,
        Expr::BinaryExpr(BinaryExpr {
            op: Operator::Eq | Operator::NotEq | Operator::Gt,
            left,
            right,
        }) => {
            // `CASE WHEN total > 0 THEN total END` would cut a negative total off.
            is_zero_or_null(right)
                && [Some(then), case.else_expr.as_ref()]
                    .into_iter()
                    .flatten()
                    .any(|branch| divides_by(branch, left))
        }
        _ => false,
    };
    match case.else_expr.as_deref() {
        _ if !tests_emptiness => None,
        Some(otherwise) if is_zero_or_null(then) => Some(otherwise),
        otherwise => otherwise.is_none_or(is_zero_or_null).then_some(then),
    }
}

fn divides_by(expr: &Expr, divisor: &Expr) -> bool {
    let found = expr.exists(|part| {
        Ok(matches!(part, Expr::BinaryExpr(binary) if binary.op == Operator::Divide && binary.right.column_refs() == divisor.column_refs()))
    });
    found.unwrap_or(false)
}

impl Aggregation {
    pub fn of(question: &Question) -> Option<Self> {
        question.value?;
        // Down to the aggregate, through the selects that only compute columns from its own.
        let (mut plan, mut exprs) = (&question.game, columns(&question.game));
        let node = loop {
            let (meanings, input) = match plan {
                LogicalPlan::Aggregate(node) if !has_grouping_sets(node) => break node,
                LogicalPlan::Projection(projection) => (projection.expr.clone(), &projection.input),
                LogicalPlan::SubqueryAlias(alias) => (columns(&alias.input), &alias.input),
                _ => return None,
            };
            exprs = exprs
                .into_iter()
                .map(|expr| inlined(expr, plan.schema(), &meanings))
                .collect::<Option<_>>()?;
            plan = input;
        };

        // Each answer must be one group.
        let (value, groups) = (exprs.pop()?, &columns(plan)[..node.group_expr.len()]);
        let is_of_groups = |key: &Expr| {
            key.column_refs()
                .into_iter()
                .all(|column| groups.iter().any(|group| group.try_as_col() == Some(column)))
        };
        if !groups.iter().all(|group| exprs.contains(group)) || !exprs.iter().all(is_of_groups) {
            return None;
        }
        let keys = exprs
            .into_iter()
            .map(|key| inlined(key, &node.schema, &node.group_expr))
            .collect::<Option<_>>()?;
        let metric = Metric { formula: Formula::Constant(0.0), aggregates: Vec::new() };
        let mut found = Self {
            node: node.clone(),
            keys,
            metric,
            columns: Vec::new(),
            resolution: 0.0,
            is_approximate: false,
            summed_kinds: [false; 2],
        };
        let unrounded = found.unrounded(&value);
        found.metric.formula = found.formula(unrounded)?;
        (!found.metric.aggregates.is_empty()).then_some(found)
    }

    /// `value` without an outermost `ROUND`.
    fn unrounded<'a>(&mut self, value: &'a Expr) -> &'a Expr {
        match value {
            Expr::ScalarFunction(call)
                if call.name() == "round"
                    && let Some(digits) = call.args.get(1).map_or(Some(0.0), constant) =>
            {
                self.resolution = 10f64.powf(-digits);
                &call.args[0]
            }
            _ => value,
        }
    }

    fn formula(&mut self, expr: &Expr) -> Option<Formula> {
        if let Some(number) = constant(expr) {
            return Some(Formula::Constant(number));
        }
        let data_type = expr.get_type(&self.node.schema).ok()?;
        if data_type.is_decimal() {
            // A quotient of decimals is cut short, and may then be made a percentage.
            self.resolution =
                self.resolution.max(100.0 * 10f64.powi(-i32::from(places(&data_type).max(4))));
        }
        let negated = |formula| product(Formula::Constant(-1.0), formula);
        Some(match expr {
            Expr::Alias(alias) => self.formula(&alias.expr)?,
            Expr::Column(column) => {
                let at = self
                    .node
                    .schema
                    .maybe_index_of_column(column)?
                    .checked_sub(self.node.group_expr.len())?;
                self.of_call(&self.node.aggr_expr[at].clone(), &data_type)?
            }
            Expr::Negative(inner) => negated(self.formula(inner)?),
            Expr::Cast(conversion) if data_type.is_numeric() => {
                let from = conversion.expr.get_type(&self.node.schema).ok()?;
                if from.is_numeric() && places(&data_type) < places(&from) {
                    self.resolution =
                        self.resolution.max(10f64.powi(-i32::from(places(&data_type))));
                    self.is_approximate |= data_type.is_integer();
                }
                self.formula(&conversion.expr)?
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if data_type.is_numeric() => {
                let (left, right) = (self.formula(left)?, self.formula(right)?);
                self.is_approximate |= *op == Operator::Divide && data_type.is_integer();
                match op {
                    Operator::Plus => sum(left, right),
                    Operator::Minus => sum(left, negated(right)),
                    Operator::Multiply => product(left, right),
                    Operator::Divide => quotient(left, right),
                    _ => return None,
                }
            }
            Expr::Case(case) => self.formula(guarded(case)?)?,
            Expr::ScalarFunction(call) => match (call.name(), &call.args[..]) {
                ("nullif" | "coalesce" | "nvl", [inner, zero]) if is_zero_or_null(zero) => {
                    self.formula(inner)?
                }
                ("sqrt", [square]) => root(self.formula(square)?),
                ("ln", [argument]) => Formula::Logarithm(self.formula(argument)?.into()),
                ("power", [base, exponent]) => {
                    Formula::Power(self.formula(base)?.into(), constant(exponent)?)
                }
                ("round" | "floor" | "ceil" | "trunc", [inner, ..]) => {
                    self.is_approximate = true;
                    self.formula(inner)?
                }
                _ => return None,
            },
            _ => return None,
        })
    }

    fn column(&mut self, expr: Expr) -> usize {
        self.columns.iter().position(|known| *known == expr).unwrap_or_else(|| {
            self.columns.push(expr);
            self.columns.len() - 1
        })
    }

    fn aggregate(&mut self, aggregate: Aggregate) -> Formula {
        let all = &mut self.metric.aggregates;
        Formula::Aggregate(all.iter().position(|known| *known == aggregate).unwrap_or_else(|| {
            all.push(aggregate);
            all.len() - 1
        }))
    }

    fn of_call(&mut self, expr: &Expr, result: &DataType) -> Option<Formula> {
        let call = call(expr).ok()?;
        let (name, arguments) = (call.func.name(), &call.params.args);
        let counted =
            if matches!(name, "percentile_cont") { &arguments[..1] } else { &arguments[..] };
        let is_amount = name != "count" && !is_whole(counted.first()?, self.node.input.schema());
        self.summed_kinds[usize::from(is_amount)] = true;
        self.summed_kinds[0] |= name == "avg";
        // A row counts if it passes the filter and no argument is NULL.
        let tests = counted
            .iter()
            .filter(|argument| argument.nullable(self.node.input.schema()).unwrap_or(true));
        let tests = call
            .params
            .filter
            .as_deref()
            .cloned()
            .into_iter()
            .chain(tests.map(|argument| argument.clone().is_not_null()));
        let counts = tests.reduce(Expr::and);
        let where_counted = |expr: Expr| {
            counts.clone().map_or(Some(expr.clone()), |counts| when(counts, expr).end().ok())
        };
        if call.params.distinct {
            let ("count", [argument]) = (name, &arguments[..]) else { return None };
            let column = self.column(where_counted(argument.clone())?);
            return Some(self.aggregate(Aggregate::Distinct(column)));
        }
        let mut count = || {
            let column = self.column(where_counted(lit(1.0))?);
            Some(self.aggregate(Aggregate::Sum(column)))
        };
        if name == "count" {
            return count();
        }
        let count = if name == "avg" { count() } else { None };

        let mut number = |argument: &Expr| {
            let argument = match argument.get_type(self.node.input.schema()).ok()? {
                DataType::Duration(_) => cast(argument.clone(), DataType::Int64),
                data_type => data_type.is_numeric().then(|| argument.clone())?,
            };
            // Alone, an argument is NULL just where it does not count.
            let doubles = cast(argument, DataType::Float64);
            Some(self.column(if counted.len() == 1 && call.params.filter.is_none() {
                doubles
            } else {
                where_counted(doubles)?
            }))
        };
        let (first, last) = (number(counted.first()?)?, number(counted.last()?)?);
        let is_sample = !name.ends_with("_pop");
        self.is_approximate |= result.is_integer() && matches!(name, "median" | "percentile_cont");
        Some(match name {
            "sum" => self.aggregate(Aggregate::Sum(first)),
            "avg" => quotient(self.aggregate(Aggregate::Sum(first)), count?),
            "min" | "max" => self.aggregate(Aggregate::Extreme(first, name == "max")),
            "median" => self.aggregate(Aggregate::Quantile(first, 0.5)),
            "percentile_cont" => {
                let fraction = constant(arguments.get(1)?)
                    .filter(|fraction| (0.0..=1.0).contains(fraction))?;
                let descends = call.params.order_by.first().is_some_and(|key| !key.asc);
                self.aggregate(Aggregate::Quantile(
                    first,
                    if descends { 1.0 - fraction } else { fraction },
                ))
            }
            "var" | "var_pop" | "covar_samp" | "covar_pop" => {
                self.aggregate(Aggregate::Covariance([first, last], is_sample))
            }
            "stddev" | "stddev_pop" => {
                root(self.aggregate(Aggregate::Covariance([first; 2], is_sample)))
            }
            "corr" | "regr_slope" => {
                let [both, of_last] = [[first, last], [last; 2]]
                    .map(|pair| self.aggregate(Aggregate::Covariance(pair, false)));
                match name {
                    "corr" => quotient(
                        both,
                        root(product(
                            self.aggregate(Aggregate::Covariance([first; 2], false)),
                            of_last,
                        )),
                    ),
                    _ => quotient(both, of_last),
                }
            }
            _ => return None,
        })
    }
}
