//! Groups compared between two states, for `BALANCED` and `BY SEGMENTS`.
//!
//! `read` loads the rows behind the answers, with the `codes` of their items. For `*`, `usable` chooses those
//! items. `conditions` writes a segment as SQL, and `values` gives each group its value. A report shows a segment's `breakdown`. The mathematics is in
//! `shapql-segments`. This folder imports `solve`, `players`, `runtime` and `columns`.

mod breakdown;
mod codes;
mod conditions;
mod read;
mod usable;
mod values;

pub(crate) use codes::{Coded, is_ordered};
pub(crate) use conditions::Condition;
pub(crate) use read::{Columns, LoadedRows};
pub(crate) use usable::{after_reading, before_reading};
pub(crate) use values::{Comparing, GroupedRows};
