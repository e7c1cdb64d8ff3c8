//! The values of the players, from the worths of as few sets as will do.
//!
//! A set's *dividend* is what its players make together beyond what all its smaller sets make, and the Shapley value
//! shares each dividend equally. Only sets within one team have any, so only those are run. If they are too many, sets
//! are sampled.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Mutex};

use shapql_edits::Team;
use shapql_lineage::game::Oracle;
use shapql_lineage::{Attribution, Solver};
use shapql_planner::Plan;
use shapql_sql::{Kind, Method};

use super::worths::{Set, Table, Worths};
use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::runtime::locked;
use crate::solve::{AGREEMENT, AnswerSolver, Solution};

/// So many sets are all run, and if the values must be exact the second number.
const MAX_SETS: [usize; 2] = [1 << 12, 1 << 16];
/// Sampling takes at least so many sets for each player, so as many are all run too.
const SAMPLED_FOR_EACH: usize = 256;
/// The most numbers that are held: one for each answer and set.
const MAX_WORTHS: usize = 1 << 26;
/// The sets that sampling runs in one plan, and the steps that each counts as.
const SETS_AT_A_TIME: usize = 4096;
const STEPS_OF_A_SET: u64 = 100_000;
/// A value below this part of the worths is the rounding of sums that were added in another order.
const ROUNDING: f64 = 1e-12;

/// The subsets of some players. The bits of each one's place are its members.
fn subsets(players: &[usize]) -> impl Iterator<Item = Set> {
    (0..1usize << players.len()).map(|bits| {
        players
            .iter()
            .enumerate()
            .filter(|(at, _)| bits >> at & 1 == 1)
            .map(|(_, &player)| player)
            .collect()
    })
}

/// All sets within a team, smaller ones first, unless they are more than `limit`.
fn sets_within(teams: &[Team], limit: usize) -> Option<Vec<Set>> {
    let mut all = BTreeSet::new();
    for team in teams {
        (team.len() <= limit.ilog2() as usize && all.len() <= limit).then_some(())?;
        all.extend(subsets(&Vec::from_iter(team.iter().copied())));
    }
    let mut all = Vec::from_iter(all);
    all.sort_by_key(Vec::len);
    (all.len() <= limit).then_some(all)
}

/// Turns the worths of sets, which come with all their subsets, into dividends.
struct Differences {
    sets: Vec<Set>,
    /// In turn, the place of a set and that of one to subtract from it.
    steps: Vec<(usize, usize)>,
}

impl Differences {
    fn new(sets: Vec<Set>) -> Self {
        let places: HashMap<&Set, usize> = sets.iter().zip(0..).collect();
        let mut steps = Vec::new();
        for (at, set) in sets.iter().enumerate() {
            let without = |player: usize| {
                places[&Vec::from_iter(set.iter().copied().filter(|&other| other != player))]
            };
            steps.extend(set.iter().map(|&player| (player, at, without(player))));
        }
        steps.sort_unstable();
        Self { steps: steps.into_iter().map(|(_, set, smaller)| (set, smaller)).collect(), sets }
    }

    /// The value of each of so many players, and the sum of all dividends, which is the worth of all players.
    fn values(&self, mut worths: Vec<f64>, players: usize, kind: Kind) -> (Vec<f64>, f64) {
        let (least, mut values) = (
            ROUNDING * worths.iter().fold(0.0, |most, worth| worth.abs().max(most)),
            vec![0.0; players],
        );
        self.steps.iter().for_each(|&(set, smaller)| worths[set] -= worths[smaller]);
        for (set, dividend) in self.sets.iter().zip(&worths) {
            let parts = if kind == Kind::Banzhaf {
                2f64.powi(set.len() as i32 - 1)
            } else {
                set.len() as f64
            };
            set.iter().for_each(|&player| values[player] += dividend / parts);
        }
        (
            values
                .into_iter()
                .map(|value| if value.abs() <= least { 0.0 } else { value })
                .collect(),
            worths.iter().sum(),
        )
    }
}

