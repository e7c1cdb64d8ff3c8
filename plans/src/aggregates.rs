//! Computing an aggregate in another type than its own, or by another function.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{
    AggregateUDF, Expr, LogicalPlan, Projection, SortExpr, WindowFunctionDefinition,
};

use super::rewrite::{in_place, scope};

/// A call of an aggregate function, in a GROUP BY or over a window.
pub struct Call<'a> {
    /// The aggregate function.
    pub function: &'a mut Arc<AggregateUDF>,
    /// Its arguments.
    pub arguments: &'a mut Vec<Expr>,
    /// The condition of its `FILTER` clause.
    pub filter: Option<&'a Expr>,
    /// The order among its arguments, or of `WITHIN GROUP`. A window has none.
    pub order: Option<&'a mut Vec<SortExpr>>,
    /// Whether it has `DISTINCT`.
    pub is_distinct: bool,
    /// Whether rows also leave it, as a window moves on.
    pub slides: bool,
}

impl<'a> Call<'a> {
    /// The call that `expr` is, under any aliases.
    pub fn of(expr: &'a mut Expr) -> Option<Self> {
        match expr {
            Expr::Alias(alias) => Self::of(&mut alias.expr),
            Expr::AggregateFunction(call) => Some(Self {
                function: &mut call.func,
                arguments: &mut call.params.args,
                filter: call.params.filter.as_deref(),
                order: Some(&mut call.params.order_by),
                is_distinct: call.params.distinct,
                slides: false,
            }),
            Expr::WindowFunction(call) => {
                let WindowFunction {
                    fun: WindowFunctionDefinition::AggregateUDF(function),
                    params,
                } = &mut **call
                else {
                    return None;
                };
                Some(Self {
                    function,
                    arguments: &mut params.args,
                    filter: params.filter.as_deref(),
                    order: None,
                    is_distinct: params.distinct,
                    slides: !params.window_frame.is_ever_expanding(),
                })
            }
            _ => None,
        }
    }
}

/// Takes an aggregate's result back to the type that it had.
pub type WayBack = Box<dyn FnOnce(Expr, &DataType) -> Result<Expr>>;

/// The way back that is a cast.
pub fn cast_back() -> WayBack {
    Box::new(|result, to| Ok(datafusion::logical_expr::cast(result, to.clone())))
}

/// `node` with the same columns, after `change` has replaced some of its aggregates or their arguments.
pub fn by_detour(
    mut node: LogicalPlan,
    change: impl Fn(Call, &DFSchema) -> Result<Option<WayBack>>,
) -> Result<LogicalPlan> {
    if !matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_)) {
        return Ok(node);
    }
    let (inputs, schema) = (scope(&node)?, Arc::clone(node.schema()));
    let calls = match &mut node {
        LogicalPlan::Aggregate(aggregate) => &mut aggregate.aggr_expr,
        LogicalPlan::Window(window) => &mut window.window_expr,
        _ => return Ok(node),
    };
    let (mut outputs, mut has_changed): (Vec<Expr>, _) =
        (schema.iter().map(Expr::from).collect(), false);
    let first = outputs.len() - calls.len();
    for (at, call) in (first..).zip(calls) {
        let Some(way_back) = Call::of(call).map_or(Ok(None), |call| change(call, &inputs))? else {
            continue;
        };
        let ((table, field), name) = (schema.qualified_field(at), format!("__detour_{at}"));
        in_place(call, |call| Ok(call.unalias().alias(&name)))?;
        let result = way_back(datafusion::logical_expr::ident(name), field.data_type())?;
        (outputs[at], has_changed) = (result.alias_qualified(table.cloned(), field.name()), true);
    }
    if !has_changed {
        return Ok(node);
    }
    Ok(LogicalPlan::Projection(Projection::try_new(outputs, node.recompute_schema()?.into())?))
}
