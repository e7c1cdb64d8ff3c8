//! A parallel sort for millions of small rows.

/// Fewer rows than this are not worth a second thread.
const SERIAL: usize = 1 << 14;

/// Sorts by a key that tells all different rows apart, so that the number of threads does not show.
///
/// The standard library's sort is about twice as quick as rayon's, so the rows are only halved in parallel.
pub fn sort_by_key<T: Send, K: Ord>(rows: &mut [T], key: impl Fn(&T) -> K + Sync) {
    if !rows.is_sorted_by_key(&key) {
        in_parts(rows, &key, rayon::current_num_threads());
    }
}

fn in_parts<T: Send, K: Ord>(rows: &mut [T], key: &(impl Fn(&T) -> K + Sync), parts: usize) {
    if parts < 2 || rows.len() < SERIAL {
        return rows.sort_unstable_by_key(key);
    }
    let (low, _, high) = rows.select_nth_unstable_by_key(rows.len() / parts * (parts / 2), key);
    rayon::join(|| in_parts(low, key, parts / 2), || in_parts(high, key, parts - parts / 2));
}

/// A whole number that sorts as a double does.
#[inline]
pub fn ascending(number: f64) -> u64 {
    let bits = (number + 0.0).to_bits();
    bits ^ ((bits as i64 >> 63) as u64 | 1 << 63)
}
