//! A plain rule as a conjunctive query, and the test for being hierarchical: of any two variables,
//! the sets of atoms that have them are disjoint, or one holds the other.
//!
//! ```text
//! Q() :- r(x), s(x, y)          x is in {r, s} and y in {s}: hierarchical
//! Q() :- r(x), s(x, y), t(y)    x is in {r, s} and y in {s, t}: not
//! ```

use std::collections::BTreeSet;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use super::program::{Program, Rule};

/// Expressions, each over one atom, that the rule equates.
#[derive(Debug, Clone, Default)]
pub(crate) struct Variable {
    /// Each with the index of its atom.
    pub members: Vec<(usize, Expr)>,
    /// The atoms that have it. Those past the rule's own are its [`Conjunctive::links`].
    pub atoms: BTreeSet<usize>,
    /// Whether the answer or a constant settles its value.
    pub is_fixed: bool,
}

pub(crate) struct Conjunctive<'a> {
    pub rule: &'a Rule,
    pub variables: Vec<Variable>,
    /// The conditions on each atom alone.
    pub filters: Vec<Vec<Expr>>,
    /// What ties atoms together other than by equality. Each counts as an exogenous atom.
    pub links: Vec<Expr>,
    /// For each column of the head its variable, unless it is a literal or a link.
    pub head: Vec<Option<usize>>,
}

impl<'a> Conjunctive<'a> {
    pub fn new(program: &Program, rule: &'a Rule) -> Self {
        let filters = vec![Vec::new(); rule.atoms.len().max(1)];
        let mut query =
            Self { rule, variables: Vec::new(), filters, links: Vec::new(), head: Vec::new() };
        let mut constants = Vec::new();
        for condition in &rule.conditions {
            // An equality makes one variable of its sides, or pins one side to a constant.
            let mut is_equality = false;
            if let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = condition {
                let [left, right] = [left, right].map(|side| uncast(program, side));
                match (&query.atoms_of(left)[..], &query.atoms_of(right)[..]) {
                    (&[a], &[b]) => {
                        query.equate((a, left), (b, right));
                        is_equality = true;
                    }
                    (&[atom], []) => constants.push((atom, left)),
                    ([], &[atom]) => constants.push((atom, right)),
                    _ => {}
                }
            }
            match query.atoms_of(condition)[..] {
                [] => query.filters[0].push(condition.clone()),
                [atom] => query.filters[atom].push(condition.clone()),
                _ if is_equality => {}
                _ => query.link(condition),
            }
        }

        // The answer's columns and the pinned ones are fixed.
        for expr in rule.head.iter().map(|expr| uncast(program, expr)) {
            let variable = match query.atoms_of(expr)[..] {
                [] if matches!(expr, Expr::Literal(..)) => None,
                [] => Some(query.variable(0, expr)),
                [atom] => Some(query.variable(atom, expr)),
                _ => {
                    query.link(expr);
                    None
                }
            };
            variable.into_iter().for_each(|variable| query.variables[variable].is_fixed = true);
            query.head.push(variable);
        }
        for (atom, expr) in constants {
            query.find(atom, expr).into_iter().for_each(|at| query.variables[at].is_fixed = true);
        }
        query
    }

    fn atoms_of(&self, expr: &Expr) -> Vec<usize> {
        let columns = expr.column_refs();
        let is_used =
            |&at: &usize| columns.iter().any(|column| self.rule.atoms[at].has(&column.name));
        (0..self.rule.atoms.len()).filter(is_used).collect()
    }

    fn find(&self, atom: usize, expr: &Expr) -> Option<usize> {
        self.variables
            .iter()
            .position(|variable| variable.members.iter().any(|m| (m.0, &m.1) == (atom, expr)))
    }

    fn variable(&mut self, atom: usize, expr: &Expr) -> usize {
        self.find(atom, expr).unwrap_or_else(|| {
            let members = vec![(atom, expr.clone())];
            self.variables.push(Variable { members, atoms: [atom].into(), is_fixed: false });
            self.variables.len() - 1
        })
    }

    fn equate(&mut self, left: (usize, &Expr), right: (usize, &Expr)) {
        let (a, b) = (self.variable(left.0, left.1), self.variable(right.0, right.1));
        if a != b {
            let merged = self.variables.remove(a.max(b));
            self.variables[a.min(b)].members.extend(merged.members);
            self.variables[a.min(b)].atoms.extend(merged.atoms);
        }
    }

    fn link(&mut self, expr: &Expr) {
        let link = self.rule.atoms.len() + self.links.len();
        self.links.push(expr.clone());
        for column in expr.column_refs().into_iter().collect::<BTreeSet<_>>() {
            let column = Expr::Column(column.clone());
            for atom in self.atoms_of(&column) {
                let variable = self.variable(atom, &column);
                self.variables[variable].atoms.insert(link);
            }
        }
    }

    /// Two variables that break the hierarchy, if any do.
    pub fn witness(&self) -> Option<(usize, usize)> {
        let free = || (0..self.variables.len()).filter(|&at| !self.variables[at].is_fixed);
        free().flat_map(|x| free().map(move |y| (x, y))).find(|&(x, y)| {
            let (x, y) = (&self.variables[x].atoms, &self.variables[y].atoms);
            !(x.is_disjoint(y) || x.is_subset(y) || y.is_subset(x))
        })
    }
}

/// `expr` without the casts around it that lose nothing.
pub(crate) fn uncast<'a>(program: &Program, mut expr: &'a Expr) -> &'a Expr {
    while let Expr::Cast(cast) = expr
        && program.data_type(&cast.expr).is_ok_and(|from| holds(cast.field.data_type(), &from))
    {
        expr = &cast.expr;
    }
    expr
}

/// Whether `wide` has every value of `narrow`.
fn holds(wide: &DataType, narrow: &DataType) -> bool {
    let integers = wide.is_signed_integer() && narrow.is_signed_integer();
    wide == narrow
        || wide.is_string() && narrow.is_string()
        || integers && wide.primitive_width() >= narrow.primitive_width()
}
