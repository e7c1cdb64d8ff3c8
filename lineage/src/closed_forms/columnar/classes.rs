//! A variance or a ratio, where a player has several rows, takes rows away, or is uncertain.
//!
//! With N rows present, whose amounts have the sum S and the sum of squares W, a variance is (N·W - S²) times
//! 1/(N·(N - 1)) or 1/N². A ratio is S times 1/N, where N is the divisor. Each of those factors is an integral
//! of e^(-sN) over s:
//!
//! ```text
//! 1/N = ∫ e^(-sN) ds        1/N² = ∫ s·e^(-sN) ds        1/(N·(N - 1)) = ∫ (e^s - 1)·e^(-sN) ds
//! ```
//!
//! Weighting each set by e^(-sN) leaves the players independent, and only *tilts* their chances. Players who add
//! the same to N with the same chance are a *class*. So the integral costs a step for each class, and gives for
//! each a polynomial that turns what a member adds to S and W into its value.
//!
//! ```text
//! a player who adds 2 to N, present with the chance t   →   tilted, with the chance t·e^(-2s) / (1 - t + t·e^(-2s))
//! ```

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::{Row, by_player};
use crate::closed_forms::integrals::points;
use crate::closed_forms::integrals::points::{Extent, Points};
use crate::numbers::Shares;
use crate::{Options, Result};

/// The classes times the blocks of points may be this part of the node limit.
const WORK_PER_NODE: f64 = 0.1;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Statistic {
    Ratio,
    Variance { is_sample: bool },
}

/// What some rows add to N, S and W.
type Sums = [f64; 3];

struct Class {
    /// What a member adds to N, and its chance.
    count: f64,
    chance: f64,
    /// Whether it adds that by being absent.
    falls: bool,
    /// Over the members, the sums of their features.
    features: Features,
}

/// Of what a player adds: 1, its part of S, its part of W, and the square of its part of S.
type Features = [f64; 4];

pub(super) struct Classes<'a> {
    statistic: Statistic,
    rows: &'a [Row],
    /// What is taken from each amount, for each unit of N.
    centre: f64,
    /// What is there whoever is present: the rows without a player, and of each player the side with the smaller N.
    always: Sums,
    all: Vec<Class>,
    /// The class of each player, in the order of the rows.
    places: Vec<u32>,
}

impl<'a> Classes<'a> {
    /// `rows` are in the order of their players.
    pub fn new(statistic: Statistic, rows: &'a [Row], centre: f64, options: &Options) -> Self {
        let mut classes = Self {
            statistic,
            rows,
            centre,
            always: [0.0; 3],
            all: Vec::new(),
            places: Vec::with_capacity(rows.len()),
        };
        let (mut known, mut last) = (FxHashMap::default(), None);
        for rows in by_player(rows) {
            let (less, [count, sum, squares], falls) = classes.sides(rows);
            classes.always = [0, 1, 2].map(|at| classes.always[at] + less[at]);
            let Some(player) = rows[0].player() else { continue };
            let chance = options.chance(player);
            let key = (count.to_bits(), chance.to_bits(), falls);
            let place = match last {
                Some((last_key, place)) if last_key == key => place,
                _ => *known.entry(key).or_insert_with(|| {
                    classes.all.push(Class { count, chance, falls, features: [0.0; 4] });
                    classes.all.len() as u32 - 1
                }),
            };
            last = Some((key, place));
            let features = &mut classes.all[place as usize].features;
            *features = [
                features[0] + 1.0,
                features[1] + sum,
                features[2] + squares,
                features[3] + sum * sum,
            ];
            classes.places.push(place);
        }
        classes
    }

    /// Of one player's rows: the side with the smaller N, what the other has more, and whether that is the side without the player.
    #[inline]
    fn sides(&self, rows: &[Row]) -> (Sums, Sums, bool) {
        let mut sides = [[0.0; 3]; 2];
        for row in rows {
            let (amount, side) = (
                row.amount - self.centre * row.divisor,
                &mut sides[usize::from(row.presence.is_negated())],
            );
            *side = [side[0] + row.divisor, side[1] + amount, side[2] + amount * amount];
        }
        if rows[0].player().is_none() {
            return (sides[0], [0.0; 3], false);
        }
        let falls = sides[1][0] > sides[0][0];
        let [more, less] = if falls { [sides[1], sides[0]] } else { sides };
        (less, [0, 1, 2].map(|at| more[at] - less[at]), falls)
    }

    fn extent(&self) -> Extent {
        let of_side = |falls: bool, part: &dyn Fn(&Class) -> f64| -> f64 {
            self.all
                .iter()
                .filter(|class| class.falls == falls)
                .map(|class| class.features[0] * class.count * part(class))
                .sum()
        };
        let counts = || {
            self.all
                .iter()
                .map(|class| class.count)
                .chain([self.always[0]])
                .filter(|&count| count > 0.0)
        };
        let before = self.always[0] + of_side(true, &|_| 1.0);
        let total = before + of_side(false, &|_| 1.0);
        let is_ratio = self.statistic == Statistic::Ratio;
        Extent {
            players: self.places.len(),
            least: if is_ratio { counts().fold(total, f64::min) } else { 1.0 },
            total,
            by_size: vec![
                before,
                of_side(false, &|class| class.chance) - of_side(true, &|class| class.chance),
            ],
            // A variance's integrand reaches two rows further.
            largest_tree: self.all.iter().map(|class| class.count).fold(0.0, f64::max)
                + if is_ratio { 0.0 } else { 2.0 },
            halvings: self.places.len().max(1).ilog2() + 1,
            is_deep: true,
            may_fall: self.all.iter().any(|class| class.falls),
            has_gaps: false,
            is_steep: !is_ratio,
        }
    }

