//! A maximum of constants telescopes: each step down counts if any row at or above it is present.
//!
//! ```text
//! MAX(9 if a, 5 if b & c, 4 if d)
//!   = 4 × (a)  +  1 × (a | (b & c))  +  4 × (a | (b & c) | d)
//! ```

use super::{GenericClosedForm, Shares, Splitter, Weighted};
use crate::closed_forms::columnar::first_rows;
use crate::numbers::{Number, Operation, Real};
use crate::terms::{Definition, Games, Term};
use crate::{Node, Options};

/// The rows of a maximum, from the largest down.
pub(super) struct Stairs {
    pub rows: Vec<(Node, Term)>,
    /// The number of each row, and then 0.
    pub levels: Vec<Number>,
}

impl Stairs {
    pub fn of(games: &Games, term: Term) -> Option<Self> {
        let Definition::Max(rows) = games.definition(term) else { return None };
        let mut levels: Vec<Number> =
            rows.iter().map(|row| games.value(row.1).cloned()).collect::<Option<_>>()?;
        levels.push(Number::decimal(0, 0));
        Some(Self { rows: rows.to_vec(), levels })
    }

    /// For each step, the number of rows above it.
    pub fn steps(&self) -> Vec<usize> {
        let levels = &self.levels;
        (1..levels.len()).filter(|&count| levels[count - 1] != levels[count]).collect()
    }

    pub fn height(&self, step: usize) -> Number {
        self.levels[step - 1].apply(Operation::Subtract, &self.levels[step])
    }

    /// Whether no row can be present without `gate`.
    pub fn are_within(&self, games: &Games, gate: Node) -> bool {
        self.rows.iter().all(|row| games.implies(row.0, gate))
    }
}

/// Rows that are each a player of their own, in descending order.
#[derive(Debug)]
struct LoneRows {
    rows: Vec<(u32, Number)>,
    /// What is there without them.
    floor: Number,
}

pub(super) fn of_lone_rows(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let Stairs { rows, levels } = Stairs::of(splitter.games, term)?;
    let has_floor = gate == Node::TRUE && rows[rows.len() - 1].0 == Node::TRUE;
    let varying = rows.len() - usize::from(has_floor);
    let conditions: Vec<Node> = rows[..varying].iter().map(|row| row.0).collect();
    let players = splitter.lone_players(&conditions, gate)?;
    let rows = players.into_iter().zip(levels.iter().cloned()).collect();
    splitter.add_part(LoneRows { rows, floor: levels[varying].clone() }, weight);
    Some(())
}

impl GenericClosedForm for LoneRows {
    fn players(&self) -> usize {
        self.rows.len()
    }

    fn values<R: Real>(&self, _: &Games, options: &Options) -> Shares<R> {
        let Self { rows, floor } = self;
        let step = |at: usize| {
            rows[at]
                .1
                .apply(Operation::Subtract, rows.get(at + 1).map_or(floor, |row| &row.1))
                .to::<R>()
        };
        first_rows::shared_steps(rows.iter().map(|row| Some(row.0)), step, 1, options)
    }
}

/// Any other rows: a lineage for each step.
pub(super) fn by_steps(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let stairs = Stairs::of(splitter.games, term)?;
    let (steps, any) = (stairs.steps(), splitter.games.prefix(term, stairs.rows.len()));
    let gate = if stairs.are_within(splitter.games, gate) { Node::TRUE } else { gate };
    splitter.spend(steps.len() / 2, any)?;
    splitter.spend(steps.len(), gate)?;
    for step in steps {
        let prefix = splitter.games.prefix(term, step);
        let height = splitter.games.constant(stairs.height(step));
        let gate = splitter.games.and([gate, prefix]);
        splitter.add(height, gate, weight);
    }
    Some(())
}
