//! A quantile of rows that are each a player of their own, whose formula is in [`columnar::quantile`].

use super::{GenericClosedForm, Shares, Splitter, Weighted};
use crate::closed_forms::columnar;
use crate::numbers::{Number, Operation, Real};
use crate::terms::{Definition, Games};
use crate::{Node, Options};

/// Fractions take time cubic in the rows.
const MAX_EXACT_ROWS: usize = 300;

#[derive(Debug)]
struct Quantile {
    /// Ascending.
    rows: Vec<(u32, Number)>,
    fraction: Number,
}

pub(super) fn split(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let games = &*splitter.games;
    let Definition::Quantile(fraction, rows) = games.definition(term) else { return None };
    if splitter.options.exact && rows.len() > MAX_EXACT_ROWS {
        return None;
    }
    let conditions: Vec<Node> = rows.iter().map(|row| row.0).collect();
    let players = splitter.lone_players(&conditions, gate)?.into_iter();
    let rows = players.zip(rows).map(|(player, row)| Some((player, games.value(row.1)?.clone())));
    let (rows, fraction) = (rows.collect::<Option<Vec<_>>>()?, games.value(*fraction)?.clone());

    splitter.add_part(Quantile { rows, fraction }, weight);
    Some(())
}

impl GenericClosedForm for Quantile {
    fn players(&self) -> usize {
        self.rows.len()
    }

    fn values<R: Real>(&self, _: &Games, options: &Options) -> Shares<R> {
        let rows = &self.rows;
        let gap = |below: usize| match below {
            0 => rows[0].1.to::<R>(),
            _ => rows[below].1.apply(Operation::Subtract, &rows[below - 1].1).to(),
        };
        let values = columnar::quantile::values(rows.len(), gap, &self.fraction, options.measure);
        rows.iter().map(|row| row.0).zip(values).collect()
    }
}
