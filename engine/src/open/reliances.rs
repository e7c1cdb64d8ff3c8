//! What a plan does that a database may do in its own way, so that only the notes that matter to it are told.

use std::collections::HashSet;
use std::net::IpAddr;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Distinct, Expr, ExprSchemable, LogicalPlan, Operator};
use shapql_datasets::Reliance;

#[derive(Debug, Default)]
pub(crate) struct Reliances {
    /// Each with a column's name in lower case.
    of_columns: HashSet<(Reliance, String)>,
    others: HashSet<Reliance>,
}

/// Whether a text has the digits of a UUID, but not in lower case with four hyphens.
fn is_odd_uuid(text: &str) -> bool {
    let digits = text.replace(['-', '{', '}'], "");
    digits.len() == 32
        && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
        && (text.len() != 36 || text != text.to_lowercase())
}

fn text(expr: &Expr) -> Option<&str> {
    expr.as_literal()?.try_as_str()?
}

fn needs_double(expr: &Expr) -> bool {
    let number = expr.as_literal().filter(|value| value.data_type().is_numeric());
    matches!(
        number.map(|number| number.cast_to(&DataType::Float64)),
        Some(Ok(ScalarValue::Float64(Some(number)))) if f64::from(number as f32) != number
    )
}

/// Whether a text is the address of a host or of a network card, as PostgreSQL writes those.
fn is_usual_address(text: &str) -> bool {
    let is_byte = |part: &str| {
        part.len() == 2 && part.bytes().all(|digit| b"0123456789abcdef".contains(&digit))
    };
    text.parse::<IpAddr>().is_ok_and(|address| address.to_string() == text)
        || text.split(':').count() == 6 && text.split(':').all(is_byte)
}

impl Reliances {
    pub fn has(&self, reliance: Reliance, column: &str) -> bool {
        self.others.contains(&reliance)
            || self.of_columns.contains(&(reliance, column.to_lowercase()))
            || reliance == Reliance::Order && self.has(Reliance::Collation, column)
    }

    fn note<'a>(&mut self, reliance: Reliance, exprs: impl IntoIterator<Item = &'a Expr>) {
        let columns = exprs.into_iter().flat_map(Expr::column_refs);
        self.of_columns.extend(columns.map(|column| (reliance, column.name.to_lowercase())));
    }

    fn order<'a>(&mut self, exprs: impl IntoIterator<Item = &'a Expr>) {
        self.note(Reliance::Collation, exprs);
    }

    fn compare(&mut self, column: &Expr, op: Operator, constant: &Expr) {
        let is_equation = matches!(op, Operator::Eq | Operator::NotEq);
        let is_odd_address = text(constant).is_some_and(|text| !is_usual_address(text));
        let is_date = text(constant).is_some_and(|text| text.len() == "2024-01-31".len());
        for (reliance, matters) in [
            (Reliance::Collation, !is_equation),
            (Reliance::Spelling, is_equation && is_odd_address),
            (
                Reliance::Midnight,
                is_date
                    && !matches!(op, Operator::Lt | Operator::GtEq)
                    && column.try_as_col().is_some(),
            ),
            (Reliance::Precision, needs_double(constant) && column.try_as_col().is_some()),
        ] {
            self.note(reliance, matters.then_some(column));
        }
    }

    fn see(&mut self, expr: &Expr, schema: &DFSchema) {
        use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
        let is_decimal = || expr.get_type(schema).is_ok_and(|data_type| data_type.is_decimal());
        match expr {
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: op @ (Eq | NotEq | Lt | LtEq | Gt | GtEq),
                right,
            }) => {
                self.compare(left, *op, right);
                self.compare(right, op.swap().unwrap_or(*op), left);
            }
            Expr::InList(test) => {
                test.list.iter().for_each(|item| self.compare(&test.expr, Eq, item))
            }
            Expr::Between(test) => {
                self.compare(&test.expr, GtEq, &test.low);
                self.compare(&test.expr, LtEq, &test.high);
            }
            Expr::ScalarFunction(call) if ["greatest", "least"].contains(&call.name()) => {
                self.order(&call.args)
            }
            Expr::WindowFunction(window) => {
                self.order(window.params.order_by.iter().map(|key| &key.expr));
                self.note(Reliance::Grouping, &window.params.partition_by);
            }
            Expr::AggregateFunction(call) => {
                let (name, arguments) = (call.func.name(), &call.params.args);
                self.order(call.params.order_by.iter().map(|key| &key.expr));
                self.order(arguments.iter().filter(|_| ["min", "max"].contains(&name)));
                self.note(Reliance::Grouping, arguments.iter().filter(|_| call.params.distinct));
                self.others.extend((name == "avg" && is_decimal()).then_some(Reliance::Quotient));
            }
            Expr::BinaryExpr(BinaryExpr { op: Operator::Divide, .. }) => {
                self.others.extend(is_decimal().then_some(Reliance::Quotient))
            }
            Expr::Like(test) => {
                self.others.insert(Reliance::Padding);
                let has_letters = text(&test.pattern)
                    .is_none_or(|pattern| pattern.bytes().any(|byte| byte.is_ascii_alphabetic()));
                // `lower(name) LIKE 'a%'` takes care of the case itself.
                if has_letters && !test.case_insensitive && test.expr.try_as_col().is_some() {
                    self.note(Reliance::Pattern, [&*test.expr]);
                }
            }
            Expr::Literal(ScalarValue::Utf8(Some(text)), _) => {
                self.others.extend(
                    text.ends_with(' ')
                        .then_some(Reliance::Padding)
                        .into_iter()
                        .chain(is_odd_uuid(text).then_some(Reliance::Uuid)),
                );
            }
            _ => {}
        }
    }

    pub fn add(&mut self, plan: &LogicalPlan) {
        // A sort decides which rows there are only under a limit.
        let mut has_limit = false;
        let walk = plan.apply_with_subqueries(|node| {
            has_limit |= matches!(node, LogicalPlan::Limit(_));
            match node {
                LogicalPlan::Sort(sort) => self.note(
                    if has_limit { Reliance::Collation } else { Reliance::Order },
                    sort.expr.iter().map(|key| &key.expr),
                ),
                LogicalPlan::Aggregate(groups) => self.note(Reliance::Grouping, &groups.group_expr),
                LogicalPlan::Distinct(Distinct::All(rows)) => {
                    let columns: Vec<Expr> = rows.schema().iter().map(Expr::from).collect();
                    self.note(Reliance::Grouping, &columns);
                }
                _ => {}
            }
            let schema = node.inputs().first().map_or(node.schema(), |input| input.schema());
            node.apply_expressions(|expr| {
                expr.apply(|part| {
                    self.see(part, schema);
                    Ok(TreeNodeRecursion::Continue)
                })
            })
        });
        walk.expect("no step fails");
    }
}
