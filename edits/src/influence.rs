//! Which edits and columns can matter to a query, and which players can matter to each other.
//!
//! Both go by the text alone, and so err on the side of "can".

use std::collections::{BTreeSet, HashMap};
use std::ops::ControlFlow;

use sqlparser::ast::{
    Expr, GroupByExpr, JoinConstraint, JoinOperator, ObjectName, SelectItem, SetOperator,
    SetQuantifier, TableFactor, Visit, WildcardAdditionalOptions, visit_expressions,
};

use crate::definitions::last_word;
use crate::pipeline::{
    Body, Choice, Clauses, Group, Link, Model, Pipeline, expression_of, model_name, model_named,
    relations_in,
};
use crate::selects::name_of;

/// Past so many, a model's teams are taken as one.
const MAX_TEAMS: usize = 4096;

/// Players whose effects can depend on each other.
pub type Team = BTreeSet<usize>;

/// The columns that are needed of a relation, in lower case. None stands for all.
type Needed = Option<BTreeSet<String>>;

/// What a query's result depends on.
#[derive(Debug, Clone)]
pub struct Demand {
    /// By the name of a model or a table, in lower case.
    columns: HashMap<String, Needed>,
    has_hidden_reads: bool,
    /// The edits that are in a model beneath the query.
    pub reached: BTreeSet<usize>,
    /// Those of them that are not just to a column which nothing reads.
    pub live: BTreeSet<usize>,
}

impl Demand {
    /// Whether the result can depend on this column of a table.
    pub fn reads(&self, table: &str, column: &str) -> bool {
        let needed = self.columns.get(&table.to_lowercase()).and_then(Option::as_ref);
        self.has_hidden_reads || needed.is_none_or(|needed| needed.contains(&column.to_lowercase()))
    }

    fn add(&mut self, relation: &ObjectName, more: &Needed) {
        let known = self
            .columns
            .entry(last_word(relation).value.to_lowercase())
            .or_insert(Some(BTreeSet::new()));
        *known = known.take().zip(more.as_ref()).map(|(known, more)| &known | more);
    }
}

/// What some parts of a query name.
#[derive(Default)]
struct Mentions {
    words: BTreeSet<String>,
    /// Within subqueries.
    relations: Vec<ObjectName>,
    /// None for a window, or for a call that takes all columns of a table.
    functions: Vec<Option<String>>,
}

impl Mentions {
    fn add<'a, T: Visit + 'a>(&mut self, parts: impl IntoIterator<Item = &'a T>) {
        for part in parts {
            self.relations.extend(relations_in(part));
            let _ = visit_expressions(part, |expr| {
                match expr {
                    Expr::Identifier(name) => self.words.extend([name.value.to_lowercase()]),
                    Expr::CompoundIdentifier(names) => {
                        self.words.extend(names.iter().map(|name| name.value.to_lowercase()))
                    }
                    Expr::Function(call) => self
                        .functions
                        .push(call.over.is_none().then(|| call.name.to_string().to_lowercase())),
                    _ => {}
                }
                ControlFlow::<()>::Continue(())
            });
        }
    }
}

/// The name of a relation that is simply read, with its columns under their own names.
fn plain_name(factor: &TableFactor) -> Option<&ObjectName> {
    match factor {
        TableFactor::Table { name, args: None, sample: None, alias, .. } => {
            alias.as_ref().is_none_or(|alias| alias.columns.is_empty()).then_some(name)
        }
        _ => None,
    }
}

impl Clauses {
    /// In all but the select list and the plain relations of `FROM`.
    fn mentions(&self) -> Mentions {
        let mut mentions = Mentions::default();
        mentions.add(self.conditions.iter().flatten().flat_map(Choice::each));
        mentions.add(self.distinct.each());
        mentions.add(self.rest.each());
        for joined in &self.from {
            mentions.add(joined.conditions.iter().flat_map(Choice::each));
            mentions.add(joined.relation.each().filter(|factor| plain_name(factor).is_none()));
            for constraint in joined.shared_columns.each() {
                if let JoinConstraint::Using(names) = constraint {
                    mentions
                        .words
                        .extend(names.iter().map(|name| last_word(name).value.to_lowercase()));
                }
            }
        }
        for group in self.groups.iter().flat_map(Choice::each) {
            match group {
                Group::Column(at) => mentions.add(self.columns[*at].each()),
                Group::Other(expr) => mentions.add([expr]),
            }
        }
        mentions
    }

