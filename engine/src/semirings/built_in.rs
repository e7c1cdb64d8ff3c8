//! The semirings that every session has.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use rustc_hash::FxHashMap;
use shapql_datasets::quoting::identifier;

use super::{Provenance, Semiring, Token, Tokens, Written};
use crate::ErrorKind;
use crate::error::{Outcome, fail};

/// Players in ascending order, with a coefficient. One that is too large stays at the most that fits.
type Monomial = (Vec<u32>, u64);

/// Polynomials, or with `WHY` those without coefficients, powers and monomials that contain another.
struct Polynomials<const WHY: bool>;

/// Drops the sets that contain another.
fn minimal(mut sets: Vec<Monomial>) -> Vec<Monomial> {
    sets.sort_by_key(|set| set.0.len());
    if sets.first().is_some_and(|set| set.0.is_empty()) {
        return vec![(Vec::new(), 1)];
    }
    let mut counts = FxHashMap::<u32, usize>::default();
    sets.iter().flat_map(|set| &set.0).for_each(|&player| *counts.entry(player).or_default() += 1);
    // Each set that is kept is filed under its rarest player.
    let (mut kept, mut filed) = (Vec::<Monomial>::new(), FxHashMap::<u32, Vec<usize>>::default());
    for (set, _) in sets {
        let is_within = |&at: &usize| {
            kept[at].0.len() < set.len()
                && kept[at].0.iter().all(|player| set.binary_search(player).is_ok())
        };
        if !set.iter().filter_map(|player| filed.get(player)).flatten().any(is_within) {
            filed
                .entry(set.iter().copied().min_by_key(|player| counts[player]).unwrap_or(0))
                .or_default()
                .push(kept.len());
            kept.push((set, 1));
        }
    }
    kept
}

impl<const WHY: bool> Semiring for Polynomials<WHY> {
    type Value = Vec<Monomial>;
    const IS_IDEMPOTENT: bool = WHY;

    fn player(&self, player: Token) -> Self::Value {
        vec![(vec![player.variable], 1)]
    }

    fn sum(&self, terms: Vec<Self::Value>) -> Self::Value {
        let mut all: Vec<Monomial> = terms.into_iter().flatten().collect();
        all.sort_unstable();
        all.dedup_by(|next, kept| {
            kept.1 = kept.1.saturating_add(if next.0 == kept.0 { next.1 } else { 0 });
            next.0 == kept.0
        });
        if WHY { minimal(all) } else { all }
    }

    /// It is only ever a term of a sum, which puts it in order.
    fn product(&self, factors: Vec<Self::Value>) -> Self::Value {
        let times = |a: &Monomial, b: &Monomial| {
            let mut players = [&a.0[..], &b.0].concat();
            players.sort_unstable();
            players.dedup_by(|a, b| WHY && a == b);
            (players, a.1.saturating_mul(b.1))
        };
        factors.iter().fold(vec![(Vec::new(), 1)], |all, factor| {
            all.iter().flat_map(|a| factor.iter().map(move |b| times(a, b))).collect()
        })
    }

    fn size(&self, value: &Self::Value) -> [usize; 2] {
        [value.len(), value.iter().map(|set| set.0.len()).sum()]
    }
}

struct Count;

impl Semiring for Count {
    type Value = u64;

    fn player(&self, _: Token) -> u64 {
        1
    }

    fn sum(&self, terms: Vec<u64>) -> u64 {
        terms.into_iter().fold(0, u64::saturating_add)
    }

    fn product(&self, factors: Vec<u64>) -> u64 {
        factors.into_iter().fold(1, u64::saturating_mul)
    }
}

/// The best derivation, with its players. Of equally good ones it is that with the fewest, and then the first.
struct Best {
    /// The score of no player, and how another weight changes one.
    one: f64,
    times: fn(f64, f64) -> f64,
    /// Whether a higher score is better. A weight must then not be below 0.
    is_gain: bool,
}

impl Semiring for Best {
    type Value = Option<(f64, Vec<u32>)>;
    const IS_IDEMPOTENT: bool = true;

    fn player(&self, player: Token) -> Self::Value {
        Some((
            if self.is_gain && player.weight() < 0.0 { f64::NAN } else { player.weight() },
            vec![player.variable],
        ))
    }

    fn sum(&self, terms: Vec<Self::Value>) -> Self::Value {
        let cost = |score: f64| {
            if score.is_nan() {
                f64::NEG_INFINITY
            } else if self.is_gain {
                -score
            } else {
                score
            }
        };
        terms.into_iter().flatten().min_by(|a, b| {
            cost(a.0).total_cmp(&cost(b.0)).then_with(|| (a.1.len(), &a.1).cmp(&(b.1.len(), &b.1)))
        })
    }