/// The games as the sampler asks them. A set that has not been run is noted, and gets a worth that means nothing.
struct Replay {
    table: Table,
    live: Vec<usize>,
    games: usize,
    unknown: Mutex<HashSet<Set>>,
}

impl Oracle for Replay {
    fn players(&self) -> u32 {
        self.live.len() as u32
    }

    fn games(&self) -> usize {
        self.games
    }

    fn ask(&self, present: &[bool], worths: &mut [f64]) -> shapql_lineage::Result<u64> {
        let set: Set = self
            .live
            .iter()
            .zip(present)
            .filter(|(_, is_present)| **is_present)
            .map(|(&player, _)| player)
            .collect();
        match self.table.doubles.get(&set) {
            Some(known) => worths.copy_from_slice(known),
            None if locked(&self.unknown).len() >= SETS_AT_A_TIME => {
                return Err(shapql_lineage::Error::Interrupted);
            }
            None => {
                worths.fill(0.0);
                locked(&self.unknown).insert(set);
            }
        }
        Ok(STEPS_OF_A_SET)
    }
}

/// The sampler asks for one set at a time, and its draws are seeded. So it starts anew until it has asked only for sets
/// that were run.
async fn sampled(worths: &mut Worths<'_>, solver: &AnswerSolver) -> Outcome<Vec<Attribution>> {
    loop {
        let (table, games) = (std::mem::take(&mut worths.table), worths.answers.game_count());
        let (replay, options) = (
            Replay { table, live: worths.roster.live.clone(), games, unknown: Mutex::default() },
            solver.options.clone(),
        );
        let (found, replay) = worths
            .runtime
            .compute(move || Ok((Solver::new(options).sample_oracle(&replay), replay)))
            .await?;
        let unknown: Vec<Set> = locked(&replay.unknown).drain().collect();
        worths.table = replay.table;
        if unknown.is_empty() {
            return Ok(found?);
        }
        check_size(worths.table.doubles.len() + unknown.len(), games)?;
        worths.run(unknown).await?;
    }
}

fn check_size(sets: usize, games: usize) -> Outcome<()> {
    if sets.saturating_mul(games) <= MAX_WORTHS {
        return Ok(());
    }
    fail(
        ErrorKind::Limit,
        format!(
            "{games} answers on {sets} sets of edits are too many; ask for fewer answers, with a LIMIT or coarser groups"
        ),
    )
}

/// Fails unless the worths with no player and with all are what the two queries gave as they were written.
fn check_ends(worths: &Worths, plan: &Plan) -> Outcome<()> {
    for (side, (version, set)) in
        [("old", &Vec::new()), ("new", &worths.roster.live)].into_iter().enumerate()
    {
        for (game, &found) in worths.table.doubles[set].iter().enumerate() {
            let is_baseline = |shown: f64| shown == 0.0 && found == worths.baselines[game].to_f64();
            let size = worths.answers.worths[game]
                .iter()
                .flatten()
                .fold(0.0, |most, worth| worth.abs().max(most));
            let differs = |&shown: &f64| {
                (shown - found).abs() > AGREEMENT * AGREEMENT * size && !is_baseline(shown)
            };
            if let Some(shown) = worths.answers.worths[game][side].filter(differs) {
                let answer = worths.answers.named(game, plan)?;
                return fail(
                    ErrorKind::Data,
                    format!(
                        "the {version} query gives {shown}{answer}, and {found} when it is put together from its edits. That happens if \
                         an ORDER BY under ROW_NUMBER, LIMIT or the like leaves ties; add a column that breaks them"
                    ),
                );
            }
        }
    }
    Ok(())
}

