//! Each group's part in the change of a sum or a ratio, split into what its rate did and what its size did.
//!
//! In a ratio A/B a group has the rate r = a/b and the share w = b/B. With R halfway between the ratio before and
//! after, Δ for after less before, and a bar for the midpoint:
//!
//! ```text
//! value = Δ((a - R·b)/B)          size = Δw × (r̄ - R)          rate = value - size = w̄ × Δr
//!
//! half of the rows, 4% → 3%, while the other half stays at 2%    →    rate -0.5%, size 0;  the other half gets 0
//! ```
//!
//! In a sum a group has the amount a in n rows, and r = a/n. Its value is Δa, of which Δn × r̄ is size.

use crate::cells::quotient;
use crate::metric::{Additive, Aggregate, Linear, Metric};
use crate::table::{Grouping, Table};

/// One group's part in a change.
#[derive(Debug, Clone, Copy, Default)]
pub struct Split {
    /// All of it.
    pub value: f64,
    /// The part of that which comes from the group's size, unless the metric is undefined in a state.
    pub size: Option<f64>,
    /// The part of it that the group would not have had if it had moved like the rest.
    pub excess: f64,
    /// The metric over its own rows, before and after, or 0 where that is undefined.
    pub alone: [f64; 2],
    /// If the metric is one ratio, the group's divisor before and after.
    pub divisors: Option<[f64; 2]>,
}

/// The sums of all groups, from which their splits follow.
pub struct Balance<'a> {
    metric: &'a Metric,
    additive: &'a Additive,
    /// For each aggregate, and then for the number of rows: each group's sums, and then those of all.
    sums: Vec<Vec<[f64; 2]>>,
    groups: usize,
}

/// An amount with its divisor or its number of rows, each before and after.
#[derive(Clone, Copy)]
struct Fraction {
    amount: [f64; 2],
    weight: [f64; 2],
}

impl Fraction {
    /// Before and after. Where the weight is 0 in one state, the rate is that of the other.
    fn rates(self) -> [f64; 2] {
        let rate = |state: usize| quotient(self.amount[state], self.weight[state]);
        [0, 1].map(|state| rate(if self.weight[state] == 0.0 { 1 - state } else { state }))
    }

    fn less(self, other: Self) -> Self {
        Self {
            amount: [0, 1].map(|state| self.amount[state] - other.amount[state]),
            weight: [0, 1].map(|state| self.weight[state] - other.weight[state]),
        }
    }
}

fn midpoint([before, after]: [f64; 2]) -> f64 {
    f64::midpoint(before, after)
}

/// The value, size and excess of a group in a ratio that is defined in both states.
fn in_ratio(group: Fraction, rest: Fraction, all: Fraction) -> [f64; 3] {
    let overall = midpoint(all.rates());
    let shares = |part: Fraction| [0, 1].map(|state| part.weight[state] / all.weight[state]);
    let pull =
        |state: usize| (group.amount[state] - overall * group.weight[state]) / all.weight[state];
    let ([old_share, share], [old_rate, rate]) = (shares(group), group.rates());
    let value = pull(1) - pull(0);

    let ([old_share_of_rest, share_of_rest], [old_rate_of_rest, rate_of_rest]) =
        (shares(rest), rest.rates());
    let growth = if old_share_of_rest == 0.0 { 1.0 } else { share_of_rest / old_share_of_rest };
    let like_the_rest =
        old_share * growth * (old_rate + rate_of_rest - old_rate_of_rest - overall) - pull(0);
    [value, (share - old_share) * (midpoint([old_rate, rate]) - overall), value - like_the_rest]
}

/// The same in a sum.
fn in_sum(group: Fraction, rest: Fraction) -> [f64; 3] {
    let value = group.amount[1] - group.amount[0];
    // Amounts of opposite signs do not grow together, but their rows do.
    let scale = match group.amount[0] * rest.amount[0] > 0.0 {
        true => group.amount[0] / rest.amount[0],
        false => quotient(group.weight[0], rest.weight[0]),
    };
    [
        value,
        (group.weight[1] - group.weight[0]) * midpoint(group.rates()),
        value - scale * (rest.amount[1] - rest.amount[0]),
    ]
}

