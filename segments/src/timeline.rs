//! When a metric moved: the single period, or the lasting shift, that most stands out from its series.
//!
//! The weekly or yearly pattern is taken out first. Then each period gets two scores, in units of the noise:
//!
//! ```text
//! spike    how far it lies beyond the medians of its neighbours on both sides       5 5 5 9 5 5 5
//! shift    the mean of the window from it on, less that of the window before,       5 5 5 9 9 9 9
//!          less what steady growth would give
//! ```
//!
//! The best of n scores reaches about √(2·ln n) by chance, so an event must pass that by a margin. Medians are used
//! throughout, so that an event does not hide in the noise or the pattern that it is measured against.

/// The neighbours on each side that a spike is held against.
const NEIGHBOURS: usize = 10;
/// The longest window of a shift, and the fewest periods on each side of one.
const MAX_WINDOW: usize = 28;
const MIN_WINDOW: usize = 3;
/// A shorter series shows no noise to judge by.
const MIN_PERIODS: usize = 6;
/// A pattern is taken out once it has been seen so often. It is learnt from at most so many cycles on each side.
const MIN_CYCLES: usize = 3;
const MAX_CYCLES: usize = 26;
/// With this margin, about one series in a hundred has an event by chance.
const MARGIN: f64 = 1.1;
/// The best of n² scores reaches √2 times as far as the best of n. That allows for as many segments as periods.
const SEGMENT_MARGIN: f64 = std::f64::consts::SQRT_2;

/// One period.
#[derive(Debug, Clone, Copy)]
pub struct Point {
    /// The metric, if it has a value.
    pub value: Option<f64>,
    /// The rows behind it.
    pub rows: f64,
}

/// How many periods make a week, if they are days, and a year.
#[derive(Debug, Clone, Copy)]
pub struct Calendar {
    /// Seven, or none.
    pub week: Option<usize>,
    /// As 12 or 365.25.
    pub year: f64,
}

/// A spike or a shift.
#[derive(Debug, Clone, Copy)]
pub struct Event {
    /// The period, or the first one at the new level.
    pub at: usize,
    /// Whether it is a shift.
    pub is_lasting: bool,
    /// Its size in units of the noise, negative for a fall.
    pub score: f64,
    /// Whether that is more than chance gives.
    pub stands_out: bool,
}

/// A series without its pattern. Only the periods that have a value take part.
pub struct Timeline {
    /// The place of each of those among all periods.
    places: Vec<usize>,
    values: Vec<f64>,
    /// The standard deviation of each.
    noise: Vec<f64>,
    calendar: Calendar,
    /// The length of the pattern that was taken out.
    pub cycle: Option<usize>,
    /// The periods on each side of a shift.
    pub window: usize,
}

fn quantile(values: impl IntoIterator<Item = f64>, fraction: f64) -> Option<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_unstable_by(f64::total_cmp);
    let place = fraction * values.len().checked_sub(1)? as f64;
    Some(
        values[place as usize]
            + place.fract() * (values[place.ceil() as usize] - values[place as usize]),
    )
}

fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    quantile(values, 0.5)
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The standard deviation that the median distance from the middle stands for.
fn spread(values: &[f64]) -> f64 {
    let middle = median(values.iter().copied()).unwrap_or(0.0);
    median(values.iter().map(|value| (value - middle).abs())).unwrap_or(0.0) / 0.6745
}

/// The places a whole number of cycles from `at`.
fn same_phase(at: usize, cycle: usize, count: usize, cycles: usize) -> impl Iterator<Item = usize> {
    (1..=cycles)
        .flat_map(move |back| [at.checked_sub(back * cycle), Some(at + back * cycle)])
        .flatten()
        .filter(move |&other| other < count)
}

/// Each value less what its phase usually lies above the mean of the cycle around it.
fn without_pattern(values: &[Option<f64>], cycle: usize) -> Vec<Option<f64>> {
    let above_mean = |at: usize| {
        let start = at.saturating_sub(cycle / 2).min(values.len() - cycle);
        Some(
            values[at]?
                - mean(&Vec::from_iter(values[start..start + cycle].iter().flatten().copied())),
        )
    };
    let deviations: Vec<Option<f64>> = (0..values.len()).map(above_mean).collect();
    let usual = |at: usize| {
        median(
            same_phase(at, cycle, values.len(), MAX_CYCLES).filter_map(|other| deviations[other]),
        )
    };
    (0..values.len()).map(|at| Some(values[at]? - usual(at).unwrap_or(0.0))).collect()
}

