//! A route in parts, for a cluster or for too little memory. Its answers are dealt out to *buckets*, and each row that it reads
//! goes to the bucket of every answer that may need it. A bucket is then solved on its own.
//!
//! A row that does not hold the answer's columns learns its buckets from the rows that it joins:
//!
//! ```text
//! Q(priority) :- orders(key, priority), lineitem(key)
//!
//! orders    → key, priority, bucket(priority)
//! lineitem  → key, bucket   from lineitem JOIN (SELECT DISTINCT key, bucket FROM the above)
//! ```
//!
//! A [`Plan`] goes in, and plans with a column for the bucket come out. No folder imports this one.

mod relations;
mod safe_plan;

use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use shapql_plans::build::{columns, product, same, select, select_as};

use crate::{Plan, Result, Route, fill_from};

/// How the games are dealt out.
pub struct Deal<'a> {
    /// There are this many buckets. If all columns of the key count, game g is in g modulo that.
    pub buckets: u32,
    /// The bucket for the columns of a key that [`Route::dealt_by`] names; NULL if no game has them.
    pub bucket_of: &'a (dyn Fn(Vec<Expr>) -> Expr + Sync),
    /// A row for each game: its number, then its key.
    pub games: &'a LogicalPlan,
}

impl Plan {
    /// The plan of a bucket, which is given its games.
    pub fn of_route(route: Route) -> Self {
        let (columns, value, answers, before, properties, left_out, is_sum, is_rate) =
            Default::default();
        let (recursions, possible, presence, warning, remainders) = Default::default();
        Self {
            warning,
            remainders,
            columns,
            value,
            answers,
            before,
            route,
            recursions,
            possible,
            presence,
            properties,
            left_out,
            is_sum,
            is_rate,
            shape: Default::default(),
        }
    }

    /// The plan of the answers, with no feed left to fill.
    pub fn whole_answers(&self) -> Result<LogicalPlan> {
        let feed = match &self.route {
            Route::Safe(plan) => Some(plan.distinct_keys()?),
            Route::Clauses(rows) | Route::Shares(rows) => rows.feed.clone(),
            Route::Columnar(_) | Route::Relations(_) | Route::Rerun(_) => None,
        };
        Ok(feed.map_or(Ok(self.answers.clone()), |feed| fill_from(&self.answers, &feed))?)
    }
}

impl Route {
    /// Which of the `width` columns of a game's key decide its bucket. There may be none.
    pub fn dealt_by(&self, width: usize) -> Vec<usize> {
        match self {
            Self::Safe(plan) => plan.keys_in(plan.anchor()).into_iter().map(|key| key.0).collect(),
            _ => (0..width).collect(),
        }
    }

    /// The plans that the route reads, but for feeds.
    pub fn plans_mut(&mut self) -> Vec<&mut LogicalPlan> {
        match self {
            Self::Safe(plan) => plan.inputs.iter_mut().map(|input| &mut input.plan).collect(),
            Self::Clauses(rows) | Self::Shares(rows) => vec![&mut rows.plan],
            Self::Relations(games) => games.top.plans_mut(),
            Self::Columnar(_) | Self::Rerun(_) => Vec::new(),
        }
    }

    /// Those plans in the same order, each with the bucket as a further column.
    pub fn spread(&self, deal: &Deal, width: usize) -> Result<Vec<LogicalPlan>> {
        match self {
            Self::Safe(plan) => plan.spread(deal),
            Self::Clauses(rows) | Self::Shares(rows) => {
                let filled = rows.feed.as_ref().map(|feed| fill_from(&rows.plan, feed));
                Ok(vec![by_columns(filled.unwrap_or(Ok(rows.plan.clone()))?, 0..width, deal)?])
            }
            Self::Relations(games) => games.top.spread(deal),
            Self::Columnar(_) | Self::Rerun(_) => Ok(Vec::new()),
        }
    }
}

/// `rows` with the bucket that some of their columns decide.
fn by_columns(
    rows: LogicalPlan,
    key: impl Iterator<Item = usize>,
    deal: &Deal,
) -> Result<LogicalPlan> {
    let mut exprs = columns(&rows);
    exprs.push((deal.bucket_of)(key.map(|at| exprs[at].clone()).collect()));
    let rows = select(rows, exprs)?;
    let bucket = columns(&rows).pop();
    product([rows], bucket.map(Expr::is_not_null))
}

/// `rows`, once for each bucket in which `dealt` has a row that agrees on the pairs of columns.
fn by_join(
    rows: LogicalPlan,
    dealt: &LogicalPlan,
    pairs: &[(usize, usize)],
) -> Result<LogicalPlan> {
    let (mut ours, theirs) = (columns(&rows), columns(dealt));
    let kept =
        pairs.iter().map(|pair| pair.1).chain([theirs.len() - 1]).map(|at| theirs[at].clone());
    let buckets = LogicalPlanBuilder::from(select_as(dealt.clone(), "__dealt_", kept)?)
        .distinct()?
        .build()?;
    let mut theirs = columns(&buckets);
    let conditions: Vec<Expr> =
        pairs.iter().zip(&theirs).map(|(pair, key)| same(&ours[pair.0], key)).collect();
    ours.extend(theirs.pop());
    select(product([buckets, rows], conditions)?, ours)
}
