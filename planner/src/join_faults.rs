//! The sides of joins in which a change of the data can repeat a key or leave rows without a partner, and the query
//! as it would be without that.
//!
//! ```text
//! orders JOIN customers USING (id)    →    orders JOIN (customers, with one row for each repeated id) USING (id)
//! ```

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, ExprSchemable, Join, JoinType, LogicalPlan, LogicalPlanBuilder,
    TableScan, lit,
};
use datafusion::optimizer::eliminate_cross_join::EliminateCrossJoin;
use datafusion::optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion::optimizer::{Optimizer, OptimizerContext};
use shapql_plans::build::{columns, product, select, select_as, select_like, union};
use shapql_plans::inspect::{find, scans};
use shapql_plans::{feed, rewrite};
use shapql_sql::Explain;

use crate::Result;
use crate::routes::division_by_zero::null_for_every_division_by_zero;
use crate::routes::question;
use crate::rules::{EndogenousTables, State};
use crate::subqueries::runnable;

/// One side of a join, in which the rows of the other side look their key up.
#[derive(Debug, Clone)]
pub struct JoinSide {
    /// The query's keys and value.
    game: Arc<LogicalPlan>,
    join: Join,
    /// 0 for the left side.
    side: usize,
    /// What the query calls this side, and the other.
    pub names: [String; 2],
    /// The columns of its key.
    pub key: Vec<String>,
    /// Whether it reads a table that changes.
    pub is_changed: bool,
}

/// What a side is put right in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Repair {
    /// Some keys have one row each: that from before the change, if there was one.
    Repeats,
    /// Some keys have the rows that they had before the change.
    LostPartners,
    /// The same, and a row of the other side that still has no partner is kept.
    AllPartners,
}

/// Whether a key is that of a subquery which has been made a join. Only its columns have no table.
fn is_subquery(key: &Expr) -> bool {
    key.column_refs()
        .iter()
        .any(|column| column.relation.is_none() && column.name.starts_with("__"))
}

/// The name of the table, CTE or view that a key comes from.
fn name_of(plan: &LogicalPlan, key: &Expr) -> String {
    let alias = key.column_refs().into_iter().find_map(|column| column.relation.clone());
    let named = find(plan, |node| match node {
        LogicalPlan::SubqueryAlias(node) if Some(&node.alias) == alias.as_ref() => {
            match &*node.input {
                LogicalPlan::SubqueryAlias(inner) => Some(inner.alias.clone()),
                LogicalPlan::TableScan(scan) => Some(scan.table_name.clone()),
                _ => None,
            }
        }
        _ => None,
    });
    named.or(alias).map_or("a subquery".into(), |name| format!("`{}`", name.table()))
}

impl JoinSide {
    /// Those of a query's joins that read a table for which `is_replaced` holds.
    pub fn all(
        query: &LogicalPlan,
        explain: &Explain,
        is_replaced: &dyn Fn(&TableScan) -> bool,
        tables: EndogenousTables,
        config: &ConfigOptions,
    ) -> Result<Vec<Self>> {
        let game = null_for_every_division_by_zero(runnable(
            &question(query.clone(), explain, tables, config)?.game,
        )?)?;
        let with_keys = Optimizer::with_rules(vec![
            Arc::new(ExtractEquijoinPredicate::new()),
            Arc::new(EliminateCrossJoin::new()),
        ]);
        let game = Arc::new(with_keys.optimize(game, &OptimizerContext::new(), |_, _| {})?);
        let changes = |plan: &LogicalPlan| scans(plan).iter().any(is_replaced);
        let has_join = |plan: &LogicalPlan| {
            matches!(plan.exists(|node| Ok(matches!(node, LogicalPlan::Join(_)))), Ok(true))
        };
        let mut all: Vec<Self> = Vec::new();
        find(&game, |node| {
            let LogicalPlan::Join(join) = node else { return None::<()> };
            let (first, inputs) = (join.on.first()?, [&*join.left, &*join.right]);
            let sides: &[usize] = match join.join_type {
                _ if all.iter().any(|known| known.join == *join) || is_subquery(&first.1) => &[],
                JoinType::Inner if !has_join(inputs[0]) => &[1, 0],
                JoinType::Inner | JoinType::Left => &[1],
                _ => &[],
            };
            for &side in sides.iter().filter(|&&side| {
                changes(inputs[side]) || changes(inputs[1 - side]) && !has_join(inputs[side])
            }) {
                let key = join
                    .on
                    .iter()
                    .flat_map(|pair| [&pair.0, &pair.1][side].column_refs())
                    .map(|column| column.name.clone());
                all.push(Self {
                    game: Arc::clone(&game),
                    join: join.clone(),
                    side,
                    names: [side, 1 - side].map(|at| name_of(inputs[at], [&first.0, &first.1][at])),
                    key: key.collect(),
                    is_changed: changes(inputs[side]),
                });
            }
            None
        });
        Ok(all)
    }