/// The values of a metric that grows with its rows. A period without rows is 0, unless its weekday seldom has any.
/// They are logarithms where they can be, since patterns and growth multiply. The noise is added first, so that among
/// small counts a fall to 0 does not outweigh any rise.
fn amounts(points: &[Point], week: Option<usize>) -> Vec<Option<f64>> {
    let is_expected = |at: usize| {
        let has_rows = same_phase(at, week.unwrap_or(1), points.len(), MAX_CYCLES)
            .map(|other| points[other].rows.min(1.0));
        quantile(has_rows, 0.1) == Some(1.0)
    };
    let values: Vec<Option<f64>> = (0..points.len())
        .map(|at| points[at].value.or_else(|| is_expected(at).then_some(0.0)))
        .collect();
    let (all, typical) = (
        || values.iter().flatten().copied(),
        median(values.iter().flatten().copied()).unwrap_or(0.0),
    );
    let steps = values
        .iter()
        .zip(values.iter().skip(week.unwrap_or(1)))
        .filter_map(|(earlier, later)| Some((*later)? - (*earlier)?));
    let offset = (2.0 * spread(&steps.collect::<Vec<_>>())).max(0.01 * typical);
    match typical > 0.0 && all().all(|value| value >= 0.0) {
        true => values.iter().map(|value| value.map(|value| (value + offset).ln())).collect(),
        false => values,
    }
}

impl Timeline {
    /// `points` are evenly spaced. A metric `is_scale_free` if more rows do not make it larger.
    pub fn new(points: &[Point], calendar: Calendar, is_scale_free: bool) -> Self {
        let count = points.len();
        let mut values = if is_scale_free {
            points.iter().map(|point| point.value).collect()
        } else {
            amounts(points, calendar.week)
        };
        let cycle = Some(calendar.week.unwrap_or(calendar.year as usize))
            .filter(|&cycle| cycle > 1 && count >= MIN_CYCLES * cycle);
        if let Some(cycle) = cycle {
            values = without_pattern(&values, cycle);
        }
        let (places, values): (Vec<usize>, Vec<f64>) =
            values.into_iter().enumerate().filter_map(|(at, value)| Some((at, value?))).unzip();

        // A period with fewer rows is noisier. An amount is judged by the rows that it should have had.
        let rows = |at: usize| match is_scale_free {
            true => points[at].rows,
            false => {
                median(same_phase(at, cycle.unwrap_or(1), count, 4).map(|other| points[other].rows))
                    .unwrap_or(1.0)
            }
        };
        let usual_rows = median(places.iter().map(|&at| points[at].rows)).unwrap_or(1.0);
        let factors: Vec<f64> =
            places.iter().map(|&at| (usual_rows / rows(at).max(1.0)).sqrt().max(1.0)).collect();
        let steps: Vec<f64> = (1..values.len())
            .map(|at| (values[at] - values[at - 1]) / factors[at].hypot(factors[at - 1]))
            .collect();
        // Where most values are equal, as the medians of whole numbers are, the larger steps still show the noise.
        let middle = median(steps.iter().copied()).unwrap_or(0.0);
        let of_tail = quantile(steps.iter().map(|step| (step - middle).abs()), 0.9)
            .filter(|_| steps.len() >= 40)
            .unwrap_or(0.0)
            / 1.645;
        let rounding = 1e-9 * values.iter().fold(1e-300, |most: f64, value| most.max(value.abs()));
        // But in a series with many spikes those steps are the spikes.
        let usual = spread(&steps);
        let noise =
            if usual < of_tail / 4.0 { of_tail } else { of_tail.clamp(usual, 1.15 * usual) }
                .max(rounding);

        let window = (values.len() / 6).clamp(MIN_WINDOW, MAX_WINDOW);
        Self {
            noise: factors.iter().map(|factor| factor * noise).collect(),
            window: calendar
                .week
                .filter(|&week| window >= week)
                .map_or(window, |week| window / week * week),
            places,
            values,
            calendar,
            cycle,
        }
    }

