//! An explanation's options as Rust values.

use std::collections::BTreeMap;

use shapql_datasets::quoting::identifier;

use crate::{Error, ErrorKind, Result, Statement};

/// An `EXPLAIN SHAPLEY`, `BANZHAF`, `INFLUENCE`, `PROBABILITY` or `LINEAGE` statement. Each method sets the option of its name.
///
/// ```
/// use shapql::{Explain, Players};
///
/// let statement = Explain::shapley("SELECT city, SUM(price) FROM listings GROUP BY city")
///     .endogenous(Players::of("listings").by("vendor"))
///     .top(5)
///     .statement()?;
/// # Ok::<(), shapql::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Explain {
    kind: &'static str,
    query: String,
    options: BTreeMap<&'static str, String>,
    tables: BTreeMap<&'static str, Vec<String>>,
}

/// The players that one table has.
#[derive(Debug, Clone)]
#[must_use]
pub struct Players {
    table: String,
    condition: String,
    group: String,
    weight: String,
}

/// One table's part in a change, for [`Explain::change`].
///
/// ```
/// use shapql::{Change, Explain};
///
/// let statement = Explain::shapley("SELECT AVG(delay) FROM flights")
///     .change(Change::between("flights", "month = 6", "month = 7").by("carrier"))
///     .statement()?;
/// # Ok::<(), shapql::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Change(Players);

/// A method that can be forced.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// The cheapest exact method, with sampling past the limits.
    Auto,
    /// The read-once circuit of a hierarchical query.
    SafePlan,
    /// Counts of the stretched query.
    Stretch,
    /// A circuit compiled from the lineage.
    Compile,
    /// Every set of players.
    Enumerate,
    /// Random sets of players.
    Sample,
}

impl Players {
    /// Every row of the table. Any text is taken as a name, and never as SQL.
    pub fn of(table: &str) -> Self {
        Self {
            table: identifier(table),
            condition: String::new(),
            group: String::new(),
            weight: String::new(),
        }
    }

    /// Each player is present with this probability, which is SQL.
    pub fn probability(self, expression: &str) -> Self {
        Self { weight: format!(" PROBABILITY ({expression}\n)"), ..self }
    }

    /// In place of that, each player's weight in a semiring, which is SQL.
    pub fn weight(self, expression: &str) -> Self {
        Self { weight: format!(" WEIGHT ({expression}\n)"), ..self }
    }

    /// Only the rows that meet a condition, which is SQL.
    pub fn filter(self, condition: &str) -> Self {
        Self { condition: format!(" WHERE ({condition}\n)"), ..self }
    }

    /// One explanation for each of some expressions, as with [`Self::by`].
    pub fn by_each(self, expressions: &[&str]) -> Self {
        Self { group: format!(" BY EACH ({}\n)", expressions.join("\n, ")), ..self }
    }

    /// The players are the segments that shapql finds by some expressions, which are SQL, or by `*`.
    pub fn by_segments(self, items: &[&str]) -> Self {
        Self { group: format!(" BY SEGMENTS ({}\n)", items.join("\n, ")), ..self }
    }

    /// One player for each value of an expression, or for each combination of several that commas
    /// part. It is SQL.
    pub fn by(self, expression: &str) -> Self {
        Self { group: format!(" BY ({expression}\n)"), ..self }
    }
}

impl Change {
    /// From the rows that meet one condition to those that meet another. Both are SQL.
    pub fn between(table: &str, before: &str, after: &str) -> Self {
        Self(Players {
            condition: format!(" FROM ({before}\n) TO ({after}\n)"),
            ..Players::of(table)
        })
    }

    /// From the table or view `old` to `table`. Any text is taken as a name, and never as SQL.
    pub fn since(table: &str, old: &str) -> Self {
        Self(Players { condition: format!(" SINCE {}", identifier(old)), ..Players::of(table) })
    }

    /// From each period to the one `lag` places later, which for neighbours is 1. `period` is SQL.
    pub fn over(table: &str, period: &str, lag: u64) -> Self {
        Self(Players { condition: format!(" OVER ({period}\n) LAG {lag}"), ..Players::of(table) })
    }

