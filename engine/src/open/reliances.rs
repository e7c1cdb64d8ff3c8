//! What a plan does that a database may do in its own way, so that only the notes that matter to it are told.

use std::collections::HashSet;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};
use shapql_datasets::Reliance;

#[derive(Debug, Default)]
pub(crate) struct Reliances {
    /// In lower case.
    ordered_columns: HashSet<String>,
    others: HashSet<Reliance>,
}

/// Whether a text has the digits of a UUID, but not in lower case with four hyphens.
fn is_odd_uuid(text: &str) -> bool {
    let digits = text.replace(['-', '{', '}'], "");
    digits.len() == 32
        && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
        && (text.len() != 36 || text != text.to_lowercase())
}

impl Reliances {
    pub fn has(&self, reliance: Reliance, column: &str) -> bool {
        self.others.contains(&reliance)
            || reliance == Reliance::Order && self.ordered_columns.contains(&column.to_lowercase())
    }

    fn order<'a>(&mut self, exprs: impl IntoIterator<Item = &'a Expr>) {
        self.ordered_columns.extend(
            exprs.into_iter().flat_map(Expr::column_refs).map(|column| column.name.to_lowercase()),
        );
    }

    fn see(&mut self, expr: &Expr, schema: &DFSchema) {
        let is_decimal = || expr.get_type(schema).is_ok_and(|data_type| data_type.is_decimal());
        match expr {
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq,
                right,
            }) => self.order([&**left, right]),
            Expr::Between(test) => self.order([&*test.expr]),
            Expr::WindowFunction(window) => {
                self.order(window.params.order_by.iter().map(|key| &key.expr))
            }
            Expr::AggregateFunction(call) => {
                self.order(call.params.order_by.iter().map(|key| &key.expr));
                self.order(
                    call.params.args.iter().filter(|_| ["min", "max"].contains(&call.func.name())),
                );
                self.others.extend(
                    (call.func.name() == "avg" && is_decimal()).then_some(Reliance::Quotient),
                );
            }
            Expr::BinaryExpr(BinaryExpr { op: Operator::Divide, .. }) => {
                self.others.extend(is_decimal().then_some(Reliance::Quotient))
            }
            Expr::Like(_) => drop(self.others.insert(Reliance::Padding)),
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
            if let (LogicalPlan::Sort(sort), true) = (node, has_limit) {
                self.order(sort.expr.iter().map(|key| &key.expr));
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
