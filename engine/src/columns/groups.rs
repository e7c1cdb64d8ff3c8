//! Rows gathered by their codes.

/// Items dealt out to numbered groups, in one allocation.
pub(crate) struct Groups<T> {
    starts: Vec<usize>,
    items: Vec<T>,
}

impl<T: Copy + Default> Groups<T> {
    /// A counting sort of `(group, item)` pairs.
    pub fn new(count: usize, pairs: impl Iterator<Item = (u32, T)> + Clone) -> Self {
        let mut starts = vec![0; count + 2];
        pairs.clone().for_each(|(group, _)| starts[group as usize + 2] += 1);
        (2..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
        let mut items = vec![T::default(); starts[count + 1]];
        pairs.for_each(|(group, item)| {
            let next = &mut starts[group as usize + 1];
            items[*next] = item;
            *next += 1;
        });
        starts.pop();
        Self { starts, items }
    }

    /// One group with all of `items`.
    pub fn of_one(items: Vec<T>) -> Self {
        Self { starts: vec![0, items.len()], items }
    }

    pub fn get(&self, group: u32) -> &[T] {
        &self.items[self.starts[group as usize]..self.starts[group as usize + 1]]
    }

    pub fn lists_mut(&mut self) -> Vec<&mut [T]> {
        let mut rest = &mut self.items[..];
        self.starts
            .windows(2)
            .map(|ends| rest.split_off_mut(..ends[1] - ends[0]).unwrap_or_default())
            .collect()
    }
}
