//! Both versions of a query as one list of models, from which any set of edits can be picked.

use std::collections::{BTreeSet, HashSet};
use std::ops::ControlFlow;

use sqlparser::ast::{
    BinaryOperator, Distinct, Expr, GroupByExpr, Ident, Join, JoinConstraint, JoinOperator,
    ObjectName, Query, Select, SelectItem, SetExpr, SetOperator, SetQuantifier, TableAlias,
    TableFactor, TableWithJoins, Value, Visit, visit_relations,
};
use sqlparser::dialect::GenericDialect;
use sqlparser::parser::Parser;

const MODEL: &str = "__model_";

/// One difference between the versions.
#[derive(Debug, Clone)]
pub struct Edit {
    /// It in a few words.
    pub summary: String,
    /// The same without its SQL, as far as that can be left out.
    pub brief: String,
    /// The view and the CTEs that it is in, the outermost first.
    pub path: Vec<String>,
    /// The text that it takes away, and the text that it brings.
    pub sql: [Option<String>; 2],
    /// Whether it only adds or removes a column.
    pub is_minor: bool,
}

/// A part of a query, as it is before and after an edit.
#[derive(Debug, Clone)]
pub(crate) struct Choice<T> {
    /// None if the versions agree.
    pub edit: Option<usize>,
    pub versions: [Option<T>; 2],
}

/// Tells whether an edit is made.
type Made<'a> = &'a dyn Fn(usize) -> bool;

impl<T> Choice<T> {
    pub fn fixed(part: T) -> Self {
        Self { edit: None, versions: [None, Some(part)] }
    }

    fn pick(&self, is_made: Made) -> Option<&T> {
        self.versions[usize::from(self.edit.is_none_or(is_made))].as_ref()
    }

    /// Those that some set of edits picks.
    pub fn each(&self) -> impl Iterator<Item = &T> {
        self.versions[usize::from(self.edit.is_none())..].iter().flatten()
    }
}

/// How a relation is tied to those before it, without its condition.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Link {
    Comma,
    Join(Box<JoinOperator>),
}

/// An item of `FROM`.
#[derive(Debug, Clone)]
pub(crate) struct Joined {
    pub relation: Choice<TableFactor>,
    pub link: Choice<Link>,
    /// `USING` or `NATURAL`.
    pub shared_columns: Choice<JoinConstraint>,
    pub conditions: Vec<Choice<Expr>>,
}

/// An item of `GROUP BY`.
#[derive(Debug, Clone)]
pub(crate) enum Group {
    /// The column at this place among [`Clauses::columns`].
    Column(usize),
    Other(Box<Expr>),
}

/// The clauses of a `SELECT`.
#[derive(Debug, Clone)]
pub(crate) struct Clauses {
    pub distinct: Choice<Distinct>,
    pub columns: Vec<Choice<SelectItem>>,
    pub from: Vec<Joined>,
    /// Those of `WHERE`, `HAVING` and `QUALIFY`.
    pub conditions: [Vec<Choice<Expr>>; 3],
    pub groups: Vec<Choice<Group>>,
    /// The select without all those.
    pub rest: Choice<Select>,
}

#[derive(Debug, Clone)]
pub(crate) enum Body {
    Select(Box<Clauses>),
    /// A set operation over models.
    Branches(Choice<(SetOperator, SetQuantifier)>, Vec<Choice<usize>>),
    Whole(Box<Choice<Query>>),
}

#[derive(Debug, Clone)]
pub(crate) struct Model {
    pub body: Body,
    /// A query that has the `ORDER BY` and `LIMIT`, if they pick rows.
    pub ending: Option<Choice<Query>>,
    pub edits: Vec<usize>,
    /// The names of its columns in each version, if they are known.
    pub columns: [Option<Vec<String>>; 2],
    /// The columns that have only got a new name: the old one, and that.
    pub renamed: Vec<(String, Ident)>,
}

/// The models of a query, each after those that it reads. The last is the query itself.
#[derive(Debug, Clone)]
pub struct Pipeline {
    pub(crate) models: Vec<Model>,
    /// All edits, by their numbers.
    pub edits: Vec<Edit>,
    /// Whether it reads through a view or a function that cannot be looked into.
    pub(crate) has_hidden_reads: bool,
    /// Those that it calls, in lower case.
    pub(crate) scalar_functions: HashSet<String>,
}

/// The table under whose name other models read this one.
pub fn model_name(model: usize) -> String {
    format!("{MODEL}{model}")
}

pub(crate) fn model_named(name: &ObjectName) -> Option<usize> {
    name.0.last()?.as_ident()?.value.strip_prefix(MODEL)?.parse().ok()
}

pub(crate) fn relations_in(part: &impl Visit) -> Vec<ObjectName> {
    let mut names = Vec::new();
    let _ = visit_relations(part, |name| {
        names.push(name.clone());
        ControlFlow::<()>::Continue(())
    });
    names
}

pub(crate) fn parsed(text: &str) -> Query {
    let query = Parser::new(&GenericDialect).try_with_sql(text).and_then(|mut it| it.parse_query());
    *query.expect("the text is a query of our own")
}

pub(crate) fn table(name: &str, alias: Option<TableAlias>) -> TableFactor {
    TableFactor::Table {
        name: vec![Ident::with_quote('"', name)].into(),
        alias,
        args: None,
        with_hints: Vec::new(),
        version: None,
        with_ordinality: false,
        partitions: Vec::new(),
        json_path: None,
        sample: None,
        index_hints: Vec::new(),
    }
}

/// A query of just this body.
pub(crate) fn query_of(body: SetExpr) -> Query {
    Query { body: body.into(), ..parsed("SELECT 1") }
}

