//! The columnar kernels on more players than have an exact rule of integration, against the definition. The players
//! are of four types, so that the definition is a sum over how many of each type are present.

use shapql_lineage::game::Number;
use shapql_lineage::game::columnar::{Columns, Metric, Row};
use shapql_lineage::{Measure, Node, Options, Solver};

/// The amounts, in descending order.
const AMOUNTS: [f64; 5] = [40.0, 11.0, 7.5, 4.0, -3.0];

/// So many players, each of whom brings the rows at some places of `AMOUNTS`, and takes some away.
struct Type {
    players: usize,
    brings: &'static [usize],
    takes: &'static [usize],
}

/// Of so many rows with each amount.
fn worth(metric: &Metric, counts: [usize; 5]) -> f64 {
    let n = counts.iter().sum::<usize>();
    let sum = |part: &dyn Fn(f64) -> f64| {
        counts.iter().zip(AMOUNTS).map(|(&count, amount)| count as f64 * part(amount)).sum::<f64>()
    };
    let from_the_top = |mut place: usize| {
        AMOUNTS[counts
            .iter()
            .position(|&count| place.checked_sub(count).map(|rest| place = rest).is_none())
            .unwrap()]
    };
    match metric {
        _ if n == 0 => 0.0,
        Metric::Ratio => sum(&|amount| amount) / n as f64,
        Metric::Max => from_the_top(0),
        Metric::FirstRows(count) => (0..n.min(*count)).map(from_the_top).sum(),
        Metric::Variance { is_sample } => {
            let mean = sum(&|amount| amount) / n as f64;
            sum(&|amount| (amount - mean).powi(2)) / (n - usize::from(*is_sample)).max(1) as f64
        }
        Metric::Quantile(fraction) => {
            let place = (1.0 - fraction.to_f64()) * (n - 1) as f64;
            let [high, low] = [place.floor(), place.ceil()].map(|at| from_the_top(at as usize));
            high + (low - high) * place.fract()
        }
    }
}

/// The Shapley and the Banzhaf value of a player of each type.
fn by_definition(metric: &Metric, types: &[Type; 4], fixed: &[usize]) -> [[f64; 2]; 4] {
    let n: usize = types.iter().map(|kind| kind.players).sum();
    let ln_factorials: Vec<f64> = (0..=n)
        .scan(0.0, |sum, k| {
            *sum += (k.max(1) as f64).ln();
            Some(*sum)
        })
        .collect();
    let ln_choose = |n: usize, k: usize| ln_factorials[n] - ln_factorials[k] - ln_factorials[n - k];
    let strides: Vec<usize> =
        (0..=4).map(|at| types[..at].iter().map(|kind| kind.players + 1).product()).collect();
    let present = |cell: usize| -> [usize; 4] {
        std::array::from_fn(|at| cell % strides[at + 1] / strides[at])
    };
    let worth_of = |cell: usize| {
        let mut counts = [0; 5];
        fixed.iter().for_each(|&at| counts[at] += 1);
        for (kind, present) in types.iter().zip(present(cell)) {
            kind.brings.iter().for_each(|&at| counts[at] += present);
            kind.takes.iter().for_each(|&at| counts[at] += kind.players - present);
        }
        worth(metric, counts)
    };
    let (worths, mut values): (Vec<f64>, _) =
        ((0..strides[4]).map(worth_of).collect(), [[0.0; 2]; 4]);
    for (cell, worth) in worths.iter().enumerate() {
        let present = present(cell);
        let ln_sets: f64 =
            types.iter().zip(present).map(|(kind, present)| ln_choose(kind.players, present)).sum();
        for at in (0..4).filter(|&at| present[at] < types[at].players) {
            let gain = (worths[cell + strides[at]] - worth)
                * (types[at].players - present[at]) as f64
                / types[at].players as f64;
            values[at][0] +=
                gain * (ln_sets - ln_choose(n - 1, present.iter().sum())).exp() / n as f64;
            values[at][1] += gain * (ln_sets - (n - 1) as f64 * 2f64.ln()).exp();
        }
    }
    values
}

