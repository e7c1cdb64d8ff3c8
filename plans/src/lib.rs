//! What the other folders do with DataFusion's logical plans. It knows nothing of players or rules,
//! and imports no other folder.

pub mod aggregates;
pub mod build;
pub mod constants;
pub mod feed;
pub mod function;
pub mod grouping_sets;
pub mod identity;
pub mod inspect;
pub mod numbers;
pub mod operands;
pub mod rewrite;
pub mod wire;
