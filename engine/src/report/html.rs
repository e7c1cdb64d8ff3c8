//! The report as one web page. An explanation goes in as JSON, which `page.js` turns into text nodes.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};

use super::chart::{is_waterfall, views};
use super::folders::ShortNames;
use super::labels::{id, of_row, remark};
use super::text::{counted, html, tidied};
use super::units::Units;
use super::words::{doubt, hints, measure, missing, question, state_names, verdict, whole};
use super::{Report, provenance};
use crate::output::summary::{Answer, Leader, Summary, View};
use crate::players::Row;
use crate::solve::{Breakdown, SAMPLED, Subgroup};

/// Nothing is loaded from outside, whatever the data holds.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'";

/// Further answers go without their sentences, to keep the page small.
const MAX_FINDINGS: usize = 3000;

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
    let note = |start: &str, text: &str| format!("<p {start}>{}</p>\n", html(&names.within(text)));
    let (title, main, verdict, script) = match &report.summary {
        Some(summary) => (
            question(summary),
            // That values are not exact, or that there are none, is not folded away.
            include_str!("page.html").to_owned()
                + &hints(summary)
                    .into_iter()
                    .chain(
                        (summary.answer_count == 0 || summary.methods.contains_key("sample"))
                            .then(|| verdict(summary)),
                    )
                    .map(|hint| note("class=\"note\"", &hint))
                    .collect::<String>(),
            note("id=\"verdict\"", &verdict(summary)),
            format!(
                "<script type=\"application/json\" id=\"data\">{}</script>\n<script>\n{}\n{}\n{}</script>",
                // Without `<`, no text can end the element or open a comment in it.
                Page { summary, names: &names }.data().to_string().replace('<', "\\u003c"),
                include_str!("chart.js"),
                include_str!("answer.js"),
                include_str!("page.js"),
            ),
        ),
        None => {
            let plain = || {
                format!(
                    "<main class=\"scroll plain\" tabindex=\"0\">{}</main>",
                    report.table.to_html(usize::MAX)
                )
            };
            let view = report
                .explain
                .as_ref()
                .and_then(|explain| provenance::view(explain, &report.table));
            let (title, main) = view.unwrap_or_else(|| ("Result", plain()));
            (title.into(), main, String::new(), String::new())
        }
    };
    let title =
        html(&shapql_sql::printable(&names.within(report.title.as_ref().unwrap_or(&title))));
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
</header>
{main}
<footer>
{warnings}<details id=\"method\">
<summary>How this was computed</summary>
{verdict}<pre id=\"statement\" tabindex=\"0\" aria-label=\"The statement\">{statement}</pre>
</details>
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
    /// `[item, groups, how many are left out]`, where a group is `[condition, rows, worths, value]`.
    fn breakdown(breakdown: &Breakdown) -> Value {
        let group = |Subgroup { condition, details, value }: &Subgroup| {
            json!([
                condition,
                [details.old_rows, details.rows],
                [short(details.old_alone), short(details.alone)],
                value.map(short)
            ])
        };
        json!([
            breakdown.item,
            breakdown.groups.iter().map(group).collect::<Value>(),
            breakdown.left_out
        ])
    }

    /// `[id or [name], value, error, fraction, remark, the effect of its size, breakdowns]`, without the last if they say nothing.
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
        if let Some(effects) = leader.effects {
            parts.resize(5, Value::Null);
            parts.extend([
                json!(effects.size.map(short)),
                leader.breakdowns.iter().map(Self::breakdown).collect(),
            ]);
        }
        parts.into()
    }

    /// `[method, total, totals by table, leading players, what else there is]`.
    fn view(&self, answer: &Answer, view: &View, is_told: bool) -> Value {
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
            (
                "finding",
                super::finding::finding(self.summary, answer, view)
                    .filter(|_| is_told)
                    .map(|text| self.names.within(&text).into()),
            ),
            (
                "remarks",
                Some(&answer.remarks)
                    .filter(|remarks| !remarks.is_empty())
                    .map(|remarks| self.names.within(&remarks.join(" ")).into()),
            ),
            ("isPercent", Units::of(self.summary, answer).is_percent.then_some(Value::Bool(true))),
            (
                "when",
                answer.when.as_ref().map(|when| {
                    json!([
                        when.names,
                        when.key,
                        when.series,
                        when.periods,
                        when.event.as_ref().map(|event| &event[0])
                    ])
                }),
            ),
            ("dimension", dimension.clone().map(Value::from)),
            (
                "ends",
                self.summary.is_change.then(|| {
                    json!(
                        Units::of(self.summary, answer)
                            .levels(answer.ends, answer.ends[0].abs() >= 1e7)
                    )
                }),
            ),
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
        let answer = |(at, answer): (usize, &Answer)| -> Value {
            [answer.cells.iter().map(|cell| tidied(cell)).collect()]
                .into_iter()
                .chain(
                    views(summary, answer)
                        .into_iter()
                        .map(|view| self.view(answer, view, at < MAX_FINDINGS)),
                )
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
            "isRanked": summary.is_ranked,
            "isRate": summary.is_rate,
            "hasSegments": summary.has_segments,
            "hasFactors": summary.has_factors,
            "hasEdits": summary.leaders().any(|leader| leader.edit.is_some()),
            "states": summary.answers.first().and_then(|answer| state_names(summary, answer)).map(|both| both.each_ref().map(|name| self.names.within(name))),
            "series": summary.series.iter().map(|series| json!([series.periods, series.values.iter().map(|value| value.map(short)).collect::<Vec<_>>()])).collect::<Value>(),
            "columns": summary.columns.iter().map(|column| self.names.within(column)).collect::<Value>(),
            "value": summary.value,
            "properties": properties.collect::<Value>(),
            "sources": sources.collect::<Value>(),
            "methods": summary.methods.keys().collect::<Vec<_>>(),
            "answerCount": summary.answer_count,
            "hasTuples": summary.has_tuples,
            "answers": summary.answers.iter().enumerate().map(answer).collect::<Value>(),
            "rows": rows.into_iter().filter_map(|row| self.row(row)).collect::<Value>(),
        })
    }
}
