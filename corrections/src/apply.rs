//! Taking a statement through the corrections of a stage.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRewriter};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, lit};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::{TypeCoercion, TypeCoercionRewriter};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, VisitMut, VisitorMut};
use shapql_plans::constants::value_of;
use shapql_plans::rewrite::{each_expression, in_place, scope};

use super::stages::{Correction, Optimizers, SyntaxNode, Typing, rebuild, visit};
use super::{far_dates, inexact_literals, lossy_common_types};
use crate::Error;

type List = &'static [Correction];

pub(super) fn correct_syntax(
    tree: &mut impl VisitMut,
    state: &SessionState,
    list: List,
) -> Result<(), Error> {
    tree.visit(&mut Visitor(state, list)).break_value().map_or(Ok(()), Err)
}

pub(super) fn correct_statement(
    parsed: &mut Statement,
    state: &SessionState,
    list: List,
) -> Result<(), Error> {
    visit(parsed, &mut Visitor(state, list)).break_value().map_or(Ok(()), Err)
}

struct Visitor<'a>(&'a SessionState, List);

impl Visitor<'_> {
    fn correct(&self, mut part: SyntaxNode) -> ControlFlow<Error> {
        for correction in self.1 {
            if let Correction::Syntax(correct) = correction
                && let Err(error) = correct(&mut part, self.0)
            {
                return ControlFlow::Break(error);
            }
        }
        ControlFlow::Continue(())
    }
}

impl VisitorMut for Visitor<'_> {
    type Break = Error;

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<Error> {
        self.correct(SyntaxNode::Expression(expr))
    }

    fn post_visit_table_factor(&mut self, table: &mut ast::TableFactor) -> ControlFlow<Error> {
        self.correct(SyntaxNode::Table(table))
    }

    fn post_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<Error> {
        self.correct(SyntaxNode::Select(select))
    }

    fn post_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Error> {
        self.correct(SyntaxNode::Query(query))
    }

    fn post_visit_statement(&mut self, statement: &mut ast::Statement) -> ControlFlow<Error> {
        self.correct(SyntaxNode::Statement(statement))
    }
}

/// DataFusion offers it each operator that it binds.
pub(super) struct Binder(pub List);

impl std::fmt::Debug for Binder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("corrected_operators")
    }
}

impl ExprPlanner for Binder {
    fn plan_binary_op(
        &self,
        mut operator: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        for correction in self.0 {
            if let Correction::Binding(correct) = correction {
                correct(&mut operator, schema)?;
            }
        }
        Ok(PlannerResult::Original(operator))
    }
}

/// DataFusion's type coercion, operator by operator, with the corrections going first at each step.
pub(super) fn typed(plan: LogicalPlan, config: &ConfigOptions, list: List) -> Result<LogicalPlan> {
    let typed = plan.transform_up_with_subqueries(|node| {
        let node = each_expression(node, |expr, schema| {
            let each = |part| typed_part(part, schema, config, list).map(Transformed::yes);
            expr.transform_up(each)?.transform_data(inexact_literals::as_casts)
        })?;
        let (mut node, schema) =
            (lossy_common_types::widen_inputs(node.data, config)?, DFSchema::empty());
        if let LogicalPlan::Filter(filter) = &mut node {
            let schema = Arc::clone(filter.input.schema());
            in_place(&mut filter.predicate, |predicate| {
                predicate.cast_to(&DataType::Boolean, &schema)
            })?;
        }
        let schema = if matches!(node, LogicalPlan::Join(_) | LogicalPlan::Dml(_)) {
            scope(&node)?
        } else {
            schema
        };
        TypeCoercionRewriter::new(&schema)
            .coerce_plan(node)?
            .recompute_schema()
            .map(Transformed::yes)
    });
    Ok(typed?.data)
}

fn typed_part(
    mut expr: Expr,
    schema: &DFSchema,
    config: &ConfigOptions,
    list: List,
) -> Result<Expr> {
    let typing = Typing { schema, config, finish: &|new| typed_part(new, schema, config, list) };
    for correction in list {
        if let Correction::Operands(correct) = correction {
            expr = correct(expr, &typing)?;
        }
    }
    let coerce = |expr| {
        TypeCoercionRewriter::new(schema)
            .f_up(expr)
            .map(|coerced| with_plain_literals(coerced.data))
    };
    far_dates::without_nanoseconds(coerce(expr)?, &typing, coerce)
}

/// The type of `round(x, 2)` depends on its literal, which a cast would hide until it is simplified.
fn with_plain_literals(mut expr: Expr) -> Expr {
    if let Expr::ScalarFunction(call) = &mut expr {
        for argument in &mut call.args {
            if matches!(argument, Expr::Cast(conversion) if conversion.expr.as_literal().is_some() && conversion.field.data_type().is_integer())
                && let Some(value) = value_of(argument)
            {
                *argument = lit(value);
            }
        }
    }
    expr
}

/// It takes the place of DataFusion's type coercion.
struct Analyzer(List);

impl std::fmt::Debug for Analyzer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name())
    }
}

impl AnalyzerRule for Analyzer {
    fn name(&self) -> &str {
        "corrected_type_coercion"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        // Each has a pass of its own, since it may make several operators of one.
        let mut plan = typed(plan, config, self.0)?;
        for correction in self.0 {
            if let Correction::Analyzed(correct) = correction {
                let each = |node| correct(node)?.recompute_schema().map(Transformed::yes);
                plan = plan.transform_up_with_subqueries(each)?.data;
            }
        }
        // All that is left to DataFusion's own is this setting.
        match config.optimizer.expand_views_at_output {
            true => TypeCoercion::new().analyze(plan, config),
            false => Ok(plan),
        }
    }
}

pub(super) fn corrected_state(mut state: SessionState, list: List) -> SessionState {
    let (ours, theirs) = (Arc::new(Analyzer(list)), TypeCoercion::new());
    let mut analyzers = state.analyzer().rules.clone();
    let Some(coercion) = analyzers.iter_mut().find(|rule| rule.name() == theirs.name()) else {
        return state;
    };
    *coercion = ours;
    let (logical, physical) = (state.optimizers().to_vec(), state.physical_optimizers().to_vec());
    let mut rules =
        Optimizers { settings: ConfigOptions::clone(state.config_options()), logical, physical };
    for correction in list {
        if let Correction::Optimizer(correct) = correction {
            correct(&mut rules);
        }
    }
    *state.config_mut().options_mut() = rules.settings;
    rebuild(state)
        .with_analyzer_rules(analyzers)
        .with_optimizer_rules(rules.logical)
        .with_physical_optimizer_rules(rules.physical)
        .build()
}
