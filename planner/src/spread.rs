//! A route over many machines. Its answers are dealt out to *buckets*, and each row that it reads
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

use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};

use crate::lower::{product, select, select_as};
use crate::rule::{columns, same};
use crate::{Branch, Key, Plan, Relation, Result, Route, SafePlan, Step, fill_from, refuse};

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
    /// The plan of the answers, with no feed left to fill.
    pub fn whole_answers(&self) -> Result<LogicalPlan> {
        let feed = match &self.route {
            Route::Safe(plan) => Some(plan.distinct_keys()?),
            Route::Clauses(rows) | Route::Shares(rows) => rows.feed.clone(),
            Route::Relations { .. } => None,
            Route::Rerun { construct, .. } => {
                return refuse(format!(
                    "{construct} has no lineage, and cannot be explained on a cluster"
                ));
            }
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
            Self::Relations { top, .. } => top.plans_mut(),
            Self::Rerun { .. } => Vec::new(),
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
            Self::Relations { top, .. } => {
                let mut plans = Vec::new();
                for branch in &top.branches {
                    // A bucket numbers its own games from 0.
                    let rows = fill_from(&branch.plan, deal.games)?;
                    let mut exprs = columns(&rows);
                    exprs.push(exprs[0].clone() % lit(deal.buckets));
                    exprs[0] = exprs[0].clone() / lit(deal.buckets);
                    branch.spread(select(rows, exprs)?, deal, &mut plans)?;
                }
                Ok(plans)
            }
            Self::Rerun { .. } => Ok(Vec::new()),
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
    let (mut own, theirs) = (columns(&rows), columns(dealt));
    let kept =
        pairs.iter().map(|pair| pair.1).chain([theirs.len() - 1]).map(|at| theirs[at].clone());
    let buckets = LogicalPlanBuilder::from(select_as(dealt.clone(), "__dealt_", kept)?)
        .distinct()?
        .build()?;
    let mut theirs = columns(&buckets);
    let conditions: Vec<Expr> =
        pairs.iter().zip(&theirs).map(|(pair, key)| same(&own[pair.0], key)).collect();
    own.extend(theirs.pop());
    select(product([buckets, rows], conditions)?, own)
}

impl Relation {
    fn plans_mut(&mut self) -> Vec<&mut LogicalPlan> {
        let mut plans = Vec::new();
        for Branch { plan, lookups, .. } in &mut self.branches {
            plans.push(plan);
            plans.extend(lookups.iter_mut().flat_map(|lookup| lookup.relation.plans_mut()));
        }
        plans
    }
}

impl Branch {
    /// Adds the branch's own rows, which are `dealt`, and then those that they look up.
    fn spread(&self, dealt: LogicalPlan, deal: &Deal, plans: &mut Vec<LogicalPlan>) -> Result<()> {
        plans.push(dealt.clone());
        for lookup in &self.lookups {
            let pairs: Vec<_> = lookup.keys.iter().copied().enumerate().collect();
            for branch in &lookup.relation.branches {
                branch.spread(
                    by_join(fill_from(&branch.plan, deal.games)?, &dealt, &pairs)?,
                    deal,
                    plans,
                )?;
            }
        }
        Ok(())
    }
}

impl SafePlan {
    /// The columns of the key that an input has, each with its column there.
    fn keys_in(&self, input: usize) -> Vec<(usize, usize)> {
        let place = |(at, key): (usize, &Key)| match key {
            Key::Variable(variable) => {
                Some((at, self.inputs[input].variables.iter().position(|own| own == variable)?))
            }
            Key::Constant(_) => None,
        };
        self.keys.iter().enumerate().filter_map(place).collect()
    }

    /// The input whose rows decide the buckets.
    fn anchor(&self) -> usize {
        (0..self.inputs.len()).max_by_key(|&input| self.keys_in(input).len()).unwrap_or(0)
    }

    fn spread(&self, deal: &Deal) -> Result<Vec<LogicalPlan>> {
        let deciding = self.keys_in(self.anchor());
        let (mut dealt, mut pending) = (Vec::new(), Vec::new());
        for (at, input) in self.inputs.iter().enumerate() {
            let mut own = self.keys_in(at);
            own.retain(|key| deciding.iter().any(|other| other.0 == key.0));
            match own.len() == deciding.len() {
                true => dealt
                    .push((at, by_columns(input.plan.clone(), own.iter().map(|key| key.1), deal)?)),
                false => pending.push(at),
            }
        }
        let shared = |own: usize, other: usize| -> Vec<(usize, usize)> {
            let place = |(at, variable)| {
                Some((at, self.inputs[other].variables.iter().position(|v| v == variable)?))
            };
            self.inputs[own].variables.iter().enumerate().filter_map(place).collect()
        };
        // The more variables two inputs share, the fewer buckets a row goes to.
        while let Some((at, (other, rows))) = (0..pending.len())
            .flat_map(|at| dealt.iter().map(move |other| (at, other)))
            .max_by_key(|&(at, other)| shared(pending[at], other.0).len())
        {
            let own = pending.remove(at);
            let rows = by_join(self.inputs[own].plan.clone(), rows, &shared(own, *other))?;
            dealt.push((own, rows));
        }
        dealt.sort_by_key(|input| input.0);
        Ok(dealt.into_iter().map(|input| input.1).collect())
    }

    /// The keys of the answers, by the same steps and so without the whole join.
    fn distinct_keys(&self) -> Result<LogicalPlan> {
        let (rows, variables) = self.rows_of(&self.root)?;
        let key = |key: &Key| match key {
            Key::Constant(value) => Some(lit(value.clone())),
            Key::Variable(variable) => column_of(&variables, *variable),
        };
        select(rows, self.keys.iter().filter_map(key))
    }

    /// A step's rows, and the column of each of its variables.
    fn rows_of(&self, step: &Step) -> Result<(LogicalPlan, Vec<(usize, Expr)>)> {
        match step {
            Step::Rows(at) => {
                let input = &self.inputs[*at];
                Ok((
                    input.plan.clone(),
                    input.variables.iter().copied().zip(columns(&input.plan)).collect(),
                ))
            }
            Step::Any(kept, input) => {
                let (rows, variables) = self.rows_of(input)?;
                // A plan needs a column even if no variable is kept.
                let exprs = kept
                    .iter()
                    .filter_map(|&variable| column_of(&variables, variable))
                    .chain([lit(true)]);
                let rows = LogicalPlanBuilder::from(select(rows, exprs)?).distinct()?.build()?;
                let variables = kept.iter().copied().zip(columns(&rows)).collect();
                Ok((rows, variables))
            }
            Step::All(inputs) => {
                let (mut plans, mut conditions, mut variables) =
                    (Vec::new(), Vec::new(), Vec::new());
                for (at, input) in inputs.iter().enumerate() {
                    let (rows, own) = self.rows_of(input)?;
                    let exprs = own.iter().map(|own| own.1.clone()).chain([lit(true)]);
                    let rows = select_as(rows, &format!("__input_{at}_"), exprs)?;
                    for ((variable, _), column) in own.into_iter().zip(columns(&rows)) {
                        match column_of(&variables, variable) {
                            Some(first) => conditions.push(first.eq(column)),
                            None => variables.push((variable, column)),
                        }
                    }
                    plans.push(rows);
                }
                Ok((product(plans, conditions)?, variables))
            }
        }
    }
}

fn column_of(variables: &[(usize, Expr)], variable: usize) -> Option<Expr> {
    variables.iter().find(|own| own.0 == variable).map(|own| own.1.clone())
}
