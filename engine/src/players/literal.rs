//! A row's player as the engine holds it: a *literal*, which is a variable of the lineage or its negation,
//! in one `u32`. A row that arrives with player 7 has the literal 7, and one that leaves has "not 7".

use shapql_lineage::Node;
use shapql_planner::Side;

/// The literal of an exogenous row, which is always there.
pub(crate) const NOBODY: u32 = u32::MAX;
/// The bit that negates a variable.
const NEGATED: u32 = 1 << 30;

/// The literal of a row on one side of a player.
#[inline]
pub(crate) fn new(variable: u32, side: Side) -> u32 {
    if side == Side::Leaves { variable + NEGATED } else { variable }
}

/// The variable of a literal. For [`NOBODY`] it is past all players.
#[inline]
pub(crate) fn variable(literal: u32) -> u32 {
    literal % NEGATED
}

#[inline]
pub(crate) fn side(literal: u32) -> Side {
    if literal < NEGATED { Side::Arrives } else { Side::Leaves }
}

/// The condition that a row is there.
#[inline]
pub(crate) fn present(literal: u32) -> Node {
    match literal {
        ..NEGATED => Node::variable(literal),
        NOBODY => Node::TRUE,
        _ => !Node::variable(literal - NEGATED),
    }
}
