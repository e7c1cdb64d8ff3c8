//! `BY SEGMENTS`: finds each answer's segments, and then explains them as `BY CASE WHEN … END` would.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::logical_expr::{Case, Expr, lit, when};
use futures::future::BoxFuture;
use rayon::prelude::*;
use rustc_hash::FxHashMap;
use shapql_planner::changed_name;
use shapql_segments::{Balance, Code, Finding, Limits, Part, Rows, State, Table};
use shapql_sql::{Baseline, Explain, Kind};

use super::comparison::{Comparison, Subject};
use crate::compare::{Condition, GroupedRows, is_ordered};
use crate::error::Outcome;
use crate::players::{Endogenous, Numbering};
use crate::runtime::Runtime;
use crate::solve::{AnswerSolver, Explained, Settings, Solution};

/// The name of the player that has all rows outside the segments.
const REST: &str = "(rest)";
const MAX_SEGMENTS: u64 = 5;
const MAX_DEPTH: u64 = 3;
/// A report can open the segments of so many answers.
const MAX_BROKEN_DOWN: usize = 25;

/// Explains the query as it would be without `BY SEGMENTS`, with other options and players.
pub(super) type Ordinary<'a> =
    &'a (dyn Fn(Explain, Endogenous) -> BoxFuture<'a, Outcome<Explained>> + Sync);

/// One answer's segments.
struct Segmented {
    /// Its rows, each with its segment's place from 0, or the number of segments for the rest.
    rows: Vec<u32>,
    groups: Vec<u32>,
    conditions: Vec<Condition>,
    is_within_chance: bool,
}

/// For each game, the rows that matter to it with what each adds to it.
type Worths = Vec<(Vec<u32>, Vec<f64>)>;

impl Segmented {
    fn names(&self) -> impl Iterator<Item = &str> {
        self.conditions.iter().map(|condition| &*condition.text).chain([REST])
    }

    fn grouped(&self, table: &Table, numbering: &Numbering) -> GroupedRows {
        let players = self.names().filter_map(|name| numbering.group(name)).collect();
        GroupedRows {
            table: table.only(&self.rows),
            groups: self.groups.clone(),
            players,
            rest: Some(self.conditions.len()),
        }
    }

    /// The name of each row's player.
    fn label(&self) -> Expr {
        let branches = self
            .conditions
            .iter()
            .map(|condition| (condition.expr.clone().into(), lit(&*condition.text).into()));
        match self.conditions.is_empty() {
            true => lit(REST),
            false => Expr::Case(Case::new(None, branches.collect(), Some(lit(REST).into()))),
        }
    }
}

impl Comparison {
    /// The options for a run that has no segments to find.
    fn ordinary_options(&self) -> Explain {
        let mut explain = self.subject.explain.clone();
        (explain.balanced, explain.top) = (false, None);
        let (shapql_sql::Players::Only(tables) | shapql_sql::Players::AllBut(tables)) =
            &mut explain.players;
        tables.iter_mut().for_each(|table| table.segments = None);
        explain
    }

    /// For a value that is no known metric of its rows: each row's influence stands in for its amount.
    async fn influences(&self, ordinary: Ordinary<'_>) -> Outcome<Worths> {
        let mut explain = self.ordinary_options();
        (explain.kind, explain.details, explain.exact, explain.method) =
            (Kind::Influence, false, false, shapql_sql::Method::Auto);
        let Explained { numbering, solutions, .. } =
            ordinary(explain, Endogenous { recipe: None, ..self.subject.table.clone() }).await?;
        let rows: FxHashMap<i64, u32> = self
            .rows
            .players
            .iter()
            .zip(0..)
            .filter_map(|(player, row)| Some(((*player)?, row)))
            .collect();
        let of_game = |game: usize| {
            let (solution, mut found) = (solutions.get(game)?, Vec::new());
            for (at, &player) in solution.players.iter().enumerate() {
                // A row that leaves takes its amount along.
                for (source, id) in
                    numbering.row(player).into_iter().flat_map(|row| row.places()).flatten()
                {
                    let sign = if source % 2 == 0 { 1 } else { -1 };
                    found.extend(
                        rows.get(&(sign * i64::from(id)))
                            .map(|&row| (row, sign as f64 * solution.value(at))),
                    );
                }
            }
            Ok(found.into_iter().unzip())
        };
        (0..solutions.all().len()).map(of_game).collect()
    }

