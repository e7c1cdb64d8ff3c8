//! The steps that look at the presences of all rows with one key.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::UInt32Type;
use datafusion::error::Result;
use datafusion::logical_expr::JoinType;
use datafusion::physical_plan::aggregates::group_values::new_group_values;
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use rustc_hash::FxHashMap;

use crate::presence::{Classes, NOWHERE, Presences, without};
use crate::{Worlds, too_many};

/// Rows may be copied until they have this many cells, or are so many times as many.
const MAX_CELLS: usize = 1 << 25;
const MAX_GROWTH: usize = 6;

#[derive(Debug, Clone)]
pub(crate) enum Regrouping {
    /// Copies each row for each class of worlds that have the same rows of its key.
    Classes,
    /// Makes the rows of a join's right side tell what becomes of a left row of their key.
    Partners(Box<JoinKinds>),
}

/// The worlds in which a join is of each kind, and those that do not have it.
#[derive(Debug, Clone)]
pub(crate) struct JoinKinds {
    pub inner: Worlds,
    pub left: Worlds,
    semi: Worlds,
    anti: Worlds,
    passing: Worlds,
}

impl JoinKinds {
    /// Each kind comes with whether a NULL key counts as unknown. None if there is a kind that cannot be shared.
    pub fn new(kinds: &[(Worlds, (JoinType, bool))], passing: Worlds) -> Option<Self> {
        let mut all = Self::of_semi_join(Worlds::with_capacity(passing.len()));
        for (worlds, kind) in kinds {
            *match kind {
                (JoinType::Inner, false) => &mut all.inner,
                (JoinType::Left, false) => &mut all.left,
                (JoinType::LeftSemi, false) => &mut all.semi,
                (JoinType::LeftAnti, false) => &mut all.anti,
                _ => return None,
            } = worlds.clone();
        }
        Some(Self { passing, ..all })
    }

    pub fn of_semi_join(semi: Worlds) -> Self {
        let [inner, left, anti, passing] = [(); 4].map(|()| Worlds::with_capacity(semi.len()));
        Self { inner, left, semi, anti, passing }
    }

    pub fn each(&self) -> [&Worlds; 5] {
        [&self.inner, &self.left, &self.semi, &self.anti, &self.passing]
    }

    /// The worlds that keep a left row whose key no right row has.
    pub fn without_partner(&self) -> Worlds {
        &(&self.left | &self.anti) | &self.passing
    }
}

/// What becomes of the rows of a key, given their distinct presences.
#[derive(Debug, Default)]
struct Outcome {
    /// For each of those presences, the presences of its rows' copies.
    copies: Vec<Vec<u32>>,
    /// The presence of the key's first row, where that differs.
    first: Option<u32>,
    /// That of a further row, which has only the key.
    padding: Option<u32>,
}

impl Regrouping {
    fn outcome(&self, numbers: &[u32], first: usize, presences: &Presences) -> Result<Outcome> {
        let sets: Vec<Arc<Worlds>> = numbers.iter().map(|&number| presences.set(number)).collect();
        let found = sets.iter().fold(Worlds::new(), |all, set| &all | &**set);
        let Self::Partners(kinds) = self else {
            let mut classes = Classes::new(presences.world_count);
            sets.iter().for_each(|set| classes.split(set));
            // One world of a class stands for it.
            let mut class_of = vec![None; presences.world_count];
            for class in classes.within(&found) {
                let world = class.minimum().unwrap_or(0);
                class_of[world] = Some(presences.number(class)?);
            }
            let copies =
                sets.iter().map(|set| set.ones().filter_map(|world| class_of[world]).collect());
            return Ok(Outcome { copies: copies.collect(), ..Outcome::default() });
        };
        let matching = &kinds.inner | &kinds.left;
        // These worlds need the left row once and read nothing of the right, so any row will do.
        let once = &(&kinds.passing | &(&kinds.semi & &found)) | &without(&kinds.anti, &found);
        let copies = sets.iter().map(|set| Ok(vec![presences.number(&**set & &matching)?]));
        Ok(Outcome {
            copies: copies.collect::<Result<_>>()?,
            first: Some(presences.number(&(&*sets[first] & &matching) | &once)?),
            padding: Some(presences.number(without(&kinds.left, &found))?),
        })
    }

    /// Whether a key must have a row even if that is present nowhere, so that it is not taken for a missing one.
    fn keeps_keys(&self) -> bool {
        matches!(self, Self::Partners(kinds) if !kinds.anti.is_clear())
    }

