//! β-acyclicity: the clauses can be taken apart by removing *nest points*, variables whose clauses
//! form a chain under inclusion.
//!
//! Such a DNF has a small circuit however wide it is. See [`branch`](super::branch).
//!
//! ```text
//! {a}, {a, b}, {a, b, c}     a's clauses form a chain; without a so do b's, and then c's
//! {a, b}, {b, c}, {a, c}     no variable is a nest point
//! ```

use crate::formula::Dnf;

/// The variables in an order in which each is a nest point once those before it are gone, if there
/// is one. Removing a nest point never spoils another, so any will do at each step.
pub(super) fn elimination_order(dnf: &Dnf) -> Option<Vec<u32>> {
    let occurrences = dnf.occurrences();
    let mut clauses: Vec<Vec<u32>> = dnf
        .clauses
        .iter()
        .map(|clause| clause.iter().map(|l| l.index() as u32).collect())
        .collect();
    let count = dnf.inputs.len();
    // Rare variables are the cheapest to test and the likeliest to pass.
    let entry = |variable: u32| (occurrences[variable as usize].len(), variable);
    let mut untested: std::collections::BTreeSet<_> = (0..count as u32).map(entry).collect();
    let mut order = Vec::new();
    while let Some((_, variable)) = untested.pop_first() {
        let mut around: Vec<usize> =
            occurrences[variable as usize].iter().map(|&c| c as usize).collect();
        around.sort_by_key(|&clause| clauses[clause].len());
        let nested = |pair: &[usize]| {
            clauses[pair[0]].iter().all(|member| clauses[pair[1]].binary_search(member).is_ok())
        };
        if around.windows(2).all(nested) {
            order.push(variable);
            around.iter().for_each(|&clause| clauses[clause].retain(|&member| member != variable));
            // Only a variable that shared a clause with this one can have become a nest point.
            let widest = around.last().into_iter().flat_map(|&clause| &clauses[clause]);
            untested.extend(widest.map(|&member| entry(member)));
        }
    }
    (order.len() == count).then_some(order)
}
