//! Whether a statement gets a CSV column such as `$1,200.50` as values, or as it is written.
//!
//! It is text where the statement uses it so, as `replace(price, '$', '')` and `share = '9%'` do. If the
//! statement also computes with it, it is read in those places:
//!
//! ```text
//! SELECT SUM(price) FROM t WHERE price LIKE '$1%'   →   SELECT SUM(read(price)) FROM t WHERE price LIKE '$1%'
//! ```
//!
//! Binding needs the types, so this goes by the names in the text.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Mutex};

use datafusion::arrow::datatypes::{DataType, FieldRef, TimeUnit};
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{ScalarValue, TableReference};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast, lit};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Value};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use shapql_datasets::{Reading, as_written, respelled, typed, unnumbered};
use shapql_sql::Explain;

use super::Attempt;
use super::catalog::Catalog;
use super::roles::{self, Role};
use super::used::Used;
use crate::error::Outcome;
use crate::open::{Respelled, Spellings};
use crate::players::stored;
use crate::runtime::locked;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Use {
    Text,
    /// It is compared with this text.
    Beside(String),
    Number,
    Time,
    Sorted,
    Named(String),
}

#[derive(Debug, Default)]
pub(super) struct Written {
    uses: HashMap<String, HashSet<Use>>,
    /// The columns that are text, and so must be read where their values are needed.
    readings: HashMap<String, Reading>,
    /// Those of them that are read wherever they are sorted or computed with.
    mended: HashSet<String>,
    /// The names of one column only that are compared with the start of a date, as in `day >= '2024-02'`. That binds, but cannot run on dates.
    beside_partial_dates: HashSet<String>,
    sorted_as_text: Mutex<BTreeSet<String>>,
    spellings: Spellings,
    attempt: Attempt,
}

fn literal(expr: &ast::Expr) -> Option<&Value> {
    if let ast::Expr::Value(literal) = expr { Some(&literal.value) } else { None }
}

fn is_cast(text: &str, reading: Reading) -> bool {
    ScalarValue::from(text).cast_to(&reading.data_type()).is_ok()
}

/// A year alone is not one, since SQLite takes it for a number, which is less than any date.
fn is_partial_date(text: &str) -> bool {
    text.parse::<f64>().is_err()
        && ScalarValue::from(text)
            .cast_to(&DataType::Timestamp(TimeUnit::Microsecond, None))
            .is_err()
}

/// What an operand makes of those that it is compared with. `texts` are the columns of text.
fn use_beside(operand: &ast::Expr, texts: &HashSet<String>, state: &SessionState) -> Option<Use> {
    use ast::Expr::{BinaryOp, Cast, Function, Substring, Trim, TypedString};
    match operand {
        _ if let Some(Value::SingleQuotedString(text)) = literal(operand) => {
            Some(Use::Beside(text.clone()))
        }
        _ if matches!(literal(operand), Some(Value::Number(..))) => Some(Use::Number),
        TypedString(_) => Some(Use::Number),
        Substring { .. } | Trim { .. } | BinaryOp { op: BinaryOperator::StringConcat, .. } => {
            Some(Use::Text)
        }
        Cast { data_type, .. } => roles::is_text_type(data_type).then_some(Use::Text),
        Function(call) => {
            let function = state.scalar_functions().get(&call.name.to_string().to_lowercase())?;
            let gives_text = [
                "replace",
                "concat",
                "lower",
                "upper",
                "btrim",
                "to_char",
                "split_part",
                "left",
                "right",
            ];
            gives_text.contains(&function.name()).then_some(Use::Text)
        }
        other => texts.contains(&roles::column(other)?).then_some(Use::Text),
    }
}

/// Whether an operand is plainly a date or a time. `times` are the columns of those.
fn is_time(operand: &ast::Expr, times: &HashSet<String>) -> bool {
    match operand {
        ast::Expr::TypedString(ast::TypedString { data_type, .. })
        | ast::Expr::Cast { data_type, .. } => roles::is_time_type(data_type),
        ast::Expr::BinaryOp { right, .. } => matches!(**right, ast::Expr::Interval(_)),
        ast::Expr::Function(call) => {
            let name = call.name.to_string().to_lowercase();
            ["now", "current_", "date_trunc", "to_date", "to_timestamp", "make_date"]
                .iter()
                .any(|start| name.starts_with(start))
        }
        other => roles::column(other).is_some_and(|name| times.contains(&name)),
    }
}

