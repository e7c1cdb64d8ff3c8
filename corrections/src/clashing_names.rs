//! An expression is known by a name in which casts do not show, and no two in one list may have the same.
//! A series cannot be named by its alias, as it is in PostgreSQL.
//!
//! ```sql
//! SELECT SUM(CAST(x AS DOUBLE)) / SUM(x), 0, 0 FROM (VALUES (1), (2)) t (x)
//! -- DataFusion: error name
//! -- Right: 1.0 0 0
//!
//! SELECT SUM(k) FROM generate_series(1, 3) AS k
//! -- DataFusion: error No field named k
//! -- Right: 6
//! ```
//!
//! Programs know the columns of what does bind by those names. So only a statement that fails is bound
//! again, [`with_distinct_names`].

use std::collections::HashSet;
use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::internal_err;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::registry::FunctionRegistry;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    self, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList, FunctionArguments, Ident,
    Select, SelectItem, SelectItemQualifiedWildcardKind, TableAlias, TableAliasColumnDef,
    TableFactor, Value, VisitorMut,
};

use super::stages::{Typing, visit};

const MARK: &str = "shown_cast";

/// Gives a cast, its first argument, a name in which its type, the second, shows. It is never run.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Mark(Signature);

impl ScalarUDFImpl for Mark {
    fn name(&self) -> &str {
        MARK
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        internal_err!("{MARK} goes when a plan gets its types")
    }
}

pub(super) fn without_marks(expr: Expr, _: &Typing) -> Result<Expr> {
    Ok(match expr {
        Expr::ScalarFunction(mut call) if call.func.inner().downcast_ref::<Mark>().is_some() => {
            call.args.swap_remove(0)
        }
        other => other,
    })
}

/// Changes a statement so that no names clash, and `state` so that it binds it. `words` are the statement's.
pub fn with_distinct_names(
    parsed: &mut Statement,
    state: &mut SessionState,
    words: &HashSet<String>,
) -> Result<()> {
    state.register_udf(Arc::new(Mark(Signature::any(2, Volatility::Immutable)).into()))?;
    let _ = visit(parsed, &mut Renamer { names_series: !words.contains("value") });
    Ok(())
}

struct Renamer {
    /// False if the statement may use a series' own name for its column.
    names_series: bool,
}

/// The column that `expr` is, with its table if that is given.
fn column(expr: &ast::Expr) -> Option<(Option<&Ident>, &Ident)> {
    match expr {
        ast::Expr::Identifier(name) => Some((None, name)),
        ast::Expr::CompoundIdentifier(parts) => Some((parts.iter().nth_back(1), parts.last()?)),
        ast::Expr::Nested(inner) => column(inner),
        _ => None,
    }
}

/// Whether a `*` among `items` may give the column of this table too.
fn is_under_wildcard(table: Option<&Ident>, items: &[SelectItem]) -> bool {
    items.iter().any(|item| match item {
        SelectItem::Wildcard(_) => true,
        SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), _) => {
            table.is_none_or(|table| name.0.last().and_then(|part| part.as_ident()) == Some(table))
        }
        _ => false,
    })
}

/// The name that an item without an alias is given, unless it keeps its own.
fn wanted_name(expr: &ast::Expr, before: &[SelectItem], all: &[SelectItem]) -> Option<String> {
    let Some((table, name)) = column(expr) else {
        let cast = if let ast::Expr::Cast { expr, .. } = expr { column(expr) } else { None };
        return Some(cast.map_or_else(|| expr.to_string(), |(_, name)| name.value.clone()));
    };
    let is_same = |item: &SelectItem| {
        let SelectItem::UnnamedExpr(other) = item else { return false };
        column(other).is_some_and(|other| {
            other.1 == name && (other.0 == table || other.0.is_none() || table.is_none())
        })
    };
    (before.iter().any(is_same) || is_under_wildcard(table, all))
        .then(|| format!("{}_1", name.value))
}

impl VisitorMut for Renamer {
    type Break = Infallible;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        let items = select.projection.clone();
        let given = |item: &SelectItem| match item {
            SelectItem::ExprWithAlias { alias, .. } => Some(alias.value.clone()),
            SelectItem::UnnamedExpr(expr) => column(expr).map(|(_, name)| name.value.clone()),
            _ => None,
        };
        let mut taken: HashSet<String> = items.iter().filter_map(given).collect();
        for (at, item) in items.iter().enumerate() {
            if let SelectItem::UnnamedExpr(expr) = item
                && let Some(wanted) = wanted_name(expr, &items[..at], &items)
            {
                let is_hidden = column(expr).is_none() && is_under_wildcard(None, &items);
                let numbered = (1..).map(|count| format!("{wanted}_{count}"));
                let mut names = (!is_hidden).then(|| wanted.clone()).into_iter().chain(numbered);
                let name = names.find(|name| taken.insert(name.clone())).unwrap_or_default();
                select.projection[at] = SelectItem::ExprWithAlias {
                    expr: expr.clone(),
                    alias: Ident::with_quote('"', name),
                };
            }
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<Infallible> {
        if let ast::Expr::Cast { expr: operand, data_type, .. } = expr
            && !matches!(**operand, ast::Expr::Value(_))
        {
            let shown = ast::Expr::value(Value::SingleQuotedString(data_type.to_string()));
            let args = [expr.clone(), shown]
                .map(|argument| FunctionArg::Unnamed(FunctionArgExpr::Expr(argument)))
                .into();
            *expr = ast::Expr::Function(Function {
                name: vec![Ident::new(MARK)].into(),
                uses_odbc_syntax: false,
                parameters: FunctionArguments::None,
                args: FunctionArguments::List(FunctionArgumentList {
                    duplicate_treatment: None,
                    args,
                    clauses: Vec::new(),
                }),
                filter: None,
                null_treatment: None,
                over: None,
                within_group: Vec::new(),
            });
        }
        ControlFlow::Continue(())
    }

    fn post_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Infallible> {
        let alias = match table {
            TableFactor::Table { name, args: Some(_), alias, .. } if self.names_series => {
                let function = name.to_string().to_lowercase();
                let unnamed = || TableAlias {
                    explicit: true,
                    name: Ident::new(&function),
                    columns: Vec::new(),
                    at: None,
                };
                ["generate_series", "range"]
                    .contains(&&*function)
                    .then(|| alias.get_or_insert_with(unnamed))
            }
            TableFactor::UNNEST { alias, array_exprs, .. } if array_exprs.len() == 1 => {
                alias.as_mut()
            }
            _ => None,
        };
        if let Some(alias) = alias.filter(|alias| alias.columns.is_empty()) {
            alias.columns.push(TableAliasColumnDef { name: alias.name.clone(), data_type: None });
        }
        ControlFlow::Continue(())
    }
}
