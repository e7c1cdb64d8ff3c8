//! The players' probabilities, or their weights.

use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};

use datafusion::arrow::array::{Array, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{Float64Type, Int64Type};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};

use super::{Endogenous, NOBODY, Numbering};
use crate::ErrorKind;
use crate::columns::Cells;
use crate::error::{Outcome, fail};
use crate::runtime::{Runtime, locked};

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

/// The numbers so far, by variable. That of a group is NaN until one of its rows gives it.
struct Read {
    all: Arc<[f64]>,
    /// The first row whose number is wrong: its id, that number and its player.
    fault: Option<(i64, Option<f64>, u32)>,
}

impl Read {
    fn add(
        &mut self,
        batch: &RecordBatch,
        players: &[u32],
        range: &RangeInclusive<f64>,
        is_grouped: bool,
    ) {
        let (ids, numbers) = (
            batch.column(0).as_primitive::<Int64Type>(),
            batch.column(2).as_primitive::<Float64Type>(),
        );
        let all = Arc::make_mut(&mut self.all);
        for (row, &player) in players.iter().enumerate().filter(|entry| *entry.1 != NOBODY) {
            let known = &mut all[player as usize];
            match numbers.is_valid(row).then(|| numbers.value(row) + 0.0) {
                Some(weight)
                    if range.contains(&weight)
                        && (!is_grouped || known.is_nan() || *known == weight) =>
                {
                    *known = weight
                }
                _ if self.fault.is_some_and(|(id, ..)| id < ids.value(row)) => {}
                weight => self.fault = Some((ids.value(row), weight, player)),
            }
        }
    }
}

impl Numbering {
    /// Reads the number of each variable. It is 1 unless one is given.
    pub async fn weighed(mut self, runtime: &Runtime, tables: &[Endogenous]) -> Outcome<Self> {
        if tables.iter().all(|table| table.weights.is_none()) {
            return Ok(self);
        }
        let (count, reservation) = (self.count() as usize, runtime.reserve("the players' numbers"));
        reservation.grow(count * size_of::<f64>())?;
        let rows = count - self.group_count();
        let all = (0..count).map(|at| if at < rows { 1.0 } else { f64::NAN }).collect();
        let (read, shared) =
            (Arc::new(Mutex::new(Read { all, fault: None })), Arc::new(self.clone()));
        for (at, table) in tables.iter().enumerate() {
            let Some(Weights { rows, is_probability }) = &table.weights else { continue };
            let range = if *is_probability { 0.0..=1.0 } else { f64::MIN..=f64::MAX };
            let (shared, numbering, allowed, is_grouped) =
                (Arc::clone(&read), Arc::clone(&shared), range.clone(), table.players.grouped);
            let add = move |batch: RecordBatch| {
                let players = numbering.variables(at, batch.column(1))?;
                locked(&shared).add(&batch, &players, &allowed, is_grouped);
                Ok(())
            };
            runtime.map(rows, add).await?;
            let Some((id, weight, player)) = locked(&read).fault else { continue };
            let cause = match weight {
                Some(weight) if range.contains(&weight) => format!(
                    "{weight}, but {} in another row of the player `{}`",
                    locked(&read).all[player as usize],
                    self.name(player)
                ),
                Some(weight) if *is_probability => format!("{weight}, and must be from 0 to 1"),
                Some(weight) => format!("{weight}, and must be finite"),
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
        let mut all = std::mem::take(&mut locked(&read).all);
        Arc::make_mut(&mut all)[rows..]
            .iter_mut()
            .filter(|weight| weight.is_nan())
            .for_each(|weight| *weight = 1.0);
        (self.weights, self.reservation) =
            all.iter().any(|&weight| weight != 1.0).then_some((all, reservation)).unzip();
        Ok(self)
    }

    #[inline]
    pub fn weight(&self, variable: u32) -> f64 {
        self.weights.as_ref().map_or(1.0, |all| all[variable as usize])
    }
}