impl Written {
    /// Finds the uses, and has the cells read where a statement needs both them and the values. Those in
    /// `views` count too.
    pub fn apply(
        (parsed, views): (&mut Statement, &mut [Statement]),
        explanations: &mut [Explain],
        catalog: &Catalog,
        (joins_by_name, attempt): (bool, Attempt),
        state: &mut SessionState,
    ) -> Outcome<Self> {
        let (mut texts, mut readings, mut counts) =
            (HashSet::new(), HashMap::new(), HashMap::new());
        let (mut found, mut times) = (
            Self { spellings: catalog.spellings.clone(), attempt, ..Self::default() },
            HashSet::new(),
        );
        for (_, table) in &catalog.tables {
            let both = found.respelled(table);
            for field in table.schema().fields() {
                let name = field.name().to_lowercase();
                *counts.entry(name.clone()).or_insert(0) += 1;
                times.extend(field.data_type().is_temporal().then(|| name.clone()));
                match both.iter().find(|column| column.name == name) {
                    Some(column) => readings.extend([(name, column.reading)]),
                    None => texts.extend(field.data_type().is_string().then_some(name)),
                }
            }
        }
        let (mut aliases, mut extremes) = (HashSet::new(), HashSet::new());
        for name in texts.iter().filter(|&name| joins_by_name && readings.contains_key(name)) {
            found.uses.entry(name.clone()).or_default().insert(Use::Text);
        }
        let mut note = |role: Role, operands: Vec<&mut ast::Expr>| {
            let beside = operands.iter().filter_map(|operand| use_beside(operand, &texts, state));
            let beside = beside.chain(
                operands.iter().any(|operand| is_time(operand, &times)).then_some(Use::Time),
            );
            let uses: Vec<Use> = match role {
                Role::Text => vec![Use::Text],
                Role::Time => vec![Use::Time],
                Role::Number | Role::Extreme => vec![Use::Number],
                Role::Order if operands.len() == 1 => vec![Use::Sorted],
                Role::Order => beside.chain([Use::Sorted]).collect(),
                Role::Alike => beside.collect(),
                Role::Named(ref alias) => vec![Use::Named(alias.clone())],
            };
            match &role {
                Role::Named(alias) if roles::column(operands[0]).as_ref() != Some(alias) => {
                    aliases.extend([alias.clone()])
                }
                Role::Extreme => {
                    extremes.extend(operands.iter().filter_map(|operand| roles::column(operand)))
                }
                _ => {}
            }
            for name in operands.into_iter().flat_map(roles::passed_on) {
                found.uses.entry(name).or_default().extend(uses.iter().cloned());
            }
        };
        roles::each(parsed, explanations, state, &mut note);
        views.iter_mut().for_each(|view| roles::each(view, &mut [], state, &mut note));
        // Where a name may mean something else, it is left alone.
        let is_unique = |name: &String| counts[name] == 1 && !aliases.contains(name);
        readings.retain(|name, &mut reading| {
            found.is_text(name, reading, &[]) && is_unique(name) && !extremes.contains(name)
        });
        let is_partial = |name: &String| {
            let mut uses = found.of(name, &[]).into_iter();
            uses.any(|(_, usage)| matches!(usage, Use::Beside(text) if is_partial_date(text)))
        };
        times.retain(|name| is_unique(name) && is_partial(name));
        found.beside_partial_dates = times;
        for reading in readings.values() {
            state.register_udf(reading.function().into())?;
        }
        found.readings = readings;
        let unread = found.read_where_needed(parsed, explanations, state);
        found.mended =
            found.readings.keys().filter(|&name| !unread.contains(name)).cloned().collect();
        Ok(found)
    }

    /// Has those cells read, and gives the columns for which that was not always possible.
    pub fn read_where_needed(
        &self,
        parsed: &mut Statement,
        explanations: &mut [Explain],
        state: &SessionState,
    ) -> HashSet<String> {
        let mut unread = HashSet::new();
        roles::each(parsed, explanations, state, &mut |role, mut operands| {
            for name in operands
                .iter_mut()
                .flat_map(|operand| roles::passed_on(operand))
                .collect::<Vec<_>>()
            {
                if let (Role::Number | Role::Order, Some(&reading)) =
                    (&role, self.readings.get(&name))
                    && read_in_place(&mut operands, &name, reading).is_none()
                {
                    unread.insert(name);
                }
            }
        });
        unread
    }

