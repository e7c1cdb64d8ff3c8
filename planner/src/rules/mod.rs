//! A query as rules: `head` for each combination of the atoms' rows that meets some conditions.
//!
//! A bound plan and its [`players`] go into [`flatten`], and come out as the rules of a [`program`]. [`hierarchy`]
//! classifies a rule and [`describe`] writes it. [`to_plan`] gives the rows that it could have, and
//! [`evaluate`] those that it has on the whole database. This folder imports no other.

mod describe;
mod evaluate;
mod flatten;
mod hierarchy;
mod player_column;
mod player_names;
mod players;
mod program;
mod to_plan;

pub(crate) use describe::{Description, show};
pub(crate) use evaluate::{AT_MOST_ONE, evaluate};
pub(crate) use flatten::{Copies, Flattener, RecursiveRules, Scope};
pub(crate) use hierarchy::{Conjunctive, uncast};
pub(crate) use player_column::{CHANGED_NAME, arrives};
pub use player_column::{Side, changed_name};
pub(crate) use player_names::{COMBINED_NAME, NAME_BESIDE_DOUBLES, PLAYER_NAME};
pub use player_names::{combined_name, name_beside_doubles, player_name};
pub(crate) use players::State;
pub use players::{DERIVED, EndogenousTables, PlayerRows, RowsWithPlayers};
pub use program::Frame;
pub(crate) use program::{Block, Meaning, Program, Rule, Window};
pub(crate) use to_plan::{keys, plain_rule, possible_rows};