pub(crate) fn constraint_of(operator: &mut JoinOperator) -> Option<&mut JoinConstraint> {
    use JoinOperator::*;
    match operator {
        Join(constraint)
        | Inner(constraint)
        | Left(constraint)
        | LeftOuter(constraint)
        | Right(constraint)
        | RightOuter(constraint)
        | FullOuter(constraint)
        | CrossJoin(constraint)
        | Semi(constraint)
        | LeftSemi(constraint)
        | RightSemi(constraint)
        | Anti(constraint)
        | LeftAnti(constraint)
        | RightAnti(constraint)
        | StraightJoin(constraint)
        | AsOf { constraint, .. } => Some(constraint),
        _ => None,
    }
}

pub(crate) fn both(left: Expr, right: Expr) -> Expr {
    Expr::BinaryOp { left: left.into(), op: BinaryOperator::And, right: right.into() }
}

fn conjunction(conditions: &[Choice<Expr>], is_made: Made) -> Option<Expr> {
    let picked = conditions.iter().filter_map(|condition| condition.pick(is_made));
    picked.map(|condition| Expr::Nested(condition.clone().into())).reduce(both)
}

pub(crate) fn expression_of(item: &SelectItem) -> Option<&Expr> {
    match item {
        SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
        _ => None,
    }
}

impl Clauses {
    fn tables(&self, is_made: Made) -> Vec<TableWithJoins> {
        let mut tables: Vec<TableWithJoins> = Vec::new();
        for joined in &self.from {
            let Some(relation) = joined.relation.pick(is_made).cloned() else { continue };
            let (Some(Link::Join(kind)), Some(last)) =
                (joined.link.pick(is_made), tables.last_mut())
            else {
                tables.push(TableWithJoins { relation, joins: Vec::new() });
                continue;
            };
            let mut join_operator = JoinOperator::clone(kind);
            let needs_condition = !matches!(join_operator, JoinOperator::CrossJoin(_));
            let condition = conjunction(&joined.conditions, is_made)
                .or(needs_condition.then(|| Expr::value(Value::Boolean(true))));
            let given =
                joined.shared_columns.pick(is_made).cloned().or(condition.map(JoinConstraint::On));
            if let Some((constraint, given)) = constraint_of(&mut join_operator).zip(given) {
                *constraint = given;
            }
            last.joins.push(Join { relation, global: false, join_operator });
        }
        tables
    }

    fn groups(&self, is_made: Made) -> Vec<Expr> {
        let column = |at: usize| {
            let earlier: Vec<_> =
                self.columns[..at].iter().filter_map(|it| it.pick(is_made)).collect();
            let expr = expression_of(self.columns[at].pick(is_made)?)?;
            // After a `*` the place of a column is not known.
            Some(match earlier.iter().all(|item| expression_of(item).is_some()) {
                true => Expr::value(Value::Number((earlier.len() + 1).to_string(), false)),
                false => expr.clone(),
            })
        };
        let group = |group: &Choice<Group>| match group.pick(is_made)? {
            Group::Column(at) => column(*at),
            Group::Other(expr) => Some(Expr::clone(expr)),
        };
        self.groups.iter().filter_map(group).collect()
    }

    fn select(&self, is_made: Made) -> Option<Select> {
        let [selection, having, qualify] =
            self.conditions.each_ref().map(|all| conjunction(all, is_made));
        let mut select = Select {
            distinct: self.distinct.pick(is_made).cloned(),
            projection: self.columns.iter().filter_map(|it| it.pick(is_made)).cloned().collect(),
            from: self.tables(is_made),
            selection,
            having,
            qualify,
            ..self.rest.pick(is_made)?.clone()
        };
        if let GroupByExpr::Expressions(groups, _) = &mut select.group_by {
            *groups = self.groups(is_made);
        }
        (!select.projection.is_empty()).then_some(select)
    }
}

impl Pipeline {
    /// The number of models.
    pub fn model_count(&self) -> usize {
        self.models.len()
    }

    /// The edits within one model.
    pub fn edits_of(&self, model: usize) -> &[usize] {
        &self.models[model].edits
    }

    /// The query's own columns that have only got a new name: the old one, and that.
    pub fn renamed(&self) -> Vec<[String; 2]> {
        let renamed = self.models.last().into_iter().flat_map(|model| &model.renamed);
        renamed.map(|(old, new)| [old.clone(), new.value.clone()]).collect()
    }

    /// A model's query with some edits made, and the models that it reads. None if they leave nothing of it.
    pub fn query(
        &self,
        model: usize,
        is_made: &dyn Fn(usize) -> bool,
    ) -> Option<(Query, Vec<usize>)> {
        let Model { body, ending, .. } = &self.models[model];
        let mut query = match body {
            Body::Select(clauses) => query_of(SetExpr::Select(clauses.select(is_made)?.into())),
            Body::Whole(whole) => whole.pick(is_made)?.clone(),
            Body::Branches(operation, branches) => {
                let &(op, set_quantifier) = operation.pick(is_made)?;
                let rows =
                    |&model: &usize| parsed(&format!("SELECT * FROM {}", model_name(model))).body;
                let picked = branches.iter().filter_map(|branch| branch.pick(is_made)).map(rows);
                query_of(*picked.reduce(|left, right| {
                    SetExpr::SetOperation { left, op, set_quantifier, right }.into()
                })?)
            }
        };
        if let Some(ending) = ending.as_ref().and_then(|ending| ending.pick(is_made)) {
            query = Query { body: query.body, ..ending.clone() };
        }
        let inputs: BTreeSet<usize> = relations_in(&query).iter().filter_map(model_named).collect();
        Some((query, inputs.into_iter().collect()))
    }
}
