//! Several of the optimisers' rules change results. A filter that is pushed into a physical plan finds
//! the wrong column (<https://github.com/apache/datafusion/issues/25296>), and statistics stand in
//! for the data.
//!
//! ```sql
//! COPY (SELECT * FROM (VALUES (1), (1), (0), (5)) t (k)) TO 'DIR/many.parquet';
//! COPY (SELECT * FROM (VALUES (1), (2)) t (k)) TO 'DIR/few.parquet';
//! SELECT few.k FROM 'DIR/many.parquet' many RIGHT JOIN 'DIR/few.parquet' few ON many.k = few.k
//! WHERE many.k IS NULL
//! -- DataFusion: no rows
//! -- Right: 2
//!
//! COPY (VALUES (4.0), (CAST('NaN' AS DOUBLE))) TO 'DIR/t.parquet';
//! SELECT MAX(column1) FROM 'DIR/t.parquet'
//! -- DataFusion: 4.0
//! -- Right: NaN
//! ```
//!
//! So of DataFusion's own rules only those below run, and a rule of a later version stays off until it
//! is listed. Each is needed to run a query at all, or for its speed. An app's own rules are kept.

pub(super) mod repeated_keys;
mod sorts;

use datafusion::optimizer::Optimizer;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;

use super::stages::Optimizers;

const LOGICAL: &[&str] = &[
    // These turn what has no operator into what has.
    "rewrite_set_comparison",
    "replace_distinct_aggregate",
    "decorrelate_predicate_subquery",
    "scalar_subquery_to_join",
    "decorrelate_lateral_join",
    // Its place is taken by `simplifications`.
    "simplify_expressions",
    // Joins by hashing, rather than products.
    "extract_equijoin_predicate",
    "eliminate_cross_join",
    // Fewer rows and columns, sooner.
    "eliminate_filter",
    "eliminate_limit",
    "push_down_filter",
    "push_down_limit",
    "optimize_projections",
    "optimize_unions",
    "common_sub_expression_eliminate",
    "single_distinct_aggregation_to_group_by",
];

const PHYSICAL: &[&str] = &[
    // These give each operator the order and the partitions that it needs, and check that.
    "OutputRequirements",
    "EnsureRequirements",
    "EnsureCooperative",
    "SanityCheckPlan",
    // The smaller side of a join is the one that is held, and no column is carried for nothing.
    "join_selection",
    "CombinePartialFinalAggregate",
    "ProjectionPushdown",
];

pub(super) fn drop_them(rules: &mut Optimizers) {
    rules.settings.execution.collect_statistics = false;
    let (logical, physical) = (Optimizer::new().rules, PhysicalOptimizer::new().rules);
    rules.logical.retain(|rule| {
        LOGICAL.contains(&rule.name()) || logical.iter().all(|known| known.name() != rule.name())
    });
    rules.physical.retain(|rule| {
        PHYSICAL.contains(&rule.name()) || physical.iter().all(|known| known.name() != rule.name())
    });
    sorts::sort_them(rules);
}
