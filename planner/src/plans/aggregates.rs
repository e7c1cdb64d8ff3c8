//! Computing an aggregate in another type than its own.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, WindowFunctionDefinition};

use super::rewrite::{in_place, scope};

/// A call of an aggregate function, in a GROUP BY or over a window.
pub(crate) struct Call<'a> {
    pub name: &'a str,
    pub arguments: &'a mut Vec<Expr>,
    pub is_distinct: bool,
    /// Whether rows also leave it, as a window moves on.
    pub slides: bool,
}

impl<'a> Call<'a> {
    pub fn of(expr: &'a mut Expr) -> Option<Self> {
        match expr {
            Expr::Alias(alias) => Self::of(&mut alias.expr),
            Expr::AggregateFunction(own) => Some(Self {
                name: own.func.name(),
                arguments: &mut own.params.args,
                is_distinct: own.params.distinct,
                slides: false,
            }),
            Expr::WindowFunction(own)
                if let WindowFunctionDefinition::AggregateUDF(_) = own.fun =>
            {
                let (is_distinct, slides) =
                    (own.params.distinct, !own.params.window_frame.is_ever_expanding());
                let own = &mut **own;
                Some(Self {
                    name: own.fun.name(),
                    arguments: &mut own.params.args,
                    is_distinct,
                    slides,
                })
            }
            _ => None,
        }
    }
}

/// Takes an aggregate's result back to the type that it had.
pub(crate) type WayBack = fn(Expr, &DataType) -> Result<Expr>;

/// `node` with the same columns, after `change` has replaced the arguments of some of its aggregates.
pub(crate) fn by_detour(
    mut node: LogicalPlan,
    change: impl Fn(Call, &DFSchema) -> Result<Option<WayBack>>,
) -> Result<LogicalPlan> {
    if !matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_)) {
        return Ok(node);
    }
    let (inputs, schema) = (scope(&node)?, std::sync::Arc::clone(node.schema()));
    let calls = match &mut node {
        LogicalPlan::Aggregate(own) => &mut own.aggr_expr,
        LogicalPlan::Window(own) => &mut own.window_expr,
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
