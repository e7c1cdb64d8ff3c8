//! What is reported of one game.

use std::borrow::Cow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use shapql_lineage::{
    Attribution, BigInt, Error, Formula, Measure, Method, Node, Options, Solver, Value,
};
use shapql_sql::{Explain, Kind, Method as Asked};

use super::Outline;
use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::explain::players::Numbering;
use crate::runtime::{Reporter, Runtime};

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Solution {
    /// The players to list, in order, and their values.
    pub players: Vec<u32>,
    pub values: Vec<f64>,
    pub method: Cow<'static, str>,
    /// For EXPLAIN LINEAGE, which lists no players: the columns after the query's.
    pub texts: Vec<String>,
    /// If a report is wanted.
    pub outline: Option<Box<Outline>>,
    /// If values have fractions or errors: each player's class, and the classes.
    details: Option<(Vec<u32>, Vec<Detail>)>,
}

#[derive(Serialize, Deserialize)]
struct Detail {
    fraction: Option<String>,
    error: f64,
}

impl Solution {
    pub(super) fn of_doubles(
        ranked: impl Iterator<Item = (u32, f64)>,
        method: &'static str,
        outline: Option<Box<Outline>>,
    ) -> Self {
        let (players, values) = ranked.unzip();
        Self { players, values, method: method.into(), outline, ..Self::default() }
    }

    fn detail(&self, at: usize) -> Option<&Detail> {
        let (classes, details) = self.details.as_ref()?;
        Some(&details[*classes.get(at)? as usize])
    }

    pub fn fraction(&self, at: usize) -> &str {
        self.detail(at).and_then(|detail| detail.fraction.as_deref()).unwrap_or("0")
    }

    pub fn error(&self, at: usize) -> f64 {
        self.detail(at).map_or(0.0, |detail| detail.error)
    }
}

/// What the statement asks of each game.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub kind: Kind,
    pub top: usize,
    pub outlines: bool,
    method: Asked,
    pub exact: bool,
    pub tuples: bool,
    /// Whether the statement gave TOP.
    pub has_top: bool,
    models: bool,
    max_nodes: Option<u64>,
    tolerance: Option<f64>,
    seed: Option<u64>,
}

impl Settings {
    pub fn new(explain: &Explain) -> Self {
        let &Explain { kind, method, exact, tuples, models, max_nodes, tolerance, seed, .. } =
            explain;
        let top = explain.top.and_then(|top| top.try_into().ok()).unwrap_or(usize::MAX);
        let (outlines, has_top) = (false, explain.top.is_some());
        Self {
            kind,
            top,
            outlines,
            method,
            exact,
            tuples,
            has_top,
            models,
            max_nodes,
            tolerance,
            seed,
        }
    }
}

/// A solver with those settings.
pub(crate) struct Solving {
    pub solver: Solver,
    pub options: Options,
    pub settings: Settings,
    pub progress: Arc<Reporter>,
    numbering: Arc<Numbering>,
}

impl Solving {
    pub fn new(settings: &Settings, runtime: &Runtime, numbering: Arc<Numbering>) -> Self {
        let measure =
            if settings.kind == Kind::Banzhaf { Measure::Banzhaf } else { Measure::Shapley };
        let options = Options::default()
            .measure(measure)
            .exact(settings.exact)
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
        let options = settings.seed.into_iter().fold(options, Options::seed);
        let (solver, progress) = (Solver::new(options.clone()), Arc::clone(&runtime.progress));
        Self { solver, options, settings: settings.clone(), progress, numbering }
    }

    /// As [`Outline::new`], if a report is wanted.
    pub fn outline(&self, players: impl Iterator<Item = (u32, f64, f64)>) -> Option<Box<Outline>> {
        self.settings.outlines.then(|| Outline::new(players, &self.numbering).into())
    }

    pub fn draw(&self, solution: &mut Solution, formula: &Formula, root: Node) {
        solution
            .outline
            .iter_mut()
            .for_each(|outline| outline.draw(formula, root, &self.numbering));
    }

    pub fn solution(&self, attribution: &Attribution) -> Solution {
        self.solution_over(attribution, |variable| variable)
    }

    /// For variables that stand for other players, in the same order.
    pub fn solution_over(
        &self,
        attribution: &Attribution,
        player: impl Fn(u32) -> u32,
    ) -> Solution {
        self.progress.solved_one();
        let (ranked, classes) = (attribution.ranked(self.settings.top), attribution.classes());
        let has_details = self.settings.exact || attribution.method() == Method::Sample;
        let details = has_details.then(|| {
            let (mut places, mut details) = (vec![None; classes.len()], Vec::new());
            let place = |&(_, class): &(u32, u32)| {
                *places[class as usize].get_or_insert_with(|| {
                    let Value { fraction, error, .. } = &classes[class as usize];
                    details.push(Detail {
                        fraction: fraction.as_ref().map(ToString::to_string),
                        error: *error,
                    });
                    details.len() as u32 - 1
                })
            };
            (ranked.iter().map(place).collect(), details)
        });
        let outline = self.outline(
            attribution.iter().map(|(own, value)| (player(own), value.value, value.error)),
        );
        let values =
            ranked.iter().map(|&(own, class)| (player(own), classes[class as usize].value));
        Solution { details, ..Solution::of_doubles(values, attribution.method().name(), outline) }
    }

    /// The values of a lineage, or for EXPLAIN LINEAGE its text.
    pub fn lineage(&self, formula: &Formula, root: Node) -> Outcome<Solution> {
        if self.settings.kind != Kind::Lineage {
            let mut solution = self.solution(&self.solver.solve(formula, root)?);
            self.draw(&mut solution, formula, root);
            return Ok(solution);
        }
        let counts = match self
            .settings
            .models
            .then(|| self.solver.count_by_size(formula, root))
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
