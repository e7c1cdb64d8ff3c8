//! The relation that the factors are columns of, and the key by which its rows are matched between the states.
//!
//! A factor's name means what it means to the outer query. From there it is followed down to where it is computed:
//!
//! ```text
//! WITH r AS (SELECT product, SUM(units) AS volume, AVG(price) AS price FROM sales GROUP BY product),    ← the relation
//!      s AS (SELECT *, volume * price AS revenue FROM r)
//! SELECT SUM(revenue) FROM s
//! ```

use std::collections::BTreeSet;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::{
    Distinct, Expr, JoinType, LogicalPlan, LogicalPlanBuilder, TableScan,
};
use shapql_plans::build::columns;
use shapql_plans::inspect::{has_outer_reference, scans};
use shapql_sql::{Factor, suggestion};

use crate::rules::EndogenousTables;
use crate::{Result, refuse};

const KEY: &str = "__matched_";
const EXAMPLE: &str = "FROM (SELECT product, SUM(units) AS volume, SUM(amount) / SUM(units) AS price FROM sales GROUP BY product)";

#[derive(Debug, Clone)]
pub(super) struct Relation {
    pub plan: LogicalPlan,
    /// The same, followed by the key's columns.
    pub keyed: LogicalPlan,
    /// Their names.
    pub key: Vec<String>,
    /// The column of each factor.
    pub factors: Vec<usize>,
}

