//! Which bucket each game and each row goes to.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, UInt32Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};
use shapql_planner::{Deal, Route};

use super::lookup;
use crate::columns::{Dictionary, numbers, table_of};
use crate::error::Outcome;
use crate::solve::Answers;

pub(crate) struct BucketPlans {
    pub buckets: usize,
    /// The first has each game's number, key and two worths, and the others are the route's own. The
    /// last column of each is the bucket.
    pub plans: Vec<LogicalPlan>,
}

impl BucketPlans {
    /// At least one game, to at most so many buckets.
    pub fn new(route: &Route, answers: &Answers, most: usize) -> Outcome<Self> {
        let (games, width) = (answers.game_count() as u32, answers.keys.len());
        let deciding: Vec<_> =
            route.dealt_by(width).into_iter().map(|at| Arc::clone(&answers.keys[at])).collect();
        let constant = [numbers((0..games).map(|_| 0))];
        let deciding = if deciding.is_empty() { &constant[..] } else { &deciding };
        let (hands, hand_of_game) = Dictionary::new(deciding)?;
        let buckets = hands.len().min(most) as u32;
        let distinct = take_arrays(deciding, &UInt32Array::from(hands.firsts.clone()), None)?;
        let bucket_of = lookup::by_key(
            &distinct,
            (0..hands.len() as u32).map(|hand| hand % buckets).collect(),
        )?;
        let bucket_of =
            |key: Vec<Expr>| if key.is_empty() { lit(0u32) } else { bucket_of.call(key) };
        let numbered = || [numbers(0..games)].into_iter().chain(answers.keys.iter().cloned());
        let deal = Deal { buckets, bucket_of: &bucket_of, games: &table_of(numbered())? };

        let worths = [0, 1].map(|end| {
            Arc::new(Float64Array::from_iter(answers.worths.iter().map(|worths| worths[end])))
                as ArrayRef
        });
        let of_games = numbers(hand_of_game.iter().map(|hand| hand % buckets));
        let mut plans = vec![table_of(numbered().chain(worths).chain([of_games]))?];
        plans.extend(route.spread(&deal, width)?);
        Ok(Self { buckets: buckets as usize, plans })
    }
}
