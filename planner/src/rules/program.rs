//! Rules, and the program of blocks and symbols that they refer to.
//!
//! Every column has a name of its own throughout a program, so a rule can use a column of an
//! enclosing rule, a *parameter*, by naming it. A *symbol* is written as a column too. Its value
//! depends on the players present; any other expression is *plain*, and DataFusion evaluates it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Column, ExprSchema, internal_datafusion_err};
use datafusion::logical_expr::{
    AggregateUDF, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, ident,
};
use serde::{Deserialize, Serialize};

use crate::{Result, opaque};

/// Unions and outer joins multiply rules, and each rule is a query to run.
const MAX_RULES: usize = 512;

/// One reading of a table, or of a subquery that no player affects.
#[derive(Debug, Clone)]
pub(crate) struct Atom {
    /// The table's name.
    pub name: String,
    pub is_table: bool,
    pub plan: LogicalPlan,
    /// The columns with each row's players, each with the index of its endogenous table.
    pub players: Vec<(usize, Expr)>,
    /// The columns with the ids of their rows.
    pub row_ids: Vec<Expr>,
    /// Whether a row of its table may be several of its own.
    pub repeats: bool,
}

impl Atom {
    pub fn has(&self, column: &str) -> bool {
        self.plan.schema().has_column_with_unqualified_name(column)
    }
}

/// `head` for each combination of the atoms' rows that meets the conditions.
#[derive(Debug, Clone, Default)]
pub(crate) struct Rule {
    pub atoms: Vec<Atom>,
    pub conditions: Vec<Expr>,
    pub head: Vec<Expr>,
}

impl Rule {
    pub fn joined(&self, other: &Self) -> Self {
        Self {
            atoms: [&self.atoms[..], &other.atoms].concat(),
            conditions: [&self.conditions[..], &other.conditions].concat(),
            head: [&self.head[..], &other.head].concat(),
        }
    }

    /// Whether `expr` uses the columns of the atoms alone: no parameter and no symbol.
    pub fn covers(&self, expr: &Expr) -> bool {
        expr.column_refs().iter().all(|column| self.atoms.iter().any(|atom| atom.has(&column.name)))
    }

    pub fn is_plain(&self) -> bool {
        self.conditions.iter().chain(&self.head).all(|expr| self.covers(expr))
    }
}

pub(crate) fn check_count(rules: Vec<Rule>) -> Result<Vec<Rule>> {
    if rules.len() > MAX_RULES {
        return opaque(format!("a query whose unions and outer joins make over {MAX_RULES} cases"));
    }
    Ok(rules)
}

/// The rows of some rules, for each value of their parameters.
#[derive(Debug)]
pub(crate) struct Block {
    pub rules: Vec<Rule>,
    pub parameters: Vec<String>,
}

/// What a symbol makes of its block's rows.
#[derive(Debug, Clone)]
pub(crate) enum Meaning {
    /// Whether there is one.
    Exists,
    /// The first column of the head, of the only row. With `copies`, rows may repeat that value.
    Only { copies: bool },
    /// The same, where a LIMIT makes sure that there is at most one.
    Single,
    /// A window function, at one of the rows.
    Window(Box<Window>),
    /// An aggregate of columns of the head. The column after its arguments is its filter.
    Aggregate {
        function: Arc<AggregateUDF>,
        distinct: bool,
        /// If it has an ORDER BY, whether that ascends.
        ascends: Option<bool>,
        arguments: Range<usize>,
    },
}

/// The heads of its block have the partition, the columns that tell rows apart, the keys of the order,
/// and then the aggregate's arguments and filter.
#[derive(Debug, Clone)]
pub(crate) struct Window {
    /// The first two of those, for the row that asks.
    pub partition: Vec<Expr>,
    pub identity: Vec<Expr>,
    /// For each key, whether it descends and whether NULL comes first.
    pub order: Vec<(bool, bool)>,
    pub frame: Frame,
    /// None for a rank.
    pub aggregate: Option<Meaning>,
}

/// The rows that a window function sees.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Frame {
    /// 1 plus the number of rows before its peers.
    Rank,
    /// 1 plus the number of distinct keys before them.
    DenseRank,
    /// Whether it sees the rows before its peers, its peers with itself, and the rows after them.
    Sides([bool; 3]),
    /// The rows from so many places after its own, to so many.
    Places(i64, i64),
}

impl Frame {
    /// The whole partition.
    pub const ALL: Self = Self::Sides([true; 3]);
}

#[derive(Debug, Clone)]
pub(crate) struct Symbol {
    pub block: usize,
    pub meaning: Meaning,
}

/// The blocks, symbols and columns that some rules refer to.
#[derive(Debug, Default)]
pub(crate) struct Program {
    pub blocks: Vec<Block>,
    pub symbols: HashMap<String, Symbol>,
    fields: HashMap<String, FieldRef>,
    aliases: HashSet<String>,
}

