//! The other tables of a query to which its equalities lead from a player's row, so that `BY` can name their columns.
//!
//! ```text
//! … FROM sales JOIN shops USING (shop) JOIN cities ON city = name,    with  sales BY country
//!
//! sales LEFT JOIN shops ON sales.shop = shops.shop LEFT JOIN cities ON city = name
//! ```
//!
//! Only the data can tell whether such a join leads to one row, so the engine checks that.

use std::collections::HashSet;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    BinaryExpr, Expr, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, TableScan, binary_expr,
    ident, lit,
};
use shapql_plans::build::columns;
use shapql_plans::inspect::{find_in, has_outer_reference, is_volatile, scans};

use crate::Result;

/// A table, view or subquery that a player's row leads to.
#[derive(Debug, Clone)]
pub struct JoinedTable {
    /// Its rows, under the names that the query has for their columns.
    pub rows: LogicalPlan,
    /// Equalities of an expression over earlier tables, on the left, with one over this.
    on: Vec<BinaryExpr>,
    /// The query's conditions on this table alone.
    filters: Vec<Expr>,
    /// Set by the engine if a key occurs twice. The rows are then filtered, and taken once each.
    pub has_repeats: bool,
}

/// What a scan is to a search for joined tables.
#[derive(PartialEq, Eq)]
pub enum ScanRole {
    /// It reads the players' table.
    Players,
    /// Its rows differ between the states, so that none can be looked up.
    Unusable,
    /// Any other.
    Other,
}

/// For each column of a plan, what it is in terms of the tables that were found, if anything.
type Meanings = Vec<Option<Expr>>;

struct Walk<'a> {
    role: &'a dyn Fn(&TableScan) -> ScanRole,
    /// The columns of the players' table, until its first scan is met.
    player_columns: Option<&'a [Expr]>,
    /// The columns of all tables so far.
    schema: DFSchema,
    tables: Vec<LogicalPlan>,
    conditions: Vec<Expr>,
}

fn meaning(expr: &Expr, schema: &DFSchema, meanings: &[Option<Expr>]) -> Option<Expr> {
    let mut is_known = true;
    let replaced = expr.clone().unalias().transform_up(|part| {
        let found = match &part {
            Expr::Column(column) => {
                schema.maybe_index_of_column(column).and_then(|at| meanings[at].clone())
            }
            Expr::ScalarSubquery(_)
            | Expr::Exists(_)
            | Expr::InSubquery(_)
            | Expr::SetComparison(_)
            | Expr::OuterReferenceColumn(..) => None,
            _ => return Ok(Transformed::no(part)),
        };
        is_known &= found.is_some();
        Ok(Transformed::yes(found.unwrap_or(part)))
    });
    replaced.ok().filter(|_| is_known).map(|replaced| replaced.data)
}

impl Walk<'_> {
    fn visit(&mut self, plan: &LogicalPlan) -> Meanings {
        stacker::maybe_grow(1 << 20, 8 << 20, || self.visit_node(plan))
    }

    fn visit_node(&mut self, plan: &LogicalPlan) -> Meanings {
        let unknown = vec![None; plan.schema().fields().len()];
        let is_other = scans(plan).iter().all(|scan| (self.role)(scan) == ScanRole::Other);
        match plan {
            LogicalPlan::Join(join) => {
                let (left, right) = (self.visit(&join.left), self.visit(&join.right));
                let Ok(schema) = join.left.schema().join(join.right.schema()) else {
                    return unknown;
                };
                let both = [left, right].concat();
                let keys = join.on.iter().map(|(left, right)| left.clone().eq(right.clone()));
                keys.chain(join.filter.clone())
                    .for_each(|condition| self.note(&condition, &schema, &both));
                columns(plan).iter().map(|column| meaning(column, &schema, &both)).collect()
            }
            _ if is_other => match self.schema.join(plan.schema()) {
                Ok(schema) if !has_outer_reference(plan) && !is_volatile(plan) => {
                    self.schema = schema;
                    self.tables.push(plan.clone());
                    columns(plan).into_iter().map(Some).collect()
                }
                _ => unknown,
            },
            LogicalPlan::TableScan(scan) => {
                match self.player_columns.take_if(|_| (self.role)(scan) == ScanRole::Players) {
                    Some(all) => (0..unknown.len())
                        .map(|at| all.get(at).map(|column| column.clone().unalias()))
                        .collect(),
                    None => unknown,
                }
            }
            LogicalPlan::Filter(filter) => {
                let meanings = self.visit(&filter.input);
                self.note(&filter.predicate, filter.input.schema(), &meanings);
                meanings
            }
            LogicalPlan::Projection(projection) => {
                let meanings = self.visit(&projection.input);
                projection
                    .expr
                    .iter()
                    .map(|expr| meaning(expr, projection.input.schema(), &meanings))
                    .collect()
            }
            LogicalPlan::SubqueryAlias(alias) => self.visit(&alias.input),
            _ => {
                plan.inputs().into_iter().for_each(|input| drop(self.visit(input)));
                unknown
            }
        }
    }

    fn note(&mut self, condition: &Expr, schema: &DFSchema, meanings: &[Option<Expr>]) {
        self.conditions.extend(
            split_conjunction(condition)
                .into_iter()
                .filter_map(|conjunct| meaning(conjunct, schema, meanings)),
        );
    }
}

