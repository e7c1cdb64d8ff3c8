//! Pairs the definitions of the two versions, and merges each pair into a model.
//!
//! Two definitions are a pair if they have the same name, or else if they stand in the same place of a `FROM`.

use std::collections::{HashMap, HashSet};

use sqlparser::ast::{
    Cte, Distinct, Ident, ObjectName, Query, SetExpr, SetOperator, SetQuantifier,
};

use crate::definitions::{Definition, Definitions, OLD, Place, Target, has_limit, last_word};
use crate::matching::{items, lengths, matched};
use crate::names::{Part, Scope};
use crate::pipeline::{
    Body, Choice, Edit, Model, Pipeline, model_name, model_named, parsed, query_of, relations_in,
};
use crate::{Catalog, Versions};

/// A summary with its SQL is at most this long.
const MAX_SUMMARY: usize = 60;

pub(crate) struct Merger<'a> {
    pub definitions: Definitions<'a>,
    pub follows_renaming: bool,
    pub models: Vec<Model>,
    edits: Vec<Edit>,
    /// The model of each pair of definitions, or None while it is being merged.
    merged: HashMap<[usize; 2], Option<usize>>,
    /// The definitions that are paired by their place, both ways.
    partners: HashMap<usize, usize>,
    scalar_functions: HashSet<String>,
    /// A CTE or view that is taken as a table, and has edits.
    fault: Option<String>,
}

/// What a name in `FROM` stands for in the merged query.
#[derive(Debug, Clone)]
pub(crate) struct Source {
    pub name: ObjectName,
    /// The same for all spellings of the name.
    pub identity: String,
    pub columns: Option<Vec<String>>,
    pub renamed: Vec<(String, Ident)>,
}

/// A model under way.
pub(crate) struct Draft {
    pub places: [Place; 2],
    /// Whether its readers take its columns by their places, and not by their names.
    pub is_positional: bool,
    edits: Vec<usize>,
    /// Whether the versions have been found to share anything.
    pub has_overlap: bool,
    pub columns: [Option<Vec<String>>; 2],
    pub renamed: Vec<(String, Ident)>,
    pub scopes: [Scope; 2],
}

type Operation = (SetOperator, SetQuantifier);

/// The operands of a set operation. Those of a chain of one kind of `UNION` are all listed.
fn branches(body: &SetExpr) -> (Option<Operation>, Vec<&SetExpr>) {
    let SetExpr::SetOperation { left, op, set_quantifier, right } = body else {
        return (None, vec![body]);
    };
    let operation = (
        *op,
        if *set_quantifier == SetQuantifier::Distinct {
            SetQuantifier::None
        } else {
            *set_quantifier
        },
    );
    let mut all = match branches(left) {
        (Some(inner), all) if inner == operation && *op == SetOperator::Union => all,
        _ => vec![&**left],
    };
    all.push(right);
    (Some(operation), all)
}

/// Those of the CTEs around a query that it may read. One that only the other version reads can then be paired with them.
fn read_by<'a>(query: &Query, around: &'a [Cte]) -> Vec<&'a Cte> {
    let (mut names, mut read) = (relations_in(query), Vec::new());
    for cte in around.iter().rev() {
        if names.iter().any(|name| last_word(name).value == cte.alias.name.value) {
            names.extend(relations_in(cte));
            read.insert(0, cte);
        }
    }
    read
}

/// Whether the `ORDER BY` of a query decides which rows it has.
fn picks_rows(query: &Query) -> bool {
    has_limit(query)
        || matches!(&*query.body, SetExpr::Select(select) if select.top.is_some() || matches!(select.distinct, Some(Distinct::On(_))))
}

impl<'a> Merger<'a> {
    pub fn new(catalog: &'a dyn Catalog, follows_renaming: bool) -> Self {
        let definitions = Definitions { catalog, all: Vec::new(), has_hidden_reads: false };
        let (models, edits, merged, partners, scalar_functions, fault) = Default::default();
        Self {
            definitions,
            follows_renaming,
            models,
            edits,
            merged,
            partners,
            scalar_functions,
            fault,
        }
    }