    fn plain_relations(&self) -> impl Iterator<Item = &ObjectName> {
        self.from.iter().flat_map(|joined| joined.relation.each()).filter_map(plain_name)
    }

    /// All that any version of it reads.
    pub(crate) fn relations(&self) -> Vec<ObjectName> {
        let mut mentions = self.mentions();
        mentions.add(self.columns.iter().flat_map(Choice::each));
        self.plain_relations().cloned().chain(mentions.relations).collect()
    }

    fn groups_by_all(&self) -> bool {
        self.rest.each().any(|rest| matches!(rest.group_by, GroupByExpr::All(_)))
    }
}

/// Each team of one list with each of the other.
fn product(left: &[Team], right: &[Team]) -> Vec<Team> {
    if left.len() * right.len() > MAX_TEAMS {
        return vec![&together(left) | &together(right)];
    }
    let all: BTreeSet<Team> =
        left.iter().flat_map(|one| right.iter().map(move |other| one | other)).collect();
    all.into_iter().collect()
}

fn together(teams: &[Team]) -> Team {
    teams.iter().flatten().copied().collect()
}

impl Pipeline {
    /// Whether these parts compute each row's values from that row alone.
    fn is_row_wise(&self, mentions: &Mentions) -> bool {
        mentions
            .functions
            .iter()
            .all(|name| name.as_ref().is_some_and(|name| self.scalar_functions.contains(name)))
    }

    /// Whether a column can change the rows of its select, as an aggregate without `GROUP BY` and `unnest` do.
    fn shapes_rows(&self, clauses: &Clauses, column: &Choice<SelectItem>) -> bool {
        let mut in_column = Mentions::default();
        in_column.add(column.each());
        let is_windowed = in_column.functions.contains(&None);
        in_column.functions.contains(&Some("unnest".into()))
            || clauses.groups.is_empty() && !is_windowed && !self.is_row_wise(&in_column)
    }