    /// Whether it has enough periods for any to stand out.
    pub fn is_long_enough(&self) -> bool {
        self.values.len() >= MIN_PERIODS
    }

    /// The medians of the neighbours before and after, carried forward to `at` by a `slope`.
    fn levels(&self, at: usize, slope: f64) -> Vec<f64> {
        let (count, expected) = (self.values.len(), |other: usize| {
            self.values[other] + slope * (at as f64 - other as f64)
        });
        let sides = [at.saturating_sub(NEIGHBOURS)..at, at + 1..count.min(at + 1 + NEIGHBOURS)];
        sides.into_iter().filter_map(|side| median(side.map(expected))).collect()
    }

    fn slope(&self) -> f64 {
        let lag = (self.values.len() / 8).clamp(1, self.window);
        median(self.values.windows(lag + 1).map(|ends| (ends[lag] - ends[0]) / lag as f64))
            .unwrap_or(0.0)
    }

    fn spike_scores(&self, slope: f64) -> Vec<f64> {
        let score = |at: usize| {
            let levels = self.levels(at, slope);
            let [low, high] =
                [f64::min, f64::max].map(|pick| levels.iter().copied().reduce(pick).unwrap_or(0.0));
            // The medians have an error of their own.
            (self.values[at] - self.values[at].clamp(low, high)) / (1.05 * self.noise[at])
        };
        (0..self.values.len()).map(score).collect()
    }

    /// The values without growth, and with their spikes cut off.
    fn levelled(&self, slope: f64) -> Vec<f64> {
        let value = |at: usize| {
            let (levels, room) = (self.levels(at, slope), 2.5 * self.noise[at]);
            let [low, high] = [f64::min, f64::max]
                .map(|pick| levels.iter().copied().reduce(pick).unwrap_or(self.values[at]));
            self.values[at].clamp(low - room, high + room) - slope * at as f64
        };
        (0..self.values.len()).map(value).collect()
    }

    fn shift_scores(&self, levelled: &[f64]) -> Vec<f64> {
        let count = levelled.len();
        let score = |at: usize| {
            let sides = [at.saturating_sub(self.window)..at, at..count.min(at + self.window)];
            let variance = |side: &std::ops::Range<usize>| {
                self.noise[side.clone()]
                    .iter()
                    .map(|noise| (noise / side.len() as f64).powi(2))
                    .sum::<f64>()
            };
            let step = || mean(&levelled[sides[1].clone()]) - mean(&levelled[sides[0].clone()]);
            sides
                .iter()
                .all(|side| side.len() >= MIN_WINDOW)
                .then(|| step() / sides.iter().map(variance).sum::<f64>().sqrt())
        };
        let scores: Vec<Option<f64>> = (0..count).map(score).collect();
        // A series that wanders has large scores all along, and a shift must stand out from those.
        let all: Vec<f64> = scores.iter().flatten().copied().collect();
        let wandering = if all.len() >= 4 * self.window { spread(&all).max(1.0) } else { 1.0 };
        scores.into_iter().map(|score| score.map_or(0.0, |score| score / wandering)).collect()
    }

    /// Near `at`, the start of the step that fits best, if it goes the way of `sign`.
    fn best_step(&self, levelled: &[f64], at: usize, sign: f64) -> usize {
        let (start, end) = (at.saturating_sub(self.window), levelled.len().min(at + self.window));
        let fit = |&cut: &usize| {
            let (before, after) = (&levelled[start..cut], &levelled[cut..end]);
            sign * (mean(after) - mean(before)) * ((before.len() * after.len()) as f64).sqrt()
        };
        let near = (start + 1..end).filter(|cut| cut.abs_diff(at) <= self.window / 2);
        near.max_by(|a, b| fit(a).total_cmp(&fit(b))).unwrap_or(at)
    }

