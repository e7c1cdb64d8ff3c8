//! What an explanation asks for.

use serde::{Deserialize, Serialize};
use sqlparser::ast::{Expr, Ident, ObjectName};
use sqlparser::tokenizer::Location;

/// The word after `EXPLAIN`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// Shapley values.
    Shapley,
    /// Banzhaf values.
    Banzhaf,
    /// Each answer's Boolean function.
    Lineage,
    /// What each player adds to all the others.
    Influence,
    /// How likely each answer is.
    Probability,
}

/// The `BASELINE` option.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Baseline {
    /// The answer's own value.
    All,
    /// This number.
    Number(f64),
}

/// The `METHOD` option.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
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

impl Method {
    pub(crate) const ALL: [Self; 6] =
        [Self::Auto, Self::SafePlan, Self::Stretch, Self::Compile, Self::Enumerate, Self::Sample];

    /// The method as SQL spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::SafePlan => "safe_plan",
            Self::Stretch => "stretch",
            Self::Compile => "compile",
            Self::Enumerate => "enumerate",
            Self::Sample => "sample",
        }
    }
}

/// The `OF` option.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Game {
    /// `OF EXISTS`.
    Exists,
    /// `OF column`.
    Column(Ident),
}

/// Which tables' rows are players.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Players {
    /// `ENDOGENOUS (…)`, or `CHANGE (…)`.
    Only(Vec<PlayerTable>),
    /// `EXOGENOUS (…)`, or with no table the default. None has a condition or a group.
    AllBut(Vec<PlayerTable>),
}

/// A table's state before, and after.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Change {
    /// `FROM condition TO condition`.
    Between(Box<[Expr; 2]>),
    /// `SINCE table`.
    Since(ObjectName),
    /// `OVER period [LAG n]`: from each period to the one so many places later.
    Over(Box<Expr>, u64),
}

/// An item of `FACTORS`: `column [WITH MIX]`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Factor {
    /// The column.
    pub name: Ident,
    /// Whether its total and the rows' shares of that are players of their own.
    pub has_mix: bool,
}

/// `table [WHERE condition | change [KEY (column, …)]] [BY group | BY EACH (group, …) | BY SEGMENTS (item, …)] [weight]`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PlayerTable {
    /// The table.
    pub name: ObjectName,
    /// Which rows are players.
    pub condition: Option<Expr>,
    /// Which rows are one player.
    pub group: Option<Expr>,
    /// In place of that, a grouping for each of several explanations, with its text.
    pub each: Vec<(String, Expr)>,
    /// In place of that, what groups are searched for by.
    pub segments: Option<SegmentItems>,
    /// Under `CHANGE`, where the players are the rows that leave and arrive.
    pub change: Option<Change>,
    /// The columns that make one player of a leaving and an arriving row.
    pub key: Vec<Expr>,
    /// A number for each player.
    pub weight: Option<Weight>,
}

/// The list of `BY SEGMENTS`.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct SegmentItems {
    /// The items that are written out, each with its text.
    pub listed: Vec<(String, Expr)>,
    /// If the list has `*`, the columns of its `EXCLUDE`.
    pub all_but: Option<Vec<Ident>>,
}

impl PlayerTable {
    /// Whether it has any form of `BY`.
    pub fn is_grouped(&self) -> bool {
        self.group.is_some() || !self.each.is_empty() || self.segments.is_some()
    }

    /// If it has `OVER`, the `LAG`.
    pub fn lag(&self) -> Option<u64> {
        if let Some(Change::Over(_, lag)) = self.change { Some(lag) } else { None }
    }
}

/// `PROBABILITY expression` or `WEIGHT expression`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Weight {
    /// The expression.
    pub expr: Expr,
    /// Which of the two.
    pub is_probability: bool,
}

impl Players {
    /// The tables that are named.
    pub fn listed(&self) -> &[PlayerTable] {
        let (Self::Only(tables) | Self::AllBut(tables)) = self;
        tables
    }
}

