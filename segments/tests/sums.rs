//! The search on tables that are already sums: a forecast against what came.

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use shapql_segments::{Code, Comparison, Item, Limits, Part, Rows, Segment, State, find};

const SIZES: [Code; 4] = [12, 8, 6, 5];

fn segment(values: &[(usize, Code)]) -> Segment {
    Segment(
        values.iter().map(|&(item, start)| Comparison { item, start, end: start + 1 }).collect(),
    )
}

/// The segments that are found where all cells grow by a fifth, give or take, and the `causes` by their factors.
fn found(seed: u64, causes: &[(Segment, f64)]) -> Vec<Segment> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let (mut codes, mut states, mut amounts) = (Vec::new(), Vec::new(), Vec::new());
    for mut cell in 0..SIZES.iter().product() {
        let values = SIZES.map(|size| (cell % size, cell /= size).0);
        let forecast = random.random_range(2.0..5.0f64).exp();
        let factor: f64 = causes
            .iter()
            .filter(|(cause, _)| cause.holds(&values))
            .map(|(_, factor)| factor)
            .product();
        codes.extend([values, values].concat());
        states.extend([State::Before, State::After]);
        amounts.extend([forecast, forecast * factor * random.random_range(1.1..1.3)]);
    }
    let (items, parts) = (
        SIZES.map(|codes| Item { codes, ordered: 0 }),
        [Part { factor: 1.0, amounts, divisors: None }],
    );
    let rows = Rows { items: &items, codes: &codes, states: &states, parts: &parts };
    find(rows, Limits { segments: 5, depth: 3 }, &|| false).segments
}

#[test]
fn a_small_cause_is_found_beside_a_large_one_and_none_in_noise() {
    let (large, small) = (segment(&[(1, 3)]), segment(&[(0, 7), (1, 2), (2, 4)]));
    for seed in 0..10 {
        assert_eq!(
            found(seed, &[(large.clone(), 0.6), (small.clone(), 0.2)]),
            [large.clone(), small.clone()],
            "{seed}"
        );
        assert_eq!(found(seed, &[]), [], "{seed}");
    }
}

#[test]
fn an_uneven_cause_is_listed_whole() {
    let (whole, worst) = (segment(&[(2, 1)]), segment(&[(2, 1), (3, 0)]));
    assert_eq!(found(0, &[(whole.clone(), 1.8), (worst, 3.0)]), [whole]);
}