    /// The period near `place` at which this series steps up, or with a negative `sign` down, and that step's score.
    pub fn step_near(&self, place: usize, sign: f64) -> Option<(usize, f64)> {
        self.is_long_enough().then_some(())?;
        let (levelled, at) =
            (self.levelled(self.slope()), self.places.partition_point(|&other| other < place));
        let at = self.best_step(&levelled, at.min(levelled.len() - 1), sign.signum());
        Some((self.places[at], self.shift_scores(&levelled)[at]))
    }

    /// Whether most other years have much the same score at this time of the year.
    fn is_yearly(&self, scores: &[f64], at: usize) -> bool {
        let (year, place, last) =
            (self.calendar.year, self.places[at] as f64, self.places[self.places.len() - 1] as f64);
        // Feasts move by some days.
        let leeway = if year > 300.0 { 4.0 } else { (year / 50.0).floor() } + 0.5;
        let others = (-50..=50)
            .filter(|&years| years != 0)
            .map(|years| place + f64::from(years) * year)
            .filter(|other| (0.0..=last).contains(other));
        let has_echo = |other: f64| {
            let near = self.places.partition_point(|&place| (place as f64) < other - leeway)
                ..self.places.partition_point(|&place| place as f64 <= other + leeway);
            scores[near].iter().any(|score| score / scores[at] >= 0.5)
        };
        let echoes: Vec<bool> = others.map(has_echo).collect();
        year > 1.0 && 2 * echoes.iter().filter(|&&is_so| is_so).count() > echoes.len()
    }

    /// Whether a weaker event is a trace of a stronger one.
    fn is_trace(&self, weaker: &Event, stronger: &Event) -> bool {
        let distance = weaker.at.abs_diff(stronger.at);
        // Where a pattern is learnt from few cycles, an event leaves its opposite in the others.
        let is_mirrored = self
            .cycle
            .is_some_and(|cycle| self.values.len() < 6 * cycle && distance.is_multiple_of(cycle))
            && weaker.score * stronger.score < 0.0;
        match (weaker.is_lasting, stronger.is_lasting) {
            (true, true) => {
                distance < self.window && weaker.score * stronger.score > 0.0 || distance <= 1
            }
            _ => distance <= 1 || is_mirrored,
        }
    }

    /// The score from which an event stands out. In a short series the noise itself is less certain.
    fn threshold(&self) -> f64 {
        let periods = self.values.len() as f64;
        ((2.0 * periods.ln()).sqrt() + MARGIN) * (1.0 + 6.0 / periods)
    }

    /// The event of this series that is a `faint` one of the whole, where this is the series of the segment behind that.
    /// The segment was picked from very many for looking so, and therefore the event must stand out by far.
    pub fn confirms(&self, faint: &Event) -> Option<Event> {
        let leeway = if faint.is_lasting { self.window / 2 } else { 0 };
        self.events(1).pop().filter(|event| {
            event.is_lasting == faint.is_lasting
                && event.at.abs_diff(faint.at) <= leeway
                && event.score * faint.score.signum() >= SEGMENT_MARGIN * self.threshold()
        })
    }

    /// Up to `count` events, the strongest first.
    pub fn events(&self, count: usize) -> Vec<Event> {
        let periods = self.values.len();
        if !self.is_long_enough() {
            return Vec::new();
        }
        let (threshold, slope) = (self.threshold(), self.slope());
        let levelled = self.levelled(slope);
        let scores = [self.spike_scores(slope), self.shift_scores(&levelled)];
        let mut all: Vec<(usize, usize)> =
            (0..2).flat_map(|kind| (0..periods).map(move |at| (kind, at))).collect();
        all.sort_by(|a, b| scores[b.0][b.1].abs().total_cmp(&scores[a.0][a.1].abs()));

        let mut events: Vec<Event> = Vec::new();
        for (kind, at) in all {
            let (score, is_lasting) = (scores[kind][at], kind == 1);
            if events.len() == count || score.abs() < 1.0 {
                break;
            }
            let start = if is_lasting { self.best_step(&levelled, at, score.signum()) } else { at };
            let event = Event {
                at: self.places[start],
                is_lasting,
                score,
                stands_out: score.abs() >= threshold,
            };
            if !events.iter().any(|stronger| self.is_trace(&event, stronger))
                && !self.is_yearly(&scores[kind], at)
            {
                events.push(event);
            }
        }
        events
    }
}
