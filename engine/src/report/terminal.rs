//! An explanation on a terminal, grouped by answer.

use shapql_sql::{Kind, printable};
use unicode_width::UnicodeWidthStr;

use super::text::{counted, fitted, number, padded, share, wrapped};
use super::words::{details, doubt, hints, verdict};
use crate::explain::output::summary::{Answer, Leader, Summary};

const MAX_ANSWERS: usize = 25;
/// Unless TOP asks for a number.
const LEADING: usize = 10;
const BOLD: &str = "1";
const DIM: &str = "2";
const RED: &str = "31";
const BLUE: &str = "34";

struct Screen {
    text: String,
    width: usize,
    is_coloured: bool,
}

impl Screen {
    /// One line of parts, each with its style, cut at the width.
    fn line(&mut self, parts: &[(&str, &str)]) {
        let mut room = self.width;
        for &(style, part) in parts.iter().filter(|part| !part.1.is_empty()) {
            let part = fitted(part, room);
            room -= part.width();
            self.text += &match self.is_coloured && !style.is_empty() {
                true => format!("\x1b[{style}m{part}\x1b[0m"),
                false => part,
            };
        }
        self.text.truncate(self.text.trim_end_matches(' ').len());
        self.text.push('\n');
    }

    fn paragraph(&mut self, style: &str, text: &str) {
        wrapped(text, self.width).iter().for_each(|line| self.line(&[(style, line)]));
    }
}

/// One line under an answer: a player, or the rest together.
struct Entry {
    name: String,
    value: f64,
    figure: String,
    /// None for the rest, which has no bar.
    contents: Option<String>,
}

fn pairs(names: &[String], cells: &[String], equals: &str) -> String {
    let pairs = names.iter().zip(cells).map(|(name, cell)| format!("{name}{equals}{cell}"));
    printable(&pairs.collect::<Vec<_>>().join(", "))
}

fn entries(summary: &Summary, answer: &Answer) -> Vec<Entry> {
    let all = answer.outline.players();
    // A last player takes no more room than a line for the rest.
    let count = if summary.has_top || all <= LEADING + 1 { all } else { LEADING };
    let entry = |leader: &Leader| {
        let figure = match (number(leader.value), &leader.fraction) {
            (value, _) if leader.error > 0.0 => format!("{value} ±{}", number(leader.error)),
            (_, Some(fraction)) if fraction.len() <= 16 => fraction.clone(),
            (value, _) => value,
        };
        let row = leader.player.as_ref().ok().and_then(|place| {
            Some(pairs(&summary.tables[place.0].1, summary.rows.get(place)?, "="))
        });
        let name = printable(&summary.name(leader));
        let parts: Vec<String> = leader.details.iter().map(details).chain(row).collect();
        Entry { name, value: leader.value, figure, contents: Some(parts.join("; ")) }
    };
    let mut entries: Vec<Entry> = answer.leading.iter().take(count).map(entry).collect();
    if entries.len() < all {
        let listed: f64 = entries.iter().map(|entry| entry.value).sum();
        let value = answer.outline.rounded(answer.outline.sum() - listed);
        let name = counted(all - entries.len(), "other");
        let figure = if summary.kind == Kind::Influence { String::new() } else { number(value) };
        entries.push(Entry { name, value, figure, contents: None });
    }
    entries
}

/// A bar of `part` times `width` columns. A negative one is shaded, to differ without colour too.
fn bar(part: f64, width: usize) -> String {
    let eighths = ((part.abs() * 8.0 * width as f64).round() as usize).clamp(1, 8 * width);
    if part < 0.0 {
        return "▒".repeat(eighths.div_ceil(8));
    }
    "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8]
}

fn show(screen: &mut Screen, summary: &Summary, answer: &Answer) {
    // Influences do not add up to anything.
    let adds_up = summary.kind != Kind::Influence;
    let (total, players) =
        (if adds_up { answer.outline.sum() } else { 0.0 }, answer.outline.players());
    let about = match players {
        0 => "  (no player affects it)".to_owned(),
        _ if !adds_up => format!("  ({})", counted(players, "player")),
        _ => format!("  ({}, total {})", counted(players, "player"), number(total)),
    };
    let title = pairs(&summary.columns, &answer.cells, " = ");
    if title.width() + about.width() <= screen.width {
        screen.line(&[(BOLD, &title), (DIM, &about)]);
    } else {
        screen.line(&[(BOLD, &title)]);
        screen.line(&[(DIM, &about)]);
    }
    let entries = entries(summary, answer);
    let widest = |part: &dyn Fn(&Entry) -> usize| entries.iter().map(part).max().unwrap_or(0);
    let (figures, shares) =
        (widest(&|e| e.figure.width()), widest(&|e| share(e.value, total).len()));
    let bars = (screen.width / 8).clamp(3, 16);
    let spare = screen.width.saturating_sub(figures + shares + bars + 7);
    let names = widest(&|entry| entry.name.width()).min(spare.max(6));
    let largest = entries.first().map_or(1.0, |entry| entry.value.abs());
    for Entry { name, value, figure, contents } in &entries {
        let drawn = contents.as_ref().map(|_| bar(value / largest, bars)).unwrap_or_default();
        // Two or three letters of a row would tell nothing.
        let contents = contents.as_ref().filter(|_| spare >= names + 8);
        screen.line(&[
            ("", &format!("  {} ", padded(name, names))),
            (if *value < 0.0 { RED } else { BLUE }, &padded(&drawn, bars)),
            ("", format!(" {figure:>figures$}  {:>shares$}  ", share(*value, total)).trim_end()),
            (DIM, &contents.map_or(String::new(), |contents| format!("  {contents}"))),
        ]);
    }
    doubt(&answer.outline).iter().for_each(|text| screen.paragraph(DIM, text));
    screen.line(&[]);
}

pub(super) fn lay_out(summary: &Summary, width: usize, is_coloured: bool) -> String {
    let mut screen = Screen { text: String::new(), width, is_coloured };
    let shown = &summary.answers[..summary.answers.len().min(MAX_ANSWERS)];
    shown.iter().for_each(|answer| show(&mut screen, summary, answer));
    if shown.len() < summary.answer_count {
        let rest = counted(summary.answer_count - shown.len(), "more answer");
        screen.paragraph("", &format!("… and {rest}. A file or a pipe gets them all."));
    }
    screen.paragraph(DIM, &printable(&verdict(summary)));
    hints(summary).iter().for_each(|hint| screen.paragraph(DIM, hint));
    screen.text
}
