//! DIMACS: a header `p cnf VARIABLES CLAUSES` or `p dnf …`, then literals, with 0 after each clause.

use super::{lines, quoted};
use crate::{Error, Formula, Function, Result};

pub(super) fn parse(text: &str) -> Result<Function> {
    let mut lines = lines(text);
    let mut header = lines.next().ok_or(Error::syntax(1, "there is no header"))?;
    let is_cnf = match header.words.nth(1).unwrap_or_default() {
        "cnf" => true,
        "dnf" => false,
        other => {
            return Err(header.error(format!("expected `cnf` or `dnf`, found {}", quoted(other))));
        }
    };
    let variables = header.variable_count()?;
    let declared: u64 = header.number("the number of clauses")?;
    header.end()?;

    // A CNF is the negated DNF of the negated literals.
    let (mut formula, mut clauses, mut clause) = (Formula::new(), Vec::new(), Vec::new());
    let mut last = header.number;
    for mut line in lines.take_while(|line| line.peek() != Some("%")) {
        last = line.number;
        while line.peek().is_some() {
            if clauses.len() as u64 == declared {
                return Err(line
                    .error(format!("more clauses than the {declared} that the header declares")));
            }
            match line.literal(variables)? {
                Some(literal) => clause.push(literal.negate_if(is_cnf)),
                None => clauses.push(formula.and(clause.drain(..))),
            }
        }
    }
    if !clause.is_empty() {
        return Err(Error::syntax(
            last,
            "the last clause does not end in 0; is the file cut short?",
        ));
    }
    if (clauses.len() as u64) < declared {
        let cause =
            format!("the header declares {declared} clauses, and there are {}", clauses.len());
        return Err(Error::syntax(last, cause));
    }
    let root = formula.or(clauses).negate_if(is_cnf);
    Ok(Function::unnamed(formula, root, variables))
}
