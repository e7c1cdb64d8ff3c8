//! Which statistic of its rows a value is.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{Aggregate, Case, Expr, ExprSchemable, Operator, cast, when};
use serde::{Deserialize, Serialize};
use shapql_plans::inspect::call;
use shapql_plans::numbers::{constant, places};

use super::FirstRows;
use crate::Result;
use crate::routes::shares::{amount, unscaled};

/// A number that is computed from the amounts that are not NULL.
#[derive(Debug, Serialize, Deserialize)]
pub enum Statistic {
    /// Their mean.
    Mean,
    /// Their sum, over that of one more column of doubles.
    Ratio,
    /// Their quantile, at so many units of 10⁻¹⁵.
    Quantile(i64),
    /// Their variance: of a sample, or with `false` of a population.
    Variance(bool),
    /// The largest.
    Max,
    /// Their sum over the first rows in an order.
    FirstRows(FirstRows),
}

/// A value as `scale` times a statistic, with the expressions that this reads of a row.
pub(super) struct Recognised {
    pub statistic: Statistic,
    pub amount: Expr,
    pub more: Vec<Expr>,
    pub scale: f64,
    pub resolution: f64,
}

/// `expr` without what turns NULL into 0 or 0 into NULL. To a quotient of sums those are the same.
fn unguarded<'a>(node: &Aggregate, expr: &'a Expr) -> Result<(f64, &'a Expr)> {
    let (scale, inner) = unscaled(node, expr)?;
    let guarded = match inner {
        Expr::ScalarFunction(call)
            if call.name() == "nullif" && constant(&call.args[1]) == Some(0.0) =>
        {
            &call.args[0]
        }
        Expr::Case(Case { expr: None, when_then_expr, else_expr: Some(sum) }) if matches!(&when_then_expr[..], [(test, zero)] if **test == sum.clone().is_null() && constant(zero) == Some(0.0)) => {
            sum
        }
        _ => return Ok((scale, inner)),
    };
    unguarded(node, guarded).map(|(more, sum)| (scale * more, sum))
}

pub(super) fn recognise(node: &Aggregate, value: &Expr) -> Result<Option<Recognised>> {
    let (scale, value) = unscaled(node, value)?;
    let data_type = value.get_type(&node.schema)?;
    let last_place = if data_type.is_floating() {
        0.0
    } else {
        scale.abs() * 10f64.powi(-i32::from(places(&data_type)))
    };
    let found = |statistic, amount, more, scale| Recognised {
        statistic,
        amount,
        more,
        scale,
        resolution: last_place,
    };
    if let Expr::BinaryExpr(quotient) = value {
        let (per, divisor) = unguarded(node, &quotient.right)?;
        if quotient.op != Operator::Divide || data_type.is_integer() {
            return Ok(None);
        }
        let sums = amount(node, &quotient.left)?.zip(amount(node, divisor)?);
        return Ok(sums
            .map(|(dividend, divisor)| {
                found(Statistic::Ratio, dividend, vec![divisor], scale / per)
            })
            .filter(|found| found.is_scaled()));
    }
    let at = value.try_as_col().and_then(|column| {
        node.schema.maybe_index_of_column(column)?.checked_sub(node.group_expr.len())
    });
    let Some(call) = at.map(|at| call(&node.aggr_expr[at])).transpose()? else { return Ok(None) };
    let ([argument, rest @ ..], name) = (&call.params.args[..], call.func.name()) else {
        return Ok(None);
    };
    // A float counts as its shortest decimal, which the double that it is cast to does not have.
    let argument_type = argument.get_type(node.input.schema())?;
    let is_number = argument_type.is_numeric()
        && (argument_type == DataType::Float64 || !argument_type.is_floating());
    if call.params.distinct || !(is_number || matches!(argument_type, DataType::Duration(_))) {
        return Ok(None);
    }
    let statistic = match (name, rest) {
        ("avg", []) => Statistic::Mean,
        ("min" | "max", []) => Statistic::Max,
        ("var" | "var_pop", []) => Statistic::Variance(name == "var"),
        ("median", []) => Statistic::Quantile(500_000_000_000_000),
        ("percentile_cont", [fraction])
            if let Some(fraction) =
                constant(fraction).filter(|fraction| (0.0..=1.0).contains(fraction)) =>
        {
            let (units, descends) = (
                (fraction * 1e15).round() as i64,
                call.params.order_by.first().is_some_and(|key| !key.asc),
            );
            Statistic::Quantile(if descends { 10i64.pow(15) - units } else { units })
        }
        _ => return Ok(None),
    };
    // The least amount is the largest of their negations, negated.
    let doubles = cast(argument.clone(), DataType::Float64);
    let (doubles, scale) = if name == "min" { (-doubles, -scale) } else { (doubles, scale) };
    let amount =
        call.params.filter.map_or(Ok(doubles.clone()), |filter| when(*filter, doubles).end())?;
    Ok(Some(found(statistic, amount, Vec::new(), scale)).filter(Recognised::is_scaled))
}

impl Recognised {
    fn is_scaled(&self) -> bool {
        self.scale.is_normal()
    }
}
