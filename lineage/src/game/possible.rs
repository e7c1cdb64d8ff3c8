//! Whether some set of players meets a condition.

use crate::evaluate::table;
use crate::terms::Games;
use crate::{Node, Options, Result};

impl Games {
    /// False only if no set of players meets `condition`. Where there are many players, comparisons
    /// count as independent.
    pub fn is_possible(&self, condition: Node, options: &Options) -> Result<bool> {
        if self.has_test(condition)
            && let Some(known) = table::is_possible(self, condition, options)?
        {
            return Ok(known);
        }
        if self.formula.evaluate(condition, |_| true) {
            return Ok(true);
        }
        let counts = crate::Solver::new(options.clone()).count_by_size(&self.formula, condition)?;
        Ok(counts.iter().any(|count| *count != 0.into()))
    }
}
