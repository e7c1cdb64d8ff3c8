//! A ratio of two sums, so any average, rate or share, where the divisor's rows have one sign.
//!
//! It is one of the [`integrals`](crate::closed_forms::integrals), whose product a circuit computes where the players form no forest.
//! First the overall ratio μ is taken out, so that what is integrated is small:
//!
//! ```text
//! A / B   =   (A - μB) / B   +   μ × (some row of B is present)
//! ```
//!
//! The last is 1 - e^(-sB) at s = ∞, and so one more point.

use super::{ClosedForm, Shares, Splitter, Weighted};
use crate::circuit::field::{LANES, Odds};
use crate::closed_forms::integrals::paths::Paths;
use crate::closed_forms::integrals::points::{Extent, Points};
use crate::closed_forms::integrals::swaps::Swaps;
use crate::closed_forms::integrals::{points, trees};
use crate::kernel::{Factors, Product};
use crate::numbers::{Number, Operation, Real, total};
use crate::terms::tally::Linear;
use crate::terms::{Definition, Games};
use crate::{Error, Measure, Method, Node, Options, Result};

/// The multiplications of all passes over a circuit may be this many times the node limit.
const WORK_PER_NODE: f64 = 10.0;
/// The mean of e^(iεA - sB) has that of εA·e^(-sB) as its imaginary part, since ε² is nothing.
const EPSILON: f64 = 1e-25;

#[derive(Debug)]
struct Ratio {
    gate: Node,
    /// The conditions, ascending, and what each adds to A - μB and to B.
    conditions: Vec<Node>,
    amounts: Vec<[f64; 2]>,
    /// What is always in them.
    fixed: [f64; 2],
    /// That the gate holds and B is not 0, with the weight that this has been given.
    any: (Node, f64),
}

/// The rows of two sums side by side.
fn side_by_side(sums: [&Linear; 2]) -> (Vec<Node>, Vec<[f64; 2]>) {
    let parts = || (0..2).flat_map(|side| sums[side].iter().map(move |part| (side, part)));
    let mut conditions: Vec<Node> =
        parts().flat_map(|part| &part.1.0.conditions).copied().collect();
    conditions.sort();
    conditions.dedup();
    conditions.shrink_to_fit();
    let mut amounts = vec![[0.0; 2]; conditions.len()];
    for (side, (tally, factor)) in parts() {
        let (factor, mut at) = (factor.to_f64(), 0);
        for (condition, units) in tally.rows() {
            if conditions[at] != condition {
                at += if conditions[at + 1] == condition {
                    1
                } else {
                    conditions[at..].partition_point(|&other| other < condition)
                };
            }
            amounts[at][side] += factor * f64::of_decimal(units, tally.exponent.into());
        }
    }
    (conditions, amounts)
}

pub(super) fn split(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let Definition::Binary(Operation::Divide, above, below) = *splitter.games.definition(term)
    else {
        return None;
    };
    if splitter.options.exact {
        return None;
    }
    let below = splitter.games.linear(below)?;
    let (mut conditions, mut amounts) = side_by_side([&splitter.games.linear(above)?, &below]);
    if amounts.iter().all(|amounts_of_row| amounts_of_row[1] <= 0.0) {
        amounts
            .iter_mut()
            .for_each(|amounts_of_row| *amounts_of_row = amounts_of_row.map(|part| -part));
    }
    let having = |side: usize| -> Vec<Node> {
        conditions.iter().zip(&amounts).filter(|row| row.1[side] != 0.0).map(|row| *row.0).collect()
    };
    let having = [0, 1].map(having);
    let mut parts = splitter.games.conjuncts(gate);
    parts.retain(|part| !splitter.games.follows(*part, &[&having[0], &having[1]]));
    let gate = splitter.games.and(parts);
    let gate = splitter.games.expanded(gate)?;
    for condition in &mut conditions {
        *condition = splitter.games.expanded(*condition)?;
    }
    let is_plain = |amount: &[f64; 2]| amount[1] >= 0.0 && (amount[0] + amount[1]).is_finite();
    if having[1].is_empty() || !amounts.iter().all(is_plain) || !splitter.integrates(&conditions) {
        return None;
    }
    // A ratio under a gate is often one of many, each with the same rows.
    if gate != Node::TRUE {
        splitter.pay(200 * conditions.len() as u64)?;
    }

    let [a, b] = [0, 1].map(|side| total(amounts.iter().map(|amount| amount[side])));
    let overall = Number::written(a / b)?;
    amounts.iter_mut().for_each(|amount| amount[0] -= a / b * amount[1]);
    let any = splitter.games.or(conditions
        .iter()
        .zip(&amounts)
        .filter(|row| row.1[1] > 0.0)
        .map(|row| *row.0));
    let any = splitter.games.and([gate, any]);
    splitter.add_lineage(any, weight.apply(Operation::Multiply, &overall));
    let mut fixed = [0.0; 2];
    if conditions[0] == Node::TRUE {
        (_, fixed) = (conditions.remove(0), amounts.remove(0));
    }
    splitter.add_part(Ratio { gate, conditions, amounts, fixed, any: (any, 0.0) }, weight);
    Some(())
}

