//! Some of the simplifier's hundred rewrites drop a NULL, a cast or a part of a pattern.
//!
//! ```sql
//! SELECT x FROM (VALUES (1), (NULL)) t (x) WHERE x NOT IN (1, 2, 3, 4) OR x NOT IN (5, 6, 7, 8)
//! -- DataFusion: 1, NULL
//! -- Right: 1
//!
//! SELECT x FROM (VALUES (7), (70000)) t (x) WHERE TRY_CAST(x AS SMALLINT) > 5
//! -- DataFusion: 7, 70000
//! -- Right: 7
//! ```
//!
//! So it does not run. The few [`REWRITES`] here are what plans need in order to run, to find their
//! joins and to skip parts of files. Each holds for every value, NULL included.

mod comparisons;
mod expansions;
mod logic;

use std::sync::Arc;

use datafusion::common::metadata::FieldMetadata;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
pub(super) use expansions::FUNCTIONS;
use shapql_plans::constants::{evaluate, keeps_constants};
use shapql_plans::rewrite::{each_expression, scope};

use super::stages::Optimizers;

/// Gives what takes the place of an expression whose operands are simplified, if anything does.
type Rewrite = fn(&Expr, &SimplifyContext) -> Result<Option<Expr>>;

const REWRITES: &[Rewrite] = &[
    expansions::function,
    fold_constant,
    expansions::between,
    expansions::short_list,
    comparisons::constant_last,
    comparisons::without_cast,
    logic::constant_operand,
    logic::negation,
    logic::common_factors,
    logic::constant_case,
];

pub(super) fn replace(rules: &mut Optimizers) {
    for rule in rules.logical.iter_mut().filter(|rule| rule.name() == Simplify.name()) {
        *rule = Arc::new(Simplify);
    }
}

#[derive(Debug)]
pub(super) struct Simplify;

impl OptimizerRule for Simplify {
    fn name(&self) -> &str {
        "simplify_expressions"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        node: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let context = SimplifyContext::builder()
            .with_schema(scope(&node)?.into())
            .with_config_options(config.options())
            .with_query_execution_start_time(config.query_execution_start_time())
            .build();
        each_expression(node, |expr, _| simplify(expr, &context))
    }
}

fn simplify(expr: Expr, context: &SimplifyContext) -> Result<Transformed<Expr>> {
    expr.transform_up(|part| {
        for rewrite in REWRITES {
            if let Some(simpler) = rewrite(&part, context)? {
                return Ok(Transformed::yes(simplify(simpler, context)?.data));
            }
        }
        Ok(Transformed::no(part))
    })
}

/// An error waits for a row that meets it, but for a literal that is not of its type.
fn fold_constant(expr: &Expr, context: &SimplifyContext) -> Result<Option<Expr>> {
    let mut has_only_literals = keeps_constants(expr) && expr.as_literal().is_none();
    expr.apply_children(|operand| {
        has_only_literals &= operand.as_literal().is_some();
        Ok(datafusion::common::tree_node::TreeNodeRecursion::Continue)
    })?;
    if !has_only_literals {
        return Ok(None);
    }
    let mut settings = ExecutionProps::new();
    settings.config_options = Some(Arc::clone(context.config_options()));
    match evaluate(expr, &settings) {
        Ok(value) => {
            let metadata = FieldMetadata::from(expr.to_field(&DFSchema::empty())?.1.metadata());
            Ok(Some(Expr::Literal(value, (!metadata.is_empty()).then_some(metadata))))
        }
        Err(error) if matches!(expr, Expr::Cast(_)) => Err(error),
        Err(_) => Ok(None),
    }
}

/// The value of an expression that reads no row, as a corrected `state` computes it.
pub fn constant(expr: Expr, state: &SessionState) -> Result<ScalarValue> {
    let plan =
        state.optimize(&LogicalPlanBuilder::empty(true).project([expr.clone()])?.build()?)?;
    match plan.expressions().pop().map(Expr::unalias) {
        Some(folded) if keeps_constants(&folded) => evaluate(&folded, state.execution_props()),
        _ => plan_err!("{} is not a constant", expr.human_display()),
    }
}
