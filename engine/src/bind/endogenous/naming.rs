//! The expressions that name each row's player.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast, ident, lit, when};
use shapql_planner::{
    JoinedTable, changed_name, combined_name, corrections, name_beside_doubles, player_name,
};

use super::super::items;
use super::super::used::Used;
use super::super::versions::CHANGE;
use super::{Binder, BoundTable};
use crate::error::{Failure, Outcome};
use crate::players::{Endogenous, Item, Recipe, Source, Weights};

/// The type in which a BY of type `given` names its players: 1 in one table is 1.0 in another, and a
/// date is its midnight.
fn shared_type(given: &DataType, all: &[DataType]) -> DataType {
    use DataType::{Date32, Date64, Timestamp};
    let families: [fn(&DataType) -> bool; 2] =
        [DataType::is_numeric, |data_type| matches!(data_type, Date32 | Date64 | Timestamp(..))];
    let Some(family) = families.iter().find(|family| family(given)) else { return given.clone() };
    let alike: Vec<_> = all.iter().filter(|other| family(other)).cloned().collect();
    let is_fine = |data_type: &DataType| matches!(data_type, Timestamp(TimeUnit::Nanosecond, _));
    match corrections::common_type(&alike) {
        Some(Timestamp(_, zone)) if !alike.iter().any(is_fine) => {
            Timestamp(TimeUnit::Microsecond, zone)
        }
        common => common.unwrap_or(given.clone()),
    }
}

impl Binder<'_> {
    /// `types` has, for each dimension, the types of the parts of every table's BY.
    pub(super) fn with_players(
        &self,
        query: &LogicalPlan,
        table: BoundTable,
        types: &[Vec<Vec<DataType>>],
    ) -> Outcome<Endogenous> {
        let BoundTable {
            source: Source { name, table },
            rows,
            columns,
            joined,
            searched,
            condition,
            groups,
            change,
            periodic,
            weight,
        } = table;
        let (id, schema) =
            (columns[columns.len() - 1].clone(), items::with_joined(&rows, &joined)?);
        let player = |name: Option<Expr>| -> Outcome<Expr> {
            Ok(match (name, &change, &condition) {
                (Some(name), Some(_), _) => changed_name(ident(CHANGE), name),
                (None, Some(_), _) => ident(CHANGE),
                (name, None, Some(condition)) => {
                    when(condition.clone(), name.unwrap_or(id.clone())).end()?
                }
                (name, None, None) => name.unwrap_or(id.clone()),
            })
        };
        let (mut players, mut balanced) = (Vec::new(), Vec::new());
        for (group, types) in groups.iter().zip(types) {
            let named = |(at, part): (usize, &Expr)| {
                let alike = types
                    .iter()
                    .filter(|group_types| group_types.len() == group.len())
                    .map(|group_types| group_types[at].clone());
                let given = part.get_type(&schema)?;
                let shared = shared_type(&given, &alike.collect::<Vec<_>>());
                if shared.is_floating() && !given.is_floating() {
                    return Ok(name_beside_doubles(part.clone()));
                }
                Ok(player_name(cast(part.clone(), shared.clone()), &shared))
            };
            let mut names = group.iter().enumerate().map(named).collect::<Outcome<Vec<_>>>()?;
            let name = if names.len() > 1 { Some(combined_name(names)) } else { names.pop() };
            // A balanced group also has the rows that stay, so all are named as if they arrived.
            let whole =
                name.clone().filter(|_| self.is_balanced).map(|name| changed_name(lit(1i64), name));
            balanced.extend(whole.map(|expr| Item {
                text: String::new(),
                expr,
                data_type: DataType::Utf8,
                is_listed: true,
            }));
            players.push(player(name)?);
        }

        let is_searched = searched.is_some();
        let (row_player, items) = (player(None)?, searched.unwrap_or(balanced));
        let recipe = Recipe {
            name: name.clone(),
            rows,
            columns,
            joined,
            row_player,
            players,
            items,
            found: None,
        };
        let config = self.context.context_provider().options();
        let weights = weight.map(|(number, is_probability)| {
            let rows = recipe
                .select(&[id, recipe.players[recipe.players.len() - 1].clone(), number], config)?;
            Ok::<_, Failure>(Weights { rows, is_probability })
        });
        let weights = weights.transpose()?;
        let players = recipe.with_players(&recipe.players, !groups[0].is_empty(), config)?;
        let is_joined = !JoinedTable::needed(&recipe.joined, &recipe.players).is_empty();
        let recipe =
            (is_searched || is_joined || self.is_balanced || periodic.is_some()).then_some(recipe);
        let (used, schema) = (Used::of_table(query, &table)?, table.schema());
        let used = (0..schema.fields().len())
            .filter(|&at| used.contains(&schema.field(at).name().to_lowercase()));
        Ok(Endogenous {
            used: used.collect(),
            name,
            table,
            players,
            change,
            weights,
            recipe,
            periodic,
        })
    }
}
