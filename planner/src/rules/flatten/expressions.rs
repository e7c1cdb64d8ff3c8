//! Expressions over the columns of rules, with their subqueries as symbols.
//!
//! ```text
//! id NOT IN (SELECT dept FROM emp)
//!
//! NOT (exists(Q1) OR (exists(Q2) OR id IS NULL AND exists(Q3)) AND NULL)
//! Q1[id] :- emp, id = dept        Q2 :- emp, dept IS NULL        Q3 :- emp
//! ```

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::logical_expr::expr::SetQuantifier;
use datafusion::logical_expr::type_coercion::binary::BinaryTypeCoercer;
use datafusion::logical_expr::{
    Expr, FetchType, LogicalPlan, Operator, SkipType, Subquery, binary_expr, cast, lit,
};
use shapql_plans::constants::value_of;

use super::{Copies, Flattener, Outer};
use crate::rules::program::{Meaning, Rule};
use crate::{Result, opaque};

/// What the columns of a plan's expressions stand for.
pub(crate) struct Scope<'a> {
    pub schema: &'a DFSchema,
    pub head: &'a [Expr],
    pub outer: Outer<'a>,
}

impl Scope<'_> {
    fn get(&self, column: &Column) -> Option<Expr> {
        self.schema.maybe_index_of_column(column).map(|at| self.head[at].clone())
    }

    /// Whether the columns that `condition` reads are constants here, and make it false.
    pub fn is_always_false(&self, condition: &Expr) -> bool {
        let with_heads = condition.clone().transform_up(|part| {
            Ok(match &part {
                Expr::Column(column) if let Some(head) = self.get(column) => Transformed::yes(head),
                Expr::Alias(alias) => Transformed::yes(*alias.expr.clone()),
                _ => Transformed::no(part),
            })
        });
        with_heads.is_ok_and(|condition| {
            value_of(&condition.data) == Some(ScalarValue::Boolean(Some(false)))
        })
    }
}

/// `left op ANY (subquery)`, or its negation. IN and ALL are cases of this.
struct Any<'a> {
    left: &'a Expr,
    op: Operator,
    subquery: &'a Subquery,
    negated: bool,
}

impl<'a> Any<'a> {
    fn of(expr: &'a Expr) -> Option<Self> {
        let (left, op, subquery, negated) = match expr {
            Expr::InSubquery(test) => (&test.expr, Operator::Eq, &test.subquery, test.negated),
            Expr::SetComparison(test) => match test.quantifier {
                SetQuantifier::Any => (&test.expr, test.op, &test.subquery, false),
                SetQuantifier::All => (&test.expr, test.op.negate()?, &test.subquery, true),
            },
            _ => return None,
        };
        Some(Self { left, op, subquery, negated })
    }
}

fn has_limit_of_one(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Limit(limit) => {
            matches!(limit.get_fetch_type(), Ok(FetchType::Literal(Some(..=1))))
        }
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Filter(_) => {
            has_limit_of_one(plan.inputs()[0])
        }
        _ => false,
    }
}

