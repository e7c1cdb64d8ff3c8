//! The parser takes the clauses of many dialects, and the binder passes over those that it does not know.
//!
//! ```sql
//! SELECT COUNT(*) FROM (VALUES (1), (2)) t (x) PREWHERE x > 1
//! -- DataFusion: 2
//! -- Right: error PREWHERE
//!
//! SELECT SUM(x) s FROM (VALUES (1), (2)) t (x) GROUP BY x WITH ROLLUP ORDER BY s
//! -- DataFusion: 1, 2
//! -- Right: 1, 2, 3
//! ```
//!
//! So each part of the syntax tree is taken apart here, with no `..`: a field that a later parser adds
//! does not compile until it is placed. A field that is bound to `_` is one that the binder honours or
//! refuses, or that cannot change a result, such as a hint or a lock.

mod calls;
mod queries;
mod tables;

use datafusion::execution::SessionState;

use super::stages::SyntaxNode;
use crate::{Result, refuse};

pub(super) fn honour_or_refuse(part: &mut SyntaxNode, state: &SessionState) -> Result<()> {
    match part {
        SyntaxNode::Expression(expr) => calls::expression(expr, state),
        SyntaxNode::Table(factor) => tables::table(factor),
        SyntaxNode::Select(select_node) => queries::select(select_node),
        SyntaxNode::Query(query_node) => queries::query(query_node),
        SyntaxNode::Statement(statement_node) => tables::statement(statement_node),
    }
}

/// Refuses the first clause that is there.
fn none_of<const N: usize>(clauses: [(bool, &str); N]) -> Result<()> {
    clauses
        .iter()
        .find(|clause| clause.0)
        .map_or(Ok(()), |(_, name)| refuse(format!("{name} is not supported")))
}