/// Whether `expr` names columns, and only some of those that `has`.
fn is_over(expr: &Expr, has: impl Fn(&Column) -> bool) -> bool {
    expr.any_column_refs() && expr.column_refs().into_iter().all(has)
}

impl JoinedTable {
    /// The tables that the players' rows lead to, each after those through which it is reached. `player_columns` are
    /// the columns of the players' table as `query` scans them, as expressions over `rows`.
    pub fn all(
        query: &LogicalPlan,
        role: &dyn Fn(&TableScan) -> ScanRole,
        rows: &LogicalPlan,
        player_columns: &[Expr],
    ) -> Vec<Self> {
        let schema = DFSchema::clone(rows.schema());
        let mut walk = Walk {
            role,
            player_columns: Some(player_columns),
            schema,
            tables: Vec::new(),
            conditions: Vec::new(),
        };
        walk.visit(query);

        // Tables at the same distance are reached together, so that a later one is joined by all its equalities.
        let (mut reached, mut known) =
            (Vec::new(), HashSet::<Column>::from_iter(rows.schema().columns()));
        loop {
            let first = reached.len();
            walk.tables.retain(|table| {
                let found = Self::reached_from(&known, table, &walk.conditions);
                found.map(|found| reached.push(found)).is_none()
            });
            if reached.len() == first {
                return reached;
            }
            known.extend(reached[first..].iter().flat_map(|table| table.rows.schema().columns()));
        }
    }

    fn reached_from(
        known: &HashSet<Column>,
        rows: &LogicalPlan,
        conditions: &[Expr],
    ) -> Option<Self> {
        let is_here =
            |expr: &Expr| is_over(expr, |column| rows.schema().columns().contains(column));
        let equality = |condition: &Expr| {
            let Expr::BinaryExpr(BinaryExpr {
                left,
                op: op @ (Operator::Eq | Operator::IsNotDistinctFrom),
                right,
            }) = condition
            else {
                return None;
            };
            let leads_here = |(from, to): &(&Expr, &Expr)| {
                is_over(from, |column| known.contains(column)) && is_here(to)
            };
            let (from, to) = [(&**left, &**right), (right, left)].into_iter().find(leads_here)?;
            Some(BinaryExpr::new(from.clone().into(), *op, to.clone().into()))
        };
        let on: Vec<_> = conditions.iter().filter_map(equality).collect();
        let filters = conditions.iter().filter(|condition| is_here(condition)).cloned().collect();
        (!on.is_empty()).then(|| Self { rows: rows.clone(), on, filters, has_repeats: false })
    }

    /// Which of `all` must be joined for `exprs`, in ascending order, each with the columns that are needed of it.
    pub fn needed(all: &[Self], exprs: &[Expr]) -> Vec<(usize, Vec<Column>)> {
        let mut wanted: HashSet<Column> =
            exprs.iter().flat_map(Expr::column_refs).cloned().collect();
        for expr in exprs {
            find_in(expr, |part| {
                let outer = match part {
                    Expr::ScalarSubquery(scalar) => scalar,
                    Expr::Exists(exists) => &exists.subquery,
                    Expr::InSubquery(test) => &test.subquery,
                    _ => return None::<()>,
                };
                wanted.extend(outer.outer_ref_columns.iter().filter_map(
                    |reference| match reference {
                        Expr::OuterReferenceColumn(_, column) => Some(column.clone()),
                        _ => None,
                    },
                ));
                None
            });
        }
        let mut needed = Vec::new();
        for (at, table) in all.iter().enumerate().rev() {
            let mut columns = table.rows.schema().columns();
            if columns.iter().any(|column| wanted.contains(column)) {
                wanted.extend(
                    table
                        .on
                        .iter()
                        .flat_map(|equality| [&equality.left, &equality.right])
                        .flat_map(|side| side.column_refs())
                        .cloned(),
                );
                columns.retain(|column| wanted.contains(column));
                needed.insert(0, (at, columns));
            }
        }
        needed
    }

    /// `rows` with the columns that `exprs` name of the joined tables. A row that leads nowhere has NULLs.
    pub fn join(all: &[Self], rows: LogicalPlan, exprs: &[Expr]) -> Result<LogicalPlan> {
        let mut joined = LogicalPlanBuilder::from(rows);
        for (at, columns) in Self::needed(all, exprs) {
            let Self { rows, on, filters, has_repeats } = &all[at];
            let mut other = LogicalPlanBuilder::from(rows.clone());
            if let Some(filter) = conjunction(filters.clone()).filter(|_| *has_repeats) {
                other = other.filter(filter)?;
            }
            let other = other.project(columns.into_iter().map(Expr::Column))?;
            let other = if *has_repeats { other.distinct()? } else { other };
            let on = on.iter().map(|equality| {
                binary_expr(*equality.left.clone(), equality.op, *equality.right.clone())
            });
            joined = joined.join_on(other.build()?, JoinType::Left, on)?;
        }
        Ok(joined.build()?)
    }

    /// A plan that has a row if two rows of this table have the same key.
    pub fn repeated_keys(&self) -> Result<LogicalPlan> {
        let keys = self
            .on
            .iter()
            .enumerate()
            .map(|(at, equality)| equality.right.clone().alias(format!("__key_{at}")));
        let counted = LogicalPlanBuilder::from(self.rows.clone())
            .aggregate(keys, [count(lit(1i64)).alias("__copies")])?;
        Ok(counted.filter(ident("__copies").gt(lit(1i64)))?.build()?)
    }
}
