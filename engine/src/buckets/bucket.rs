//! A bucket's rows become tables in memory, and the route runs on those as it does on the whole.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, sort_to_indices, take_record_batch};
use datafusion::arrow::datatypes::{Float64Type, SchemaRef, UInt32Type};
use shapql_planner::Plan;

use crate::columns::{Dictionary, Groups, compact, table};
use crate::error::Outcome;
use crate::players::Numbering;
use crate::routes;
use crate::runtime::Runtime;
use crate::solve::{Answers, RouteContext, Settings, Solution};

/// What all buckets have in common.
pub(crate) struct BucketSolver {
    settings: Settings,
    numbering: Arc<Numbering>,
    /// As bytes, and so without its plans.
    route: Vec<u8>,
    value: Option<String>,
}

/// The rows of each bucket that the last column names, without that column.
pub(crate) fn by_bucket(batch: &RecordBatch) -> Outcome<Vec<(u32, RecordBatch)>> {
    let width = batch.num_columns() - 1;
    let (labels, codes) = Dictionary::new(&batch.columns()[width..])?;
    let (groups, rest) = (
        Groups::new(labels.len(), codes.into_iter().zip(0u32..)),
        batch.project(&Vec::from_iter(0..width))?,
    );
    let rows = |(code, &first): (u32, &u32)| {
        let bucket_rows = take_record_batch(&rest, &UInt32Array::from(groups.get(code).to_vec()))?;
        Ok((
            batch.column(width).as_primitive::<UInt32Type>().value(first as usize),
            compact(&bucket_rows)?,
        ))
    };
    (0..).zip(&labels.firsts).map(rows).collect()
}

impl BucketSolver {
    pub fn new(context: &RouteContext, answers: &Answers) -> Outcome<Self> {
        let mut settings = context.solver.settings.clone();
        // Games that were left once are sampled here after all, if they do not fit in memory together.
        settings.leaves_connected = settings.games.is_none();
        settings.games.get_or_insert(answers.game_count());
        let (numbering, route) =
            (Arc::clone(&context.numbering), postcard::to_stdvec(&context.plan.route)?);
        Ok(Self { settings, numbering, route, value: answers.value.clone() })
    }

    pub fn to_bytes(&self) -> Outcome<Vec<u8>> {
        Ok(postcard::to_stdvec(&(&self.settings, &*self.numbering, &self.route, &self.value))?)
    }

    pub fn from_bytes(bytes: &[u8]) -> Outcome<Self> {
        let (settings, numbering, route, value) = postcard::from_bytes(bytes)?;
        Ok(Self { settings, numbering: Arc::new(numbering), route, value })
    }

    /// A bucket's games with their solutions, given its rows of each plan that was dealt.
    pub async fn solve(
        &self,
        runtime: &Runtime,
        inputs: impl IntoIterator<Item = (SchemaRef, Vec<RecordBatch>)>,
    ) -> Outcome<Vec<(u32, Solution)>> {
        let mut inputs: Vec<_> = inputs.into_iter().collect();
        let (schema, games) = inputs.remove(0);
        let games = concat_batches(&schema, &games)?;
        let games = take_record_batch(&games, &sort_to_indices(games.column(0), None, None)?)?;
        let mut plan = Plan::of_route(postcard::from_bytes(&self.route)?);
        for (input, (schema, batches)) in plan.route.plans_mut().into_iter().zip(inputs) {
            *input = table(schema, batches)?;
        }
        let (keys, worths) = games.columns()[1..].split_at(games.num_columns() - 3);
        let [none, all] = [0, 1].map(|end| worths[end].as_primitive::<Float64Type>());
        let worths = none.iter().zip(all).map(Into::into).collect();
        let known = Some(Answers::of_games(keys.to_vec(), self.value.clone(), worths)?.into());
        let plan = Arc::new(plan);
        let context = RouteContext {
            known,
            ..RouteContext::new(runtime, &plan, &[], &self.settings, Arc::clone(&self.numbering))
        };
        let (_, solutions) = routes::run(&context).await?;
        Ok(games
            .column(0)
            .as_primitive::<UInt32Type>()
            .values()
            .iter()
            .copied()
            .zip(solutions)
            .collect())
    }
}
