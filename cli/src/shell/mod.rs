//! The interactive shell. An error or Ctrl-C ends only the statement.

mod catalog;
mod completion;

use std::io::Write;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use catalog::Catalog;
use clap::ValueEnum;
use completion::Completion;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};
use shapql::Session;
use shapql_sql::suggestion;

use crate::arguments::Arguments;
use crate::output::{Destination, Format, OutputFile};
use crate::supervisor::Supervisor;
use crate::{Result, note, terminal};

const HISTORY_ENTRIES: usize = 2000;
const HELP: &str = "\
End a statement with `;`. Put one of these before a query:
  EXPLAIN SHAPLEY   each row's share of the credit for each answer
  EXPLAIN BANZHAF   how much each row changes each answer, on average
  EXPLAIN INFLUENCE what each answer loses without that one row
  EXPLAIN LINEAGE   which combinations of rows give each answer
Options go in brackets: EXPLAIN SHAPLEY (TOP 5, EXOGENOUS (t)) SELECT ...
To ask why an answer changed: EXPLAIN SHAPLEY (CHANGE (t FROM month = 6 TO month = 7 BY shop)) ...

  .tables [NAME]    the tables with their columns, or one with their types
  .once FILE        the next result to a file, such as report.html or all.csv
  .format FORMAT    results as a table, text or markdown, or every row as csv or json
  .timer on|off     the time of each statement
  .help             this text
  .quit             leave, as Ctrl-D does

Tab completes a word, Up and Ctrl-R recall statements, and Ctrl-C cancels one.
A quoted path is a table too: SELECT * FROM 'sales.csv';
";

struct Shell {
    supervisor: Rc<Supervisor>,
    session: Session,
    catalog: Rc<Catalog>,
    destination: Destination,
    once: Option<OutputFile>,
    is_timed: bool,
}

fn history_file() -> Option<PathBuf> {
    match std::env::var_os("SHAPQL_HISTORY") {
        Some(path) => (!path.is_empty()).then(|| path.into()),
        None => Some(std::env::home_dir()?.join(".shapql_history")),
    }
}

pub fn run(supervisor: Supervisor, arguments: Arc<Arguments>) -> Result<()> {
    let (supervisor, destination) = (Rc::new(supervisor), arguments.destination());
    let session = supervisor.run(supervisor.open(arguments))?;
    let catalog = Rc::new(Catalog::new(Rc::clone(&supervisor), session.clone()));
    let config = Config::builder()
        .completion_type(CompletionType::List)
        .completion_show_all_if_ambiguous(true);
    let mut editor: Editor<_, FileHistory> =
        Editor::with_config(config.max_history_size(HISTORY_ENTRIES)?.build())?;
    editor.set_helper(Some(Completion(Rc::clone(&catalog))));
    let mut history = history_file();
    // There is none at the first start.
    history.iter().for_each(|path| drop(editor.load_history(path)));

    let mut shell = Shell { supervisor, session, catalog, destination, once: None, is_timed: true };
    eprintln!("shapql {}. End a statement with `;`, or type .help", env!("CARGO_PKG_VERSION"));
    let mut text = String::new();
    loop {
        match editor.readline(if text.is_empty() { "shapql> " } else { "   ...> " }) {
            Ok(line) => text += &line,
            Err(ReadlineError::Interrupted) => text.clear(),
            Err(ReadlineError::Eof) => return Ok(()),
            Err(ReadlineError::Io(error)) if error.kind() == std::io::ErrorKind::InvalidData => {
                note("error", "the input is not UTF-8");
            }
            Err(error) => return Err(error.into()),
        }
        if !is_command(&text) && !is_complete(&text, shell.session.dialect()) {
            text.push('\n');
            continue;
        }
        let entry = std::mem::take(&mut text);
        if editor.add_history_entry(shapql_datasets::without_passwords(&entry))?
            && let Some(Err(error)) = history.as_ref().map(|path| editor.append_history(path))
        {
            note(
                "warning",
                format!("the history is not saved: {error}; set SHAPQL_HISTORY to another file"),
            );
            history = None;
        }
        let outcome = match is_command(&entry) {
            true if matches!(command(&entry).0.as_str(), "quit" | "exit" | "q") => return Ok(()),
            true => shell.command(&entry),
            false => shell.statements(&entry),
        };
        match outcome.map_err(|error| error.downcast::<shapql::Error>()) {
            Ok(()) => {}
            Err(Ok(error)) => note("error", terminal::pointed(&error, &entry)),
            Err(Err(error)) => note("error", error),
        }
    }
}

fn is_command(text: &str) -> bool {
    text.trim_start().starts_with(['.', '\\'])
        || matches!(command(text), (name, "") if matches!(&name[..], "help" | "quit" | "exit"))
}

/// A command's name, and what follows it.
fn command(text: &str) -> (String, &str) {
    let text = text.trim().trim_start_matches(['.', '\\']).trim_end_matches(';');
    let (name, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    (name.to_lowercase(), rest.trim().trim_matches(['\'', '"']))
}

/// Whether a further line would start a new statement, or could not mend the text.
fn is_complete(text: &str, dialect: Option<shapql::Dialect>) -> bool {
    match shapql_sql::split_in(&format!("{text}\nnext"), dialect) {
        Ok(statements) => statements.last().is_some_and(|last| last.text() == "next"),
        Err(error) => !["Unterminated", "EOF"].iter().any(|open| error.message.contains(open)),
    }
}

impl Shell {
    fn statements(&mut self, text: &str) -> Result<()> {
        self.catalog.forget();
        for statement in self.session.split(text)? {
            let (session, mut destination) = (self.session.clone(), self.destination.clone());
            destination.file = self.once.clone().or(destination.file);
            let (start, file) = (Instant::now(), destination.file.clone());
            self.supervisor
                .run(async move { destination.execute(&session, statement, true).await })?;
            self.once = None;
            file.iter().for_each(|file| note("wrote", file.path.display()));
            if self.is_timed {
                note("time", format!("{:.3} s", start.elapsed().as_secs_f64()));
            }
        }
        Ok(())
    }

    fn command(&mut self, text: &str) -> Result<()> {
        let (name, argument) = command(text);
        match (&name[..], argument) {
            ("help" | "h" | "?", _) => std::io::stdout().write_all(HELP.as_bytes())?,
            ("tables" | "schema" | "d" | "dt", name) => {
                std::io::stdout().write_all(self.catalog.describe(name)?.as_bytes())?;
            }
            ("once", "") => self.once = None,
            ("once", path) => self.once = Some(OutputFile::parse(path)?),
            ("format", name) => {
                let format = Format::from_str(name, true)
                    .map_err(|_| ".format takes table, csv, json, text or markdown");
                self.destination.format = Some(format?);
            }
            ("timer" | "timing", "") => self.is_timed = !self.is_timed,
            ("timer" | "timing", "on" | "off") => self.is_timed = argument == "on",
            ("timer" | "timing", _) => return Err(".timer takes on or off".into()),
            _ => {
                let hint = suggestion(&format!(".{name}"), completion::COMMANDS);
                let hint = if hint.is_empty() { "; .help lists them" } else { &hint };
                return Err(format!("no command `.{name}`{hint}").into());
            }
        }
        Ok(())
    }
}
