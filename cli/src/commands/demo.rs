//! `shapql demo`.

use std::io::{Cursor, Write};
use std::sync::Arc;

use datafusion::arrow::csv::reader::{Format, ReaderBuilder};
use shapql::{Report, Session, Statement, Why};

use super::example::TABLES;
use crate::{Result, terminal};

const METRIC: &str = "SUM(orders) / SUM(visits) AS conversion";

/// What is said before each statement.
const STEPS: [(&str, &str); 3] = [
    (
        "The same chain has four shops, and a table `sales (id, month, shop, product, amount)`.
Any query over it can be explained.

2. The average sale fell from June to July. Why?",
        "EXPLAIN SHAPLEY (CHANGE (sales FROM month = 6 TO month = 7 BY product))
SELECT AVG(amount) AS average FROM sales",
    ),
    (
        "The values add up to the change. Most of it is that more paddles were sold, which
are cheap. Kayaks were sold for less, too.

3. Which sales make up each city's revenue from kayaks in July?",
        "EXPLAIN SHAPLEY (EXOGENOUS (shops))
SELECT city, SUM(amount) AS revenue FROM shops JOIN sales USING (shop)
WHERE product = 'kayak' AND month = 7 GROUP BY city",
    ),
    (
        "4. And which rows does it rest on that kayaks were sold in Oslo at all?",
        "EXPLAIN SHAPLEY
SELECT DISTINCT city FROM shops JOIN sales USING (shop)
WHERE product = 'kayak' AND month = 7",
    ),
];

const LAST: &str = "\
These are shares of the credit, and add up to 1. The Harbour shop gets the most:
two sales rest on it. Those get the least, since each can stand in for the other.

`shapql generate example shop` writes these tables. For your own files:

  shapql why visits.csv -m \"AVG(amount)\" --time day -o report.html
  shapql -t sales.csv -c \"EXPLAIN SHAPLEY (TOP 5) SELECT ...\"
  shapql diff yesterday.csv today.csv -c \"SELECT ...\"
";

pub async fn run() -> Result<()> {
    let session = Session::new();
    for [_, name, csv] in TABLES.into_iter().filter(|table| table[0] != "yesterday") {
        let format = Format::default().with_header(true);
        let schema = Arc::new(format.infer_schema(csv.as_bytes(), None)?.0);
        let batches =
            ReaderBuilder::new(Arc::clone(&schema)).with_format(format).build(Cursor::new(csv))?;
        session.register_batches(name, schema, batches.collect::<Result<Vec<_>, _>>()?)?;
    }
    let shown = |report: Option<Report>| {
        report
            .map(|report| report.to_text(terminal::width().max(100), terminal::is_coloured()))
            .unwrap_or_default()
    };
    let mut text = format!(
        "A web shop has a table `traffic (day, device, country, visits, orders)`.\n\n1. Fewer visits end in an order. Since when, and why?\n\n\
         shapql why traffic.csv -m \"{METRIC}\" --time day\n\n{}",
        shown(session.why(&Why::new("traffic", METRIC).time("day")).await?.report())
    );
    for (words, statement) in STEPS {
        let mut rows =
            session.execute(&Statement::split(statement)?.remove(0).report_only()).await?;
        while rows.next_batch().await?.is_some() {}
        text += &format!("{words}\n\n{statement}\n\n{}\n", shown(rows.report()));
    }
    Ok(std::io::stdout().write_all((text + LAST).as_bytes())?)
}
