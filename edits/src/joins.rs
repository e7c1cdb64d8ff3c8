//! Merges two versions of a `FROM` clause.

use sqlparser::ast::{
    Expr, Ident, JoinConstraint, JoinOperator, ObjectName, Select, TableAlias, TableAliasColumnDef,
    TableFactor,
};

use crate::definitions::{Place, Target, last_word};
use crate::from_items::{Item, alias_of, items_of, shared_columns};
use crate::matching::{Pair, items, lengths, matched};
use crate::models::{Draft, Merger};
use crate::names::{Part, Relation, Scope, conjuncts};
use crate::pipeline::{Choice, Joined, Link, table};

/// An item of `FROM`, with what it reads.
struct Read {
    item: Item,
    /// By which the select names it.
    alias: Option<Ident>,
    /// Without its schema.
    name: Option<String>,
    target: Target,
}

/// An item with the names of the merged query.
struct Resolved {
    relation: Part<TableFactor>,
    link: Part<Link>,
    shared_columns: Option<Part<JoinConstraint>>,
    conditions: Vec<Part<Expr>>,
}

impl Link {
    fn words(&self) -> String {
        let Self::Join(kind) = self else { return ",".into() };
        let join = sqlparser::ast::Join {
            relation: table("", None),
            global: false,
            join_operator: *kind.clone(),
        };
        join.to_string().replace("\"\"", "").trim().into()
    }

    /// Whether each row of the result is one of each side.
    pub fn is_inner(&self) -> bool {
        match self {
            Self::Join(kind) => {
                matches!(**kind, JoinOperator::Join(_) | JoinOperator::CrossJoin(_))
            }
            Self::Comma => true,
        }
    }
}

impl Resolved {
    fn fixed(&self) -> Joined {
        self.switched(None, 1)
    }

    /// It is there only on one side of an edit.
    fn switched(&self, edit: Option<usize>, side: usize) -> Joined {
        let mut versions = [None, None];
        versions[side] = Some(self.relation.runnable.clone());
        Joined {
            relation: Choice { edit, versions },
            link: Choice::fixed(self.link.runnable.clone()),
            shared_columns: Choice {
                edit: None,
                versions: [None, self.shared_columns.as_ref().map(|it| it.runnable.clone())],
            },
            conditions: self
                .conditions
                .iter()
                .map(|it| Choice::fixed(it.runnable.clone()))
                .collect(),
        }
    }
}

/// Whether two lists of inner joins differ only in their order.
fn are_reordered(pairs: &[Pair], lists: &[Vec<Resolved>; 2]) -> bool {
    let is_kept = |&pair: &Pair| matches!(items(pair, lists), [Some(old), Some(new)] if old.relation.comparable == new.relation.comparable);
    let [old, new] = lists.each_ref().map(|list| {
        let conditions =
            list.iter().flat_map(|item| &item.conditions).map(|it| it.comparable.to_string());
        let shared = list.iter().flat_map(|item| &item.shared_columns).map(|it| it.text.clone());
        let mut all: Vec<String> = conditions.chain(shared).collect();
        all.sort();
        all
    });
    pairs.iter().all(is_kept)
        && lists.iter().flatten().all(|item| item.link.comparable.is_inner())
        && old == new
}

