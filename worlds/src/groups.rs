//! Aggregates and windows, which need all rows of a group that a world has.
//!
//! The presences in a group cut the worlds into classes that have the same rows of it. Each row is copied for each of
//! its classes, and the class is then one more key. Where partial results can be combined, as those of a sum can, only
//! they are copied.

use std::collections::BTreeMap;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Union, Window, cast, lit, when,
};
use shapql_plans::inspect::has_grouping_sets;

use crate::Worlds;
use crate::merge::{Merger, Variants};
use crate::presence::without;
use crate::regroup::{JoinKinds, Regrouping};
use crate::rows::{Forms, Named, Rows, gathered, worlds_of};

/// Aggregates in two steps: over the rows of each presence, and then over those results.
#[derive(Default)]
struct TwoSteps {
    first: Named,
    second: Named,
}

impl TwoSteps {
    fn summed(&mut self, merger: &Merger, call: AggregateFunction) -> Expr {
        let partial = self.first.column(merger, Expr::AggregateFunction(call));
        self.second.column(merger, sum(partial))
    }

    /// The value of a call after the second step, if it can be taken in two.
    fn add(&mut self, merger: &Merger, whole: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
        let Expr::AggregateFunction(call) = whole else { return Ok(None) };
        let (result, with) = (whole.get_type(schema)?, |func| AggregateFunction {
            func,
            params: call.params.clone(),
        });
        let is_summable = matches!(
            result,
            DataType::Float64
                | DataType::Int64
                | DataType::Decimal128(..)
                | DataType::Decimal256(..)
        );
        Ok(match call.func.name() {
            _ if call.params.distinct || !call.params.order_by.is_empty() => None,
            "sum" if is_summable => Some(cast(self.summed(merger, call.clone()), result)),
            "count" => {
                let count = self.summed(merger, call.clone());
                Some(when(count.clone().is_not_null(), count).otherwise(lit(0i64))?)
            }
            "avg" if is_summable => {
                let whole_number = match result {
                    DataType::Decimal128(..) => DataType::Decimal128(20, 0),
                    DataType::Decimal256(..) => DataType::Decimal256(20, 0),
                    _ => DataType::Float64,
                };
                let (total, count) = (
                    self.summed(merger, with(sum_udaf())),
                    self.summed(merger, with(count_udaf())),
                );
                Some(cast(total / cast(count, whole_number), result))
            }
            "min" | "max" | "bool_and" | "bool_or" => {
                let partial = self.first.column(merger, whole.clone());
                Some(self.second.column(merger, call.func.call(vec![partial])))
            }
            _ => None,
        })
    }
}

