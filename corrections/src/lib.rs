//! What DataFusion 55 would get wrong without a word, and how a statement is kept from it.
//!
//! Except for `stages` and `apply`, each file is one fault, and `CORRECTIONS` lists them. A file
//! opens with examples: statements, what DataFusion alone gives for the last, and what is right. The
//! tests run each example both ways, and fail once DataFusion gets it right by itself.
//!
//! This crate knows nothing of explanations. It serves the `shapql` crate; programs should use that one.

mod apply;
mod caret;
mod clashing_names;
mod copies_in_set_operations;
mod cut_percentiles;
mod cut_recursions;
mod date_patterns;
mod dates_and_numbers;
mod distinct_from_precedence;
mod drifting_floats;
mod dropped_hours;
mod dropped_zones;
pub mod edits_of_all_rows;
pub mod false_keys;
pub mod far_dates;
mod filtered_arguments;
mod frozen_lists;
mod ignored_clauses;
mod inexact_literals;
mod inner_offsets;
mod inserted_rows;
mod interval_fields;
mod lossy_common_types;
mod null_partition_keys;
mod operator_words;
mod row_subqueries;
mod row_values;
mod shadowed_ctes;
mod similar_to;
mod simplifications;
mod stages;
mod time_units;
mod unmerged_using_column;
mod untrusted_rules;
mod wrapped_integers;
mod zeros_and_nans;

pub use clashing_names::with_distinct_names;
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionState;
use datafusion::logical_expr::registry::FunctionRegistry;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, ScalarUDF};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::VisitMut;
pub use drifting_floats::aggregate;
pub use lossy_common_types::common_type;
pub use null_partition_keys::NULL_KEY;
pub use operator_words::as_names;
use shapql_plans::function::Function;
use shapql_plans::{Error, Result, refuse};
pub use simplifications::constant;
use stages::Correction::{
    self, Analyzed, Binding, Doubt, Operands, Optimizer, Plan, Query, Syntax, Warning,
};
pub use stages::visit;
pub use zeros_and_nans::canonical;

/// Those of one stage act in this order.
const CORRECTIONS: &[Correction] = &[
    Syntax(distinct_from_precedence::regroup),
    Syntax(ignored_clauses::honour_or_refuse),
    Syntax(inexact_literals::keep_long_numbers),
    Syntax(row_subqueries::as_exists),
    Syntax(shadowed_ctes::rename),
    Syntax(unmerged_using_column::mark_wildcards),
    Syntax(cut_recursions::mark_written_casts),
    Binding(dropped_hours::keep_them),
    Binding(time_units::in_operator),
    Binding(dropped_zones::in_one_zone),
    Warning(caret::warning),
    Doubt(unmerged_using_column::warning),
    Plan(edits_of_all_rows::refuse_subqueries),
    Plan(inserted_rows::append_at_the_end),
    Plan(null_partition_keys::name_them),
    Query(untrusted_rules::repeated_keys::drop_them),
    Query(unmerged_using_column::merge),
    Query(copies_in_set_operations::number_the_copies),
    Query(cut_recursions::check),
    Query(interval_fields::sort_by_length),
    Operands(clashing_names::without_marks),
    Operands(caret::refuse_fractions),
    Operands(dates_and_numbers::refuse),
    Operands(row_values::by_field),
    Operands(similar_to::as_regex),
    Operands(inexact_literals::keep_exact),
    Operands(filtered_arguments::guard),
    Operands(time_units::in_operands),
    Operands(dropped_hours::check),
    Operands(interval_fields::by_length),
    Operands(dropped_zones::keep_instants),
    Operands(far_dates::keep_in_range),
    Operands(lossy_common_types::widen),
    Analyzed(date_patterns::translate),
    Analyzed(dropped_zones::on_local_clocks),
    Analyzed(interval_fields::with_days),
    Analyzed(far_dates::truncate_in_range),
    Analyzed(frozen_lists::thaw),
    Analyzed(inner_offsets::by_row_number),
    Analyzed(zeros_and_nans::make_canonical),
    Analyzed(wrapped_integers::check),
    Analyzed(drifting_floats::steady),
    Analyzed(cut_percentiles::interpolate),
    Analyzed(inexact_literals::round_once),
    Optimizer(untrusted_rules::drop_them),
    Optimizer(simplifications::replace),
    Optimizer(false_keys::forget),
];

