//! A page's view of `EXPLAIN PROBABILITY` and `LINEAGE`: each answer on a line, with a bar where it has a number.

use shapql_sql::{Explain, Kind, printable};

use super::table::TextTable;
use super::text::{counted, html, number, tidied};
use super::units::percent;

/// The question that a statement asks, what its main column is, and how to read that.
fn meaning(explain: &Explain) -> Option<[&'static str; 3]> {
    const WHERE_FROM: &str = "Where does each answer come from?";
    Some(match (explain.kind, explain.semiring.as_deref()) {
        _ if explain.plan => return None,
        (Kind::Probability, _) => [
            "How likely is each answer?",
            "probability",
            "Each row is there or not by its own probability.",
        ],
        (Kind::Lineage, None) => [
            WHERE_FROM,
            "lineage",
            "The answer holds just when this does. & is “and”, | is “or”, and ! is “not”.",
        ],
        (Kind::Lineage, Some("why")) => [
            WHERE_FROM,
            "provenance",
            "Each inner list is a smallest set of rows that gives the answer.",
        ],
        (Kind::Lineage, Some("how")) => [
            WHERE_FROM,
            "provenance",
            "Rows that are joined are multiplied, and the ways to the answer are added.",
        ],
        (Kind::Lineage, Some("count")) => [
            "In how many ways does each answer come about?",
            "provenance",
            "A way is one choice of rows to join.",
        ],
        (Kind::Lineage, Some("cheapest")) => [
            "What is the cheapest way to each answer?",
            "provenance",
            "A way costs the sum of its rows’ weights. The cheapest has the rows beside it.",
        ],
        (Kind::Lineage, Some("likeliest")) => [
            "What is the likeliest way to each answer?",
            "provenance",
            "A way has the product of its rows’ weights. The likeliest has the rows beside it.",
        ],
        (Kind::Lineage, Some("clearance")) => [
            "What clearance does each answer need?",
            "provenance",
            "A way needs the greatest of its rows’ weights. The one that needs least has the rows beside it.",
        ],
        (Kind::Lineage, Some(_)) => [
            WHERE_FROM,
            "provenance",
            "The rows of each way are multiplied in the semiring, and the ways are added.",
        ],
        _ => return None,
    })
}

fn shown(text: &str) -> String {
    html(&printable(text))
}

/// The question, and the page's main part.
pub(super) fn view(explain: &Explain, table: &TextTable) -> Option<(&'static str, String)> {
    let ([question, main, legend], fields) = (meaning(explain)?, table.schema.fields());
    let main = fields.iter().rposition(|field| field.name() == main)?;
    let (is_probability, is_number) =
        (explain.kind == Kind::Probability, fields[main].data_type().is_numeric());
    let value = |row: &Vec<String>| {
        row[main].parse::<f64>().ok().filter(|value| is_number && value.is_finite())
    };
    let largest = if is_probability {
        1.0
    } else {
        table.rows.iter().filter_map(value).map(f64::abs).fold(0.0, f64::max)
    };
    let figure = |value: f64| match value {
        _ if !is_probability => number(value),
        0.995..1.0 => {
            format!("{}%", super::text::number_beside(100.0 * value, 100.0 * (1.0 - value)))
        }
        _ => percent(value),
    };
    let answer = |row: &Vec<String>| {
        fields
            .iter()
            .zip(row)
            .take(main)
            .map(|(field, cell)| format!("{} = {}", field.name(), tidied(cell)))
            .collect::<Vec<_>>()
            .join(", ")
    };
    let line = |row: &Vec<String>| {
        // An error of 0 and the method say nothing to a reader.
        let others = fields.iter().zip(row).skip(main + 1).filter(|(field, cell)| {
            field.name() != "method" && (field.name() != "error" || *cell != "0.0")
        });
        let others: Vec<String> = others
            .map(|(field, cell)| format!("{} {}", field.name().replace('_', " "), tidied(cell)))
            .collect();
        let middle = match value(row) {
            Some(value) => format!(
                "<td class=\"plot\"><div class=\"track\"><div class=\"bar\" style=\"width:{:.2}%\"></div></div></td><td class=\"number\">{}</td>",
                if largest > 0.0 { 100.0 * value.abs() / largest } else { 0.0 },
                figure(value)
            ),
            None => format!(
                "<td class=\"formula\" colspan=\"2\"><code>{}</code></td>",
                shown(&row[main])
            ),
        };
        format!(
            "<tr><th scope=\"row\">{}</th>{middle}<td class=\"contents\">{}</td></tr>\n",
            shown(&answer(row)),
            shown(&others.join("; "))
        )
    };
    let likeliest = table
        .rows
        .iter()
        .rev()
        .filter_map(|row| Some((row, value(row)?)))
        .max_by(|a, b| a.1.total_cmp(&b.1));
    let finding = match likeliest.filter(|_| is_probability) {
        Some((row, value)) if table.rows.len() == 1 => {
            format!("The answer {} has a probability of {}.", answer(row), figure(value))
        }
        Some((row, value)) => format!(
            "Of the {} shown, none is likelier than {}, at {}.",
            counted(table.rows.len(), "answer"),
            answer(row),
            figure(value)
        ),
        None => legend.into(),
    };
    let main = format!(
        "<main><p id=\"finding\">{}</p>\n<table class=\"chart\" id=\"answers-table\"><tbody>\n{}</tbody></table>\n<p class=\"note\">{} {}</p></main>",
        shown(&finding),
        table.rows.iter().map(line).collect::<String>(),
        table.caption(table.rows.len()).replace("row", "answer"),
        if finding == legend { "A row goes by its table and its position there." } else { legend },
    );
    Some((question, main))
}
