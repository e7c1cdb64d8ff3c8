//! The part of an explanation that a report shows. Budgets bound it, and go to the first answers.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::sql::sqlparser::ast::Expr;
use rustc_hash::FxHashMap;
use shapql_planner::Shape;
use shapql_sql::{Change, Explain, Kind};

use super::timeline::{Series, When, series_of};
use super::tuples::Leading;
use crate::columns::{Cells, period_name, shortened};
use crate::error::Outcome;
use crate::players::{Endogenous, Place, Player, Row};
use crate::runtime::locked;
use crate::solve::{Breakdown, Details, EditedPart, Effects, Explained, Outline, Settings};

/// The players that one answer can list.
const MAX_LEADING: usize = 50;
/// Once `SPARE_PLAYERS` are listed, each further answer lists only this many.
const FEW_LEADING: usize = 3;
const FEW_EDITS: usize = 8;
const SPARE_PLAYERS: usize = 10_000;
const MAX_ANSWERS: usize = 50_000;
const ANSWER_BYTES: usize = 2 << 20;
const ROW_BYTES: usize = 1 << 20;
const LINEAGE_BYTES: usize = 256 << 10;
const FRACTION_BYTES: usize = 40;
/// Of periods that are explained one by one, the later ones are left out past so many lines.
const MAX_LINES: usize = 30_000;

/// What the statement calls one part of its result.
pub(crate) struct Heading {
    /// The place of the dimension, and under `BY EACH` its item.
    pub place: usize,
    pub dimension: Option<String>,
    /// In a change, the state before and the one after.
    states: Option<[String; 2]>,
    has_factors: bool,
    /// Under `OVER`, the column of the periods.
    period: Option<String>,
}

