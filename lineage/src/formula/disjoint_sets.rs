//! Union-find.

pub(crate) struct DisjointSets {
    parents: Vec<usize>,
}

impl DisjointSets {
    pub fn new(count: usize) -> Self {
        Self { parents: (0..count).collect() }
    }

    pub fn join(&mut self, a: usize, b: usize) {
        let (a, b) = (self.find(a), self.find(b));
        self.parents[a.max(b)] = a.min(b);
    }

    fn find(&mut self, mut member: usize) -> usize {
        while self.parents[member] != member {
            self.parents[member] = self.parents[self.parents[member]];
            member = self.parents[member];
        }
        member
    }

    /// Each member's set, numbered from 0 by first member, and the number of sets.
    pub fn labels(mut self) -> (Vec<usize>, usize) {
        let mut count = 0;
        // A parent precedes its members, so it already holds its label.
        for member in 0..self.parents.len() {
            let parent = self.parents[member];
            self.parents[member] = if parent == member { count } else { self.parents[parent] };
            count += usize::from(parent == member);
        }
        (self.parents, count)
    }
}