    fn demand_of_select(
        &self,
        model: &Model,
        clauses: &Clauses,
        needed: &Needed,
        demand: &mut Demand,
    ) {
        let mut mentions = clauses.mentions();
        let needs_all = clauses.distinct.each().next().is_some()
            || clauses.groups_by_all()
            || model.ending.is_some();
        let needed = needed.clone().filter(|_| !needs_all);
        mentions.add(model.ending.iter().flat_map(Choice::each));
        let mut unread: Vec<&Choice<SelectItem>> = clauses.columns.iter().collect();
        // One column may name another.
        while let Some(at) = unread.iter().position(|column| {
            let is_read = |name: String| {
                needed.as_ref().is_none_or(|needed| needed.contains(&name))
                    || mentions.words.contains(&name)
            };
            self.shapes_rows(clauses, column)
                || column
                    .each()
                    .any(|item| name_of(item).is_none_or(|name| is_read(name.value.to_lowercase())))
        }) {
            mentions.add(unread.swap_remove(at).each());
        }
        let is_grouped_by =
            |edit: &usize| clauses.groups.iter().any(|group| group.edit == Some(*edit));
        demand.live.retain(|edit| {
            is_grouped_by(edit) || unread.iter().all(|column| column.edit != Some(*edit))
        });

        let mut of_inputs = Some(mentions.words);
        for item in clauses
            .columns
            .iter()
            .flat_map(Choice::each)
            .filter(|item| expression_of(item).is_none())
        {
            let is_plain = matches!(item, SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) if *options == WildcardAdditionalOptions::default());
            of_inputs = of_inputs
                .zip(needed.as_ref().filter(|_| is_plain))
                .map(|(direct, passed_on)| &direct | passed_on);
        }
        let is_natural = clauses
            .from
            .iter()
            .flat_map(|joined| joined.shared_columns.each())
            .any(|it| *it == JoinConstraint::Natural);
        let of_inputs = of_inputs.filter(|_| !is_natural);
        clauses.plain_relations().for_each(|name| demand.add(name, &of_inputs));
        mentions.relations.iter().for_each(|name| demand.add(name, &None));
    }

    /// Follows what the query needs, from its last model to its first.
    pub fn demand(&self) -> Demand {
        let columns = HashMap::from([(model_name(self.models.len() - 1), None)]);
        let mut demand = Demand {
            columns,
            has_hidden_reads: self.has_hidden_reads,
            reached: BTreeSet::new(),
            live: BTreeSet::new(),
        };
        for (at, model) in self.models.iter().enumerate().rev() {
            let Some(needed) = demand.columns.get(&model_name(at)).cloned() else { continue };
            demand.reached.extend(&model.edits);
            demand.live.extend(&model.edits);
            match &model.body {
                Body::Select(clauses) => {
                    self.demand_of_select(model, clauses, &needed, &mut demand)
                }
                Body::Whole(whole) => {
                    whole.each().flat_map(relations_in).for_each(|name| demand.add(&name, &None))
                }
                Body::Branches(_, branches) => demand.columns.extend(
                    branches
                        .iter()
                        .flat_map(Choice::each)
                        .map(|&branch| (model_name(branch), None)),
                ),
            }
        }
        demand
    }

    /// For a query that is a sum: teams such that it is a sum of games, each among one team. A row of a `UNION ALL` comes
    /// from one branch, and so depends only on the players of that.
    ///
    /// `of_edit` gives the player of an edit that can matter. `of_table` gives those of a table, of whom each row has one.
    pub fn teams(
        &self,
        of_edit: &dyn Fn(usize) -> Option<usize>,
        of_table: &dyn Fn(&str) -> Vec<usize>,
    ) -> Option<Vec<Team>> {
        let mut all: Vec<Vec<Team>> = Vec::new();
        for (at, model) in self.models.iter().enumerate() {
            let of_relation = |name: &ObjectName| match model_named(name) {
                Some(model) => all[model].clone(),
                None => of_table(&last_word(name).value)
                    .into_iter()
                    .map(|player| Team::from([player]))
                    .chain([Team::new()])
                    .collect(),
            };
            let as_one = |names: &[ObjectName]| {
                vec![together(&names.iter().flat_map(of_relation).collect::<Vec<_>>())]
            };
            let teams = match &model.body {
                Body::Whole(whole) => {
                    as_one(&whole.each().flat_map(relations_in).collect::<Vec<_>>())
                }
                Body::Branches(operation, branches) => {
                    let of_branch = |branch: &Choice<usize>| {
                        let its_edit: Team = branch.edit.and_then(of_edit).into_iter().collect();
                        branch
                            .each()
                            .flat_map(|&model| {
                                product(&all[model], std::slice::from_ref(&its_edit))
                            })
                            .collect::<Vec<_>>()
                    };
                    let teams: Vec<Team> = branches.iter().flat_map(of_branch).collect();
                    let adds_up =
                        operation.each().all(|&it| it == (SetOperator::Union, SetQuantifier::All));
                    if adds_up && model.ending.is_none() {
                        all.push(teams);
                        continue;
                    }
                    vec![together(&teams)]
                }
                Body::Select(clauses) => {
                    let mut mentions = clauses.mentions();
                    mentions.add(clauses.columns.iter().flat_map(Choice::each));
                    let is_left = |link: &Link| matches!(link, Link::Join(kind) if matches!(**kind, JoinOperator::Left(_)));
                    let is_row_wise = self.is_row_wise(&mentions)
                        && clauses.groups.is_empty()
                        && !clauses.groups_by_all();
                    let adds_up = (is_row_wise || at + 1 == self.models.len())
                        && clauses.distinct.each().next().is_none()
                        && model.ending.is_none()
                        && clauses
                            .from
                            .iter()
                            .flat_map(|joined| joined.link.each())
                            .all(|link| link.is_inner() || is_left(link));
                    let with_joined = |teams: Vec<Team>, joined: &crate::pipeline::Joined| {
                        let of_join: Vec<Team> = joined
                            .relation
                            .each()
                            .filter_map(plain_name)
                            .flat_map(of_relation)
                            .chain([Team::new()])
                            .collect();
                        product(
                            &teams,
                            &if joined.link.each().any(is_left) {
                                vec![together(&of_join)]
                            } else {
                                of_join
                            },
                        )
                    };
                    let teams = clauses.from.iter().fold(as_one(&mentions.relations), with_joined);
                    if adds_up { teams } else { vec![together(&teams)] }
                }
            };
            all.push(product(
                &teams,
                &[model.edits.iter().filter_map(|&edit| of_edit(edit)).collect()],
            ));
        }
        all.pop().filter(|_| !self.has_hidden_reads)
    }
}