    fn product(&self, factors: Vec<Self::Value>) -> Self::Value {
        let (scores, players): (Vec<f64>, Vec<_>) = factors.into_iter().collect::<Option<_>>()?;
        let mut players = players.concat();
        players.sort();
        Some((scores.into_iter().fold(self.one, self.times), players))
    }
}

fn list(items: &[ScalarValue], of: &DataType) -> ScalarValue {
    ScalarValue::List(ScalarValue::new_list_nullable(items, of))
}

fn names(players: &[u32], tokens: &dyn Tokens) -> Vec<String> {
    let mut names: Vec<String> =
        players.chunk_by(u32::eq).map(|copies| tokens.name(copies[0])).collect();
    names.sort_unstable();
    names
}

fn texts(names: Vec<String>) -> ScalarValue {
    list(&names.into_iter().map(ScalarValue::from).collect::<Vec<_>>(), &DataType::Utf8)
}

fn whole(count: u64) -> Outcome<i64> {
    count.try_into().or_else(|_| {
        fail(ErrorKind::Limit, "the number of derivations is too large: it is past 2^63")
    })
}

fn why(value: Vec<Monomial>, tokens: &dyn Tokens) -> Outcome<Vec<ScalarValue>> {
    let mut sets: Vec<_> = value.iter().map(|set| names(&set.0, tokens)).collect();
    sets.sort_unstable();
    Ok(vec![list(
        &sets.into_iter().map(texts).collect::<Vec<_>>(),
        &DataType::new_list(DataType::Utf8, true),
    )])
}

fn how(value: Vec<Monomial>, tokens: &dyn Tokens) -> Outcome<Vec<ScalarValue>> {
    let power = |copies: &[u32]| {
        // A group's name could pass for a number or an operator.
        let name = tokens.name(copies[0]);
        let is_plain = name.starts_with(|letter: char| letter.is_alphabetic() || letter == '_')
            && name.chars().all(|letter| letter.is_alphanumeric() || "_:.".contains(letter));
        let name = if is_plain { name } else { identifier(&name) };
        if copies.len() > 1 { format!("{name}^{}", copies.len()) } else { name }
    };
    let monomial = |(players, count): &Monomial| {
        let coefficient = Some(whole(*count)?).filter(|&number| number > 1 || players.is_empty());
        Ok(coefficient
            .iter()
            .map(i64::to_string)
            .chain(players.chunk_by(u32::eq).map(power))
            .collect::<Vec<_>>()
            .join("*"))
    };
    let text = value.iter().map(monomial).collect::<Outcome<Vec<_>>>()?.join(" + ");
    Ok(vec![if text.is_empty() { "0".into() } else { text.into() }])
}

fn best(value: Option<(f64, Vec<u32>)>, tokens: &dyn Tokens) -> Outcome<Vec<ScalarValue>> {
    Ok(match value {
        None => {
            vec![ScalarValue::Float64(None), ScalarValue::new_null_list(DataType::Utf8, true, 1)]
        }
        // What needs no player needs no clearance.
        Some((f64::NEG_INFINITY, players)) if players.is_empty() => {
            vec![0.0.into(), texts(Vec::new())]
        }
        Some((score, players)) if score.is_finite() => {
            vec![score.into(), texts(names(&players, tokens))]
        }
        Some(_) => {
            return fail(
                ErrorKind::Data,
                "the weights overflow a double, or one is below 0 where they are multiplied",
            );
        }
    })
}

pub(super) fn all() -> [(&'static str, Arc<dyn Provenance>); 6] {
    let names = DataType::new_list(DataType::Utf8, true);
    let scored = |one, times, is_gain| {
        Arc::new(Written(
            Best { one, times, is_gain },
            vec![DataType::Float64, names.clone()],
            best,
        ))
    };
    [
        (
            "why",
            Arc::new(Written(
                Polynomials::<true>,
                vec![DataType::new_list(names.clone(), true)],
                why,
            )),
        ),
        ("how", Arc::new(Written(Polynomials::<false>, vec![DataType::Utf8], how))),
        (
            "count",
            Arc::new(Written(Count, vec![DataType::Int64], |count, _| {
                Ok(vec![whole(count)?.into()])
            })),
        ),
        ("cheapest", scored(0.0, |a, b| a + b, false)),
        ("likeliest", scored(1.0, |a, b| a * b, true)),
        ("clearance", scored(f64::NEG_INFINITY, f64::max, false)),
    ]
}
