//! A ratio, a quantile, a variance, an extreme or a sum of first rows, where each row has at most one player.
//! A ratio may have several. The rows are read as columns of numbers, and no condition is ever built for one.
//!
//! ```text
//! SELECT city, 100 * SUM(sold) / SUM(visits) FROM shops GROUP BY city
//!
//! SELECT city, shops.player, 100 * sold, visits FROM shops
//! ```

mod first_rows;
mod statistics;

use datafusion::logical_expr::{Expr, LogicalPlan};
pub use first_rows::FirstRows;
use serde::{Deserialize, Serialize};
use shapql_plans::build::{columns, select};
use shapql_plans::feed;
use shapql_plans::inspect::has_subquery;
use shapql_sql::{Baseline, Explain, Kind, Method};
use statistics::Recognised;
pub use statistics::Statistic;

use super::game::{Form, Game};
use super::joined_rows::join;
use super::shares::{answers_over, needed_columns};
use super::{Route, Routed};
use crate::Result;
use crate::rules::{Copies, Rule};

/// The most players of a row in a ratio.
const MAX_JOINED: usize = 4;

/// The rows of a value that is a multiple of one statistic.
#[derive(Debug, Serialize, Deserialize)]
pub struct Columnar {
    /// A column for each of `tables`, the amount as a double, the columns of the key, and then what the statistic names.
    #[serde(skip)]
    pub plan: LogicalPlan,
    /// The endogenous table whose players each column holds.
    pub tables: Vec<usize>,
    /// The number of columns of the key. Without any, all rows are those of the one answer.
    pub keys: usize,
    /// What is computed of the rows.
    pub statistic: Statistic,
    /// What the value is of that.
    pub scale: f64,
    /// How far the query may cut the value short.
    pub resolution: f64,
}

pub(super) fn plan(game: &mut Game) -> Result<Option<Routed>> {
    let (Form::Aggregate(members), Some((node, value))) = (&game.form, &game.question.aggregate)
    else {
        return Ok(None);
    };
    let Explain { method, exact, details, baseline, kind, .. } = *game.explain;
    if !game.allows_columns
        || method != Method::Auto
        || exact
        || details
        || kind == Kind::Influence
        || game.recurses()
    {
        return Ok(None);
    }
    let (mut input, mut leading, mut fed) = (&*node.input, node.group_expr.clone(), None);
    let found = if members.iter().all(Rule::is_plain) {
        statistics::recognise(node, value)?
    } else if has_subquery(&game.question.core)
        || baseline.is_some_and(|baseline| baseline != Baseline::Number(0.0))
    {
        None
    } else {
        let needed = needed_columns(node);
        let Some(cut) = first_rows::find(node, value, &needed)? else { return Ok(None) };
        // DataFusion would sort all rows again for a window. For a LIMIT it keeps only the first.
        let feeds_answers = cut.first_rows.partition > 0 && !game.explain.is_change();
        let mut more = cut.order;
        more.extend(cut.answer_columns.into_iter().filter(|_| feeds_answers));
        (input, leading, fed) = (cut.input, cut.keys, feeds_answers.then_some(needed));
        let statistic = Statistic::FirstRows(FirstRows { feeds_answers, ..cut.first_rows });
        Some(Recognised { statistic, amount: cut.amount, more, scale: 1.0, resolution: 0.0 })
    };
    let Some(Recognised { statistic, amount, more, scale, resolution }) = found else {
        return Ok(None);
    };
    let exprs: Vec<Expr> = [vec![amount], leading, more].concat();
    let rules = game.flattener.project(input, &exprs, None, Copies::Count)?;
    if !rules.iter().all(Rule::is_plain) {
        return Ok(None);
    }
    let (joined, tables) = join(rules, game.flattener.players.tables)?;
    let is_ratio = matches!(statistic, Statistic::Mean | Statistic::Ratio);
    let is_certain = kind != Kind::Probability && !game.explain.has_weights(true);
    let most = if is_ratio && is_certain && !game.explain.is_change() { MAX_JOINED } else { 1 };
    if !(1..=most).contains(&tables.len()) {
        return Ok(None);
    }
    let mut all = columns(&joined);
    all.rotate_right(tables.len());
    let plan = select(joined, all)?;
    let answers = match fed {
        Some(needed) => {
            let fields = plan.schema().fields();
            let rows = feed::scan(
                fields[fields.len() - needed.len()..].iter().map(|field| field.data_type().clone()),
            )?;
            answers_over(game, node, rows.clone(), columns(&rows).iter().zip(needed))?
        }
        None => game.answers()?,
    };
    Ok(Some(Routed {
        route: Route::Columnar(Columnar {
            plan,
            tables,
            keys: node.group_expr.len(),
            statistic,
            scale,
            resolution,
        }),
        answers,
        method: method.name(),
        steps:
            "read each row's player and amounts as columns; solve each answer's game in closed form"
                .into(),
    }))
}
