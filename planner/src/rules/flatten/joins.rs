//! A join has a rule for each pair of its sides' rules, and an outer join also one for the rows that
//! find no partner.
//!
//! ```text
//! SELECT city, title FROM dept LEFT JOIN project ON dept = id
//!
//! Q(city, title) :- dept, project, dept = id
//! Q(city, NULL)  :- dept, NOT exists(Q1)
//! Q1[id]         :- project, dept = id
//! ```

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::{DFSchema, NullEquality, ScalarValue};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, Join, JoinType, lit};
use shapql_plans::build::same;
use shapql_plans::inspect::is_lateral;

use super::{Copies, Flattener, Outer, Scope};
use crate::rules::program::Rule;
use crate::{Result, opaque};

/// The rules of both sides, and for each left rule and right rule the conditions that join them.
struct Sides {
    left: Vec<Rule>,
    right: Vec<Rule>,
    conditions: Vec<Vec<Vec<Expr>>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Left,
    Right,
}

impl Sides {
    fn pairs(&self) -> Vec<Rule> {
        let mut rules = Vec::new();
        for (left, conditions) in self.left.iter().zip(&self.conditions) {
            for (right, conditions) in self.right.iter().zip(conditions) {
                let mut both = left.joined(right);
                both.conditions.extend_from_slice(conditions);
                rules.push(both);
            }
        }
        rules
    }
}

impl Flattener<'_> {
    pub(super) fn join(&mut self, join: &Join, outer: Outer, copies: Copies) -> Result<Vec<Rule>> {
        use JoinType::{Inner, Left, LeftAnti, LeftSemi, RightAnti, RightSemi};
        // The copies of a side that is only searched never count.
        let searched =
            |by: [JoinType; 2]| if by.contains(&join.join_type) { Copies::Ignore } else { copies };
        let left = self.plan(&join.left, outer, searched([RightSemi, RightAnti]))?;
        if !is_lateral(&join.right) {
            let right = self.plan(&join.right, outer, searched([LeftSemi, LeftAnti]))?;
            return self.joined(join, left, right, outer);
        }
        if !matches!(join.join_type, Inner | Left) {
            return opaque("this LATERAL");
        }
        // The right side sees the columns of the left, which differ from rule to rule.
        let mut rules = Vec::new();
        for left_rule in left {
            let scope = Scope { schema: join.left.schema(), head: &left_rule.head, outer };
            let right = self.plan(&join.right, Some(&scope), copies)?;
            rules.extend(self.joined(join, vec![left_rule], right, outer)?);
        }
        Ok(rules)
    }

    fn joined(
        &mut self,
        join: &Join,
        left: Vec<Rule>,
        right: Vec<Rule>,
        outer: Outer,
    ) -> Result<Vec<Rule>> {
        use JoinType::{Full, Inner, Left, LeftAnti, LeftSemi, Right, RightAnti, RightSemi};
        let mut conditions = Vec::new();
        for left_rule in &left {
            let each = right.iter().map(|other| self.joining(join, left_rule, other, outer));
            conditions.push(each.collect::<Result<_>>()?);
        }
        let sides = Sides { left, right, conditions };
        let mut rules = match join.join_type {
            LeftSemi | LeftAnti => self.alone(&sides, Side::Left, join.join_type == LeftSemi),
            RightSemi | RightAnti => self.alone(&sides, Side::Right, join.join_type == RightSemi),
            Inner | Left | Right | Full => sides.pairs(),
            other => return opaque(format!("a {other} join")),
        };
        if matches!(join.join_type, Left | Full) {
            let padding = nulls(join.right.schema())?;
            rules.extend(
                self.alone(&sides, Side::Left, false).iter().map(|rule| rule.joined(&padding)),
            );
        }
        if matches!(join.join_type, Right | Full) {
            let padding = nulls(join.left.schema())?;
            rules.extend(
                self.alone(&sides, Side::Right, false).iter().map(|rule| padding.joined(rule)),
            );
        }
        Ok(rules)
    }

    /// The join's conditions, over the columns of two rules.
    fn joining(
        &mut self,
        join: &Join,
        left: &Rule,
        right: &Rule,
        outer: Outer,
    ) -> Result<Vec<Expr>> {
        let is_set_operation = join.null_equality == NullEquality::NullEqualsNull;
        let mut conditions = Vec::new();
        // The two sides of a set operation may have columns of the same name, so each has its scope.
        for (a, b) in &join.on {
            let a = self.expr(a, &Scope { schema: join.left.schema(), head: &left.head, outer })?;
            let b =
                self.expr(b, &Scope { schema: join.right.schema(), head: &right.head, outer })?;
            conditions.push(if is_set_operation { same(&a, &b) } else { a.eq(b) });
        }
        if let Some(filter) = &join.filter {
            let schema = join.left.schema().join(join.right.schema())?;
            let head = [&left.head[..], &right.head].concat();
            let filter = self.expr(filter, &Scope { schema: &schema, head: &head, outer })?;
            conditions.extend(split_conjunction_owned(filter));
        }
        Ok(conditions)
    }

    /// The rules of one side, each with the condition that it has a partner, or that it has none.
    fn alone(&mut self, sides: &Sides, side: Side, has_partner: bool) -> Vec<Rule> {
        let Sides { left, right, conditions } = sides;
        let (mut rules, others) =
            if side == Side::Left { (left.clone(), right) } else { (right.clone(), left) };
        for (place, rule) in rules.iter_mut().enumerate() {
            let mut partners = others.clone();
            for (other, partner) in partners.iter_mut().enumerate() {
                let (l, r) = if side == Side::Left { (place, other) } else { (other, place) };
                partner.conditions.extend_from_slice(&conditions[l][r]);
            }
            let exists = self.program.exists(partners);
            rule.conditions.push(if has_partner { exists } else { !exists });
        }
        rules
    }
}

/// The row that stands in for a missing partner.
pub(super) fn nulls(schema: &DFSchema) -> Result<Rule> {
    let null = |field: &FieldRef| ScalarValue::try_from(field.data_type()).map(lit);
    Ok(Rule {
        head: schema.fields().iter().map(null).collect::<Result<_, _>>()?,
        ..Rule::default()
    })
}
