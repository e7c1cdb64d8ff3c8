//! Which inputs *decide* a DNF in one draw, so that flipping the input flips the DNF.
//!
//! Where the DNF fails, an input decides it if some clause lacks only that input. Where it holds, an input
//! decides it if every clause that holds has the input, and no clause lacks only its opposite.
//!
//! ```text
//! (a & b) | (a & c)     with b alone: it fails, and a decides     with a, b, c: it holds, and only a decides
//! ```

use std::array::from_fn;

use smallvec::SmallVec;

use super::draws::{Bits, DRAWS, each, is_none, read, share};
use crate::circuit::field::{Block, LANES, Odds};
use crate::formula::Lists;
use crate::{Formula, Node};

/// A chance that no number of draws that can be made would meet.
const NEVER: f64 = 1e-12;

#[derive(Debug)]
pub(super) struct Clauses {
    all: Lists<Node>,
    /// Some of those that share no variable.
    disjoint: Vec<usize>,
}

impl Clauses {
    /// None unless `root` is an OR of ANDs that each have a variable at most once.
    pub fn new(formula: &Formula, root: Node, inputs: usize) -> Option<Self> {
        let terms = (root.is_gate() && root.is_negated()).then(|| &formula.gates[root.index()])?;
        let (mut all, mut disjoint) = (Lists::default(), Vec::new());
        let (mut is_taken, mut last_in) = (vec![false; inputs], vec![usize::MAX; inputs]);
        for (at, &term) in terms.iter().enumerate() {
            let is_and = term.is_gate() && term.is_negated();
            let clause = if is_and { &formula.gates[term.index()] } else { &[!term][..] };
            let mut is_new =
                |literal: &Node| std::mem::replace(&mut last_in[literal.index()], at) != at;
            if !clause.iter().all(|literal| literal.is_variable() && is_new(literal)) {
                return None;
            }
            if clause.iter().all(|literal| !is_taken[literal.index()]) {
                clause.iter().for_each(|literal| is_taken[literal.index()] = true);
                disjoint.push(at);
            }
            all.push(clause.iter().copied());
        }
        Some(Self { all, disjoint })
    }

    pub fn size(&self) -> usize {
        self.all.items().len()
    }

    /// Whether at every point two clauses that share nothing all but surely hold, so that no input decides.
    #[inline(always)]
    pub fn is_saturated(&self, inputs: &[Odds<Block<LANES>>]) -> bool {
        let (mut none, mut one) = ([1.0; LANES], [0.0; LANES]);
        for &clause in &self.disjoint {
            let mut holds = [1.0; LANES];
            for &literal in &self.all[clause] {
                let yes = inputs[literal.index()].signed(literal).yes;
                holds = from_fn(|i| holds[i] * yes[i]);
            }
            // Rounding these up keeps them a bound, and out of the slow subnormal numbers.
            one = from_fn(|i| (one[i] * (1.0 - holds[i]) + none[i] * holds[i]).max(1e-100));
            none = from_fn(|i| (none[i] * (1.0 - holds[i])).max(1e-100));
            if (0..LANES).all(|i| none[i] + one[i] < NEVER) {
                return true;
            }
        }
        false
    }

    /// Where the function holds, given its inputs.
    #[inline(always)]
    pub fn decide(&self, inputs: &[Bits], slopes: &mut [Block<LANES>]) -> Bits {
        // For each input: where a clause lacks only it. The input's own value tells the sign.
        let mut lacked = vec![[0; LANES]; inputs.len()];
        // For each draw, what the clauses that hold have in common; and where that is nothing.
        let mut common = vec![SmallVec::<[Node; 4]>::new(); LANES * DRAWS];
        let (mut any, mut settled) = ([0; LANES], [0; LANES]);
        for clause in self.all.iter() {
            let (mut holds, mut nearly) = ([u64::MAX; LANES], [0; LANES]);
            for &literal in clause {
                let literal_holds = read(inputs, literal);
                nearly = each(|i| nearly[i] & literal_holds[i] | holds[i] & !literal_holds[i]);
                holds = each(|i| holds[i] & literal_holds[i]);
            }
            for &literal in clause {
                let (holds, known) = (read(inputs, literal), &mut lacked[literal.index()]);
                *known = each(|i| known[i] | nearly[i] & !holds[i]);
            }
            let open = each(|i| holds[i] & !settled[i]);
            for (lane, draw) in members(open).take(if is_none(open) { 0 } else { usize::MAX }) {
                let shared = &mut common[lane * DRAWS + draw];
                match shared.is_empty() {
                    true => shared.extend_from_slice(clause),
                    false => shared.retain(|literal| clause.contains(literal)),
                }
                settled[lane] |= u64::from(shared.is_empty()) << draw;
            }
            any = each(|i| any[i] | holds[i]);
        }
        for ((slope, lacked), input) in slopes.iter_mut().zip(&lacked).zip(inputs) {
            let decides = each(|i| lacked[i] & !any[i]);
            *slope = from_fn(|i| share(decides[i] & !input[i]) - share(decides[i] & input[i]));
        }
        for (lane, draw) in members(each(|i| any[i] & !settled[i])) {
            for literal in &common[lane * DRAWS + draw] {
                let decides = share(!lacked[literal.index()][lane] & 1 << draw);
                slopes[literal.index()][lane] +=
                    if literal.is_negated() { -decides } else { decides };
            }
        }
        any
    }
}

/// The lane and the draw of each bit that is set.
#[inline(always)]
fn members(bits: Bits) -> impl Iterator<Item = (usize, usize)> {
    (0..LANES).flat_map(move |lane| {
        let rests =
            std::iter::successors(Some(bits[lane]), |rest| Some(rest & rest.wrapping_sub(1)));
        rests.take_while(|&rest| rest != 0).map(move |rest| (lane, rest.trailing_zeros() as usize))
    })
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::super::gates::Gates;
    use super::*;

    #[test]
    fn the_inputs_that_decide_are_those_whose_flip_shows() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(0);
        for _ in 0..200 {
            let (mut formula, mut clauses) = (Formula::new(), Vec::new());
            for _ in 0..random.random_range(2..9) {
                let (size, first) = (random.random_range(1..5), random.random_range(0..5));
                let literal = |at| Node::variable(at).negate_if(random.random_bool(0.3));
                clauses.push(formula.and((first..first + size).map(literal)));
            }
            let root = formula.or(clauses);
            let inputs: Vec<Bits> = (0..8).map(|_| random.random()).collect();
            let (mut found, mut flipped) = ([[0.0; LANES]; 8], [[0.0; LANES]; 8]);
            let holds = Clauses::new(&formula, root, 8).unwrap().decide(&inputs, &mut found);
            assert_eq!(holds, Gates::new(&formula, root, 8).decide(inputs, &mut flipped));
            assert_eq!(found, flipped);
        }
    }
}
