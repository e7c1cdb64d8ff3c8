//! The report as one web page. An explanation goes in as JSON, which `page.js` turns into text nodes.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};

use super::Report;
use super::chart::{is_waterfall, views};
use super::folders::ShortNames;
use super::labels::{id, of_row, remark};
use super::text::{counted, html};
use super::words::{doubt, ends, hints, measure, missing, verdict, whole};
use crate::output::summary::{Answer, Leader, Summary, View};
use crate::players::Row;
use crate::solve::SAMPLED;

/// Nothing is loaded from outside, whatever the data holds.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'";

/// The warnings, folded. The verdict tells of sampling already.
fn warnings(report: &Report, names: &ShortNames) -> String {
    let all =
        report.warnings.iter().filter(|text| report.summary.is_none() || !text.ends_with(SAMPLED));
    let all: Vec<_> = all
        .map(|text| format!("<p class=\"warning\">{}</p>\n", html(&names.within(text))))
        .collect();
    match all.len() {
        0 => String::new(),
        count => format!(
            "<details id=\"warnings\">\n<summary>{}</summary>\n{}</details>\n",
            counted(count, "warning"),
            all.concat()
        ),
    }
}

pub(super) fn page(report: &Report) -> String {
    let names = ShortNames::new(&report.paths);
    let (title, main, notes, script) = match &report.summary {
        Some(summary) => (
            if summary.missing.is_some() {
                "Why is it missing?"
            } else if summary.is_change {
                "Why did it change?"
            } else {
                "Which rows matter?"
            },
            include_str!("page.html").to_owned(),
            hints(summary).iter().fold(
                format!("<p id=\"verdict\">{}</p>\n", html(&names.within(&verdict(summary)))),
                |notes, hint| {
                    format!("{notes}<p class=\"note\">{}</p>\n", html(&names.within(hint)))
                },
            ),
            format!(
                "<script type=\"application/json\" id=\"data\">{}</script>\n<script>\n{}\n{}</script>",
                // Without `<`, no text can end the element or open a comment in it.
                Page { summary, names: &names }.data().to_string().replace('<', "\\u003c"),
                include_str!("chart.js"),
                include_str!("page.js"),
            ),
        ),
        None => (
            "Result",
            format!(
                "<main class=\"scroll plain\" tabindex=\"0\">{}</main>",
                report.table.to_html(usize::MAX)
            ),
            String::new(),
            String::new(),
        ),
    };
    format!(
        "<!DOCTYPE html>
<html lang=\"en\">
<head>
<meta charset=\"utf-8\">
<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">
<meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">
<title>{title} · shapql</title>
<style>\n{style}</style>
</head>
<body>
<header>
<h1>{title}</h1>
{warnings}</header>
{main}
<footer>
{notes}<pre id=\"statement\" tabindex=\"0\" aria-label=\"The statement\">{statement}</pre>
</footer>
{script}
</body>
</html>
",
        style = include_str!("page.css"),
        statement = html(&names.within(&report.statement)),
        warnings = warnings(report, &names),
    )
}

/// Six digits, which halves the page.
fn short(value: f64) -> Value {
    match format!("{value:.5e}").parse().unwrap_or(value) {
        _ if (1e5..1e15).contains(&value.abs()) => json!(value.round() as i64),
        value if value.fract() == 0.0 && value.abs() < 1e15 => json!(value as i64),
        value => json!(value),
    }
}

struct Page<'a> {
    summary: &'a Summary,
    names: &'a ShortNames,
}