/// A solution for each game. If the games are sums, `teams` tells who can matter to whom.
pub(super) async fn solve(
    mut worths: Worths<'_>,
    teams: Option<Vec<Team>>,
    solver: Arc<AnswerSolver>,
    plan: &Plan,
) -> Outcome<Vec<Solution>> {
    let (settings, roster, games) =
        (&solver.settings, Arc::clone(&worths.roster), worths.answers.game_count());
    let (live, kind) = (&roster.live, settings.kind);
    let must_be_exact = settings.exact || settings.method == Method::Enumerate;
    let limit = MAX_SETS[usize::from(must_be_exact)].max(SAMPLED_FOR_EACH * live.len());
    let teams = teams.filter(|_| !settings.exact).unwrap_or(vec![live.iter().copied().collect()]);
    let without = |player: &usize| live.iter().copied().filter(|other| other != player).collect();
    let sets = match kind {
        Kind::Influence => Some(live.iter().map(without).collect()),
        _ => sets_within(&teams, limit)
            .filter(|_| settings.method != Method::Sample || live.is_empty()),
    };
    if sets.is_none() && must_be_exact {
        let cause = format!(
            "{} players are too many for all sets of edits; leave out EXACT and METHOD to allow sampling",
            live.len()
        );
        return fail(ErrorKind::Limit, cause);
    } else if games == 0 {
        return Ok(Vec::new());
    }
    check_size(sets.as_ref().map_or(0, Vec::len), games)?;
    worths.run(sets.iter().flatten().cloned().chain([Vec::new(), live.clone()]).collect()).await?;
    check_ends(&worths, plan)?;
    let estimates = if sets.is_none() { sampled(&mut worths, &solver).await? } else { Vec::new() };

    let Worths { table, runtime, .. } = worths;
    let work = move || {
        let (live, solver) = (&roster.live, &*solver);
        let (none, all) = (&table.doubles[&Vec::new()], &table.doubles[live]);
        let of_sets: Vec<&Vec<f64>> =
            sets.iter().flatten().map(|set| &table.doubles[set]).collect();
        let differences = sets.clone().filter(|_| kind != Kind::Influence).map(Differences::new);
        // An edit or a table is listed even if it makes no difference.
        let is_listed = |player: usize, value: f64| value != 0.0 || player < roster.parts.len();
        let ranked = |values: Vec<f64>| {
            let listed =
                values.into_iter().enumerate().filter(|&(player, value)| is_listed(player, value));
            solver
                .ranked(listed.map(|(player, value)| (player as u32, value)).collect(), "enumerate")
        };
        let relisted = |values: Attribution| {
            let whole =
                solver.with_all_players().solution_over(values, |at| live[at as usize] as u32);
            let place =
                |player: usize| whole.players.iter().position(|&other| other as usize == player);
            let each = (0..roster.names.len()).map(|player| (player, place(player)));
            let listed = each.filter(|&(player, place)| {
                is_listed(player, place.map_or(0.0, |at| whole.value(at)))
            });
            solver.relisted(&whole, listed.map(|(player, place)| (player as u32, place)).collect())
        };
        solver.each(games, |solver, game| {
            let solution = match &differences {
                _ if sets.is_none() => relisted(estimates[game].clone()),
                _ if solver.settings.exact => {
                    let numbers: Vec<_> =
                        subsets(live).map(|set| table.numbers[&set][game].clone()).collect();
                    relisted(solver.core.solve_table(&numbers)?)
                }
                Some(differences) => {
                    let of_game: Vec<f64> = of_sets.iter().map(|worths| worths[game]).collect();
                    let size = of_game.iter().fold(0.0, |most, worth| worth.abs().max(most));
                    let (values, total) = differences.values(of_game, roster.names.len(), kind);
                    if (total - all[game]).abs() > AGREEMENT * AGREEMENT * size {
                        return fail(
                            ErrorKind::Internal,
                            "the values of the edits do not add up; METHOD sample avoids this",
                        );
                    }
                    ranked(values)
                }
                None => {
                    let mut values = vec![0.0; roster.names.len()];
                    live.iter().zip(&of_sets).for_each(|(&player, without)| {
                        values[player] = shapql_lineage::game::total([all[game], -without[game]])
                    });
                    ranked(values)
                }
            };
            Ok(Solution { ends: [none[game], all[game]], ..solution })
        })
    };
    runtime.compute(work).await
}
