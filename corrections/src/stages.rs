//! The stages of a statement at which a correction can act.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::config::ConfigOptions;
use datafusion::error::Result as Planned;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::planner::RawBinaryExpr;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::OptimizerRule;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::sql::parser::{CopyToSource, CopyToStatement, Statement};
use datafusion::sql::sqlparser::ast::{self, VisitMut, VisitorMut};

use crate::Result;

pub(super) enum Correction {
    /// Changes a part of the statement as it was parsed, after the parts within it.
    Syntax(fn(&mut SyntaxNode, &SessionState) -> Result<()>),
    /// Changes the two operands of an operator while it is bound, so that all around it see its type.
    Binding(fn(&mut RawBinaryExpr, &DFSchema) -> Planned<()>),
    /// Tells of a bound plan that stays as it is, and that may mean something else than its writer does.
    Warning(fn(&LogicalPlan) -> Option<String>),
    /// The same where the result may be wrong, so that an explanation of it is refused.
    Doubt(fn(&LogicalPlan) -> Option<String>),
    /// Changes a bound plan, outside its explanations.
    Plan(fn(LogicalPlan, &SessionState) -> Result<LogicalPlan>),
    /// Changes a bound plan, and also each query that is explained.
    Query(fn(LogicalPlan) -> Result<LogicalPlan>),
    /// Changes an expression whose operands have their types, before DataFusion casts them. Rules
    /// are written from the result.
    Operands(fn(Expr, &Typing) -> Planned<Expr>),
    /// Changes one operator of a typed plan that is about to be optimised. Its columns stay as they are.
    Analyzed(fn(LogicalPlan) -> Planned<LogicalPlan>),
    /// Changes the rules that every plan goes through.
    Optimizer(fn(&mut Optimizers)),
}

pub(super) enum SyntaxNode<'a> {
    Expression(&'a mut ast::Expr),
    Table(&'a mut ast::TableFactor),
    Select(&'a mut ast::Select),
    Query(&'a mut ast::Query),
    Statement(&'a mut ast::Statement),
}

/// Takes `visitor` through the syntax trees of a statement of DataFusion's.
pub fn visit<V: VisitorMut>(parsed: &mut Statement, visitor: &mut V) -> ControlFlow<V::Break> {
    match parsed {
        Statement::Statement(statement) => statement.visit(visitor),
        Statement::Explain(explain) => visit(&mut explain.statement, visitor),
        Statement::CreateExternalTable(table) => table.columns.visit(visitor),
        Statement::CopyTo(CopyToStatement { source: CopyToSource::Query(query), .. }) => {
            query.visit(visitor)
        }
        Statement::CopyTo(_) | Statement::Reset(_) => ControlFlow::Continue(()),
    }
}

/// What is at hand while an expression is given its types.
pub(super) struct Typing<'a> {
    pub schema: &'a DFSchema,
    pub config: &'a ConfigOptions,
    /// Takes a new expression, whose operands have their types, through the whole stage.
    pub finish: &'a dyn Fn(Expr) -> Planned<Expr>,
}

/// A session's settings, and its rules in the order in which they run.
pub(super) struct Optimizers {
    pub settings: ConfigOptions,
    pub logical: Vec<Arc<dyn OptimizerRule + Send + Sync>>,
    pub physical: Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>,
}

/// The way to a state with other rules.
pub(super) fn rebuild(state: SessionState) -> SessionStateBuilder {
    let id = state.session_id().to_owned();
    SessionStateBuilder::new_from_existing(state).with_session_id(id)
}
