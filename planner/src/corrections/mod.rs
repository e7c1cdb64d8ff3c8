//! What DataFusion 55 would get wrong without a word, and how a statement is kept from it.
//!
//! Each file is one fault, and [`CORRECTIONS`] applies them. A file opens with examples: statements,
//! what DataFusion alone gives for the last, and what is right. The tests run each example both ways,
//! and fail once DataFusion gets it right by itself.
//!
//! This folder imports `plans` and `rules`.

mod copies_in_set_operations;
mod correlated_subqueries;
mod distinct_from_precedence;
pub mod edits_of_all_rows;
pub mod false_keys;
mod filters_by_name;
mod subquery_nulls;
mod unmerged_using_column;

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::optimizer::OptimizerRule;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::sql::parser::{CopyToSource, CopyToStatement, Statement};
use datafusion::sql::sqlparser::ast::{self, VisitMut, visit_expressions_mut};

pub(crate) use subquery_nulls::runnable;

use crate::Result;
use Correction::{Expression, Optimizer, Plan, Unexplainable, Warning};

/// A step that keeps a fault out, by the stage at which it acts.
enum Correction {
    /// Changes an expression as it was parsed, after its operands.
    Expression(fn(&mut ast::Expr) -> Result<()>),
    /// Tells of a bound plan that stays as it is.
    Warning(fn(&LogicalPlan) -> Option<String>),
    /// Changes a bound plan, outside its explanations.
    Plan(fn(LogicalPlan) -> Result<LogicalPlan>),
    /// Refuses a query that is to be explained.
    Unexplainable(fn(&LogicalPlan) -> Result<()>),
    /// Changes the rules that every plan goes through.
    Optimizer(fn(&mut Optimizers)),
}

/// Those of one stage act in this order.
const CORRECTIONS: &[Correction] = &[
    Expression(distinct_from_precedence::regroup),
    Warning(unmerged_using_column::warning),
    Plan(edits_of_all_rows::refuse_subqueries),
    Plan(copies_in_set_operations::number_the_copies),
    Plan(subquery_nulls::as_joins),
    Unexplainable(unmerged_using_column::refuse_to_explain),
    Unexplainable(copies_in_set_operations::refuse_to_explain),
    Optimizer(false_keys::forget),
    Optimizer(filters_by_name::guard),
];

/// The corrections of one stage.
macro_rules! stage {
    ($stage:ident) => {
        CORRECTIONS.iter().filter_map(|own| if let $stage(step) = own { Some(step) } else { None })
    };
}

/// Corrects a statement as it was parsed.
pub fn statement(parsed: &mut Statement) -> Result<()> {
    match parsed {
        Statement::Statement(own) => syntax(own),
        Statement::Explain(own) => statement(&mut own.statement),
        Statement::CreateExternalTable(own) => syntax(&mut own.columns),
        Statement::CopyTo(CopyToStatement { source: CopyToSource::Query(own), .. }) => syntax(own),
        Statement::CopyTo(_) | Statement::Reset(_) => Ok(()),
    }
}

/// Corrects a part of a statement as it was parsed.
pub fn syntax(tree: &mut impl VisitMut) -> Result<()> {
    let failure = visit_expressions_mut(tree, |expr| {
        let corrected = stage!(Expression).try_for_each(|correct| correct(expr));
        corrected.err().map_or(ControlFlow::Continue(()), ControlFlow::Break)
    });
    failure.break_value().map_or(Ok(()), Err)
}

/// What a user should know of a bound plan.
pub fn warnings(plan: &LogicalPlan) -> Vec<String> {
    stage!(Warning).filter_map(|warning| warning(plan)).collect()
}

/// A plan with the meaning and the column names of `plan`, which DataFusion runs rightly.
pub fn plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    // A view is corrected where it is used, since an explanation needs it as it was written.
    if matches!(plan, LogicalPlan::Ddl(DdlStatement::CreateView(_))) {
        return Ok(plan);
    }
    stage!(Plan).try_fold(plan, |plan, correct| correct(plan))
}

pub(crate) fn check_explainable(query: &LogicalPlan) -> Result<()> {
    stage!(Unexplainable).try_for_each(|check| check(query))
}

/// A session's rules, in the order in which they run.
struct Optimizers {
    logical: Vec<Arc<dyn OptimizerRule + Send + Sync>>,
    physical: Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>,
}

/// Marks the configuration of a state that has been corrected.
struct Corrected;

/// A state whose optimisers are kept from the rewrites that they get wrong.
pub fn state(mut state: SessionState) -> SessionState {
    if state.config().get_extension::<Corrected>().is_some() {
        return state;
    }
    state.config_mut().set_extension(Arc::new(Corrected));
    let (logical, physical) = (state.optimizers().to_vec(), state.physical_optimizers().to_vec());
    let mut rules = Optimizers { logical, physical };
    stage!(Optimizer).for_each(|correct| correct(&mut rules));
    rebuild(state)
        .with_optimizer_rules(rules.logical)
        .with_physical_optimizer_rules(rules.physical)
        .build()
}

fn rebuild(state: SessionState) -> SessionStateBuilder {
    let id = state.session_id().to_owned();
    SessionStateBuilder::new_from_existing(state).with_session_id(id)
}
