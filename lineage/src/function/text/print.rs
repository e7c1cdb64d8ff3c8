//! Writing a function as an expression.

use super::expression::is_bare;
use crate::compile::multiply_out;
use crate::formula::{Dnf, deeper};
use crate::{Error, Formula, Node, Result};

/// The most literals that an expression is written with.
const MAX_LITERALS: usize = 50_000_000;

impl Formula {
    /// `root` in the syntax that [`Function::parse`](crate::Function::parse) reads. A function
    /// without negation comes out as a DNF with its clauses in order.
    pub fn to_expression(&self, root: Node, name: impl Fn(u32) -> String) -> Result<String> {
        if root.is_constant() {
            return Ok(u8::from(root == Node::TRUE).to_string());
        }
        let literal = |node: Node| {
            let name = name(node.index() as u32);
            let bare = name.chars().all(is_bare) && !matches!(&name[..], "" | "0" | "1");
            let name = if bare { name } else { format!("\"{}\"", name.replace('"', "\"\"")) };
            if node.is_negated() { format!("!{name}") } else { name }
        };
        let mut room = MAX_LITERALS;
        let text = if self.has_negation(root) {
            self.nested(root, &literal, &mut room)
        } else {
            let variable = |node: Node| node.is_variable().then_some(node);
            multiply_out(self, root, &variable, &mut room).map(Dnf::over_nodes).map(|dnf| {
                let clause = |literals: &[Node]| {
                    let names: Vec<String> =
                        literals.iter().map(|&l| literal(dnf.node(l))).collect();
                    let bare = names.len() == 1 || dnf.clauses.len() == 1;
                    if bare { names.join(" & ") } else { format!("({})", names.join(" & ")) }
                };
                dnf.clauses.iter().map(clause).collect::<Vec<_>>().join(" | ")
            })
        };
        text.ok_or(Error::Limit(format!(
            "the lineage is too long to write: past {MAX_LITERALS} literals"
        )))
    }

    fn has_negation(&self, root: Node) -> bool {
        let (mut seen, mut stack) = (rustc_hash::FxHashSet::default(), vec![root]);
        while let Some(node) = stack.pop() {
            if node.is_variable() && node.is_negated() {
                return true;
            }
            if node.is_gate() && seen.insert(node) {
                stack.extend(self.gates[node.index()].iter().map(|&input| node.sign(input)));
            }
        }
        false
    }

    fn nested(
        &self,
        node: Node,
        literal: &impl Fn(Node) -> String,
        room: &mut usize,
    ) -> Option<String> {
        *room = room.checked_sub(1)?;
        if node.is_variable() {
            return Some(literal(node));
        }
        let mut parts = Vec::new();
        for input in self.gates[node.index()].iter().map(|&input| node.sign(input)) {
            let part = deeper(|| self.nested(input, literal, room))?;
            let bare = input.is_variable() || input.is_negated() == node.is_negated();
            parts.push(if bare { part } else { format!("({part})") });
        }
        // The order in which gates were built must not show.
        parts.sort_unstable_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
        Some(parts.join(if node.is_negated() { " | " } else { " & " }))
    }
}
