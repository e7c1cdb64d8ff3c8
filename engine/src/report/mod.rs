//! A result in the form that a person reads.
//!
//! An explanation's `Summary` goes in, and `terminal`, `markdown`, `svg` or `html` lays it out: as a `finding` in
//! `units` that suit it, and a `chart` of players with their `labels`. Any other result is shown as a `table` of its
//! first rows, or on a page as `provenance`. This folder only reads results: `session` alone imports it.

mod chart;
mod finding;
mod folders;
mod html;
mod labels;
mod markdown;
mod provenance;
mod single_rows;
mod svg;
mod table;
mod terminal;
mod text;
mod units;
mod within_table;
mod words;

use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use single_rows::{ROWS_COMPARED, carriers, single_rows};
pub(crate) use table::TextTable;
pub(crate) use within_table::{moved_by_table, within_table};

use crate::output::Summary;

/// What a statement's result comes to: for an explanation the few players that matter to each
/// answer, and else its first rows. It says what it leaves out.
///
/// ```
/// use shapql::{Explain, blocking::Session};
///
/// let session = Session::new()?;
/// session.sql("CREATE TABLE t (x INT) AS VALUES (3), (1)")?;
/// let statement = Explain::shapley("SELECT SUM(x) FROM t").statement()?.report_only();
/// let mut rows = session.execute(&statement)?;
/// rows.try_for_each(|batch| batch.map(drop))?;
/// let report = rows.report().expect("the result has ended");
/// assert!(report.to_text(80, false).contains("75.0%"));
/// # Ok::<(), shapql::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Report {
    pub(crate) statement: String,
    /// Its options, if it is an explanation.
    pub(crate) explain: Option<Arc<shapql_sql::Explain>>,
    pub(crate) title: Option<String>,
    pub(crate) warnings: Vec<String>,
    /// The paths of the session's files.
    pub(crate) paths: Vec<PathBuf>,
    pub(crate) summary: Option<Arc<Summary>>,
    pub(crate) table: TextTable,
}

impl Report {
    /// The same under a title, which each form shows first.
    #[must_use]
    pub fn with_title(self, title: &str) -> Self {
        Self { title: Some(title.into()), ..self }
    }

    /// Lines of at most `width` columns, with ANSI colours if `is_coloured`. Control characters in
    /// the data are escaped.
    pub fn to_text(&self, width: usize, is_coloured: bool) -> String {
        let title =
            self.title.iter().flat_map(|title| text::wrapped(&shapql_sql::printable(title), width));
        let title: String =
            title.map(|line| line + "\n").chain(self.title.as_ref().map(|_| "\n".into())).collect();
        match &self.summary {
            Some(summary) => title + &terminal::lay_out(summary, width, is_coloured),
            None => title + &self.table.to_text(width),
        }
    }

    /// The same as Markdown, with the warnings, for a pull request or a chat.
    pub fn to_markdown(&self) -> String {
        markdown::digest(self)
    }

    /// The charts of the first answers as one picture, if the statement is an explanation with values.
    pub fn to_svg(&self) -> Option<String> {
        Some(svg::picture(self, self.summary.as_ref()?))
    }

    /// A whole web page, which loads nothing from outside.
    pub fn to_html(&self) -> String {
        html::page(self)
    }

    /// If the statement explains a change: by how much an answer changed at most, and by what part of its value before.
    #[doc(hidden)]
    pub fn largest_change(&self) -> Option<[f64; 2]> {
        self.summary
            .as_ref()
            .filter(|summary| summary.is_change)
            .map(|summary| summary.largest_change)
    }

    /// For the Python package: the charts of the first `count` answers and the lines below them, as JSON.
    #[doc(hidden)]
    pub fn to_charts(&self, count: usize) -> Option<String> {
        let summary = self.summary.as_ref()?;
        let each = summary.answers.first().map_or(1, |answer| answer.views.len());
        let notes = [vec![words::verdict(summary)], words::hints(summary)].concat();
        let answers = chart::Chart::first(summary, count.saturating_mul(each), true);
        let count = if summary.is_ranked { 1 } else { summary.answer_count };
        Some(
            serde_json::json!({"answers": answers, "count": count, "hasTop": summary.has_top, "columns": summary.columns.len(), "measure": words::measure(summary.kind).to_lowercase(), "notes": notes})
                .to_string(),
        )
    }

    /// The result's first `rows` rows, up to 1,000, as an HTML table for a notebook or a page.
    pub fn to_html_table(&self, rows: usize) -> String {
        self.table.to_html(rows)
    }
}
