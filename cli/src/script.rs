//! Running statements from the command line, files or standard input.

use std::io::IsTerminal;
use std::path::Path;

use shapql::{Session, Statement};

use crate::arguments::{Arguments, Script};
use crate::output::Sink;
use crate::{Result, note};

pub async fn run(arguments: &Arguments, mut scripts: Vec<Script>) -> Result<()> {
    let session = arguments
        .threads
        .into_iter()
        .fold(Session::builder(), |builder, threads| builder.threads(threads))
        .build();
    let mut tables = arguments.tables.clone();
    for dir in &arguments.dirs {
        tables
            .extend(shapql_datasets::tables_in(dir).map_err(|error| error.message().into_owned())?);
    }
    for (name, path) in &tables {
        session.register_path(name, path).await?;
    }
    if scripts.is_empty() {
        if std::io::stdin().is_terminal() {
            return prompt(&session, arguments).await;
        }
        let text =
            tokio::task::spawn_blocking(|| std::io::read_to_string(std::io::stdin())).await?;
        scripts.push(Script::Text(text.map_err(|error| format!("standard input: {error}"))?));
    }

    // Every script is read before any statement runs, so that a missing one changes nothing.
    let mut statements = Vec::new();
    for script in &scripts {
        let (text, file) = match script {
            Script::Text(text) => (text.clone(), None),
            Script::File(path) => (read(path)?, Some(path)),
        };
        let origin = file.map_or(String::new(), |path| format!("{}: ", path.display()));
        let own = Statement::split(&text).map_err(|error| format!("{origin}{error}"))?;
        statements.extend(own.into_iter().map(|statement| (statement, origin.clone())));
    }
    if statements.is_empty() && arguments.output.is_some() {
        return Err("there is no statement whose result could be written".into());
    }
    for (at, (statement, origin)) in statements.iter().enumerate() {
        match execute(&session, statement, arguments, at + 1 == statements.len()).await {
            Err(error) if error.is::<shapql::Error>() => {
                return Err(format!("{origin}{error}").into());
            }
            result => result?,
        }
    }
    Ok(())
}

pub fn read(path: &Path) -> Result<String> {
    Ok(std::fs::read_to_string(path).map_err(|error| format!("{}: {error}", path.display()))?)
}

async fn execute(
    session: &Session,
    statement: &Statement,
    arguments: &Arguments,
    is_last: bool,
) -> Result<()> {
    let mut rows = session.execute(statement).await?;
    let (schema, verbatim) = (rows.schema(), arguments.verbatim);
    let mut sink = match &arguments.output {
        Some(_) if !is_last => None,
        Some(_) if schema.fields().is_empty() => {
            return Err("the last statement has no result to write".into());
        }
        Some(file) => Some(Sink::file(file, schema, verbatim)?),
        None if schema.fields().is_empty() => None,
        None => Some(Sink::standard_output(arguments.format, schema, verbatim)),
    };
    while let Some(batch) = rows.next_batch().await? {
        if let Some(sink) = &mut sink {
            sink.write(batch).await?;
        }
    }
    if let Some(sink) = sink {
        sink.finish().await?;
    }
    rows.warnings().iter().for_each(|warning| note("warning", warning));
    Ok(())
}

/// Reads statements from a terminal until its end. An error ends only its own statement.
async fn prompt(session: &Session, arguments: &Arguments) -> Result<()> {
    eprintln!("End each statement with `;`. Ctrl-D leaves.");
    let mut text = String::new();
    loop {
        eprint!("{}", if text.is_empty() { "shapql> " } else { "   ...> " });
        let Some(line) = tokio::task::spawn_blocking(|| std::io::stdin().lines().next()).await?
        else {
            eprintln!();
            return Ok(());
        };
        text += &(line? + "\n");
        // A semicolon within a quote that is still open does not split.
        match Statement::split(&text) {
            Ok(statements) if statements.is_empty() || text.trim_end().ends_with(';') => {
                text.clear();
                for statement in &statements {
                    if let Err(error) = execute(session, statement, arguments, true).await {
                        note("error", error);
                        break;
                    }
                }
            }
            _ => {}
        }
    }
}
