//! What a reader knows a player by.
//!
//! ```text
//! emp:3   →   Cy   dept=2, salary=30        orders:17   →   o_orderkey=65   updated: o_totalprice=10→12
//! ```

use super::words::details;
use crate::columns::shortened;
use crate::output::summary::{Answer, Column, Leader, Summary};
use crate::players::{Place, Row};

pub(super) struct Label {
    /// A group's name, or the cells that tell a row best. For want of those it is the id.
    pub name: String,
    /// As in `emp:3`, or `old emp:3` for a row of the earlier version. A group has none.
    pub id: String,
    pub contents: String,
}

fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for (before, letter) in " ".chars().chain(name.chars()).zip(name.chars()) {
        spaced.extend((before.is_lowercase() && letter.is_uppercase()).then_some(' '));
        spaced.push(letter);
    }
    spaced
        .to_lowercase()
        .split(|letter: char| !letter.is_alphanumeric())
        .map(str::to_owned)
        .collect()
}

fn ends_in(column: &Column, endings: &[&str]) -> bool {
    words(&column.name).last().is_some_and(|last| endings.contains(&&**last))
}

fn is_name(column: &Column) -> bool {
    column.is_text && ends_in(column, &["name", "title", "label"])
}

/// The columns that name a row: its KEY, a name, or a key that comes first. Else they are its first text
/// and the last column that is used, since the text alone would read like a group's name.
fn naming(columns: &[Column]) -> Vec<usize> {
    let key: Vec<usize> = (0..columns.len()).filter(|&at| columns[at].is_key).collect();
    let is_key = |column: &Column| {
        ends_in(column, &["id", "code", "no", "number", "sku"])
            || column.name.to_lowercase().ends_with("key")
    };
    let first = columns
        .iter()
        .position(is_name)
        .or_else(|| columns.first().is_some_and(is_key).then_some(0));
    if !key.is_empty() || first.is_some() {
        return if key.is_empty() { first.into_iter().collect() } else { key };
    }
    let text = columns.iter().position(|column| column.is_text);
    let used = (0..columns.len()).rfind(|&at| columns[at].is_used && Some(at) != text);
    text.into_iter().chain(used).collect()
}

/// The row that arrived, or else the one that left.
fn main_place(row: Row) -> Place {
    row.places().into_iter().flatten().next().unwrap_or_default()
}

pub(super) fn id(summary: &Summary, row: Row) -> String {
    let (source, id) = main_place(row);
    let name = &summary.sources[2 * row.table].name;
    format!("{}{name}:{id}", if summary.sources[source].name == *name { "" } else { "old " })
}

pub(super) fn of_row(summary: &Summary, row: Row) -> Label {
    let (id, place) = (id(summary, row), main_place(row));
    let (columns, verb) =
        (&summary.sources[place.0].columns, summary.is_change.then(|| row.change()));
    let Some(cells) = summary.rows.get(&place) else {
        return Label { name: id.clone(), id, contents: verb.unwrap_or_default().into() };
    };
    let earlier = |column: &Column| {
        let old = row.places()[1].filter(|&old| old != place)?;
        let mut theirs = summary.sources[old.0].columns.iter();
        summary
            .rows
            .get(&old)?
            .get(theirs.position(|other| other.name.to_lowercase() == column.name.to_lowercase())?)
    };
    let pair = |at: usize| match earlier(&columns[at]).filter(|&old| *old != cells[at]) {
        Some(old) => format!("{}={old}→{}", columns[at].name, cells[at]),
        None => format!("{}={}", columns[at].name, cells[at]),
    };
    let naming = naming(columns);
    let name = match naming[..] {
        [] => id.clone(),
        [at] if is_name(&columns[at]) => cells[at].clone(),
        _ => naming.iter().copied().map(pair).collect::<Vec<_>>().join(", "),
    };
    let mut used: Vec<usize> =
        (0..cells.len()).filter(|at| columns[*at].is_used && !naming.contains(at)).collect();
    used.sort_by_key(|&at| earlier(&columns[at]).is_none_or(|old| *old == cells[at]));
    let used = used.into_iter().map(pair).collect::<Vec<_>>().join(", ");
    let contents = match verb {
        Some(verb) if !used.is_empty() => format!("{verb}: {used}"),
        Some(verb) => verb.into(),
        None => used,
    };
    Label { name, id, contents }
}

/// The row that a filter stops, or what `DETAILS` says of a player. Of a changed row that would say nothing new.
pub(super) fn remark(summary: &Summary, answer: &Answer, leader: &Leader) -> Option<String> {
    if let Some(row) = &leader.stops {
        return Some(format!("stops {row}"));
    } else if let Some(edit) = &leader.edit {
        let texts: Vec<&str> = edit.sql.iter().flatten().map(String::as_str).collect();
        let is_told = |text: &&str| leader.player.as_ref().is_err_and(|name| name.contains(text));
        let place = edit
            .place()
            .map(|place| format!("in {place}"))
            .or(edit.is_table().then(|| "its data".into()));
        let sql =
            (!texts.iter().all(is_told)).then(|| shortened(&texts.join(" → ").replace('\n', "; ")));
        return place.into_iter().chain(sql).reduce(|place, sql| format!("{place}: {sql}"));
    }
    let shown_details = leader.details.filter(|_| !summary.is_change || leader.player.is_err())?;
    Some(details(summary, answer, leader, &shown_details))
}

pub(super) fn label(summary: &Summary, answer: &Answer, leader: &Leader) -> Label {
    let mut label = match &leader.player {
        Ok(row) => of_row(summary, *row),
        Err(name) => Label { name: name.clone(), id: String::new(), contents: String::new() },
    };
    let parts = remark(summary, answer, leader).into_iter().chain([label.contents]);
    label.contents = parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join("; ");
    label
}
