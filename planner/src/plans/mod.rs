//! What the other folders do with DataFusion's logical plans. It knows nothing of players or rules,
//! and imports no other folder.

pub(crate) mod aggregates;
pub(crate) mod build;
pub(crate) mod constants;
pub(crate) mod feed;
pub(crate) mod function;
pub(crate) mod grouping_sets;
pub(crate) mod identity;
pub(crate) mod inspect;
pub(crate) mod numbers;
pub(crate) mod operands;
pub(crate) mod rewrite;
pub mod wire;
