//! Running statements from the command line, files or standard input.

use std::fs::File;
use std::io::{IsTerminal, Read};

use shapql::{Session, SessionBuilder, Statement};

use crate::arguments::{Arguments, Script};
use crate::output::Sink;
use crate::{Result, note, watch};

pub async fn run(arguments: &Arguments, mut scripts: Vec<Script>) -> Result<()> {
    watch::begin();
    let session = session(arguments).await?;
    watch::end();
    if scripts.is_empty() {
        if std::io::stdin().is_terminal() {
            return prompt(&session, arguments).await;
        }
        let text = tokio::task::spawn_blocking(|| read_script(std::io::stdin())).await?;
        scripts.push(Script::Text(text.map_err(|error| format!("standard input: {error}"))?));
    }

    // Every script is read before any statement runs, so that a missing one changes nothing.
    let mut statements = Vec::new();
    for script in &scripts {
        let (text, file) = match script {
            Script::Text(text) => (text.clone(), None),
            Script::File(path) => (
                File::open(path)
                    .and_then(read_script)
                    .map_err(|error| format!("{}: {error}", path.display()))?,
                Some(path),
            ),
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

async fn session(arguments: &Arguments) -> Result<Session> {
    let mut builder =
        arguments.threads.into_iter().fold(Session::builder(), SessionBuilder::threads);
    // The other half is for lineages, which cannot spill.
    builder = arguments
        .memory_limit
        .into_iter()
        .fold(builder, |builder, bytes| builder.memory_limit(bytes / 2));
    for (table, key, value) in &arguments.csv {
        builder = builder.csv_option(table.as_deref(), key, value)?;
    }
    let session = builder.on_progress(watch::advance).build();
    for (name, path) in &arguments.tables {
        session.register_path(name, path).await?;
    }
    arguments.dirs.iter().try_for_each(|dir| session.register_folder(dir))?;
    Ok(session)
}

/// Reads a little past the longest script, so that an endless one is refused as too long.
fn read_script(input: impl Read) -> std::io::Result<String> {
    let (limit, mut bytes) = (shapql_sql::MAX_SCRIPT + 4, Vec::new());
    if input.take(limit as u64).read_to_end(&mut bytes)? == limit {
        return Ok(String::from_utf8_lossy(&bytes).into_owned());
    }
    String::from_utf8(bytes).map_err(|_| std::io::Error::other("the text is not UTF-8"))
}

async fn execute(
    session: &Session,
    statement: &Statement,
    arguments: &Arguments,
    is_last: bool,
) -> Result<()> {
    watch::begin();
    let mut rows = session.execute(statement).await?;
    if let Some(file) = &arguments.output {
        session.check_output(&file.path)?;
    }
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
    watch::end();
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
