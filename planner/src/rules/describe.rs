//! The text of the PLAN option.

use std::collections::BTreeSet;

use datafusion::logical_expr::Expr;

use super::hierarchy::Conjunctive;
use super::program::{Program, Rule};

/// How a query is classified.
#[derive(Debug, Default)]
pub(crate) struct Description {
    pub query: String,
    pub hierarchical: bool,
    pub self_join_free: bool,
    pub witness: Option<String>,
    pub stretched: Option<String>,
}

impl Description {
    pub fn new(program: &Program, rules: &[Rule]) -> Self {
        if !rules.iter().all(Rule::is_plain) {
            return Self::with_blocks(program, rules);
        }
        let queries: Vec<_> = rules.iter().map(|rule| Conjunctive::new(program, rule)).collect();
        let text = |stretch| {
            queries.iter().map(|query| query.text(stretch)).collect::<Vec<_>>().join("\n")
        };
        let witness = queries.iter().find_map(Conjunctive::witness_text);
        let (hierarchical, self_join_free) = (witness.is_none(), reads_no_table_twice(rules));
        Self {
            query: text(false),
            hierarchical,
            self_join_free,
            witness,
            stretched: Some(text(true)),
        }
    }

    fn with_blocks(program: &Program, top: &[Rule]) -> Self {
        let (mut lines, mut seen, mut all) = (Vec::new(), BTreeSet::new(), Vec::new());
        let mut pending = vec![("Q".to_owned(), top)];
        while let Some((name, rules)) = pending.pop() {
            for rule in rules {
                let atoms = rule.atoms.iter().map(|atom| atom.name.clone());
                let body: Vec<_> = atoms.chain(rule.conditions.iter().map(show)).collect();
                lines.push(format!(
                    "{name}({}) :- {}",
                    list(rule.head.iter().map(show)),
                    list(body)
                ));
                for symbol in program.symbols_in(rule.conditions.iter().chain(&rule.head)) {
                    let number = program.symbols[symbol].block;
                    if seen.insert(number) {
                        pending.push((format!("Q{}", number + 1), &program.blocks[number].rules));
                    }
                }
            }
            all.extend_from_slice(rules);
        }
        let witness = Some("only a conjunctive query can be hierarchical".to_owned());
        Self {
            query: lines.join("\n"),
            self_join_free: reads_no_table_twice(&all),
            witness,
            ..Self::default()
        }
    }
}

fn reads_no_table_twice(rules: &[Rule]) -> bool {
    let mut seen = BTreeSet::new();
    let tables = rules.iter().flat_map(|rule| &rule.atoms).filter(|atom| atom.is_table);
    tables.into_iter().all(|atom| seen.insert(&atom.name))
}

pub(crate) fn show(expr: &Expr) -> String {
    expr.human_display().to_string()
}

fn list(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().collect::<Vec<_>>().join(", ")
}

impl Conjunctive<'_> {
    /// A variable goes by its first column, without the table where that is clear.
    pub fn name(&self, variable: usize) -> String {
        let full = |at: usize| show(&self.variables[at].members[0].1);
        let short = |at: usize| match &self.variables[at].members[0].1 {
            Expr::Column(column) => {
                column.name.split_once('.').map_or(full(at), |name| name.1.to_owned())
            }
            _ => format!("[{}]", full(at)),
        };
        let is_shared =
            (0..self.variables.len()).any(|at| at != variable && short(at) == short(variable));
        if is_shared { full(variable) } else { short(variable) }
    }

    pub fn atom_text(&self, at: usize, stretch: bool) -> String {
        let Some(atom) = self.rule.atoms.get(at) else {
            return show(&self.links[at - self.rule.atoms.len()]);
        };
        let used = (0..self.variables.len())
            .filter(|&variable| self.variables[variable].atoms.contains(&at));
        let fresh = (stretch && !atom.players.is_empty()).then(|| format!("z{}", at + 1));
        format!(
            "{}({})",
            atom.name,
            list(fresh.into_iter().chain(used.map(|variable| self.name(variable))))
        )
    }

    /// The rule. Stretching gives each endogenous atom a variable of its own.
    fn text(&self, stretch: bool) -> String {
        let head = self.head.iter().zip(&self.rule.head);
        let head =
            head.map(|(variable, expr)| variable.map_or_else(|| show(expr), |at| self.name(at)));
        let atoms =
            (0..self.rule.atoms.len() + self.links.len()).map(|at| self.atom_text(at, stretch));
        format!(
            "Q({}) :- {}",
            list(head),
            list(atoms.chain(self.filters.iter().flatten().map(show)))
        )
    }

    pub fn witness_text(&self) -> Option<String> {
        let (x, y) = self.witness()?;
        let (with_x, with_y) = (&self.variables[x].atoms, &self.variables[y].atoms);
        let [only_x, both, only_y] = [with_x - with_y, with_x & with_y, with_y - with_x]
            .map(|atoms| list(atoms.first().map(|&atom| self.atom_text(atom, false))));
        let (x, y) = (self.name(x), self.name(y));
        Some(format!("{x} and {y}: {both} has both, {only_x} only {x}, and {only_y} only {y}"))
    }
}
