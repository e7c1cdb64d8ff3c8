//! Merges two versions of a `SELECT`, clause by clause.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use sqlparser::ast::{
    Distinct, Expr, GroupByExpr, Ident, Select, SelectFlavor, SelectItem,
    SelectItemQualifiedWildcardKind, Value, WildcardAdditionalOptions, visit_expressions,
};

use crate::definitions::{OLD, Place, last_word};
use crate::matching::{Pair, items, lengths, matched};
use crate::models::{Draft, Merger};
use crate::names::{Part, Relation, Scope, conjuncts};
use crate::pipeline::{Body, Choice, Clauses, Group, expression_of};

/// An item of a select list.
#[derive(Debug, Clone)]
struct Column {
    name: Option<Ident>,
    /// Without its alias.
    part: Part<SelectItem>,
}

/// The columns that an expression names, each with its relation.
fn columns_in(expr: &Expr) -> BTreeSet<Vec<String>> {
    let mut all = BTreeSet::new();
    let _ = visit_expressions(expr, |part| {
        match part {
            Expr::Identifier(name) => all.extend([vec![name.value.clone()]]),
            Expr::CompoundIdentifier(names) => {
                all.extend([names.iter().map(|it| it.value.clone()).collect()])
            }
            _ => {}
        }
        ControlFlow::<()>::Continue(())
    });
    all
}

pub(crate) fn name_of(item: &SelectItem) -> Option<&Ident> {
    match item {
        SelectItem::ExprWithAlias { alias: name, .. }
        | SelectItem::UnnamedExpr(Expr::Identifier(name)) => Some(name),
        SelectItem::UnnamedExpr(Expr::CompoundIdentifier(names)) => names.last(),
        _ => None,
    }
}

/// The relations that a `*` covers, and whether it takes their columns as they are.
fn starred<'a>(item: &SelectItem, scope: &'a Scope) -> Option<(Vec<&'a Relation>, bool)> {
    let is_plain = |options| options == &WildcardAdditionalOptions::default();
    match item {
        SelectItem::Wildcard(options) => {
            Some((scope.relations.iter().collect(), is_plain(options)))
        }
        SelectItem::QualifiedWildcard(
            SelectItemQualifiedWildcardKind::ObjectName(name),
            options,
        ) => Some((vec![scope.named(&last_word(name).value)?], is_plain(options))),
        _ => None,
    }
}

/// The columns that an item stands for, if they are known.
fn written_out(item: &SelectItem, scope: &Scope) -> Option<Vec<SelectItem>> {
    if expression_of(item).is_some() {
        return Some(vec![item.clone()]);
    }
    let (relations, _) = starred(item, scope).filter(|(relations, is_plain)| {
        *is_plain && (relations.len() == 1 || scope.shared.is_empty())
    })?;
    let mut all = Vec::new();
    for relation in relations {
        for column in relation.columns.as_ref()? {
            let names = [&relation.written, column].map(Ident::new);
            all.push(SelectItem::UnnamedExpr(Expr::CompoundIdentifier(names.into())));
        }
    }
    Some(all)
}

/// The names of a select's columns, if all are known.
fn output_names(projection: &[SelectItem], scope: &Scope) -> Option<Vec<String>> {
    let mut names = Vec::new();
    for item in projection {
        match item {
            SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) => {
                let keeps_all = options.opt_rename.is_none()
                    && options.opt_exclude.is_none()
                    && options.opt_except.is_none();
                for relation in starred(item, scope).filter(|_| keeps_all)?.0 {
                    let is_new =
                        |name: &&String| !(scope.shared.contains(name) && names.contains(*name));
                    names.extend(
                        relation
                            .columns
                            .as_ref()?
                            .iter()
                            .filter(is_new)
                            .cloned()
                            .collect::<Vec<_>>(),
                    );
                }
            }
            _ => names.push(name_of(item)?.value.clone()),
        }
    }
    Some(names)
}