    pub fn pipeline(mut self, versions: &Versions) -> Result<Pipeline, String> {
        let tops = [0, 1].map(|side| {
            let mut place = Place { side, ..Place::default() };
            for cte in read_by(&versions.queries[side], &versions.around) {
                self.definitions.add_cte(cte, true, &mut place);
            }
            self.definitions.add_unnamed(versions.queries[side].clone(), &place)
        });
        self.merge(tops, false, true);
        self.fault.map_or(Ok(()), Err)?;
        Ok(Pipeline {
            models: self.models,
            edits: self.edits,
            has_hidden_reads: self.definitions.has_hidden_reads,
            scalar_functions: self.scalar_functions,
        })
    }

    pub fn note_function(&mut self, name: String) {
        if self.definitions.catalog.is_scalar(&name) {
            self.scalar_functions.insert(name);
        }
    }

    fn partner(&self, id: usize) -> Option<usize> {
        self.partners.get(&id).copied().or_else(|| self.definitions.namesake(id))
    }

    /// Whether they are a pair already.
    pub fn are_partners(&self, [old, new]: [usize; 2]) -> bool {
        old == new || self.partner(old) == Some(new)
    }

    /// Makes them a pair, unless one has a partner or is a model already.
    pub fn pair(&mut self, [old, new]: [usize; 2]) {
        let is_free = |id: usize| self.partner(id).is_none() && !self.merged.contains_key(&[id; 2]);
        let sides = [old, new].map(|id| self.definitions.all[id].place.side);
        if is_free(old) && is_free(new) && sides == [0, 1] {
            self.partners.extend([(old, new), (new, old)]);
        }
    }

    /// The model of a definition and its partner.
    fn model_of(&mut self, id: usize, is_positional: bool) -> usize {
        let is_old = self.definitions.all[id].place.side == OLD;
        let pair = self.partner(id).map(|other| if is_old { [id, other] } else { [other, id] });
        // Two CTEs may have changed places, and a model cannot read itself.
        let pair = pair.filter(|pair| self.merged.get(pair) != Some(&None));
        self.merge(pair.unwrap_or([id; 2]), is_positional, false)
    }

    /// Whether a model, or one beneath it, has an edit.
    fn is_edited(&self, model: usize) -> bool {
        let Model { edits, body, .. } = &self.models[model];
        !edits.is_empty() || body.inputs().into_iter().any(|input| self.is_edited(input))
    }

    pub fn source_of(&mut self, id: usize) -> Source {
        let model = self.model_of(id, false);
        let Definition { place, is_named, columns: given, .. } = &self.definitions.all[id];
        let own_name = place
            .path
            .last()
            .filter(|name| *is_named && self.definitions.catalog.is_taken_as_table(name));
        if own_name.is_some() && self.is_edited(model) {
            self.fault = own_name.cloned();
        }
        let name = own_name.cloned().unwrap_or(model_name(model));
        let Model { columns, renamed, .. } = &self.models[model];
        let has_own_names = !given.is_empty();
        Source {
            name: vec![Ident::with_quote('"', &name)].into(),
            identity: name,
            columns: match has_own_names {
                true => Some(given.iter().map(|column| column.value.clone()).collect()),
                false => columns[place.side].clone(),
            },
            renamed: if place.side == OLD && !has_own_names { renamed.clone() } else { Vec::new() },
        }
    }

    pub fn source_named(&mut self, name: &ObjectName, place: &Place) -> Source {
        let (identity, columns) = match self.definitions.target(name, place) {
            Target::Definition(id) => return self.source_of(id),
            Target::Table(full_name, columns) => (full_name, Some(columns)),
            Target::Unknown => (name.to_string(), None),
        };
        Source { name: name.clone(), identity, columns, renamed: Vec::new() }
    }

