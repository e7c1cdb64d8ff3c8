//! A route in parts. Answers are independent, so they are [`deal`]t out to buckets, with the rows that
//! each needs. A [`bucket`] is then solved by itself: one after another if they [`spill`] to disk, or on
//! a cluster. This folder imports `routes`.

mod bucket;
mod deal;
pub(crate) mod lookup;
mod spill;

pub(crate) use bucket::{BucketSolver, by_bucket};
pub(crate) use deal::BucketPlans;
pub(crate) use spill::in_memory_or_spilled;
