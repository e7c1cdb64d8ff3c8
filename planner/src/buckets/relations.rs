//! The relations of the general route. A row goes wherever a row that looks it up does.

use datafusion::logical_expr::{LogicalPlan, lit};
use shapql_plans::build::{columns, select};

use super::{Deal, by_join};
use crate::{Branch, Relation, Result, fill_from};

impl Relation {
    /// The plans of the top relation, which is keyed by the game's number, and of all below it.
    pub(super) fn spread(&self, deal: &Deal) -> Result<Vec<LogicalPlan>> {
        let mut plans = Vec::new();
        for branch in &self.branches {
            // A bucket numbers its own games from 0.
            let rows = fill_from(&branch.plan, deal.games)?;
            let mut exprs = columns(&rows);
            exprs.push(exprs[0].clone() % lit(deal.buckets));
            exprs[0] = exprs[0].clone() / lit(deal.buckets);
            branch.spread(select(rows, exprs)?, deal, &mut plans)?;
        }
        Ok(plans)
    }

    pub(super) fn plans_mut(&mut self) -> Vec<&mut LogicalPlan> {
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
