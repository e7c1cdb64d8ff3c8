//! Random functions, and their values by the definitions.

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use shapql_lineage::{BigInt, BigRational, Function, Measure, Options};

pub type Random = Xoshiro256PlusPlus;

pub fn seeded(seed: u64) -> Random {
    Random::seed_from_u64(seed)
}

pub enum Tree {
    Variable(usize),
    Not(Box<Tree>),
    And(Vec<Tree>),
    Or(Vec<Tree>),
}

impl Tree {
    pub fn random(random: &mut Random, n: usize, depth: usize) -> Self {
        let tree = if depth == 0 || random.random_bool(0.1) {
            Self::Variable(random.random_range(0..n))
        } else {
            let count = random.random_range(2..4);
            let parts = (0..count).map(|_| Self::random(random, n, depth - 1)).collect();
            if random.random() { Self::And(parts) } else { Self::Or(parts) }
        };
        if random.random_bool(0.25) { Self::Not(Box::new(tree)) } else { tree }
    }

    pub fn dnf(random: &mut Random, n: usize, clauses: usize, negation: f64) -> Self {
        let mut clause = || {
            let width = random.random_range(2..5);
            let mut literal = || {
                let variable = Self::Variable(random.random_range(0..n));
                if random.random_bool(negation) { Self::Not(Box::new(variable)) } else { variable }
            };
            Self::And((0..width).map(|_| literal()).collect())
        };
        Self::Or((0..clauses).map(|_| clause()).collect())
    }

    /// One of the kinds of function that take different paths through the compiler.
    pub fn any(random: &mut Random, n: usize) -> Self {
        let clauses = random.random_range(1..=2 * n);
        match random.random_range(0..5) {
            0 => Self::dnf(random, n, clauses, 0.0),
            1 => Self::dnf(random, n, clauses, 0.3),
            2 => Self::Not(Box::new(Self::dnf(random, n, clauses, 0.7))),
            3 => Self::random(random, n, 3),
            _ => Self::random(random, n, 6),
        }
    }

    fn holds(&self, set: usize) -> bool {
        match self {
            Self::Variable(v) => set >> v & 1 == 1,
            Self::Not(tree) => !tree.holds(set),
            Self::And(trees) => trees.iter().all(|tree| tree.holds(set)),
            Self::Or(trees) => trees.iter().any(|tree| tree.holds(set)),
        }
    }

    fn text(&self) -> String {
        let join = |trees: &[Self], by| trees.iter().map(Self::text).collect::<Vec<_>>().join(by);
        match self {
            Self::Variable(v) => format!("x{v}"),
            Self::Not(tree) => format!("!{}", tree.text()),
            Self::And(trees) => format!("({})", join(trees, " & ")),
            Self::Or(trees) => format!("({})", join(trees, " | ")),
        }
    }

    /// The function of exactly the variables `0..n`, in that order.
    pub fn function(&self, n: usize) -> Function {
        let all: String = (0..n).map(|v| format!(" & x{v}")).collect();
        Function::parse(&format!("0{all} | {}", self.text())).unwrap()
    }

    pub fn table(&self, n: usize) -> Table {
        Table((0..1 << n).map(|set| self.holds(set)).collect())
    }
}

/// A function's value on each set of players.
#[derive(PartialEq, Debug)]
pub struct Table(pub Vec<bool>);

impl Table {
    pub fn of(function: &Function) -> Self {
        let sets = 0..1usize << function.variable_count();
        Self(sets.map(|set| function.evaluate(|v| set >> v & 1 == 1)).collect())
    }

    fn players(&self) -> usize {
        self.0.len().ilog2() as usize
    }

    pub fn counts(&self) -> Vec<BigInt> {
        let mut counts = vec![0; self.players() + 1];
        (0..self.0.len())
            .for_each(|set| counts[set.count_ones() as usize] += i64::from(self.0[set]));
        counts.into_iter().map(BigInt::from).collect()
    }

    pub fn value(&self, player: usize, measure: Measure) -> BigRational {
        let n = self.players() as i128;
        let factorial = |k: i128| (1..=k).product::<i128>();
        let weights: Vec<i128> = (0..n).map(|k| factorial(k) * factorial(n - 1 - k)).collect();
        let (mut sum, mut total) = (0, 0);
        for set in (0..self.0.len()).filter(|set| set >> player & 1 == 0) {
            let weight =
                if measure == Measure::Shapley { weights[set.count_ones() as usize] } else { 1 };
            sum += weight * (i128::from(self.0[set | 1 << player]) - i128::from(self.0[set]));
            total += weight;
        }
        BigRational::new(sum.into(), total.into())
    }

    pub fn values(&self, measure: Measure) -> Vec<BigRational> {
        (0..self.players()).map(|player| self.value(player, measure)).collect()
    }
}

pub fn fractions(function: &Function, options: &Options) -> Vec<BigRational> {
    let values = function.values(&options.clone().exact(true)).unwrap();
    let fraction = |v| values.get(v as u32).map(|value| value.fraction.clone().unwrap());
    (0..function.variable_count()).map(|v| fraction(v).unwrap_or_default()).collect()
}

pub fn doubles(function: &Function, options: &Options) -> Vec<f64> {
    let values = function.values(options).unwrap();
    (0..function.variable_count()).map(|v| values.get(v as u32).map_or(0.0, |v| v.value)).collect()
}

pub fn to_doubles(fractions: &[BigRational]) -> Vec<f64> {
    fractions.iter().map(|f| num_traits::ToPrimitive::to_f64(f).unwrap()).collect()
}

/// The bound that the manual promises.
#[track_caller]
pub fn assert_close(found: &[f64], expected: &[f64]) {
    assert_eq!(found.len(), expected.len());
    for (at, (found, expected)) in found.iter().zip(expected).enumerate() {
        let bound = 1e-9 * expected.abs() + 1e-15;
        assert!((found - expected).abs() <= bound, "variable {at}: {found:e}, not {expected:e}");
    }
}

pub fn shown<T: ToString>(values: &[T]) -> String {
    values.iter().map(T::to_string).collect::<Vec<_>>().join(" ")
}

pub fn dimacs(kind: &str, n: usize, clauses: &[Vec<i64>]) -> Function {
    let lines: String = clauses.iter().map(|clause| shown(clause) + " 0\n").collect();
    Function::parse(&format!("p {kind} {n} {}\n{lines}", clauses.len())).unwrap()
}

/// The join of two tables of `side` rows through `edges` random rows of a third.
pub fn bipartite(random: &mut Random, side: i64, edges: i64) -> Function {
    let mut end = || random.random_range(1..=side);
    let clauses: Vec<_> =
        (1..=edges).map(|edge| vec![end(), side + end(), 2 * side + edge]).collect();
    dimacs("dnf", (2 * side + edges) as usize, &clauses)
}

pub fn on_threads<T: Send>(threads: usize, work: impl FnOnce() -> T + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(work)
}
