//! The session's tables and columns, read when they are first needed.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use datafusion::arrow::array::AsArray;
use shapql::Session;
use shapql_sql::{printable, suggestion};
use unicode_width::UnicodeWidthStr;

use crate::supervisor::Supervisor;
use crate::{Result, note, terminal};

const COLUMNS: &str = "
    SELECT table_name, column_name, data_type FROM information_schema.columns
    WHERE table_schema <> 'information_schema' ORDER BY table_name, ordinal_position";

/// Each table's columns, with their types.
type Tables = BTreeMap<String, Vec<(String, String)>>;

pub struct Catalog {
    supervisor: Rc<Supervisor>,
    session: Session,
    tables: RefCell<Option<Rc<Tables>>>,
    /// Guesses about the files that were opened. They cannot be shown while a line is edited.
    warnings: RefCell<Vec<String>>,
}

impl Catalog {
    pub fn new(supervisor: Rc<Supervisor>, session: Session) -> Self {
        Self { supervisor, session, tables: RefCell::default(), warnings: RefCell::default() }
    }

    /// For before a statement, which may change the tables.
    pub fn forget(&self) {
        self.tables.take();
        self.warn();
    }

    fn warn(&self) {
        self.warnings.take().iter().for_each(|warning| note("warning", warning));
    }

    pub fn tables(&self) -> Result<Rc<Tables>> {
        if let Some(tables) = &*self.tables.borrow() {
            return Ok(Rc::clone(tables));
        }
        let session = self.session.clone();
        let (tables, warnings) = self.supervisor.run(async move {
            let (mut rows, mut tables) = (session.sql(COLUMNS).await?, Tables::new());
            while let Some(batch) = rows.next_batch().await? {
                for row in 0..batch.num_rows() {
                    let text =
                        |at: usize| batch.column(at).as_string::<i32>().value(row).to_owned();
                    tables.entry(text(0)).or_default().push((text(1), text(2)));
                }
            }
            Ok((tables, rows.warnings()))
        })?;
        self.warnings.borrow_mut().extend(warnings);
        Ok(Rc::clone(self.tables.borrow_mut().insert(tables.into())))
    }

    /// One table's columns and types, or without a name all tables with their columns.
    pub fn describe(&self, name: &str) -> Result<String> {
        let tables = self.tables()?;
        self.warn();
        let loosely = || tables.iter().find(|table| table.0.to_lowercase() == name.to_lowercase());
        let entries: Vec<(&String, Vec<&String>)> = match tables
            .get_key_value(name)
            .or_else(loosely)
        {
            Some((_, columns)) => columns.iter().map(|(name, kind)| (name, vec![kind])).collect(),
            None if !name.is_empty() => {
                return Err(format!("no table `{name}`{}", suggestion(name, tables.keys())).into());
            }
            None if tables.is_empty() => {
                return Ok(
                    "There are no tables. Start with -t FILE or -d DIR, or quote a path in FROM.\n"
                        .into(),
                );
            }
            None => tables
                .iter()
                .map(|(name, columns)| (name, columns.iter().map(|c| &c.0).collect()))
                .collect(),
        };
        let (width, mut text) = (terminal::width(), String::new());
        let indent =
            entries.iter().map(|entry| entry.0.width() + 1).max().unwrap_or(0).min(width / 3);
        for (name, items) in entries {
            let mut line = printable(name);
            line += &" ".repeat(indent.saturating_sub(line.width()));
            for item in items.into_iter().map(|item| printable(item)) {
                if line.width() + item.width() + 2 > width {
                    text += &(std::mem::replace(&mut line, " ".repeat(indent)) + "\n");
                }
                line += &format!(" {item},");
            }
            line.pop();
            text += &(line + "\n");
        }
        Ok(text)
    }
}
