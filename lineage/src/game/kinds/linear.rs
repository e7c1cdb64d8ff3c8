//! Sums, differences, multiples and choices: the values of a sum of games are the sums of theirs.
//!
//! ```text
//! 2 * SUM(6 if a & b, 4 if b)   →   12 times the lineage a & b, and 8 times the lineage b
//! ```

use super::{Splitter, Weighted};
use crate::Node;
use crate::game::{Definition, Number, Operation, Term};

pub(super) fn split(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let scaled = |operation, factor: &Number| weight.apply(operation, factor);
    match *splitter.games.definition(term) {
        Definition::Constant(_) if splitter.games.has_test(gate) => return None,
        Definition::Constant(_) if gate == Node::TRUE => {}
        Definition::Constant(ref value) => {
            splitter.lineages.push((gate, scaled(Operation::Multiply, value)))
        }
        Definition::Choice(condition, then, otherwise) => {
            add_rows(splitter, &[(condition, then), (!condition, otherwise)], gate, weight)
        }
        Definition::Binary(operation @ (Operation::Add | Operation::Subtract), left, right) => {
            splitter.add(left, gate, weight);
            splitter.add(right, gate, &Number::decimal(0, 0).apply(operation, weight));
        }
        Definition::Binary(operation, left, right) => {
            match (splitter.games.value(left), splitter.games.value(right)) {
                (_, Some(factor)) => splitter.add(left, gate, &scaled(operation, factor)),
                (Some(factor), _) if operation == Operation::Multiply => {
                    splitter.add(right, gate, &scaled(operation, factor))
                }
                _ => return None,
            }
        }
        Definition::Sum(ref rows) => {
            let rows = rows.clone();
            let apart = rows.iter().filter(|row| !splitter.games.implies(row.0, gate)).count();
            splitter.spend(apart, gate)?;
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
