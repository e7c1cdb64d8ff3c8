//! Which items of an old list are which of a new one.

/// The places of an item in the old list and in the new. At least one is given.
pub(crate) type Pair = [Option<usize>; 2];

/// Whether the old item at one place and the new one at another are the same.
pub(crate) type Rule<'a> = &'a dyn Fn(usize, usize) -> bool;

/// Each rule pairs what the earlier ones have left. The result is in the new order, and an item that is only old
/// follows the one that it followed.
pub(crate) fn matched([old_count, new_count]: [usize; 2], rules: &[Rule]) -> Vec<Pair> {
    let mut pairs: Vec<Pair> = (0..new_count).map(|new| [None, Some(new)]).collect();
    let mut left: Vec<usize> = (0..old_count).collect();
    for rule in rules {
        left.retain(|&old| {
            let free = (0..new_count).find(|&new| pairs[new][0].is_none() && rule(old, new));
            free.map(|new| pairs[new][0] = Some(old)).is_none()
        });
    }
    for old in left {
        let follows = |pair: &Pair| pair[0].is_some_and(|other| other + 1 == old);
        let place = pairs.iter().position(follows).map_or(0, |place| place + 1);
        pairs.insert(place, [Some(old), None]);
    }
    pairs
}

/// The two items of a pair.
pub(crate) fn items<T>(pair: Pair, lists: &[Vec<T>; 2]) -> [Option<&T>; 2] {
    [0, 1].map(|side| pair[side].map(|at| &lists[side][at]))
}

pub(crate) fn lengths<T>(lists: &[Vec<T>; 2]) -> [usize; 2] {
    lists.each_ref().map(Vec::len)
}
