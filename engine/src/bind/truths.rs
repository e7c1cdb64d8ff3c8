//! Truth values as the numbers 1 and 0, and integers as truth values. That is how SQLite's users write them.
//!
//! ```text
//! SUM(price * paid)   →   SUM(price * CAST(paid AS BIGINT))          WHERE flag   →   WHERE CAST(flag AS BOOLEAN)
//! ```
//!
//! Binding needs the casts, so this goes by the names in the text. It is for a statement that does not bind without it.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::arrow::datatypes::DataType;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, CastKind, Expr, Query, Select, SelectItem, TableAlias, TableFactor,
    UnaryOperator, Value, VisitMut, VisitorMut,
};
use shapql_planner::corrections::visit;
use shapql_sql::Explain;

use super::catalog::Catalog;
use super::roles::{arguments, column};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Kind {
    Truth,
    Integer,
    Other,
}

/// What each name of a column stands for in all tables that have it, in lower case.
#[derive(Debug, Clone, Default)]
pub(super) struct Truths(HashMap<String, Kind>);

fn cast(expr: &mut Expr, data_type: ast::DataType) {
    let operand = std::mem::replace(expr, Expr::value(Value::Null)).into();
    *expr =
        Expr::Cast { kind: CastKind::Cast, expr: operand, data_type, array: false, format: None };
}

fn is_number(expr: &Expr) -> bool {
    matches!(expr, Expr::Value(literal) if matches!(literal.value, Value::Number(..)))
}

impl Truths {
    pub fn new(catalog: &Catalog) -> Self {
        let mut kinds = HashMap::new();
        for (_, table) in &catalog.tables {
            for field in table.schema().fields() {
                let kind = match field.data_type() {
                    DataType::Boolean => Kind::Truth,
                    other if other.is_integer() => Kind::Integer,
                    _ => Kind::Other,
                };
                let known = kinds.entry(field.name().to_lowercase()).or_insert(kind);
                *known = if *known == kind { kind } else { Kind::Other };
            }
        }
        Self(kinds)
    }

    /// Adds the casts.
    pub fn apply(mut self, parsed: &mut Statement, explanations: &mut [Explain]) {
        let _ = visit(parsed, &mut Aliases(&mut self));
        let _ = visit(parsed, &mut self);
        for expr in explanations.iter_mut().flat_map(Explain::expressions_mut) {
            let _ = expr.visit(&mut self);
        }
    }

    fn kind(&self, expr: &Expr) -> Kind {
        match expr {
            Expr::Value(literal) if matches!(literal.value, Value::Boolean(_)) => Kind::Truth,
            _ => column(expr).and_then(|name| self.0.get(&name).copied()).unwrap_or(Kind::Other),
        }
    }

    fn as_numbers<'a>(&self, operands: impl IntoIterator<Item = &'a mut Expr>) {
        let truths = operands.into_iter().filter(|operand| self.kind(operand) == Kind::Truth);
        truths.for_each(|truth| cast(truth, ast::DataType::BigInt(None)));
    }

    fn as_conditions<'a>(&self, operands: impl IntoIterator<Item = &'a mut Expr>) {
        let integers = operands.into_iter().filter(|operand| self.kind(operand) == Kind::Integer);
        integers.for_each(|integer| cast(integer, ast::DataType::Boolean));
    }

    /// Of operands that must have one type.
    fn as_alike<'a>(&self, operands: impl IntoIterator<Item = &'a mut Expr>) {
        let operands: Vec<_> = operands.into_iter().collect();
        if operands.iter().any(|operand| is_number(operand) || self.kind(operand) == Kind::Integer)
        {
            self.as_numbers(operands);
        }
    }
}

impl VisitorMut for Truths {
    type Break = ();

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        self.as_conditions(&mut select.selection);
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        use BinaryOperator::{
            And, Divide, Eq, Gt, GtEq, Lt, LtEq, Minus, Multiply, NotEq, Or, Plus,
        };
        match expr {
            Expr::BinaryOp { left, op, right } => match (op, [&mut **left, right]) {
                (Plus | Minus | Multiply | Divide, both) => self.as_numbers(both),
                (And | Or, both) => self.as_conditions(both),
                // What all dialects share has `paid = 1`.
                (Eq | NotEq, [_, right]) if is_number(right) => {}
                (Eq | NotEq | Lt | LtEq | Gt | GtEq, both) => self.as_alike(both),
                _ => {}
            },
            Expr::UnaryOp { op: UnaryOperator::Not, expr }
            | Expr::IsTrue(expr)
            | Expr::IsNotTrue(expr)
            | Expr::IsFalse(expr)
            | Expr::IsNotFalse(expr) => self.as_conditions([&mut **expr]),
            Expr::InList { expr, list, .. } => self.as_alike(list.iter_mut().chain([&mut **expr])),
            Expr::Case { operand, conditions, .. } => {
                let tests = conditions.iter_mut().map(|branch| &mut branch.condition);
                match operand {
                    Some(operand) => self.as_alike(tests.chain([&mut **operand])),
                    None => self.as_conditions(tests),
                }
            }
            Expr::Function(call) => {
                self.as_conditions(call.filter.as_deref_mut());
                if ["coalesce", "ifnull", "nullif"]
                    .contains(&&*call.name.to_string().to_lowercase())
                {
                    self.as_alike(arguments(&mut call.args));
                }
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

/// Forgets the names that the statement gives to something else, since a cast could then cut a fraction.
struct Aliases<'a>(&'a mut Truths);

impl Aliases<'_> {
    fn forget_columns(&mut self, alias: &TableAlias) {
        for column in &alias.columns {
            self.0.0.remove(&column.name.value.to_lowercase());
        }
    }
}

impl VisitorMut for Aliases<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        let ctes = query.with.iter().flat_map(|with| &with.cte_tables);
        ctes.for_each(|cte| self.forget_columns(&cte.alias));
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, relation: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { alias: Some(alias), .. }
        | TableFactor::Derived { alias: Some(alias), .. }
        | TableFactor::Function { alias: Some(alias), .. }
        | TableFactor::NestedJoin { alias: Some(alias), .. }
        | TableFactor::UNNEST { alias: Some(alias), .. } = relation
        {
            self.forget_columns(alias);
        }
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        for item in &select.projection {
            if let SelectItem::ExprWithAlias { expr, alias } = item
                && let name = alias.value.to_lowercase()
                && column(expr).as_ref() != Some(&name)
            {
                self.0.0.remove(&name);
            }
        }
        ControlFlow::Continue(())
    }
}