/// The select without the clauses that are merged one by one.
fn rest_of(select: &Select) -> Select {
    let mut rest = select.clone();
    (rest.distinct, rest.selection, rest.having, rest.qualify) = (None, None, None, None);
    (rest.projection, rest.from, rest.flavor) = (Vec::new(), Vec::new(), SelectFlavor::Standard);
    if let GroupByExpr::Expressions(groups, _) = &mut rest.group_by {
        groups.clear();
    }
    rest
}

impl Merger<'_> {
    /// Two conditions are versions of one if they are about the same columns. In a join any two are, since a join
    /// that lost its condition would be a product.
    pub fn conditions(
        &mut self,
        draft: &mut Draft,
        what: &str,
        parts: [Vec<Part<Expr>>; 2],
        is_join: bool,
    ) -> Vec<Choice<Expr>> {
        let columns = parts
            .each_ref()
            .map(|list| list.iter().map(|part| columns_in(&part.comparable)).collect::<Vec<_>>());
        let relations = |side: usize, at: usize| {
            columns[side][at]
                .iter()
                .filter_map(|name| name.iter().nth_back(1))
                .collect::<BTreeSet<_>>()
        };
        let pairs = matched(
            lengths(&parts),
            &[
                &|old, new| parts[0][old].comparable == parts[1][new].comparable,
                &|old, new| columns[0][old] == columns[1][new],
                &|old, new| relations(0, old).len() > 1 && relations(0, old) == relations(1, new),
                &|old, new| !columns[0][old].is_disjoint(&columns[1][new]),
                &|_, _| is_join,
            ],
        );
        let choices: Vec<_> =
            pairs.into_iter().map(|pair| self.choice(draft, what, items(pair, &parts))).collect();
        draft.has_overlap |= choices.iter().any(|choice| choice.edit.is_none());
        choices
    }

    fn column(&mut self, item: &SelectItem, place: &Place, scope: &Scope) -> Column {
        let mut bare =
            expression_of(item).map_or(item.clone(), |expr| SelectItem::UnnamedExpr(expr.clone()));
        if let SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), _) =
            &mut bare
            && let Some(relation) = scope.named(&last_word(name).value)
        {
            *name = vec![relation.alias.clone()].into();
        }
        let mut part = self.part(&bare, item.to_string(), place, scope);
        if let (SelectItem::QualifiedWildcard(_, options), [_]) =
            (&part.comparable, &scope.relations[..])
            && scope.rivals.is_empty()
        {
            part.comparable = SelectItem::Wildcard(options.clone());
        }
        Column { name: name_of(item).cloned(), part }
    }

    /// The select lists. Where their stars differ, those are written out.
    fn lists(&mut self, draft: &mut Draft, selects: [&Select; 2]) -> [Vec<Column>; 2] {
        let star = || vec![SelectItem::Wildcard(WildcardAdditionalOptions::default())];
        let mut written = selects.map(|select| {
            if select.projection.is_empty() { star() } else { select.projection.clone() }
        });
        draft.columns = [0, 1].map(|side| output_names(&written[side], &draft.scopes[side]));
        let stars =
            |list: &[SelectItem]| list.iter().filter(|item| expression_of(item).is_none()).count();
        let in_full = [0, 1].map(|side| {
            written[side]
                .iter()
                .map(|item| written_out(item, &draft.scopes[side]))
                .collect::<Option<Vec<_>>>()
        });
        if let ([Some(old), Some(new)], true) = (in_full, stars(&written[0]) != stars(&written[1]))
        {
            written = [old.concat(), new.concat()];
        }
        for (relations, _) in
            written[OLD].iter().filter_map(|item| starred(item, &draft.scopes[OLD]))
        {
            draft.renamed.extend(relations.iter().flat_map(|relation| relation.renamed.clone()));
        }
        [0, 1].map(|side| {
            written[side]
                .iter()
                .map(|item| self.column(item, &draft.places[side], &draft.scopes[side]))
                .collect()
        })
    }

    fn columns(
        &mut self,
        draft: &mut Draft,
        lists: &[Vec<Column>; 2],
        is_top: bool,
    ) -> (Vec<Pair>, Vec<Choice<SelectItem>>) {
        let name = |side: usize, at: usize| {
            lists[side][at].name.as_ref().map(|name| name.value.to_lowercase())
        };
        let is_equal =
            |old: usize, new: usize| lists[0][old].part.comparable == lists[1][new].part.comparable;
        let is_named_alike = |old, new| name(0, old).is_some() && name(0, old) == name(1, new);
        let is_computed = |side: usize, at: usize| {
            let item = &lists[side][at].part.comparable;
            expression_of(item).is_some() && name_of(item).is_none()
        };
        let (goes_by_place, follows_renaming) =
            (draft.is_positional && lists[0].len() == lists[1].len(), self.follows_renaming);
        let pairs = matched(
            lengths(lists),
            &[
                &|old, new| goes_by_place && old == new,
                &|old, new| is_named_alike(old, new) && is_equal(old, new),
                &is_named_alike,
                &|old, new| {
                    is_equal(old, new)
                        && (follows_renaming || is_top || name(0, old) == name(1, new))
                },
                &|old, new| is_top && is_computed(0, old) && is_computed(1, new),
            ],
        );
        let mut choices = Vec::new();
        for &pair in &pairs {
            let versions = items(pair, lists);
            let [old_name, new_name] =
                versions.map(|column| column.and_then(|column| column.name.as_ref()));
            let name = if pair[1].is_some() { new_name } else { old_name };
            for (side, written) in [old_name, new_name].into_iter().enumerate() {
                draft.scopes[side].outputs.extend(
                    written.zip(name).map(|(written, name)| (written.value.clone(), name.clone())),
                );
            }
            if let Some((old, new)) =
                old_name.zip(new_name).filter(|(old, new)| old.value != new.value)
            {
                draft.renamed.push((old.value.clone(), new.clone()));
            }
            let what = name.map_or("column".into(), |name| format!("column {}", name.value));
            // The summary has the name already.
            let shown = versions.map(|column| {
                let mut part = column?.part.clone();
                if let Some((expr, _)) = part.text.rsplit_once(" AS ").filter(|it| {
                    column.is_some_and(|column| {
                        column.name.as_ref().is_some_and(|name| name.to_string() == it.1)
                    })
                }) {
                    part.text = expr.into();
                }
                Some(part)
            });
            let mut choice = self.choice(draft, &what, shown.each_ref().map(Option::as_ref));
            for item in choice.versions.iter_mut().flatten() {
                if let (Some(expr), Some(alias)) = (expression_of(item), name)
                    && name_of(item).is_none_or(|implied| implied.value != alias.value)
                {
                    *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: alias.clone() };
                }
            }
            draft.has_overlap |= choice.edit.is_none();
            choices.push(choice);
        }
        (pairs, choices)
    }

    /// A column that is grouped by goes with its edit. The changes to all other groups are one edit. If a version
    /// `has_all`, that stands for both, unless the other groups by more than its columns, or not at all.
    fn groups(
        &mut self,
        draft: &mut Draft,
        selects: [&Select; 2],
        lists: &[Vec<Column>; 2],
        pairs: &[Pair],
        columns: &[Choice<SelectItem>],
        has_all: bool,
    ) -> Option<Vec<Choice<Group>>> {
        let (mut grouped, mut others) = ([Vec::new(), Vec::new()], [Vec::new(), Vec::new()]);
        for side in 0..2 {
            let GroupByExpr::Expressions(written, _) = &selects[side].group_by else { continue };
            for group in written {
                let (scope, list) = (&draft.scopes[side], &lists[side]);
                let part = self.part(group, group.to_string(), &draft.places[side], scope);
                let place = match group {
                    Expr::Value(value) if let Value::Number(digits, _) = &value.value => {
                        let has_no_star = |&at: &usize| {
                            list.iter()
                                .take(at + 1)
                                .all(|column| expression_of(&column.part.runnable).is_some())
                        };
                        digits
                            .parse::<usize>()
                            .ok()
                            .and_then(|number| number.checked_sub(1))
                            .filter(has_no_star)
                    }
                    Expr::Identifier(name)
                        if !scope.has(&name.value)
                            && scope.relations.iter().all(|it| it.columns.is_some()) =>
                    {
                        list.iter().position(|column| {
                            column.name.as_ref().is_some_and(|known| known.value == name.value)
                        })
                    }
                    _ => list.iter().position(|column| {
                        expression_of(&column.part.comparable) == Some(&part.comparable)
                    }),
                };
                match pairs.iter().position(|pair| place.is_some() && pair[side] == place) {
                    Some(column) => grouped[side].push(column),
                    None => others[side].push(part),
                }
            }
        }
        let mut groups = Vec::new();
        if has_all {
            let is_like_all = |side: usize| match &selects[side].group_by {
                GroupByExpr::Expressions(_, more) => {
                    others[side].is_empty() && !grouped[side].is_empty() && more.is_empty()
                }
                GroupByExpr::All(_) => true,
            };
            return (0..2).all(is_like_all).then_some(groups);
        }
        for (at, column) in columns.iter().enumerate() {
            let versions =
                grouped.each_ref().map(|all| all.contains(&at).then_some(Group::Column(at)));
            groups.extend(
                versions
                    .iter()
                    .any(Option::is_some)
                    .then_some(Choice { edit: column.edit, versions }),
            );
        }
        for pair in matched(
            lengths(&others),
            &[&|old, new| others[0][old].comparable == others[1][new].comparable],
        ) {
            let versions =
                items(pair, &others).map(|part| Some(Group::Other(part?.runnable.clone().into())));
            groups.push(Choice { edit: None, versions });
        }
        let mut edit = None;
        for group in groups
            .iter_mut()
            .filter(|group| group.edit.is_none() && group.versions.iter().any(Option::is_none))
        {
            let texts = || {
                selects.map(|select| {
                    Some(select.group_by.to_string()).filter(|text| text.trim() != "GROUP BY")
                })
            };
            group.edit = Some(*edit.get_or_insert_with(|| self.edit(draft, "", texts())));
        }
        Some(groups)
    }

    /// None if the versions differ in a way that is not taken apart.
    pub fn select(
        &mut self,
        draft: &mut Draft,
        selects: [&Select; 2],
        is_top: bool,
    ) -> Option<Body> {
        let from = self.joins(draft, selects);
        let lists = self.lists(draft, selects);
        let (pairs, columns) = self.columns(draft, &lists, is_top);
        type Condition = fn(&Select) -> &Option<Expr>;
        let clauses: [(&str, Condition); 3] = [
            ("filter", |it| &it.selection),
            ("HAVING", |it| &it.having),
            ("QUALIFY", |it| &it.qualify),
        ];
        let conditions = clauses.map(|(what, of)| {
            let parts = [0, 1].map(|side| {
                let written = of(selects[side]).iter().flat_map(conjuncts);
                written
                    .map(|it| {
                        self.part(it, it.to_string(), &draft.places[side], &draft.scopes[side])
                    })
                    .collect()
            });
            self.conditions(draft, what, parts, false)
        });
        let [old, new] = [0, 1].map(|side| {
            let distinct =
                selects[side].distinct.as_ref().filter(|distinct| **distinct != Distinct::All)?;
            let scope = Scope { prefers_outputs: true, ..draft.scopes[side].clone() };
            Some(self.part(distinct, distinct.to_string(), &draft.places[side], &scope))
        });
        let distinct = self.choice(draft, "", [old.as_ref(), new.as_ref()]);
        let by_all = selects
            .iter()
            .map(|select| &select.group_by)
            .find(|groups| matches!(groups, GroupByExpr::All(_)));
        let groups = self.groups(draft, selects, &lists, &pairs, &columns, by_all.is_some())?;
        let [old, new] = [0, 1].map(|side| {
            let mut rest = rest_of(selects[side]);
            by_all.into_iter().for_each(|all| rest.group_by = all.clone());
            let text = rest.to_string().trim_start_matches("SELECT").trim().to_owned();
            self.part(&rest, text, &draft.places[side], &draft.scopes[side])
        });
        (old.comparable.group_by == new.comparable.group_by).then(|| {
            let rest = self.choice(draft, "", [Some(&old), Some(&new)]);
            Body::Select(Clauses { distinct, columns, from, conditions, groups, rest }.into())
        })
    }
}
