//! What stands out from a metric's series, and the two states that show it.

use shapql_segments::{Event, Point, Timeline};

use super::Inquiry;
use super::calendar::{Period, date, weekday};
use super::series::{Observed, fitting_period, is_partial, main_run, observed, points};
use super::subject::{Subject, Time};
use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::output::Summary;
use crate::output::timeline::{Series, When};

/// The strongest event, and its runners-up.
const EVENTS: usize = 4;
/// A rate's spike is held against so many periods before it.
const USUAL_PERIODS: usize = 4;
/// Periods that lie more than so many apart from most rows are strays, such as the year 9999.
const MAX_GAP: i32 = 100;

/// Two states to explain, or with none a level.
#[derive(Default)]
pub(super) struct Comparison {
    pub conditions: Option<[String; 2]>,
    pub when: Option<When>,
    /// The first day of each state, if they were searched for.
    pub starts: Option<[i32; 2]>,
}

pub(super) struct History<'a> {
    time: &'a Time,
    period: Period,
    observed: Vec<Observed>,
    /// The periods from the first that is observed to the last.
    points: Vec<Point>,
    timeline: Timeline,
    events: Vec<Event>,
    is_searched: bool,
    /// What was left out, in sentences.
    omissions: Vec<String>,
}

impl<'a> History<'a> {
    pub async fn read(inquiry: &Inquiry<'_>, subject: &Subject, time: &'a Time) -> Outcome<Self> {
        let read = async |period: Period| {
            observed(&inquiry.run(&subject.series(time, period, None), false).await?.rows, period)
        };
        let mut period = inquiry.why.period.unwrap_or(Period::Day);
        let mut all = read(period).await?;
        if inquiry.why.period.is_none() && fitting_period(&all) != period {
            period = fitting_period(&all);
            all = read(period).await?;
        }
        let (mut kept, mut omissions, is_searched) =
            (main_run(&all, MAX_GAP), Vec::new(), subject.states.is_none());
        let Some((first, last)) = kept.first().zip(kept.last()) else {
            return fail(
                ErrorKind::Data,
                format!(
                    "no row has a value for the time `{}`, or none meets the condition",
                    time.expr
                ),
            );
        };
        if kept.len() < all.len() {
            omissions.push(format!(
                "Rows that lie far outside {} to {} are left out.",
                period.label(first.number),
                period.label(last.number)
            ));
        }
        if is_searched && is_partial(kept, 1, period) {
            omissions.push(format!(
                "The last {}, {}, is unfinished and left out.",
                period.name(),
                period.label(last.number)
            ));
            kept = &kept[..kept.len() - 1];
        }
        if is_searched && is_partial(kept, 0, period) {
            omissions.push(format!(
                "The first {}, {}, is incomplete and left out.",
                period.name(),
                period.label(first.number)
            ));
            kept = &kept[1..];
        }
        let points = points(
            kept,
            kept[0].number,
            (kept[kept.len() - 1].number - kept[0].number + 1) as usize,
        );
        let timeline = Timeline::new(&points, period.calendar(), subject.shape.is_scale_free);
        let events = if is_searched { timeline.events(EVENTS) } else { Vec::new() };
        let mut history = Self {
            time,
            period,
            observed: kept.to_vec(),
            points,
            timeline,
            events,
            is_searched,
            omissions,
        };
        history.confirm_faint_events(inquiry, subject).await?;
        Ok(history)
    }

    fn number(&self, at: usize) -> i32 {
        self.observed[0].number + at as i32
    }

    pub fn series(&self) -> Series {
        Series {
            periods: (0..self.points.len()).map(|at| self.period.label(self.number(at))).collect(),
            values: self.points.iter().map(|point| point.value).collect(),
        }
    }

    /// The rows of some periods, which are in ascending order.
    fn condition(&self, periods: &[usize]) -> String {
        let Time { expr, is_date } = self.time;
        let day = |at: usize| {
            format!(
                "{}'{}'",
                if *is_date { "DATE " } else { "" },
                date(self.period.start(self.number(at)))
            )
        };
        let expr = if expr.to_string().contains(' ') && !expr.to_string().ends_with([')', '"']) {
            format!("({expr})")
        } else {
            expr.to_string()
        };
        let range = |run: &[usize]| match run {
            [only] if *is_date && self.period == Period::Day => format!("{expr} = {}", day(*only)),
            _ => format!("{expr} >= {} AND {expr} < {}", day(run[0]), day(run[run.len() - 1] + 1)),
        };
        if *is_date
            && self.period == Period::Day
            && periods.len() > 1
            && periods.windows(2).all(|pair| pair[0] + 1 < pair[1])
        {
            return format!(
                "{expr} IN ({})",
                periods.iter().map(|&at| day(at)).collect::<Vec<_>>().join(", ")
            );
        }
        periods.chunk_by(|a, b| a + 1 == *b).map(range).collect::<Vec<_>>().join(" OR ")
    }

