//! The steps of a safe plan, over tables of codes in which each row has a lineage.
//!
//! ```text
//! emp           project onto dept       join with dept (1, Oslo): d1      project onto city
//! 1: e1         1: e1 | e2              1, Oslo: (e1 | e2) & d1           Oslo: (e1 | e2) & d1
//! 1: e2         2: e3
//! 2: e3
//! ```

use std::borrow::Cow;

use rustc_hash::FxHashMap;
use shapql_lineage::{Formula, Node};
use shapql_planner::Step;

use crate::columns::{Groups, MISSING};
use crate::error::Outcome;
use crate::runtime::Reservation;

/// About what a joined row takes, with its gate.
const PAIR_BYTES: usize = 48;

/// Rows of coded variables, each with its lineage.
#[derive(Default)]
pub(super) struct Relation {
    /// Each variable with its codes.
    pub columns: Vec<(usize, Vec<u32>)>,
    pub lineages: Vec<Node>,
}

impl Relation {
    fn has(&self, variable: usize) -> bool {
        self.columns.iter().any(|column| column.0 == variable)
    }

    pub fn column(&self, variable: usize) -> &[u32] {
        self.columns.iter().find(|column| column.0 == variable).map_or(&[], |column| &column.1)
    }

    fn pick(&self, variable: usize, rows: &[u32]) -> (usize, Vec<u32>) {
        let codes = self.column(variable);
        (variable, rows.iter().map(|&row| codes[row as usize]).collect())
    }
}

pub(super) struct Builder {
    pub formula: Formula,
    /// The rows of each input, until its step takes them.
    pub tables: Vec<Relation>,
    /// The size of each variable's domain.
    pub sizes: Vec<usize>,
    pub reservation: Reservation,
}

impl Builder {
    pub fn step(&mut self, step: &Step) -> Outcome<Relation> {
        Ok(match step {
            Step::Rows(input) => std::mem::take(&mut self.tables[*input]),
            Step::Any(kept, input) => {
                let input = self.step(input)?;
                self.project(&input, kept)
            }
            Step::All(inputs) => {
                let mut rest: Vec<Relation> =
                    inputs.iter().map(|input| self.step(input)).collect::<Outcome<_>>()?;
                let mut joined = rest.remove(0);
                while !rest.is_empty() {
                    let shares =
                        |other: &Relation| other.columns.iter().any(|column| joined.has(column.0));
                    let next = rest.remove(rest.iter().position(shares).unwrap_or(0));
                    joined = self.join(&joined, &next)?;
                }
                joined
            }
        })
    }

    /// One code for each row of `tables` in turn, the same where `variables` agree, and their number.
    fn combine<'a>(&self, tables: &[&'a Relation], variables: &[usize]) -> (Cow<'a, [u32]>, usize) {
        let column = |variable| match tables {
            [only] => Cow::Borrowed(only.column(variable)),
            _ => tables
                .iter()
                .map(|table| table.column(variable))
                .collect::<Vec<_>>()
                .concat()
                .into(),
        };
        let Some((&first, rest)) = variables.split_first() else {
            return (vec![0; tables.iter().map(|table| table.lineages.len()).sum()].into(), 1);
        };
        let (mut codes, mut count) = (column(first), self.sizes[first]);
        for &variable in rest {
            // One variable often determines the next, so each code's first pair is not hashed.
            let (mut firsts, mut pairs) = (vec![(MISSING, 0); count], FxHashMap::default());
            count = 0;
            for (code, &other) in codes.to_mut().iter_mut().zip(&*column(variable)) {
                let first = &mut firsts[*code as usize];
                if first.0 == MISSING {
                    *first = (other, count as u32);
                }
                *code = match first.0 == other {
                    true => first.1,
                    false => *pairs.entry((*code, other)).or_insert(count as u32),
                };
                count += usize::from(*code as usize == count);
            }
        }
        (codes, count)
    }

    /// A row for each value of `kept`, which is present if any row with that value is.
    fn project(&mut self, input: &Relation, kept: &[usize]) -> Relation {
        let (codes, count) = self.combine(&[input], kept);
        let room = count.min(codes.len());
        let (mut firsts, mut lineages) = (Vec::with_capacity(room), Vec::with_capacity(room));
        if codes.is_sorted() {
            let mut first = 0;
            for run in codes.chunk_by(u32::eq) {
                firsts.push(first as u32);
                lineages
                    .push(self.formula.or(input.lineages[first..][..run.len()].iter().copied()));
                first += run.len();
            }
        } else {
            let groups = Groups::new(count, codes.iter().copied().zip(0u32..));
            for rows in
                (0..count as u32).map(|group| groups.get(group)).filter(|rows| !rows.is_empty())
            {
                firsts.push(rows[0]);
                lineages
                    .push(self.formula.or(rows.iter().map(|&row| input.lineages[row as usize])));
            }
        }
        Relation {
            columns: kept.iter().map(|&variable| input.pick(variable, &firsts)).collect(),
            lineages,
        }
    }

    /// A row for each pair that agrees on the shared variables, which is present if both are.
    fn join(&mut self, left: &Relation, right: &Relation) -> Outcome<Relation> {
        let (shared, added): (Vec<usize>, Vec<usize>) =
            right.columns.iter().map(|column| column.0).partition(|&v| left.has(v));
        let (codes, count) = self.combine(&[left, right], &shared);
        let (of_left, of_right) = codes.split_at(left.lineages.len());
        let partners = Groups::new(count, of_right.iter().copied().zip(0u32..));
        let pairs: usize = of_left.iter().map(|&code| partners.get(code).len()).sum();
        self.reservation.grow(pairs.saturating_mul(PAIR_BYTES))?;
        let (mut lefts, mut rights) = (Vec::with_capacity(pairs), Vec::with_capacity(pairs));
        let mut lineages = Vec::with_capacity(pairs);
        for (row, &code) in (0u32..).zip(of_left) {
            for &partner in partners.get(code) {
                lefts.push(row);
                rights.push(partner);
                lineages.push(
                    self.formula
                        .and([left.lineages[row as usize], right.lineages[partner as usize]]),
                );
            }
        }
        let of_left = left.columns.iter().map(|column| left.pick(column.0, &lefts));
        Ok(Relation {
            columns: of_left
                .chain(added.iter().map(|&variable| right.pick(variable, &rights)))
                .collect(),
            lineages,
        })
    }
}
