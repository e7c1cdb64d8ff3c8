//! The part of an explanation that a report shows. Budgets bound it, and go to the first answers.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use rustc_hash::FxHashMap;
use shapql_sql::Kind;

use super::tuples::Tuples;
use crate::columns::{Cells, shortened};
use crate::error::Outcome;
use crate::explain::players::{Endogenous, Player};
use crate::explain::solve::{Details, Explained, Outline, Settings};

/// The players that one answer can list.
const MAX_LEADING: usize = 50;
/// Once `SPARE_PLAYERS` are listed, each further answer lists only this many.
const FEW_LEADING: usize = 3;
const SPARE_PLAYERS: usize = 10_000;
const MAX_ANSWERS: usize = 50_000;
const ANSWER_BYTES: usize = 2 << 20;
const ROW_BYTES: usize = 1 << 20;
const LINEAGE_BYTES: usize = 256 << 10;
const FRACTION_BYTES: usize = 40;

/// An extension of a statement's configuration, through which its explanation hands in a summary.
#[derive(Debug)]
pub(crate) struct SummaryRequest {
    /// Whether the explanation's rows are wanted too.
    pub keeps_rows: bool,
    summary: Mutex<Option<Summary>>,
}

impl SummaryRequest {
    pub fn new(keeps_rows: bool) -> Self {
        Self { keeps_rows, summary: Mutex::default() }
    }

    pub fn summary(&self) -> Option<Arc<Summary>> {
        self.summary.lock().unwrap_or_else(PoisonError::into_inner).clone().map(Arc::new)
    }

