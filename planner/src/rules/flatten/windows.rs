//! A window function is a symbol over a second copy of its input, in which each row finds itself.
//! An inner LIMIT is a condition on a rank.
//!
//! ```text
//! SELECT name FROM emp QUALIFY RANK() OVER (PARTITION BY dept ORDER BY salary) <= 3
//!
//! Q(name)                      :- emp, window(Q1) <= 3        at dept and row_id
//! Q1(dept, row_id, salary)     :- emp
//! ```

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::min_max::max_udaf;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr::{NullTreatment, WindowFunction};
use datafusion::logical_expr::{
    AggregateUDF, Expr, ExprFunctionExt, FetchType, Limit, LogicalPlan, SkipType, SortExpr,
    Window as Node, WindowFrame, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition,
    cast, lit, when,
};
use shapql_plans::constants::value_of;
use shapql_plans::numbers::constant;

use super::{Copies, Flattener, Outer, Scope};
use crate::rules::program::{Frame, Meaning, Rule, Window};
use crate::{Result, opaque};

/// A frame reaches at most this many rows from its own.
const MAX_PLACES: i64 = 100;

/// A call at one row.
struct Call<'a> {
    /// The rules of the second copy, whose heads have the input's columns and then the identity.
    copy: &'a [Rule],
    scope: Scope<'a>,
    partition: &'a [Expr],
    order: &'a [SortExpr],
}

/// What is asked of the rows in a frame.
struct Asked {
    function: Arc<AggregateUDF>,
    distinct: bool,
    arguments: Vec<Expr>,
    filter: Expr,
    /// Whether only the first row of the order counts, or with `false` the last.
    only: Option<bool>,
}

impl Asked {
    fn new(function: Arc<AggregateUDF>, argument: Expr) -> Self {
        Self { function, distinct: false, arguments: vec![argument], filter: lit(true), only: None }
    }
}

fn whole_number(expr: &Expr) -> Option<i64> {
    constant(&lit(value_of(expr)?))
        .filter(|number| number.fract() == 0.0)
        .map(|number| number as i64)
}

fn frame(frame: &WindowFrame, has_order: bool) -> Option<Frame> {
    let counts_rows = frame.units == WindowFrameUnits::Rows;
    // None stands for no bound.
    let place = |bound: &WindowFrameBound| match bound {
        _ if bound.is_unbounded() => Some(None),
        WindowFrameBound::CurrentRow => Some(Some(0)),
        WindowFrameBound::Preceding(rows) => {
            Some(Some(-whole_number(&lit(rows.clone())).filter(|_| counts_rows)?))
        }
        WindowFrameBound::Following(rows) => {
            Some(Some(whole_number(&lit(rows.clone())).filter(|_| counts_rows)?))
        }
    };
    Some(match (place(&frame.start_bound)?, place(&frame.end_bound)?) {
        (None, None) => Frame::ALL,
        _ if !has_order && !counts_rows => Frame::ALL,
        (None, Some(end @ -1..=0)) => Frame::Sides([true, end == 0, false]),
        (Some(start @ 0..=1), None) => Frame::Sides([false, start == 0, true]),
        (Some(0), Some(0)) => Frame::Sides([false, true, false]),
        (Some(start), Some(end)) if start >= -MAX_PLACES && end <= MAX_PLACES => {
            Frame::Places(start, end)
        }
        _ => return None,
    })
}

