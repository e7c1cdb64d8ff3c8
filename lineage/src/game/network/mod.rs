//! Games that ask for a path: the lineages of a recursion, cycles included.
//!
//! The part of a [`Network`] that leads to an answer is a [`piece`]. A narrow one becomes a [`diagram`], and a
//! wide one is sampled by a [`search`]. For use within other games, [`equations`] gives each vertex a condition.

mod diagram;
mod equations;
mod piece;
mod search;

use petgraph::algo::dominators::simple_fast;
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::Bfs;
use piece::Component;

use crate::circuit::Graph;
use crate::formula::Lists;
use crate::{Attribution, Error, Mean, Method, Node, Result, Solver};

/// Vertices, and links between them that each need some players. Paths start at the vertex 0.
///
/// ```
/// use shapql_lineage::game::Network;
/// use shapql_lineage::{Options, Solver};
///
/// // The vertex 2 is reached by player 0 alone, or by players 1 and 2 together.
/// let network = Network::new(3, [(0, 2, &[0][..]), (0, 1, &[1]), (1, 2, &[2]), (2, 1, &[3])]);
/// let values = Solver::new(Options::default()).solve_paths(&network, &[(2, &[])])?;
/// assert_eq!(values.get(0).map(|own| own.value), Some(2.0 / 3.0));
/// # Ok::<(), shapql_lineage::Error>(())
/// ```
#[derive(Debug)]
pub struct Network {
    /// For each vertex, where its links come from, each with its place in `needs`.
    into: Lists<(u32, u32)>,
    needs: Lists<u32>,
}

impl Network {
    /// Each link is from a vertex, to a vertex, with its players.
    ///
    /// # Panics
    /// If a link has a vertex that is not below `vertices`.
    pub fn new<'a>(vertices: u32, links: impl IntoIterator<Item = (u32, u32, &'a [u32])>) -> Self {
        let (mut graph, mut needs) = (DiGraph::<(), ()>::new(), Lists::default());
        (0..vertices.max(1)).for_each(|_| _ = graph.add_node(()));
        for (from, to, players) in links {
            graph.add_edge(from.into(), to.into(), ());
            needs.push(players.iter().copied());
        }
        // No path needs a link back to a vertex that it must have passed. Such a vertex is met earlier.
        let (start, mut ranks) = (NodeIndex::new(0), vec![usize::MAX; graph.node_count()]);
        let (dominators, mut walk) = (simple_fast(&graph, start), Bfs::new(&graph, start));
        std::iter::from_fn(|| walk.next(&graph))
            .enumerate()
            .for_each(|(rank, vertex)| ranks[vertex.index()] = rank);
        let is_needed = |from: NodeIndex, to: NodeIndex| {
            let earlier = dominators.dominators(from).and_then(|mut all| {
                all.find(|dominator| ranks[dominator.index()] <= ranks[to.index()])
            });
            earlier.is_some_and(|dominator| dominator != to)
        };
        let kept = graph
            .raw_edges()
            .iter()
            .zip(0..)
            .filter(|(edge, _)| is_needed(edge.source(), edge.target()));
        let kept: Vec<_> = kept
            .map(|(edge, at)| (edge.target().index(), (edge.source().index() as u32, at)))
            .collect();
        Self { into: Lists::grouped(graph.node_count(), kept.into_iter()), needs }
    }
}

impl Solver {
    /// The values in the game that is won by a path to one of `ends`, together with that end's players.
    pub fn solve_paths(&self, network: &Network, ends: &[(u32, &[u32])]) -> Result<Attribution> {
        let piece = Component::new(network, ends);
        match self.diagram(&piece)? {
            Some((graph, root)) => {
                let values = self.solve_circuit(&graph, root)?;
                self.check_total(&values, || (search::total(&piece), 0.0)).map(|()| values)
            }
            None => search::values(&piece, self),
        }
    }

    /// The probability that the same game is won.
    pub fn probability_of_paths(&self, network: &Network, ends: &[(u32, &[u32])]) -> Result<Mean> {
        let piece = Component::new(network, ends);
        match self.diagram(&piece)? {
            Some((graph, root)) => self.probability_of_circuit(&graph, root, false),
            None => search::probability(&piece, &self.options),
        }
    }

    /// None if the piece is to be sampled.
    fn diagram(&self, piece: &Component) -> Result<Option<(Graph, Node)>> {
        self.check_options()?;
        let found = match self.options.method {
            Some(Method::Sample) => return Ok(None),
            None | Some(Method::Compile) => diagram::build(piece, &self.options)?,
            Some(other) => {
                return Err(Error::Invalid(format!(
                    "the method {} does not apply to a network",
                    other.name()
                )));
            }
        };
        match found.is_none() && (self.options.exact || self.options.method.is_some()) {
            true => Err(Error::TooManyNodes { limit: self.options.max_nodes }),
            false => Ok(found),
        }
    }
}
