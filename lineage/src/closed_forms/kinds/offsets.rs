//! A maximum, a quantile or a mean moves with its rows. So where they lie close together and far from 0,
//! as the times of one day do, an *offset* is taken from each, and added where any row is present.
//!
//! ```text
//! MAX(1700000011 if a, 1700000001 if b)   →   1700000011 × (a | b)  +  MAX(0 if a, -10 if b)
//! ```
//!
//! The weights of lineages are added up exactly. So in `MAX - MIN` or `AVG - MEDIAN` the large numbers
//! cancel before any is rounded.

use super::{Splitter, Weighted};
use crate::Node;
use crate::numbers::{Number, Operation};
use crate::terms::statistics::offset;
use crate::terms::{Definition, Games, Rows, Term};

/// The term without its offset, the offset, and the conditions of the rows.
type Shifted = (Term, Number, Vec<Node>);

pub(super) fn split(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let games = &mut *splitter.games;
    let (shifted, offset, conditions) = match *games.definition(term) {
        Definition::Max(ref rows) => {
            let (rows, offset, conditions) = shifted_rows(&rows.clone(), games)?;
            (games.max(rows), offset, conditions)
        }
        Definition::Quantile(fraction, ref rows) => {
            let (rows, offset, conditions) = shifted_rows(&rows.clone(), games)?;
            (games.quantile(games.value(fraction)?.clone(), rows), offset, conditions)
        }
        Definition::Binary(Operation::Divide, sum, count) => shifted_mean(sum, count, games)?,
        _ => return None,
    };
    let is_implied = games.follows(gate, &[&conditions]);
    let any = games.or(conditions);
    let any = if is_implied { any } else { games.and([gate, any]) };
    splitter.add(Term::ONE, any, &weight.apply(Operation::Multiply, &offset));
    splitter.add(shifted, gate, weight);
    Some(())
}

/// The rows less their offset, that offset, and the rows' conditions in ascending order.
fn shifted_rows(rows: &[(Node, Term)], games: &mut Games) -> Option<(Rows, Number, Vec<Node>)> {
    let numbers: Vec<&Number> = rows.iter().map(|row| games.value(row.1)).collect::<Option<_>>()?;
    let offset = offset(numbers.iter().copied())?;
    let distances: Vec<Number> =
        numbers.iter().map(|number| number.apply(Operation::Subtract, &offset)).collect();
    let shifted = rows
        .iter()
        .zip(distances)
        .map(|(row, distance)| (row.0, games.constant(distance)))
        .collect();
    let mut conditions: Vec<Node> = rows.iter().map(|row| row.0).collect();
    conditions.sort_unstable();
    Some((shifted, offset, conditions))
}

/// The rows of a mean may be groups, each with its sum and its count.
fn shifted_mean(sum: Term, count: Term, games: &mut Games) -> Option<Shifted> {
    let (Definition::Tally(sums), Definition::Tally(counts)) =
        (games.definition(sum), games.definition(count))
    else {
        return None;
    };
    // The first row's mean, cut to whole units. What is left of it is below 1, so no second offset is taken.
    let units = sums.units[0] / counts.units[0];
    let distance = |(&sum, &count): (&i128, &i128)| {
        let expected = units.checked_mul(count).filter(|_| count > 0)?;
        Some(sum.checked_sub(expected)?).filter(|distance| distance.abs() < expected.abs() / 4)
    };
    let distances: Vec<i128> =
        sums.units.iter().zip(&counts.units).map(distance).collect::<Option<_>>()?;
    (sums.conditions == counts.conditions).then_some(())?;
    let offset = Number::decimal(units, sums.exponent.checked_sub(counts.exponent)?);
    let (conditions, exponent) = (sums.conditions.clone(), sums.exponent);
    let rows = conditions
        .iter()
        .copied()
        .zip(distances.into_iter().map(|units| Number::decimal(units, exponent)));
    let shifted = games.sum_of_numbers(rows);
    Some((games.binary(Operation::Divide, shifted, count), offset, conditions))
}
