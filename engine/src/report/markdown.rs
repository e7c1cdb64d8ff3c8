//! The digest as Markdown, in which users' text stays text: it makes no link, mention, formula or markup.

use shapql_sql::printable;

use super::Report;
use super::chart::{Chart, Line, left_out, room};
use super::folders::ShortNames;
use super::terminal::{MAX_CHARTS, bars, sparkline};
use super::text::fitted;
use super::words::{hints, verdict};

/// The columns of an edit's SQL that a cell shows.
const MAX_SQL: usize = 400;

/// A code span, whose fence is longer than any run of backticks in it.
fn code(text: &str) -> String {
    let longest = text.split(|letter| letter != '`').map(str::len).max().unwrap_or(0);
    let (fence, space) = (
        "`".repeat(longest + 1),
        if longest > 0 || text.starts_with(' ') && text.ends_with(' ') { " " } else { "" },
    );
    format!("{fence}{space}{text}{space}{fence}")
}

/// One word. A backslash would not stop a link, a mention, a reference to an issue or an emoji.
fn word(word: &str) -> String {
    let lower = word.to_lowercase();
    if word.contains(['@', '#'])
        || word.matches(':').count() > 1
        || ["://", "www.", "mailto:"].iter().any(|start| lower.contains(start))
    {
        return code(word);
    }
    let letters: Vec<char> = word.chars().collect();
    let is_inner = |at: usize| {
        at > 0
            && letters[at - 1].is_alphanumeric()
            && letters.get(at + 1).is_some_and(|next| next.is_alphanumeric())
    };
    let is_markup = |at: usize| match letters[at] {
        '_' => !is_inner(at),
        '<' => letters.get(at + 1).is_some_and(|next| *next != '=' && !next.is_ascii_digit()),
        letter => "\\`*[]~$&".contains(letter),
    };
    (0..letters.len())
        .flat_map(|at| is_markup(at).then_some('\\').into_iter().chain([letters[at]]))
        .collect()
}

/// Text within a line.
pub(super) fn inline(text: &str) -> String {
    printable(text).split(' ').map(word).collect::<Vec<_>>().join(" ")
}

/// Text that starts a line, where more signs have a meaning.
fn paragraph(text: &str) -> String {
    let mut text = inline(text.trim_start());
    let digits = text.len() - text.trim_start_matches(|letter: char| letter.is_ascii_digit()).len();
    if text[digits..].starts_with(if digits > 0 {
        &['.', ')'][..]
    } else {
        &['>', '-', '+', '=', '|'][..]
    }) {
        text.insert(digits, '\\');
    }
    text + "\n\n"
}

/// A row of a table, of cells that are Markdown already.
pub(super) fn row(cells: impl IntoIterator<Item = String>) -> String {
    cells.into_iter().map(|cell| format!("| {} ", cell.replace('|', "\\|"))).collect::<String>()
        + "|\n"
}

/// One version of an edit, on one line. A long one is cut.
fn sql(line: &Line, side: usize, names: &ShortNames) -> String {
    let Some(text) = line.edit.as_ref().and_then(|edit| edit.sql[side].as_ref()) else {
        return String::new();
    };
    code(&fitted(&printable(&names.within(&text.replace('\n', "; "))), MAX_SQL))
}

fn table(lines: &[Line], names: &ShortNames) -> String {
    type Cell = fn(&Line) -> &str;
    let columns: [(&str, &str, Cell); 6] = [
        ("", ":--", |line| &line.name),
        ("value", "--:", |line| &line.figure),
        ("share", "--:", |line| &line.share),
        ("by rate", "--:", |line| line.effects.as_ref().map_or("", |(_, parts)| &parts[0])),
        ("by size", "--:", |line| line.effects.as_ref().map_or("", |(_, parts)| &parts[1])),
        ("", ":--", |line| match &line.edit {
            Some(edit) if !edit.is_table() => edit.table.as_deref().unwrap_or_default(),
            _ => &line.contents,
        }),
    ];
    let columns: Vec<_> = columns
        .iter()
        .filter(|(.., cell)| lines.iter().any(|line| !cell(line).is_empty()))
        .collect();
    let has_sql = lines.iter().flat_map(|line| &line.edit).any(|edit| !edit.is_table());
    // The bars are the second column, and the versions of edits the last.
    let whole_row = |mut cells: Vec<String>, bar: String, versions: [String; 2]| {
        cells.insert(1.min(cells.len()), bar);
        row(cells.into_iter().chain(versions.into_iter().filter(|_| has_sql)))
    };
    let titles = ["old SQL", "new SQL"].map(String::from);
    let mut text =
        whole_row(columns.iter().map(|column| column.0.into()).collect(), String::new(), titles);
    text += &whole_row(
        columns.iter().map(|column| column.1.into()).collect(),
        ":--".into(),
        [":--"; 2].map(String::from),
    );
    for (line, bar) in lines.iter().zip(bars(lines, 14)) {
        let bar = if bar.is_empty() { bar } else { code(&bar.replace(' ', "·")) };
        text += &whole_row(
            columns.iter().map(|(.., cell)| inline(&names.within(cell(line)))).collect(),
            bar,
            [0, 1].map(|side| sql(line, side, names)),
        );
    }
    text + "\n"
}

fn chart(chart: &Chart, names: &ShortNames) -> String {
    let sentence = |text: &String| paragraph(&names.within(text));
    let mut text: String = Some(&chart.title)
        .filter(|title| !title.is_empty())
        .map(|title| format!("### {}\n\n", inline(&names.within(title))))
        .unwrap_or_default();
    text += &sentence(chart.finding.as_ref().unwrap_or(&chart.about));
    if let Some(marked) = &chart.series {
        let ([line, marks], periods) = (sparkline(marked, 60), &marked.series.periods);
        text += &format!(
            "```text\n{line}\n{marks}\n```\n\n{}",
            paragraph(&format!("From {} to {}.", periods[0], periods[periods.len() - 1]))
        );
    }
    if !chart.lines.is_empty() {
        text += &table(&chart.lines, names);
    }
    text + &chart.remarks.iter().chain(&chart.doubt).map(sentence).collect::<String>()
}

pub(super) fn digest(report: &Report) -> String {
    let names = ShortNames::new(&report.paths);
    let mut text =
        report.title.as_ref().map_or(String::new(), |title| format!("## {}\n\n", inline(title)));
    let mut notes = Vec::new();
    match &report.summary {
        Some(summary) => {
            let shown = Chart::first(summary, room(summary, MAX_CHARTS), true);
            text.extend(shown.iter().flatten().map(|one| chart(one, &names)));
            notes.extend(
                left_out(summary, shown.len())
                    .into_iter()
                    .chain([verdict(summary)])
                    .chain(hints(summary)),
            );
        }
        None => text += &report.table.to_markdown(),
    }
    notes.extend(report.warnings.iter().map(|warning| format!("Warning: {warning}")));
    text.extend(notes.iter().map(|note| paragraph(&names.within(note))));
    text.trim_end().to_owned() + "\n"
}