    /// Makes one player of a row that leaves and one that arrives, if they agree in these columns.
    pub fn key(self, columns: &[&str]) -> Self {
        let names: Vec<String> = columns.iter().map(|column| identifier(column)).collect();
        Self(Players { group: format!(" KEY ({})", names.join(", ")), ..self.0 })
    }

    /// In place of a key, as [`Players::by`].
    pub fn by(self, expression: &str) -> Self {
        Self(self.0.by(expression))
    }

    /// In place of a key, as [`Players::by_each`].
    pub fn by_each(self, expressions: &[&str]) -> Self {
        Self(self.0.by_each(expressions))
    }

    /// In place of a key, as [`Players::by_segments`].
    pub fn by_segments(self, items: &[&str]) -> Self {
        Self(self.0.by_segments(items))
    }
}

impl Explain {
    fn new(kind: &'static str, query: String) -> Self {
        Self { kind, query, options: BTreeMap::new(), tables: BTreeMap::new() }
    }

    fn with(mut self, option: &'static str, value: impl ToString) -> Self {
        self.options.insert(option, value.to_string());
        self
    }

    fn with_table(mut self, option: &'static str, entry: String) -> Self {
        self.tables.entry(option).or_default().push(entry);
        self
    }

    /// The Shapley values of a query's players.
    pub fn shapley(query: impl Into<String>) -> Self {
        Self::new("SHAPLEY", query.into())
    }

    /// Their Banzhaf values.
    pub fn banzhaf(query: impl Into<String>) -> Self {
        Self::new("BANZHAF", query.into())
    }

    /// What each of them adds to all the others.
    pub fn influence(query: impl Into<String>) -> Self {
        Self::new("INFLUENCE", query.into())
    }

    /// The lineage of each answer.
    pub fn lineage(query: impl Into<String>) -> Self {
        Self::new("LINEAGE", query.into())
    }

    /// How likely each answer is, and what it is worth on average.
    pub fn probability(query: impl Into<String>) -> Self {
        Self::new("PROBABILITY", query.into())
    }

    /// Whether the answers are all that some set of players gives.
    pub fn possible(self, possible: bool) -> Self {
        self.with("POSSIBLE", possible)
    }

    /// Asks which filters keep a row from meeting this condition, which is SQL.
    pub fn missing(self, condition: &str) -> Self {
        self.with("MISSING", format!("({condition}\n)"))
    }

    /// Gives a lineage as provenance in the semiring of this name.
    pub fn semiring(self, name: &str) -> Self {
        self.with("SEMIRING", identifier(name))
    }

    /// Adds a table's players. Once this is used, the tables that are not added are exogenous.
    pub fn endogenous(self, Players { table, condition, group, weight }: Players) -> Self {
        self.with_table("ENDOGENOUS", format!("{table}{condition}{group}{weight}"))
    }

    /// Adds a table that changes. Once this is used, what is explained is how the answers changed.
    pub fn change(self, Change(Players { table, condition, group, .. }): Change) -> Self {
        self.with_table("CHANGE", format!("{table}{condition}{group}"))
    }

    /// Makes a player of a column, in place of the rows that change. Any text is taken as a name, and never as SQL.
    pub fn factor(self, column: &str) -> Self {
        self.with_table("FACTORS", identifier(column))
    }

    /// The same, with one player for the column's total, and one for the rows' shares of that.
    pub fn factor_with_mix(self, column: &str) -> Self {
        self.with_table("FACTORS", format!("{} WITH MIX", identifier(column)))
    }

    /// Explains how the answers changed since this was the query. The edits between the two are players. It is SQL.
    pub fn previously(self, old_query: &str) -> Self {
        self.with("PREVIOUSLY", format!("({}\n)", old_query.trim_end().trim_end_matches(';')))
    }

    /// Takes a table's rows as given.
    pub fn exogenous(self, table: &str) -> Self {
        self.with_table("EXOGENOUS", identifier(table))
    }

    /// Explains the value of this column, in its exact spelling.
    pub fn of(self, column: &str) -> Self {
        self.with("OF", identifier(column))
    }

