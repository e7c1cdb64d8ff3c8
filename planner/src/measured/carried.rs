//! Takes the columns of a table's players up through the operators that treat each of its rows by itself.

use datafusion::logical_expr::{
    Aggregate, Expr, JoinType, LogicalPlan, LogicalPlanBuilder, TableScan,
};
use shapql_plans::build::columns;
use shapql_plans::inspect::scans;

use crate::Result;
use crate::rules::{EndogenousTables, RowsWithPlayers};

const PREFIX: &str = "__carried_";

fn carried_columns(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema()
        .iter()
        .filter(|(_, field)| field.name().starts_with(PREFIX))
        .map(Expr::from)
        .collect()
}

fn count_scans(plan: &LogicalPlan, tables: EndogenousTables) -> usize {
    scans(plan).iter().filter(|scan| (tables.identify)(scan).is_some()).count()
}

/// The input of an aggregate with those columns added, and the columns.
pub(super) fn input_of(
    node: &Aggregate,
    tables: EndogenousTables,
) -> Result<Option<(LogicalPlan, Vec<Expr>)>> {
    if count_scans(&LogicalPlan::Aggregate(node.clone()), tables) != 1 {
        return Ok(None);
    }
    Ok(carry(&node.input, tables)?.map(|input| {
        let players = carried_columns(&input);
        (input, players)
    }))
}

fn with_players(
    scan: &TableScan,
    RowsWithPlayers { rows, players, .. }: RowsWithPlayers,
) -> Result<LogicalPlan> {
    let all = columns(&rows);
    let read = scan.projected_schema.iter().enumerate().map(|(at, (table, field))| {
        let at = scan.projection.as_ref().map_or(at, |kept| kept[at]);
        all[at].clone().alias_qualified(table.cloned(), field.name())
    });
    let players = players.iter().map(|&(_, at)| all[at].clone().alias(format!("{PREFIX}{at}")));
    Ok(LogicalPlanBuilder::from(rows).project(read.chain(players))?.build()?)
}

fn carry(plan: &LogicalPlan, tables: EndogenousTables) -> Result<Option<LogicalPlan>> {
    use JoinType::{Inner, Left, LeftAnti, LeftSemi, Right, RightAnti, RightSemi};
    let mut inputs: Vec<LogicalPlan> = plan.inputs().into_iter().cloned().collect();
    let side = inputs.iter().position(|input| count_scans(input, tables) > 0);
    let side = match (plan, side) {
        (LogicalPlan::TableScan(scan), _) => {
            return tables.with_players(scan).map(|rows| with_players(scan, rows)).transpose();
        }
        (
            LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_),
            Some(side),
        ) => side,
        // Where the other side's rows are kept without a partner, they would depend on the players' absence.
        (LogicalPlan::Join(join), Some(0))
            if matches!(join.join_type, Inner | Left | LeftSemi | LeftAnti) =>
        {
            0
        }
        (LogicalPlan::Join(join), Some(1))
            if matches!(join.join_type, Inner | Right | RightSemi | RightAnti) =>
        {
            1
        }
        _ => return Ok(None),
    };
    let Some(input) = stacker::maybe_grow(1 << 20, 8 << 20, || carry(&inputs[side], tables))?
    else {
        return Ok(None);
    };
    let mut exprs = plan.expressions();
    if let LogicalPlan::Projection(_) = plan {
        exprs.extend(carried_columns(&input));
    }
    inputs[side] = input;
    Ok(Some(plan.with_new_exprs(exprs, inputs)?))
}
