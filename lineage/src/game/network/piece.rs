//! The part of a network from which some ends are reached, with at most one player on each edge.

use rustc_hash::FxHashMap;

use super::Network;

pub(super) const START: u32 = 0;
pub(super) const END: u32 = 1;
/// The player of an edge that is always there.
pub(super) const FREE: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub(super) struct Edge {
    pub from: u32,
    pub to: u32,
    /// A place among the piece's players.
    pub player: u32,
}

pub(super) struct Component {
    pub vertices: usize,
    pub edges: Vec<Edge>,
    /// In ascending order.
    pub players: Vec<u32>,
}

impl Component {
    pub fn new(network: &Network, ends: &[(u32, &[u32])]) -> Self {
        let mut piece = Self { vertices: 2, edges: Vec::new(), players: Vec::new() };
        let mut names = FxHashMap::from_iter([(0, START)]);
        let mut pending: Vec<_> = ends.iter().map(|end| (end.0, END, end.1)).collect();
        while let Some((from, to, players)) = pending.pop() {
            let from = *names.entry(from).or_insert_with(|| {
                let vertex = piece.vertex();
                pending.extend(
                    network.into[from as usize]
                        .iter()
                        .map(|link| (link.0, vertex, &network.needs[link.1 as usize])),
                );
                vertex
            });
            let (&last, others) = players.split_last().unwrap_or((&FREE, &[]));
            let from = others.iter().fold(from, |from, &player| {
                let to = piece.vertex();
                piece.edges.push(Edge { from, to, player });
                to
            });
            piece.edges.push(Edge { from, to, player: last });
        }
        piece.players =
            piece.edges.iter().map(|edge| edge.player).filter(|&player| player != FREE).collect();
        piece.players.sort_unstable();
        piece.players.dedup();
        for edge in &mut piece.edges {
            edge.player = piece.players.binary_search(&edge.player).map_or(FREE, |at| at as u32);
        }
        piece
    }

    fn vertex(&mut self) -> u32 {
        self.vertices += 1;
        self.vertices as u32 - 1
    }
}
