//! Operators and special forms as calls, so that the table can have lines for them.
//!
//! ```text
//! a / b   →   /(a, b)        EXTRACT(DOW FROM d)   →   extract('dow', d)        x::INT   →   CAST(cast:int(x) AS INT)
//! ```

use datafusion::sql::sqlparser::ast::{
    AccessExpr, BinaryOperator, CastKind, CeilFloorKind, DataType, DateTimeField, Expr, Function,
    Interval, JsonPathElem, Subscript, UnaryOperator,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use shapql_sql::Dialect;

use crate::kernels::wall_clock;
use crate::table::lines;
use crate::template::{arguments, call, literal, text};

/// What a text or a number may be to a truth value that it is compared with.
const TRUTHS: [&str; 12] =
    ["t", "f", "true", "false", "yes", "no", "y", "n", "on", "off", "1", "0"];

fn is_truth(operand: &Expr) -> bool {
    literal(operand).is_some_and(|given| TRUTHS.contains(&&*given.to_lowercase()))
}

/// The call that an expression is, unless it is a function's already.
pub(crate) fn as_call(expr: &Expr) -> Option<Function> {
    let of = |name: &str, parts: &[&Expr]| {
        Some(call(name, parts.iter().map(|&part| part.clone()).collect()))
    };
    match expr {
        Expr::BinaryOp { left, op: BinaryOperator::Eq | BinaryOperator::NotEq, right }
            if !is_truth(left) && !is_truth(right) =>
        {
            None
        }
        Expr::BinaryOp { left, op, right } => of(&op.to_string(), &[left, right]),
        Expr::Extract { field, expr, .. } => {
            of("extract", &[&text(field.to_string().trim_matches('\'')), expr])
        }
        Expr::Ceil { expr: operand, field } | Expr::Floor { expr: operand, field } => {
            let name = if matches!(expr, Expr::Ceil { .. }) { "ceil" } else { "floor" };
            match field {
                CeilFloorKind::Scale(places) => of(name, &[operand, &Expr::Value(places.clone())]),
                CeilFloorKind::DateTimeField(DateTimeField::NoDateTime) => of(name, &[operand]),
                CeilFloorKind::DateTimeField(_) => None,
            }
        }
        Expr::Substring { expr, substring_from: Some(from), substring_for, .. } => of(
            "substring",
            &[Some(expr), Some(from), substring_for.as_ref()]
                .into_iter()
                .flatten()
                .map(|part| &**part)
                .collect::<Vec<_>>(),
        ),
        Expr::Trim { expr, trim_where: None, trim_what: None, trim_characters: None } => {
            of("trim", &[expr])
        }
        Expr::AtTimeZone { timestamp, time_zone } => of("timezone", &[time_zone, timestamp]),
        Expr::SimilarTo { negated, expr, pattern, escape_char: None } => {
            of(if *negated { "not:similar" } else { "is:similar" }, &[expr, pattern])
        }
        Expr::RLike { negated, expr, pattern, .. } => {
            of(if *negated { "not:rlike" } else { "rlike" }, &[expr, pattern])
        }
        // BigQuery reads the 7 of `INTERVAL 7 DAY` as any expression.
        Expr::Interval(Interval { value, leading_field: Some(unit), last_field: None, .. })
            if literal(value).is_none() =>
        {
            of("interval:of", &[&text(unit.to_string()), value])
        }
        _ => None,
    }
}

/// `list[OFFSET(i)]` as the name of a line and its argument.
fn subscript(index: &Expr) -> (String, Expr) {
    if let Expr::Function(inner) = index
        && let name = inner.name.to_string().to_lowercase()
        && ["offset", "safe_offset", "ordinal", "safe_ordinal"].contains(&&*name)
        && let Some([place]) = arguments(&mut inner.clone()).as_deref()
    {
        return (format!("at:{}", name.trim_start_matches("safe_")), Expr::clone(place));
    }
    ("at:index".into(), index.clone())
}

/// `APPROX_QUANTILES(x, n)[OFFSET(k)]`, which is one quantile.
fn one_quantile(list: &Expr, (name, place): &(String, Expr)) -> Option<Expr> {
    let Expr::Function(inner) = list else { return None };
    inner.name.to_string().eq_ignore_ascii_case("approx_quantiles").then_some(())?;
    let (mut inner, place) =
        (inner.clone(), literal(place)?.parse::<f64>().ok()? - f64::from(name == "at:ordinal"));
    let count = arguments(&mut inner)?.into_iter().nth(1)?;
    *count =
        crate::template::parsed(&format!("{:?}", place / literal(count)?.parse::<f64>().ok()?));
    Some(Expr::Function(Function { name: call("approx_quantiles:at", Vec::new()).name, ..inner }))
}

/// Before its parts are translated: an expression as plainer ones, if it has such a form.
pub(crate) fn simpler(expr: &Expr, dialect: Option<Dialect>) -> Option<Expr> {
    let not_if = |is_negated: bool, test: Expr| {
        if is_negated {
            Expr::UnaryOp { op: UnaryOperator::Not, expr: Expr::Nested(test.into()).into() }
        } else {
            test
        }
    };
    match expr {
        Expr::InUnnest { expr, array_expr, negated } => Some(match &**array_expr {
            Expr::Array(list) if !list.elem.is_empty() => {
                Expr::InList { expr: expr.clone(), list: list.elem.clone(), negated: *negated }
            }
            list => not_if(
                *negated,
                Expr::Function(call("in:unnest", vec![*expr.clone(), list.clone()])),
            ),
        }),
        Expr::Like { any: true, negated, pattern, .. }
        | Expr::ILike { any: true, negated, pattern, .. } => {
            let patterns = match &**pattern {
                Expr::Tuple(all) => all.clone(),
                Expr::Nested(inner) if let Expr::Array(list) = &**inner => list.elem.clone(),
                only => vec![only.clone()],
            };
            let with = |one: Expr| {
                let mut test = expr.clone();
                if let Expr::Like { any, pattern, .. } | Expr::ILike { any, pattern, .. } =
                    &mut test
                {
                    (*any, **pattern) = (false, one);
                }
                test
            };
            // Systems differ on what NOT means here.
            let tests = patterns.into_iter().map(with).filter(|_| !negated);
            tests
                .reduce(|left, right| Expr::BinaryOp {
                    left: left.into(),
                    op: BinaryOperator::Or,
                    right: right.into(),
                })
                .map(|any| Expr::Nested(any.into()))
        }
        Expr::JsonAccess { value, path } if dialect == Some(Dialect::Snowflake) => {
            // The last step also takes the quotes from a string.
            let step = |inner: Expr, (at, step): (usize, &JsonPathElem)| {
                let key = match step {
                    JsonPathElem::Dot { key, .. } => text(key),
                    JsonPathElem::Bracket { key } | JsonPathElem::ColonBracket { key } => {
                        key.clone()
                    }
                };
                Expr::Function(call(
                    if at + 1 == path.path.len() { "at:last" } else { "at:member" },
                    vec![inner, key],
                ))
            };
            Some(path.path.iter().enumerate().fold(*value.clone(), step))
        }
        Expr::CompoundFieldAccess { root, access_chain } if dialect.is_some() => {
            let (AccessExpr::Subscript(Subscript::Index { index }), earlier) =
                access_chain.split_last()?
            else {
                return None;
            };
            let names = |access: &AccessExpr| {
                if let AccessExpr::Dot(Expr::Identifier(name)) = access {
                    Some(name.clone())
                } else {
                    None
                }
            };
            let list = match (&**root, earlier.iter().map(names).collect::<Option<Vec<_>>>()) {
                (root, _) if earlier.is_empty() => root.clone(),
                (Expr::Identifier(first), Some(names)) => {
                    Expr::CompoundIdentifier([vec![first.clone()], names].concat())
                }
                _ => {
                    Expr::CompoundFieldAccess { root: root.clone(), access_chain: earlier.to_vec() }
                }
            };
            let place = subscript(index);
            one_quantile(&list, &place)
                .or_else(|| Some(Expr::Function(call(&place.0, vec![list, place.1]))))
        }
        // A window's frame takes only the quoted form.
        Expr::Interval(interval @ Interval { leading_field: Some(_), last_field: None, .. })
            if dialect.is_some()
                && !matches!(&*interval.value, Expr::Value(value) if value.value.clone().into_string().is_some()) =>
        {
            Some(Expr::Interval(Interval {
                value: text(literal(&interval.value)?).into(),
                ..interval.clone()
            }))
        }
        Expr::TypedString(typed)
            if dialect.is_some() && named_type(&typed.data_type, dialect).is_some() =>
        {
            Some(Expr::Cast {
                kind: CastKind::Cast,
                expr: Expr::Value(typed.value.clone()).into(),
                data_type: typed.data_type.clone(),
                array: false,
                format: None,
            })
        }
        _ => None,
    }
}

/// The type of DataFusion's that a type's name means, if that is another.
pub(crate) fn named_type(data_type: &DataType, dialect: Option<Dialect>) -> Option<DataType> {
    let written = data_type.to_string().to_lowercase();
    let (name, sizes) =
        written.strip_suffix(')').and_then(|open| open.split_once('(')).unwrap_or((&written, ""));
    let sizes: Vec<&str> =
        sizes.split(',').map(str::trim).filter(|size| !size.is_empty()).collect();
    let line = lines(&format!("type:{}", name.trim().replace(' ', "_")), dialect)
        .into_iter()
        .find(|line| line.takes(sizes.len()))?;
    let meant = sizes.iter().zip(1..).fold(line.template.to_owned(), |meant, (size, place)| {
        meant.replace(&format!("${place}"), size)
    });
    Parser::new(&GenericDialect)
        .try_with_sql(&meant)
        .and_then(|mut parser| parser.parse_data_type())
        .ok()
}

/// Gives a cast its type, and tells the call that prepares its operand.
pub(crate) fn cast(
    kind: &CastKind,
    operand: &Expr,
    data_type: &mut DataType,
    dialect: Option<Dialect>,
) -> Option<Function> {
    let written = data_type.to_string().to_lowercase();
    *data_type = named_type(data_type, dialect).unwrap_or(data_type.clone());
    let meant = data_type.to_string().to_lowercase();
    let family = match meant.split(['(', ' ']).next()? {
        _ if meant.ends_with(']') => return None,
        "tinyint" | "smallint" | "int" | "integer" | "bigint" => "int",
        "text" | "varchar" | "char" | "string" => "text",
        "boolean" | "bool" => "bool",
        // Some clauses take only a literal, so one that needs no change is left as it is.
        _ if matches!(operand, Expr::Value(given) if given.value.clone().into_string().is_some_and(|text| wall_clock(&text) == text)) =>
        {
            return None;
        }
        "date" => "date",
        "timestamp" if !meant.contains("with time zone") => "timestamp",
        _ => return None,
    };
    let length =
        written.strip_suffix(')').and_then(|open| open.split_once('(')?.1.parse::<u32>().ok());
    Some(match length.filter(|_| family == "text") {
        Some(length) => {
            call("cast:text", vec![operand.clone(), crate::template::parsed(&length.to_string())])
        }
        None if family != "text" && matches!(kind, CastKind::TryCast | CastKind::SafeCast) => {
            call(&format!("try:{family}"), vec![operand.clone()])
        }
        None => call(&format!("cast:{family}"), vec![operand.clone()]),
    })
}