    /// Explains the presence of each group.
    pub fn of_exists(self) -> Self {
        self.with("OF", "EXISTS")
    }

    /// Lists only this many players for each answer.
    pub fn top(self, count: u64) -> Self {
        self.with("TOP", count)
    }

    /// Adds fractions, and rules out sampling.
    pub fn exact(self, exact: bool) -> Self {
        self.with("EXACT", exact)
    }

    /// Forces a method.
    pub fn method(self, method: Method) -> Self {
        use shapql_sql::Method as Named;
        let named = match method {
            Method::Auto => Named::Auto,
            Method::SafePlan => Named::SafePlan,
            Method::Stretch => Named::Stretch,
            Method::Compile => Named::Compile,
            Method::Enumerate => Named::Enumerate,
            Method::Sample => Named::Sample,
        };
        self.with("METHOD", named.name())
    }

    /// The size of circuit past which an answer is sampled.
    pub fn max_nodes(self, count: u64) -> Self {
        self.with("MAX_NODES", count)
    }

    /// The largest error of a sampled value, as a share of the game's scale.
    pub fn tolerance(self, tolerance: f64) -> Self {
        self.with("TOLERANCE", tolerance)
    }

    /// The largest error of a sampled value, as a share of the answer's largest value.
    pub fn precision(self, precision: f64) -> Self {
        self.with("PRECISION", precision)
    }

    /// The work after which sampling stops, whatever its errors.
    pub fn max_steps(self, count: u64) -> Self {
        self.with("MAX_STEPS", count)
    }

    /// The worth of a set of players on which the value is NULL or its group is missing.
    pub fn baseline(self, worth: f64) -> Self {
        self.with("BASELINE", format!("{worth:e}"))
    }

    /// Takes the answer's own value as that worth.
    pub fn baseline_all(self) -> Self {
        self.with("BASELINE", "ALL")
    }

    /// Adds each player's rows, its worth alone and its influence.
    pub fn details(self, details: bool) -> Self {
        self.with("DETAILS", details)
    }

    /// Compares the groups of a change by their rates and shares, and adds the effect of each.
    pub fn balanced(self, balanced: bool) -> Self {
        self.with("BALANCED", balanced)
    }

    /// The most segments to list for an answer.
    pub fn max_segments(self, count: u64) -> Self {
        self.with("MAX_SEGMENTS", count)
    }

    /// The most items in a segment's condition.
    pub fn max_depth(self, count: u64) -> Self {
        self.with("MAX_DEPTH", count)
    }

    /// Seeds sampling.
    pub fn seed(self, seed: u64) -> Self {
        self.with("SEED", seed)
    }

    /// Whether each player's row is included.
    pub fn tuples(self, tuples: bool) -> Self {
        self.with("TUPLES", tuples)
    }

    /// Describes the query instead of running it.
    pub fn plan(self, plan: bool) -> Self {
        self.with("PLAN", plan)
    }

    /// Adds model counts to a lineage.
    pub fn models(self, models: bool) -> Self {
        self.with("MODELS", models)
    }

    /// The statement, for [`Session::execute`](crate::Session::execute). Errors in the query are
    /// placed within the query's own text.
    pub fn statement(&self) -> Result<Statement> {
        let only = |text: &str| match <[Statement; 1]>::try_from(Statement::split(text)?) {
            Ok([statement]) => Ok(statement),
            Err(_) => Err(Error::new(ErrorKind::Syntax, "expected one query to explain")),
        };
        let mut options = self.options.clone();
        options.extend(
            self.tables
                .iter()
                .map(|(option, entries)| (*option, format!("({})", entries.join(", ")))),
        );
        // With a list in any case, the query cannot start with options of its own.
        if options.is_empty() {
            options.insert("METHOD", "auto".into());
        }
        let list: Vec<String> =
            options.iter().map(|(option, value)| format!("{option} {value}")).collect();
        let mut statement = only(&format!("EXPLAIN {} ({})", self.kind, list.join(", ")))?;
        statement.tokens.append(only(&self.query)?.tokens);
        Ok(statement)
    }
}
