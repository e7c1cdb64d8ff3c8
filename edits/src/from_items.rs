//! A `FROM` clause as a flat list.

use sqlparser::ast::{JoinConstraint, JoinOperator, Select, TableAlias, TableFactor};

use crate::definitions::last_word;
use crate::pipeline::{Link, constraint_of};

/// An item of `FROM` as it is written.
#[derive(Debug, Clone)]
pub(crate) struct Item {
    pub factor: TableFactor,
    pub link: Link,
    pub constraint: JoinConstraint,
    pub text: String,
}

pub(crate) fn alias_of(factor: &mut TableFactor) -> Option<&mut Option<TableAlias>> {
    use TableFactor::{Derived, Function, NestedJoin, Table, TableFunction, UNNEST};
    match factor {
        Table { alias, .. }
        | Derived { alias, .. }
        | TableFunction { alias, .. }
        | Function { alias, .. }
        | UNNEST { alias, .. }
        | NestedJoin { alias, .. } => Some(alias),
        _ => None,
    }
}

pub(crate) fn items_of(select: &Select) -> Vec<Item> {
    let mut all = Vec::new();
    for table in &select.from {
        let (factor, text) = (table.relation.clone(), table.relation.to_string());
        all.push(Item { factor, link: Link::Comma, constraint: JoinConstraint::None, text });
        for join in &table.joins {
            let mut kind = match join.join_operator.clone() {
                JoinOperator::Inner(constraint) => JoinOperator::Join(constraint),
                JoinOperator::LeftOuter(constraint) => JoinOperator::Left(constraint),
                JoinOperator::RightOuter(constraint) => JoinOperator::Right(constraint),
                other => other,
            };
            let constraint = constraint_of(&mut kind)
                .map(|given| std::mem::replace(given, JoinConstraint::None));
            all.push(Item {
                factor: join.relation.clone(),
                link: Link::Join(kind.into()),
                constraint: constraint.unwrap_or(JoinConstraint::None),
                text: join.to_string().trim().into(),
            });
        }
    }
    all
}

pub(crate) fn shared_columns(items: &[Item]) -> Vec<String> {
    let of_item = |item: &Item| match &item.constraint {
        JoinConstraint::Using(names) => names.iter().map(|name| last_word(name).value).collect(),
        _ => Vec::new(),
    };
    items.iter().flat_map(of_item).collect()
}