    /// `rows` has all rows of its keys. Its last columns are so many keys, and then the presence.
    pub fn apply(
        &self,
        rows: &RecordBatch,
        key_count: usize,
        presences: &Presences,
        batch_size: usize,
    ) -> Result<Vec<RecordBatch>> {
        let first_key = rows.num_columns() - 1 - key_count;
        let numbers = rows.column(first_key + key_count).as_primitive::<UInt32Type>().values();
        let (order, starts) =
            by_key(&rows.project(&Vec::from_iter(first_key..first_key + key_count))?, batch_size)?;
        let limit = (MAX_CELLS / rows.num_columns()).max(MAX_GROWTH * rows.num_rows());

        let (mut outcomes, mut distinct) = (FxHashMap::<Vec<u32>, Outcome>::default(), Vec::new());
        // For each row of the result: the row that it copies, whether it has more than the key, and its presence.
        let (mut sources, mut is_whole, mut copies) = (Vec::new(), Vec::new(), Vec::new());
        for group in starts.windows(2).map(|ends| &order[ends[0] as usize..ends[1] as usize]) {
            distinct.clear();
            distinct.extend(group.iter().map(|&row| numbers[row as usize]));
            distinct.sort_unstable();
            distinct.dedup();
            let (count, leading) = (distinct.len(), numbers[group[0] as usize]);
            distinct.push(if let Self::Classes = self {
                0
            } else {
                distinct.partition_point(|&other| other < leading) as u32
            });
            if !outcomes.contains_key(&distinct) {
                outcomes.insert(
                    distinct.clone(),
                    self.outcome(&distinct[..count], distinct[count] as usize, presences)?,
                );
            }
            let outcome = &outcomes[&distinct];
            let mut add = |row: u32, presence: u32, has_all: bool, is_needed: bool| {
                if presence != NOWHERE || is_needed {
                    sources.push(row);
                    is_whole.push(has_all);
                    copies.push(presence);
                }
            };
            outcome
                .first
                .into_iter()
                .for_each(|presence| add(group[0], presence, true, self.keeps_keys()));
            for &row in &group[usize::from(outcome.first.is_some())..] {
                let place =
                    distinct[..count].partition_point(|&other| other < numbers[row as usize]);
                outcome.copies[place].iter().for_each(|&presence| add(row, presence, true, false));
            }
            outcome.padding.into_iter().for_each(|presence| add(group[0], presence, false, false));
            if sources.len() > limit {
                return too_many("versions of one group");
            }
        }

        let (key_rows, copies) = (UInt32Array::from(sources), UInt32Array::from(copies));
        let own_rows = UInt32Array::new(
            key_rows.values().clone(),
            is_whole.contains(&false).then(|| is_whole.into()),
        );
        let batch = |start: usize| {
            let length = batch_size.min(copies.len() - start);
            let column = |(at, column): (usize, &ArrayRef)| match at.checked_sub(first_key) {
                None => take(column, &own_rows.slice(start, length), None),
                Some(key) if key < key_count => take(column, &key_rows.slice(start, length), None),
                Some(_) => Ok(Arc::new(copies.slice(start, length)) as ArrayRef),
            };
            let columns =
                rows.columns().iter().enumerate().map(column).collect::<Result<_, _>>()?;
            Ok(RecordBatch::try_new_with_options(
                rows.schema(),
                columns,
                &RecordBatchOptions::new(),
            )?)
        };
        (0..copies.len()).step_by(batch_size).map(batch).collect()
    }
}

/// The rows with equal keys together, and where those of each key start.
fn by_key(keys: &RecordBatch, batch_size: usize) -> Result<(Vec<u32>, Vec<u32>)> {
    let count = keys.num_rows();
    if keys.num_columns() == 0 || count == 0 {
        return Ok((
            (0..count as u32).collect(),
            if count == 0 { Vec::new() } else { vec![0, count as u32] },
        ));
    }
    let (mut values, mut codes, mut some) =
        (new_group_values(keys.schema(), &GroupOrdering::None)?, Vec::new(), Vec::new());
    for start in (0..count).step_by(batch_size) {
        values.intern(keys.slice(start, batch_size.min(count - start)).columns(), &mut some)?;
        codes.extend(some.iter().map(|&code| code as u32));
    }
    let mut starts = vec![0; values.len() + 1];
    codes.iter().for_each(|&code| starts[code as usize + 1] += 1);
    (1..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
    let (mut next, mut order) = (starts.clone(), vec![0; count]);
    for (row, code) in (0..).zip(codes) {
        order[next[code as usize] as usize] = row;
        next[code as usize] += 1;
    }
    Ok((order, starts))
}
