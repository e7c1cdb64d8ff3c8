//! The solutions of all games, in memory or spilled to disk.

use std::sync::Arc;

use super::Solution;
use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::runtime::{Reservation, Runtime, SpillStore, SpilledBytes};

const WHAT: &str = "the values";

pub(crate) struct Solutions {
    all: Vec<SolutionEntry>,
    store: Option<SpillStore>,
    reservation: Reservation,
}

/// A game's solution, with what is known of it without fetching it.
#[derive(Default)]
pub(crate) struct SolutionEntry {
    pub rows: usize,
    pub is_sampled: bool,
    pub is_left: bool,
    pub shortfall: Option<f64>,
    place: Option<Storage>,
}

enum Storage {
    Memory(Arc<Solution>),
    Spilled(SpilledBytes),
}

impl Solutions {
    /// Room for so many, which with `spills` go to a [`SpillStore`] as they are put.
    pub(crate) fn new(runtime: &Runtime, games: usize, spills: bool) -> Outcome<Self> {
        let reservation = runtime.reserve(WHAT);
        reservation.grow(games * size_of::<SolutionEntry>())?;
        let store = spills.then(|| SpillStore::new(&runtime.state, WHAT));
        Ok(Self { all: (0..games).map(|_| SolutionEntry::default()).collect(), store, reservation })
    }

    /// In the order of their games.
    pub fn of(runtime: &Runtime, solutions: Vec<Solution>) -> Outcome<Self> {
        let mut all = Self::new(runtime, solutions.len(), false)?;
        solutions
            .into_iter()
            .enumerate()
            .try_for_each(|(game, solution)| all.put(game, solution))?;
        Ok(all)
    }

    pub fn all(&self) -> &[SolutionEntry] {
        &self.all
    }

    pub fn put(&mut self, game: usize, solution: Solution) -> Outcome<()> {
        let is_left = solution.is_left;
        let (rows, is_sampled, shortfall) =
            (solution.rows(), solution.method == "sample", solution.shortfall);
        // These are small, and have no form as bytes.
        let is_listing = solution.means.is_empty() && solution.provenance.is_empty();
        let place = match self.store.as_ref().filter(|_| is_listing) {
            Some(store) => Storage::Spilled(store.put(&postcard::to_stdvec(&solution)?)?),
            None => self
                .reservation
                .grow(solution.bytes())
                .map(|()| Storage::Memory(solution.into()))?,
        };
        self.all[game] = SolutionEntry { rows, is_sampled, is_left, shortfall, place: Some(place) };
        Ok(())
    }

    pub fn get(&self, game: usize) -> Outcome<Arc<Solution>> {
        match (&self.all[game].place, &self.store) {
            (Some(Storage::Memory(solution)), _) => Ok(Arc::clone(solution)),
            (Some(Storage::Spilled(spilled)), Some(store)) => {
                postcard::from_bytes(&store.get(spilled)?).map(Arc::new).or_else(|cause| {
                    fail(
                        ErrorKind::Data,
                        format!("the temporary file of {WHAT} is damaged: {cause}"),
                    )
                })
            }
            _ => unreachable!("every game is solved"),
        }
    }

    /// It must be put back, if it is to be read again.
    pub fn take(&mut self, game: usize) -> Outcome<Solution> {
        let solution = self.get(game)?;
        if let Some(Storage::Memory(_)) = self.all[game].place.take() {
            shapql_lineage::Memory::give_back(&self.reservation, solution.bytes());
        }
        Ok(Arc::unwrap_or_clone(solution))
    }

    /// Adds to each what another run found for its game.
    pub(crate) fn merge(
        &mut self,
        mut more: Self,
        add: impl Fn(&mut Solution, Solution),
    ) -> Outcome<()> {
        (0..self.all.len()).try_for_each(|game| {
            let mut solution = self.take(game)?;
            add(&mut solution, more.take(game)?);
            self.put(game, solution)
        })
    }
}
