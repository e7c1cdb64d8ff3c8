//! A maximum or a quantile whose rows come or go with one player each, as in a change. The [`Columns`] solve it.
//!
//! ```text
//! MAX(7 if a, 5 if !a, 6 always)   →   three rows of a column: one arrives with a, one leaves with it, one stays
//! ```

use super::{ClosedForm, Shares, Splitter, Weighted};
use crate::closed_forms::columnar::{Columns, Metric, Row};
use crate::terms::{Definition, Games};
use crate::{Error, Method, Node, Options, Result};

#[derive(Debug)]
struct Ordered {
    metric: Metric,
    rows: Vec<Row>,
}

pub(super) fn split(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let games = &*splitter.games;
    let (metric, rows) = match games.definition(term) {
        Definition::Max(rows) => (Metric::Max, rows),
        Definition::Quantile(fraction, rows) => {
            (Metric::Quantile(games.value(*fraction)?.clone()), rows)
        }
        _ => return None,
    };
    let row = |&(presence, term): &(Node, _)| {
        let has_one_player = presence == Node::TRUE || games.player(presence.positive()).is_some();
        Some(Row {
            presence,
            amount: games.value(term).filter(|_| has_one_player)?.to_f64(),
            ..Row::default()
        })
    };
    let mut rows: Vec<Row> = rows.iter().map(row).collect::<Option<_>>()?;
    let has_kernel = Columns::new(&metric, &mut rows).has_kernel(splitter.options);
    let conditions: Vec<Node> = rows.iter().map(|row| row.presence).collect();
    if !has_kernel || !games.follows(gate, &[&conditions]) || !splitter.integrates(&conditions) {
        return None;
    }
    splitter.add_part(Ordered { metric, rows }, weight);
    Some(())
}

impl ClosedForm for Ordered {
    fn method(&self) -> Method {
        Method::ClosedForm
    }

    fn doubles(&self, _: &Games, options: &Options) -> Result<Shares<f64>> {
        let values = Columns::new(&self.metric, &mut self.rows.clone()).by_kernel(0.0, options)?;
        values.ok_or(Error::TooManyNodes { limit: options.max_nodes })
    }
}
