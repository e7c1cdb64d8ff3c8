//! Numbers and users' text in a form that is safe to show.

use unicode_width::UnicodeWidthStr;

/// `text` in at most `width` columns, with `…` if it was cut.
pub(super) fn fitted(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.to_owned();
    }
    let ends = text.char_indices().map(|(end, _)| &text[..end]);
    ends.take_while(|start| start.width() < width).last().map_or(String::new(), |s| format!("{s}…"))
}

/// `text` in exactly `width` columns.
pub(super) fn padded(text: &str, width: usize) -> String {
    let text = fitted(text, width);
    format!("{text}{}", " ".repeat(width.saturating_sub(text.width())))
}

/// Lines of at most `width` columns, broken at spaces.
pub(super) fn wrapped(text: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut().filter(|line| line.width() + word.width() < width) {
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(fitted(word, width)),
        }
    }
    lines
}

pub(super) fn html(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn grouped(digits: &str) -> String {
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

/// "1 answer", "12,000 answers".
pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{} {noun}{}", grouped(&count.to_string()), if count == 1 { "" } else { "s" })
}

/// Four digits or more: all those before the point.
pub(super) fn number(value: f64) -> String {
    number_beside(value, value)
}

/// The same, with enough places to show two digits of a `step` too.
pub(super) fn number_beside(value: f64, step: f64) -> String {
    with_digits(value, step, 4)
}

/// The same with so many digits, and from a million on with a word.
pub(super) fn rounded(value: f64, step: f64, digits: u8) -> String {
    let words = [(1e12, " trillion"), (1e9, " billion"), (1e6, " million")];
    let (unit, word) = words
        .into_iter()
        .find(|(unit, _)| (*unit..1e3 * unit).contains(&value.abs()))
        .unwrap_or((1.0, ""));
    with_digits(value / unit, if step == 0.0 { 10.0 * value } else { step } / unit, digits) + word
}

/// A cell of an answer, in which a double has lost its last digits.
pub(super) fn tidied(cell: &str) -> String {
    let is_long = cell.split_once('.').is_some_and(|(_, places)| places.len() > 6);
    cell.parse().ok().filter(|_| is_long).map_or_else(|| cell.to_owned(), number)
}

/// "a", "a and b", "a, b and c".
pub(super) fn listed(items: &[String]) -> String {
    match items {
        [most @ .., last] if !most.is_empty() => format!("{} and {last}", most.join(", ")),
        _ => items.concat(),
    }
}

fn with_digits(value: f64, step: f64, digits: u8) -> String {
    let size = value.abs();
    let places = |number: f64, digits: f64| {
        if number == 0.0 { 0.0 } else { digits - 1.0 - number.abs().log10().floor() }
    };
    let places = places(size, digits.into()).max(places(step, 2.0).min(places(size, 15.0)));
    if size == 0.0 {
        return "0".into();
    } else if !(1e-4..1e13).contains(&size) {
        let digits = if step.abs() >= size { 2.0 } else { places + size.log10().floor() };
        return format!("{value:.*e}", digits as usize);
    }
    let text = format!("{size:.*}", places.max(0.0) as usize);
    let (whole, places) = text.split_once('.').unwrap_or((&text, ""));
    let (sign, places) = (if value < 0.0 { "-" } else { "" }, places.trim_end_matches('0'));
    format!("{sign}{}{}{places}", grouped(whole), if places.is_empty() { "" } else { "." })
}

/// Nothing if the total is 0.
pub(super) fn share(value: f64, total: f64) -> String {
    match 100.0 * value / total {
        percent if !percent.is_finite() => String::new(),
        percent if percent != 0.0 && percent.abs() < 0.05 => "<0.1%".into(),
        percent if percent.abs() >= 1000.0 => format!("{}%", number(percent)),
        percent => format!("{:.1}%", percent + 0.0),
    }
}
