//! A rounded number is *near* the number itself, which may have a formula. Only their difference is then sampled,
//! and that is never above one unit of the last place.
//!
//! ```text
//! ROUND(AVG(x), 2)   →   AVG(x), exactly   +   (ROUND(AVG(x), 2) - AVG(x)), sampled
//! ```

use super::{Splitter, Weighted};
use crate::evaluate::{Machine, table};
use crate::numbers::{Operation, Rounding};
use crate::terms::{Definition, direct};

/// A number of fewer units than this is too much changed by rounding.
const MIN_UNITS: f64 = 10.0;

pub(super) fn split(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let (games, options) = (&*splitter.games, splitter.options);
    let Definition::Round(rounding, inner) = *games.definition(term) else { return None };
    let unit =
        if let Rounding::Places(places) = rounding { 10f64.powi(-i32::from(places)) } else { 1.0 };
    let is_near = || {
        [true, false]
            .into_iter()
            .any(|present| direct::worth(games, inner, present).abs() >= MIN_UNITS * unit)
    };
    // A game of few players is enumerated as it is.
    if options.exact
        || options.method.is_some()
        || games.has_test(gate)
        || !is_near()
        || Machine::of_few(games, term, table::MAX_PLAYERS).is_some()
    {
        return None;
    }
    let (solved, rest, whole_rest) =
        (splitter.solved, splitter.rest.len(), splitter.whole_rest.len());
    splitter.add(inner, gate, weight);
    if splitter.solved == solved {
        splitter.rest.truncate(rest);
        splitter.whole_rest.truncate(whole_rest);
        return None;
    }
    let difference = splitter.games.binary(Operation::Subtract, term, inner);
    splitter.leave(Weighted { term: difference, gate, weight });
    Some(())
}