impl ClosedForm for Ratio {
    fn method(&self) -> Method {
        Method::ClosedForm
    }

    /// Under a gate that lineage is the gate less the point at s = ∞, and the gate's own values are not at hand.
    fn free_lineage(&mut self) -> Option<(Node, &mut f64)> {
        (self.gate == Node::TRUE).then_some((self.any.0, &mut self.any.1))
    }

    fn doubles(&self, games: &Games, options: &Options) -> Result<Shares<f64>> {
        let is_open = self.gate == Node::TRUE;
        let (mut values, expected) = if is_open
            && self.conditions.iter().all(|row| games.player(row.positive()).is_some())
        {
            let mut rows: Vec<_> =
                self.conditions.iter().copied().zip(self.amounts.iter().copied()).collect();
            rows.sort_by_key(|row| row.0);
            Swaps::new(rows.into_iter().chain([(Node::TRUE, self.fixed)]))
                .values(self.any.1, options)?
        } else if let Some(paths) =
            is_open.then(|| Paths::of(games, self.conditions.iter().copied())).flatten()
        {
            self.over_forest(paths, options)?
        } else {
            self.over_circuit(games, options)?
        };
        let size = total(values.iter().map(|value| value.1.abs())) + self.any.1.abs();
        let found = total(values.iter().map(|value| value.1));
        let typical = total(self.amounts.iter().map(|amount| amount[0].abs()))
            / Extent::of_rows(&self.amounts, self.fixed, 1).total;
        if options.measure == Measure::Shapley
            && (found - expected).abs() > 1e-9 * size + 1e-14 * typical
        {
            return Err(Error::Limit("the values of this ratio could not be integrated".into()));
        }
        // Among few players, a value this small is the rounding of 0.
        if values.len() <= 64 {
            values.retain(|value| value.1.abs() > 2e-15 * size.max(typical));
        }
        Ok(values)
    }
}

impl Ratio {
    /// The values, and what they should sum to.
    fn over_forest(&self, paths: Paths, options: &Options) -> Result<(Shares<f64>, f64)> {
        let values = trees::values(paths, &self.amounts, self.fixed, self.any.1, options)?;
        let worth = |[a, b]: [f64; 2]| if b > 0.0 { a / b + self.any.1 } else { 0.0 };
        let all = [0, 1]
            .map(|side| total(self.amounts.iter().chain([&self.fixed]).map(|amount| amount[side])));
        Ok((values, worth(all) - worth(self.fixed)))
    }

    fn over_circuit(&self, games: &Games, options: &Options) -> Result<(Shares<f64>, f64)> {
        let allowed = WORK_PER_NODE * options.max_nodes as f64;
        let too_large = Err(Error::TooManyNodes { limit: options.max_nodes });
        let bits = |amount: &[f64; 2]| amount.map(f64::to_bits);
        let mut kinds: Vec<[f64; 2]> = self.amounts.iter().copied().chain([self.fixed]).collect();
        kinds.sort_unstable_by_key(bits);
        kinds.dedup_by_key(|amount| bits(amount));
        if kinds.len() as f64 * 2e4 > allowed {
            return too_large;
        }
        let rows =
            self.conditions.iter().copied().zip(&self.amounts).chain([(Node::TRUE, &self.fixed)]);
        let rows = rows.map(|(condition, amount)| {
            (condition, kinds.partition_point(|kind| bits(kind) < bits(amount)) as u32)
        });
        let product = Product::new(&games.formula, games.players, self.gate, rows, options)?;
        let mut extent = Extent::of_rows(&self.amounts, self.fixed, product.players());
        extent.may_fall = self
            .conditions
            .iter()
            .chain([&self.gate])
            .any(|&condition| games.team(condition).is_none());
        let points = points::all(&extent, options.measure);
        let work = points.len() as f64 * (product.work() + 20.0 * kinds.len() as f64);
        if work > allowed
            || product.players() <= 20
                && options.method.is_none()
                && work > 20.0 * 2f64.powi(product.players() as i32)
        {
            return too_large;
        }

        let unit = EPSILON
            / kinds.iter().map(|kind| kind[0].abs()).fold(f64::MIN_POSITIVE / EPSILON, f64::max);
        let factors = |block: &Points| {
            let mark = |&[a, b]: &[f64; 2]| {
                let lost = block.rates.map(|s| -(-s * b).exp_m1());
                let kept = block.rates.map(|s| (-s * b).exp());
                let turned = kept.map(|part| part * unit * a);
                Odds { yes: [lost, turned.map(|part| -part)], no: [kept, turned] }
            };
            let weights = [
                block.of_any.map(|weight| self.any.1 * weight),
                block.weights.map(|weight| -weight / unit),
            ];
            Factors {
                present: [block.present; LANES],
                marks: kinds.iter().map(mark).collect(),
                weights,
            }
        };
        let values = product.integrate(points.len(), |at| Ok([factors(&points[at])]), options)?;
        let ends = [(0.0, -1.0), (1.0, 1.0)].into_iter().flat_map(|end| points::at(&extent, end));
        Ok((values, product.mean(ends.map(|end| factors(&end)), options)?))
    }
}
