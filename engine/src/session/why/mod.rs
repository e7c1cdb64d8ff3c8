//! [`Why`]: when a metric moved, where and how, without a word of players.
//!
//! `subject` writes the statements. `when` reads the metric's `series`, in the periods of a `calendar`, and chooses the
//! two states. `BY SEGMENTS` then tells where, and the influences of single rows whether a few of them carry it.

mod calendar;
mod series;
mod subject;
mod when;

use std::sync::Arc;

pub use calendar::Period;
use datafusion::arrow::array::{ArrayRef, Date32Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use subject::Subject;
use when::{Comparison, History};

use super::{Rows, Session, Statement};
use crate::error::{Outcome, fail};
use crate::output::Summary;
use crate::report::{self, Report, TextTable};
use crate::runtime::Warnings;
use crate::{ErrorKind, Result};

type Listener = Arc<dyn Fn(&str) + Send + Sync>;

/// A question about one metric, for [`Session::why`]. All its texts are SQL.
///
/// ```
/// use shapql::{Why, blocking::Session};
///
/// let session = Session::new()?;
/// session.sql("CREATE TABLE visits AS SELECT value % 2 AS week, value % 3 AS os,
///              CASE WHEN value % 6 = 5 THEN 0 ELSE 10 END AS amount FROM range(600)")?;
/// let rows = session.why(&Why::new("visits", "AVG(amount)").between("week = 0", "week = 1"))?;
/// let report = rows.report().expect("it always has one");
/// assert!(report.to_text(200, false).contains("The segment os = 2"));
/// # Ok::<(), shapql::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Why {
    source: String,
    metric: String,
    time: Option<String>,
    period: Option<Period>,
    states: Option<[String; 2]>,
    items: Vec<String>,
    filter: Option<String>,
    explains_runners_up: bool,
    listener: Option<Listener>,
}

impl std::fmt::Debug for Why {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Why")
            .field("source", &self.source)
            .field("metric", &self.metric)
            .finish_non_exhaustive()
    }
}

impl Why {
    /// `source` is a table or a `FROM` clause. `metric` is an aggregate expression, in which `/` never cuts.
    pub fn new(source: impl Into<String>, metric: impl Into<String>) -> Self {
        let (time, period, states, items, filter, listener) = Default::default();
        Self {
            source: source.into(),
            metric: metric.into(),
            time,
            period,
            states,
            items,
            filter,
            explains_runners_up: false,
            listener,
        }
    }

    /// The date or timestamp along which to look for a spike or a lasting shift.
    pub fn time(self, column: &str) -> Self {
        Self { time: Some(column.into()), ..self }
    }

    /// The length of a period. By default it is the shortest that the data fills.
    pub fn period(self, period: Period) -> Self {
        Self { period: Some(period), ..self }
    }

    /// The conditions for the rows before, and for those after, if they are known.
    pub fn between(self, before: &str, after: &str) -> Self {
        Self { states: Some([before.into(), after.into()]), ..self }
    }

    /// Adds an item by which segments are told. Without any, all columns that can describe a group are used.
    pub fn by(mut self, item: &str) -> Self {
        self.items.push(item.into());
        self
    }

    /// Only the rows that meet this condition.
    pub fn filter(self, condition: &str) -> Self {
        Self { filter: Some(condition.into()), ..self }
    }

    /// Whether the other periods that stand out are explained too, for a reader of the page to pick.
    pub fn with_runners_up(self, explains_runners_up: bool) -> Self {
        Self { explains_runners_up, ..self }
    }

    /// Is told each statement before it runs.
    pub fn on_statement(self, listener: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self { listener: Some(Arc::new(listener)), ..self }
    }
}

/// Runs the statements of one question.
struct Inquiry<'a> {
    session: &'a Session,
    why: &'a Why,
    warnings: Arc<Warnings>,
}

/// A statement's whole result.
struct Answered {
    rows: RecordBatch,
    report: Report,
}

impl Answered {
    fn summary(&self) -> Outcome<Summary> {
        let summary = self.report.summary.as_deref().filter(|summary| !summary.answers.is_empty());
        summary.cloned().map_or_else(|| fail(ErrorKind::Data, "the metric has no value"), Ok)
    }
}

