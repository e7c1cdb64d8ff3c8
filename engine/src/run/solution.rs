//! What is reported of one game.

use std::sync::Arc;

use shapql_lineage::{
    Attribution, BigInt, Error, Formula, Measure, Method, Node, Options, Solver, Value,
};
use shapql_sql::{Explain, Kind, Method as Asked};

use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::players::Numbering;
use crate::progress::Reporter;
use crate::runtime::Runtime;

#[derive(Default)]
pub(crate) struct Solution {
    /// The players to list, in order, and their values.
    pub players: Vec<u32>,
    pub values: Vec<f64>,
    pub method: &'static str,
    /// For EXPLAIN LINEAGE, which lists no players: the columns after the query's.
    pub texts: Vec<String>,
    /// If values have fractions or errors: each player's class, and the classes.
    details: Option<(Vec<u32>, Arc<[Value]>)>,
}

impl Solution {
    pub(super) fn of_doubles(
        ranked: impl Iterator<Item = (u32, f64)>,
        method: &'static str,
    ) -> Self {
        let (players, values) = ranked.unzip();
        Self { players, values, method, ..Self::default() }
    }

    fn detail(&self, at: usize) -> Option<&Value> {
        let (classes, values) = self.details.as_ref()?;
        Some(&values[*classes.get(at)? as usize])
    }

    pub fn fraction(&self, at: usize) -> String {
        self.detail(at)
            .and_then(|value| value.fraction.as_ref())
            .map_or("0".into(), ToString::to_string)
    }

    pub fn error(&self, at: usize) -> f64 {
        self.detail(at).map_or(0.0, |value| value.error)
    }
}

/// The solver, and what the statement asks of it.
pub(super) struct Solving {
    pub solver: Solver,
    pub options: Options,
    pub kind: Kind,
    pub top: usize,
    pub progress: Arc<Reporter>,
    exact: bool,
    models: bool,
    numbering: Arc<Numbering>,
}

impl Solving {
    pub fn new(explain: &Explain, runtime: &Runtime, numbering: Arc<Numbering>) -> Self {
        let measure =
            if explain.kind == Kind::Banzhaf { Measure::Banzhaf } else { Measure::Shapley };
        let options = Options::default()
            .measure(measure)
            .exact(explain.exact)
            .interrupt(Arc::clone(&runtime.interrupt));
        let method = match explain.method {
            Asked::Auto | Asked::SafePlan => None,
            Asked::Stretch => Some(Method::Stretch),
            Asked::Compile => Some(Method::Compile),
            Asked::Enumerate => Some(Method::Enumerate),
            Asked::Sample => Some(Method::Sample),
        };
        let options = method.into_iter().fold(options, Options::method);
        let options = explain.max_nodes.into_iter().fold(options, Options::max_nodes);
        let options = explain.tolerance.into_iter().fold(options, Options::tolerance);
        let options = explain.seed.into_iter().fold(options, Options::seed);
        let top = explain.top.and_then(|top| top.try_into().ok()).unwrap_or(usize::MAX);
        let (solver, kind) = (Solver::new(options.clone()), explain.kind);
        let progress = Arc::clone(&runtime.progress);
        Self {
            solver,
            options,
            kind,
            top,
            progress,
            exact: explain.exact,
            models: explain.models,
            numbering,
        }
    }

    pub fn solution(&self, attribution: &Attribution) -> Solution {
        self.progress.solved_one();
        let (ranked, classes) = (attribution.ranked(self.top), attribution.classes());
        let has_details = self.exact || attribution.method() == Method::Sample;
        let details = has_details
            .then(|| (ranked.iter().map(|player| player.1).collect(), Arc::clone(classes)));
        let values = ranked.iter().map(|&(player, class)| (player, classes[class as usize].value));
        Solution { details, ..Solution::of_doubles(values, attribution.method().name()) }
    }

    /// The values of a lineage, or for EXPLAIN LINEAGE its text.
    pub fn lineage(&self, formula: &Formula, root: Node) -> Outcome<Solution> {
        if self.kind != Kind::Lineage {
            return Ok(self.solution(&self.solver.solve(formula, root)?));
        }
        let counts = match self.models.then(|| self.solver.count_by_size(formula, root)).transpose()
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
