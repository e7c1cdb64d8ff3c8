//! The conditions by which row groups and pages may go unread.
//!
//! Such a condition compares a column, as it is stored, with constants. The column's bounds must be
//! there in every row group, and in SQL's order. Those of floats are not, since they leave NaN out.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, TableProviderFilterPushDown};
use datafusion::parquet::basic::{SortOrder, Type};
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::physical_expr::PhysicalExpr;

use super::Footer;

/// Whatever is read is still filtered.
pub(super) fn support(filter: &Expr) -> TableProviderFilterPushDown {
    match bounds_a_column(filter) {
        true => TableProviderFilterPushDown::Inexact,
        false => TableProviderFilterPushDown::Unsupported,
    }
}

fn bounds_a_column(filter: &Expr) -> bool {
    use Operator::{And, Eq, Gt, GtEq, Lt, LtEq, Or};
    let is_pair = |column: &Expr, constant: &Expr| matches!((column, constant), (Expr::Column(_), Expr::Literal(value, _)) if !value.is_null());
    match filter {
        Expr::BinaryExpr(BinaryExpr { left, op: And | Or, right }) => {
            bounds_a_column(left) && bounds_a_column(right)
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Eq | Lt | LtEq | Gt | GtEq, right }) => {
            is_pair(left, right) || is_pair(right, left)
        }
        Expr::InList(test) => {
            !test.negated && test.list.iter().all(|item| is_pair(&test.expr, item))
        }
        _ => false,
    }
}

/// Those of `filters` that the files' statistics can answer.
pub(super) fn predicate(
    filters: &[Expr],
    schema: &SchemaRef,
    footers: &[Footer],
    session: &dyn Session,
) -> Result<Option<Arc<dyn PhysicalExpr>>> {
    let is_trusted = |column: &&Column| {
        let groups = footers.iter().flat_map(|footer| footer.metadata.row_groups());
        let mut chunks = groups
            .flat_map(|group| group.columns())
            .filter(|chunk| chunk.column_path().parts()[0] == column.name);
        schema.field_with_name(&column.name).is_ok_and(|field| !field.data_type().is_floating())
            && chunks.all(has_sound_bounds)
    };
    let trusted = filters.iter().filter(|filter| filter.column_refs().iter().all(is_trusted));
    let Some(all) = conjunction(trusted.cloned().map(unnormalize_col)) else { return Ok(None) };
    session.create_physical_expr(all, &DFSchema::try_from(Arc::clone(schema))?).map(Some)
}

fn has_sound_bounds(chunk: &ColumnChunkMetaData) -> bool {
    let is_ordered = chunk.column_path().parts().len() == 1
        && chunk.column_descr().sort_order() != SortOrder::UNDEFINED
        && !matches!(chunk.column_type(), Type::INT96 | Type::FLOAT | Type::DOUBLE);
    let Some(statistics) = chunk.statistics().filter(|_| is_ordered) else { return false };
    // The deprecated bounds compare bytes as signed.
    statistics.min_bytes_opt().is_some()
        && statistics.max_bytes_opt().is_some()
        && !statistics.is_min_max_deprecated()
        || statistics.null_count_opt() == u64::try_from(chunk.num_values()).ok()
}
