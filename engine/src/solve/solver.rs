//! From a game's values to its [`Solution`], under the statement's settings.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use shapql_lineage::game::columnar::sort_by_key;
use shapql_lineage::{
    Attribution, BigInt, Error, Formula, Mean, Measure, Method, Node, Options, Ranking, Solver,
    Value,
};
use shapql_sql::{Baseline, Explain, Kind, Method as Asked};

use super::solution::Class;
use super::{Outline, Solution};
use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::players::Numbering;
use crate::runtime::{Reporter, Reservation, Runtime};
use crate::semirings::Provenance;

/// What the statement asks of each game.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub kind: Kind,
    pub top: usize,
    pub outlines: bool,
    pub method: Asked,
    pub exact: bool,
    pub tuples: bool,
    /// Whether the statement gave TOP.
    pub has_top: bool,
    pub baseline: Option<Baseline>,
    pub details: bool,
    pub is_change: bool,
    pub has_segments: bool,
    /// For all games together.
    pub max_steps: u64,
    /// Their number, where only some of them are solved here.
    pub games: Option<usize>,
    /// Whether games that may be connected to those of other buckets are left unsolved.
    pub leaves_connected: bool,
    #[serde(skip)]
    pub semiring: Option<Arc<dyn Provenance>>,
    pub lists_possible: bool,
    models: bool,
    max_nodes: Option<u64>,
    tolerance: Option<f64>,
    precision: Option<f64>,
    seed: Option<u64>,
}

impl Settings {
    pub fn new(explain: &Explain) -> Self {
        Self {
            kind: explain.kind,
            top: explain.top.and_then(|top| top.try_into().ok()).unwrap_or(usize::MAX),
            outlines: false,
            method: explain.method,
            exact: explain.exact,
            tuples: explain.tuples,
            has_top: explain.top.is_some(),
            baseline: explain.baseline,
            details: explain.details,
            is_change: explain.is_change(),
            has_segments: explain.has_segments(),
            max_steps: explain.max_steps.unwrap_or(Options::MAX_STEPS),
            games: None,
            leaves_connected: false,
            semiring: None,
            lists_possible: explain.possible,
            models: explain.models,
            max_nodes: explain.max_nodes,
            tolerance: explain.tolerance,
            precision: explain.precision,
            seed: explain.seed,
        }
    }
}

/// A solver with those settings.
pub(crate) struct AnswerSolver {
    /// What solves a lineage or a term.
    pub core: Solver,
    pub options: Options,
    pub settings: Settings,
    pub progress: Arc<Reporter>,
    pub interrupt: Arc<AtomicBool>,
    pub numbering: Arc<Numbering>,
    /// What the route holds until it ends.
    pub reservation: Reservation,
}

impl AnswerSolver {
    pub fn new(settings: &Settings, runtime: &Runtime, numbering: Arc<Numbering>) -> Self {
        let measure =
            if settings.kind == Kind::Banzhaf { Measure::Banzhaf } else { Measure::Shapley };
        let options = Options::default()
            .measure(measure)
            .exact(settings.exact)
            .max_steps(settings.max_steps)
            .memory(Arc::new(runtime.reserve("circuits")))
            .interrupt(Arc::clone(&runtime.interrupt));
        let method = match settings.method {
            Asked::Auto | Asked::SafePlan => None,
            Asked::Stretch => Some(Method::Stretch),
            Asked::Compile => Some(Method::Compile),
            Asked::Enumerate => Some(Method::Enumerate),
            Asked::Sample => Some(Method::Sample),
        };
        let options = method.into_iter().fold(options, Options::method);
        let options = settings.max_nodes.into_iter().fold(options, Options::max_nodes);
        let options = settings.tolerance.into_iter().fold(options, Options::tolerance);
        let options = settings.precision.into_iter().fold(options, Options::precision);
        let options = settings.seed.into_iter().fold(options, Options::seed);
        let options = if settings.has_top { options.top(settings.top) } else { options };
        let none = (settings.kind == Kind::Probability).then(Arc::default);
        let probabilities =
            numbering.weights.clone().filter(|_| settings.kind != Kind::Lineage).or(none);
        let options = probabilities.into_iter().fold(options, Options::probabilities);
        let (core, progress) = (Solver::new(options.clone()), Arc::clone(&runtime.progress));
        let reservation = runtime.reserve("the lineages");
        let interrupt = Arc::clone(&runtime.interrupt);
        Self {
            core,
            options,
            settings: settings.clone(),
            progress,
            interrupt,
            numbering,
            reservation,
        }
    }

