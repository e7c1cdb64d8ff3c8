//! One answer's groups with their balanced values.

use rayon::prelude::*;
use shapql_lineage::game::{Number, Oracle};
use shapql_planner::Measured;
use shapql_segments::{Additive, Balance, Grouping, Table, Weighted};

use crate::columns::Groups;
use crate::error::Outcome;
use crate::solve::{AnswerSolver, Answers, Details, Effects, Solution};

/// A weighted game of up to so many groups is evaluated on every set of them.
const MAX_ENUMERATED: usize = 14;

/// The rows of one answer, in groups.
pub(crate) struct GroupedRows {
    pub table: Table,
    /// The group of each row.
    pub groups: Vec<u32>,
    /// The player of each group.
    pub players: Vec<u32>,
    /// Among segments, the group of all other rows. It comes after them, in the order of their places.
    pub rest: Option<usize>,
}

/// How a statement's groups get their values.
pub(crate) struct Comparing {
    pub measured: Measured,
    /// The metric as sums and ratios. Without that form it is a weighted game.
    pub additive: Option<Additive>,
}

struct WeightedGame<'a>(&'a Weighted<'a>, u32);

impl Oracle for WeightedGame<'_> {
    fn players(&self) -> u32 {
        self.1
    }

    fn games(&self) -> usize {
        1
    }

    fn ask(&self, present: &[bool], worths: &mut [f64]) -> shapql_lineage::Result<u64> {
        worths[0] = self.0.worth(|group| present[group]).unwrap_or(0.0);
        Ok(self.0.cost() / 4)
    }
}

impl GroupedRows {
    pub fn grouping(&self) -> Grouping<'_> {
        Grouping { count: self.players.len(), of_rows: &self.groups }
    }

    /// Each group's share of the rows, on average over the states that have any.
    pub fn shares(counts: &[[u32; 2]]) -> Vec<f64> {
        let totals =
            [0, 1].map(|state| counts.iter().map(|rows| f64::from(rows[state])).sum::<f64>());
        let states: Vec<usize> = (0..2).filter(|&state| totals[state] > 0.0).collect();
        let share = |rows: &[u32; 2]| {
            states
                .iter()
                .map(|&state| f64::from(rows[state]) / totals[state] / states.len() as f64)
                .sum()
        };
        counts.iter().map(share).collect()
    }

    /// Effects for a metric without a formula: a group that moved like the rest would have its value for each row.
    pub fn effects_by_share(&self, values: &[f64]) -> Vec<Effects> {
        let (shares, total) =
            (Self::shares(&self.table.counts(self.grouping())), values.iter().sum::<f64>());
        let effects = |(group, (&value, &share)): (usize, (&f64, &f64))| {
            let (of_rest, share_of_rest) =
                self.rest.map_or((total - value, 1.0 - share), |rest| (values[rest], shares[rest]));
            let excess =
                if share_of_rest > 0.0 { value - of_rest * share / share_of_rest } else { 0.0 };
            Effects {
                size: None,
                excess: if self.rest == Some(group) { 0.0 } else { excess },
                share,
                place: self.place(group),
            }
        };
        values.iter().zip(&shares).enumerate().map(effects).collect()
    }

    fn place(&self, group: usize) -> Option<u32> {
        self.rest.filter(|&rest| group < rest).map(|_| group as u32 + 1)
    }
}

impl Comparing {
    /// False if the metric is neither additive nor the same for twice the rows, so that its game stays as it is.
    pub fn has_values(&self) -> bool {
        !self.measured.is_approximate
            && (self.additive.is_some() || self.measured.metric.is_scale_free())
    }

    /// The solution of one game, and in which states its metric is defined.
    pub fn solve(
        &self,
        rows: &GroupedRows,
        answers: &Answers,
        game: usize,
        solver: &AnswerSolver,
    ) -> Outcome<(Solution, [bool; 2])> {
        let (solution, is_defined) = match &self.additive {
            Some(additive) => self.by_formula(additive, rows, answers.worths[game], solver),
            None => self.by_game(rows, solver)?,
        };
        let size = solution.size
            + solution.ends[0].abs().max(solution.ends[1].abs())
            + Answers::size_of_error(self.measured.resolution);
        for (state, end) in solution.ends.into_iter().enumerate() {
            answers.check_worth(game, state == 1, end, size)?;
        }
        Ok((solution, is_defined))
    }

