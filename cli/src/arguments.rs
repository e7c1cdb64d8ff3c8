//! The flags of a run over tables.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{ArgMatches, ValueHint};
use shapql::Dialect;

use crate::commands::cluster;
use crate::output::{Destination, Format, OutputFile};
use crate::quantities::{Threshold, seconds, size, threads, threshold};

#[derive(Debug, Clone, clap::Args)]
pub struct Arguments {
    /// Makes a table of a CSV, Parquet, Arrow or JSON file, a folder of them or a glob; of book.xlsx[#SHEET],
    /// or of DATABASE#TABLE or DATABASE#QUERY; or of a Delta Lake FOLDER[#VERSION]
    #[arg(short, long = "table", value_name = "[NAME=]PATH", value_parser = table, value_hint = ValueHint::AnyPath)]
    pub tables: Vec<(String, PathBuf)>,

    /// Makes a table of every file or folder in DIR, named by its stem; or of every sheet of a workbook, or
    /// every table of a zip, of a DuckDB or SQLite file, of postgresql://… or of adbc:DRIVER:URI
    #[arg(short, long = "dir", value_name = "DIR")]
    pub dirs: Vec<PathBuf>,

    /// Runs these statements; without -c or -f they come from a shell or from standard input
    #[arg(short, long = "command", value_name = "SQL", allow_hyphen_values = true)]
    commands: Vec<String>,

    /// Runs the statements in FILE
    #[arg(short, long = "file", value_name = "FILE")]
    files: Vec<PathBuf>,

    /// Writes the last result to a .csv, .parquet, .json, .jsonl, .arrow or .xlsx file, an .html report, an .md digest or an .svg chart
    #[arg(short, long, value_name = "PATH", value_parser = OutputFile::parse, value_hint = ValueHint::FilePath)]
    pub output: Option<OutputFile>,

    /// The format on standard output [default: table on a terminal, else csv]
    #[arg(long)]
    pub format: Option<Format>,

    /// Reads SQL as this system does
    #[arg(long, ignore_case = true, value_parser = PossibleValuesParser::new([PossibleValue::new("duckdb"), PossibleValue::new("postgresql").alias("postgres"), "snowflake".into(), "bigquery".into()]).try_map(|name| name.parse::<Dialect>()))]
    pub dialect: Option<Dialect>,

    /// The title of a report, a digest or a chart
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub title: Option<String>,

    /// After writing the result, exits with status 3 if an answer changed by more than this amount or percentage
    #[arg(long, value_name = "X|X%", value_parser = threshold)]
    pub fail_above: Option<Threshold>,

    /// The number of threads [default: one for each core]
    #[arg(long, value_name = "N", value_parser = threads)]
    pub threads: Option<NonZeroUsize>,

    /// Settles how CSV files are read, as in dates=dmy or sales.delimiter=';'. The keys are encoding,
    /// delimiter, quotes, escape, skip, header, footer, totals, trim, decimal, dates, null, text and unpack
    #[arg(long, value_name = "[TABLE.]KEY=VALUE", value_parser = csv_option)]
    pub csv: Vec<(Option<String>, String, String)>,

    /// Spills or stops rather than use more memory, as in 500M or 4G
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub memory_limit: Option<usize>,

    /// Stops the whole run after this long
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub timeout: Option<Duration>,

    /// Writes text to CSV as it is, even if a spreadsheet would run it as a formula
    #[arg(long)]
    pub verbatim: bool,

    /// Runs the statements on the cluster of this scheduler
    #[arg(long, value_name = "df://HOST:PORT", value_parser = cluster::address)]
    pub cluster: Option<String>,
}

pub enum Script {
    Text(String),
    File(PathBuf),
}

impl Arguments {
    pub fn destination(&self) -> Destination {
        Destination {
            file: self.output.clone(),
            format: self.format,
            title: self.title.clone(),
            verbatim: self.verbatim,
            fail_above: self.fail_above,
        }
    }

    /// The scripts in the order given.
    pub fn scripts(&self, matches: &ArgMatches) -> Vec<Script> {
        let places = |id| matches.indices_of(id).into_iter().flatten();
        let texts = places("commands").zip(self.commands.iter().cloned().map(Script::Text));
        let mut scripts: Vec<_> = texts
            .chain(places("files").zip(self.files.iter().cloned().map(Script::File)))
            .collect();
        scripts.sort_by_key(|script| script.0);
        scripts.into_iter().map(|script| script.1).collect()
    }
}

pub fn table(text: &str) -> Result<(String, PathBuf), String> {
    // A path may hold `=` too, as Hive's folders do.
    let named = text
        .split_once('=')
        .filter(|(name, _)| !name.contains(['/', '\\', '#', '?']) && !Path::new(text).exists())
        .filter(|_| !shapql_datasets::is_database(text.as_ref()));
    let stem = shapql_datasets::table_name(if text == "-" { "stdin" } else { text }.as_ref());
    match (named, stem) {
        (Some((name, path)), _) if !name.is_empty() && !path.is_empty() => {
            Ok((name.into(), path.into()))
        }
        (None, Some(stem)) if !stem.contains(['*', '?']) => Ok((stem, text.into())),
        _ if shapql_datasets::is_database(text.as_ref()) => {
            Err("name a table after a `#`, or give the database with -d".into())
        }
        _ => Err("give the table a name, as in NAME=PATH".into()),
    }
}

fn csv_option(text: &str) -> Result<(Option<String>, String, String), String> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE")?;
    let (table, key) =
        key.rsplit_once('.').map_or((None, key), |(table, key)| (Some(table.into()), key));
    shapql_datasets::CsvOptions::default().set(key, value)?;
    Ok((table, key.into(), value.into()))
}
