//! The charts as one picture. It has a white ground of its own, and so reads the same on any page.

use shapql_sql::printable;

use super::Report;
use super::chart::{Chart, Line, Mark, MarkedSeries, left_out, room};
use super::folders::ShortNames;
use super::text::{fitted, html, wrapped};
use super::words::question;
use crate::output::Summary;

const MAX_CHARTS: usize = 6;
const WIDTH: f64 = 900.0;
const MARGIN: f64 = 24.0;
/// Where the bars start and end.
const PLOT: [f64; 2] = [350.0, 700.0];
const INK: &str = "#1c2128";
const FAINT: &str = "#59636e";
const RISE: &str = "#2f6fbd";
const FALL: &str = "#c2410c";

struct Canvas {
    shapes: String,
    /// How far down it is filled.
    bottom: f64,
    names: ShortNames,
}

/// XML has no way to write a control character, nor these two.
fn escaped(text: &str) -> String {
    html(&printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}"))
}

impl Canvas {
    fn text(&mut self, [x, y]: [f64; 2], style: &str, text: &str) {
        self.shapes +=
            &format!("<text x=\"{x:.1}\" y=\"{y:.1}\" {style}>{}</text>\n", escaped(text));
    }

    fn paragraph(&mut self, size: f64, style: &str, text: &str) {
        let columns = ((WIDTH - 2.0 * MARGIN) / (0.56 * size)) as usize;
        for line in wrapped(&printable(&self.names.within(text)), columns) {
            self.bottom += 1.45 * size;
            self.text([MARGIN, self.bottom], &format!("font-size=\"{size}\" {style}"), &line);
        }
        self.bottom += 8.0;
    }

    fn block(&mut self, [from, to]: [f64; 2], [top, height]: [f64; 2], style: &str) {
        let (x, width) = (from.min(to), (to - from).abs().max(1.0));
        self.shapes += &format!(
            "<rect x=\"{x:.1}\" y=\"{top:.1}\" width=\"{width:.1}\" height=\"{height:.1}\" {style}/>\n"
        );
    }

    fn series(&mut self, marked: &MarkedSeries) {
        let ([left, right], top, height) = ([110.0, WIDTH - MARGIN], self.bottom + 12.0, 130.0);
        let (periods, step) =
            (&marked.series.periods, (right - left) / marked.series.periods.len() as f64);
        let (x, y) =
            (|at: f64| left + step * at, |value: f64| top + height * (1.0 - marked.height(value)));
        for (state, colour) in [FAINT, FALL].into_iter().enumerate() {
            for run in marked.states[state].chunk_by(|a, b| a + 1 == *b) {
                let span = [x(run[0] as f64), x(run[run.len() - 1] as f64 + 1.0)];
                self.block(
                    span,
                    [top - 4.0, height + 8.0],
                    &format!("fill=\"{colour}\" opacity=\".2\""),
                );
                marked.level(state).into_iter().for_each(|level| {
                    self.block(
                        [span[0] - 2.0, span[1] + 2.0],
                        [y(level) - 1.5, 3.0],
                        &format!("fill=\"{colour}\""),
                    )
                });
            }
        }
        let points = marked.series.values.iter().enumerate().filter_map(|(at, value)| {
            Some(format!("{:.1},{:.1}", x(at as f64 + 0.5), y((*value)?)))
        });
        self.shapes += &format!(
            "<polyline fill=\"none\" stroke=\"{RISE}\" stroke-width=\"1.3\" points=\"{}\"/>\n",
            points.collect::<Vec<_>>().join(" ")
        );
        let (small, at_end) = (
            format!("font-size=\"12\" fill=\"{FAINT}\""),
            format!("font-size=\"12\" fill=\"{FAINT}\" text-anchor=\"end\""),
        );
        marked
            .range
            .iter()
            .zip(&marked.labels)
            .for_each(|(&value, label)| self.text([left - 8.0, y(value) + 4.0], &at_end, label));
        self.bottom = top + height + 22.0;
        self.text([left, self.bottom], &small, &periods[0]);
        self.text([right, self.bottom], &at_end, &periods[periods.len() - 1]);
        self.bottom += 12.0;
    }