impl Inquiry<'_> {
    /// The warnings of a statement `on_the_side` are not told.
    async fn run(&self, text: &str, is_on_the_side: bool) -> Outcome<Answered> {
        self.why.listener.iter().for_each(|listener| listener(text));
        let warnings = if is_on_the_side { Arc::default() } else { Arc::clone(&self.warnings) };
        let statement = only_statement(text)?.with_report();
        let (mut rows, mut batches) =
            (self.session.start(&statement, &warnings).await?, Vec::new());
        while let Some(batch) = rows.next_batch().await? {
            batches.push(batch);
        }
        let report = rows.report().expect("the result has ended");
        let fields = rows
            .schema()
            .fields()
            .iter()
            .map(|field| Field::clone(field).with_nullable(true))
            .collect::<Vec<_>>();
        Ok(Answered {
            rows: datafusion::arrow::compute::concat_batches(
                &Schema::new(fields).into(),
                &batches,
            )?,
            report,
        })
    }

    /// Whether a few single rows carry the change, or the level, in a sentence.
    async fn single_rows(
        &self,
        subject: &Subject,
        states: Option<&[String; 2]>,
    ) -> Outcome<Option<String>> {
        if !subject.shape.is_known {
            return Ok(None);
        }
        // The rows' contents cost another scan, and are seldom needed.
        let mut found = self.run(&subject.influences(states, false), true).await?.summary()?;
        if report::carriers(&found).is_some_and(|count| count > 0) {
            found = self.run(&subject.influences(states, true), true).await?.summary()?;
        }
        Ok(report::single_rows(&found))
    }

    async fn explained(
        &self,
        subject: &Subject,
        comparison: &Comparison,
        is_on_the_side: bool,
    ) -> Outcome<Answered> {
        self.run(&subject.segments(comparison.conditions.as_ref()), is_on_the_side).await
    }

    async fn answer(&self) -> Outcome<Rows> {
        let subject = Subject::new(self).await?;
        let history = match &subject.time {
            Some(time) => Some(History::read(self, &subject, time).await?),
            None if self.why.period.is_some() => {
                return fail(
                    ErrorKind::Query,
                    "a period needs a time: name the date or timestamp to go by",
                );
            }
            None => None,
        };
        let mut comparisons = match &history {
            Some(history) => history.comparisons(&subject)?,
            None => {
                vec![Comparison { conditions: subject.states.clone(), ..Comparison::default() }]
            }
        };
        let mut first = self.explained(&subject, &comparisons[0], false).await?;
        if let Some(history) = &history
            && let Some(sharper) = history.sharpened(self, &subject, &first.summary()?).await?
        {
            first = self.explained(&subject, &sharper, false).await?;
            comparisons[0] = sharper;
        }

        let mut summary = first.summary()?;
        summary.answers[0]
            .remarks
            .extend(self.single_rows(&subject, comparisons[0].conditions.as_ref()).await?);
        summary.answers[0].remarks.extend(history.iter().flat_map(History::remarks));
        for runner_up in comparisons[1..].iter().filter(|_| self.why.explains_runners_up) {
            summary
                .answers
                .extend(self.explained(&subject, runner_up, true).await?.summary()?.answers);
        }
        summary
            .answers
            .iter_mut()
            .zip(&comparisons)
            .for_each(|(answer, comparison)| answer.when.clone_from(&comparison.when));
        (summary.is_ranked, summary.series) = (true, history.iter().map(History::series).collect());

        let rows = with_periods(first.rows, comparisons[0].starts)?;
        let mut table = TextTable::new(rows.schema());
        table.add(&rows)?;
        // The finding says that.
        let warnings = self
            .warnings
            .all()
            .into_iter()
            .filter(|warning| !warning.starts_with("no segment stands out"))
            .collect();
        Ok(Rows::finished(
            rows,
            Report { summary: Some(summary.into()), table, warnings, ..first.report },
        ))
    }
}

fn only_statement(text: &str) -> Outcome<Statement> {
    match <[Statement; 1]>::try_from(Statement::split(text)?) {
        Ok([statement]) => Ok(statement),
        Err(_) => fail(
            ErrorKind::Syntax,
            "each part of the question is one expression, without a semicolon",
        ),
    }
}

/// The rows with the first day of each state, where `OVER` has its periods.
fn with_periods(rows: RecordBatch, starts: Option<[i32; 2]>) -> Outcome<RecordBatch> {
    let Some(starts) = starts else { return Ok(rows) };
    let (mut fields, mut columns) = (rows.schema().fields().to_vec(), rows.columns().to_vec());
    fields.splice(
        1..1,
        ["old_period", "period"].map(|name| Field::new(name, DataType::Date32, true).into()),
    );
    columns.splice(
        1..1,
        starts.map(|day| Arc::new(Date32Array::from_value(day, rows.num_rows())) as ArrayRef),
    );
    Ok(RecordBatch::try_new(Schema::new(fields).into(), columns)?)
}

impl Session {
    /// Tells when a metric moved, in which segments, and how. The rows are those of `BY SEGMENTS`, and the result has its
    /// [report](Rows::report) at once.
    pub async fn why(&self, why: &Why) -> Result<Rows> {
        let inquiry = Inquiry { session: self, why, warnings: Arc::default() };
        // A place would be one in a statement that the caller did not write.
        Box::pin(inquiry.answer())
            .await
            .map_err(|failure| crate::Error::new(failure.0.kind(), failure.0.message()))
    }
}