    fn comparison(
        &self,
        periods: [Vec<usize>; 2],
        names: [String; 2],
        event: Option<[String; 2]>,
    ) -> Comparison {
        Comparison {
            conditions: Some(periods.each_ref().map(|periods| self.condition(periods))),
            starts: Some(
                periods.each_ref().map(|periods| self.period.start(self.number(periods[0]))),
            ),
            when: Some(When { names, key: Vec::new(), series: Some(0), periods, event }),
        }
    }

    fn in_words(&self, at: usize) -> String {
        self.period.in_words(self.number(at))
    }

    /// What an event is called in a list.
    fn title(&self, event: &Event) -> String {
        let (on, when) =
            (if self.period == Period::Day { "on" } else { "in" }, self.in_words(event.at));
        match (event.is_lasting, event.score > 0.0) {
            (true, is_up) => {
                format!("a lasting {} from {when}", if is_up { "rise" } else { "fall" })
            }
            (false, is_up) => format!("a {} {on} {when}", if is_up { "spike" } else { "dip" }),
        }
    }

    /// As many periods from `at` on as before it, in whole weeks where there are enough.
    fn windows(&self, at: usize, event: Option<[String; 2]>) -> Comparison {
        let (cycle, room) =
            (self.timeline.cycle.unwrap_or(1), self.timeline.window.min(self.points.len() - at));
        let length =
            if room.min(at) >= cycle { room.min(at) / cycle * cycle } else { room.min(at) };
        // Less than a cycle is held against the same part of the one before.
        let back = if length < cycle && at >= cycle { cycle } else { length };
        let name = |start: usize| match length {
            1 => self.in_words(start),
            _ => format!(
                "the {length} {}s from {}",
                self.period.name(),
                self.period.label(self.number(start))
            ),
        };
        let starts = [at - back, at];
        self.comparison(
            starts.map(|start| (start..start + length).collect()),
            starts.map(name),
            event,
        )
    }

    /// A period against the usual ones before it, or at the start after it. An amount is held against just one.
    fn spike(&self, at: usize, is_scale_free: bool, event: [String; 2]) -> Option<Comparison> {
        let (step, others) = (self.timeline.cycle.unwrap_or(1), || {
            self.events.iter().filter(|event| event.stands_out)
        });
        let is_usual = |other: &usize| {
            let is_across =
                |event: &Event| event.is_lasting && (*other < event.at) != (at < event.at);
            self.points.get(*other).is_some_and(|point| point.value.is_some())
                && !others()
                    .any(|event| is_across(event) || !event.is_lasting && event.at == *other)
        };
        let count = if is_scale_free && step <= 7 { USUAL_PERIODS } else { 1 };
        let earlier: Vec<usize> = (1..=2 * USUAL_PERIODS)
            .filter_map(|back| at.checked_sub(back * step))
            .filter(is_usual)
            .take(count)
            .collect();
        let (mut usual, side) = match earlier.is_empty() {
            true => (
                (1..=2 * USUAL_PERIODS)
                    .map(|ahead| at + ahead * step)
                    .filter(is_usual)
                    .take(count)
                    .collect(),
                "after",
            ),
            false => (earlier, "before"),
        };
        usual.sort_unstable();
        let name = match usual[..] {
            [] => return None,
            [only] => self.in_words(only),
            _ => format!(
                "{} {}s {side}",
                usual.len(),
                if step == 7 { weekday(self.number(at)) } else { self.period.name() }
            ),
        };
        Some(self.comparison([usual, vec![at]], [name, self.in_words(at)], Some(event)))
    }

    fn of_event(&self, event: &Event, subject: &Subject) -> Option<Comparison> {
        let title = self.title(event);
        let told = [title.clone(), format!("{} had {title}.", subject.name())];
        if event.is_lasting {
            Some(self.windows(event.at, Some(told)))
        } else {
            self.spike(event.at, subject.shape.is_scale_free, told)
        }
    }