impl Heading {
    pub fn new(explain: &Explain, place: usize, dimension: Option<String>) -> Self {
        let name = |condition: &Expr| match condition {
            Expr::Nested(inner) => inner.to_string(),
            bare => bare.to_string(),
        };
        let states = match explain.players.listed() {
            _ if explain.previously => None,
            [first, others @ ..] => match &first.change {
                Some(Change::Between(both))
                    if others.iter().all(|other| other.change == first.change) =>
                {
                    Some(both.each_ref().map(name))
                }
                Some(Change::Since(old)) if others.is_empty() => old
                    .0
                    .last()
                    .and_then(|part| part.as_ident())
                    .map(|old| [old.value.clone(), "now".into()]),
                _ => None,
            },
            [] => None,
        };
        let states = states
            .map(|names| names.map(|name| shortened(&shapql_datasets::without_passwords(&name))));
        let period = explain.players.listed().iter().find_map(|table| match &table.change {
            Some(Change::Over(period, _)) => Some(name(period)).filter(|name| !name.contains('(')),
            _ => None,
        });
        Self { place, dimension, states, has_factors: !explain.factors.is_empty(), period }
    }
}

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
        let mut summary = locked(&self.summary).clone()?;
        let in_time = summary
            .answers
            .iter_mut()
            .filter_map(|answer| Some((answer.when.as_mut()?, answer.ends)));
        summary.series = series_of(in_time.collect());
        Some(summary.into())
    }

    /// A further period adds its answers, and each further `dimension` its view of the last answers.
    pub(super) fn add(&self, more: Summary, dimension: usize) {
        match &mut *locked(&self.summary) {
            Some(all) => {
                if dimension == 0 {
                    let is_whole = all.answers.len() == all.answer_count
                        && all.answers.len() + all.leaders().count() < MAX_LINES;
                    all.answer_count += more.answer_count;
                    all.answers.extend(more.answers.into_iter().filter(|_| is_whole));
                } else {
                    let last = all.answers.iter_mut().skip(all.answer_count - more.answer_count);
                    last.zip(more.answers)
                        .for_each(|(answer, more)| answer.views.extend(more.views));
                }
                more.methods
                    .into_iter()
                    .for_each(|(method, count)| *all.methods.entry(method).or_default() += count);
                all.largest_error = all.largest_error.max(more.largest_error);
                all.largest_change =
                    [0, 1].map(|at| all.largest_change[at].max(more.largest_change[at]));
                all.rows.extend(more.rows);
            }
            none => *none = Some(more),
        }
    }

    /// Adds a sentence to the answer at one place.
    pub fn add_remark(&self, answer: usize, remark: String) {
        locked(&self.summary)
            .iter_mut()
            .for_each(|summary| summary.answers[answer].remarks.push(remark.clone()));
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
    pub is_change: bool,
    pub is_rate: bool,
    pub is_sum: bool,
    pub shape: Shape,
    pub has_segments: bool,
    pub has_factors: bool,
    /// As in [`Heading`].
    pub states: Option<[String; 2]>,
    pub series: Vec<Series>,
    /// Whether the first answer is the finding, and the others are its runners-up.
    pub is_ranked: bool,
    /// Whether the values are expected ones.
    pub is_uncertain: bool,
    /// As in [`Explained`].
    pub missing: Option<(String, Option<String>)>,
    pub columns: Vec<String>,
    /// In a value game, the column that is shared out.
    pub value: Option<usize>,
    pub properties: Vec<(&'static str, Option<String>)>,
    /// The two sources of each endogenous table.
    pub sources: Vec<SourceColumns>,
    pub answers: Vec<Answer>,
    pub answer_count: usize,
    /// How many of all answers took each route.
    pub methods: BTreeMap<Cow<'static, str>, usize>,
    pub largest_error: f64,
    /// In a change, the most that any answer changed: as an amount, and as a part of its worth before.
    pub largest_change: [f64; 2],
    pub has_top: bool,
    pub has_tuples: bool,
    /// The contents of players that are rows.
    pub rows: FxHashMap<Place, Vec<String>>,
}

#[derive(Debug, Clone)]
pub(crate) struct SourceColumns {
    pub name: String,
    pub columns: Vec<Column>,
}

#[derive(Debug, Clone)]
pub(crate) struct Column {
    pub name: String,
    pub is_text: bool,
    /// By the query.
    pub is_used: bool,
    pub is_key: bool,
}

impl SourceColumns {
    fn both_of(table: &Endogenous) -> [Self; 2] {
        let (schema, key) =
            (table.table.schema(), table.change.as_ref().map_or(&[][..], |change| &change.key));
        let column = |field: &FieldRef| {
            let names_field = |name: &String| name.to_lowercase() == field.name().to_lowercase();
            Column {
                name: field.name().clone(),
                is_text: field.data_type().is_string()
                    || matches!(field.data_type(), DataType::Dictionary(..)),
                is_used: table.used.iter().any(|&at| names_field(schema.field(at).name())),
                is_key: key.iter().any(names_field),
            }
        };
        table.sources().map(|source| Self {
            columns: source.table.schema().fields().iter().map(column).collect(),
            name: source.name,
        })
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Answer {
    pub cells: Vec<String>,
    /// In a change, the worth before and after.
    pub ends: [f64; 2],
    pub views: Vec<View>,
    pub when: Option<When>,
    /// Sentences to follow the finding.
    pub remarks: Vec<String>,
}

/// An answer's players in one dimension.
#[derive(Debug, Clone)]
pub(crate) struct View {
    pub dimension: Option<String>,
    pub method: Cow<'static, str>,
    pub outline: Outline,
    pub leading: Vec<Leader>,
    /// As in [`Solution`](crate::solve::Solution).
    pub is_within_chance: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Leader {
    /// A row, or else the name that `BY` gave.
    pub player: Result<Row, String>,
    pub value: f64,
    pub error: f64,
    pub fraction: Option<String>,
    pub details: Option<Details>,
    pub effects: Option<Effects>,
    /// For a filter, a row that it stops.
    pub stops: Option<String>,
    /// Under `PREVIOUSLY`, for an edit or a whole table.
    pub edit: Option<EditedPart>,
    /// For a segment.
    pub breakdowns: Vec<Breakdown>,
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
    pub fn new(explained: &Explained, heading: &Heading) -> Outcome<Self> {
        let Explained {
            plan,
            tables,
            settings,
            numbering,
            answers,
            solutions,
            missing,
            periods,
            edits,
        } = explained;
        let mut summary = Self {
            kind: settings.kind,
            left_out: plan.left_out.clone(),
            rewards_presence: plan.value.is_some()
                && !plan.is_sum
                && missing.is_none()
                && numbering.group_count() > 0
                && settings.baseline.is_none()
                && !settings.is_change
                && !settings.has_segments
                && settings.kind != Kind::Influence,
            is_change: settings.is_change,
            is_rate: plan.is_rate,
            is_sum: plan.is_sum,
            shape: plan.shape,
            has_segments: settings.has_segments,
            has_factors: heading.has_factors,
            states: heading.states.clone(),
            series: Vec::new(),
            is_ranked: false,
            is_uncertain: numbering.weights.is_some(),
            missing: missing.clone(),
            columns: plan
                .columns
                .iter()
                .map(|field| field.name().clone())
                .chain(settings.lists_possible.then(|| "returned".into()))
                .collect(),
            value: plan.value,
            properties: plan.properties.clone(),
            sources: tables.iter().flat_map(SourceColumns::both_of).collect(),
            answers: Vec::new(),
            answer_count: answers.games.len(),
            methods: BTreeMap::new(),
            largest_error: 0.0,
            largest_change: [0.0; 2],
            has_top: settings.has_top,
            has_tuples: settings.tuples,
            rows: FxHashMap::default(),
        };
        let texts = Cells::new(&answers.columns)?;
        let (periods, keys) = (
            periods.as_ref().map(|both| Cells::new(both)).transpose()?,
            Cells::new(&answers.keys)?,
        );
        let (mut room, mut players, mut lineages) = (ANSWER_BYTES, SPARE_PLAYERS, LINEAGE_BYTES);
        for (at, &game) in answers.games.iter().enumerate() {
            let solution = solutions.get(game as usize)?;
            let Some(outline) = solution.outline.as_deref() else { continue };
            *summary.methods.entry(solution.method.clone()).or_default() += 1;
            summary.largest_error = summary.largest_error.max(outline.largest_error);
            let change = (solution.ends[1] - solution.ends[0]).abs();
            let [amount, part] = summary.largest_change;
            // From 0 to 0 the part is NaN, which `max` passes over.
            summary.largest_change =
                [amount.max(change), part.max(change / solution.ends[0].abs())];
            if at >= MAX_ANSWERS || room == 0 {
                continue;
            }
            let leader = |(at, &variable): (usize, &u32)| Leader {
                player: match numbering.player(variable) {
                    Player::Row(row) => Ok(row),
                    // A segment's condition is there to be copied.
                    Player::Group(name)
                        if settings.has_segments || (variable as usize) < edits.len() =>
                    {
                        Err(name.into())
                    }
                    Player::Group(name) => Err(shortened(name)),
                },
                value: solution.value(at),
                error: solution.error(at),
                fraction: Some(solution.fraction(at))
                    .filter(|fraction| settings.exact && fraction.len() <= FRACTION_BYTES)
                    .map(str::to_owned),
                details: solution.details.get(at).copied(),
                effects: solution.effects.get(at).copied(),
                stops: solution
                    .texts
                    .get(at)
                    .filter(|text| !text.is_empty())
                    .map(|text| shortened(text)),
                edit: edits.get(variable as usize).cloned(),
                breakdowns: solution
                    .breakdowns
                    .iter()
                    .find(|(player, _)| *player == variable)
                    .map_or(Vec::new(), |(_, all)| all.clone()),
            };
            let count = if players > 0 { MAX_LEADING } else { FEW_LEADING };
            let mut leading: Vec<_> =
                solution.players.iter().enumerate().take(count).map(leader).collect();
            // Among many edits, those that make no difference are only counted.
            if !edits.is_empty() && leading.len() > FEW_EDITS && leading[0].value != 0.0 {
                leading.retain(|leader| leader.value != 0.0);
            }
            // A segment has only the rows that those before it leave.
            leading.sort_by_key(|leader| {
                leader.effects.and_then(|effects| effects.place).unwrap_or(u32::MAX)
            });
            let (mut cells, mut outline) = (texts.row(at), outline.clone());
            cells.extend(settings.lists_possible.then(|| (at < answers.returned).to_string()));
            let names = leading.iter().filter_map(|leader| leader.player.as_ref().err());
            spend(&mut room, bytes(&cells) + names.map(String::len).sum::<usize>());
            spend(&mut players, leading.len());
            outline.lineage.take_if(|lineage| !spend(&mut lineages, lineage.len()));
            let view = View {
                dimension: heading.dimension.as_deref().map(shortened),
                method: solution.method.clone(),
                outline,
                leading,
                is_within_chance: solution.is_within_chance,
            };
            // A bare number would not read as a period.
            let named = |period: &String| match &heading.period {
                Some(column) if period.len() < 4 && period.parse::<f64>().is_ok() => {
                    format!("{column} {period}")
                }
                _ => period_name(period),
            };
            let when = periods.as_ref().map(|periods| periods.row(at)).map(|names| When {
                names: [0, 1].map(|state| named(&names[state])),
                key: keys.row(game as usize),
                ..When::default()
            });
            summary.answers.push(Answer {
                cells,
                ends: solution.ends,
                views: vec![view],
                when,
                remarks: Vec::new(),
            });
        }
        Ok(summary)
    }

    pub fn leaders(&self) -> impl Iterator<Item = &Leader> {
        self.answers.iter().flat_map(|answer| &answer.views).flat_map(|view| &view.leading)
    }

    /// The rows of the players that are listed.
    pub(super) fn places(&self) -> impl Iterator<Item = Place> {
        let players = self.leaders().filter_map(|leader| leader.player.as_ref().ok());
        players.flat_map(|row| row.places()).flatten()
    }

    pub(super) fn add_rows(&mut self, tuples: &Leading) -> Outcome<()> {
        let (mut room, mut rows) = (ROW_BYTES, FxHashMap::default());
        for place in self.places() {
            if !rows.contains_key(&place)
                && let Some((batch, row)) = tuples.get(&place)
            {
                let cells = Cells::new(batch.columns())?.row(*row);
                // Its label may repeat it.
                if !spend(&mut room, 2 * bytes(&cells) + 32) {
                    break;
                }
                rows.insert(place, cells);
            }
        }
        self.rows = rows;
        Ok(())
    }
}
