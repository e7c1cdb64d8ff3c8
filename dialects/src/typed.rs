//! The choice among a marked call's lines by the types of its arguments, while DataFusion binds it.

use std::sync::{OnceLock, Weak};

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{
    DFSchema, ScalarValue, internal_datafusion_err, internal_err, plan_datafusion_err,
};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::sql::sqlparser::ast;
use shapql_plans::numbers::value_type;
use shapql_sql::Dialect;

use crate::expansion::instance;
use crate::markers::{ARGUMENTS, COLUMN_OR_ALIAS, is_of_kind};
use crate::table::{Line, SAME, lines};
use crate::template::{MAX_PARTS, call, parsed, text, too_large};

const ARGUMENT: &str = "__argument_";

#[derive(Debug)]
pub(crate) struct Chooser {
    pub dialect: Option<Dialect>,
    /// The state has this planner in turn.
    pub state: Weak<OnceLock<SessionState>>,
}

/// A literal as it was written, so that a template can use it where only a literal will do.
fn as_written(value: &ScalarValue) -> Option<ast::Expr> {
    match value {
        ScalarValue::Int64(Some(number)) => Some(parsed(&format!("({number})"))),
        ScalarValue::Float64(Some(number)) if number.is_finite() => {
            Some(parsed(&format!("({number:?})")))
        }
        _ => value.try_as_str().flatten().map(text),
    }
}

impl Chooser {
    /// The first line whose kinds the arguments have, or else the last.
    fn line(&self, name: &str, arguments: &[Expr], types: &[DataType]) -> Option<&'static Line> {
        let literal = |at: usize| {
            arguments[at].as_literal().filter(|value| !value.is_null()).map(ToString::to_string)
        };
        let mut fitting = lines(name, self.dialect);
        fitting.retain(|line| line.takes(arguments.len()) && line.fits_literals(literal));
        let has_kinds = |line: &&Line| {
            let mut each = line.kinds.iter().zip(arguments).zip(types);
            each.all(|((kind, argument), data_type)| {
                is_of_kind(kind, value_type(data_type), argument.as_literal()) != Some(false)
            })
        };
        fitting.iter().copied().find(has_kinds).or(fitting.last().copied())
    }

    /// Binds a template over columns that stand for the arguments, and then puts those in.
    fn bound(
        &self,
        name: &str,
        line: &Line,
        arguments: &[Expr],
        types: Vec<DataType>,
    ) -> Result<Expr> {
        let stand_in = |(at, argument): (usize, &Expr)| {
            argument
                .as_literal()
                .and_then(as_written)
                .unwrap_or_else(|| parsed(&format!("{ARGUMENT}{at}")))
        };
        let stand_ins: Vec<ast::Expr> = arguments.iter().enumerate().map(stand_in).collect();
        let expr = match line.template {
            SAME => ast::Expr::Function(call(name, stand_ins)),
            _ => instance(line, &call(name, Vec::new()), &stand_ins, self.dialect)
                .map_err(|refusal| plan_datafusion_err!("{}", refusal.message))?,
        };
        let fields = types
            .into_iter()
            .enumerate()
            .map(|(at, data_type)| Field::new(format!("{ARGUMENT}{at}"), data_type, true));
        let schema = DFSchema::from_unqualified_fields(fields.collect(), Default::default())?;
        let shared = self.state.upgrade();
        let state = shared
            .as_deref()
            .and_then(OnceLock::get)
            .ok_or_else(|| internal_datafusion_err!("a template needs a state"))?;
        let template = state
            .create_logical_expr_from_sql_expr(ast::ExprWithAlias { expr, alias: None }, &schema)?;
        let place =
            |part: &Expr| part.try_as_col()?.name.strip_prefix(ARGUMENT)?.parse::<usize>().ok();
        let mut size = 0;
        let filled = template
            .transform_up(|part| {
                Ok(place(&part)
                    .map_or(Transformed::no(part), |at| Transformed::yes(arguments[at].clone())))
            })
            .data()?;
        let is_too_large = filled.exists(|_| {
            size += 1;
            Ok(size > MAX_PARTS)
        });
        if is_too_large? { Err(plan_datafusion_err!("{}", too_large())) } else { Ok(filled) }
    }
}

impl ExprPlanner for Chooser {
    fn plan_binary_op(
        &self,
        operator: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        let name = operator.left.as_literal().and_then(|name| name.try_as_str().flatten());
        let (Some(name), Some(arguments)) = (name, ARGUMENTS.arguments(&operator.right)) else {
            return Ok(PlannerResult::Original(operator));
        };
        if let (COLUMN_OR_ALIAS, [column, meaning]) = (name, arguments) {
            let is_unknown = column
                .try_as_col()
                .is_some_and(|column| !schema.has_column_with_unqualified_name(&column.name));
            return Ok(PlannerResult::Planned(if is_unknown { meaning } else { column }.clone()));
        }
        // An unknown column is reported later, unless it turns out to be an alias.
        let types: Vec<DataType> = arguments
            .iter()
            .map(|argument| argument.get_type(schema).unwrap_or(DataType::Null))
            .collect();
        let line = self
            .line(name, arguments, &types)
            .ok_or_else(|| internal_datafusion_err!("{name} has no line"))?;
        match (line.template, arguments) {
            // The other planners must see an operator's own operands.
            (SAME, [left, right]) if !name.starts_with(char::is_alphabetic) => {
                let ast::Expr::BinaryOp { op, .. } = parsed(&format!("1 {name} 1")) else {
                    return internal_err!("{name} is no operator");
                };
                Ok(PlannerResult::Original(RawBinaryExpr {
                    op,
                    left: left.clone(),
                    right: right.clone(),
                }))
            }
            _ => self.bound(name, line, arguments, types).map(PlannerResult::Planned),
        }
    }
}
