//! A partitioned COPY writes a NULL key as whatever the column holds in its place.
//!
//! ```sql
//! COPY (SELECT * FROM (VALUES (1, CAST(NULL AS INT))) t (x, k)) TO 'DIR/o/' STORED AS PARQUET PARTITIONED BY (k);
//! SELECT k FROM 'DIR/o/'
//! -- DataFusion: 0
//! -- Right: NULL
//! ```
//!
//! DataFusion refuses to write Hive's name for NULL, so the key is written as [`NULL_KEY`], and the
//! folder is renamed when it is whole. In an object store that cannot be done.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::exec_err;
use datafusion::functions::expr_fn::coalesce;
use datafusion::logical_expr::dml::CopyTo;
use datafusion::logical_expr::{Expr, LogicalPlan, cast, lit};
use shapql_plans::build::select_like;
use shapql_plans::function::{Function, on_columns, type_of_first};

use crate::Result;

/// What a NULL key is called until its folder is renamed.
pub const NULL_KEY: &str = "__shapql_null_key__";
const KEEPS_KEYS: &str = "execution.keep_partition_by_columns";

pub(super) static FUNCTIONS: &[&Function] = &[&NOT_NULL];

/// For a key that cannot be renamed, or that the files keep in its own type.
static NOT_NULL: Function = Function {
    name: "partition_key",
    returns: type_of_first,
    body: |arguments, _| {
        on_columns(arguments, |keys| match keys[0].logical_null_count() {
            0 => Ok(Arc::clone(&keys[0])),
            _ => exec_err!(
                "a key of PARTITIONED BY is NULL, which cannot be written to an object store or with {KEEPS_KEYS}"
            ),
        })
    },
};

pub(super) fn name_them(
    mut plan: LogicalPlan,
    state: &datafusion::execution::SessionState,
) -> Result<LogicalPlan> {
    match &mut plan {
        LogicalPlan::Analyze(analyze) => {
            analyze.input = name_them(LogicalPlan::clone(&analyze.input), state)?.into()
        }
        LogicalPlan::Copy(CopyTo { input, partition_by, options, output_url, .. })
            if !partition_by.is_empty() =>
        {
            let by_default = state.config_options().execution.keep_partition_by_columns;
            let keeps_keys =
                options.get(KEEPS_KEYS).map_or(by_default, |given| given.trim() == "true");
            let exprs = input.schema().iter().map(|column @ (_, field)| match Expr::from(column) {
                key if !partition_by.contains(field.name()) => key,
                key if keeps_keys || !output_url.starts_with("file://") => NOT_NULL.call([key]),
                key => coalesce(vec![cast(key, DataType::Utf8), lit(NULL_KEY)]),
            });
            *input =
                select_like(LogicalPlan::clone(input), exprs.collect(), input.schema())?.into();
        }
        _ => {}
    }
    Ok(plan)
}
