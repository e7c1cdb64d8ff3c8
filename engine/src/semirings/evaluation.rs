//! The least solution of the equations that derivations make.
//!
//! The rows of a recursion are taken so that each follows those that it uses. What is left then has a cycle, and
//! is gone over until nothing changes.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use rayon::prelude::*;

use super::{Semiring, Token, Tokens};
use crate::ErrorKind;
use crate::columns::Groups;
use crate::error::{Outcome, fail};

/// Of all elements that are made for a statement: their terms, and the numbers in those.
const MAX_SIZE: usize = 50_000_000;
/// The same for a row that lies on a cycle, which is gone over again and again.
const MAX_SIZE_IN_A_CYCLE: usize = 200_000;

/// Each derivation is what it uses, as often as it does: players, and from `first_row` on rows of recursions.
pub(crate) struct Derivations<'a> {
    pub answers: Vec<Vec<&'a [u32]>>,
    pub rows: Vec<Vec<&'a [u32]>>,
    pub first_row: u32,
    pub tokens: &'a dyn Tokens,
    pub interrupt: &'a AtomicBool,
}

fn too_large<T>() -> Outcome<T> {
    fail(
        ErrorKind::Limit,
        "the provenance is too large to write; use SEMIRING count or cheapest, fewer players, or EXPLAIN SHAPLEY",
    )
}

impl Derivations<'_> {
    fn rows_in<'a>(&'a self, all: &'a [&[u32]]) -> impl Iterator<Item = usize> + Clone {
        all.iter()
            .copied()
            .flatten()
            .filter_map(|variable| Some(variable.checked_sub(self.first_row)? as usize))
    }

    /// The rows that some answer uses.
    fn needed(&self) -> Vec<usize> {
        let (mut seen, mut pending): (_, Vec<usize>) = (
            vec![false; self.rows.len()],
            self.answers.iter().flat_map(|answer| self.rows_in(answer)).collect(),
        );
        while let Some(row) = pending.pop() {
            if !std::mem::replace(&mut seen[row], true) {
                pending.extend(self.rows_in(&self.rows[row]));
            }
        }
        (0..seen.len()).filter(|&row| seen[row]).collect()
    }

    fn sum<S: Semiring>(
        &self,
        semiring: &S,
        all: &[&[u32]],
        rows: &[S::Value],
        spent: &AtomicUsize,
    ) -> Outcome<S::Value> {
        let product = |uses: &&[u32]| {
            if self.interrupt.load(Ordering::Relaxed) {
                return Err(shapql_lineage::Error::Interrupted.into());
            }
            let factor = |&variable: &u32| match variable.checked_sub(self.first_row) {
                Some(row) => rows[row as usize].clone(),
                None => semiring.player(Token { variable, all: self.tokens }),
            };
            let factors: Vec<S::Value> = uses.iter().map(factor).collect();
            let times = |[a, x]: [usize; 2], [b, y]: [usize; 2]| {
                [a.saturating_mul(b), a.saturating_mul(y).saturating_add(b.saturating_mul(x))]
            };
            let size = factors.iter().map(|factor| semiring.size(factor)).fold([1, 0], times)[1]
                .min(MAX_SIZE);
            if spent.fetch_add(size, Ordering::Relaxed) + size >= MAX_SIZE {
                too_large()
            } else {
                Ok(semiring.product(factors))
            }
        };
        Ok(semiring.sum(all.iter().map(product).collect::<Outcome<_>>()?))
    }

    /// The element of each answer.
    pub(super) fn evaluate<S: Semiring>(&self, semiring: &S) -> Outcome<Vec<S::Value>> {
        let (needed, count, spent) = (self.needed(), self.rows.len(), AtomicUsize::new(0));
        let users = Groups::new(
            count,
            needed
                .iter()
                .flat_map(|&row| self.rows_in(&self.rows[row]).map(move |used| (used as u32, row))),
        );
        let (mut values, mut waits) = (vec![semiring.sum(Vec::new()); count], vec![0; count]);
        needed.iter().for_each(|&row| waits[row] = self.rows_in(&self.rows[row]).count());
        let mut ready: Vec<usize> = needed.iter().copied().filter(|&row| waits[row] == 0).collect();
        while let Some(row) = ready.pop() {
            values[row] = self.sum(semiring, &self.rows[row], &values, &spent)?;
            for &user in users.get(row as u32) {
                waits[user] -= 1;
                ready.extend((waits[user] == 0).then_some(user));
            }
        }
        let mut pending: VecDeque<usize> =
            needed.into_iter().filter(|&row| waits[row] > 0).collect();
        if !pending.is_empty() && !S::IS_IDEMPOTENT {
            return fail(
                ErrorKind::Data,
                "the provenance is infinite: the recursion has a cycle, and so an answer has endless derivations; SEMIRING why and cheapest allow cycles",
            );
        }
        // As in Bellman and Ford's method, no row changes more often than there are rows.
        let (mut changes, most) = (vec![0; count], pending.len() + 1);
        while let Some(row) = pending.pop_front() {
            waits[row] = 0;
            let value = semiring.sum(vec![
                values[row].clone(),
                self.sum(semiring, &self.rows[row], &values, &spent)?,
            ]);
            if semiring.size(&value)[1] > MAX_SIZE_IN_A_CYCLE {
                return too_large();
            } else if value != values[row] {
                (values[row], changes[row]) = (value, changes[row] + 1);
                if changes[row] > most {
                    return fail(
                        ErrorKind::Data,
                        "the provenance is infinite: each round of a cycle makes a derivation better",
                    );
                }
                pending.extend(
                    users
                        .get(row as u32)
                        .iter()
                        .filter(|&&user| std::mem::replace(&mut waits[user], 1) == 0),
                );
            }
        }
        self.answers.par_iter().map(|answer| self.sum(semiring, answer, &values, &spent)).collect()
    }
}