    /// The integrand at one point, times `weight`. With `gains`, adds each class's polynomial to those.
    fn at(&self, t: f64, s: f64, weight: f64, gains: Option<&mut [Features]>) -> f64 {
        // For each class: e^(-sN) - 1 for its count, the mean of e^(-sN), and its tilted chance.
        let tilt = |class: &Class| {
            let chance = if class.falls { 1.0 - t * class.chance } else { t * class.chance };
            let (kept, lost) = ((-s * class.count).exp(), (-s * class.count).exp_m1());
            let factor = (1.0 - chance + chance * kept).max(f64::MIN_POSITIVE);
            let logarithm = if factor < 0.5 { factor.ln() } else { (chance * lost).ln_1p() };
            [
                kept,
                lost,
                factor,
                logarithm,
                if chance == 1.0 { 1.0 } else { chance * kept / factor },
            ]
        };
        let tilts: Vec<[f64; 5]> = self.all.iter().map(tilt).collect();
        // The tilted means of N, S and W, and what their covariances add to N·W - S².
        let ([mut n, mut sum, mut w], mut spread, mut logarithm) =
            (self.always, 0.0, -s * self.always[0]);
        for (Class { count, features, .. }, &[.., of_factor, chance]) in self.all.iter().zip(&tilts)
        {
            (n, sum, w) = (
                n + chance * count * features[0],
                sum + chance * features[1],
                w + chance * features[2],
            );
            spread += chance * (1.0 - chance) * (count * features[2] - features[3]);
            logarithm += features[0] * of_factor;
        }
        let (kernel, mean) = match self.statistic {
            Statistic::Ratio => (1.0, sum),
            Statistic::Variance { is_sample } => {
                (if is_sample { s.exp_m1() } else { s }, n * w - sum * sum + spread)
            }
        };
        let weight = weight * kernel * logarithm.exp();
        for ((class, &[kept, lost, factor, _, chance]), gain) in
            self.all.iter().zip(&tilts).zip(gains.into_iter().flatten())
        {
            // The mean over the others without the player's rows, and what those add to it.
            let (count, others) = (class.count, n - chance * class.count);
            let (without, added) = match self.statistic {
                Statistic::Ratio => ([sum, -chance, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0]),
                Statistic::Variance { .. } => (
                    [
                        others * w - sum * sum + spread,
                        2.0 * chance * sum,
                        -chance * (others + (1.0 - chance) * count),
                        chance * (1.0 - 2.0 * chance),
                    ],
                    [count * w, -2.0 * sum, others + (1.0 - chance) * count, 2.0 * chance - 1.0],
                ),
            };
            (0..4).for_each(|at| {
                gain[at] += weight / factor * (kept * added[at] + lost * without[at])
            });
        }
        weight * mean
    }

    fn over(&self, points: &Points, mut gains: Option<&mut [Features]>) -> f64 {
        let rates =
            points.rates.into_iter().zip(points.weights).filter(|(_, weight)| *weight != 0.0);
        rates.map(|(s, weight)| self.at(points.present, s, weight, gains.as_deref_mut())).sum()
    }

    /// The mean worth.
    pub fn mean(&self) -> f64 {
        let extent = self.extent();
        if extent.total == 0.0 {
            0.0
        } else {
            points::at(&extent, (1.0, 1.0)).iter().map(|points| self.over(points, None)).sum()
        }
    }

    /// None if the classes are too many.
    pub fn values(&self, options: &Options) -> Result<Option<Shares<f64>>> {
        let points = points::all(&self.extent(), options.measure);
        if (points.len() * self.all.len()) as f64 > WORK_PER_NODE * options.max_nodes as f64 {
            return Ok(None);
        }
        let integrate = |points: &[Points]| {
            let mut gains = vec![[0.0; 4]; self.all.len()];
            points.iter().try_for_each(|points| {
                options.check_interrupt().map(|()| _ = self.over(points, Some(&mut gains)))
            })?;
            Ok(gains)
        };
        let mut gains = vec![[0.0; 4]; self.all.len()];
        for more in points
            .par_chunks(points.len().div_ceil(16))
            .map(integrate)
            .collect::<Result<Vec<Vec<Features>>>>()?
        {
            gains
                .as_flattened_mut()
                .iter_mut()
                .zip(more.as_flattened())
                .for_each(|(gain, more)| *gain += more);
        }
        let players =
            by_player(self.rows).filter_map(|rows| Some((rows[0].player()?, self.sides(rows).1)));
        let value = |((player, [_, sum, squares]), &place): ((u32, Sums), &u32)| {
            let (class, gain) = (&self.all[place as usize], gains[place as usize]);
            let gain = gain[0] + gain[1] * sum + gain[2] * squares + gain[3] * sum * sum;
            (player, gain * if class.falls { -class.chance } else { class.chance })
        };
        let mut values = Vec::with_capacity(self.places.len());
        values.extend(players.zip(&self.places).map(value));
        Ok(Some(values))
    }
}