impl Flattener<'_> {
    pub fn expr(&mut self, expr: &Expr, scope: &Scope) -> Result<Expr> {
        stacker::maybe_grow(1 << 20, 8 << 20, || self.rewrite(expr, scope))
    }

    fn rewrite(&mut self, expr: &Expr, scope: &Scope) -> Result<Expr> {
        let unbound =
            |column: &Column| opaque(format!("the reference to {column} from a subquery"));
        if let Some(any) = Any::of(expr) {
            return self.any(&any, scope);
        }
        match expr {
            Expr::Alias(alias) => self.expr(&alias.expr, scope),
            Expr::Column(column) => scope.get(column).map_or_else(|| unbound(column), Ok),
            Expr::OuterReferenceColumn(_, column) => {
                let mut scopes = std::iter::successors(scope.outer, |scope| scope.outer);
                scopes.find_map(|scope| scope.get(column)).map_or_else(|| unbound(column), Ok)
            }
            Expr::Exists(test) => {
                let rules = self.tested(&test.subquery, scope)?;
                let exists = self.program.exists(rules);
                Ok(if test.negated { !exists } else { exists })
            }
            Expr::ScalarSubquery(subquery) => {
                let mut rules = self.plan(&subquery.subquery, Some(scope), Copies::Count)?;
                if let [rule] = &mut rules[..]
                    && rule.atoms.is_empty()
                    && rule.conditions.is_empty()
                {
                    return Ok(rule.head.swap_remove(0));
                }
                let data_type = subquery.subquery.schema().field(0).data_type().clone();
                let is_single =
                    !self.players.tables.is_empty() && has_limit_of_one(&subquery.subquery);
                let block = self.program.block(rules);
                Ok(self.program.symbol(
                    block,
                    if is_single { Meaning::Single } else { Meaning::Only { copies: false } },
                    data_type,
                ))
            }
            Expr::SetComparison(_) => opaque("this comparison with ALL"),
            _ => {
                let mut failure = None;
                let rewritten = expr.clone().map_children(|child| {
                    let rewritten = self.expr(&child, scope).map_err(|error| failure = Some(error));
                    Ok(Transformed::yes(rewritten.unwrap_or(child)))
                })?;
                failure.map_or(Ok(rewritten.data), Err)
            }
        }
    }

    /// If `condition` is true just when some rules have a row: those rules, with empty heads.
    pub fn witnesses(&mut self, condition: &Expr, scope: &Scope) -> Result<Option<Vec<Rule>>> {
        Ok(match (condition, Any::of(condition)) {
            (Expr::Exists(test), _) if !test.negated => Some(self.tested(&test.subquery, scope)?),
            (_, Some(any)) if !any.negated => {
                let left = self.expr(any.left, scope)?;
                let rules = self.plan(&any.subquery.subquery, Some(scope), Copies::Ignore)?;
                Some(self.matching(&left, any.op, &rules)?)
            }
            _ => None,
        })
    }

    /// The rules of the subquery of an EXISTS.
    fn tested(&mut self, subquery: &Subquery, scope: &Scope) -> Result<Vec<Rule>> {
        let mut plan = &*subquery.subquery;
        if let LogicalPlan::Limit(limit) = plan
            && matches!(limit.get_skip_type()?, SkipType::Literal(0))
            && matches!(limit.get_fetch_type()?, FetchType::Literal(None | Some(1..)))
        {
            plan = &limit.input;
        }
        self.project(plan, &[], Some(scope), Copies::Ignore)
    }

    fn matching(&self, left: &Expr, op: Operator, rules: &[Rule]) -> Result<Vec<Rule>> {
        let mut rules = rules.to_vec();
        for rule in &mut rules {
            let right = std::mem::take(&mut rule.head).swap_remove(0);
            let types = (self.program.data_type(left)?, self.program.data_type(&right)?);
            let common = BinaryTypeCoercer::new(&types.0, &op, &types.1).get_input_types()?;
            let convert = |expr, from, to| if from == to { expr } else { cast(expr, to) };
            let left = convert(left.clone(), types.0, common.0);
            rule.conditions.push(binary_expr(left, op, convert(right, types.1, common.1)));
        }
        Ok(rules)
    }

    /// True if some row compares true, else NULL if some comparison meets a NULL, else false.
    fn any(&mut self, any: &Any, scope: &Scope) -> Result<Expr> {
        let left = self.expr(any.left, scope)?;
        if self.program.data_type(&left)?.is_nested() {
            return opaque("a comparison of rows or lists with a subquery");
        }
        let rules = self.plan(&any.subquery.subquery, Some(scope), Copies::Ignore)?;
        let mut null_rows = rules.clone();
        null_rows.iter_mut().for_each(|rule| rule.conditions.push(rule.head[0].clone().is_null()));
        let matching = self.matching(&left, any.op, &rules)?;
        let [matches, has_null, has_row] =
            [matching, null_rows, rules].map(|r| self.program.exists(r));
        let meets_null = has_null.or(left.is_null().and(has_row));
        let result = matches.or(meets_null.and(lit(ScalarValue::Boolean(None))));
        Ok(if any.negated { !result } else { result })
    }
}
