//! A union of conjunctive queries. Each joined row is a clause of its answer's lineage.
//!
//! ```text
//! Q(city) :- dept, emp, id = dept
//!
//! SELECT city, dept.player, emp.player FROM dept, emp WHERE id = dept
//! ```

use shapql_plans::build::{columns, select};
use shapql_plans::feed;
use shapql_sql::{Kind, Method};

use super::game::{Form, Game};
use super::joined_rows::{JoinedRows, join};
use super::{Route, Routed};
use crate::rules::Rule;
use crate::{Result, refuse};

pub(super) fn plan(game: &mut Game) -> Result<Option<Routed>> {
    let (Form::Positive(rules), false) = (&game.form, game.needs_terms()) else {
        return match (&game.explain.semiring, &game.form) {
            (None, _) => Ok(None),
            (_, Form::Opaque(construct)) => refuse(format!("{construct} has no lineage")),
            _ => refuse(
                "SEMIRING needs a query without negation, outer joins, windows or conditions on aggregates",
            ),
        };
    };
    // The path solver takes clauses with at most one row of a recursion, and a written lineage needs clauses with
    // none. A semiring takes any number.
    let most = rules.iter().map(Rule::derived_atoms).max().unwrap_or(0);
    if game.explain.semiring.is_none() && most > usize::from(game.explain.kind != Kind::Lineage) {
        return Ok(None);
    }
    let (joined, tables) = join(rules.clone(), game.flattener.players.tables)?;
    let plan = feed::scan_of(&joined)?;
    let heads = select(plan.clone(), columns(&plan).into_iter().take(rules[0].head.len()))?;
    Ok(Some(Routed {
        route: Route::Clauses(JoinedRows { feed: Some(joined), plan, tables, is_one_table: false }),
        answers: game.answers_from(heads)?,
        method: if game.explain.method == Method::Auto {
            "compile"
        } else {
            game.explain.method.name()
        },
        steps: "join the atoms; each joined row is a clause of its answer's lineage".into(),
    }))
}
