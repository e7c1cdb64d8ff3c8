//! A metric over time, and where on it an answer's two states lie.

use std::collections::BTreeMap;

use serde::Serialize;

#[derive(Debug, Clone, Default, Serialize)]
pub(crate) struct Series {
    pub periods: Vec<String>,
    /// None where the metric has no value.
    pub values: Vec<Option<f64>>,
}

/// The states of one answer.
#[derive(Debug, Clone, Default)]
pub(crate) struct When {
    /// Before, and after.
    pub names: [String; 2],
    /// What the answers of one series have in common.
    pub key: Vec<String>,
    /// The place of its series among all.
    pub series: Option<usize>,
    /// The periods of each state, as places in that.
    pub periods: [Vec<usize>; 2],
    /// What makes it worth looking at, in a few words and in a sentence.
    pub event: Option<[String; 2]>,
}

/// The series that the answers of `OVER` make up. They come in the order of their periods, each with its value before and after.
pub(super) fn series_of(answers: Vec<(&mut When, [f64; 2])>) -> Vec<Series> {
    /// Beyond this, the points of all series together, none is drawn.
    const MAX_POINTS: usize = 100_000;
    let (mut periods, mut places) = (Vec::new(), BTreeMap::new());
    // With a LAG, the first periods are only ever earlier ones.
    let later: std::collections::HashSet<String> =
        answers.iter().map(|(when, _)| when.names[1].clone()).collect();
    let names = |state: usize| answers.iter().map(move |(when, _)| &when.names[state]);
    for name in names(0).filter(|name| !later.contains(*name)).chain(names(1)) {
        places.entry(name.clone()).or_insert_with(|| {
            periods.push(name.clone());
            periods.len() - 1
        });
    }
    let (mut all, mut known) = (Vec::<Series>::new(), BTreeMap::new());
    for (when, ends) in answers {
        if !known.contains_key(&when.key) && (all.len() + 1) * periods.len() <= MAX_POINTS {
            known.insert(when.key.clone(), all.len());
            all.push(Series { periods: periods.clone(), values: vec![None; periods.len()] });
        }
        when.series = known.get(&when.key).copied();
        when.periods = when.names.each_ref().map(|name| vec![places[name]]);
        if let Some(series) = when.series {
            (0..2).for_each(|state| all[series].values[when.periods[state][0]] = Some(ends[state]));
        }
    }
    all
}
