//! Running one statement to where its result is wanted.

use std::io::{IsTerminal, Write};

use shapql::{Rows, Session, Statement};
use shapql_datasets::Replacement;

use super::{Format, OutputFile, Sink};
use crate::{Result, note, progress, terminal};

#[derive(Debug, Clone)]
pub struct Destination {
    pub file: Option<OutputFile>,
    pub format: Option<Format>,
    pub verbatim: bool,
}

impl Destination {
    /// A file takes only the result of the last statement.
    pub async fn execute(
        &self,
        session: &Session,
        statement: Statement,
        is_last: bool,
    ) -> Result<()> {
        let is_report = match &self.file {
            Some(file) => file.format == Format::Html,
            None => {
                matches!(self.format, None | Some(Format::Table)) && std::io::stdout().is_terminal()
            }
        };
        progress::begin();
        let mut rows =
            session.execute(&if is_report { statement.report_only() } else { statement }).await?;
        let (schema, verbatim) = (rows.schema(), self.verbatim);
        self.file.iter().try_for_each(|file| session.check_output(&file.path))?;
        match &self.file {
            Some(_) if !is_last => drain(&mut rows).await?,
            Some(_) if schema.fields().is_empty() => {
                return Err("the last statement has no result to write".into());
            }
            Some(file) if is_report => {
                let (replacement, mut page) = Replacement::begin(&file.path)?;
                drain(&mut rows).await?;
                rows.report()
                    .iter()
                    .try_for_each(|report| page.write_all(report.to_html().as_bytes()))?;
                replacement.commit()?;
            }
            Some(file) => copy(&mut rows, Sink::file(file, schema, verbatim)?).await?,
            None if schema.fields().is_empty() => drain(&mut rows).await?,
            None if is_report => {
                drain(&mut rows).await?;
                progress::end();
                let text = rows
                    .report()
                    .map(|report| report.to_text(terminal::width(), terminal::is_coloured()));
                std::io::stdout().write_all(text.unwrap_or_default().as_bytes())?;
            }
            None => copy(&mut rows, Sink::standard_output(self.format, schema, verbatim)).await?,
        }
        progress::end();
        rows.warnings().iter().for_each(|warning| note("warning", warning));
        Ok(())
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