impl Merger<'_> {
    fn read(&mut self, item: Item, place: &Place) -> Read {
        let (name, target) = match &item.factor {
            TableFactor::Table { name, args: None, sample: None, version: None, .. } => {
                (Some(last_word(name)), self.definitions.target(name, place))
            }
            TableFactor::Derived { lateral: false, subquery, sample: None, .. } => {
                (None, Target::Definition(self.definitions.add_unnamed(*subquery.clone(), place)))
            }
            _ => (None, Target::Unknown),
        };
        let alias =
            alias_of(&mut item.factor.clone()).and_then(Option::take).map(|alias| alias.name);
        Read { item, alias: alias.or(name.clone()), name: name.map(|name| name.value), target }
    }

    fn paired(&mut self, reads: &[Vec<Read>; 2]) -> Vec<Pair> {
        let both = |old: usize, new: usize| (&reads[0][old], &reads[1][new]);
        let is_same = |old, new| match (&both(old, new).0.target, &both(old, new).1.target) {
            (Target::Definition(old), Target::Definition(new)) => self.are_partners([*old, *new]),
            (Target::Table(old, _), Target::Table(new, _)) => old == new,
            _ => both(old, new).0.item.factor == both(old, new).1.item.factor,
        };
        let is_called_alike = |old, new| matches!(both(old, new), (old, new) if old.alias.is_some() && old.alias == new.alias);
        let are_queries = |old, new| {
            matches!(
                both(old, new),
                (
                    Read { target: Target::Definition(_), .. },
                    Read { target: Target::Definition(_), .. }
                )
            )
        };
        let pairs = matched(
            lengths(reads),
            &[
                &|old, new| is_same(old, new) && is_called_alike(old, new),
                &is_same,
                &|old, new| {
                    both(old, new).0.name.is_some()
                        && both(old, new).0.name == both(old, new).1.name
                },
                &is_called_alike,
                &|old, new| {
                    old == new
                        && (old == 0
                            || are_queries(old, new)
                            || both(old, new).0.item.constraint == both(old, new).1.item.constraint)
                },
            ],
        );
        for &pair in &pairs {
            if let [
                Some(Read { target: Target::Definition(old), .. }),
                Some(Read { target: Target::Definition(new), .. }),
            ] = items(pair, reads)
            {
                self.pair([*old, *new]);
            }
        }
        pairs
    }

    /// What an item gives its select, and unless it is written in some other way, the table to read in its place with the identity of that.
    fn relation(
        &mut self,
        read: &Read,
        alias: Ident,
        place: &Place,
    ) -> (Relation, Option<[TableFactor; 2]>) {
        let given = alias_of(&mut read.item.factor.clone())
            .and_then(Option::take)
            .map(|alias| alias.columns);
        let mut given = given.unwrap_or_default();
        let source = match (&read.target, &read.item.factor) {
            (Target::Definition(id), _) => {
                let not_renamed = self.definitions.all[*id].columns.iter().skip(given.len());
                given.extend(
                    not_renamed
                        .map(|name| TableAliasColumnDef { name: name.clone(), data_type: None })
                        .collect::<Vec<_>>(),
                );
                Some(self.source_of(*id))
            }
            (Target::Table(..), TableFactor::Table { name, .. }) => {
                Some(self.source_named(name, place))
            }
            _ => None,
        };
        let written = read.alias.as_ref().map(|alias| alias.value.clone()).unwrap_or_default();
        let mut relation =
            Relation { written, alias: alias.clone(), columns: None, renamed: Vec::new() };
        if !given.is_empty() {
            relation.columns = Some(given.iter().map(|column| column.name.value.clone()).collect());
        } else if let Some(source) = source.clone() {
            (relation.columns, relation.renamed) = (source.columns, source.renamed);
        }
        let alias = Some(TableAlias { explicit: true, name: alias, columns: given, at: None });
        let factors = source.map(|source| {
            let mut runnable = table("", alias.clone());
            if let TableFactor::Table { name, .. } = &mut runnable {
                *name = source.name;
            }
            [runnable, table(&source.identity, alias)]
        });
        (relation, factors)
    }

    fn resolved(
        &mut self,
        read: &Read,
        factors: Option<[TableFactor; 2]>,
        alias: &Ident,
        place: &Place,
        scope: &Scope,
    ) -> Resolved {
        let Item { factor, link, constraint, .. } = &read.item;
        let relation = match factors {
            Some([runnable, comparable]) => Part { text: factor.to_string(), runnable, comparable },
            None => {
                let mut renamed = factor.clone();
                alias_of(&mut renamed)
                    .into_iter()
                    .flatten()
                    .for_each(|given| (given.name, given.explicit) = (alias.clone(), true));
                self.part(&renamed, factor.to_string(), place, scope)
            }
        };
        let (mut conditions, mut shared_columns) = (Vec::new(), None);
        match constraint {
            JoinConstraint::On(condition) => conditions.extend(
                conjuncts(condition)
                    .into_iter()
                    .map(|it| self.part(it, it.to_string(), place, scope)),
            ),
            JoinConstraint::Using(names) => {
                let renamed = |name: &ObjectName| {
                    scope
                        .column(&last_word(name), false)
                        .and_then(|mut it| it.pop())
                        .unwrap_or(last_word(name))
                };
                let mut words: Vec<Ident> = names.iter().map(renamed).collect();
                let using = |words: &[Ident]| {
                    JoinConstraint::Using(
                        words.iter().map(|word| vec![word.clone()].into()).collect(),
                    )
                };
                let runnable = using(&words);
                words.iter_mut().for_each(|word| word.quote_style = None);
                words.sort_by(|a, b| a.value.cmp(&b.value));
                let text = format!(
                    "USING ({})",
                    words.iter().map(|word| &*word.value).collect::<Vec<_>>().join(", ")
                );
                shared_columns = Some(Part { text, runnable, comparable: using(&words) });
            }
            JoinConstraint::Natural => {
                shared_columns = Some(Part {
                    text: "NATURAL".into(),
                    runnable: constraint.clone(),
                    comparable: constraint.clone(),
                })
            }
            JoinConstraint::None => {}
        }
        let text = format!(
            "{} {}",
            link.words(),
            read.name
                .as_ref()
                .or(read.alias.as_ref().map(|it| &it.value))
                .map_or("", String::as_str)
        );
        Resolved {
            relation,
            link: Part { text, runnable: link.clone(), comparable: link.clone() },
            shared_columns,
            conditions,
        }
    }

    /// Also fills in the scopes of the draft.
    pub fn joins(&mut self, draft: &mut Draft, selects: [&Select; 2]) -> Vec<Joined> {
        let places = draft.places.clone();
        let reads = [0, 1].map(|side| {
            items_of(selects[side])
                .into_iter()
                .map(|item| self.read(item, &places[side]))
                .collect::<Vec<_>>()
        });
        let pairs = self.paired(&reads);
        let mut factors = [Vec::new(), Vec::new()];
        for side in 0..2 {
            draft.scopes[side].shared = shared_columns(&items_of(selects[side]));
            for (at, read) in reads[side].iter().enumerate() {
                let place = pairs.iter().position(|pair| pair[side] == Some(at)).unwrap_or(0);
                let [old, new] = items(pairs[place], &reads)
                    .map(|read| read.and_then(|read| read.alias.clone()));
                let is_free = |alias: &Ident| {
                    reads[1]
                        .iter()
                        .flat_map(|read| &read.alias)
                        .all(|other| other.value != alias.value)
                };
                let alias =
                    new.or(old.filter(is_free)).unwrap_or(Ident::new(format!("__from_{place}")));
                let (relation, found) = self.relation(read, alias, &places[side]);
                if pairs[place].contains(&None) {
                    draft.scopes[1 - side]
                        .rivals
                        .extend(relation.columns.iter().flatten().cloned());
                }
                draft.scopes[side].relations.push(relation);
                factors[side].push(found);
            }
        }
        let lists = [0, 1].map(|side| {
            let (scope, place) = (&draft.scopes[side], &places[side]);
            let each = reads[side].iter().zip(&factors[side]).zip(&scope.relations);
            each.map(|((read, factors), relation)| {
                self.resolved(read, factors.clone(), &relation.alias, place, scope)
            })
            .collect::<Vec<_>>()
        });
        draft.has_overlap |= pairs.iter().any(|&pair| {
            matches!(items(pair, &lists), [Some(old), Some(new)] if old.relation.comparable == new.relation.comparable)
        });

        let keeps_order = pairs.iter().filter_map(|pair| pair[0]).is_sorted()
            && pairs.first().is_none_or(|first| !first.contains(&None));
        if are_reordered(&pairs, &lists) {
            return lists[1].iter().map(Resolved::fixed).collect();
        } else if !keeps_order {
            let texts = selects.map(|select| {
                Some(select.from.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "))
            });
            let edit = Some(self.edit(draft, "FROM", texts));
            return (0..2)
                .flat_map(|side| lists[side].iter().map(move |item| item.switched(edit, side)))
                .collect();
        }
        let mut all = Vec::new();
        for pair in pairs {
            let versions = items(pair, &lists);
            match versions {
                [Some(old), Some(new)]
                    if old.shared_columns.is_some() == new.shared_columns.is_some()
                        && old.conditions.is_empty() == new.conditions.is_empty() =>
                {
                    all.push(Joined {
                        relation: self.choice(
                            draft,
                            "table",
                            [Some(&old.relation), Some(&new.relation)],
                        ),
                        link: self.choice(draft, "", [Some(&old.link), Some(&new.link)]),
                        shared_columns: self.choice(
                            draft,
                            "join",
                            [old.shared_columns.as_ref(), new.shared_columns.as_ref()],
                        ),
                        conditions: self.conditions(
                            draft,
                            "join condition",
                            [old.conditions.clone(), new.conditions.clone()],
                            true,
                        ),
                    })
                }
                _ => {
                    let edit = Some(self.edit(
                        draft,
                        "",
                        items(pair, &reads).map(|read| Some(read?.item.text.clone())),
                    ));
                    all.extend(
                        (0..2).filter_map(|side| Some(versions[side]?.switched(edit, side))),
                    );
                }
            }
        }
        all
    }
}
