//! A flip computes only some cells. Whatever it passes over, its worths must be those of the flipped sets.

use rand::{Rng, SeedableRng};

use super::lanes::{Mask, WIDE, has};
use super::machine::Machine;
use super::state::State;
use crate::Node;
use crate::numbers::{Number, Operation};
use crate::sampler::Random;
use crate::terms::{Games, Term};

const PLAYERS: u32 = 180;

/// The players that a row needs, and its amount.
type Row = (Vec<u32>, u32);

/// Player 0 has a veto, the next three are hubs, and twenty more have a few rows each.
fn rows(random: &mut Random) -> Vec<Row> {
    let row = |own: u32| {
        let needs = vec![0, random.random_range(1..4), random.random_range(4..24), own];
        (needs, random.random_range(1..200))
    };
    (24..PLAYERS).map(row).collect()
}

/// The average, the sum of the amounts above it, and the average again where a hub is there too.
fn worths(rows: &[Row], is_present: impl Fn(u32) -> bool) -> [f64; 3] {
    let present = rows.iter().filter(|row| row.0.iter().all(|&player| is_present(player)));
    let amounts: Vec<u32> = present.map(|row| row.1).collect();
    let (sum, count) = (amounts.iter().sum::<u32>(), amounts.len() as u32);
    let above: u32 = amounts.iter().filter(|&&amount| amount * count > sum).sum();
    let average = f64::from(sum) / f64::from(count.max(1));
    [average, above.into(), if is_present(4) { average } else { 0.0 }]
}

fn terms(games: &mut Games, rows: &[Row]) -> [Term; 3] {
    let whole = |number: u32| Number::decimal(number.into(), 0);
    let row = |row: &Row| (games.and(row.0.iter().copied().map(Node::variable)), whole(row.1));
    let rows: Vec<(Node, Number)> = rows.iter().map(row).collect();
    let sum = games.sum_of_numbers(rows.clone());
    let count = games.sum_of_numbers(rows.iter().map(|row| (row.0, whole(1))));
    let average = games.binary(Operation::Divide, sum, count);
    let if_above = |(present, amount): (Node, Number)| {
        let bound = games.constant(amount.clone());
        let is_above = games.less(average, bound);
        (games.and([present, is_above]), amount)
    };
    let above: Vec<_> = rows.into_iter().map(if_above).collect();
    [average, games.sum_of_numbers(above), games.choice(Node::variable(4), average, Term::ZERO)]
}

#[test]
fn a_flip_gives_the_worths_of_the_flipped_sets() {
    for (seed, played) in (0..12).zip([0..1, 1..2, 2..3, 0..3].into_iter().cycle()) {
        let (random, mut games) = (&mut Random::seed_from_u64(seed), Games::new(PLAYERS).unwrap());
        let rows = rows(random);
        let terms = terms(&mut games, &rows);
        let machine = Machine::for_sampling(&games, &terms[played.clone()]);
        assert_eq!(machine.vetoes, 1 + usize::from(played == (2..3)));
        assert_eq!(machine.guards.is_empty(), !played.contains(&1));

        let (mut state, rate) =
            (State::<f64, WIDE>::new(&machine), [0.05, 0.2, 0.7][seed as usize % 3]);
        let mut draw =
            |_| (0..WIDE).fold(0, |mask, _| mask << 1 | Mask::from(random.random_bool(rate)));
        let mut present: Vec<Mask> = (0..PLAYERS).map(&mut draw).collect();
        present[0] |= Mask::MAX >> 8;
        state.assign(machine.players.iter().map(|player| present[player.0 as usize]));
        for is_updated in [false, true] {
            if is_updated {
                let changes: Vec<_> = (5..60).map(|place| (place, draw(place))).collect();
                for &(place, mask) in &changes {
                    present[machine.players[place as usize].0 as usize] = mask;
                }
                state.update(&changes);
            }
            state.find_dead_ends();
            for (place, &(flipped, _)) in machine.players.iter().enumerate() {
                let mut found: Vec<_> = (0..played.len()).map(|game| *state.worths(game)).collect();
                state.try_flip(place, |game, worths| found[game] = *worths);
                for lane in 0..WIDE {
                    let is_present =
                        |player| has(present[player as usize], lane) != (player == flipped);
                    for (found, right) in
                        found.iter().zip(&worths(&rows, is_present)[played.clone()])
                    {
                        assert!(
                            (found[lane] - right).abs() < 1e-9,
                            "seed {seed}, player {flipped}"
                        );
                    }
                }
            }
        }
    }
}
