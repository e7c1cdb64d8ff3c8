//! What a dialect changes outside its calls: the names of tables and columns, and aliases that are used again.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::common::TableReference;
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, JoinOperator, LimitClause, ObjectName, OrderBy, OrderByExpr, OrderByKind, Query,
    Select, SelectFlavor, SelectItem, SetExpr, Top, TopQuantity, VisitMut, VisitorMut,
    WildcardAdditionalOptions, visit_expressions,
};
use shapql_sql::Dialect;

use crate::{Result, markers, refuse, template};

/// The session's tables, and the longer names that the statement has for them.
pub(crate) struct TableNames {
    tables: Vec<TableReference>,
    /// By table, the schema that it was first named with.
    schemas: HashMap<String, String>,
}

impl TableNames {
    pub fn new(tables: Vec<TableReference>) -> Self {
        Self { tables, schemas: HashMap::new() }
    }

    /// Makes `warehouse.sales.orders` the session's `orders`. It stays a full name, since a CTE may be called `orders` too.
    pub fn shorten(&mut self, name: &mut ObjectName) -> Result<()> {
        let words: Vec<Ident> = name.0.iter().filter_map(|part| part.as_ident().cloned()).collect();
        let [.., schema, last] = &words[..] else { return Ok(()) };
        let alike: Vec<&TableReference> = self
            .tables
            .iter()
            .filter(|table| table.table().eq_ignore_ascii_case(&last.value))
            .collect();
        let in_schema = alike.iter().find(|table| {
            table.schema().is_some_and(|registered| registered.eq_ignore_ascii_case(&schema.value))
        });
        let Some(table) = in_schema.or(alike.first()) else { return Ok(()) };
        let first =
            self.schemas.entry(table.to_string()).or_insert_with(|| schema.value.to_lowercase());
        if *first != schema.value.to_lowercase() {
            return refuse(format!(
                "`{first}.{last}` and `{schema}.{last}` would both be the table `{}`; give one of the tables another name, here and with -t",
                table.table()
            ));
        }
        let full = [table.catalog(), table.schema()]
            .into_iter()
            .flatten()
            .map(|word| Ident::with_span(words[0].span, word));
        *name = full.chain([last.clone()]).collect::<Vec<_>>().into();
        Ok(())
    }

    /// Makes `sales.orders.id` the column `orders.id`.
    pub fn shorten_column(&self, words: &mut Vec<Ident>) {
        if let [_, .., table, _] = &words[..]
            && self.tables.iter().any(|known| known.table().eq_ignore_ascii_case(&table.value))
        {
            words.drain(..words.len() - 2);
        }
    }
}

/// Names each column that may be rewritten by its text, or as PostgreSQL does by its function. Without a dialect it
/// names only those that call a function which `is_translated`.
pub(crate) fn name_columns(
    select: &mut Select,
    dialect: Option<Dialect>,
    is_translated: &dyn Fn(&str) -> bool,
) {
    // DuckDB's `FROM t` is `SELECT * FROM t`.
    if select.flavor == SelectFlavor::FromFirstNoSelect {
        select.projection.push(SelectItem::Wildcard(WildcardAdditionalOptions::default()));
    }
    let calls_one = |expr: &Expr| {
        let is_one = |part: &Expr| matches!(part, Expr::Function(call) if is_translated(&call.name.to_string().to_lowercase()));
        visit_expressions(expr, |part| {
            if is_one(part) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })
        .is_break()
    };
    let mut taken: Vec<String> = Vec::new();
    for item in &mut select.projection {
        let SelectItem::UnnamedExpr(expr) = item else { continue };
        let name = match &*expr {
            Expr::Identifier(_) | Expr::CompoundIdentifier(_) => continue,
            _ if dialect.is_none() && !calls_one(expr) => continue,
            Expr::Function(call) if call.name.to_string().eq_ignore_ascii_case("unnest") => {
                continue;
            }
            Expr::Function(call)
                if dialect == Some(Dialect::PostgreSql)
                    && !taken.contains(&call.name.to_string()) =>
            {
                call.name.to_string()
            }
            _ => expr.to_string(),
        };
        let repeats = taken.iter().filter(|other| **other == name).count();
        *item = SelectItem::ExprWithAlias {
            alias: Ident::with_quote(
                '"',
                if repeats == 0 { name.clone() } else { format!("{name}_{repeats}") },
            ),
            expr: expr.clone(),
        };
        taken.push(name);
    }
}