    fn search(
        &self,
        rows: &[u32],
        parts: &[Part],
        limits: Limits,
        is_interrupted: &dyn Fn() -> bool,
    ) -> Outcome<Segmented> {
        let all = &self.rows.items;
        let describe =
            |(item, coded): &(crate::players::Item, crate::compare::Coded)| shapql_segments::Item {
                codes: coded.null() as Code + 1,
                ordered: if is_ordered(&item.data_type) { coded.null() as Code } else { 0 },
            };
        let (items, width): (Vec<_>, _) = (all.iter().map(describe).collect(), all.len().max(1));
        let mut codes = vec![0; rows.len() * width];
        codes.par_chunks_mut(width).zip(rows).for_each(|(codes, &row)| {
            codes
                .iter_mut()
                .zip(all)
                .for_each(|(code, (_, coded))| *code = coded.codes[row as usize] as Code);
        });
        let states: Vec<State> =
            rows.iter().map(|&row| self.rows.table.states[row as usize]).collect();
        // Against an empty state nothing moved unlike anything else.
        let has_state = |state: usize| states.iter().any(|states| states.each().contains(&state));
        let Finding { segments, is_within_chance } =
            match has_state(1) && has_state(0) == self.subject.explain.is_change() {
                true => shapql_segments::find(
                    Rows { items: &items, codes: &codes, states: &states, parts },
                    limits,
                    is_interrupted,
                ),
                false => Finding::default(),
            };
        let group = |codes: &[Code]| {
            segments.iter().position(|segment| segment.holds(codes)).unwrap_or(segments.len())
                as u32
        };
        Ok(Segmented {
            rows: rows.to_vec(),
            groups: codes.par_chunks(width).map(group).collect(),
            conditions: segments
                .iter()
                .map(|segment| Condition::of(segment, all))
                .collect::<Outcome<_>>()?,
            is_within_chance,
        })
    }

    async fn find_segments(
        self: &Arc<Self>,
        runtime: &Runtime,
        ordinary: Ordinary<'_>,
    ) -> Outcome<Vec<Segmented>> {
        let worths =
            if self.comparing.is_none() { self.influences(ordinary).await? } else { Vec::new() };
        let (shared, interrupt) = (Arc::clone(self), Arc::clone(&runtime.interrupt));
        let search_all = move || {
            let Subject { explain, answers, .. } = &shared.subject;
            let limits = Limits {
                segments: explain.max_segments.unwrap_or(MAX_SEGMENTS).min(1000) as usize,
                depth: explain.max_depth.unwrap_or(MAX_DEPTH).min(1000) as usize,
            };
            let search = |game: usize| {
                let (rows, parts) = match &shared.comparing {
                    Some(comparing) => {
                        let rows = shared.rows.of_game(game);
                        (rows, comparing.measured.metric.parts(&shared.rows.table.only(rows)))
                    }
                    None => {
                        let (rows, amounts) = &worths[game];
                        let divisors = (!explain.is_change()).then(|| vec![1.0; rows.len()]);
                        (&rows[..], vec![Part { factor: 1.0, amounts: amounts.clone(), divisors }])
                    }
                };
                shared.search(rows, &parts, limits, &|| interrupt.load(Ordering::Relaxed))
            };
            (0..answers.game_count()).into_par_iter().map(search).collect()
        };
        runtime.compute(search_all).await
    }