    /// The uses of a column, also under the names that the statement or a view gives it.
    fn of<'a>(&'a self, name: &'a str, renamed: &'a [(String, String)]) -> Vec<(&'a str, &'a Use)> {
        let (mut pending, mut seen, mut uses) = (vec![name], HashSet::new(), Vec::new());
        while let Some(name) = pending.pop() {
            if seen.insert(name) {
                pending.extend(
                    renamed.iter().filter(|rename| rename.0 == name).map(|rename| &*rename.1),
                );
                for usage in self.uses.get(name).into_iter().flatten() {
                    if let Use::Named(alias) = usage {
                        pending.push(alias)
                    } else {
                        uses.push((name, usage))
                    }
                }
            }
        }
        uses
    }

    fn is_text(&self, name: &str, reading: Reading, renamed: &[(String, String)]) -> bool {
        let uses = self.of(name, renamed);
        let needs_text = |usage: &(&str, &Use)| match usage.1 {
            Use::Beside(text) => !is_cast(text, reading),
            other => *other == Use::Text,
        };
        // A code is sorted and compared as it is written, and a time or a duration by its value.
        let needs_value = |(_, found): &(&str, &Use)| match found {
            Use::Number => true,
            Use::Time | Use::Sorted | Use::Beside(_) => reading.data_type().is_temporal(),
            Use::Text | Use::Named(_) => false,
        };
        uses.iter().any(needs_text) || reading.prefers_text && !uses.iter().any(needs_value)
    }

    fn has_use(&self, name: &str, wanted: &Use) -> bool {
        self.of(name, &[]).iter().any(|(_, found)| *found == wanted)
    }

    /// Whether the statement computes with a column of this name in lower case.
    pub fn is_computed(&self, name: &str) -> bool {
        self.has_use(name, &Use::Number)
    }

    /// The columns of a table, other than a CSV file, that can be had both ways.
    pub fn spellings_of(&self, table: &Arc<dyn TableProvider>) -> &[Respelled] {
        let found = self.spellings.iter().find(|(known, _)| known.ptr_eq(&Arc::downgrade(table)));
        found.map_or(&[], |(_, columns)| columns)
    }

    /// The same for any table. Text that already serves as its values is left alone.
    fn respelled(&self, table: &Arc<dyn TableProvider>) -> Vec<Respelled> {
        let of_csv = respelled(table).into_iter().map(|(name, reading)| Respelled {
            name: name.to_lowercase(),
            reading,
            cells: None,
        });
        let is_needed = |column: &&Respelled| {
            !column.reading.works_as_text
                || self.attempt == Attempt::Lenient
                || self.beside_partial_dates.contains(&column.name)
        };
        of_csv.chain(self.spellings_of(table).iter().filter(is_needed).cloned()).collect()
    }

    /// The names that are computed with, and those that are used as text.
    pub fn names(&self) -> [HashSet<String>; 2] {
        let with = |wanted: Use| {
            self.uses.keys().filter(|name| self.has_use(name, &wanted)).cloned().collect()
        };
        [Use::Number, Use::Text].map(with)
    }

    pub fn sorted_as_text(&self) -> BTreeSet<String> {
        locked(&self.sorted_as_text).clone()
    }

    /// The columns of `rows`, which are those of `table` as written, as the statement gets them.
    pub fn columns(
        &self,
        rows: &LogicalPlan,
        table: &Arc<dyn TableProvider>,
        renamed: &[(String, String)],
    ) -> Vec<Expr> {
        let both = self.respelled(table);
        let column = |(qualifier, field): (Option<&TableReference>, &FieldRef)| {
            let (stored, name) = (Expr::from((qualifier, field)), field.name().to_lowercase());
            let other = both.iter().find(|column| column.name == name);
            let other = other.and_then(|column| {
                self.other_form(column, stored.clone(), field.data_type(), renamed)
            });
            other.map_or(stored, |other| other.alias_qualified(qualifier.cloned(), field.name()))
        };
        rows.schema().iter().map(column).collect()
    }

    /// What the statement gets in place of a column as it is `stored`, if anything.
    fn other_form(
        &self,
        column: &Respelled,
        stored: Expr,
        data_type: &DataType,
        renamed: &[(String, String)],
    ) -> Option<Expr> {
        let Respelled { name, reading, cells } = column;
        if !self.is_text(name, *reading, renamed) {
            let reading = if reading.is_empty && self.has_use(name, &Use::Time) {
                reading.as_times()
            } else {
                *reading
            };
            let is_untyped =
                reading.is_empty && self.attempt == Attempt::Lenient && !self.is_computed(name);
            let values = if is_untyped {
                lit(ScalarValue::Null)
            } else {
                reading.function().call(vec![stored])
            };
            return data_type.is_string().then_some(values);
        }
        let is_misled = |(name, found): &(&str, &Use)| {
            matches!(found, Use::Number | Use::Sorted) && !self.mended.contains(*name)
        };
        let sorts_as_text = reading.is_empty || reading.format.is_some();
        if !sorts_as_text && self.of(name, renamed).iter().any(is_misled) {
            locked(&self.sorted_as_text).insert(name.clone());
        }
        cells
            .as_ref()
            .filter(|_| *data_type == reading.data_type())
            .map(|cells| cells.call(vec![stored]))
    }

    /// A table or a view whose columns from tables other than CSV files are as the statement gets them.
    pub fn respell(&self, mut plan: LogicalPlan) -> Outcome<LogicalPlan> {
        if self.spellings.is_empty() {
            return Ok(plan);
        }
        for table in shapql_planner::scans(&plan)
            .iter()
            .filter_map(stored)
            .filter(|table| !self.spellings_of(table).is_empty())
        {
            let columns = self.columns(&plan, &table, &[]);
            if columns.iter().any(|column| column.try_as_col().is_none()) {
                plan = LogicalPlanBuilder::from(plan).project(columns)?.build()?;
            }
        }
        Ok(plan)
    }

    /// A column that has only NULLs and no type is made a time or a number, if the statement uses it as one.
    pub fn with_empty_types(&self, plan: LogicalPlan) -> Outcome<LogicalPlan> {
        let wanted = |field: &FieldRef| match field.name().to_lowercase() {
            _ if !field.data_type().is_null() => None,
            name if self.has_use(&name, &Use::Time) => {
                Some(DataType::Timestamp(TimeUnit::Microsecond, None))
            }
            name => self.is_computed(&name).then_some(DataType::Float64),
        };
        if plan.schema().fields().iter().all(|field| wanted(field).is_none()) {
            return Ok(plan);
        }
        let columns = plan.schema().iter().map(|(qualifier, field)| {
            match (Expr::from((qualifier, field)), wanted(field)) {
                (nulls, Some(to)) => {
                    cast(nulls, to).alias_qualified(qualifier.cloned(), field.name())
                }
                (column, None) => column,
            }
        });
        let columns: Vec<Expr> = columns.collect();
        Ok(LogicalPlanBuilder::from(plan).project(columns)?.build()?)
    }

    /// A table or a view, in which each such table is scanned as written and then read. What a view
    /// does more with than pass on stays as the view has it.
    pub fn adapt(&self, plan: LogicalPlan) -> Outcome<LogicalPlan> {
        let table_of = |node: &LogicalPlan| match node {
            LogicalPlan::TableScan(scan) if scan.projection.is_none() => {
                Some(unnumbered(&source_as_provider(&scan.source).ok()?))
                    .filter(|table| !respelled(table).is_empty())
            }
            _ => None,
        };
        if shapql_planner::scans(&plan)
            .into_iter()
            .all(|scan| table_of(&LogicalPlan::TableScan(scan)).is_none())
        {
            return Ok(plan);
        }
        let used = Used::within(&plan)?;
        let adapted = plan.transform_up_with_subqueries(|node| {
            let input = node.inputs().first().and_then(|input| table_of(input));
            let (rows, columns) = match (&node, table_of(&node), input) {
                (LogicalPlan::TableScan(scan), Some(table), _)
                    if Arc::ptr_eq(&typed(&table), &table) =>
                {
                    let source = provider_as_source(as_written(&table));
                    let rows =
                        LogicalPlanBuilder::scan(scan.table_name.clone(), source, None)?.build()?;
                    let columns = self.columns(&rows, &table, &used.renamed);
                    (rows, columns)
                }
                (LogicalPlan::Projection(projection), _, Some(table)) => {
                    let wanted = self
                        .columns(&projection.input, &table, &used.renamed)
                        .into_iter()
                        .zip(&projection.expr);
                    let choose = |((wanted, had), name): ((Expr, &Expr), String)| {
                        if used.columns.contains(&name) { had.clone() } else { wanted }
                    };
                    (
                        LogicalPlan::clone(&projection.input),
                        wanted.zip(super::used::names(&projection.input)).map(choose).collect(),
                    )
                }
                _ => return node.recompute_schema().map(Transformed::yes),
            };
            LogicalPlanBuilder::from(rows).project(columns)?.build().map(Transformed::yes)
        });
        Ok(adapted?.data)
    }
}

/// Reads the column `name` among `operands`, and the texts beside it that are written like its cells.
fn read_in_place(operands: &mut [&mut ast::Expr], name: &str, reading: Reading) -> Option<()> {
    let mut places = Vec::new();
    for (at, operand) in operands.iter_mut().enumerate() {
        match literal(operand) {
            Some(Value::SingleQuotedString(text)) if !is_cast(text, reading) => {
                places.push(reading.reads(text).then_some(at)?)
            }
            _ if roles::column(operand).as_deref() == Some(name) => places.push(at),
            _ => roles::passed_on(operand).iter().all(|passed| passed != name).then_some(())?,
        }
    }
    for at in places {
        let call = format!("{}(NULL)", reading.function().name());
        let mut call = Parser::new(&GenericDialect)
            .try_with_sql(&call)
            .and_then(|mut parser| parser.parse_expr())
            .ok()?;
        let ast::Expr::Function(function) = &mut call else { return None };
        std::mem::swap(roles::arguments(&mut function.args).pop()?, operands[at]);
        *operands[at] = call;
    }
    Some(())
}
