//! Arrow's columns as codes, numbers and text. This folder imports no other.

mod batches;
mod dictionary;
mod groups;
mod numbers;
mod order;
mod repeats;
mod text;

pub(crate) use batches::{compact, numbers, table, table_of};
pub(crate) use dictionary::{Dictionary, MISSING};
pub(crate) use groups::Groups;
pub(crate) use numbers::Values;
pub(crate) use order::SortKeys;
pub(crate) use text::{Cells, period_name, shortened};