    /// A new edit of the model. `what` names the kind of part, as in "filter".
    pub fn edit(&mut self, draft: &mut Draft, what: &str, sql: [Option<String>; 2]) -> usize {
        let verb = match sql {
            [None, _] => "added",
            [_, None] => "removed",
            _ => "changed",
        };
        let texts: Vec<&str> = sql.iter().flatten().map(String::as_str).collect();
        let in_full = match (&texts[..], what.is_empty()) {
            ([old, new], true) => format!("{old} → {new}"),
            ([old, new], false) => format!("{what}: {old} → {new}"),
            (_, true) => format!("{verb} {}", texts.concat()),
            _ if what.starts_with("column ") => format!("{verb} {what}"),
            _ => format!("{verb} {what} {}", texts.concat()),
        };
        // A column has its name. Any other part is known by its first words.
        let last = texts[texts.len() - 1];
        let start = [" ON ", " USING", " AS "]
            .iter()
            .fold(last, |start, end| start.split(end).next().unwrap_or(start));
        let mut start = if what.starts_with("column ") { "" } else { start }.to_owned();
        if let Some((cut, _)) = start.char_indices().nth(MAX_SUMMARY / 2) {
            start.replace_range(cut.., "…");
        }
        let brief = [verb, what, &start]
            .into_iter()
            .filter(|words| !words.is_empty())
            .collect::<Vec<_>>()
            .join(" ");
        let summary = if in_full.chars().count() <= MAX_SUMMARY { in_full } else { brief.clone() };
        let is_minor = what.starts_with("column ") && verb != "changed";
        self.edits.push(Edit { summary, brief, path: draft.places[1].path.clone(), sql, is_minor });
        draft.edits.push(self.edits.len() - 1);
        self.edits.len() - 1
    }

    /// The choice between two versions of a part, with an edit if they differ.
    pub fn choice<T: Clone + PartialEq>(
        &mut self,
        draft: &mut Draft,
        what: &str,
        parts: [Option<&Part<T>>; 2],
    ) -> Choice<T> {
        let [old, new] = parts.map(|part| part.map(|part| &part.comparable));
        let edit = (old != new)
            .then(|| self.edit(draft, what, parts.map(|part| Some(part?.text.clone()))));
        Choice { edit, versions: parts.map(|part| Some(part?.runnable.clone())) }
    }

    fn merge(&mut self, pair: [usize; 2], is_positional: bool, is_top: bool) -> usize {
        if let Some(&Some(model)) = self.merged.get(&pair) {
            return model;
        }
        self.merged.insert(pair, None);
        let [old, new] = pair.map(|id| self.definitions.all[id].clone());
        let new_draft = || Draft {
            places: [old.place.clone(), new.place.clone()],
            is_positional: is_positional || !new.columns.is_empty(),
            edits: Vec::new(),
            has_overlap: false,
            columns: [None, None],
            renamed: Vec::new(),
            scopes: Default::default(),
        };
        let (mut draft, queries) = (new_draft(), [&old.query, &new.query]);
        let is_plain =
            queries.iter().all(|query| query.with.is_none() && query.pipe_operators.is_empty());
        let body = match queries.map(|query| &*query.body) {
            _ if !is_plain => None,
            [SetExpr::Select(old), SetExpr::Select(new)] => {
                self.select(&mut draft, [&**old, &**new], is_top)
            }
            bodies => self.branches(&mut draft, bodies),
        };
        let (body, ending) = match body.filter(|_| draft.has_overlap) {
            Some(body) => (body, self.ending(&mut draft, queries, is_top)),
            None => {
                // An edit that no model has is not listed.
                draft = Draft { columns: draft.columns, ..new_draft() };
                let [old, new] = [0, 1].map(|side| {
                    self.part(
                        queries[side],
                        queries[side].to_string(),
                        &draft.places[side],
                        &Scope::default(),
                    )
                });
                (
                    Body::Whole(self.choice(&mut draft, "query", [Some(&old), Some(&new)]).into()),
                    None,
                )
            }
        };
        let Draft { edits, columns, renamed, .. } = draft;
        self.models.push(Model { body, ending, edits, columns, renamed });
        self.merged.insert(pair, Some(self.models.len() - 1));
        self.models.len() - 1
    }

