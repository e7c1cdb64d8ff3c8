//! The moments of a frame of rows, and of each group, in the forms that DataFusion asks for.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array};
use datafusion::arrow::datatypes::Float64Type;
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::{Accumulator, EmitTo, GroupsAccumulator};

use super::moments::{Moments, Statistic};

/// Those of each row, which are of no pair if it has a NULL or fails the filter.
fn of_rows<'a>(
    arguments: &'a [ArrayRef],
    filter: Option<&'a BooleanArray>,
) -> impl Iterator<Item = Moments> + 'a {
    let [y, x] = [0, arguments.len() - 1].map(|at| arguments[at].as_primitive::<Float64Type>());
    let passes = move |row| filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row));
    y.iter().zip(x).enumerate().map(move |(row, (y, x))| match y.zip(x) {
        Some((y, x)) if passes(row) => Moments::of(y, x),
        _ => Moments::default(),
    })
}

fn of_states(states: &[ArrayRef]) -> impl Iterator<Item = Moments> {
    let columns: Vec<&Float64Array> = states.iter().map(AsArray::as_primitive).collect();
    (0..states[0].len())
        .map(move |row| Moments::from_numbers(std::array::from_fn(|at| columns[at].value(row))))
}

fn to_states(all: &[Moments]) -> Vec<ArrayRef> {
    let column = |at: usize| {
        Arc::new(Float64Array::from_iter_values(all.iter().map(|moments| moments.to_numbers()[at])))
            as _
    };
    (0..Moments::NUMBERS).map(column).collect()
}

/// A queue of rows as two stacks, so that a row leaves without being subtracted.
#[derive(Debug)]
pub(super) struct Frame {
    statistic: Statistic,
    /// For each of the earlier rows, the latest first: the moments of it and of those before it here.
    leaving: Vec<Moments>,
    /// The later rows, if any will leave, and their moments together.
    arrived: Option<Vec<Moments>>,
    of_arrived: Moments,
}

impl Frame {
    pub fn new(statistic: Statistic, slides: bool) -> Self {
        Self {
            statistic,
            leaving: Vec::new(),
            arrived: slides.then(Vec::new),
            of_arrived: Moments::default(),
        }
    }

    fn add(&mut self, rows: impl Iterator<Item = Moments>) {
        for row in rows {
            self.of_arrived = self.of_arrived.merged(row);
            self.arrived.iter_mut().for_each(|arrived| arrived.push(row));
        }
    }

    fn moments(&self) -> Moments {
        self.leaving.last().copied().unwrap_or_default().merged(self.of_arrived)
    }
}

impl Accumulator for Frame {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        self.add(of_rows(arguments, None));
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.add(of_states(states));
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        self.arrived.is_some()
    }

    fn retract_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        for _ in 0..arguments[0].len() {
            if let Some(arrived) = self.arrived.as_mut().filter(|_| self.leaving.is_empty()) {
                let mut later = Moments::default();
                for row in arrived.drain(..).rev() {
                    later = row.merged(later);
                    self.leaving.push(later);
                }
                self.of_arrived = Moments::default();
            }
            self.leaving.pop();
        }
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(self.moments().to_numbers().map(ScalarValue::from).into())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(self.statistic.of(&self.moments()).into())
    }

    fn size(&self) -> usize {
        size_of::<Self>()
            + size_of::<Moments>()
                * (self.leaving.capacity() + self.arrived.as_ref().map_or(0, Vec::capacity))
    }
}

pub(super) struct Groups {
    statistic: Statistic,
    all: Vec<Moments>,
}

impl Groups {
    pub fn new(statistic: Statistic) -> Self {
        Self { statistic, all: Vec::new() }
    }

    fn add(&mut self, rows: impl Iterator<Item = Moments>, groups: &[usize], count: usize) {
        self.all.resize(count, Moments::default());
        rows.zip(groups).for_each(|(row, &group)| self.all[group] = self.all[group].merged(row));
    }
}

impl GroupsAccumulator for Groups {
    fn update_batch(
        &mut self,
        arguments: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        self.add(of_rows(arguments, filter), groups, count);
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.add(of_states(states), groups, count);
        Ok(())
    }

    fn convert_to_state(
        &self,
        arguments: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> Result<Vec<ArrayRef>> {
        Ok(to_states(&Vec::from_iter(of_rows(arguments, filter))))
    }

    fn state(&mut self, groups: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(to_states(&groups.take_needed(&mut self.all)))
    }

    fn evaluate(&mut self, groups: EmitTo) -> Result<ArrayRef> {
        let done = groups.take_needed(&mut self.all);
        Ok(Arc::new(Float64Array::from_iter(done.iter().map(|moments| self.statistic.of(moments)))))
    }

    fn size(&self) -> usize {
        size_of::<Moments>() * self.all.capacity()
    }
}
