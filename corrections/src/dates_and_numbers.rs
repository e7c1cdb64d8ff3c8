//! An integer beside a date is taken for a count of days since 1970, which a spreadsheet's day number is
//! not, and nor is 20250315.
//!
//! ```sql
//! SELECT day >= DATE '2025-03-15' FROM (VALUES (20250314)) t (day)
//! -- DataFusion: true
//! -- Right: error `t.day` is a number
//! ```

use datafusion::arrow::datatypes::DataType;
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::expr::{InSubquery, SetComparison};
use datafusion::logical_expr::{Expr, ExprSchemable};
use shapql_plans::numbers::value_type;
use shapql_plans::operands::{Meeting, operands};

use super::stages::Typing;

pub(super) fn refuse(mut expr: Expr, typing: &Typing) -> Result<Expr> {
    let typed = |operand: &Expr| Ok((operand.clone(), operand.get_type(typing.schema)?));
    for meeting in [Meeting::Compared, Meeting::Chosen] {
        let operands = operands(&mut expr, meeting);
        if operands
            .iter()
            .any(|operand| operand.get_type(typing.schema).is_ok_and(|found| is_date(&found)))
        {
            check(&operands.iter().map(|operand| typed(operand)).collect::<Result<Vec<_>>>()?)?;
        }
    }
    if let Expr::InSubquery(InSubquery { expr, subquery, .. })
    | Expr::SetComparison(SetComparison { expr, subquery, .. }) = &expr
    {
        let column = subquery.subquery.schema().qualified_field(0);
        check(&[typed(expr)?, (column.into(), column.1.data_type().clone())])?;
    }
    Ok(expr)
}

fn is_date(data_type: &DataType) -> bool {
    matches!(value_type(data_type), DataType::Date32 | DataType::Date64)
}

/// Fails if there are both a date and a number among values that must have one type.
pub(super) fn check(operands: &[(Expr, DataType)]) -> Result<()> {
    let number = operands.iter().find(|(_, data_type)| value_type(data_type).is_integer());
    match number.filter(|_| operands.iter().any(|(_, data_type)| is_date(data_type))) {
        Some((number, _)) => plan_err!(
            "`{}` is a number, and stands beside a date; for a spreadsheet's day number write DATE '1899-12-30' + n, \
             and for one like 20250315 write to_date(CAST(n AS TEXT), 'YYYYMMDD')",
            number.schema_name()
        ),
        None => Ok(()),
    }
}
