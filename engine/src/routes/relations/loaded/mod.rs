//! A relation's possible rows in memory, from which the game of a key is built when it is first asked for.
//!
//! `load` reads them. `groups` builds the aggregates of a key and `windows` those of a frame, from the
//! rows' `terms`, which may look up further relations. `row_counts` counts the rows behind a game.

mod groups;
mod load;
mod row_counts;
mod terms;
mod windows;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::arrow::array::DynComparator;
use datafusion::arrow::row::Rows;
use datafusion::common::ScalarValue;
pub(super) use load::load;
use rustc_hash::FxHashMap;
use shapql_lineage::game::Games;
use shapql_lineage::{Error, Node, Options};
use shapql_planner::{Aggregate, Term, Window};

use super::datum::{Amount, Datum};
use crate::columns::{Dictionary, Groups, Values};
use crate::error::Outcome;
use crate::fallback::Fallback;
use crate::players::present;
use crate::routes::recursion::Derived;
use crate::solve::AnswerSolver;

/// A branch, and a row of it.
type Place = (u32, u32);

pub(super) struct LoadedRelation {
    aggregates: Vec<Aggregate>,
    branches: Vec<Branch>,
    pub index: Dictionary,
    rows: Groups<Place>,
    /// For each key that was looked up: whether it has a row, and its aggregates.
    built: Vec<Option<(Node, Vec<Amount>)>>,
    order: Option<Box<Order>>,
}

struct Branch {
    /// The number of its first row among those of all branches.
    first: usize,
    /// Each with its table.
    players: Vec<(usize, Vec<u32>)>,
    /// How each other column orders two rows, if that order can show.
    tie_breakers: Vec<DynComparator>,
    row_ids: Vec<usize>,
    conditions: Vec<Term>,
    arguments: Vec<(Vec<Term>, Term)>,
    order: Vec<Term>,
    scope: Scope,
}

/// What the terms of a branch refer to.
struct Scope {
    columns: Vec<Values>,
    lookups: Vec<Lookup>,
}

struct Lookup {
    other: LoadedRelation,
    /// For each row, the code of its key.
    codes: Vec<u32>,
    /// Under a window, for each row its own number in the other relation.
    numbers: Vec<u32>,
}

/// What a window keeps.
struct Order {
    window: Window,
    /// From a row's identity to its number.
    numbers: Dictionary,
    /// By number, each row's keys as bytes that sort as they do, unless they are terms.
    keys: Option<Rows>,
    /// By number, each row's place in its partition once that is built.
    places: Vec<u32>,
    partitions: Vec<Option<windows::Partition>>,
}

pub(super) struct Builder {
    pub games: Games,
    /// Whether rows that stand for one value may be present together. No such set is then asked for.
    pub allows_clashes: bool,
    /// The variable of the first row of a recursion, and the conditions of all.
    derived: (u32, Vec<Node>),
    /// Text is only ever compared, so it is its place among all texts.
    texts: Vec<String>,
    literals: FxHashMap<ScalarValue, Datum>,
    options: Options,
    interrupt: Arc<AtomicBool>,
    /// How many more pairs of rows the windows may take.
    room: usize,
}

impl Builder {
    pub fn new(derived: &Derived, top: &LoadedRelation, solver: &AnswerSolver) -> Outcome<Self> {
        let (options, interrupt) = (solver.options.clone(), Arc::clone(&solver.interrupt));
        let mut games = Games::new(derived.first)?;
        let conditions = match derived.network().conditions(&mut games, &options) {
            Err(Error::TooManyNodes { .. }) => {
                return Fallback::Rerun(
                    "a recursive CTE with many cycles, under an aggregate or a negation".into(),
                )
                .fail();
            }
            conditions => conditions?.split_off(1),
        };
        let mut texts = Vec::new();
        top.gather_texts(&mut texts);
        rayon::slice::ParallelSliceMut::par_sort_unstable(&mut texts[..]);
        texts.dedup();
        let texts = texts.into_iter().map(str::to_owned).collect();
        Ok(Self {
            games,
            derived: (derived.first, conditions),
            allows_clashes: false,
            texts,
            literals: FxHashMap::default(),
            options,
            interrupt,
            room: windows::MAX_PAIRS,
        })
    }

    fn check_interrupt(&self) -> Outcome<()> {
        if self.interrupt.load(Ordering::Relaxed) { Err(Error::Interrupted.into()) } else { Ok(()) }
    }

    /// The condition that a row is there, given its player.
    #[inline]
    fn present(&self, player: u32) -> Node {
        let derived =
            player.checked_sub(self.derived.0).and_then(|row| self.derived.1.get(row as usize));
        derived.copied().unwrap_or_else(|| present(player))
    }
}

impl LoadedRelation {
    fn gather_texts<'a>(&'a self, texts: &mut Vec<&'a str>) {
        for Branch { scope, .. } in &self.branches {
            for column in &scope.columns {
                if let Values::Texts(column) = column {
                    texts.extend(column.iter().flatten());
                }
            }
            scope.lookups.iter().for_each(|lookup| lookup.other.gather_texts(texts));
        }
    }
}
