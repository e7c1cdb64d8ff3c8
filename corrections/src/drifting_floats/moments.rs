//! What the statistics of some pairs (y, x) need to know of them. A single number is a pair with itself.

/// Those of two sets of pairs are merged by the formula of Chan, Golub and LeVeque.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Moments {
    count: f64,
    /// The sum of y, and what its additions have rounded away.
    sum: [f64; 2],
    /// One of the pairs. The means are distances from it, so that large numbers keep their last digits.
    origin: [f64; 2],
    mean: [f64; 2],
    /// The sums of the squared distances from the means, and of their products.
    squares: [f64; 2],
    products: f64,
}

impl Moments {
    pub const NUMBERS: usize = 10;

    pub fn of(y: f64, x: f64) -> Self {
        // An infinity has no distance from itself.
        let spread = [y * 0.0, x * 0.0].map(f64::abs);
        Self {
            count: 1.0,
            sum: [y, 0.0],
            origin: [y, x],
            mean: [0.0; 2],
            squares: spread,
            products: spread[0] + spread[1],
        }
    }

    pub fn merged(self, other: Self) -> Self {
        if self.count == 0.0 || other.count == 0.0 {
            return if self.count == 0.0 { other } else { self };
        }
        let count = self.count + other.count;
        let gap = [0, 1].map(|side| {
            (other.origin[side] - self.origin[side]) + (other.mean[side] - self.mean[side])
        });
        let weight = self.count * other.count / count;
        let sum = self.sum[0] + other.sum[0];
        let added = sum - self.sum[0];
        let lost = (self.sum[0] - (sum - added)) + (other.sum[0] - added);
        Self {
            count,
            sum: [sum, if sum.is_finite() { self.sum[1] + other.sum[1] + lost } else { 0.0 }],
            origin: self.origin,
            mean: [0, 1].map(|side| self.mean[side] + gap[side] * other.count / count),
            squares: [0, 1].map(|side| {
                self.squares[side] + other.squares[side] + gap[side] * gap[side] * weight
            }),
            products: self.products + other.products + gap[0] * gap[1] * weight,
        }
    }

    pub fn to_numbers(self) -> [f64; Self::NUMBERS] {
        let Self { count, sum: [a, b], origin: [c, d], mean: [e, f], squares: [g, h], products } =
            self;
        [count, a, b, c, d, e, f, g, h, products]
    }

    pub fn from_numbers([count, a, b, c, d, e, f, g, h, products]: [f64; Self::NUMBERS]) -> Self {
        Self { count, sum: [a, b], origin: [c, d], mean: [e, f], squares: [g, h], products }
    }

    fn average(&self, side: usize) -> f64 {
        self.origin[side] + self.mean[side]
    }

    /// The covariance: of a population, or with 1 as `lost` of a sample.
    fn covariance(&self, lost: f64) -> Option<f64> {
        (self.count > lost).then(|| self.products / (self.count - lost))
    }

    fn slope(&self) -> Option<f64> {
        (self.squares[1] != 0.0).then(|| self.products / self.squares[1])
    }

    fn correlation(&self) -> Option<f64> {
        let spread = self.squares[0].sqrt() * self.squares[1].sqrt();
        (spread != 0.0).then(|| (self.products / spread).clamp(-1.0, 1.0))
    }
}

/// An aggregate as a function of the moments of at least one pair.
type OfMoments = fn(&Moments) -> Option<f64>;

/// DataFusion's aggregates by name.
const STATISTICS: &[(&str, OfMoments)] = &[
    ("sum", |pairs| Some(pairs.sum[0] + pairs.sum[1])),
    ("avg", |pairs| Some((pairs.sum[0] + pairs.sum[1]) / pairs.count)),
    ("var", |pairs| pairs.covariance(1.0)),
    ("var_pop", |pairs| pairs.covariance(0.0)),
    ("stddev", |pairs| pairs.covariance(1.0).map(f64::sqrt)),
    ("stddev_pop", |pairs| pairs.covariance(0.0).map(f64::sqrt)),
    ("covar_samp", |pairs| pairs.covariance(1.0)),
    ("covar_pop", |pairs| pairs.covariance(0.0)),
    ("corr", Moments::correlation),
    ("regr_slope", Moments::slope),
    ("regr_intercept", |pairs| Some(pairs.average(0) - pairs.slope()? * pairs.average(1))),
    ("regr_r2", |pairs| pairs.correlation().map(|correlation| correlation * correlation)),
    ("regr_avgy", |pairs| Some(pairs.average(0))),
    ("regr_avgx", |pairs| Some(pairs.average(1))),
    ("regr_syy", |pairs| Some(pairs.squares[0])),
    ("regr_sxx", |pairs| Some(pairs.squares[1])),
    ("regr_sxy", |pairs| Some(pairs.products)),
];

/// A place in [`STATISTICS`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Statistic(usize);

impl Statistic {
    pub fn named(name: &str) -> Option<Self> {
        STATISTICS.iter().position(|(known, _)| *known == name).map(Self)
    }

    pub fn of(self, pairs: &Moments) -> Option<f64> {
        STATISTICS[self.0].1(pairs).filter(|_| pairs.count > 0.0)
    }
}
