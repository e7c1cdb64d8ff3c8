//! shapql's operators and functions as bytes, beside Ballista's own.

use std::sync::Arc;

use ballista_core::registry::BallistaFunctionRegistry;
use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{exec_err, not_impl_err};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF, WindowUDF};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion_proto::bytes::physical_plan_from_bytes_with_extension_codec;
use datafusion_proto::physical_plan::{
    AsExecutionPlan, DefaultPhysicalProtoConverter, PhysicalExtensionCodec,
    PhysicalPlanDecodeContext, PhysicalPlanNodeExt, PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::physical_plan_node::PhysicalPlanType;
use datafusion_proto::protobuf::{PhysicalExprNode, PhysicalExtensionNode, PhysicalPlanNode};
use shapql_planner::corrections;

use super::bucket::Worker;
use super::operator::Operator;
use crate::buckets::lookup::Lookup;

/// No message of Ballista's starts with a zero.
const MARK: &[u8] = b"\0shapql ";
/// What follows this, after the version, is a whole plan. No operator's message starts so.
const SEALED: &[u8] = b"\xffplan";
/// The layout of the rest may change with every version.
const VERSION: &[u8] = concat!(env!("CARGO_PKG_VERSION"), "\n").as_bytes();

#[derive(Default)]
pub(super) struct Codec {
    ballista: BallistaPhysicalExtensionCodec,
    /// Those that every executor has.
    functions: BallistaFunctionRegistry,
    worker: Option<Arc<Worker>>,
}

impl Codec {
    pub fn of_executor(worker: Worker) -> Self {
        Self { worker: Some(worker.into()), ..Self::default() }
    }
}

impl std::fmt::Debug for Codec {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Codec")
    }
}

/// An executor would run its own function of that name, if it has one.
fn check<T: PartialEq>(name: &str, given: &T, known: Option<&Arc<T>>) -> Result<()> {
    match known {
        Some(known) if **known == *given => Ok(()),
        _ => not_impl_err!(
            "{name}() cannot run on a cluster: executors have only DataFusion's own functions, with its default settings"
        ),
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        match bytes.strip_prefix(MARK).map(|bytes| bytes.strip_prefix(VERSION)) {
            None => self.ballista.try_decode(bytes, inputs, context, converter),
            Some(None) => exec_err!("the nodes run different versions of shapql"),
            Some(Some(bytes)) => match bytes.strip_prefix(SEALED) {
                Some(plan) => physical_plan_from_bytes_with_extension_codec(plan, context, self),
                None => Operator::decode(bytes, inputs, self.worker.clone())
                    .map_err(|failure| failure.0.wrapped()),
            },
        }
    }

    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(operator) = node.downcast_ref::<Operator>() else {
            let name = node.name().trim_end_matches("Exec").to_owned();
            return self
                .ballista
                .try_encode(node, bytes, converter)
                .or_else(|_| not_impl_err!("{name} cannot run on a cluster"));
        };
        bytes.extend(
            [MARK, VERSION, &operator.encode().map_err(|failure| failure.0.wrapped())?].concat(),
        );
        Ok(())
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
        match own_function(name) {
            Some(function) => Ok(function.into()),
            None => Ok(Arc::new(Lookup::decode(name, bytes)?.into())),
        }
    }

    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> Result<()> {
        let name = function.name();
        match function.inner().downcast_ref::<Lookup>() {
            Some(lookup) => bytes.extend(lookup.encode()),
            None if own_function(name).as_ref() == Some(function) => {}
            None => check(name, function, self.functions.scalar_functions.get(name))?,
        }
        Ok(())
    }

    fn try_decode_udaf(&self, name: &str, _: &[u8]) -> Result<Arc<AggregateUDF>> {
        let unknown = || datafusion::common::plan_datafusion_err!("there is no aggregate {name}()");
        own_aggregate(name).map(Arc::new).ok_or_else(unknown)
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, _: &mut Vec<u8>) -> Result<()> {
        if own_aggregate(function.name()).as_ref() == Some(function) {
            return Ok(());
        }
        check(function.name(), function, self.functions.aggregate_functions.get(function.name()))
    }

    fn try_encode_udwf(&self, function: &WindowUDF, _: &mut Vec<u8>) -> Result<()> {
        check(function.name(), function, self.functions.window_functions.get(function.name()))
    }
}

/// A plan as the scheduler takes it.
pub(super) fn to_bytes(plan: Arc<dyn ExecutionPlan>) -> Result<Vec<u8>> {
    // The outer seal has any scheduler but one of this version refuse it.
    let mut bytes = Vec::new();
    seal(&Sealing.execution_plan_to_proto(&plan, &Codec::default())?)?.try_encode(&mut bytes)?;
    Ok(bytes)
}

fn seal(message: &PhysicalPlanNode) -> Result<PhysicalPlanNode> {
    let mut node = [MARK, VERSION, SEALED].concat();
    message.try_encode(&mut node)?;
    let sealed = PhysicalExtensionNode { node, inputs: Vec::new() };
    Ok(PhysicalPlanNode { physical_plan_type: Some(PhysicalPlanType::Extension(sealed)) })
}

/// Protobuf reads only 100 levels, or some 45 operators, so each stage is a message of its own.
struct Sealing;

impl PhysicalProtoConverterExtension for Sealing {
    fn execution_plan_to_proto(
        &self,
        plan: &Arc<dyn ExecutionPlan>,
        codec: &dyn PhysicalExtensionCodec,
    ) -> Result<PhysicalPlanNode> {
        let message =
            PhysicalPlanNode::try_from_physical_plan_with_converter(Arc::clone(plan), codec, self)?;
        let ends_stage = plan.is::<RepartitionExec>() || plan.is::<CoalescePartitionsExec>();
        if ends_stage { seal(&message) } else { Ok(message) }
    }

    fn physical_expr_to_proto(
        &self,
        expr: &Arc<dyn PhysicalExpr>,
        codec: &dyn PhysicalExtensionCodec,
    ) -> Result<PhysicalExprNode> {
        DefaultPhysicalProtoConverter {}.physical_expr_to_proto(expr, codec)
    }

    fn proto_to_execution_plan(
        &self,
        message: &PhysicalPlanNode,
        context: &PhysicalPlanDecodeContext<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.default_proto_to_execution_plan(message, context)
    }

    fn proto_to_physical_expr(
        &self,
        message: &PhysicalExprNode,
        schema: &Schema,
        context: &PhysicalPlanDecodeContext<'_>,
    ) -> Result<Arc<dyn PhysicalExpr>> {
        self.default_proto_to_physical_expr(message, schema, context)
    }
}

/// A function that shapql's plans call, and that its name alone tells.
fn own_function(name: &str) -> Option<ScalarUDF> {
    let of_plans = corrections::function(name).or_else(|| shapql_dialects::function(name));
    of_plans.or_else(|| Some(shapql_datasets::Reading::named(name)?.function()))
}

fn own_aggregate(name: &str) -> Option<AggregateUDF> {
    corrections::aggregate(name).or_else(|| shapql_dialects::aggregate(name))
}
