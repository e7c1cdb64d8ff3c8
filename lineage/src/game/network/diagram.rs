//! A decision diagram for a piece, which decides one player after the other.
//!
//! The *frontier* is the vertices that have both decided and undecided edges. All that matters of the decisions so
//! far is which of those reach which, so the diagram's width depends on the frontier alone.
//!
//! ```text
//! s ─a→ x ─b→ t        after a, the frontier is x:  "s reaches x" goes on to b,  and "it does not" is false
//! ```

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::piece::{Component, END, Edge, FREE, START};
use crate::circuit::Graph;
use crate::formula::Lists;
use crate::{Node, Options, Result};

/// The most vertices in a frontier, with the start and the end.
const SLOTS: usize = 16;
/// A state weighs about as much as this many table cells.
const STATE_COST: u64 = 32;
const WON: u32 = u32::MAX;
const LOST: u32 = u32::MAX - 1;

/// For each slot, those that it reaches. What the start reaches counts as the start, and what reaches the end
/// as the end, so that more states are equal.
type State = [u16; SLOTS];

/// One player's edges, between slots.
struct Step {
    player: u32,
    edges: Vec<[usize; 2]>,
    /// The slots that still have an undecided edge afterwards.
    open: u16,
}

/// Each vertex's place in a walk from the start, which does not pass through the end.
fn ranks(piece: &Component, is_deep: bool) -> Vec<u32> {
    let pairs = piece
        .edges
        .iter()
        .flat_map(|edge| [(edge.from as usize, edge.to), (edge.to as usize, edge.from)]);
    let (neighbours, mut ranks) =
        (Lists::grouped(piece.vertices, pairs), vec![u32::MAX; piece.vertices]);
    let (mut pending, mut count) = (VecDeque::from([START]), 0);
    ranks[END as usize] = 0;
    while let Some(next) = if is_deep { pending.pop_back() } else { pending.pop_front() } {
        if ranks[next as usize] == u32::MAX {
            count += 1;
            ranks[next as usize] = count;
            pending.extend(&neighbours[next as usize]);
        }
    }
    ranks
}

/// The steps in the order of a walk, with the largest frontier. None if that is too large.
fn steps(piece: &Component, is_deep: bool) -> Option<(u32, Vec<Step>)> {
    let (ranks, mut firsts) = (ranks(piece, is_deep), vec![[u32::MAX; 2]; piece.players.len()]);
    let place = |edge: &Edge| {
        let (a, b) = (ranks[edge.from as usize], ranks[edge.to as usize]);
        [a.max(b), a.min(b)]
    };
    let mut left = vec![0; piece.vertices];
    for edge in &piece.edges {
        firsts
            .get_mut(edge.player as usize)
            .into_iter()
            .for_each(|first| *first = place(edge).min(*first));
        [edge.from, edge.to].into_iter().for_each(|vertex| left[vertex as usize] += 1);
    }
    let key = |edge: &Edge| {
        (firsts.get(edge.player as usize).copied().unwrap_or_else(|| place(edge)), !edge.player)
    };
    let mut edges = piece.edges.clone();
    edges.sort_by_key(key);
    let (mut slots, mut open, mut widest, mut steps) =
        (vec![None; piece.vertices], 0b11u16, 0, Vec::new());
    (slots[START as usize], slots[END as usize]) = (Some(0), Some(1));
    for together in edges.chunk_by(|a, b| key(a) == key(b)) {
        let (mut closed, mut between) = (0, Vec::new());
        for edge in together {
            let mut slot = |vertex: u32| {
                let free =
                    Some((open | 0b11).trailing_ones() as usize).filter(|&slot| slot < SLOTS);
                let slot = slots[vertex as usize].or(free)?;
                slots[vertex as usize] = Some(slot);
                left[vertex as usize] -= 1;
                (open, closed) =
                    (open | 1 << slot, closed | u16::from(left[vertex as usize] == 0) << slot);
                Some(slot)
            };
            between.push([slot(edge.from)?, slot(edge.to)?]);
        }
        widest = widest.max(open.count_ones());
        open &= !closed;
        steps.push(Step { player: together[0].player, edges: between, open });
    }
    Some((widest, steps))
}

/// The state after a step, or else [`WON`] or [`LOST`].
fn after(mut state: State, edges: &[[usize; 2]], open: u16) -> Result<State, u32> {
    for &[from, to] in edges {
        let more = state[to] | 1 << to;
        for (slot, reached) in state.iter_mut().enumerate() {
            *reached |= if slot == from || *reached >> from & 1 == 1 { more } else { 0 };
        }
    }
    if state[0] & 0b10 != 0 {
        return Err(WON);
    }
    let ending = (2..SLOTS).fold(0, |all, slot| all | (state[slot] >> 1 & 1) << slot) & open;
    state[0] &= open;
    for slot in 2..SLOTS {
        state[slot] = match 1 << slot {
            bit if ending & bit != 0 => 0b10,
            bit if (state[0] | !open) & bit != 0 => 0,
            bit => state[slot] & open & !state[0] & !bit,
        };
    }
    if state[0] | open & 0b01 == 0 || ending | open & 0b10 == 0 { Err(LOST) } else { Ok(state) }
}

/// None if it does not fit.
pub(super) fn build(piece: &Component, options: &Options) -> Result<Option<(Graph, Node)>> {
    let orders = [false, true].into_iter().filter_map(|is_deep| steps(piece, is_deep));
    let Some((_, steps)) = orders.min_by_key(|order| order.0) else { return Ok(None) };
    // For each step and state, the next states without the player and with it.
    let (mut levels, mut states, mut known) =
        (Lists::default(), vec![[0; SLOTS]], FxHashMap::default());
    for Step { player, edges, open } in &steps {
        options.check_interrupt()?;
        let before = std::mem::take(&mut states);
        let mut number = |state, edges| {
            after(state, edges, *open).map_or_else(
                |outcome| outcome,
                |state_after| {
                    *known.entry(state_after).or_insert_with(|| {
                        states.push(state_after);
                        states.len() as u32 - 1
                    })
                },
            )
        };
        let without = if *player == FREE { &edges[..] } else { &[] };
        levels.push(before.into_iter().map(|state| [number(state, without), number(state, edges)]));
        known.clear();
        if levels.items().len().saturating_sub(2 * levels.len()) as u64 * STATE_COST
            > options.max_nodes
        {
            return Ok(None);
        }
    }
    let (mut graph, mut below, mut known) =
        (Graph::default(), vec![Node::FALSE], FxHashMap::default());
    for (level, step) in steps.iter().enumerate().rev() {
        let test = piece
            .players
            .get(step.player as usize)
            .map_or(Node::TRUE, |&player| Node::variable(player));
        let node = |next: u32| {
            if next >= LOST { Node::constant(next == WON) } else { below[next as usize] }
        };
        let mut decision = |[low, high]: [Node; 2]| {
            *known.entry([low, high]).or_insert_with(|| graph.decision(test, high, low))
        };
        below = levels[level].iter().map(|branches| decision(branches.map(node))).collect();
        known.clear();
    }
    Ok(Some((graph, below[0])))
}
