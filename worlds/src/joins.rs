//! One join for all worlds, whatever kind each gives it, and even if some do not have it.
//!
//! A left row meets the right rows of its key. If the worlds differ in what it then becomes, the right side is first
//! regrouped, so that each key has a row for the worlds in which the left row has no partner, or needs none.

use datafusion::common::{JoinConstraint, NullEquality};
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, lit, when};
use shapql_plans::inspect::scans;

use crate::Worlds;
use crate::merge::{Merger, Variants};
use crate::presence::{EVERYWHERE, without};
use crate::regroup::{JoinKinds, Regrouping};
use crate::rows::{Rows, gathered, worlds_of};

/// What a join matches rows by: pairs of keys, and then any further condition.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Condition {
    exprs: Vec<Expr>,
    key_count: usize,
    nulls: NullEquality,
}

fn as_join(plan: &LogicalPlan) -> Option<&Join> {
    if let LogicalPlan::Join(join) = plan { Some(join) } else { None }
}

/// The joins on the way down the left inputs.
fn depth(plan: &LogicalPlan) -> usize {
    usize::from(matches!(plan, LogicalPlan::Join(_)))
        + plan.inputs().first().map_or(0, |left| depth(left))
}

/// What the right side of a join reads, and under which name. Joins that agree in it are taken for one.
fn joined_tables(join: &Join) -> Vec<String> {
    let alias = join.right.schema().iter().find_map(|(alias, _)| alias).map(ToString::to_string);
    scans(&join.right).iter().map(|scan| scan.table_name.to_string()).chain(alias).collect()
}

impl Condition {
    /// That of an inner join is a filter above it.
    fn of(join: &Join) -> Self {
        let keys = join.on.iter().flat_map(|(left, right)| [left.clone(), right.clone()]);
        let more = join.filter.clone().filter(|_| join.join_type != JoinType::Inner);
        Self {
            exprs: keys.chain(more).collect(),
            key_count: join.on.len(),
            nulls: join.null_equality,
        }
    }

    fn keys(&self, side: usize) -> Vec<Expr> {
        self.exprs[..2 * self.key_count].iter().skip(side).step_by(2).cloned().collect()
    }

    fn rest(&self) -> &[Expr] {
        &self.exprs[2 * self.key_count..]
    }
}

/// The columns of both, over the left one's plan as yet.
fn beside(left: &Rows, right: &Rows) -> Rows {
    let mut both = left.clone();
    right.columns.iter().for_each(|(name, forms)| both.add(name.clone(), forms.clone()));
    both.classes.meet(&right.classes);
    both
}

fn join(
    left: &Rows,
    right: &Rows,
    keys: [Vec<Expr>; 2],
    condition: &Condition,
    kind: JoinType,
    is_null_aware: bool,
) -> Result<Rows> {
    let [ours, theirs] = keys;
    let always = (ours.is_empty() && kind != JoinType::Inner).then(|| lit(true));
    let (on, filter) =
        (ours.into_iter().zip(theirs).collect(), conjunction(condition.rest().to_vec()).or(always));
    let inputs = (left.plan.clone().into(), right.plan.clone().into());
    let node = Join::try_new(
        inputs.0,
        inputs.1,
        on,
        filter,
        kind,
        JoinConstraint::On,
        condition.nulls,
        is_null_aware,
    )?;
    Ok(Rows { plan: LogicalPlan::Join(node), ..beside(left, right) })
}

