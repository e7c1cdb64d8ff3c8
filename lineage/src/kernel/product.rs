//! The mean of a product that has a factor for each row that is present.
//!
//! Give each row a *mark* of its own, which is set with the probability 1 - w. Then the mean of the
//! product of the w is the probability that no present row is marked, and that is a lineage like any
//! other. Its circuit is a polynomial, so w may be any complex number.
//!
//! ```text
//! u if a & b,  v if a & c      →      !(a & b & mark(u)  |  a & c & mark(v))
//! ```

use multiversion::multiversion;
use rayon::prelude::*;

use super::fold::Colours;
use super::pass::Pass;
use super::{Program, Shapes};
use crate::circuit::complex::{Complex, Complexes};
use crate::circuit::field::{Block, Field, LANES, Odds};
use crate::compile::{Target, compile};
use crate::{Error, Formula, Node, Options, Result};

/// Sums are taken over this many runs of blocks, whatever the number of threads.
const TASKS: usize = 8;
/// A product takes about this many times the passes of a lineage, so its circuit must be smaller.
const PASSES: u64 = 100;

pub(crate) struct Product {
    program: Program,
    /// Each player with its class, ascending.
    players: Vec<(u32, u32)>,
    /// For each class of marks, its colour.
    colours: Vec<Option<u32>>,
}

/// A block of points at which to take the mean's derivatives.
pub(crate) struct Factors {
    /// The probability of each player.
    pub present: Block<LANES>,
    /// For each colour, 1 - w as `yes` and w as `no`.
    pub marks: Vec<Odds<Complexes>>,
    /// The derivatives are multiplied by these, and the real parts are summed.
    pub weights: Complexes,
}

impl Product {
    /// For rows that are each a condition and a colour, and 0 where `gate` fails. The variables of
    /// `formula` are below `players`.
    pub fn new(
        formula: &Formula,
        players: u32,
        gate: Node,
        rows: impl Iterator<Item = (Node, u32)>,
        options: &Options,
    ) -> Result<Self> {
        let (mut roots, of): (Vec<Node>, Vec<u32>) = rows.unzip();
        roots.push(gate);
        let mut local = Formula::new();
        let mut roots =
            formula.copy_all(&roots, &mut local, |player| Node::variable(player as u32));
        for (root, mark) in roots[..of.len()].iter_mut().zip(players..) {
            let is_and = root.is_gate() && !root.is_negated();
            let parts = if is_and { local.gates[root.index()].to_vec() } else { vec![*root] };
            *root = !local.and(parts.into_iter().chain([Node::variable(mark)]));
        }
        let root = local.and(roots);
        let smaller = options.clone().max_nodes(options.max_nodes / PASSES);
        let (graph, root) =
            compile(&local, root, Target::Exact, &smaller).map_err(|error| match error {
                Error::TooManyNodes { .. } => Error::TooManyNodes { limit: options.max_nodes },
                other => other,
            })?;
        let colours = Colours { from: players as usize, of: of.clone() };
        let folded = Shapes::fold_coloured(&graph, root, colours);
        let (mut all, program) = (folded.players(), folded.program);
        let mut colours = vec![None; program.sizes.len()];
        for (mark, class) in all.split_off(all.partition_point(|entry| entry.0 < players)) {
            colours[class as usize] = Some(of[(mark - players) as usize]);
        }
        Ok(Self { program, players: all, colours })
    }

    pub fn players(&self) -> usize {
        self.players.len()
    }

    /// About how many multiplications one block takes.
    pub fn work(&self) -> f64 {
        self.program.work()
    }

    /// The weighted sum of the means themselves over some blocks.
    pub fn mean(&self, blocks: impl Iterator<Item = Factors>, options: &Options) -> Result<f64> {
        let mut pass = Pass::new(&self.program, options);
        blocks.map(|block| Ok(weigh(run(self, &mut pass, &block)?, &block.weights))).sum()
    }

    /// The largest derivative in a block, whatever its weights.
    pub fn slope(&self, block: &Factors, options: &Options) -> Result<f64> {
        let mut pass = Pass::new(&self.program, options);
        run(self, &mut pass, block)?;
        let of_players = pass.derivatives.iter().zip(&self.colours).filter(|pair| pair.1.is_none());
        Ok(of_players
            .flat_map(|derivative| derivative.0.as_flattened())
            .fold(0.0, |most, derivative| derivative.abs().max(most)))
    }

    /// For each player, the weighted sum of its derivatives over the blocks that `blocks` gives for
    /// the numbers below `count`.
    pub fn integrate<I: IntoIterator<Item = Factors>>(
        &self,
        count: usize,
        blocks: impl Fn(usize) -> Result<I> + Sync,
        options: &Options,
    ) -> Result<Vec<(u32, f64)>> {
        let task = |task: usize| {
            let (mut pass, mut sums) =
                (Pass::new(&self.program, options), vec![0.0; self.colours.len()]);
            for number in (task..count).step_by(TASKS) {
                for block in blocks(number)? {
                    run(self, &mut pass, &block)?;
                    sums.iter_mut()
                        .zip(&pass.derivatives)
                        .for_each(|(sum, &derivative)| *sum += weigh(derivative, &block.weights));
                }
            }
            Ok(sums)
        };
        let sums: Vec<Vec<f64>> = (0..TASKS).into_par_iter().map(task).collect::<Result<_>>()?;
        let value = |class: u32| sums.iter().map(|of_part| of_part[class as usize]).sum();
        Ok(self.players.iter().map(|&(player, class)| (player, value(class))).collect())
    }
}

#[inline]
fn weigh(numbers: Complexes, weights: &Complexes) -> f64 {
    (0..LANES).map(|at| numbers[0][at] * weights[0][at] - numbers[1][at] * weights[1][at]).sum()
}

#[multiversion(targets("x86_64+avx2"))]
fn run(product: &Product, pass: &mut Pass<'_, Complexes>, block: &Factors) -> Result<Complexes> {
    let player = Complex.odds([block.present, [0.0; LANES]]);
    let point =
        |class: usize| product.colours[class].map_or(player, |colour| block.marks[colour as usize]);
    Ok(pass.run(&Complex, point, None)?.yes)
}
