//! Each round of a recursion is cast to the types of its first term, which may cut it.
//!
//! ```sql
//! WITH RECURSIVE r (part) AS (SELECT 1 UNION ALL SELECT part * 0.5 FROM r WHERE part > 0.3) SELECT SUM(part) FROM r
//! -- DataFusion: 1
//! -- Right: error the recursion `r`
//! ```
//!
//! The types stay, and a value that does not fit its own is an error. A cast that was written may cut.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::compute::cast;
use datafusion::arrow::compute::kernels::cmp::neq;
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::exec_err;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Projection, RecursiveQuery, lit};
use datafusion::sql::sqlparser::ast::{self, SelectItem, SetExpr};
use shapql_plans::function::{Function, on_columns, type_of_first};
use shapql_plans::numbers::places;
use shapql_plans::rewrite;

use super::stages::SyntaxNode;
use crate::Result;

pub(super) static FUNCTIONS: &[&Function] = &[&UNCUT];

/// Its first argument, which is a cast of its second, if that has lost nothing. The third names the column.
static UNCUT: Function = Function {
    name: "uncut",
    returns: type_of_first,
    body: |arguments, to| {
        on_columns(arguments, |columns| {
            let differs = neq(&cast(&columns[0], columns[1].data_type())?, &columns[1])?;
            match differs.iter().position(|differs| differs == Some(true)) {
                Some(row) => exec_err!(
                    "{} is {to} in the first term, which cannot hold the later value {}; cast the first term to a type that can",
                    columns[2].as_string::<i32>().value(row),
                    array_value_to_string(&columns[1], row)?
                ),
                None => Ok(columns[0].clone()),
            }
        })
    },
};

/// Writes each cast that gives a column of a recursive term twice. One that then changes a type is DataFusion's.
pub(super) fn mark_written_casts(part: &mut SyntaxNode, _: &SessionState) -> Result<()> {
    let SyntaxNode::Query(ast::Query {
        with: Some(with @ ast::With { recursive: true, .. }), ..
    }) = part
    else {
        return Ok(());
    };
    for table in &mut with.cte_tables {
        let SetExpr::SetOperation { right, .. } = &mut *table.query.body else { continue };
        let mut term = &mut **right;
        while let SetExpr::Query(inner) = term {
            term = &mut inner.body;
        }
        let SetExpr::Select(select) = term else { continue };
        for item in &mut select.projection {
            let (SelectItem::UnnamedExpr(column) | SelectItem::ExprWithAlias { expr: column, .. }) =
                item
            else {
                continue;
            };
            let mut column = column;
            while let ast::Expr::Nested(inner) = column {
                column = inner;
            }
            let written = column.clone();
            if let ast::Expr::Cast { expr, .. } = column {
                **expr = written;
            }
        }
    }
    Ok(())
}

fn may_cut(from: &DataType, to: &DataType) -> bool {
    match (from, to) {
        (DataType::Timestamp(..), DataType::Date32) | (DataType::Float64, DataType::Float32) => {
            true
        }
        _ => from.is_numeric() && to.is_numeric() && places(from) > places(to),
    }
}

pub(super) fn check(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite::nodes_upward(plan, |node| {
        let LogicalPlan::RecursiveQuery(recursion) = node else { return None };
        let LogicalPlan::Projection(term) = &*recursion.recursive_term else { return None };
        Some(checked(recursion, term))
    })
}

fn checked(recursion: &RecursiveQuery, term: &Projection) -> Result<LogicalPlan> {
    let mut columns = term.expr.clone();
    for (at, column) in columns.iter_mut().enumerate() {
        if let Expr::Cast(cast) = column.clone().unalias()
            && may_cut(&cast.expr.get_type(term.input.schema())?, cast.field.data_type())
        {
            let name = format!(
                "the column `{}` of the recursion `{}`",
                recursion.static_term.schema().field(at).name(),
                recursion.name
            );
            let ((table, field), whole) = (term.schema.qualified_field(at), (*cast.expr).clone());
            *column = UNCUT
                .call([Expr::Cast(cast), whole, lit(name)])
                .alias_qualified(table.cloned(), field.name());
        }
    }
    let term = LogicalPlan::Projection(Projection::try_new(columns, term.input.clone())?);
    Ok(LogicalPlan::RecursiveQuery(RecursiveQuery {
        recursive_term: term.into(),
        ..recursion.clone()
    }))
}