impl Merger<'_> {
    /// Merges the outermost join of the variant that has the most. None if it cannot be shared.
    pub fn joins(&self, variants: &Variants) -> Result<Option<Rows>> {
        let deepest = variants
            .iter()
            .filter(|(_, plan)| as_join(plan).is_some())
            .max_by_key(|(_, plan)| depth(plan));
        let tables = deepest.and_then(|(_, plan)| as_join(plan)).map(joined_tables);
        let (mut joins, mut lefts) = (Vec::new(), Vec::new());
        for &(ref worlds, plan) in variants {
            let join = as_join(plan).filter(|join| Some(joined_tables(join)) == tables);
            lefts.push((worlds.clone(), join.map_or(plan, |join| &*join.left)));
            joins.extend(join.map(|join| (worlds.clone(), join)));
        }
        let (mut left, _) = self.rows(&lefts)?.computed(self, &[])?;
        let right = self.stages.share(
            self,
            self.rows(
                &joins.iter().map(|(worlds, join)| (worlds.clone(), &*join.right)).collect(),
            )?,
            None,
        )?;

        // Where the keys have several forms, there is a join for each.
        let written =
            gathered(joins.iter().map(|(worlds, join)| (worlds.clone(), Condition::of(join))));
        let conditions = |both: &Rows, within: &Worlds| -> Result<_> {
            let mut all = Vec::new();
            for (worlds, condition) in
                written.iter().filter(|(worlds, _)| !worlds.is_disjoint(within))
            {
                let forms = both.forms_of_all(&condition.exprs, &(worlds & within))?;
                all.extend(
                    forms
                        .into_iter()
                        .map(|(worlds, exprs)| (worlds, Condition { exprs, ..condition.clone() })),
                );
            }
            Ok(gathered(all))
        };
        let readers = worlds_of(variants);
        for (worlds, _) in conditions(&beside(&left, &right.read(self)?), &readers)? {
            let right = right.read(self)?.only_in(&worlds);
            let (_, condition) = conditions(&beside(&left, &right), &worlds)?.swap_remove(0);
            let kinds = gathered(
                joins
                    .iter()
                    .map(|(of_join, join)| (of_join & &worlds, (join.join_type, join.null_aware))),
            );
            let passing = without(&readers, &worlds);
            let joined = match kinds[..] {
                [(_, (kind, is_null_aware))]
                    if passing.is_clear() && is_plain(kind, &left, &right) =>
                {
                    let mut both = join(
                        &left,
                        &right,
                        [0, 1].map(|side| condition.keys(side)),
                        &condition,
                        kind,
                        is_null_aware,
                    )?;
                    both.narrow(self, right.presence.into_iter().collect())?;
                    both
                }
                _ => {
                    match JoinKinds::new(&kinds, passing).filter(|_| condition.rest().is_empty()) {
                        Some(kinds) => self.join_of_kinds(&left, right, &condition, kinds)?,
                        None => return Ok(None),
                    }
                }
            };
            left = joined;
        }
        Ok(Some(left))
    }

    fn join_of_kinds(
        &self,
        left: &Rows,
        right: Rows,
        condition: &Condition,
        kinds: JoinKinds,
    ) -> Result<Rows> {
        let (mut classes, unmatched) = (right.classes.clone(), kinds.without_partner());
        kinds.each().into_iter().for_each(|worlds| classes.split(worlds));
        let right = Rows { classes, ..right }.only_in(&(&kinds.inner | &kinds.left));
        let (right, keys) = self.stages.regrouped(
            self,
            right,
            &condition.keys(1),
            Regrouping::Partners(kinds.into()),
        )?;
        let kind = if unmatched.is_clear() { JoinType::Inner } else { JoinType::Left };
        let mut both = join(left, &right, [condition.keys(0), keys], condition, kind, false)?;
        let presence = right.presence.unwrap_or(lit(EVERYWHERE));
        let presence = match kind {
            JoinType::Inner => presence,
            _ => when(presence.clone().is_not_null(), presence)
                .otherwise(self.presences.literal(unmatched)?)?,
        };
        both.narrow(self, vec![presence])?;
        Ok(both)
    }
}

/// Whether a join as DataFusion has it is right in all worlds. It is if a side whose rows can be missed has them in all.
fn is_plain(kind: JoinType, left: &Rows, right: &Rows) -> bool {
    match kind {
        JoinType::Inner => true,
        JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti => right.presence.is_none(),
        JoinType::Right => left.presence.is_none(),
        JoinType::Full => left.presence.is_none() && right.presence.is_none(),
        _ => false,
    }
}