    fn input(&self, side: usize) -> (&LogicalPlan, Vec<Expr>) {
        (
            [&*self.join.left, &*self.join.right][side],
            self.join.on.iter().map(|pair| [&pair.0, &pair.1][side].clone()).collect(),
        )
    }

    /// The keys of this side or of the other, before the change or after. NULL is no key.
    pub fn keys(
        &self,
        is_own: bool,
        is_after: bool,
        tables: EndogenousTables,
    ) -> Result<LogicalPlan> {
        let (rows, keys) = self.input(if is_own { self.side } else { 1 - self.side });
        let rows = tables.in_state(rows, if is_after { State::After } else { State::Before })?;
        select(product([rows], keys.iter().cloned().map(Expr::is_not_null))?, keys)
    }

    /// The query's keys and value after the change, with this side put right for the keys in `faulty`.
    pub fn repaired(
        &self,
        repair: Repair,
        faulty: &LogicalPlan,
        tables: EndogenousTables,
    ) -> Result<LogicalPlan> {
        let (input, keys) = self.input(self.side);
        let (width, faulty) = (
            input.schema().fields().len(),
            select_as(faulty.clone(), "__faulty_", columns(faulty))?,
        );
        // The side's columns, its keys, and whether the row is from after the change.
        let rows = |state: State, kind: Option<JoinType>| -> Result<LogicalPlan> {
            let exprs =
                columns(input).into_iter().chain(keys.clone()).chain([lit(state == State::After)]);
            let rows = select(tables.in_state(input, state)?, exprs)?;
            let Some(kind) = kind else { return Ok(rows) };
            let pairs = columns(&rows).split_off(width).into_iter().zip(columns(&faulty));
            let on = pairs.map(|(key, other)| {
                Ok(key.clone().eq(other.cast_to(&key.get_type(rows.schema())?, faulty.schema())?))
            });
            let on = on.collect::<Result<Vec<_>>>()?;
            Ok(LogicalPlanBuilder::from(rows).join_on(faulty.clone(), kind, on)?.build()?)
        };
        let earlier = rows(State::Before, Some(JoinType::LeftSemi));
        let mended = if repair == Repair::Repeats {
            let both = union([earlier, rows(State::After, Some(JoinType::LeftSemi))])?;
            let all = columns(&both);
            let is_sortable = |&at: &usize| !both.schema().field(at).data_type().is_nested();
            let order = [all.len() - 1]
                .into_iter()
                .chain(0..width)
                .filter(is_sortable)
                .map(|at| all[at].clone().sort(true, false));
            let number = row_number()
                .partition_by(all[width..all.len() - 1].to_vec())
                .order_by(order.collect())
                .build()?;
            let numbered = LogicalPlanBuilder::from(both.clone()).window([number])?.build()?;
            let is_first = columns(&numbered).pop().map(|number| number.eq(lit(1u64)));
            union([
                rows(State::After, Some(JoinType::LeftAnti)),
                select(product([numbered], is_first)?, all),
            ])?
        } else {
            union([rows(State::After, None), earlier])?
        };

        let (mut join, stand_in) = (self.join.clone(), feed::scan_of(input)?);
        *[&mut join.left, &mut join.right][self.side] =
            select_like(stand_in.clone(), columns(&stand_in), input.schema())?.into();
        if repair == Repair::AllPartners {
            join.join_type = [JoinType::Right, JoinType::Left][self.side];
        }
        let is_it =
            |node: &LogicalPlan| matches!(node, LogicalPlan::Join(other) if *other == self.join);
        let game = rewrite::nodes(LogicalPlan::clone(&self.game), |node| {
            is_it(node).then(|| Ok(LogicalPlan::Join(join.clone())))
        })?;
        Ok(feed::fill_from(&tables.in_state(&game, State::After)?, &mended)?)
    }
}