    fn lines(&mut self, lines: &[Line]) {
        let reach = |line: &Line| {
            let ends = line
                .span
                .into_iter()
                .flat_map(|[start, end]| [start, end - line.error, end + line.error]);
            ends.chain(line.effects.as_ref().map(|(turn, _)| *turn)).collect::<Vec<_>>()
        };
        let [low, high] = [f64::min, f64::max]
            .map(|pick| lines.iter().flat_map(reach).reduce(pick).unwrap_or(0.0));
        let x = |value: f64| {
            PLOT[0]
                + (PLOT[1] - PLOT[0]) * if high > low { (value - low) / (high - low) } else { 0.0 }
        };
        let fill = |[start, end]: [f64; 2], opacity: f64| {
            format!("fill=\"{}\" opacity=\"{opacity}\"", if end < start { FALL } else { RISE })
        };
        for line in lines {
            let (top, weight) = (
                self.bottom + 6.0,
                if line.mark == Mark::Level { "font-weight=\"600\"" } else { "" },
            );
            let names = wrapped(&printable(&self.names.within(&line.name)), 44);
            let contents = Some(fitted(&printable(&self.names.within(&line.contents)), 56))
                .filter(|contents| !contents.is_empty());
            self.bottom += 2.0;
            for name in names.iter().take(3) {
                self.bottom += 16.0;
                self.text([MARGIN, self.bottom], weight, name);
            }
            if let Some(contents) = contents {
                self.bottom += 14.0;
                self.text(
                    [MARGIN, self.bottom],
                    &format!("font-size=\"11\" fill=\"{FAINT}\""),
                    &contents,
                );
            }
            self.bottom += 6.0;
            match (line.span, &line.effects) {
                (Some([level, _]), _) if line.mark == Mark::Level => self.block(
                    [x(level) - 2.0, x(level) + 2.0],
                    [top - 2.0, 20.0],
                    &format!("fill=\"{INK}\""),
                ),
                (Some([start, end]), Some((turn, _))) => {
                    self.block([x(start), x(*turn)], [top, 9.0], &fill([start, *turn], 1.0));
                    self.block([x(*turn), x(end)], [top + 9.0, 9.0], &fill([*turn, end], 0.45));
                }
                (Some(span), None) => self.block(
                    span.map(x),
                    [top, 16.0],
                    &fill(span, if line.mark == Mark::Others { 0.45 } else { 1.0 }),
                ),
                (None, _) => {}
            }
            if let Some([_, end]) = line.span.filter(|_| line.error > 0.0) {
                self.block(
                    [x(end - line.error), x(end + line.error)],
                    [top + 7.0, 2.0],
                    &format!("fill=\"{INK}\""),
                );
            }
            self.text(
                [WIDTH - MARGIN - 62.0, top + 12.0],
                &format!("text-anchor=\"end\" {weight}"),
                &line.figure,
            );
            self.text(
                [WIDTH - MARGIN, top + 12.0],
                &format!("text-anchor=\"end\" fill=\"{FAINT}\""),
                &line.share,
            );
        }
    }

    fn chart(&mut self, chart: &Chart) {
        let faint = format!("fill=\"{FAINT}\"");
        Some(&chart.title)
            .filter(|title| !title.is_empty())
            .into_iter()
            .for_each(|title| self.paragraph(15.0, "font-weight=\"600\"", title));
        self.paragraph(15.0, "", chart.finding.as_ref().unwrap_or(&chart.about));
        chart.series.iter().for_each(|marked| self.series(marked));
        self.lines(&chart.lines);
        if chart.lines.iter().any(|line| line.effects.is_some()) {
            self.paragraph(
                12.0,
                &faint,
                "The upper, darker part of a bar is by its rate, and the lower by its size.",
            );
        }
        chart
            .remarks
            .iter()
            .chain(&chart.doubt)
            .for_each(|text| self.paragraph(12.0, &faint, text));
        self.bottom += 14.0;
    }
}

pub(super) fn picture(report: &Report, summary: &Summary) -> String {
    let mut canvas =
        Canvas { shapes: String::new(), bottom: 10.0, names: ShortNames::new(&report.paths) };
    let (title, shown) = (
        report.title.clone().unwrap_or_else(|| question(summary)),
        Chart::first(summary, room(summary, MAX_CHARTS), true),
    );
    canvas.paragraph(20.0, "font-weight=\"600\"", &title);
    shown.iter().flatten().for_each(|chart| canvas.chart(chart));
    let is_plain = summary.answer_count > 0 && !summary.methods.contains_key("sample");
    let notes = left_out(summary, shown.len())
        .into_iter()
        .chain((!is_plain).then(|| super::words::verdict(summary)));
    notes.for_each(|note| canvas.paragraph(12.0, &format!("fill=\"{FAINT}\""), &note));
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{0}\" viewBox=\"0 0 {WIDTH} {0}\" role=\"img\" \
         font-family=\"system-ui, sans-serif\" font-size=\"13\" fill=\"{INK}\">\n<title>{1}</title>\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{2}</svg>\n",
        canvas.bottom.ceil(),
        escaped(&canvas.names.within(&title)),
        canvas.shapes
    )
}