    pub async fn solve_segments(
        self: Arc<Self>,
        runtime: &Runtime,
        settings: Settings,
        ordinary: Ordinary<'_>,
    ) -> Outcome<Explained> {
        let found = Arc::new(self.find_segments(runtime, ordinary).await?);
        let mut names: Vec<String> =
            found.iter().flat_map(Segmented::names).map(str::to_owned).collect();
        names.sort_unstable();
        names.dedup();
        let numbering = Numbering::of_groups(names);

        let is_balanced = self.subject.explain.balanced
            && self.comparing.as_ref().is_some_and(|comparing| comparing.has_values());
        let (mut solutions, numbering) = if is_balanced {
            let (found, players) = (Arc::clone(&found), numbering.clone());
            self.solutions(runtime, numbering, &settings, move |comparison, game| {
                found[game].grouped(&comparison.rows.table, &players)
            })
            .await?
        } else {
            let solver = AnswerSolver::new(&settings, runtime, numbering.into());
            (self.by_ordinary_runs(runtime, &found, &solver, ordinary).await?, solver.numbering)
        };
        for (solution, segmented) in solutions.iter_mut().zip(&*found) {
            solution.is_within_chance = segmented.is_within_chance;
        }
        if settings.outlines {
            let (shared, found, numbering) =
                (Arc::clone(&self), Arc::clone(&found), Arc::clone(&numbering));
            solutions = runtime
                .compute(move || shared.with_breakdowns(solutions, &found, &numbering))
                .await?;
        }
        self.warn_of_none(runtime, &found, &solutions)?;
        self.explained(runtime, solutions, numbering, settings).await
    }

    fn with_breakdowns(
        &self,
        mut solutions: Vec<Solution>,
        found: &[Segmented],
        numbering: &Numbering,
    ) -> Outcome<Vec<Solution>> {
        let Some(comparing) = &self.comparing else { return Ok(solutions) };
        for &game in self.subject.answers.games.iter().take(MAX_BROKEN_DOWN) {
            let segmented = &found[game as usize];
            for (player, group) in
                segmented.names().filter_map(|name| numbering.group(name)).zip(0..)
            {
                let members = segmented
                    .rows
                    .iter()
                    .zip(&segmented.groups)
                    .filter(|(_, other)| **other == group);
                let rows: Vec<u32> = members.map(|(&row, _)| row).collect();
                let breakdowns =
                    comparing.breakdowns(&self.rows, &rows, self.subject.explain.is_change())?;
                solutions[game as usize].breakdowns.push((player, breakdowns));
            }
        }
        Ok(solutions)
    }

    /// Answers that have the same segments share a run.
    async fn by_ordinary_runs(
        &self,
        runtime: &Runtime,
        found: &[Segmented],
        solver: &AnswerSolver,
        ordinary: Ordinary<'_>,
    ) -> Outcome<Vec<Solution>> {
        let Subject { recipe, table, plan, .. } = &self.subject;
        let mut alike = BTreeMap::<Vec<&str>, Vec<usize>>::new();
        found.iter().enumerate().for_each(|(game, segmented)| {
            alike.entry(segmented.names().collect()).or_default().push(game)
        });
        let mut explain = self.ordinary_options();
        let is_sum = plan.is_sum
            || self
                .comparing
                .as_ref()
                .and_then(|comparing| comparing.additive.as_ref())
                .is_some_and(|form| !form.has_ratio());
        explain.baseline = (!explain.is_change() && !is_sum).then_some(Baseline::All);

        let mut solutions = vec![Solution::default(); found.len()];
        for games in alike.into_values() {
            let player = match (explain.is_change(), found[games[0]].label()) {
                (true, label) => changed_name(recipe.row_player.clone(), label),
                (false, label) => when(recipe.row_player.clone().is_not_null(), label).end()?,
            };
            let players = recipe.with_players(&[player], true, runtime.state.config_options())?;
            let run =
                ordinary(explain.clone(), Endogenous { players, recipe: None, ..table.clone() })
                    .await?;
            for game in games {
                solutions[game] = self.with_places(
                    (
                        &found[game],
                        self.subject.answers.worths[game].map(|worth| worth.unwrap_or(0.0)),
                    ),
                    &*run.solutions.get(game)?,
                    &run.numbering,
                    solver,
                );
            }
        }
        Ok(solutions)
    }

