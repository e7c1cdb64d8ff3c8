//! The condition that each vertex is reached, as the least solution of its equation.
//!
//! ```text
//! x = a | (b & y)      y = c | (d & x)      →      y = c | (d & a)      x = a | (b & y)
//! ```
//!
//! Vertices are eliminated as in Gauss's method, those that add the fewest links first. A vertex's link to
//! itself is dropped, as `d & b & y` is above: a path that returns to y has reached y already.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use super::Network;
use crate::terms::Games;
use crate::{Error, Node, Options, Result};

/// A link that elimination adds weighs about as much as this many table cells.
const LINK_COST: u64 = 200;

impl Network {
    /// For each vertex, the condition that a path leads to it.
    pub fn conditions(&self, games: &mut Games, options: &Options) -> Result<Vec<Node>> {
        let count = self.into.len();
        // For each vertex, the ways to come from each other.
        let mut into = vec![BTreeMap::<usize, Vec<Node>>::new(); count];
        let mut onward = vec![BTreeSet::new(); count];
        for (to, links) in self.into.iter().enumerate() {
            for &(from, at) in links {
                let needs =
                    games.and(self.needs[at as usize].iter().map(|&player| Node::variable(player)));
                into[to].entry(from as usize).or_default().push(needs);
                onward[from as usize].insert(to);
            }
        }

        // Eliminate each vertex, by linking all that lead to it with all that it leads to. Links from the start,
        // which is the vertex 0, are not counted.
        let cost = |into: &BTreeMap<usize, _>, onward: &BTreeSet<_>| {
            (into.len() - usize::from(into.contains_key(&0))) * onward.len()
        };
        let mut pending: BinaryHeap<_> = (1..count)
            .map(|vertex| Reverse((cost(&into[vertex], &onward[vertex]), vertex)))
            .collect();
        let (mut equations, mut is_done, mut left) =
            (Vec::new(), vec![false; count], options.max_nodes);
        while let Some(Reverse((added, vertex))) = pending.pop() {
            if is_done[vertex] || added != cost(&into[vertex], &onward[vertex]) {
                continue;
            }
            options.check_interrupt()?;
            left = left
                .checked_sub(added as u64 * LINK_COST)
                .ok_or(Error::TooManyNodes { limit: options.max_nodes })?;
            is_done[vertex] = true;
            let sources: Vec<_> = std::mem::take(&mut into[vertex])
                .into_iter()
                .map(|(from, ways)| (from, games.or(ways)))
                .collect();
            let targets = std::mem::take(&mut onward[vertex]);
            for &to in &targets {
                let last = games.or(into[to].remove(&vertex).unwrap_or_default());
                for &(from, first) in sources.iter().filter(|source| source.0 != to) {
                    into[to].entry(from).or_default().push(games.and([first, last]));
                    onward[from].insert(to);
                }
            }
            sources.iter().for_each(|source| _ = onward[source.0].remove(&vertex));
            let touched =
                sources.iter().map(|source| source.0).chain(targets).filter(|&vertex| vertex != 0);
            pending.extend(
                touched.map(|vertex| Reverse((cost(&into[vertex], &onward[vertex]), vertex))),
            );
            equations.push((vertex, sources));
        }

        // Substitute back: each equation names only vertices that were eliminated later.
        let mut conditions = vec![Node::TRUE; count];
        for (vertex, sources) in equations.into_iter().rev() {
            let ways: Vec<Node> = sources
                .into_iter()
                .map(|(from, needs)| games.and([conditions[from], needs]))
                .collect();
            conditions[vertex] = games.or(ways);
        }
        Ok(conditions)
    }
}
