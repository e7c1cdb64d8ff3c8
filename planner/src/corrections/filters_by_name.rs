//! A filter's columns are followed down a physical plan by their bare names, and the first of two
//! alike is taken (<https://github.com/apache/datafusion/issues/25296>).
//!
//! ```sql
//! COPY (SELECT * FROM (VALUES (1), (1), (0), (5)) t (k)) TO 'DIR/many.parquet';
//! COPY (SELECT * FROM (VALUES (1), (2)) t (k)) TO 'DIR/few.parquet';
//! SELECT few.k FROM 'DIR/many.parquet' many RIGHT JOIN 'DIR/few.parquet' few ON many.k = few.k
//! WHERE many.k IS NULL
//! -- DataFusion: no rows
//! -- Right: 2
//! ```

use std::any::Any;
use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::filter_pushdown::FilterPushdown;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::HashJoinExec;

use super::Optimizers;

pub(super) fn guard(rules: &mut Optimizers) {
    for rule in &mut rules.physical {
        if (&**rule as &dyn Any).is::<FilterPushdown>() {
            *rule = Arc::new(WhereUnambiguous(Arc::clone(rule)));
        }
    }
}

/// Applies its rule only to the parts of a plan that have no two columns alike, which include every
/// scan with its own filter.
#[derive(Debug)]
struct WhereUnambiguous(Arc<dyn PhysicalOptimizerRule + Send + Sync>);

fn is_ambiguous(node: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    // A semi join has the columns of one side, and passes filters to both.
    let parts = if node.is::<HashJoinExec>() { node.children() } else { vec![node] };
    let schemas: Vec<_> = parts.iter().map(|part| part.schema()).collect();
    let mut names = HashSet::new();
    Ok(!schemas.iter().flat_map(|schema| schema.fields()).all(|field| names.insert(field.name())))
}

impl PhysicalOptimizerRule for WhereUnambiguous {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let apply = |part: Arc<dyn ExecutionPlan>| {
            Ok(match part.exists(is_ambiguous)? {
                true => Transformed::no(part),
                false => {
                    Transformed::new(self.0.optimize(part, config)?, true, TreeNodeRecursion::Jump)
                }
            })
        };
        Ok(plan.transform_down(apply)?.data)
    }

    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }
}
