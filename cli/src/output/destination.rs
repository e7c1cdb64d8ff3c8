//! Running one statement to where its result is wanted.

use std::io::{IsTerminal, Write};

use shapql::{Rows, Session, Statement};
use shapql_datasets::Replacement;

use super::{Format, OutputFile, Sink};
use crate::quantities::Threshold;
use crate::{Result, note, progress, terminal};

#[derive(Debug, Clone)]
pub struct Destination {
    pub file: Option<OutputFile>,
    pub format: Option<Format>,
    pub title: Option<String>,
    pub verbatim: bool,
    pub fail_above: Option<Threshold>,
}

/// A change is past `--fail-above`. The result has been written.
#[derive(Debug)]
pub struct ChangedTooMuch(String);

impl std::fmt::Display for ChangedTooMuch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for ChangedTooMuch {}

/// A sum of doubles can differ by this part from one run to the next.
const ROUNDING: f64 = 1e-12;

fn check_change(rows: &Rows, threshold: Threshold) -> Result<()> {
    let [amount, part] = rows.report().and_then(|report| report.largest_change()).ok_or(
        "--fail-above needs a last statement that explains a change: diff, or EXPLAIN SHAPLEY with CHANGE or PREVIOUSLY",
    )?;
    let (found, limit, unit) = match threshold {
        Threshold::Amount(limit) => (amount, limit, ""),
        Threshold::Percent(limit) => (100.0 * part, limit, "%"),
    };
    if part <= ROUNDING || found <= limit * (1.0 + ROUNDING) {
        return Ok(());
    }
    let shown =
        format!("{found:.5e}").parse::<f64>().ok().filter(|&shown| shown > limit).unwrap_or(found);
    let how = if found.is_finite() { format!("by {shown}{unit}") } else { "from 0".into() };
    Err(ChangedTooMuch(format!(
        "an answer changed {how}, which is more than --fail-above {limit}{unit}"
    ))
    .into())
}

impl Destination {
    /// The form of a report, if that is wanted in place of all rows.
    fn report_format(&self) -> Option<Format> {
        let format = match (&self.file, self.format) {
            (Some(file), _) => file.format,
            (None, None | Some(Format::Table)) if std::io::stdout().is_terminal() => Format::Text,
            (None, format) => format?,
        };
        format.is_report().then_some(format)
    }

    /// A file takes only the result of the last statement.
    pub async fn execute(
        &self,
        session: &Session,
        statement: Statement,
        is_last: bool,
    ) -> Result<()> {
        progress::begin();
        let statement = match (self.report_format(), self.fail_above) {
            (Some(_), _) => statement.report_only(),
            (None, Some(_)) => statement.with_report(),
            (None, None) => statement,
        };
        self.deliver(session, session.execute(&statement).await?, is_last).await
    }

    pub async fn deliver(&self, session: &Session, mut rows: Rows, is_last: bool) -> Result<()> {
        let (schema, verbatim) = (rows.schema(), self.verbatim);
        self.file.iter().try_for_each(|file| session.check_output(&file.path))?;
        match (&self.file, self.report_format()) {
            (Some(_), _) if !is_last => drain(&mut rows).await?,
            (Some(_), _) if schema.fields().is_empty() => {
                return Err("the last statement has no result to write".into());
            }
            (Some(file), Some(format)) => {
                let (replacement, mut page) = Replacement::begin(&file.path)?;
                page.write_all(self.report(&mut rows, format).await?.as_bytes())?;
                replacement.commit()?;
            }
            (Some(file), None) => copy(&mut rows, Sink::file(file, schema, verbatim)?).await?,
            (None, _) if schema.fields().is_empty() => drain(&mut rows).await?,
            (None, Some(format)) => {
                let text = self.report(&mut rows, format).await?;
                progress::end();
                std::io::stdout().write_all(text.as_bytes())?;
            }
            (None, None) => {
                copy(&mut rows, Sink::standard_output(self.format, schema, verbatim)).await?
            }
        }
        progress::end();
        rows.warnings().iter().for_each(|warning| note("warning", warning));
        self.fail_above
            .filter(|_| is_last)
            .map_or(Ok(()), |threshold| check_change(&rows, threshold))
    }

    async fn report(&self, rows: &mut Rows, format: Format) -> Result<String> {
        drain(rows).await?;
        let Some(report) = rows.report() else { return Ok(String::new()) };
        let report = self.title.iter().fold(report, |report, title| report.with_title(title));
        Ok(match format {
            Format::Html => report.to_html(),
            Format::Markdown => report.to_markdown(),
            Format::Svg => report.to_svg().ok_or(
                "a chart needs a statement that is an EXPLAIN SHAPLEY, BANZHAF or INFLUENCE",
            )?,
            _ => report.to_text(terminal::width(), terminal::is_coloured()),
        })
    }
}

async fn drain(rows: &mut Rows) -> Result<()> {
    while rows.next_batch().await?.is_some() {}
    Ok(())
}

async fn copy(rows: &mut Rows, mut sink: Sink) -> Result<()> {
    while let Some(batch) = rows.next_batch().await? {
        sink.write(batch).await?;
    }
    sink.finish().await
}