    /// Each item of `BY EACH` adds its answers.
    pub(super) fn add(&self, more: Summary) {
        match &mut *self.summary.lock().unwrap_or_else(PoisonError::into_inner) {
            Some(all) => {
                all.answers.extend(more.answers);
                all.answer_count += more.answer_count;
                more.methods
                    .into_iter()
                    .for_each(|(method, count)| *all.methods.entry(method).or_default() += count);
                all.largest_error = all.largest_error.max(more.largest_error);
                all.rows.extend(more.rows);
            }
            none => *none = Some(more),
        }
    }
    /// What must be kept of each game for the summary.
    pub fn adjust(&self, mut settings: Settings) -> Settings {
        settings.outlines = true;
        if !self.keeps_rows {
            settings.top = settings.top.min(MAX_LEADING);
        }
        settings
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Summary {
    pub kind: Kind,
    /// The outermost clauses that only chose among the answers.
    pub left_out: Vec<&'static str>,
    /// Whether groups share a value that is no sum, from 0. Each then gets a part just for being there.
    pub rewards_presence: bool,
    pub columns: Vec<String>,
    /// In a value game, the column that is shared out.
    pub value: Option<usize>,
    pub properties: Vec<(&'static str, Option<String>)>,
    /// The endogenous tables, with their columns.
    pub tables: Vec<(String, Vec<String>)>,
    pub answers: Vec<Answer>,
    pub answer_count: usize,
    /// How many of all answers took each route.
    pub methods: BTreeMap<Cow<'static, str>, usize>,
    pub largest_error: f64,
    pub has_top: bool,
    pub has_tuples: bool,
    /// The contents of players that are rows, by table and row id.
    pub rows: FxHashMap<(usize, u32), Vec<String>>,
}

#[derive(Debug, Clone)]
pub(crate) struct Answer {
    pub cells: Vec<String>,
    pub method: Cow<'static, str>,
    pub outline: Outline,
    pub leading: Vec<Leader>,
}

#[derive(Debug, Clone)]
pub(crate) struct Leader {
    variable: u32,
    /// A table and a row id, or else the name that `BY` gave.
    pub player: Result<(usize, u32), String>,
    pub value: f64,
    pub error: f64,
    pub fraction: Option<String>,
    pub details: Option<Details>,
}

/// Takes `cost` from a budget. One that has run out stays so, so what is left out is the end.
fn spend(budget: &mut usize, cost: usize) -> bool {
    *budget = budget.saturating_sub(cost);
    *budget > 0
}

fn bytes(cells: &[String]) -> usize {
    cells.iter().map(|cell| cell.len() + 3).sum()
}

impl Summary {
    pub fn new(explained: &Explained, dimension: Option<&str>) -> Outcome<Self> {
        let Explained { plan, tables, settings, numbering, answers, solutions } = explained;
        let table = |table: &Endogenous| {
            let schema = table.table.schema();
            (table.name.clone(), schema.fields().iter().map(|f| f.name().clone()).collect())
        };
        let mut summary = Self {
            kind: settings.kind,
            left_out: plan.left_out.clone(),
            rewards_presence: plan.value.is_some()
                && !plan.is_sum
                && numbering.group_count() > 0
                && settings.baseline.is_none()
                && settings.kind != Kind::Influence,
            columns: plan
                .columns
                .iter()
                .map(|field| field.name().clone())
                .chain(dimension.map(|_| "dimension".into()))
                .collect(),
            value: plan.value,
            properties: plan.properties.clone(),
            tables: tables.iter().map(table).collect(),
            answers: Vec::new(),
            answer_count: answers.games.len(),
            methods: BTreeMap::new(),
            largest_error: 0.0,
            has_top: settings.has_top,
            has_tuples: settings.tuples,
            rows: FxHashMap::default(),
        };
        let texts = Cells::new(&answers.columns)?;
        let (mut room, mut players, mut lineages) = (ANSWER_BYTES, SPARE_PLAYERS, LINEAGE_BYTES);
        for (at, &game) in answers.games.iter().enumerate() {
            let solution = &solutions[game as usize];
            let Some(outline) = solution.outline.as_deref() else { continue };
            *summary.methods.entry(solution.method.clone()).or_default() += 1;
            summary.largest_error = summary.largest_error.max(outline.largest_error);
            if at >= MAX_ANSWERS || room == 0 {
                continue;
            }
            let leader = |(at, &variable): (usize, &u32)| Leader {
                variable,
                player: match numbering.player(variable) {
                    Player::Row(table, row) => Ok((table, row)),
                    Player::Group(name) => Err(shortened(name)),
                },
                value: solution.values[at],
                error: solution.error(at),
                fraction: Some(solution.fraction(at))
                    .filter(|fraction| settings.exact && fraction.len() <= FRACTION_BYTES)
                    .map(str::to_owned),
                details: solution.details.get(at).copied(),
            };
            let count = if players > 0 { MAX_LEADING } else { FEW_LEADING };
            let leading: Vec<_> =
                solution.players.iter().enumerate().take(count).map(leader).collect();
            let (mut cells, mut outline) = (texts.row(at), outline.clone());
            cells.extend(dimension.map(shortened));
            let names = leading.iter().filter_map(|leader| leader.player.as_ref().err());
            spend(&mut room, bytes(&cells) + names.map(String::len).sum::<usize>());
            spend(&mut players, leading.len());
            outline.lineage.take_if(|lineage| !spend(&mut lineages, lineage.len()));
            summary.answers.push(Answer {
                cells,
                method: solution.method.clone(),
                outline,
                leading,
            });
        }
        Ok(summary)
    }

    /// The variables of the players that are listed.
    pub fn players(&self) -> impl Iterator<Item = u32> {
        self.answers.iter().flat_map(|answer| &answer.leading).map(|leader| leader.variable)
    }

    pub(super) fn add_rows(&mut self, tuples: &Tuples) -> Outcome<()> {
        let mut room = ROW_BYTES;
        for leader in self.answers.iter().flat_map(|answer| &answer.leading) {
            if let Ok(place) = leader.player
                && !self.rows.contains_key(&place)
                && let Some((columns, row)) = tuples.get(place)
            {
                let cells = Cells::new(columns)?.row(row);
                if !spend(&mut room, bytes(&cells) + 16) {
                    break;
                }
                self.rows.insert(place, cells);
            }
        }
        Ok(())
    }

    pub fn name(&self, leader: &Leader) -> String {
        match &leader.player {
            Ok((table, row)) => format!("{}:{row}", self.tables[*table].0),
            Err(name) => name.clone(),
        }
    }
}