impl Merger<'_> {
    /// `rows` grouped by `keys` and by their presence, and the columns that the keys become.
    fn aggregate(&self, rows: &mut Rows, keys: &[Expr], calls: Named) -> Result<Vec<Expr>> {
        let mut groups = Named::default();
        let keys = keys.iter().map(|key| groups.column(self, key.clone())).collect();
        rows.presence = rows.presence.take().map(|presence| groups.column(self, presence));
        rows.plan = LogicalPlan::Aggregate(Aggregate::try_new(
            rows.plan.clone().into(),
            groups.exprs,
            calls.exprs,
        )?);
        Ok(keys)
    }

    /// Adds a row of NULLs in some worlds, since an aggregate without groups has a row even if it reads none.
    fn add_null_row(&self, rows: &mut Rows, worlds: &Worlds) -> Result<()> {
        let mut exprs = Vec::new();
        for (table, field) in rows.plan.schema().iter() {
            let is_presence = Some(Expr::from((table, field))) == rows.presence;
            let value = if is_presence {
                self.presences.literal(worlds.clone())?
            } else {
                lit(ScalarValue::try_from(field.data_type())?)
            };
            exprs.push(value.alias(field.name()));
        }
        let row = LogicalPlanBuilder::empty(true).project(exprs)?.build()?;
        rows.plan = LogicalPlan::Union(Union::try_new_with_loose_types(vec![
            rows.plan.clone().into(),
            row.into(),
        ])?);
        Ok(())
    }

    /// Groups rows whose keys have one form in `worlds`. Gives the columns of the keys, and then the values of the calls.
    fn grouped(
        &self,
        rows: &mut Rows,
        worlds: &Worlds,
        keys: &[Expr],
        mut calls: Vec<Expr>,
    ) -> Result<Vec<Expr>> {
        rows.columns.clear();
        if rows.presence.is_none() {
            let mut named = Named::default();
            let values: Vec<Expr> =
                calls.into_iter().map(|call| named.column(self, call)).collect();
            return Ok([self.aggregate(rows, keys, named)?, values].concat());
        }
        rows.confine(self, worlds)?;
        if calls.is_empty() && !keys.is_empty() {
            // DISTINCT has a key in the worlds that have any of its rows.
            let keys = self.aggregate(rows, keys, Named::default())?;
            let kinds = JoinKinds::of_semi_join(worlds.clone());
            let (distinct, keys) = self.stages.regrouped(
                self,
                rows.clone(),
                &keys,
                Regrouping::Partners(kinds.into()),
            )?;
            *rows = distinct;
            return Ok(keys);
        }
        let mut steps = TwoSteps::default();
        let values = calls
            .iter()
            .map(|call| steps.add(self, call, rows.plan.schema()))
            .collect::<Result<Option<Vec<_>>>>()?;
        let (keys, values, second) = match values {
            Some(values) => (self.aggregate(rows, keys, steps.first)?, values, steps.second),
            None => {
                if keys.is_empty() {
                    let is_real = rows.extend(self, lit(true))?;
                    for call in &mut calls {
                        if let Expr::AggregateFunction(AggregateFunction { params, .. }) = call {
                            params.filter = Some(
                                params
                                    .filter
                                    .take()
                                    .map_or(is_real.clone(), |filter| is_real.clone().and(*filter))
                                    .into(),
                            );
                        }
                    }
                }
                let mut named = Named::default();
                (
                    keys.to_vec(),
                    calls.into_iter().map(|call| named.column(self, call)).collect(),
                    named,
                )
            }
        };
        if keys.is_empty() {
            self.add_null_row(rows, worlds)?;
        }
        let (copies, keys) =
            self.stages.regrouped(self, rows.clone(), &keys, Regrouping::Classes)?;
        *rows = copies;
        Ok([self.aggregate(rows, &keys, second)?, values].concat())
    }

    /// None if they cannot be shared.
    pub fn aggregates(&self, variants: &Variants) -> Result<Option<Rows>> {
        let (mut nodes, mut inputs) = (Forms::<&Aggregate>::new(), Vec::new());
        for &(ref worlds, plan) in variants {
            match plan {
                LogicalPlan::Aggregate(node) if has_grouping_sets(node) => return Ok(None),
                LogicalPlan::Aggregate(node) => {
                    nodes.push((worlds.clone(), node));
                    inputs.push((worlds.clone(), &*node.input));
                }
                _ => inputs.push((worlds.clone(), plan)),
            }
        }
        let input = self.stages.share(self, self.rows(&inputs)?, None)?;
        let written =
            gathered(nodes.iter().map(|(worlds, node)| (worlds.clone(), &node.group_expr)));
        let keys_in = |rows: &Rows, within: &Worlds| -> Result<_> {
            let each = written.iter().filter(|(worlds, _)| !worlds.is_disjoint(within));
            let each = each.map(|(worlds, keys)| rows.forms_of_all(keys, &(worlds & within)));
            Ok(gathered(each.collect::<Result<Vec<_>>>()?.concat()))
        };
        let mut parts = Vec::new();
        for (worlds, _) in keys_in(&input.read(self)?, &worlds_of(&nodes))? {
            let mut rows = input.read(self)?;
            let (_, keys) = keys_in(&rows, &worlds)?.swap_remove(0);
            // Each column is a key, by its place, or a call.
            let outputs = gathered(nodes.iter().flat_map(|(of_node, node)| {
                let places =
                    (0..node.group_expr.len()).map(Ok).chain(node.aggr_expr.iter().map(Err));
                let both = of_node & &worlds;
                node.schema
                    .columns()
                    .into_iter()
                    .zip(places)
                    .map(move |output| (both.clone(), output))
            }));
            let (mut calls, mut places) = (Vec::new(), Vec::new());
            for (of_output, (column, output)) in outputs {
                match output {
                    Ok(key) => places.push((column, of_output, key)),
                    Err(call) => {
                        for (of_output, form) in rows.forms(call, &of_output)? {
                            places.push((column.clone(), of_output, keys.len() + calls.len()));
                            calls.push(form);
                        }
                    }
                }
            }
            let values = self.grouped(&mut rows, &worlds, &keys, calls)?;
            places.into_iter().for_each(|(column, of_output, place)| {
                rows.add(column, vec![(of_output, values[place].clone())])
            });
            parts.push((worlds, rows));
        }
        let passing = without(&worlds_of(variants), &worlds_of(&nodes));
        if !passing.is_clear() {
            parts.push((passing.clone(), input.read(self)?.only_in(&passing)));
        }
        self.union(parts).map(Some)
    }

    pub fn windows(&self, variants: &Variants) -> Result<Rows> {
        let (mut calls, mut inputs) = (Vec::new(), Vec::new());
        for &(ref worlds, plan) in variants {
            let LogicalPlan::Window(node) = plan else {
                inputs.push((worlds.clone(), plan));
                continue;
            };
            let results = node.schema.columns().split_off(node.input.schema().fields().len());
            calls.extend(
                results.into_iter().zip(&node.window_expr).map(|call| (worlds.clone(), call)),
            );
            inputs.push((worlds.clone(), &*node.input));
        }
        let (mut rows, _) = self.rows(&inputs)?.computed(self, &[])?;
        let mut by_partition = BTreeMap::<String, Vec<_>>::new();
        for (worlds, (column, call)) in gathered(calls) {
            for (worlds, form) in rows.forms(call, &worlds)? {
                if let Expr::WindowFunction(call) = form {
                    by_partition
                        .entry(format!("{:?}", call.params.partition_by))
                        .or_default()
                        .push((worlds, column.clone(), call));
                }
            }
        }
        for calls in by_partition.into_values() {
            if rows.presence.is_some() {
                rows = self
                    .stages
                    .regrouped(self, rows, &calls[0].2.params.partition_by, Regrouping::Classes)?
                    .0;
            }
            for (worlds, column, mut call) in calls {
                call.params.partition_by.extend(rows.presence.clone());
                let mut named = Named::default();
                let result = named.column(self, Expr::WindowFunction(call));
                rows.plan =
                    LogicalPlan::Window(Window::try_new(named.exprs, rows.plan.clone().into())?);
                rows.add(column, vec![(worlds, result)]);
            }
        }
        Ok(rows)
    }
}
