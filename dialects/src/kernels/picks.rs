//! Aggregates that pick one of their rows' values. Rows whose first argument is NULL do not count.
//!
//! | aggregate | picks |
//! | --- | --- |
//! | `pick_at_max(key, x)`, `pick_at_min(key, x)` | x where the key is greatest, or least. Of ties, the greatest x. |
//! | `pick_quantile(x, p)` | The first x at or above the share p of the rows. |
//! | `pick_mode(x)` | The most frequent x. Of ties, the least. |

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt32Array, new_empty_array};
use datafusion::arrow::compute::{
    SortColumn, SortOptions, concat, filter, is_not_null, lexsort_to_indices, partition, take,
};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::common::{ScalarValue, exec_err};
use datafusion::error::Result;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility,
};

pub(super) const NAMES: [&str; 4] = ["pick_at_max", "pick_at_min", "pick_quantile", "pick_mode"];

/// The aggregate of this name.
pub fn aggregate(name: &str) -> Option<AggregateUDF> {
    let name = NAMES.into_iter().find(|known| *known == name)?;
    Some(
        Pick {
            name,
            signature: Signature::any(
                if name == "pick_mode" { 1 } else { 2 },
                Volatility::Immutable,
            ),
        }
        .into(),
    )
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Pick {
    name: &'static str,
    signature: Signature,
}

impl Pick {
    fn rows(&self, call: AccumulatorArgs, slides: bool) -> Result<Box<dyn Accumulator>> {
        if call.is_distinct {
            return exec_err!(
                "this aggregate takes no DISTINCT; give it the rows of a SELECT DISTINCT"
            );
        }
        let pieces =
            call.expr_fields.iter().map(|field| vec![new_empty_array(field.data_type())]).collect();
        Ok(Box::new(Rows { name: self.name, pieces, slides }))
    }
}

impl AggregateUDFImpl for Pick {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[usize::from(self.name.starts_with("pick_at"))].clone())
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let list = |(at, field): (usize, &FieldRef)| {
            Field::new(
                format!("{}[{at}]", call.name),
                DataType::new_list(field.data_type().clone(), true),
                true,
            )
            .into()
        };
        Ok(call.input_fields.iter().enumerate().map(list).collect())
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.rows(call, false)
    }

    fn create_sliding_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.rows(call, true)
    }
}

/// The rows that count, in the order in which they came.
#[derive(Debug)]
struct Rows {
    name: &'static str,
    /// For each argument.
    pieces: Vec<Vec<ArrayRef>>,
    /// Whether rows leave again, so that none can be dropped before.
    slides: bool,
}

impl Rows {
    fn columns(&mut self) -> Result<Vec<ArrayRef>> {
        for pieces in &mut self.pieces {
            *pieces = vec![concat(&pieces.iter().map(|piece| &**piece).collect::<Vec<_>>())?];
        }
        Ok(self.pieces.iter().map(|pieces| Arc::clone(&pieces[0])).collect())
    }

    /// The row that is picked, if there is any.
    fn picked(&self, columns: &[ArrayRef]) -> Result<Option<usize>> {
        let (count, is_extreme) = (columns[0].len(), self.name.starts_with("pick_at"));
        let by = |at: usize, descending| SortColumn {
            values: Arc::clone(&columns[at]),
            options: Some(SortOptions { descending, nulls_first: false }),
        };
        let keys = if is_extreme {
            vec![by(0, self.name == "pick_at_max"), by(1, true)]
        } else {
            vec![by(0, false)]
        };
        let order = lexsort_to_indices(&keys, is_extreme.then_some(1))?;
        let place = match self.name {
            _ if count == 0 => return Ok(None),
            "pick_mode" => partition(&[take(&columns[0], &order, None)?])?
                .ranges()
                .into_iter()
                .rev()
                .max_by_key(|run| run.len())
                .map_or(0, |run| run.start),
            "pick_quantile" => match super::cast(&columns[1].slice(0, 1), &DataType::Float64)?
                .as_primitive::<Float64Type>()
                .value(0)
            {
                // 0.07 × 100 is a whole number, though the product of the doubles is not.
                share @ 0.0..=1.0 => ((share * count as f64 * (1.0 - 4.0 * f64::EPSILON)).ceil()
                    as usize)
                    .saturating_sub(1),
                share => return exec_err!("a quantile lies between 0 and 1, and {share} does not"),
            },
            _ => 0,
        };
        Ok(Some(order.value(place) as usize))
    }
}

impl Accumulator for Rows {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let counts = is_not_null(&columns[0])?;
        self.pieces.iter_mut().zip(columns).try_for_each(|(pieces, column)| {
            filter(column, &counts).map(|kept| pieces.push(kept))
        })?;
        if self.name.starts_with("pick_at") && !self.slides {
            let columns = self.columns()?;
            let best = UInt32Array::from_iter_values(self.picked(&columns)?.map(|row| row as u32));
            self.pieces = columns
                .iter()
                .map(|column| Ok(vec![take(column, &best, None)?]))
                .collect::<Result<_>>()?;
        }
        Ok(())
    }

    fn retract_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let gone = columns[0].len() - columns[0].logical_null_count();
        self.pieces = self
            .columns()?
            .iter()
            .map(|column| vec![column.slice(gone, column.len() - gone)])
            .collect();
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        self.slides
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        let mut rows = (0..states[0].len()).filter(|&row| states[0].is_valid(row));
        rows.try_for_each(|row| {
            self.update_batch(
                &states.iter().map(|lists| lists.as_list::<i32>().value(row)).collect::<Vec<_>>(),
            )
        })
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(self
            .columns()?
            .into_iter()
            .map(|column| SingleRowListArrayBuilder::new(column).build_list_scalar())
            .collect())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let columns = self.columns()?;
        let result = &columns[usize::from(self.name.starts_with("pick_at"))];
        self.picked(&columns)?.map_or_else(
            || result.data_type().try_into(),
            |row| ScalarValue::try_from_array(result, row),
        )
    }

    fn size(&self) -> usize {
        size_of::<Self>()
            + self
                .pieces
                .iter()
                .flatten()
                .map(|piece| piece.to_data().get_slice_memory_size().unwrap_or(0) + 100)
                .sum::<usize>()
    }
}
