//! An explanation has one dimension, or under `BY EACH` one for each item. They share the changes that
//! are found, and where the query has [`GroupSums`] one pass over the tables.
//!
//! So they `prepare` together, and then `solve` one by one.

mod prepare;
mod solve;

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::LogicalPlan;
use shapql_planner::factors::Factored;
use shapql_planner::{EndogenousTables, GroupSums, Plan, RuledOut};
use shapql_sql::{Explain, Players};

use super::comparison::Comparison;
use super::planning::{planned, with_tables};
use super::{Edited, factors};
use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::players::{Endogenous, FoundChanges};
use crate::runtime::Reservation;
use crate::semirings::Provenance;

#[derive(Debug, Clone)]
pub(super) struct Dimensions {
    pub query: LogicalPlan,
    pub explain: Explain,
    /// With their players in all dimensions.
    pub tables: Vec<Endogenous>,
    factored: Option<Arc<Factored>>,
    pub edited: Option<Arc<Edited>>,
    pub all: Vec<Dimension>,
    pub semiring: Option<Arc<dyn Provenance>>,
}

#[derive(Debug, Clone)]
pub(super) struct Dimension {
    pub name: Option<String>,
    explain: Explain,
    tables: Vec<Endogenous>,
    pub plan: Arc<Plan>,
}

/// Dimensions whose changes are found, with the rows of their group sums.
pub(super) struct PreparedDimensions {
    pub dimensions: Dimensions,
    sums: Option<(GroupSums, Vec<Vec<RecordBatch>>)>,
    /// In place of those, under `BALANCED` or `BY SEGMENTS`.
    comparison: Option<Arc<Comparison>>,
    reservation: Reservation,
}

impl Dimensions {
    /// `endogenous` finds the players that some options name.
    pub fn new(
        (query, edited): (LogicalPlan, Option<Edited>),
        explain: &Explain,
        mut read_by: impl FnMut(&LogicalPlan, &Players) -> Outcome<Vec<Endogenous>>,
        config: &ConfigOptions,
    ) -> Outcome<Self> {
        let mut endogenous = |query: &LogicalPlan, players: &Players| match &edited {
            Some(edited) => {
                edited.tables(read_by(query, players)?, || read_by(&edited.old, players))
            }
            None => read_by(query, players),
        };
        let mut tables = endogenous(&query, &explain.players)?;
        // Under FACTORS a key matches the rows of the relation, and makes no players.
        let keyed = tables.iter_mut().filter(|_| !explain.factors.is_empty());
        let keys: Vec<_> = keyed
            .map(|table| {
                table.change.as_mut().map_or(Vec::new(), |change| std::mem::take(&mut change.key))
            })
            .collect();
        let factored = Self::factored(&query, explain, &tables, &keys)?;
        let dimension = |(name, explain): (Option<String>, Explain)| {
            let tables =
                if name.is_some() { endogenous(&query, &explain.players)? } else { tables.clone() };
            let plan = match (&factored, &edited) {
                (Some(factored), _) => factors::plan(factored, &explain, &tables, config)?,
                (_, Some(edited)) => edited.plan(&query, &explain, &tables, config)?.0,
                _ => planned(&query, &explain, (&tables, None), config, &RuledOut::default())?,
            };
            Ok(Dimension { name, explain, tables, plan })
        };
        let all = explain.dimensions().into_iter().map(dimension).collect::<Outcome<_>>()?;
        let edited = edited.map(Arc::new);
        let dimensions =
            Self { query, explain: explain.clone(), tables, factored, edited, all, semiring: None };
        match (explain.has_segments(), dimensions.all[0].plan.value, &dimensions.tables[..]) {
            (true, None, _) => fail(
                ErrorKind::Query,
                "BY SEGMENTS needs a number to explain, such as COUNT(*) or an average, and this query returns none",
            ),
            (true, _, []) => {
                fail(ErrorKind::Query, "the query does not read the table that has BY SEGMENTS")
            }
            _ => Ok(dimensions),
        }
    }

    fn factored(
        query: &LogicalPlan,
        explain: &Explain,
        tables: &[Endogenous],
        keys: &[Vec<String>],
    ) -> Outcome<Option<Arc<Factored>>> {
        let find = |tables: EndogenousTables| {
            Factored::new(query, &explain.factors, tables, keys).map(Arc::new)
        };
        Ok((!explain.factors.is_empty()).then(|| with_tables(tables, None, find)).transpose()?)
    }

    /// Hands in the rows of a table under `OVER`.
    pub fn give_changes(&mut self, table: usize, found: FoundChanges) {
        if let Some(change) = &mut self.tables[table].change {
            change.found = found.into();
        }
    }

    /// Rewrites the query, and the tables that `BY` looks rows up in.
    pub fn map_plans(
        &mut self,
        rewritten: impl Fn(LogicalPlan) -> Outcome<LogicalPlan>,
    ) -> Outcome<()> {
        self.query = rewritten(self.query.clone())?;
        if let Some(factored) = &mut self.factored {
            Arc::make_mut(factored)
                .plans_mut()
                .into_iter()
                .try_for_each(|plan| rewritten(plan.clone()).map(|new| *plan = new))?;
        }
        let recipes = self.tables.iter_mut().flat_map(|table| &mut table.recipe);
        for joined in recipes.flat_map(|recipe| &mut recipe.joined) {
            joined.rows = rewritten(joined.rows.clone())?;
        }
        Ok(())
    }

    /// Whether all of the work is for this process, even where there is a cluster.
    pub fn stays_here(&self) -> bool {
        let explain = &self.explain;
        explain.has_weights(true)
            || explain.has_possible_answers()
            || explain.missing.is_some()
            || explain.semiring.is_some()
            || explain.lag().is_some()
            || self.factored.is_some()
            || self.edited.is_some()
            || self.recurses()
    }

    fn recurses(&self) -> bool {
        !self.all[0].plan.recursions.is_empty()
    }
}