    /// The outermost `ORDER BY` and `LIMIT` only choose among the answers, and are left out.
    fn ending(
        &mut self,
        draft: &mut Draft,
        queries: [&Query; 2],
        is_top: bool,
    ) -> Option<Choice<Query>> {
        let [old, new] = [0, 1].map(|side| {
            let mut ending = Query { body: parsed("SELECT 1").body, ..queries[side].clone() };
            let mut whole = queries[side].clone();
            if is_top {
                (ending.limit_clause, ending.fetch, whole.limit_clause, whole.fetch) =
                    (None, None, None, None);
            }
            let text = ending.to_string().trim_start_matches("SELECT 1").trim().to_owned();
            let scope = Scope { prefers_outputs: true, ..draft.scopes[side].clone() };
            let order = self.part(&ending.order_by, text, &draft.places[side], &scope);
            let with = |order_by| Query { order_by, ..ending.clone() };
            (picks_rows(&whole) && !order.text.is_empty()).then(|| Part {
                text: order.text,
                runnable: with(order.runnable),
                comparable: with(order.comparable),
            })
        });
        (old.is_some() || new.is_some())
            .then(|| self.choice(draft, "", [old.as_ref(), new.as_ref()]))
    }

    fn branches(&mut self, draft: &mut Draft, bodies: [&SetExpr; 2]) -> Option<Body> {
        let [(old_operation, old), (new_operation, new)] = bodies.map(branches);
        let union_all = (SetOperator::Union, SetQuantifier::All);
        // A lone select is a UNION ALL of one branch.
        let operations = match [old_operation, new_operation] {
            [Some(old), Some(new)] => [old, new],
            [Some(one), None] | [None, Some(one)] if one == union_all => [one; 2],
            _ => return None,
        };
        let lists = [old, new];
        let is_union = operations.iter().all(|operation| operation.0 == SetOperator::Union);
        let reads = |branch: &SetExpr| {
            relations_in(branch).iter().map(last_word).map(|word| word.value).collect::<Vec<_>>()
        };
        let pairs = matched(
            lengths(&lists),
            &[
                &|old, new| is_union && lists[0][old] == lists[1][new],
                &|old, new| {
                    is_union && reads(lists[0][old]).first() == reads(lists[1][new]).first()
                },
                &|old, new| old == new && lists[0].len() == lists[1].len(),
            ],
        );
        let mut choices = Vec::new();
        for pair in pairs {
            let versions = items(pair, &lists);
            let ids = [0, 1].map(|side| {
                let query = query_of(SetExpr::clone(versions[side]?));
                Some(self.definitions.add_unnamed(query, &draft.places[side]))
            });
            let model = self.merge([ids[0].or(ids[1])?, ids[1].or(ids[0])?], true, false);
            // The first branch names the columns.
            for side in (0..2).filter(|&side| pair[side] == Some(0)) {
                draft.columns[side].clone_from(&self.models[model].columns[side]);
            }
            if pair == [Some(0); 2] {
                draft.renamed.clone_from(&self.models[model].renamed);
            }
            draft.has_overlap |= !pair.contains(&None);
            let texts = versions.map(|branch| branch.map(ToString::to_string));
            let edit = pair.contains(&None).then(|| self.edit(draft, "branch", texts));
            choices.push(Choice { edit, versions: pair.map(|place| place.map(|_| model)) });
        }
        let [old, new] = operations.map(|operation| Part {
            text: format!("{} {}", operation.0, operation.1).trim().into(),
            runnable: operation,
            comparable: operation,
        });
        Some(Body::Branches(self.choice(draft, "", [Some(&old), Some(&new)]), choices))
    }
}

impl Body {
    /// The models that any version of it reads.
    fn inputs(&self) -> Vec<usize> {
        match self {
            Self::Branches(_, branches) => {
                branches.iter().flat_map(Choice::each).copied().collect()
            }
            Self::Whole(whole) => {
                whole.each().flat_map(relations_in).filter_map(|name| model_named(&name)).collect()
            }
            Self::Select(clauses) => clauses.relations().iter().filter_map(model_named).collect(),
        }
    }
}
