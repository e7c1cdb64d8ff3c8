//! Values from a truth table, 64 sets of players to a word.
//!
//! A player's gain on the sets of k others is the number of models of size k + 1 that have it, less the number of
//! models of size k that lack it. Those gains are then [weighed](crate::kernel::weigh).
//!
//! ```text
//! a | b     models {a}, {b}, {a, b}   →   a gains 1 - 0 on the empty set, and 1 - 1 on {b}
//! ```

use num_bigint::BigInt;
use num_rational::BigRational;

use crate::kernel::weigh;
use crate::{Error, Formula, Node, Options, Result};

const MAX_PLAYERS: usize = 26;

/// Within a word, the sets that have player 0, player 1 and so on.
const COLUMNS: [u64; 6] = [
    0xaaaa_aaaa_aaaa_aaaa,
    0xcccc_cccc_cccc_cccc,
    0xf0f0_f0f0_f0f0_f0f0,
    0xff00_ff00_ff00_ff00,
    0xffff_0000_ffff_0000,
    0xffff_ffff_0000_0000,
];

/// The value of each of the variables `0..n` of `root`.
pub(crate) fn values(
    formula: &Formula,
    root: Node,
    n: usize,
    options: &Options,
) -> Result<Vec<BigRational>> {
    if n > MAX_PLAYERS {
        return Err(Error::Limit(format!(
            "enumeration is limited to {MAX_PLAYERS} players, and this has {n}; use the method compile"
        )));
    }
    let mut of_size = [0u64; 7];
    (0..1u64 << n.min(6)).for_each(|set| of_size[set.count_ones() as usize] |= 1 << set);
    // The models of each size, and those of them that have each player.
    let (mut models, mut having) = (vec![0i64; n + 7], vec![vec![0i64; n + 7]; n]);
    let mut gates = vec![u64::MAX; formula.gates.len()];
    for word in 0..1u64 << n.saturating_sub(6) {
        options.check_interrupt()?;
        let column =
            |i: usize| if i < 6 { COLUMNS[i] } else { (word >> (i - 6) & 1).wrapping_neg() };
        let read = |gates: &[u64], node: Node| {
            let bits = if node.is_variable() { column(node.index()) } else { gates[node.index()] };
            if node.is_negated() { !bits } else { bits }
        };
        for (gate, inputs) in formula.gates.iter().enumerate() {
            gates[gate] = inputs.iter().fold(u64::MAX, |all, &input| all & read(&gates, input));
        }
        for (size, mask) in (word.count_ones() as usize..).zip(of_size) {
            let found = read(&gates, root) & mask;
            models[size] += i64::from(found.count_ones());
            for (player, counts) in having.iter_mut().enumerate() {
                counts[size] += i64::from((found & column(player)).count_ones());
            }
        }
    }
    let value = |with: &Vec<i64>| {
        let gains: Vec<BigInt> =
            (0..n).map(|k| (with[k + 1] - (models[k] - with[k])).into()).collect();
        weigh(&gains, options.measure)
    };
    Ok(having.iter().map(value).collect())
}