    /// Solves the games `0..count`. Each may take an equal part of the steps.
    pub fn each(
        &self,
        count: usize,
        solve: impl Fn(&Self, usize) -> Outcome<Solution> + Sync,
    ) -> Outcome<Vec<Solution>> {
        let share = self.share_of_steps(count);
        (0..count).into_par_iter().map(|game| share.kept(solve(&share, game)?)).collect()
    }

    /// Counts a solution toward the memory that is held.
    pub fn kept(&self, solution: Solution) -> Outcome<Solution> {
        self.reservation.grow(solution.bytes()).map(|()| solution)
    }

    /// The same with the steps of one game among `count`.
    pub fn share_of_steps(&self, count: usize) -> Self {
        let games = self.settings.games.unwrap_or(count).max(1);
        let options = self.options.clone().max_steps(self.settings.max_steps / games as u64);
        Self {
            core: Solver::new(options.clone()),
            options,
            settings: self.settings.clone(),
            progress: Arc::clone(&self.progress),
            interrupt: Arc::clone(&self.interrupt),
            numbering: Arc::clone(&self.numbering),
            reservation: self.reservation.clone(),
        }
    }

    /// The same without `TOP`.
    pub fn with_all_players(&self) -> Self {
        let settings = Settings { top: usize::MAX, ..self.settings.clone() };
        Self { settings, ..self.share_of_steps(1) }
    }

    /// As [`Outline::new`], if a report is wanted.
    fn outline<I: Iterator<Item = (u32, f64, f64)>>(
        &self,
        players: impl FnOnce() -> I,
    ) -> Option<Box<Outline>> {
        self.settings.outlines.then(|| Outline::new(players(), &self.numbering).into())
    }

    pub fn draw(&self, solution: &mut Solution, formula: &Formula, root: Node) {
        solution
            .outline
            .iter_mut()
            .for_each(|outline| outline.draw(formula, root, &self.numbering));
    }

    pub fn solution(&self, attribution: Attribution) -> Solution {
        self.solution_over(attribution, |variable| variable)
    }

    pub fn mean(&self, Mean { value, method, is_cut_short, .. }: Mean) -> Solution {
        self.progress.solved_one();
        let shortfall = is_cut_short.then(|| value.error / value.value.abs());
        Solution {
            means: vec![value],
            method: method.name().into(),
            shortfall,
            ..Solution::default()
        }
    }

    /// Of the exact values that are to be listed. The players of each table are together, in the order of the tables.
    pub fn ranked(&self, mut players: Vec<(u32, f64)>, method: &'static str) -> Solution {
        self.progress.solved_one();
        let outline = self.outline(|| players.iter().map(|&(player, value)| (player, value, 0.0)));
        let size = players.iter().map(|player| player.1.abs()).sum();
        let order = |&(player, value): &(u32, f64)| (Reverse(value.abs().to_bits()), player);
        if self.settings.top < players.len() {
            players.select_nth_unstable_by_key(self.settings.top, order);
            players.truncate(self.settings.top);
        }
        sort_by_key(&mut players, order);
        let (players, values) = players.into_iter().unzip();
        Solution { players, values, method: method.into(), size, outline, ..Solution::default() }
    }

    /// A solution whose players are others: each with its place in `solution`, or none if its value is 0.
    pub fn relisted(
        &self,
        solution: &Solution,
        mut players: Vec<(u32, Option<usize>)>,
    ) -> Solution {
        let value = |place: Option<usize>| place.map_or(0.0, |at| solution.value(at));
        let error = |place: Option<usize>| place.map_or(0.0, |at| solution.error(at));
        let outline = self.outline(|| {
            players.iter().map(|&(player, place)| (player, value(place), error(place)))
        });
        players.sort_by_key(|&(player, place)| (Reverse(value(place).abs().to_bits()), player));
        players.truncate(self.settings.top);
        let class = |&(_, place): &(u32, Option<usize>)| Class {
            fraction: place.map(|at| solution.fraction(at).to_owned()),
            error: error(place),
        };
        Solution {
            values: players.iter().map(|&(_, place)| value(place)).collect(),
            classes: solution.has_errors().then(|| {
                ((0..players.len() as u32).collect(), players.iter().map(class).collect())
            }),
            players: players.into_iter().map(|(player, _)| player).collect(),
            run_ends: Vec::new(),
            outline,
            ..solution.clone()
        }
    }

