//! Numbers on the command line.

use std::num::NonZeroUsize;
use std::time::Duration;

pub fn size(text: &str) -> Result<usize, String> {
    let text = text.to_ascii_uppercase();
    let text = text.trim_end_matches('B').trim_end_matches('I');
    let power = "KMGT".chars().position(|unit| text.ends_with(unit)).map_or(0, |at| at as i32 + 1);
    let number = text[..text.len() - usize::from(power > 0)].trim().parse::<f64>().ok();
    let bytes = number
        .map(|number| number * 1024f64.powi(power))
        .filter(|bytes| (1.0..1e18).contains(bytes));
    bytes.map(|bytes| bytes as usize).ok_or("expected a size such as 500M or 4G".into())
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.filter(|duration| !duration.is_zero()).ok_or("expected a number above 0".into())
}

/// How much an answer may change.
#[derive(Debug, Clone, Copy)]
pub enum Threshold {
    Amount(f64),
    /// Of its value before.
    Percent(f64),
}

pub fn threshold(text: &str) -> Result<Threshold, String> {
    let number = text.strip_suffix('%').unwrap_or(text).trim().parse::<f64>().ok();
    let number = number.filter(|number| number.is_finite() && *number >= 0.0);
    let kind = if text.ends_with('%') { Threshold::Percent } else { Threshold::Amount };
    number.map(kind).ok_or("expected an amount such as 1000, or a percentage such as 0.5%".into())
}

pub fn threads(text: &str) -> Result<NonZeroUsize, String> {
    let count = text.parse().ok().filter(|count: &NonZeroUsize| count.get() <= 1024);
    count.ok_or("expected a whole number from 1 to 1024".into())
}
