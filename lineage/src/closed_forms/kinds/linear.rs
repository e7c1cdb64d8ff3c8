//! Sums, differences, multiples and choices: the values of a sum of games are the sums of theirs.
//!
//! ```text
//! 2 * SUM(6 if a & b, 4 if b)   →   12 times the lineage a & b, and 8 times the lineage b
//! ```

use super::{Splitter, Weighted};
use crate::Node;
use crate::numbers::{Number, Operation};
use crate::terms::{Definition, Fold, Term};

pub(super) fn split(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let times = |factor: &Number| weight.apply(Operation::Multiply, factor);
    match *splitter.games.definition(term) {
        Definition::Constant(_) if splitter.games.has_test(gate) => return None,
        Definition::Constant(ref value) => splitter.add_lineage(gate, times(value)),
        Definition::Choice(condition, then, otherwise) => {
            add_rows(splitter, &[(condition, then), (!condition, otherwise)], gate, weight)
        }
        Definition::Binary(operation, left, right) => {
            for (part, weight) in splitter.games.linear_parts(operation, left, right, weight)? {
                splitter.add(part, gate, &weight);
            }
        }
        Definition::Tally(ref tally) => {
            let tally = tally.clone();
            let gate =
                if splitter.games.follows(gate, &[&tally.conditions]) { Node::TRUE } else { gate };
            // Its rows would each expand the gate for themselves.
            let gate = splitter.games.expanded(gate).unwrap_or(gate);
            splitter.spend(tally.conditions.len(), gate)?;
            for (condition, units) in tally.rows() {
                let gate = splitter.games.and([gate, condition]);
                splitter.add(Term::ONE, gate, &times(&tally.number(units)));
            }
        }
        Definition::Sum(ref rows) => {
            let rows = rows.clone();
            let varying = rows
                .iter()
                .filter(|row| row.0 != Node::TRUE && !splitter.games.implies(row.0, gate));
            splitter.spend(varying.count(), gate)?;
            add_rows(splitter, &rows, gate, weight);
        }
        Definition::Running(at, row) if splitter.games.series[at as usize].fold == Fold::Sum => {
            let cut = splitter.games.series[at as usize].cuts[row as usize];
            splitter.pay(cut.into())?;
            let series = &splitter.games.series[at as usize];
            let rows = [&series.rows[..cut as usize], &[(Node::TRUE, series.start)]].concat();
            add_rows(splitter, &rows, gate, weight);
        }
        _ => return None,
    }
    Some(())
}

fn add_rows(splitter: &mut Splitter, rows: &[(Node, Term)], gate: Node, weight: &Number) {
    for &(condition, term) in rows.iter().filter(|row| row.1 != Term::ZERO) {
        let gate = splitter.games.and([gate, condition]);
        splitter.add(term, gate, weight);
    }
}

/// A gate that compares ranks, as a Boolean function of the rows.
pub(super) fn expand(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let expanded = splitter.games.expanded(gate).filter(|&lineage| lineage != gate)?;
    splitter.spend(2, expanded)?;
    splitter.add(term, expanded, weight);
    Some(())
}