impl Page<'_> {
    /// `[id or [name], value, error, fraction, remark]`, without the last if they say nothing.
    fn leader(&self, answer: &Answer, leader: &Leader) -> Value {
        let player = match &leader.player {
            Ok(row) => json!(self.names.within(&id(self.summary, *row))),
            Err(name) => json!([name]),
        };
        let (mut parts, remark) =
            (vec![player, short(leader.value)], remark(self.summary, answer, leader));
        if leader.error > 0.0 || leader.fraction.is_some() || remark.is_some() {
            parts.extend([short(leader.error), json!(leader.fraction)]);
        }
        parts.extend(remark.map(Value::from));
        parts.into()
    }

    /// `[method, total, totals by table, leading players, what else there is]`.
    fn view(&self, answer: &Answer, view: &View) -> Value {
        let View { dimension, method, outline, leading, .. } = view;
        let totals = outline
            .totals
            .iter()
            .map(|total| json!([total.table, total.players, short(outline.rounded(total.sum))]));
        let mut parts = vec![
            json!(self.summary.methods.keys().position(|name| name == method)),
            short(outline.sum()),
            totals.collect(),
            leading.iter().map(|leader| self.leader(answer, leader)).collect(),
        ];
        let lineage = outline
            .lineage
            .as_ref()
            .and_then(|text| serde_json::from_str(&self.names.within(text)).ok());
        let more = [
            ("lineage", lineage),
            ("doubt", doubt(outline).map(Value::from)),
            ("finding", super::finding::finding(self.summary, answer, view).map(Value::from)),
            ("dimension", dimension.clone().map(Value::from)),
            ("ends", self.summary.is_change.then(|| json!(ends(answer)))),
            (
                "shareless",
                (whole(self.summary, view) != outline.sum()).then_some(Value::Bool(true)),
            ),
        ];
        let more: Map<_, _> =
            more.into_iter().filter_map(|entry| Some((entry.0.to_owned(), entry.1?))).collect();
        parts.extend((!more.is_empty()).then(|| more.into()));
        parts.into()
    }

    /// `[id, name, contents, [source, row id, cells]…]`, if there is more to tell than the id.
    fn row(&self, row: Row) -> Option<Value> {
        let (summary, label) = (self.summary, of_row(self.summary, row));
        let places = row.places().into_iter().flatten();
        let cells =
            places.filter_map(|place| Some(json!([place.0, place.1, summary.rows.get(&place)?])));
        let name = (label.name != label.id).then_some(&label.name);
        let parts: Vec<_> =
            [json!(self.names.within(&label.id)), json!(name), json!(label.contents)]
                .into_iter()
                .chain(cells)
                .collect();
        (parts.len() > 3 || summary.is_change).then(|| parts.into())
    }

    fn data(&self) -> Value {
        let summary = self.summary;
        let answer = |answer: &Answer| -> Value {
            [json!(answer.cells)]
                .into_iter()
                .chain(views(summary, answer).into_iter().map(|view| self.view(answer, view)))
                .collect()
        };
        let rows: BTreeSet<Row> =
            summary.leaders().filter_map(|leader| leader.player.clone().ok()).collect();
        let sources = summary.sources.iter().map(|source| {
            json!([
                self.names.within(&source.name),
                source.columns.iter().map(|column| &*column.name).collect::<Value>()
            ])
        });
        let properties = summary.properties.iter().map(|property| {
            json!([property.0, property.1.as_ref().map(|text| self.names.within(text))])
        });
        json!({
            "measure": measure(summary.kind),
            "missing": missing(summary),
            "isUncertain": summary.is_uncertain,
            "isChange": summary.is_change,
            "isWaterfall": is_waterfall(summary),
            "columns": summary.columns.iter().map(|column| self.names.within(column)).collect::<Value>(),
            "value": summary.value,
            "properties": properties.collect::<Value>(),
            "sources": sources.collect::<Value>(),
            "methods": summary.methods.keys().collect::<Vec<_>>(),
            "answerCount": summary.answer_count,
            "hasTuples": summary.has_tuples,
            "answers": summary.answers.iter().map(answer).collect::<Value>(),
            "rows": rows.into_iter().filter_map(|row| self.row(row)).collect::<Value>(),
        })
    }
}