    /// For variables that stand for other players, in the same order.
    pub fn solution_over(&self, attribution: Attribution, player: impl Fn(u32) -> u32) -> Solution {
        let method = attribution.method();
        let attribution = match attribution.into_doubles() {
            Ok(mut doubles) => {
                doubles.iter_mut().for_each(|double| double.0 = player(double.0));
                return self.ranked(doubles, method.name());
            }
            Err(attribution) => attribution,
        };
        self.progress.solved_one();
        let (Ranking { mut variables, mut runs, .. }, all) =
            (attribution.ranking(self.settings.top), attribution.classes());
        let size = runs.iter().map(|run| all[run.0 as usize].value.abs() * f64::from(run.1)).sum();
        let ends = runs.iter().scan(0, |end, run| {
            (*end < variables.len() as u32).then(|| {
                *end += run.1;
                *end
            })
        });
        let run_ends: Vec<u32> = ends.collect();
        runs.truncate(run_ends.len());
        variables.iter_mut().for_each(|variable| *variable = player(*variable));
        let classes = (self.settings.exact || method == Method::Sample).then(|| {
            let (mut places, mut classes) = (vec![None; all.len()], Vec::new());
            let place = |&(class, _): &(u32, u32)| {
                *places[class as usize].get_or_insert_with(|| {
                    let Value { fraction, error, .. } = &all[class as usize];
                    classes.push(Class {
                        fraction: fraction.as_ref().map(ToString::to_string),
                        error: *error,
                    });
                    classes.len() as u32 - 1
                })
            };
            (runs.iter().map(place).collect(), classes)
        });
        // Under TOP, the errors of the players who are not listed may be larger.
        let largest = |part: fn(&Value) -> f64| match self.settings.has_top {
            true => runs.iter().map(|run| part(&all[run.0 as usize])).fold(0.0, f64::max),
            false => all.iter().map(part).fold(0.0, f64::max),
        };
        let mut outline = self.outline(|| {
            attribution.iter().map(|(variable, value)| (player(variable), value.value, value.error))
        });
        if let Some(outline) = outline.as_mut().filter(|_| method == Method::Sample) {
            outline.largest_error = largest(|value| value.error);
            outline
                .settle(attribution.iter().map(|entry| (entry.1.value, entry.1.error)).collect());
        }
        Solution {
            players: variables,
            values: runs.iter().map(|run| all[run.0 as usize].value).collect(),
            run_ends,
            method: method.name().into(),
            size,
            shortfall: attribution
                .is_cut_short()
                .then(|| largest(|value| value.error) / largest(|value| value.value.abs())),
            outline,
            classes,
            ..Solution::default()
        }
    }

    /// The solution of a lineage without negation whose answer the query gave. So it holds with all players,
    /// and with none only if it needs none.
    pub fn solution_of_positive(&self, values: Attribution, root: Node) -> Outcome<Solution> {
        self.core.check_total(&values, || (f64::from(root != Node::TRUE), 0.0))?;
        Ok(self.solution(values))
    }

    /// The values of such a lineage, its probability, or for EXPLAIN LINEAGE its text.
    pub fn lineage(&self, formula: &Formula, root: Node) -> Outcome<Solution> {
        if self.settings.kind == Kind::Probability {
            return Ok(self.mean(self.core.probability(formula, root)?));
        } else if self.settings.kind != Kind::Lineage {
            let mut solution = self.solution_of_positive(self.core.solve(formula, root)?, root)?;
            self.draw(&mut solution, formula, root);
            return Ok(solution);
        }
        let counts = match self
            .settings
            .models
            .then(|| self.core.count_by_size(formula, root))
            .transpose()
        {
            Err(Error::Limit(cause)) => {
                return fail(
                    ErrorKind::Limit,
                    format!("{cause}; use EXPLAIN SHAPLEY or BANZHAF, or leave out MODELS"),
                );
            }
            counts => counts?,
        };
        let mut texts =
            vec![formula.to_expression(root, |variable| self.numbering.name(variable))?];
        if let Some(counts) = counts {
            let by_size: Vec<String> = counts.iter().map(ToString::to_string).collect();
            let models = counts.iter().sum::<BigInt>();
            texts.extend([
                (counts.len() - 1).to_string(),
                models.to_string(),
                format!("[{}]", by_size.join(", ")),
            ]);
        }
        self.progress.solved_one();
        Ok(Solution { texts, ..Solution::default() })
    }
}
