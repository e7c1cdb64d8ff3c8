//! A *veto player* is one without whom a game is worth 0, as the one shop of all the sales in a sum.
//!
//! ```text
//! (6 if s & a) + (4 if s & b)     →     s
//! ```

use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use super::{Definition, Games, Term};
use crate::Node;
use crate::formula::deeper;
use crate::numbers::Operation;

/// No more are looked for.
const MAX_VETOES: usize = 8;

type Vetoes = SmallVec<[u32; MAX_VETOES]>;

impl Games {
    /// Some players without any of whom all `terms` are 0, perhaps not all.
    pub(crate) fn vetoes(&self, terms: &[Term]) -> Vetoes {
        let mut finder =
            Finder { games: self, gates: FxHashMap::default(), terms: FxHashMap::default() };
        of_all(terms.iter().map(|&term| finder.of_term(term)))
    }
}

/// Those that each list has. No list is asked for once none is left.
fn of_all(mut lists: impl Iterator<Item = Vetoes>) -> Vetoes {
    let mut common = lists.next().unwrap_or_default();
    while !common.is_empty()
        && let Some(list) = lists.next()
    {
        common.retain(|player| list.contains(player));
    }
    common
}

/// Those that some list has.
fn of_any(lists: impl IntoIterator<Item = Vetoes>) -> Vetoes {
    let mut all = Vetoes::new();
    for player in lists.into_iter().flatten() {
        if all.len() < MAX_VETOES && !all.contains(&player) {
            all.push(player);
        }
    }
    all
}

struct Finder<'a> {
    games: &'a Games,
    /// What was found for the gates over many rows, and for terms.
    gates: FxHashMap<Node, Vetoes>,
    terms: FxHashMap<Term, Vetoes>,
}

impl Finder<'_> {
    fn of_condition(&mut self, condition: Node) -> Vetoes {
        if !condition.is_gate() {
            return self.games.player(condition).map_or(Vetoes::new(), |player| smallvec![player]);
        } else if let Some(known) = self.gates.get(&condition) {
            return known.clone();
        }
        let inputs = &self.games.formula.gates[condition.index()];
        let each = inputs.iter().map(|&input| deeper(|| self.of_condition(condition.sign(input))));
        let found = if condition.is_negated() { of_all(each) } else { of_any(each) };
        if inputs.iter().any(|input| input.is_gate()) {
            self.gates.insert(condition, found.clone());
        }
        found
    }

    fn of_term(&mut self, term: Term) -> Vetoes {
        if let Some(known) = self.terms.get(&term) {
            return known.clone();
        }
        let found = deeper(|| self.of_definition(self.games.definition(term)));
        self.terms.entry(term).or_insert(found).clone()
    }

    fn of_row(&mut self, (condition, term): (Node, Term)) -> Vetoes {
        of_any([self.of_condition(condition), self.of_term(term)])
    }

    fn of_definition(&mut self, definition: &Definition) -> Vetoes {
        use Operation::{Add, Divide, Multiply, Subtract};
        match *definition {
            Definition::Choice(condition, then, Term::ZERO) => self.of_row((condition, then)),
            Definition::Binary(Add | Subtract, a, b) => {
                of_all([a, b].into_iter().map(|term| self.of_term(term)))
            }
            Definition::Binary(Multiply | Divide, a, b) => {
                of_any([self.of_term(a), self.of_term(b)])
            }
            Definition::Round(_, inner) => self.of_term(inner),
            Definition::Tally(ref tally) => {
                of_all(tally.conditions.iter().map(|&condition| self.of_condition(condition)))
            }
            Definition::Sum(ref rows) | Definition::Max(ref rows) => {
                of_all(rows.iter().map(|&row| self.of_row(row)))
            }
            _ => Vetoes::new(),
        }
    }
}