    /// The finding first, and then its runners-up. Without a finding, the latest periods are held against those before.
    pub fn comparisons(&self, subject: &Subject) -> Outcome<Vec<Comparison>> {
        let (count, unit) = (self.points.len(), self.period.name());
        if let Some(states) = &subject.states {
            let periods = [0, 1].map(|state| {
                self.observed
                    .iter()
                    .filter(|period| period.is_in[state])
                    .map(|period| (period.number - self.number(0)) as usize)
                    .collect()
            });
            let when = When { names: states.clone(), series: Some(0), periods, ..When::default() };
            return Ok(vec![Comparison {
                conditions: Some(states.clone()),
                when: Some(when),
                starts: None,
            }]);
        } else if count < 2 {
            return fail(
                ErrorKind::Data,
                format!(
                    "all rows are of one {unit}, so there is no series; choose a shorter period, or leave the time out"
                ),
            );
        }
        let found: Vec<Comparison> = self
            .events
            .iter()
            .filter(|event| event.stands_out)
            .filter_map(|event| self.of_event(event, subject))
            .collect();
        let verdict = match self.timeline.is_long_enough() {
            true => format!(
                "No {unit} and no lasting shift stands out from the {count} {unit}s of {}, so the latest are compared.",
                subject.name()
            ),
            false => {
                format!("With only {count} {unit}s none can stand out, so the latest are compared.")
            }
        };
        let length = if self.timeline.is_long_enough() { self.timeline.window } else { 1 };
        Ok(if found.is_empty() {
            vec![self.windows(count - length, Some(["the latest".into(), verdict]))]
        } else {
            found
        })
    }

    /// The series of the first segment that was found.
    async fn of_segment(
        &self,
        inquiry: &Inquiry<'_>,
        subject: &Subject,
        found: &Summary,
    ) -> Outcome<Option<Timeline>> {
        let first = found
            .leaders()
            .find(|leader| leader.effects.is_some_and(|effects| effects.place == Some(1)));
        let Some(Err(segment)) =
            first.map(|leader| &leader.player).filter(|_| subject.has_same_names())
        else {
            return Ok(None);
        };
        let rows =
            inquiry.run(&subject.series(self.time, self.period, Some(segment)), true).await?.rows;
        let points = points(&observed(&rows, self.period)?, self.number(0), self.points.len());
        Ok(Some(Timeline::new(&points, self.period.calendar(), subject.shape.is_scale_free)))
    }

    /// What happens to a small segment can drown in the noise of the whole. So if nothing stands out, each faint event is
    /// looked for in the series of the segment behind it.
    async fn confirm_faint_events(
        &mut self,
        inquiry: &Inquiry<'_>,
        subject: &Subject,
    ) -> Outcome<()> {
        if self.events.iter().any(|event| event.stands_out) {
            return Ok(());
        }
        for (place, faint) in self.events.clone().into_iter().enumerate() {
            let Some(comparison) = self.of_event(&faint, subject) else { continue };
            let found = inquiry.explained(subject, &comparison, true).await?.summary()?;
            let series = self.of_segment(inquiry, subject, &found).await?;
            if let Some(event) = series.and_then(|series| series.confirms(&faint)) {
                self.events.remove(place);
                self.events.insert(0, event);
                break;
            }
        }
        Ok(())
    }

    /// A shift shows more sharply in the series of its segment. If that has it start elsewhere, the comparison from there.
    pub async fn sharpened(
        &self,
        inquiry: &Inquiry<'_>,
        subject: &Subject,
        found: &Summary,
    ) -> Outcome<Option<Comparison>> {
        let Some(event) = self.events.first().filter(|event| event.is_lasting && event.stands_out)
        else {
            return Ok(None);
        };
        let series = self.of_segment(inquiry, subject, found).await?;
        let step = series.and_then(|series| series.step_near(event.at, event.score));
        let sharper = step.filter(|&(at, score)| at != event.at && score / event.score > 1.0);
        Ok(sharper.and_then(|(at, _)| self.of_event(&Event { at, ..*event }, subject)))
    }

    /// The runners-up, and what was left out.
    pub fn remarks(&self) -> Vec<String> {
        let (has_finding, last) =
            (self.events.first().is_some_and(|event| event.stands_out), self.points.len() - 1);
        let others: Vec<String> = self
            .events
            .iter()
            .skip(1)
            .filter(|event| event.stands_out)
            .map(|event| self.title(event))
            .collect();
        let runners_up = match (&others[..], self.events.get(1)) {
            _ if !has_finding || !self.is_searched => None,
            ([], Some(next)) => Some(format!(
                "Nothing else stands out: the runner-up, {}, is within the usual noise.",
                self.title(next)
            )),
            ([], None) => Some("Nothing else stands out.".into()),
            ([only], _) => Some(format!("The runner-up is {only}.")),
            ([most @ .., last], _) => {
                Some(format!("The runners-up are {} and {last}.", most.join(", ")))
            }
        };
        // Dates alone do not show how much of a day has been loaded.
        let has_few_rows = self.points[last].rows < 0.7 * self.points[last.saturating_sub(7)].rows;
        let is_doubtful = has_finding && self.events[0].at == last && has_few_rows;
        let doubt = is_doubtful.then(|| {
            format!(
                "That is the last {}, and it has few rows, so it may be unfinished.",
                self.period.name()
            )
        });
        doubt.into_iter().chain(runners_up).chain(self.omissions.clone()).collect()
    }
}
