//! The plans of a query's models under any set of edits. A model is bound once for each set of its own edits, and for
//! each list of columns that the models beneath it can have.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::Query;
use shapql_edits::{Pipeline, model_name};
use shapql_planner::edits::{self, NewAnswers};
use shapql_planner::{ModelRows, scans};

use super::ModelBinder;
use crate::error::{Failure, Outcome};
use crate::explain::planning::with_tables;
use crate::players::Endogenous;
use crate::runtime::Runtime;
use crate::{Error, ErrorKind};

/// Tells whether an edit is made.
pub(super) type Made<'a> = &'a (dyn Fn(usize) -> bool + Sync);

/// A model as some worlds have it.
pub(super) struct Variant {
    /// None if its readers have its plan within their own.
    pub plan: Option<LogicalPlan>,
    /// Which of the model's `stand_ins` they read.
    stand_in: usize,
    /// Whether no edit and no changed table is in it or beneath it.
    pub is_constant: bool,
    pub inputs: Vec<usize>,
}

/// A model's query, and the models that this reads.
type Text = (Query, Vec<usize>);

#[derive(Default)]
struct Model {
    /// By which of its edits are made.
    texts: HashMap<Vec<bool>, Option<Arc<Text>>>,
    /// By that, and by the stand-ins of those models.
    known: HashMap<(Vec<bool>, Vec<usize>), Result<usize, Error>>,
    variants: Vec<Variant>,
    stand_ins: Vec<(Option<ModelRows>, LogicalPlan)>,
}

pub(super) struct Models<'a> {
    pub pipeline: Arc<Pipeline>,
    binder: Arc<dyn ModelBinder>,
    answers: NewAnswers,
    pub tables: &'a [Endogenous],
    config: &'a ConfigOptions,
    all: Vec<Model>,
}

/// Whether a plan does more than pick rows and compute columns.
pub(super) fn is_heavy(plan: &LogicalPlan) -> bool {
    use LogicalPlan::{Filter, Projection, SubqueryAlias, TableScan};
    let is_light = |node: &LogicalPlan| {
        matches!(node, Filter(_) | Projection(_) | SubqueryAlias(_) | TableScan(_))
    };
    !matches!(plan.exists(|node| Ok(!is_light(node))), Ok(false))
}

impl<'a> Models<'a> {
    pub fn new(
        pipeline: Arc<Pipeline>,
        binder: Arc<dyn ModelBinder>,
        answers: NewAnswers,
        tables: &'a [Endogenous],
        runtime: &'a Runtime,
    ) -> Self {
        let all = (0..pipeline.model_count()).map(|_| Model::default()).collect();
        Self { pipeline, binder, answers, tables, config: runtime.state.config_options(), all }
    }

    pub fn variant(&self, model: usize, variant: usize) -> &Variant {
        &self.all[model].variants[variant]
    }

    pub async fn binds(&mut self, is_made: Made<'_>) -> bool {
        self.world(is_made).await.is_ok()
    }

    /// For each model that the query reads with these edits made, its variant.
    pub async fn world(&mut self, is_made: Made<'_>) -> Outcome<Vec<Option<usize>>> {
        let (count, pipeline) = (self.all.len(), Arc::clone(&self.pipeline));
        let (mut is_read, mut texts) = (vec![false; count], Vec::new());
        is_read[count - 1] = true;
        for at in (0..count).rev() {
            if is_read[at] {
                let made: Vec<bool> =
                    pipeline.edits_of(at).iter().map(|&edit| is_made(edit)).collect();
                let text = self.all[at]
                    .texts
                    .entry(made.clone())
                    .or_insert_with(|| pipeline.query(at, is_made).map(Arc::new));
                let text = text
                    .clone()
                    .ok_or_else(|| Error::new(ErrorKind::Query, "a select has no column left"))?;
                text.1.iter().for_each(|&input| is_read[input] = true);
                texts.push((at, made, text));
            }
        }
        let mut chosen: Vec<Option<usize>> = vec![None; count];
        for (at, made, text) in texts.into_iter().rev() {
            let inputs: Vec<(usize, usize)> =
                text.1.iter().filter_map(|&input| Some((input, chosen[input]?))).collect();
            let key = (
                made,
                inputs
                    .iter()
                    .map(|&(model, variant)| self.variant(model, variant).stand_in)
                    .collect(),
            );
            if !self.all[at].known.contains_key(&key) {
                let bound = self.bind(at, &text.0, &inputs).await.map_err(|failure| failure.0);
                self.all[at].known.insert(key.clone(), bound);
            }
            chosen[at] = Some(self.all[at].known[&key].clone().map_err(Failure)?);
        }
        Ok(chosen)
    }

    async fn bind(
        &mut self,
        at: usize,
        query: &Query,
        inputs: &[(usize, usize)],
    ) -> Outcome<usize> {
        let stand_in = |&(model, variant): &(usize, usize)| {
            &self.all[model].stand_ins[self.variant(model, variant).stand_in]
        };
        let tables =
            inputs.iter().map(|input| (model_name(input.0), stand_in(input).1.clone())).collect();
        let bound = self.binder.bind(query, &tables).await?;
        let is_unedited = self.pipeline.edits_of(at).is_empty();
        let is_constant = is_unedited
            && inputs.iter().all(|&(model, variant)| self.variant(model, variant).is_constant)
            && scans(&bound).iter().all(|scan| Endogenous::identify(self.tables, scan).is_none());
        let (plan, rows, read_as) = if at + 1 == self.all.len() {
            (
                Some(with_tables(self.tables, None, |tables| {
                    self.answers.game(&bound, tables, self.config)
                })?),
                None,
                bound,
            )
        } else if is_unedited
            && !is_heavy(&bound)
            && inputs.iter().all(|input| stand_in(input).0.is_none())
        {
            // Its readers then see the row ids, by which ties are broken.
            (None, None, edits::as_table(bound)?)
        } else {
            let (plan, rows) = with_tables(self.tables, None, |tables| {
                edits::model(edits::as_table(bound)?, at, tables, self.config)
            })?;
            let scan =
                LogicalPlanBuilder::scan(model_name(at), Arc::new(rows.clone()), None)?.build()?;
            (Some(plan), Some(rows), scan)
        };
        let model = &mut self.all[at];
        let stand_in = model
            .stand_ins
            .iter()
            .position(|known| known.0 == rows)
            .unwrap_or(model.stand_ins.len());
        model.stand_ins.extend((stand_in == model.stand_ins.len()).then_some((rows, read_as)));
        model.variants.push(Variant {
            plan,
            stand_in,
            is_constant,
            inputs: inputs.iter().map(|input| input.0).collect(),
        });
        Ok(model.variants.len() - 1)
    }
}
