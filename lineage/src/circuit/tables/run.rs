//! The arithmetic of elimination: multiply-adds over lanes.

use super::layout::{Level, Product, Tables};
use crate::circuit::field::{Field, Odds};
use crate::{Options, Result};

/// The cells of all tables, and the derivative of the result by each.
pub(crate) struct Scratch<V> {
    cells: Vec<V>,
}

impl<V> Default for Scratch<V> {
    fn default() -> Self {
        Self { cells: Vec::new() }
    }
}

impl Tables {
    /// Those that a run holds at once.
    pub fn cells(&self) -> usize {
        2 * self.size
    }

    /// Returns the odds that some clause holds, and writes the derivative by each input.
    #[inline(always)]
    pub fn run<F: Field>(
        &self,
        field: &F,
        inputs: &[Odds<F::Value>],
        slopes: &mut [F::Value],
        scratch: &mut Scratch<F::Value>,
        options: &Options,
    ) -> Result<Odds<F::Value>> {
        if scratch.cells.len() < 2 * self.size {
            scratch.cells.resize(2 * self.size, field.zero());
        }
        let (values, adjoints) = scratch.cells.split_at_mut(self.size);
        slopes.fill(field.zero());
        let loops = self.levels.len() - 1;
        let (mut none, mut first_stale) = (field.zero(), 0);
        for turn in 0..1u64 << loops {
            options.check_interrupt()?;
            // The innermost loop is the lowest bit of `turn`, and the highest bit of `fixed`.
            let fixed = turn.reverse_bits().checked_shr(64 - loops as u32).unwrap_or(0);
            for (depth, level) in self.levels.iter().enumerate().skip(first_stale) {
                level.forward(field, inputs, fixed, depth, values);
                adjoints[level.start..level.end].fill(field.zero());
            }
            // The result is a plain sum over the turns, so each turn can be differentiated at once.
            none = field.add(none, values[self.result]);
            adjoints[self.result] = field.one();
            first_stale = loops - (turn.trailing_ones() as usize).min(loops);
            for (depth, level) in self.levels.iter().enumerate().skip(first_stale).rev() {
                level.backward(field, slopes, fixed, depth, values, adjoints);
            }
        }
        let none = field.odds(none);
        Ok(Odds { yes: none.no, no: none.yes })
    }
}

impl Level {
    #[inline(always)]
    fn forward<F: Field>(
        &self,
        field: &F,
        inputs: &[Odds<F::Value>],
        fixed: u64,
        depth: usize,
        values: &mut [F::Value],
    ) {
        if let Some((input, cell)) = self.sliced {
            let odds = inputs[input];
            values[cell] = if fixed >> (depth - 1) & 1 == 1 { odds.yes } else { odds.no };
        }
        for &(input, cell) in &self.inputs {
            (values[cell], values[cell + 1]) = (inputs[input].no, inputs[input].yes);
        }
        for clause in &self.clauses {
            values[clause.start..clause.end].fill(field.one());
            if fixed & clause.loops == clause.needs {
                values[clause.zero] = field.zero();
            }
        }
        for product in &self.products {
            product.forward(field, values);
        }
    }

    /// The slopes are those of P(some clause holds), so the signs are the reverse of the adjoints'.
    #[inline(always)]
    fn backward<F: Field>(
        &self,
        field: &F,
        slopes: &mut [F::Value],
        fixed: u64,
        depth: usize,
        values: &[F::Value],
        adjoints: &mut [F::Value],
    ) {
        for product in self.products.iter().rev() {
            product.backward(field, values, adjoints);
        }
        for &(input, cell) in &self.inputs {
            slopes[input] = field.add(slopes[input], field.sub(adjoints[cell], adjoints[cell + 1]));
        }
        if let Some((input, cell)) = self.sliced {
            slopes[input] = if fixed >> (depth - 1) & 1 == 1 {
                field.sub(slopes[input], adjoints[cell])
            } else {
                field.add(slopes[input], adjoints[cell])
            };
        }
    }
}

impl Product {
    #[inline(always)]
    fn forward<F: Field>(&self, field: &F, values: &mut [F::Value]) {
        let (factors, out) = values[..self.end].split_at_mut(self.start);
        let (a, b) = (&factors[self.factors[0]..], &factors[self.factors[1]..]);
        let terms = 1usize << (self.summed.len() - 1);
        let mut at = [0, 0];
        for (done, cell) in out.iter_mut().enumerate() {
            let mut sum = field.mul(a[at[0]], b[at[1]]);
            let mut term = at;
            for done in 0..terms - 1 {
                advance(&mut term, &self.summed, done);
                sum = field.add(sum, field.mul(a[term[0]], b[term[1]]));
            }
            *cell = field.flush(sum);
            advance(&mut at, &self.kept, done);
        }
    }

    #[inline(always)]
    fn backward<F: Field>(&self, field: &F, values: &[F::Value], adjoints: &mut [F::Value]) {
        let (factors, out) = adjoints[..self.end].split_at_mut(self.start);
        let values = &values[..factors.len()];
        let terms = 1usize << (self.summed.len() - 1);
        let mut at = [0, 0];
        for (done, &adjoint) in out.iter().enumerate() {
            for done in 0..terms {
                let (a, b) = (self.factors[0] + at[0], self.factors[1] + at[1]);
                factors[a] = field.add(factors[a], field.mul(adjoint, values[b]));
                factors[b] = field.add(factors[b], field.mul(adjoint, values[a]));
                advance(&mut at, &self.summed, done);
            }
            advance(&mut at, &self.kept, done);
        }
    }
}

/// Moves the offsets on as a counter goes from `done` to `done + 1`.
#[inline(always)]
fn advance(offsets: &mut [usize; 2], flips: &[[usize; 2]], done: usize) {
    let flip = flips[done.trailing_ones() as usize];
    *offsets = [offsets[0] ^ flip[0], offsets[1] ^ flip[1]];
}
