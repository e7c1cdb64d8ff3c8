//! `shapql why`: from a table and a metric to when, where and how that moved.

use clap::ValueHint;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use shapql::{Period, Session};

use crate::arguments::{Arguments, Script, table};
use crate::names::written;
use crate::output::{Format, OutputFile};
use crate::{Result, note, progress};

#[derive(Debug, clap::Args)]
pub struct Why {
    /// A table as for -t, or with -d or -t a FROM clause
    #[arg(value_hint = ValueHint::AnyPath)]
    source: String,
    /// An aggregate expression, such as "SUM(orders) / COUNT(*) AS conversion"
    #[arg(short, long, value_name = "METRIC", allow_hyphen_values = true)]
    metric: String,
    /// The date or timestamp along which to look for a spike or a lasting shift
    #[arg(long, value_name = "COLUMN")]
    time: Option<String>,
    /// The length of a period [default: the shortest that the data fills]
    #[arg(long, requires = "time", value_parser = PossibleValuesParser::new(["day", "week", "month", "quarter", "year"]).try_map(|name| name.parse::<Period>()))]
    period: Option<Period>,
    /// The rows before, if you know them
    #[arg(long, value_name = "CONDITION", requires = "to", allow_hyphen_values = true)]
    from: Option<String>,
    /// The rows after
    #[arg(long, value_name = "CONDITION", requires = "from", allow_hyphen_values = true)]
    to: Option<String>,
    /// A column or an expression to tell segments by [default: all that can describe a group]
    #[arg(long, value_name = "ITEM")]
    by: Vec<String>,
    /// Only the rows that meet this
    #[arg(long = "where", value_name = "CONDITION", allow_hyphen_values = true)]
    filter: Option<String>,
    #[command(flatten)]
    pub arguments: Arguments,
}

impl Why {
    /// What stands after FROM. A file becomes a table first.
    async fn source(&self, session: &Session) -> Result<String> {
        let has_tables = !self.arguments.dirs.is_empty() || !self.arguments.tables.is_empty();
        if has_tables && !std::path::Path::new(&self.source).is_file() {
            return Ok(self.source.clone());
        }
        let (name, path) = table(&self.source)?;
        session.register_path(&name, path).await?;
        Ok(written(&name))
    }

    pub async fn run(self, session: Session, scripts: Vec<Script>) -> Result<()> {
        if !scripts.is_empty() {
            return Err("why writes its own statements, and takes no -c or -f".into());
        }
        progress::begin();
        let is_page = self.arguments.output.as_ref().is_some_and(OutputFile::is_page);
        let why = shapql::Why::new(self.source(&session).await?, &self.metric)
            .with_runners_up(is_page)
            .on_statement(|statement| {
                note("running", statement);
                progress::begin();
            });
        let why = self.time.iter().fold(why, |why, time| why.time(time));
        let why = self.period.into_iter().fold(why, shapql::Why::period);
        let why = self
            .from
            .iter()
            .zip(&self.to)
            .fold(why, |why, (before, after)| why.between(before, after));
        let why = self.by.iter().fold(why, |why, item| why.by(item));
        let why = self.filter.iter().fold(why, |why, condition| why.filter(condition));
        let mut destination = self.arguments.destination();
        // The finding is the answer, in a pipe too.
        destination.format.get_or_insert(Format::Text);
        destination.deliver(&session, session.why(&why).await?, true).await
    }
}