impl ExprSchema for Program {
    fn field_from_column(&self, column: &Column) -> datafusion::error::Result<&FieldRef> {
        self.fields.get(&column.name).ok_or_else(|| internal_datafusion_err!("no column {column}"))
    }
}

impl Program {
    pub fn data_type(&self, expr: &Expr) -> Result<DataType> {
        Ok(expr.get_type(self)?)
    }

    /// A new column, called `name` unless that is taken.
    pub fn declare(&mut self, mut name: String, data_type: DataType) -> String {
        while self.fields.contains_key(&name) {
            name.push('\'');
        }
        self.fields.insert(name.clone(), Arc::new(Field::new(&name, data_type, true)));
        name
    }

    /// A rule that returns the rows of `plan`, whose columns get new names.
    pub fn atom(&mut self, name: &str, plan: LogicalPlan) -> Result<Rule> {
        let numbered = (2..).map(|number| format!("{name}{number}"));
        let mut aliases = std::iter::once(name.to_owned()).chain(numbered);
        let alias = aliases.find(|alias| self.aliases.insert(alias.clone())).unwrap_or_default();
        let (mut head, mut renamed) = (Vec::new(), Vec::new());
        for (qualifier, field) in plan.schema().iter() {
            let column =
                self.declare(format!("{alias}.{}", field.name()), field.data_type().clone());
            renamed.push(Expr::from((qualifier, field)).alias(&column));
            head.push(ident(column));
        }
        let plan = LogicalPlanBuilder::from(plan).project(renamed)?.build()?;
        let atoms = vec![Atom {
            name: name.to_owned(),
            is_table: false,
            plan,
            players: Vec::new(),
            row_ids: Vec::new(),
            repeats: false,
        }];
        Ok(Rule { atoms, conditions: Vec::new(), head })
    }

    /// The plain columns that the value of a column or symbol depends on.
    fn needs<'a>(&'a self, name: &'a String) -> Vec<&'a String> {
        let Some(symbol) = self.symbols.get(name) else { return vec![name] };
        let mut names: Vec<&String> = self.blocks[symbol.block].parameters.iter().collect();
        if let Meaning::Window(window) = &symbol.meaning {
            names.extend(
                window
                    .partition
                    .iter()
                    .chain(&window.identity)
                    .flat_map(Expr::column_refs)
                    .map(|column| &column.name),
            );
        }
        names
    }

    pub fn block(&mut self, rules: Vec<Rule>) -> usize {
        let mut parameters = BTreeSet::new();
        for rule in &rules {
            for column in rule.conditions.iter().chain(&rule.head).flat_map(Expr::column_refs) {
                let is_free = |name: &&String| !rule.atoms.iter().any(|atom| atom.has(name));
                parameters.extend(self.needs(&column.name).into_iter().filter(is_free).cloned());
            }
        }
        self.blocks.push(Block { rules, parameters: parameters.into_iter().collect() });
        self.blocks.len() - 1
    }

    pub fn symbol(&mut self, block: usize, meaning: Meaning, data_type: DataType) -> Expr {
        let word = match &meaning {
            Meaning::Exists => "exists",
            Meaning::Only { .. } | Meaning::Single => "value",
            Meaning::Window(_) => "window",
            Meaning::Aggregate { function, .. } => function.name(),
        };
        let name = self.declare(format!("{word}(Q{})", block + 1), data_type);
        self.symbols.insert(name.clone(), Symbol { block, meaning });
        ident(name)
    }

    /// Whether any of `rules` has a row.
    pub fn exists(&mut self, mut rules: Vec<Rule>) -> Expr {
        rules.iter_mut().for_each(|rule| rule.head.clear());
        let block = self.block(rules);
        self.symbol(block, Meaning::Exists, DataType::Boolean)
    }

    /// The names of the symbols in some expressions, in order.
    pub fn symbols_in<'a>(&self, exprs: impl IntoIterator<Item = &'a Expr>) -> BTreeSet<&'a str> {
        let names = exprs.into_iter().flat_map(Expr::column_refs).map(|column| &column.name[..]);
        names.filter(|&name| self.symbols.contains_key(name)).collect()
    }

    /// The same, for each block in order.
    pub fn symbols_by_block<'a>(
        &self,
        exprs: impl IntoIterator<Item = &'a Expr>,
    ) -> BTreeMap<usize, Vec<&'a str>> {
        let mut by_block: BTreeMap<usize, Vec<&str>> = BTreeMap::new();
        for name in self.symbols_in(exprs) {
            by_block.entry(self.symbols[name].block).or_default().push(name);
        }
        by_block
    }

    pub fn is_symbolic(&self, expr: &Expr) -> bool {
        !self.symbols_in([expr]).is_empty()
    }
}
