//! The players' probabilities, or their weights.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::datatypes::{Float64Type, Int64Type};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};

use super::{Endogenous, NOBODY, Numbering};
use crate::ErrorKind;
use crate::columns::Cells;
use crate::error::{Outcome, fail};
use crate::runtime::Runtime;

#[derive(Debug, Clone)]
pub(crate) struct Weights {
    /// For each row its id, its player, and its number as a double.
    pub rows: LogicalPlan,
    pub is_probability: bool,
}

/// A row's cells, by name.
async fn shown(runtime: &Runtime, table: &Endogenous, id: i64) -> Outcome<String> {
    let (rows, width) = (Arc::clone(&table.players.rows), table.table.schema().fields().len());
    let columns: Vec<Expr> = rows.schema().iter().map(Expr::from).collect();
    let plan = LogicalPlanBuilder::from(rows)
        .filter(columns[width].clone().eq(lit(id)))?
        .project(columns[..width].to_vec())?;
    let row = runtime.rows(&plan.build()?).await?;
    let cells = if row.num_rows() > 0 { Cells::new(row.columns())?.row(0) } else { Vec::new() };
    Ok(row
        .schema()
        .fields()
        .iter()
        .zip(cells)
        .map(|(field, cell)| format!("{}={cell}", field.name()))
        .collect::<Vec<_>>()
        .join(", "))
}

impl Numbering {
    /// Reads the number of each variable. It is 1 unless one is given.
    pub async fn weighed(mut self, runtime: &Runtime, tables: &[Endogenous]) -> Outcome<Self> {
        let mut all = Vec::new();
        for (at, table) in tables.iter().enumerate() {
            let Some(Weights { rows, is_probability }) = &table.weights else { continue };
            all.resize(self.count() as usize, f64::NAN);
            let (range, mut fault) = (
                if *is_probability { 0.0..=1.0 } else { f64::MIN..=f64::MAX },
                None::<(i64, _, _)>,
            );
            for batch in runtime.map(rows, Ok).await?.into_iter().flatten() {
                let (ids, numbers) = (
                    batch.column(0).as_primitive::<Int64Type>(),
                    batch.column(2).as_primitive::<Float64Type>(),
                );
                for (row, player) in self
                    .variables(at, batch.column(1))?
                    .into_iter()
                    .enumerate()
                    .filter(|own| own.1 != NOBODY)
                {
                    let (known, own) = (
                        &mut all[player as usize],
                        numbers.is_valid(row).then(|| numbers.value(row) + 0.0),
                    );
                    match own {
                        Some(own) if range.contains(&own) && (known.is_nan() || *known == own) => {
                            *known = own
                        }
                        _ if fault.is_some_and(|(id, ..)| id < ids.value(row)) => {}
                        _ => fault = Some((ids.value(row), own, player)),
                    }
                }
            }
            let Some((id, own, player)) = fault else { continue };
            let cause = match own {
                Some(own) if range.contains(&own) => format!(
                    "{own}, but {} in another row of the player `{}`",
                    all[player as usize],
                    self.name(player)
                ),
                Some(own) if *is_probability => format!("{own}, and must be from 0 to 1"),
                Some(own) => format!("{own}, and must be finite"),
                None => "NULL; give such rows a number with COALESCE".into(),
            };
            let (word, cells) = (
                if *is_probability { "PROBABILITY" } else { "WEIGHT" },
                shown(runtime, table, id).await?,
            );
            return fail(
                ErrorKind::Data,
                format!("the {word} of {}:{id} ({cells}) is {cause}", table.name),
            );
        }
        all.iter_mut().filter(|own| own.is_nan()).for_each(|own| *own = 1.0);
        self.weights = all.iter().any(|&own| own != 1.0).then(|| all.into());
        Ok(self)
    }

    #[inline]
    pub fn weight(&self, variable: u32) -> f64 {
        self.weights.as_ref().map_or(1.0, |all| all[variable as usize])
    }
}