/// The functions that corrected plans call.
static FUNCTIONS: &[&[&Function]] = &[
    cut_percentiles::FUNCTIONS,
    cut_recursions::FUNCTIONS,
    date_patterns::FUNCTIONS,
    dropped_hours::FUNCTIONS,
    interval_fields::FUNCTIONS,
    far_dates::FUNCTIONS,
    frozen_lists::FUNCTIONS,
    inexact_literals::FUNCTIONS,
    null_partition_keys::FUNCTIONS,
    similar_to::FUNCTIONS,
    simplifications::FUNCTIONS,
    wrapped_integers::FUNCTIONS,
    zeros_and_nans::FUNCTIONS,
];

/// One of those, for a machine that was sent such a plan.
pub fn function(name: &str) -> Option<ScalarUDF> {
    FUNCTIONS
        .iter()
        .copied()
        .flatten()
        .find(|function| function.name == name)
        .map(|function| function.udf())
}

/// Corrects a statement as it was parsed.
pub fn statement(parsed: &mut Statement, state: &SessionState) -> Result<()> {
    apply::correct_statement(parsed, state, CORRECTIONS)
}

/// Corrects a part of a statement as it was parsed.
pub fn syntax(tree: &mut impl VisitMut, state: &SessionState) -> Result<()> {
    apply::correct_syntax(tree, state, CORRECTIONS)
}

/// Makes `state` fit to bind a statement that was corrected.
pub fn for_binding(state: &mut SessionState) -> Result<()> {
    dropped_zones::keep_in_types(state.config_mut().options_mut());
    Ok(state.register_expr_planner(std::sync::Arc::new(apply::Binder(CORRECTIONS)))?)
}

/// What a user should know of a bound plan.
pub fn warnings(plan: &LogicalPlan) -> Vec<String> {
    let warning = |correction: &Correction| match correction {
        Warning(of) | Doubt(of) => of(plan),
        _ => None,
    };
    CORRECTIONS.iter().filter_map(warning).collect()
}

/// A plan with the meaning and the column names of `plan`, which DataFusion runs rightly.
pub fn plan(plan: LogicalPlan, state: &SessionState) -> Result<LogicalPlan> {
    // DataFusion stores a view with its operands cast. The rest of it is corrected where it is used,
    // since an explanation needs it as it was written.
    if let LogicalPlan::Ddl(DdlStatement::CreateView(mut view)) = plan {
        view.input = typed(LogicalPlan::clone(&view.input), state.config_options())?.into();
        return Ok(LogicalPlan::Ddl(DdlStatement::CreateView(view)));
    }
    CORRECTIONS.iter().try_fold(plan, |plan, correction| match correction {
        Plan(correct) => correct(plan, state),
        Query(correct) => correct(plan),
        _ => Ok(plan),
    })
}

/// `plan` with every operand cast to the type in which it is used.
pub fn typed(plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
    Ok(apply::typed(plan, config, CORRECTIONS)?)
}

/// Whether a bound plan makes nanoseconds of times that it reads. See [`far_dates`].
pub fn may_overflow(plan: &LogicalPlan, config: &ConfigOptions) -> bool {
    typed(plan.clone(), config).is_ok_and(|plan| far_dates::may_overflow(&plan))
}

/// A query as its rules are to be written from. What is in doubt is refused.
pub fn explained(query: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
    let doubt =
        |correction: &Correction| if let Doubt(of) = correction { of(&query) } else { None };
    if let Some(doubt) = CORRECTIONS.iter().find_map(doubt) {
        return refuse(doubt);
    }
    let correct = |plan, correction: &Correction| {
        if let Query(correct) = correction { correct(plan) } else { Ok(plan) }
    };
    typed(CORRECTIONS.iter().try_fold(query, correct)?, config)
}

/// A state whose analyser and optimisers are kept from what they get wrong.
pub fn state(state: SessionState) -> SessionState {
    apply::corrected_state(state, CORRECTIONS)
}