    /// `shown` is what the query gave before and after.
    fn by_formula(
        &self,
        additive: &Additive,
        rows: &GroupedRows,
        shown: [Option<f64>; 2],
        solver: &AnswerSolver,
    ) -> (Solution, [bool; 2]) {
        let balance = Balance::new(&self.measured.metric, additive, &rows.table, rows.grouping());
        let (is_defined, counts) = (balance.is_defined(), rows.table.counts(rows.grouping()));
        let is_void = [0, 1].map(|state| !is_defined[state] && shown[state].unwrap_or(0.0) == 0.0);
        let (ends, shares) = (balance.ends(is_void), GroupedRows::shares(&counts));
        // What rounding leaves of no change is 0.
        let noise = 1e-15 * ends[0].abs().max(ends[1].abs());
        let cleaned = |number: f64| if number.abs() <= noise { 0.0 } else { number };

        let (mut values, mut columns) = (Vec::new(), Vec::new());
        for (group, &player) in rows.players.iter().enumerate() {
            let split = balance.split(group, rows.rest, is_void);
            let value = cleaned(split.value);
            let size = split
                .size
                .map(|size| if cleaned(value - size) == 0.0 { value } else { cleaned(size) });
            if value != 0.0 || size.is_some_and(|size| size != 0.0) || rows.rest.is_some() {
                values.push((player, value));
            }
            let ([old_rows, count], [old_alone, alone]) = (counts[group], split.alone);
            let details = Details {
                old_rows,
                rows: count,
                old_alone,
                alone,
                divisors: split.divisors,
                influence: 0.0,
            };
            columns.push((
                player,
                details,
                Effects {
                    size,
                    excess: cleaned(split.excess),
                    share: shares[group],
                    place: rows.place(group),
                },
            ));
        }
        let mut solution = solver.ranked(values, "closed_form");
        solution.ends = ends;
        solution.add_comparison(columns);
        (solution, if additive.has_ratio() { is_defined } else { [true; 2] })
    }

    fn by_game(&self, rows: &GroupedRows, solver: &AnswerSolver) -> Outcome<(Solution, [bool; 2])> {
        let (metric, count) = (&self.measured.metric, rows.players.len());
        let weighted = Weighted::new(metric, &rows.table, rows.grouping());
        let ends = [false, true].map(|is_changed| weighted.worth(|_| is_changed));
        let attribution = if count <= MAX_ENUMERATED {
            let worth = |set: usize| {
                weighted
                    .worth(|group| set >> group & 1 == 1)
                    .and_then(Number::of_double)
                    .unwrap_or(Number::decimal(0, 0))
            };
            solver
                .core
                .solve_table(&(0..1 << count).into_par_iter().map(worth).collect::<Vec<_>>())?
        } else {
            solver.core.sample_oracle(&WeightedGame(&weighted, count as u32))?.swap_remove(0)
        };
        let values: Vec<f64> = (0..count as u32)
            .map(|group| attribution.get(group).map_or(0.0, |value| value.value))
            .collect();
        let mut solution = match attribution.method() {
            shapql_lineage::Method::Sample => {
                solver.solution_over(attribution, |group| rows.players[group as usize])
            }
            method => {
                let all = rows.players.iter().copied().zip(values.iter().copied());
                solver.ranked(
                    all.filter(|&(_, value)| value != 0.0 || rows.rest.is_some()).collect(),
                    method.name(),
                )
            }
        };
        solution.ends = ends.map(|end| end.unwrap_or(0.0));

        let (members, counts) = (
            Groups::new(count, rows.groups.iter().copied().zip(0u32..)),
            rows.table.counts(rows.grouping()),
        );
        let details = |group: usize| {
            let [old_alone, alone] = self.alone(&rows.table.only(members.get(group as u32)));
            Details {
                old_rows: counts[group][0],
                rows: counts[group][1],
                old_alone,
                alone,
                ..Details::default()
            }
        };
        let details = (0..count)
            .map(|group| if solver.settings.details { details(group) } else { Details::default() });
        let columns = rows.players.iter().zip(details).zip(rows.effects_by_share(&values));
        solution.add_comparison(
            columns.map(|((&player, details), effects)| (player, details, effects)).collect(),
        );
        Ok((solution, ends.map(|end| end.is_some())))
    }
}
