//! What `MISSING` says besides the filters' values.

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use shapql_planner::missing::Missing;

use crate::ErrorKind;
use crate::error::Outcome;
use crate::runtime::Runtime;
use crate::solve::Explained;

/// Gives each listed filter a row that it stops, and warns where the filters are not the cause.
pub(super) async fn tell(
    runtime: &Runtime,
    missing: &Missing,
    condition: &str,
    explained: &mut Explained,
) -> Outcome<()> {
    let (mut solution, is_missing) =
        (explained.solutions.take(0)?, explained.answers.worths[0][1] == Some(1.0));
    let mut lost = None;
    for (rows, place) in missing.places.iter().take_while(|_| is_missing) {
        if runtime.rows(rows).await?.num_rows() > 0 {
            break;
        }
        lost = Some(place);
    }
    let finding = match lost {
        _ if !is_missing => {
            Some(format!("nothing is missing: a row that the query returns does meet {condition}"))
        }
        Some(place) => Some(format!(
            "no row would meet {condition} even without the filters: none in {place} does"
        )),
        None => None,
    };
    finding.iter().for_each(|warning| runtime.warn(warning.clone()));
    explained.missing = Some((condition.into(), finding));
    let names: Vec<String> =
        solution.players.iter().map(|&player| explained.numbering.name(player)).collect();
    solution.texts = vec![String::new(); names.len()];
    for (plan, filters) in missing.stopped.iter().filter(|_| explained.settings.tuples) {
        let lacking = names.iter().zip(&mut solution.texts).filter(|entry| entry.1.is_empty());
        let wanted: Vec<_> = lacking
            .filter_map(|(name, text)| {
                Some((filters.iter().position(|filter| filter == name)?, text))
            })
            .collect();
        if wanted.is_empty() {
            continue;
        }
        match runtime.rows(plan).await {
            Ok(rows) => {
                for (at, text) in
                    wanted.into_iter().filter(|entry| rows.column(entry.0).is_valid(0))
                {
                    text.push_str(
                        cast(rows.column(at), &DataType::Utf8)?.as_string::<i32>().value(0),
                    );
                }
            }
            Err(failure) if failure.0.kind() == ErrorKind::Cancelled => return Err(failure),
            Err(failure) => runtime.warn(format!(
                "a row that a filter stops cannot be shown: {}",
                failure.0.message()
            )),
        }
    }
    explained.solutions.put(0, solution)
}
