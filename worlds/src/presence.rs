//! The worlds that have a row. Rows share few such sets, so a row carries only a set's number.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use datafusion::arrow::array::{ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::datatypes::{DataType, UInt32Type};
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, Expr, Volatility, create_udf, lit};
use rustc_hash::FxHashMap;

use crate::{Worlds, too_many};

/// The numbers of the empty set, and of the set of all worlds.
pub(crate) const NOWHERE: u32 = 0;
pub(crate) const EVERYWHERE: u32 = 1;
/// The most bits of all sets together.
const MAX_BITS: usize = 1 << 31;

/// The sets of worlds that have been met, by their numbers.
#[derive(Debug)]
pub struct Presences {
    pub(crate) world_count: usize,
    known: Mutex<Known>,
}

#[derive(Debug, Default)]
struct Known {
    sets: Vec<Arc<Worlds>>,
    numbers: FxHashMap<Arc<Worlds>, u32>,
    intersections: FxHashMap<(u32, u32), u32>,
}

pub(crate) fn all_of(count: usize) -> Worlds {
    let mut all = Worlds::with_capacity(count);
    all.insert_range(..);
    all
}

pub(crate) fn without(set: &Worlds, others: &Worlds) -> Worlds {
    let mut rest = set.clone();
    rest.difference_with(others);
    rest
}

impl Known {
    fn number(&mut self, set: Worlds) -> Result<u32> {
        if let Some(&number) = self.numbers.get(&set) {
            return Ok(number);
        } else if self.sets.len() * set.len() > MAX_BITS {
            return too_many("kinds of rows");
        }
        let (number, set) = (self.sets.len() as u32, Arc::new(set));
        self.sets.push(Arc::clone(&set));
        self.numbers.insert(set, number);
        Ok(number)
    }
}

impl Presences {
    pub(crate) fn new(world_count: usize) -> Result<Arc<Self>> {
        let mut known = Known::default();
        known.number(Worlds::with_capacity(world_count))?;
        known.number(all_of(world_count))?;
        Ok(Self { world_count, known: known.into() }.into())
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The set of this number.
    pub fn set(&self, number: u32) -> Arc<Worlds> {
        Arc::clone(&self.known().sets[number as usize])
    }

    pub(crate) fn number(&self, set: Worlds) -> Result<u32> {
        self.known().number(set)
    }

    pub(crate) fn literal(&self, set: Worlds) -> Result<Expr> {
        Ok(lit(self.number(set)?))
    }

    fn intersection(&self, pair: (u32, u32)) -> Result<u32> {
        let mut known = self.known();
        if let Some(&number) = known.intersections.get(&pair) {
            return Ok(number);
        }
        let both = &*known.sets[pair.0 as usize] & &*known.sets[pair.1 as usize];
        let number = known.number(both)?;
        known.intersections.insert(pair, number);
        Ok(number)
    }

    /// The presence of a row that needs both of two.
    pub(crate) fn both(self: &Arc<Self>, one: Expr, other: Expr) -> Expr {
        let presences = Arc::clone(self);
        let body = move |columns: &[ArrayRef]| {
            let [one, other] = [0, 1].map(|at| columns[at].as_primitive::<UInt32Type>().values());
            // The last pair seen in each slot spares the lock.
            let mut recent = [((NOWHERE, NOWHERE), NOWHERE); 1024];
            let mut numbers = Vec::with_capacity(one.len());
            for pair in one.iter().copied().zip(other.iter().copied()) {
                let slot = &mut recent[(pair.0.wrapping_mul(37) ^ pair.1) as usize % 1024];
                if slot.0 != pair {
                    *slot = (pair, presences.intersection(pair)?);
                }
                numbers.push(slot.1);
            }
            Ok(numbers)
        };
        function("in_both", vec![DataType::UInt32; 2], body, vec![one, other])
    }
}

/// A call that gives presences. It counts as volatile, or the optimiser would repeat it in each filter on its result.
pub(crate) fn function(
    name: &str,
    types: Vec<DataType>,
    body: impl Fn(&[ArrayRef]) -> Result<Vec<u32>> + Send + Sync + 'static,
    arguments: Vec<Expr>,
) -> Expr {
    let on_columns = move |arguments: &[ColumnarValue]| {
        let numbers = UInt32Array::from(body(&ColumnarValue::values_to_arrays(arguments)?)?);
        shapql_plans::function::shaped_like(arguments, Arc::new(numbers))
    };
    create_udf(name, types, DataType::UInt32, Volatility::Volatile, Arc::new(on_columns))
        .call(arguments)
}

/// A partition of the worlds into those that nothing so far has told apart.
#[derive(Debug, Clone)]
pub(crate) struct Classes {
    of_world: Vec<u32>,
    count: u32,
}

impl Classes {
    pub fn new(world_count: usize) -> Self {
        Self { of_world: vec![0; world_count], count: 1 }
    }

    /// Tells the worlds of a set from the others.
    pub fn split(&mut self, set: &Worlds) {
        let (mut numbers, mut count) = (vec![u32::MAX; 2 * self.count as usize], 0);
        for (world, class) in self.of_world.iter_mut().enumerate() {
            let number = &mut numbers[2 * *class as usize + usize::from(set.contains(world))];
            if *number == u32::MAX {
                (*number, count) = (count, count + 1);
            }
            *class = *number;
        }
        self.count = count;
    }

    /// Tells apart what the other does.
    pub fn meet(&mut self, other: &Self) {
        let mut numbers = FxHashMap::default();
        for (class, &theirs) in self.of_world.iter_mut().zip(&other.of_world) {
            let next = numbers.len() as u32;
            *class = *numbers.entry((*class, theirs)).or_insert(next);
        }
        self.count = numbers.len() as u32;
    }

    /// The parts into which they cut a set.
    pub fn within(&self, set: &Worlds) -> Vec<Worlds> {
        let (mut places, mut parts) = (vec![None; self.count as usize], Vec::new());
        for world in set.ones() {
            let place = *places[self.of_world[world] as usize].get_or_insert(parts.len());
            parts.resize_with(parts.len().max(place + 1), || Worlds::with_capacity(set.len()));
            parts[place].insert(world);
        }
        parts
    }
}
