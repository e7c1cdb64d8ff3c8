//! Days, weeks, months, quarters and years, numbered so that neighbours differ by 1.

use chrono::{Datelike, NaiveDate};
use shapql_segments::Calendar;

/// The length of a period, for [`Why::period`](crate::Why::period). A week starts on Monday.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Period {
    /// A day.
    Day,
    /// A week.
    Week,
    /// A month.
    Month,
    /// A quarter.
    Quarter,
    /// A year.
    Year,
}

impl std::str::FromStr for Period {
    type Err = crate::Error;

    fn from_str(name: &str) -> crate::Result<Self> {
        let found = Self::ALL.into_iter().find(|period| period.name().eq_ignore_ascii_case(name));
        found.ok_or_else(|| {
            crate::Error::new(
                crate::ErrorKind::Query,
                "the period is day, week, month, quarter or year",
            )
        })
    }
}

/// A day as Arrow counts it, from 1970.
pub(super) fn date(day: i32) -> NaiveDate {
    NaiveDate::from_epoch_days(day).unwrap_or_default()
}

impl Period {
    pub(super) const ALL: [Self; 5] =
        [Self::Day, Self::Week, Self::Month, Self::Quarter, Self::Year];

    pub(super) fn name(self) -> &'static str {
        ["day", "week", "month", "quarter", "year"][self as usize]
    }

    pub(super) fn calendar(self) -> Calendar {
        Calendar {
            week: (self == Self::Day).then_some(7),
            year: [365.25, 52.18, 12.0, 4.0, 1.0][self as usize],
        }
    }

    fn months(self) -> i32 {
        12 / self.calendar().year as i32
    }

    /// The number of the period that a day is in.
    pub(super) fn number(self, day: i32) -> i32 {
        match self {
            Self::Day => day,
            // 1970 began on a Thursday.
            Self::Week => (day + 3).div_euclid(7),
            _ => (date(day).year() * 12 + date(day).month0() as i32).div_euclid(self.months()),
        }
    }

    /// A period's first day.
    pub(super) fn start(self, number: i32) -> i32 {
        match self {
            Self::Day => number,
            Self::Week => 7 * number - 3,
            _ => {
                let month = number * self.months();
                NaiveDate::from_ymd_opt(month.div_euclid(12), month.rem_euclid(12) as u32 + 1, 1)
                    .map_or(0, |day| day.to_epoch_days())
            }
        }
    }

    /// As on an axis.
    pub(super) fn label(self, number: i32) -> String {
        let day = date(self.start(number));
        match self {
            Self::Day | Self::Week => day.to_string(),
            Self::Month => format!("{}-{:02}", day.year(), day.month()),
            Self::Quarter => format!("{} Q{}", day.year(), day.quarter()),
            Self::Year => day.year().to_string(),
        }
    }

    /// As in a sentence.
    pub(super) fn in_words(self, number: i32) -> String {
        match self {
            Self::Day => format!("{} {}", weekday(number), self.label(number)),
            Self::Week => format!("the week of {}", self.label(number)),
            _ => self.label(number),
        }
    }
}

pub(super) fn weekday(day: i32) -> &'static str {
    ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
        [(day + 3).rem_euclid(7) as usize]
}
