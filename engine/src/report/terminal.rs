//! An explanation on a terminal, grouped by answer.

use shapql_sql::printable;
use unicode_width::UnicodeWidthStr;

use super::chart::{Chart, Line, Mark, MarkedSeries, left_out, room};
use super::text::{fitted, padded, wrapped};
use super::words::{hints, verdict};
use crate::output::Summary;

pub(super) const MAX_CHARTS: usize = 25;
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

/// A bar of `part` times `width` columns. A negative one is shaded, to differ without colour too.
fn bar(part: f64, width: usize) -> String {
    let eighths = ((part.abs() * 8.0 * width as f64).round() as usize).clamp(1, 8 * width);
    if part < 0.0 {
        return "▒".repeat(eighths.div_ceil(8));
    }
    "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8]
}

/// A waterfall's step, or a mark at its level, on an axis from 0 to 1.
fn step(span: [f64; 2], mark: Mark, width: usize) -> String {
    let [start, end] = span.map(|end| (end * width as f64).round() as usize);
    let first = start.min(end).min(width - 1);
    let sign = match mark {
        Mark::Level => "┃",

        _ if span[1] < span[0] => "▒",
        _ => "█",
    };
    " ".repeat(first) + &sign.repeat(start.abs_diff(end).max(1))
}

/// A series in one line of at most `width` columns, and a line that marks the state after. Where periods share a
/// column, it shows the marked ones, or else their mean.
pub(super) fn sparkline(marked: &MarkedSeries, width: usize) -> [String; 2] {
    let places: Vec<usize> = (0..marked.series.values.len()).collect();
    let column = |places: &[usize]| {
        let is_marked = places.iter().any(|at| marked.states[1].contains(at));
        let counted = places.iter().filter(|at| !is_marked || marked.states[1].contains(at));
        let heights: Vec<f64> =
            counted.filter_map(|&at| Some(marked.height(marked.series.values[at]?))).collect();
        let eighths = (7.0 * heights.iter().sum::<f64>() / heights.len() as f64).round() as usize;
        (
            if heights.is_empty() {
                ' '
            } else {
                ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][eighths.min(7)]
            },
            if is_marked { '^' } else { ' ' },
        )
    };
    let (line, marks): (String, String) =
        places.chunks(places.len().div_ceil(width.max(1))).map(column).unzip();
    [line, marks.trim_end().into()]
}

fn show_series(screen: &mut Screen, marked: &MarkedSeries) {
    let periods = &marked.series.periods;
    let [first, last] = [&periods[0], &periods[periods.len() - 1]].map(|period| printable(period));
    let [line, marks] =
        sparkline(marked, screen.width.saturating_sub(first.width() + last.width() + 4));
    screen.line(&[(DIM, &format!("  {first} ")), (BLUE, &line), (DIM, &format!(" {last}"))]);
    screen.line(&[("", &" ".repeat(first.width() + 3)), (BOLD, &marks)]);
}

/// The bar of each line, in at most `width` columns.
pub(super) fn bars(lines: &[Line], width: usize) -> Vec<String> {
    let is_waterfall = lines.iter().any(|line| line.mark == Mark::Level);
    let levels = || lines.iter().flat_map(|line| line.span).flatten();
    let (low, high) = (levels().fold(f64::MAX, f64::min), levels().fold(f64::MIN, f64::max));
    let drawn = |line: &Line| {
        line.span.map_or(String::new(), |span| match is_waterfall {
            _ if span[0] == span[1] && line.mark != Mark::Level && is_waterfall => String::new(),
            true => step(span.map(|end| (end - low) / (high - low)), line.mark, width),
            false => bar(span[1] / high.max(-low), width),
        })
    };
    lines.iter().map(drawn).collect()
}

fn show(
    screen: &mut Screen,
    Chart { title, about, finding, series, lines, remarks, doubt }: &Chart,
) {
    let (title, about) = (printable(title), format!("  ({about})"));
    if title.width() + about.width() > screen.width {
        screen.line(&[(BOLD, &title)]);
        screen.line(&[(DIM, &about)]);
    } else if !title.is_empty() {
        screen.line(&[(BOLD, &title), (DIM, &about)]);
    }
    if let Some(finding) = finding {
        screen.paragraph("", &printable(finding));
    }
    if title.is_empty() {
        screen.line(&[]);
    }
    series.iter().for_each(|marked| show_series(screen, marked));
    let widest = |part: fn(&Line) -> &String| {
        lines.iter().map(|line| printable(part(line)).width()).max().unwrap_or(0)
    };
    let (figures, shares, ids) =
        (widest(|line| &line.figure), widest(|line| &line.share), widest(|line| &line.id));
    let is_waterfall = lines.iter().any(|line| line.mark == Mark::Level);
    let length = (screen.width / if is_waterfall { 6 } else { 8 }).clamp(3, 20);
    let spare = screen.width.saturating_sub(figures + shares + length + 7);
    let names = widest(|line| &line.name).min(
        if ids > 0 { spare.saturating_sub(ids + 2).min(screen.width / 3) } else { spare }.max(6),
    );
    for (Line { mark, name, id, contents, span, figure, share, .. }, drawn) in
        lines.iter().zip(bars(lines, length))
    {
        let style = match span {
            _ if *mark == Mark::Level => BOLD,
            Some([start, end]) if end < start => RED,
            _ => BLUE,
        };
        let id = if ids > 0 { format!("  {}", padded(&printable(id), ids)) } else { String::new() };
        // Two or three letters of a row would tell nothing.
        let contents =
            if spare >= names + id.width() + 8 { printable(contents) } else { String::new() };
        screen.line(&[
            ("", &format!("  {} ", padded(&printable(name), names))),
            (style, &padded(&drawn, length)),
            (
                "",
                &format!(
                    " {figure:>figures$}{}{share:>shares$}",
                    if shares > 0 { "  " } else { "" }
                ),
            ),
            (DIM, format!("{id}  {contents}").trim_end()),
        ]);
    }
    if !remarks.is_empty() {
        screen.line(&[]);
        screen.paragraph("", &printable(&remarks.join(" ")));
    }
    doubt.iter().for_each(|text| screen.paragraph(DIM, text));
    screen.line(&[]);
}

pub(super) fn lay_out(summary: &Summary, width: usize, is_coloured: bool) -> String {
    let mut screen = Screen { text: String::new(), width, is_coloured };
    let mut shown = Chart::first(summary, room(summary, MAX_CHARTS), false);
    // The row that a filter stops is too long to stand beside its bar.
    let lines = shown
        .iter_mut()
        .flatten()
        .flat_map(|chart| &mut chart.lines)
        .filter(|line| summary.missing.is_some() && !line.contents.is_empty());
    let stops: Vec<_> =
        lines.map(|line| format!("{} {}", line.name, std::mem::take(&mut line.contents))).collect();
    shown.iter().flatten().for_each(|chart| show(&mut screen, chart));
    stops.iter().for_each(|stop| screen.paragraph("", &printable(stop)));
    left_out(summary, shown.len()).iter().for_each(|text| screen.paragraph("", text));
    if !summary.is_ranked || summary.methods.contains_key("sample") {
        screen.paragraph(DIM, &printable(&verdict(summary)));
    }
    hints(summary).iter().for_each(|hint| screen.paragraph(DIM, &printable(hint)));
    screen.text
}