    /// The solution of an ordinary run, with every segment listed under the statement's own numbering. `ends` is
    /// what the query gave.
    fn with_places(
        &self,
        (segmented, ends): (&Segmented, [f64; 2]),
        ordinary: &Solution,
        theirs: &Numbering,
        solver: &AnswerSolver,
    ) -> Solution {
        let rows = segmented.grouped(&self.rows.table, &solver.numbering);
        let place = |name: &str| {
            ordinary.players.iter().position(|&player| Some(player) == theirs.group(name))
        };
        let places: Vec<Option<usize>> = segmented.names().map(place).collect();
        let values: Vec<f64> =
            places.iter().map(|place| place.map_or(0.0, |at| ordinary.value(at))).collect();
        let mut effects = rows.effects_by_share(&values);
        if !self.subject.explain.is_change() {
            // Were a segment like the rest, it would pull a rate nowhere, and bring the rest's amount for each row to a sum.
            let sums = self.comparing.as_ref().and_then(|comparing| {
                Some((
                    &comparing.measured.metric,
                    comparing.additive.as_ref().filter(|form| !form.has_ratio())?,
                ))
            });
            let balance = sums.map(|(metric, additive)| {
                Balance::new(metric, additive, &rows.table, rows.grouping())
            });
            for (group, effects) in effects.iter_mut().enumerate().take(segmented.conditions.len())
            {
                effects.excess = balance.as_ref().map_or(values[group], |balance| {
                    balance.excess_of_level(group, segmented.conditions.len())
                });
            }
        }
        let mut solution = solver
            .relisted(ordinary, rows.players.iter().copied().zip(places.iter().copied()).collect());
        let counts = rows.table.counts(rows.grouping());
        let details = |group: usize| match places[group].and_then(|at| ordinary.details.get(at)) {
            Some(&details) => details,
            // A player whose value is 0 was not listed.
            None => {
                let ([old_rows, rows], [old_alone, alone]) = (counts[group], ends);
                let is_all = segmented.conditions.is_empty();
                let [old_alone, alone] = if is_all { [old_alone, alone] } else { [0.0; 2] };
                crate::solve::Details { old_rows, rows, old_alone, alone, ..Default::default() }
            }
        };
        solution.add_comparison(
            (0..places.len())
                .map(|group| (rows.players[group], details(group), effects[group]))
                .collect(),
        );
        solution
    }

    fn warn_of_none(
        &self,
        runtime: &Runtime,
        found: &[Segmented],
        solutions: &[Solution],
    ) -> Outcome<()> {
        let Subject { answers, plan, explain, .. } = &self.subject;
        let has_both =
            |game: usize| !explain.is_change() || answers.worths[game].iter().all(Option::is_some);
        let quiet: Vec<usize> = (0..found.len())
            .filter(|&game| found[game].conditions.is_empty() && has_both(game))
            .collect();
        let Some(&game) = quiet.first() else { return Ok(()) };
        let verdict = match (explain.is_change(), &solutions[game]) {
            (false, _) => "none lies unlike the rest by more than chance",
            (true, solution) if solution.ends[0] == solution.ends[1] => "nothing changed overall",
            (true, solution) if solution.is_within_chance => "the change is itself within chance",
            (true, _) => "the change is spread evenly",
        };
        let others = if quiet.len() > 1 {
            format!("; nor does one in {} more of the answers", quiet.len() - 1)
        } else {
            String::new()
        };
        runtime.warn(format!(
            "no segment stands out{}: {verdict}{others}",
            answers.named(game, plan)?
        ));
        Ok(())
    }
}