/// What the outermost `SELECT` reads. Its own columns are the result, and so no factors.
fn below_the_result(query: &LogicalPlan) -> &LogicalPlan {
    match query {
        LogicalPlan::Projection(node) if !matches!(*node.input, LogicalPlan::Sort(_)) => query,
        LogicalPlan::Projection(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => below_the_result(query.inputs()[0]),
        _ => query,
    }
}

/// A node's inputs, and the subqueries in its expressions.
fn parts(node: &LogicalPlan) -> Result<Vec<LogicalPlan>> {
    let mut all: Vec<LogicalPlan> = node.inputs().into_iter().cloned().collect();
    node.apply_subqueries(|subquery| {
        all.push(subquery.clone());
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(all)
}

fn place_of(factor: &Factor, plan: &LogicalPlan) -> Option<usize> {
    let names = || plan.schema().fields().iter().map(|field| field.name());
    let loosely =
        || names().position(|name| name.to_lowercase() == factor.name.value.to_lowercase());
    names().position(|name| *name == factor.name.value).or_else(loosely)
}

fn places(factors: &[Factor], plan: &LogicalPlan) -> Option<Vec<usize>> {
    factors.iter().map(|factor| place_of(factor, plan)).collect()
}

/// The nodes in which the factors come together, at or below `node`.
fn homes(node: &LogicalPlan, factors: &[Factor]) -> Result<Vec<LogicalPlan>> {
    let found = places(factors, node);
    let is_passed_on = |exprs: &[Expr], at: usize| {
        exprs[at]
            .clone()
            .unalias()
            .try_as_col()
            .is_some_and(|column| column.name == *node.schema().field(at).name())
    };
    if let (LogicalPlan::Projection(projection), Some(found)) = (node, &found)
        && (matches!(*projection.input, LogicalPlan::Aggregate(_))
            || !found.iter().all(|&at| is_passed_on(&projection.expr, at)))
    {
        return Ok(vec![node.clone()]);
    }
    let mut below = Vec::new();
    for part in parts(node)? {
        below.extend(stacker::maybe_grow(1 << 20, 8 << 20, || homes(&part, factors))?);
    }
    Ok(if below.is_empty() && found.is_some() { vec![node.clone()] } else { below })
}

/// Takes a key up from the aggregates, or from a changed table's `KEY`.
struct Keying<'a> {
    tables: EndogenousTables<'a>,
    keys: &'a [Vec<String>],
    /// Of the key's columns so far.
    names: Vec<String>,
}

fn key_columns(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema()
        .iter()
        .filter(|(_, field)| field.name().starts_with(KEY))
        .map(Expr::from)
        .collect()
}

impl Keying<'_> {
    fn changes(&self, plan: &LogicalPlan) -> bool {
        scans(plan).iter().any(|scan| (self.tables.identify)(scan).is_some())
    }

    /// `plan` followed by some of its columns again, as a key.
    fn with_key(
        &mut self,
        plan: &LogicalPlan,
        key: impl Iterator<Item = usize>,
    ) -> Result<LogicalPlan> {
        let mut exprs = columns(plan);
        for at in key {
            exprs.push(exprs[at].clone().alias(format!("{KEY}{}", self.names.len())));
            self.names.push(plan.schema().field(at).name().clone());
        }
        Ok(LogicalPlanBuilder::from(plan.clone()).project(exprs)?.build()?)
    }

    fn of_table(&mut self, scan: &TableScan) -> Result<LogicalPlan> {
        let key = (self.tables.identify)(scan).map_or(&[][..], |table| &self.keys[table]);
        if key.is_empty() {
            return refuse(format!(
                "the factors are of the rows of `{0}`, and nothing tells which row before is which row after; add a KEY, as in \
                 CHANGE ({0} … KEY (id)), or compute the factors in a subquery with GROUP BY, as in {EXAMPLE}",
                scan.table_name.table()
            ));
        }
        let fields = scan.projected_schema.fields();
        let place = |name: &String| {
            fields.iter().position(|field| field.name().to_lowercase() == name.to_lowercase())
        };
        self.with_key(&LogicalPlan::TableScan(scan.clone()), key.iter().filter_map(place))
    }

    fn keyed(&mut self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        use LogicalPlan::{
            Aggregate, Filter, Join, Limit, Projection, Sort, SubqueryAlias, Window,
        };
        let mut inputs: Vec<LogicalPlan> = plan.inputs().into_iter().cloned().collect();
        let sides: Vec<usize> = match plan {
            LogicalPlan::TableScan(scan) => return self.of_table(scan),
            Aggregate(node) => return self.with_key(plan, 0..node.group_expr_len()?),
            Projection(_) | Filter(_) | SubqueryAlias(_) | Sort(_) | Limit(_) | Window(_) => {
                vec![0]
            }
            // A row that gains or loses its partner in an outer join stays the same row.
            Join(join) => {
                match (join.join_type, self.changes(&join.left), self.changes(&join.right)) {
                    (JoinType::Inner, true, true) => vec![0, 1],
                    (JoinType::Inner, true, false)
                    | (JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti, true, _) => {
                        vec![0]
                    }
                    (JoinType::Inner, false, true)
                    | (JoinType::Right | JoinType::RightSemi | JoinType::RightAnti, _, true) => {
                        vec![1]
                    }
                    _ => Vec::new(),
                }
            }
            _ => Vec::new(),
        };
        if sides.is_empty() || !self.changes(&inputs[sides[0]]) {
            return refuse(
                "the rows that have the factors have no key to match them by, after a UNION, a DISTINCT or such a join; \
                 put a subquery around them whose GROUP BY tells the rows apart",
            );
        }
        let mut exprs = plan.expressions();
        for side in sides {
            inputs[side] = self.keyed(&inputs[side])?;
        }
        if let Projection(_) = plan {
            exprs.extend(key_columns(&inputs[0]));
        }
        Ok(plan.with_new_exprs(exprs, inputs)?)
    }
}

/// Why no relation has all the factors.
fn without_home<T>(result: &LogicalPlan, factors: &[Factor]) -> Result<T> {
    let mut names = BTreeSet::new();
    for part in parts(result)? {
        part.apply_with_subqueries(|node| {
            names.extend(node.schema().fields().iter().map(|field| field.name().clone()));
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    let is_missing = |factor: &&Factor| {
        names.iter().all(|name| name.to_lowercase() != factor.name.value.to_lowercase())
    };
    refuse(match factors.iter().find(is_missing) {
        Some(Factor { name, .. }) => format!(
            "the factor `{}` is no column of a subquery, CTE, view or table that the query reads{}{} compute the factors in one \
             subquery and the result above it, as in SELECT SUM(volume * price) {EXAMPLE}",
            name.value,
            suggestion(&name.value, &names),
            if suggestion(&name.value, &names).is_empty() { ";" } else { " Otherwise" },
        ),
        None => format!(
            "no one subquery, CTE, view or table has all the factors; compute them together, as in {EXAMPLE}"
        ),
    })
}

impl Relation {
    pub fn find(
        query: &LogicalPlan,
        factors: &[Factor],
        tables: EndogenousTables,
        keys: &[Vec<String>],
    ) -> Result<Self> {
        let (result, mut found) = (below_the_result(query), Vec::new());
        for part in parts(result)? {
            found.extend(homes(&part, factors)?);
        }
        let mut keying = Keying { tables, keys, names: Vec::new() };
        let Some(plan) = found.iter().find(|plan| keying.changes(plan)) else {
            return match found.is_empty() {
                true => without_home(result, factors),
                false => refuse(
                    "the factors are not computed from a table that CHANGE names, so they cannot differ",
                ),
            };
        };
        if found.iter().any(|other| other != plan && keying.changes(other)) {
            return refuse(
                "two different subqueries have all the factors; give the columns of one of them other names",
            );
        } else if has_outer_reference(plan) {
            return refuse(
                "the factors are in a correlated subquery; compute them in one with GROUP BY, and join that",
            );
        }
        let places = places(factors, plan).unwrap_or_default();
        let keyed = keying.keyed(plan)?;
        if let Some(factor) =
            factors.iter().find(|factor| keying.names.contains(&factor.name.value))
        {
            return refuse(format!(
                "`{}` is what the rows are matched by, so it cannot change within a row; to split by it, add it to the GROUP BY \
                 of the outer query",
                factor.name.value
            ));
        }
        // A join or a window leaves the key among the other columns.
        let exprs = [columns(plan), key_columns(&keyed)].concat();
        let keyed = LogicalPlanBuilder::from(keyed).project(exprs)?.build()?;
        Ok(Self { plan: plan.clone(), keyed, key: keying.names, factors: places })
    }
}
