//! The clauses that DataFusion ignores in FROM, and in the statements that change tables.
//!
//! Each pattern names every field, so that a clause which a later parser adds stops the build until it is looked at.

use datafusion::sql::sqlparser::ast::{
    CreateView, Delete, Insert, Statement, TableAlias, TableFactor, TableFunctionArgs, Update,
};

use super::none_of;
use crate::Result;

const SAMPLE: &str = "sampling a table with TABLESAMPLE or SAMPLE";

pub(super) fn table(table: &TableFactor) -> Result<()> {
    let checks = match table {
        TableFactor::Table {
            name: _,
            alias,
            args,
            with_hints: _,
            version,
            with_ordinality,
            partitions,
            json_path,
            sample,
            index_hints: _,
        } => {
            none_of([
                (sample.is_some(), SAMPLE),
                (version.is_some(), "a table's version, with AS OF,"),
                (*with_ordinality, "WITH ORDINALITY"),
                (!partitions.is_empty(), "PARTITION after a table"),
                (json_path.is_some(), "a JSON path after a table"),
                (
                    matches!(args, Some(TableFunctionArgs { args: _, settings: Some(_) })),
                    "SETTINGS",
                ),
            ])?;
            alias
        }
        TableFactor::Derived { lateral: _, subquery: _, alias, sample } => {
            none_of([(sample.is_some(), SAMPLE)])?;
            alias
        }
        TableFactor::Function { lateral: _, name: _, args: _, with_ordinality, alias } => {
            none_of([(*with_ordinality, "WITH ORDINALITY")])?;
            alias
        }
        TableFactor::UNNEST {
            alias,
            array_exprs: _,
            with_offset: _,
            with_offset_alias: _,
            with_ordinality: _,
        }
        | TableFactor::NestedJoin { table_with_joins: _, alias } => alias,
        TableFactor::Pivot { .. } => return none_of([(true, "PIVOT")]),
        TableFactor::Unpivot { .. } => return none_of([(true, "UNPIVOT")]),
        TableFactor::MatchRecognize { .. } => return none_of([(true, "MATCH_RECOGNIZE")]),
        other => return none_of([(true, &format!("`{other}` in FROM"))]),
    };
    checks.iter().try_for_each(alias)
}

pub(super) fn alias(TableAlias { explicit: _, name: _, columns, at }: &TableAlias) -> Result<()> {
    none_of([
        (at.is_some(), "AT after an alias"),
        (
            columns.iter().any(|column| column.data_type.is_some()),
            "a type in the columns of an alias",
        ),
    ])
}

pub(super) fn statement(statement: &Statement) -> Result<()> {
    match statement {
        Statement::Delete(Delete {
            delete_token: _,
            optimizer_hints: _,
            tables: _,
            from: _,
            using: _,
            selection: _,
            returning: _,
            output,
            order_by: _,
            limit: _,
        }) => none_of([(output.is_some(), "OUTPUT")]),
        Statement::Update(Update {
            update_token: _,
            optimizer_hints: _,
            table,
            assignments: _,
            from: _,
            selection: _,
            returning: _,
            output,
            or: _,
            order_by,
            limit: _,
        }) => none_of([
            (output.is_some(), "OUTPUT"),
            (!order_by.is_empty(), "ORDER BY in UPDATE"),
            (!table.joins.is_empty(), "a join in UPDATE"),
        ]),
        Statement::Insert(Insert {
            insert_token: _,
            optimizer_hints: _,
            or: _,
            ignore: _,
            into: _,
            table: _,
            table_alias: _,
            columns: _,
            overwrite: _,
            source: _,
            assignments: _,
            partitioned: _,
            after_columns: _,
            has_table_keyword: _,
            on: _,
            returning: _,
            output,
            replace_into: _,
            priority: _,
            insert_alias: _,
            settings: _,
            format_clause: _,
            multi_table_insert_type,
            multi_table_into_clauses: _,
            multi_table_when_clauses: _,
            multi_table_else_clause: _,
        }) => none_of([
            (output.is_some(), "OUTPUT"),
            (multi_table_insert_type.is_some(), "INSERT ALL or FIRST"),
        ]),
        Statement::CreateView(CreateView {
            or_alter,
            or_replace: _,
            materialized: _,
            secure: _,
            name: _,
            name_before_not_exists: _,
            columns: _,
            query: _,
            options: _,
            cluster_by: _,
            comment: _,
            with_no_schema_binding: _,
            if_not_exists: _,
            temporary: _,
            copy_grants: _,
            to: _,
            params: _,
        }) => none_of([(*or_alter, "CREATE OR ALTER VIEW")]),
        _ => Ok(()),
    }
}
