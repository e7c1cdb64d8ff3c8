//! Running statements from the command line, files or standard input.

use std::fs::File;
use std::io::Read;

use shapql::{Session, SessionBuilder};

use crate::arguments::{Arguments, Script};
use crate::commands::cluster;
use crate::{Result, progress, terminal};

pub async fn run(session: Session, arguments: &Arguments, mut scripts: Vec<Script>) -> Result<()> {
    if scripts.is_empty() {
        if arguments
            .tables
            .iter()
            .any(|table| ["-", "/dev/stdin"].iter().any(|name| table.1.as_os_str() == *name))
        {
            return Err("standard input is a table, so give the statements with -c or -f".into());
        }
        let text = tokio::task::spawn_blocking(|| read_script(std::io::stdin())).await?;
        scripts.push(Script::Text(text.map_err(|error| format!("standard input: {error}"))?));
    }

    // Every script is read before any statement runs, so that a missing one changes nothing.
    let (mut parsed, mut left) = (Vec::new(), 0);
    for script in &scripts {
        let (text, origin) = text_of(script)?;
        let placed = move |error: &shapql::Error, text: &str| {
            format!("{origin}{}", terminal::pointed(error, text))
        };
        let statements = session.split(&text).map_err(|error| placed(&error, &text))?;
        left += statements.len();
        parsed.push((statements, text, placed));
    }
    if left == 0 && arguments.output.is_some() {
        return Err("there is no statement whose result could be written".into());
    }
    let destination = arguments.destination();
    for (statements, text, placed) in parsed {
        for statement in statements {
            left -= 1;
            let done = destination.execute(&session, statement, left == 0).await;
            done.map_err(|error| {
                error
                    .downcast()
                    .map_or_else(|other| other, |failure| placed(&failure, &text).into())
            })?;
        }
    }
    Ok(())
}

/// A script's text, and what to put before an error in it.
pub fn text_of(script: &Script) -> Result<(String, String)> {
    match script {
        Script::Text(text) => Ok((text.clone(), String::new())),
        Script::File(path) => {
            let origin = format!("{}: ", path.display());
            let text = File::open(path)
                .and_then(read_script)
                .map_err(|error| format!("{origin}{error}"))?;
            Ok((text, origin))
        }
    }
}

pub async fn session(arguments: &Arguments) -> Result<Session> {
    progress::begin();
    let mut builder =
        arguments.threads.into_iter().fold(Session::builder(), SessionBuilder::threads);
    // The rest is for what the pool does not see: the buffers of files, and memory that was just freed.
    builder = arguments
        .memory_limit
        .into_iter()
        .fold(builder, |builder, bytes| builder.memory_limit(bytes / 4 * 3));
    builder = arguments.dialect.into_iter().fold(builder, SessionBuilder::dialect);
    for (table, key, value) in &arguments.csv {
        builder = builder.csv_option(table.as_deref(), key, value)?;
    }
    if let Some(address) = &arguments.cluster {
        builder = cluster::join(builder, address)?;
    }
    let session = builder.on_progress(progress::advance).build();
    for (name, path) in &arguments.tables {
        session.register_path(name, path).await?;
    }
    arguments.dirs.iter().try_for_each(|dir| session.register_folder(dir))?;
    progress::end();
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