impl Flattener<'_> {
    pub(super) fn window(&mut self, node: &Node, outer: Outer) -> Result<Vec<Rule>> {
        let (input, width) =
            (self.identities.add(&node.input)?, node.input.schema().fields().len());
        let (mut rules, copy) =
            (self.plan(&input, outer, Copies::Count)?, self.plan(&input, outer, Copies::Count)?);
        for rule in &mut rules {
            let mut results = Vec::new();
            for (expr, field) in node.window_expr.iter().zip(&node.schema.fields()[width..]) {
                let Expr::WindowFunction(window_call) = expr.clone().unalias_nested().data else {
                    return opaque("this window");
                };
                let scope = Scope { schema: node.input.schema(), head: &rule.head, outer };
                let call = Call {
                    copy: &copy,
                    scope,
                    partition: &window_call.params.partition_by,
                    order: &window_call.params.order_by,
                };
                results.push(self.function(&call, &window_call, field.data_type())?);
            }
            rule.head.splice(width.., results);
        }
        Ok(rules)
    }

    pub(super) fn limit(&mut self, limit: &Limit, outer: Outer) -> Result<Vec<Rule>> {
        let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
            (limit.get_skip_type()?, limit.get_fetch_type()?)
        else {
            return opaque("a LIMIT that is computed");
        };
        let (input, order) = match &*limit.input {
            LogicalPlan::Sort(sort) => (&sort.input, sort.expr.clone()),
            _ => (&limit.input, Vec::new()),
        };
        let numbered =
            Node::try_new(vec![row_number().order_by(order).build()?], Arc::clone(input))?;
        let mut rules = self.window(&numbered, outer)?;
        for rule in &mut rules {
            let Some(number) = rule.head.pop() else { continue };
            rule.conditions.extend((skip > 0).then(|| number.clone().gt(lit(skip as u64))));
            rule.conditions
                .extend(fetch.map(|fetch| number.lt_eq(lit(skip.saturating_add(fetch) as u64))));
        }
        Ok(rules)
    }

    /// Each function in terms of ranks, and of aggregates over frames.
    fn function(
        &mut self,
        call: &Call,
        window: &WindowFunction,
        data_type: &DataType,
    ) -> Result<Expr> {
        let (params, name) = (&window.params, window.fun.name());
        let unknown = || opaque(format!("this use of {name}() over a window"));
        let frame = frame(&params.window_frame, !call.order.is_empty());
        if params.null_treatment == Some(NullTreatment::IgnoreNulls) {
            return unknown();
        }
        if let WindowFunctionDefinition::AggregateUDF(function) = &window.fun {
            let is_single = params.args.len() == 1;
            let Some(frame) =
                frame.filter(|frame| is_single || !matches!(frame, Frame::Places(..)))
            else {
                return unknown();
            };
            let filter = params.filter.as_deref().map_or(lit(true), Expr::clone);
            let asked = Asked {
                function: Arc::clone(function),
                distinct: params.distinct,
                arguments: params.args.clone(),
                filter,
                only: None,
            };
            return self.symbol(call, frame, Some(asked), data_type);
        }
        let mut count = |frame, data_type: DataType| -> Result<Expr> {
            let asked = (frame != Frame::Rank).then(|| Asked::new(count_udaf(), lit(1i64)));
            Ok(cast(self.symbol(call, frame, asked, &DataType::Int64)?, data_type))
        };
        Ok(match (name, &params.args[..]) {
            ("row_number" | "rank", _) => self.symbol(call, Frame::Rank, None, data_type)?,
            ("dense_rank", _) => self.symbol(call, Frame::DenseRank, None, data_type)?,
            ("percent_rank", _) => {
                let (rank, all) =
                    (count(Frame::Rank, DataType::Float64)?, count(Frame::ALL, DataType::Float64)?);
                when(all.clone().gt(lit(1.0)), (rank - lit(1.0)) / (all - lit(1.0)))
                    .otherwise(lit(0.0))?
            }
            ("cume_dist", _) => {
                count(Frame::Sides([true, true, false]), DataType::Float64)?
                    / count(Frame::ALL, DataType::Float64)?
            }
            ("ntile", [tiles]) if let Some(tiles @ 1..) = whole_number(tiles) => {
                let (before, all) = (
                    count(Frame::Rank, DataType::Int64)? - lit(1i64),
                    count(Frame::ALL, DataType::Int64)?,
                );
                // The first tiles have one row more.
                let (size, longer) = (all.clone() / lit(tiles), all % lit(tiles));
                let among_longer = before.clone() / (size.clone() + lit(1i64));
                let tile = when(among_longer.clone().lt(longer.clone()), among_longer)
                    .otherwise((before - longer) / size)?;
                cast(tile + lit(1i64), data_type.clone())
            }
            ("lag" | "lead", [value, rest @ ..]) => {
                let Some(places) = rest
                    .first()
                    .map_or(Some(1), whole_number)
                    .filter(|places| places.abs() <= MAX_PLACES)
                else {
                    return unknown();
                };
                let place = if name == "lag" { -places } else { places };
                let mut at_place = |value, data_type| {
                    self.symbol(
                        call,
                        Frame::Places(place, place),
                        Some(Asked::new(max_udaf(), value)),
                        data_type,
                    )
                };
                match (at_place(value.clone(), data_type)?, rest.get(1)) {
                    (found, None) => found,
                    (found, Some(default)) => {
                        let is_missing = at_place(lit(1i64), &DataType::Int64)?.is_null();
                        when(is_missing, cast(self.expr(default, &call.scope)?, data_type.clone()))
                            .otherwise(found)?
                    }
                }
            }
            ("first_value" | "last_value", [value]) => match (name == "first_value", frame) {
                (is_first @ true, Some(Frame::Sides([true, true, _])))
                | (is_first @ false, Some(Frame::Sides([_, true, true]))) => {
                    let asked =
                        Asked { only: Some(is_first), ..Asked::new(max_udaf(), value.clone()) };
                    self.symbol(call, Frame::ALL, Some(asked), data_type)?
                }
                _ => return unknown(),
            },
            _ => return unknown(),
        })
    }

    fn symbol(
        &mut self,
        call: &Call,
        frame: Frame,
        asked: Option<Asked>,
        data_type: &DataType,
    ) -> Result<Expr> {
        // A whole partition needs neither an order nor the row that asks.
        let order = if frame == Frame::ALL { &[] } else { call.order };
        let width = call.scope.schema.fields().len();
        let identity = |scope: &Scope| {
            if frame == Frame::ALL { Vec::new() } else { scope.head[width..].to_vec() }
        };
        let all = |flattener: &mut Self, exprs: &[Expr], scope: &Scope| -> Result<Vec<Expr>> {
            exprs.iter().map(|expr| flattener.expr(expr, scope)).collect()
        };
        let keys: Vec<Expr> = order.iter().map(|key| key.expr.clone()).collect();
        let mut rules = call.copy.to_vec();
        for rule in &mut rules {
            let scope = Scope { head: &rule.head, ..call.scope };
            let mut head = [all(self, call.partition, &scope)?, identity(&scope)].concat();
            let keys = all(self, &keys, &scope)?;
            let is_symbolic =
                |exprs: &[Expr]| exprs.iter().any(|expr| self.program.is_symbolic(expr));
            if is_symbolic(&head) || is_symbolic(&keys) && matches!(frame, Frame::Places(..)) {
                return opaque("this window over the results of an aggregate or of another window");
            }
            head.extend(keys);
            if let Some(asked) = &asked {
                head.extend(all(self, &asked.arguments, &scope)?);
                head.push(match asked.only {
                    None => self.expr(&asked.filter, &scope)?,
                    Some(is_first) => {
                        let order: Vec<_> = call
                            .order
                            .iter()
                            .map(|key| if is_first { key.clone() } else { key.reverse() })
                            .collect();
                        self.symbol(
                            &Call { scope, order: &order, ..*call },
                            Frame::Rank,
                            None,
                            &DataType::Int64,
                        )?
                        .eq(lit(1i64))
                    }
                });
            }
            rule.head = head;
        }
        let (partition, identity) =
            (all(self, call.partition, &call.scope)?, identity(&call.scope));
        let start = partition.len() + identity.len() + order.len();
        let aggregate =
            asked.map(|Asked { function, distinct, arguments, .. }| Meaning::Aggregate {
                function,
                distinct,
                ascends: None,
                arguments: start..start + arguments.len(),
            });
        let order = order.iter().map(|key| (!key.asc, key.nulls_first)).collect();
        let (window, block) =
            (Window { partition, identity, order, frame, aggregate }, self.program.block(rules));
        Ok(self.program.symbol(block, Meaning::Window(window.into()), data_type.clone()))
    }
}