/// Writes `ORDER BY ALL`, `TOP`, `SEMI JOIN` and `ANTI JOIN` as DataFusion takes them.
pub(crate) fn respell(query: &mut Query) {
    let SetExpr::Select(select) = &mut *query.body else { return };
    let is_listed = select
        .projection
        .iter()
        .all(|item| matches!(item, SelectItem::UnnamedExpr(_) | SelectItem::ExprWithAlias { .. }));
    if let Some(OrderBy { kind: kind @ OrderByKind::All(_), .. }) =
        query.order_by.as_mut().filter(|_| is_listed)
        && let OrderByKind::All(options) = kind.clone()
    {
        let key = |place: usize| OrderByExpr {
            expr: template::parsed(&place.to_string()),
            options,
            with_fill: None,
        };
        *kind = OrderByKind::Expressions((1..=select.projection.len()).map(key).collect());
    }
    if let Some(Top {
        with_ties: false,
        percent: false,
        quantity: Some(TopQuantity::Constant(count)),
    }) = select.top.clone().filter(|_| query.limit_clause.is_none())
    {
        let limit = Some(template::parsed(&count.to_string()));
        (select.top, query.limit_clause) =
            (None, Some(LimitClause::LimitOffset { limit, offset: None, limit_by: Vec::new() }));
    }
    for join in select.from.iter_mut().flat_map(|table| &mut table.joins) {
        join.join_operator = match join.join_operator.clone() {
            JoinOperator::Semi(condition) => JoinOperator::LeftSemi(condition),
            JoinOperator::Anti(condition) => JoinOperator::LeftAnti(condition),
            other => other,
        };
    }
}

/// Offers the expression of an alias in the place of its name, outside subqueries.
struct Reuse<'a> {
    aliases: &'a HashMap<String, Expr>,
    depth: usize,
    has_any: bool,
}

impl VisitorMut for Reuse<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let (Expr::Identifier(name), 0) = (&*expr, self.depth)
            && let Some(meaning) = self.aliases.get(&name.value)
        {
            (*expr, self.has_any) = (
                markers::marker(markers::COLUMN_OR_ALIAS, vec![expr.clone(), meaning.clone()]),
                true,
            );
        }
        ControlFlow::Continue(())
    }
}

/// Lets later columns and `WHERE` use an alias, where no column has its name. Tells whether any may.
pub(crate) fn reuse_aliases(select: &mut Select) -> Result<bool> {
    let (mut aliases, mut has_any) = (HashMap::new(), false);
    let mut offer = |expr: &mut Expr, aliases: &HashMap<String, Expr>| {
        let mut reuse = Reuse { aliases, depth: 0, has_any: false };
        let _ = expr.visit(&mut reuse);
        has_any |= reuse.has_any;
        if reuse.has_any { template::check_size(expr) } else { Ok(()) }
    };
    for item in &mut select.projection {
        if let SelectItem::UnnamedExpr(Expr::Identifier(name)) = item
            && aliases.contains_key(&name.value)
        {
            *item = SelectItem::ExprWithAlias {
                alias: name.clone(),
                expr: Expr::Identifier(name.clone()),
            };
        }
        match item {
            SelectItem::UnnamedExpr(expr) => offer(expr, &aliases)?,
            SelectItem::ExprWithAlias { expr, alias } => {
                offer(expr, &aliases)?;
                aliases.entry(alias.value.clone()).or_insert_with(|| expr.clone());
            }
            _ => {}
        }
    }
    select.selection.iter_mut().try_for_each(|condition| offer(condition, &aliases))?;
    Ok(has_any)
}