/// One explanation, but for its query.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Explain {
    /// Where `EXPLAIN` stands.
    pub location: Location,
    /// What it returns.
    pub kind: Kind,
    /// `ENDOGENOUS`, `EXOGENOUS` or `CHANGE`.
    pub players: Players,
    /// `FACTORS`, or none.
    pub factors: Vec<Factor>,
    /// `PREVIOUSLY`. The marked subquery then has two relations: the new query, and the old.
    pub previously: bool,
    /// `OF`.
    pub game: Option<Game>,
    /// `TOP`.
    pub top: Option<u64>,
    /// `EXACT`.
    pub exact: bool,
    /// `METHOD`.
    pub method: Method,
    /// `MAX_NODES`.
    pub max_nodes: Option<u64>,
    /// `TOLERANCE`.
    pub tolerance: Option<f64>,
    /// `PRECISION`.
    pub precision: Option<f64>,
    /// `MAX_STEPS`.
    pub max_steps: Option<u64>,
    /// `BASELINE`.
    pub baseline: Option<Baseline>,
    /// `DETAILS`.
    pub details: bool,
    /// `BALANCED`, which a change with `BY SEGMENTS` always is.
    pub balanced: bool,
    /// `MAX_SEGMENTS`.
    pub max_segments: Option<u64>,
    /// `MAX_DEPTH`.
    pub max_depth: Option<u64>,
    /// `SEED`.
    pub seed: Option<u64>,
    /// `TUPLES`.
    pub tuples: bool,
    /// `PLAN`.
    pub plan: bool,
    /// `MODELS`.
    pub models: bool,
    /// `POSSIBLE`.
    pub possible: bool,
    /// `MISSING`, with its text.
    pub missing: Option<(String, Expr)>,
    /// `SEMIRING`, in lower case.
    pub semiring: Option<String>,
}

impl Explain {
    /// Whether a table has `PROBABILITY`, or with `false` `WEIGHT`.
    pub fn has_weights(&self, is_probability: bool) -> bool {
        self.players
            .listed()
            .iter()
            .flat_map(|table| &table.weight)
            .any(|weight| weight.is_probability == is_probability)
    }

    /// Whether the answers are all that some set of players gives.
    pub fn has_possible_answers(&self) -> bool {
        self.possible || self.kind == Kind::Probability
    }

    /// Whether it has `CHANGE` or `PREVIOUSLY`.
    pub fn is_change(&self) -> bool {
        self.previously || self.players.listed().iter().any(|table| table.change.is_some())
    }

    /// If a table has `OVER`, the `LAG`.
    pub fn lag(&self) -> Option<u64> {
        self.players.listed().iter().find_map(PlayerTable::lag)
    }

    /// Whether a table has `BY SEGMENTS`.
    pub fn has_segments(&self) -> bool {
        self.players.listed().iter().any(|table| table.segments.is_some())
    }

    /// The SQL expressions among the options.
    pub fn expressions_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let (Players::Only(tables) | Players::AllBut(tables)) = &mut self.players;
        let of_tables = tables.iter_mut().flat_map(|table| {
            let weight = table.weight.iter_mut().map(|weight| &mut weight.expr);
            let searched = table.segments.iter_mut().flat_map(|items| &mut items.listed);
            let each = table.each.iter_mut().chain(searched).map(|item| &mut item.1);
            let states = match &mut table.change {
                Some(Change::Between(both)) => &mut both[..],
                Some(Change::Over(period, _)) => std::slice::from_mut(&mut **period),
                _ => &mut [],
            };
            table
                .condition
                .iter_mut()
                .chain(states)
                .chain(&mut table.group)
                .chain(each)
                .chain(weight)
        });
        of_tables.chain(self.missing.iter_mut().map(|missing| &mut missing.1))
    }

    /// The explanations that this stands for: under `BY EACH` one for each item, with the item's text.
    pub fn dimensions(&self) -> Vec<(Option<String>, Self)> {
        let tables = self.players.listed();
        let lists = || tables.iter().map(|table| &table.each).filter(|items| !items.is_empty());
        let Some(first) = lists().next() else { return vec![(None, self.clone())] };
        let dimension = |(at, item): (usize, &(String, Expr))| {
            // A constant only keeps a table's place in the list.
            let mut items = lists().map(|items| &items[at]);
            let item = items.find(|item| !matches!(item.1, Expr::Value(_))).unwrap_or(item);
            let table = |table: &PlayerTable| PlayerTable {
                group: table.each.get(at).map(|item| item.1.clone()).or(table.group.clone()),
                each: Vec::new(),
                ..table.clone()
            };
            (
                Some(item.0.clone()),
                Self { players: Players::Only(tables.iter().map(table).collect()), ..self.clone() },
            )
        };
        first.iter().enumerate().map(dimension).collect()
    }

    pub(crate) fn new(kind: Kind, location: Location) -> Self {
        Self {
            location,
            kind,
            players: Players::AllBut(Vec::new()),
            factors: Vec::new(),
            previously: false,
            game: None,
            top: None,
            exact: false,
            method: Method::Auto,
            max_nodes: None,
            tolerance: None,
            precision: None,
            max_steps: None,
            baseline: None,
            details: false,
            balanced: false,
            max_segments: None,
            max_depth: None,
            seed: None,
            tuples: true,
            plan: false,
            models: false,
            possible: false,
            missing: None,
            semiring: None,
        }
    }
}
