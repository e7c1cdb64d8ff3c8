//! The report as one web page. An explanation goes in as JSON, which `page.js` turns into text nodes.

use serde_json::{Value, json};

use super::Report;
use super::text::html;
use super::words::{details, doubt, hints, measure, verdict};
use crate::explain::output::summary::{Answer, Leader, Summary};
use crate::explain::solve::SAMPLED;

/// Nothing is loaded from outside, whatever the data holds.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'";

pub(super) fn page(report: &Report) -> String {
    // The verdict tells of sampling already.
    let warnings = report
        .warnings
        .iter()
        .filter(|text| report.summary.is_none() || !text.ends_with(SAMPLED))
        .map(|text| format!("<p class=\"warning\">{}</p>\n", html(text)));
    let (title, lead, body) = match &report.summary {
        Some(summary) => (
            "Which rows matter?",
            hints(summary).iter().fold(
                format!("<p id=\"verdict\">{}</p>", html(&verdict(summary))),
                |lead, hint| format!("{lead}\n<p class=\"note\">{}</p>", html(hint)),
            ),
            format!(
                "{}<script type=\"application/json\" id=\"data\">{}</script>\n<script>\n{}</script>",
                include_str!("page.html"),
                // Without `<`, no text can end the element or open a comment in it.
                data(summary).to_string().replace('<', "\\u003c"),
                include_str!("page.js"),
            ),
        ),
        None => (
            "Result",
            String::new(),
            format!(
                "<main class=\"scroll plain\" tabindex=\"0\">{}</main>",
                report.table.to_html(usize::MAX)
            ),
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
<pre id=\"statement\" tabindex=\"0\" aria-label=\"The statement\">{statement}</pre>
{lead}
{warnings}</header>
{body}
</body>
</html>
",
        style = include_str!("page.css"),
        statement = html(&report.statement),
        warnings = warnings.collect::<String>(),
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

/// `[table, row id or name, value, error, fraction, details]`, without the last if they say nothing.
fn leader(leader: &Leader) -> Value {
    let mut parts = match &leader.player {
        Ok((table, row)) => vec![json!(table), json!(row), short(leader.value)],
        Err(name) => vec![Value::Null, json!(name), short(leader.value)],
    };
    if leader.error > 0.0 || leader.fraction.is_some() || leader.details.is_some() {
        parts.extend([short(leader.error), json!(leader.fraction)]);
    }
    parts.extend(leader.details.iter().map(|own| json!(details(own))));
    parts.into()
}

fn data(summary: &Summary) -> Value {
    let methods: Vec<_> = summary.methods.keys().cloned().collect();
    // `[cells, method, total, totals by table, leading players, lineage, doubt]`.
    let answer = |Answer { cells, method, outline, leading }: &Answer| {
        let totals = outline
            .totals
            .iter()
            .map(|own| json!([own.table, own.players, short(outline.rounded(own.sum))]));
        let mut parts = vec![
            json!(cells),
            json!(methods.binary_search(method).ok()),
            short(outline.sum()),
            totals.collect(),
            leading.iter().map(leader).collect(),
        ];
        let lineage =
            outline.lineage.as_ref().and_then(|text| serde_json::from_str::<Value>(text).ok());
        match doubt(outline) {
            Some(doubt) => parts.extend([json!(lineage), json!(doubt)]),
            None => parts.extend(lineage),
        }
        Value::from(parts)
    };
    let mut rows: Vec<_> = summary.rows.iter().collect();
    rows.sort_unstable();
    json!({
        "measure": measure(summary.kind),
        "columns": summary.columns,
        "value": summary.value,
        "properties": summary.properties,
        "tables": summary.tables,
        "methods": methods,
        "answerCount": summary.answer_count,
        "hasTuples": summary.has_tuples,
        "answers": summary.answers.iter().map(answer).collect::<Value>(),
        "rows": rows,
    })
}