impl<'a> Balance<'a> {
    /// `additive` is the form of `metric`.
    pub fn new(
        metric: &'a Metric,
        additive: &'a Additive,
        table: &Table,
        grouping: Grouping,
    ) -> Self {
        let of_aggregate = |aggregate: &Aggregate| match *aggregate {
            Aggregate::Sum(column) => table.sums(grouping, table.columns[column].iter().copied()),
            _ => unreachable!("an additive metric has only sums"),
        };
        let mut sums: Vec<_> = metric.aggregates.iter().map(of_aggregate).collect();
        sums.push(table.sums(grouping, std::iter::repeat_n(1.0, table.states.len())));
        Self { metric, additive, sums, groups: grouping.count }
    }

    fn linear(&self, terms: &Linear, group: usize) -> [f64; 2] {
        [0, 1].map(|state| {
            terms.iter().map(|&(factor, at)| factor * self.sums[at][group][state]).sum()
        })
    }

    fn rows(&self, group: usize) -> [f64; 2] {
        self.sums[self.sums.len() - 1][group]
    }

    fn sum(&self, group: usize) -> Fraction {
        Fraction { amount: self.linear(&self.additive.sum, group), weight: self.rows(group) }
    }

    fn ratio(&self, [dividend, divisor]: &[Linear; 2], group: usize) -> Fraction {
        Fraction { amount: self.linear(dividend, group), weight: self.linear(divisor, group) }
    }

    /// Before and after, whether there are rows and no divisor is 0.
    pub fn is_defined(&self) -> [bool; 2] {
        let has_divisors = |state: usize| {
            self.additive
                .ratios
                .iter()
                .all(|ratio| self.ratio(ratio, self.groups).weight[state] != 0.0)
        };
        [0, 1].map(|state| self.rows(self.groups)[state] > 0.0 && has_divisors(state))
    }

    /// What a group adds to the metric in one state. A ratio whose divisor is 0 counts as 0.
    fn part_in(&self, group: usize, state: usize) -> f64 {
        let of_ratio = |ratio| {
            quotient(
                self.ratio(ratio, group).amount[state],
                self.ratio(ratio, self.groups).weight[state],
            )
        };
        self.additive.constant * quotient(self.rows(group)[state], self.rows(self.groups)[state])
            + self.sum(group).amount[state]
            + self.additive.ratios.iter().map(of_ratio).sum::<f64>()
    }

    /// The metric before and after. It is 0 in a state that `is_void`, as it is where SQL gives NULL.
    pub fn ends(&self, is_void: [bool; 2]) -> [f64; 2] {
        [0, 1].map(|state| if is_void[state] { 0.0 } else { self.part_in(self.groups, state) })
    }

    /// What a group adds to the metric after, beyond what it would if its rows were like those of the group `rest`.
    pub fn excess_of_level(&self, group: usize, rest: usize) -> f64 {
        self.sum(group).amount[1] - self.rows(group)[1] * self.sum(rest).rates()[1]
    }

    /// A group's split. Its excess is against the group `rest`, or else against all others.
    pub fn split(&self, group: usize, rest: Option<usize>, is_void: [bool; 2]) -> Split {
        let alone = [0, 1].map(|state| {
            let aggregates: Vec<f64> = self.sums.iter().map(|sums| sums[group][state]).collect();
            Some(self.metric.formula.value(&aggregates))
                .filter(|value| value.is_finite() && self.rows(group)[state] > 0.0)
                .unwrap_or(0.0)
        });
        let divisors = match &self.additive.ratios[..] {
            [only] if self.additive.sum.is_empty() => Some(self.ratio(only, group).weight),
            _ => None,
        };
        if self.is_defined() != [true; 2]
            && (self.additive.has_ratio() || self.additive.constant != 0.0)
        {
            let [before, after] =
                [0, 1].map(|state| if is_void[state] { 0.0 } else { self.part_in(group, state) });
            return Split { value: after - before, size: None, excess: 0.0, alone, divisors };
        }

        let rest_of = |part: &dyn Fn(usize) -> Fraction| {
            rest.map_or_else(|| part(self.groups).less(part(group)), part)
        };
        let mut totals = in_sum(self.sum(group), rest_of(&|group| self.sum(group)));
        for ratio in &self.additive.ratios {
            let part = |group| self.ratio(ratio, group);
            let more = in_ratio(part(group), rest_of(&part), part(self.groups));
            totals = [0, 1, 2].map(|at| totals[at] + more[at]);
        }
        let [value, size, excess] = totals;
        Split {
            value,
            size: Some(size),
            excess: if rest == Some(group) { 0.0 } else { excess },
            alone,
            divisors,
        }
    }
}