fn check(metrics: &[Metric], types: [Type; 4], fixed: &[usize]) {
    let row = |presence, at: &usize| Row { presence, amount: AMOUNTS[*at], ..Row::default() };
    let (mut rows, mut type_of): (Vec<Row>, Vec<usize>) =
        (fixed.iter().map(|at| row(Node::TRUE, at)).collect(), Vec::new());
    for (at, kind) in
        types.iter().enumerate().flat_map(|kind| std::iter::repeat_n(kind, kind.1.players))
    {
        let player = Node::variable(type_of.len() as u32);
        rows.extend(
            kind.brings
                .iter()
                .map(|at| row(player, at))
                .chain(kind.takes.iter().map(|at| row(!player, at))),
        );
        type_of.push(at);
    }
    for metric in metrics {
        let truths = by_definition(metric, &types, fixed);
        for (side, measure) in [Measure::Shapley, Measure::Banzhaf].into_iter().enumerate() {
            rows.sort_by(|a, b| b.amount.total_cmp(&a.amount));
            let columns = Columns::new(metric, &mut rows);
            let ends = [false, true].map(|with_all| columns.worth(with_all));
            let solved = columns
                .values(0.0, ends, &Solver::new(Options::default().measure(measure)))
                .unwrap();
            let (values, _) = solved.unwrap_or_else(|| panic!("{metric:?} has no kernel"));
            for (player, &at) in (0..).zip(&type_of) {
                let (found, truth) = (
                    values.iter().find(|share| share.0 == player).map_or(0.0, |share| share.1),
                    truths[at][side],
                );
                assert!(
                    (found - truth).abs() <= 1e-9 * truth.abs() + 4e-14,
                    "{metric:?} {measure:?} type {at}: {found}, not {truth}"
                );
            }
        }
    }
}

fn quantile(hundredths: i128) -> Metric {
    Metric::Quantile(Number::decimal(hundredths, -2))
}

const VARIANCES: [Metric; 2] =
    [Metric::Variance { is_sample: true }, Metric::Variance { is_sample: false }];

fn of_type(players: usize, brings: &'static [usize], takes: &'static [usize]) -> Type {
    Type { players, brings, takes }
}

#[test]
fn rows_that_arrive_or_leave() {
    let types = || {
        [
            of_type(90, &[1], &[]),
            of_type(3, &[0], &[]),
            of_type(50, &[], &[3]),
            of_type(4, &[], &[4]),
        ]
    };
    let metrics =
        [quantile(50), quantile(95), quantile(3), Metric::Max, Metric::FirstRows(7), Metric::Ratio];
    check(&[&metrics[..], &VARIANCES].concat(), types(), &[]);
    check(&[quantile(50), Metric::FirstRows(3), VARIANCES[0].clone()], types(), &[2, 2, 4]);
}

#[test]
fn rows_that_are_updated() {
    let types = [
        of_type(120, &[1], &[3]),
        of_type(12, &[4], &[0]),
        of_type(5, &[2], &[]),
        of_type(3, &[], &[2]),
    ];
    check(
        &[quantile(50), quantile(90), Metric::Max, Metric::Ratio, VARIANCES[0].clone()],
        types,
        &[],
    );
}

#[test]
fn groups_of_rows() {
    let types = [
        of_type(110, &[1, 3], &[2]),
        of_type(14, &[4], &[0, 1, 1]),
        of_type(5, &[2, 0], &[]),
        of_type(2, &[], &[4, 4]),
    ];
    check(&[&[Metric::Max, Metric::Ratio][..], &VARIANCES].concat(), types, &[]);
}

#[test]
fn many_rows_of_one_table() {
    let types = || {
        [
            of_type(12_000, &[3], &[]),
            of_type(2, &[0], &[]),
            of_type(1, &[1], &[]),
            of_type(1, &[4], &[]),
        ]
    };
    check(
        &[quantile(50), Metric::FirstRows(10), Metric::Ratio, VARIANCES[0].clone()],
        types(),
        &[],
    );
}
