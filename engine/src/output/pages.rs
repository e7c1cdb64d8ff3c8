//! The result's rows, cut into the parts of answers that make each batch.

use std::ops::Range;
use std::sync::Arc;

use crate::error::Outcome;
use crate::players::NOBODY;
use crate::solve::{Explained, Solution};

pub(super) const PAGE_ROWS: usize = 16_384;

/// Some rows of one answer.
pub(super) struct Slice {
    pub answer: u32,
    pub solution: Arc<Solution>,
    pub rows: Range<usize>,
}

impl Slice {
    /// The player of each row.
    pub fn players(&self) -> &[u32] {
        self.solution.players.get(self.rows.clone()).unwrap_or(&[NOBODY])
    }
}

pub(super) struct Pages {
    explained: Arc<Explained>,
    next_answer: usize,
    /// What is left of the answer before that.
    rest: Option<Slice>,
}

impl Pages {
    pub fn new(explained: &Arc<Explained>) -> Self {
        Self { explained: Arc::clone(explained), next_answer: 0, rest: None }
    }

    pub fn count(explained: &Explained) -> usize {
        let rows = |&game: &u32| explained.solutions.all()[game as usize].rows;
        explained.answers.games.iter().map(rows).sum::<usize>().div_ceil(PAGE_ROWS)
    }

    fn page(&mut self) -> Outcome<Vec<Slice>> {
        let (mut page, mut room) = (Vec::new(), PAGE_ROWS);
        while room > 0 {
            let mut slice =
                match (self.rest.take(), self.explained.answers.games.get(self.next_answer)) {
                    (Some(rest), _) => rest,
                    (None, None) => break,
                    (None, Some(&game)) => {
                        let solution = self.explained.solutions.get(game as usize)?;
                        self.next_answer += 1;
                        Slice {
                            answer: self.next_answer as u32 - 1,
                            rows: 0..solution.rows(),
                            solution,
                        }
                    }
                };
            if slice.rows.len() > room {
                let rows = slice.rows.start + room..slice.rows.end;
                slice.rows.end = rows.start;
                self.rest = Some(Slice { solution: Arc::clone(&slice.solution), rows, ..slice });
            }
            room -= slice.rows.len();
            page.push(slice);
        }
        Ok(page)
    }
}

impl Iterator for Pages {
    type Item = Outcome<Vec<Slice>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.page().map(|page| (!page.is_empty()).then_some(page)).transpose()
    }
}
