//! How a column of a plan says whose row it is. No other file reads or writes the side of a change.
//!
//! | the row | its player is a row | its player is a `BY` group |
//! | --- | --- | --- |
//! | is always there | NULL | NULL |
//! | is there with its player | its row id, `3` | the name, `Oslo`, or in a change `+Oslo` |
//! | is there until its player comes, in a change | its old id negated, `-3` | `-Oslo` |
//!
//! The side is kept in the player's own column so that joins, groups and buckets need carry only one.

use std::fmt::Write;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringBuilder};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, lit};
use shapql_plans::function::{Function, on_columns};

/// What becomes of a row when its player comes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    /// The row is added. Outside a change, all players' rows are.
    Arrives,
    /// The row is taken away.
    Leaves,
}

impl Side {
    /// The side and the row id in a column of row players.
    #[inline]
    pub fn and_row_id(player: i64) -> (Self, u64) {
        (if player < 0 { Self::Leaves } else { Self::Arrives }, player.unsigned_abs())
    }

    /// The side and the name in a column of a change's `BY` players.
    #[inline]
    pub fn and_name(player: &str) -> (Self, &str) {
        let (sign, name) = player.split_at(1);
        (if sign == Self::Leaves.sign() { Self::Leaves } else { Self::Arrives }, name)
    }

    /// Whether a column of a change's players has a row on this side.
    pub fn occurs_in(self, players: &ArrayRef) -> bool {
        match players.as_primitive_opt::<Int64Type>() {
            Some(ids) => ids.iter().flatten().any(|id| Self::and_row_id(id).0 == self),
            None => players
                .as_string::<i32>()
                .iter()
                .flatten()
                .any(|name| Self::and_name(name).0 == self),
        }
    }

    fn sign(self) -> &'static str {
        match self {
            Self::Arrives => "+",
            Self::Leaves => "-",
        }
    }
}

/// Whether the row of a change's `player` arrives. It is NULL for a row that is always there.
pub(crate) fn arrives(player: Expr, is_group: bool) -> Expr {
    match is_group {
        // `+` sorts before `-`.
        true => player.lt(lit(Side::Leaves.sign())),
        false => player.gt(lit(0i64)),
    }
}

/// The `BY` player of a row in a change, given the row as its own player. A `name` that is NULL becomes `(null)`.
pub fn changed_name(row_player: Expr, name: Expr) -> Expr {
    CHANGED_NAME.call([row_player, name])
}

pub(crate) static CHANGED_NAME: Function = Function {
    name: "changed_name",
    returns: |_| DataType::Utf8,
    body: |arguments, _| on_columns(arguments, with_sides),
};

fn with_sides(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let (row_players, names) =
        (arguments[0].as_primitive::<Int64Type>(), cast(&arguments[1], &DataType::Utf8)?);
    let names = names.as_string::<i32>();
    let mut players = StringBuilder::with_capacity(names.len(), names.values().len() + names.len());
    for (row_player, name) in row_players.iter().zip(names) {
        let Some(row_player) = row_player else {
            players.append_null();
            continue;
        };
        players.write_str(Side::and_row_id(row_player).0.sign())?;
        match name {
            Some(text) if text.starts_with(['(', '"']) && text.trim_matches('"') == "(null)" => {
                players.append_value(format!("\"{text}\""))
            }
            name => players.append_value(name.unwrap_or("(null)")),
        }
    }
    Ok(Arc::new(players.finish()))
}
