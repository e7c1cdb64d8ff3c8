//! Random small databases, and random queries over them.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::constructs::CONSTRUCTS;
use crate::oracle::{Fact, TABLES};

/// Which constructs a query may have. Each level has those before it.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub enum Level {
    Conjunctive,
    Negation,
    Aggregates,
    /// One of the [`CONSTRUCTS`] alone.
    Construct(usize),
}

pub struct Query {
    /// Its key columns are `k0`, `k1`, …, and in a value game the last column is `v`.
    text: String,
    pub has_value: bool,
}

impl Query {
    /// SQLite has no ANY or ALL, so the text has `«ours¦SQLite's»` in such places.
    pub fn dialect(&self, sqlite: bool) -> String {
        let mut text = self.text.clone();
        while let Some(end) = text.find('»') {
            let start = text[..end].rfind('«').unwrap();
            let (ours, theirs) = text[start + '«'.len_utf8()..end].split_once('¦').unwrap();
            text = format!(
                "{}{}{}",
                &text[..start],
                if sqlite { theirs } else { ours },
                &text[end + '»'.len_utf8()..]
            );
        }
        text
    }
}

/// The columns that an expression can use.
#[derive(Clone, Default)]
struct Columns {
    plain: Vec<String>,
    /// With those that come from aggregates.
    all: Vec<String>,
}

pub struct Generator {
    random: Xoshiro256PlusPlus,
    level: Level,
    aliases: usize,
}

impl Generator {
    pub fn new(seed: u64, level: Level) -> Self {
        Self { random: Xoshiro256PlusPlus::seed_from_u64(seed), level, aliases: 0 }
    }

    pub fn below(&mut self, bound: usize) -> usize {
        self.random.random_range(0..bound)
    }

    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items.choose(&mut self.random).unwrap().clone()
    }

    /// Some rows, and the option that makes their players what they are.
    pub fn facts(&mut self) -> (Vec<Fact>, String) {
        let (mut facts, mut listed, is_default) = (Vec::new(), Vec::new(), self.below(2) == 0);
        for table in TABLES {
            let kind = if is_default { 0 } else { self.below(if table == "r" { 3 } else { 4 }) };
            listed.extend(
                ["", " WHERE a > 0", " BY b"].get(kind).map(|suffix| format!("{table}{suffix}")),
            );
            let sizes = if self.level > Level::Aggregates {
                [2, 3, 3, 3, 3, 4, 4, 4]
            } else {
                [0, 1, 2, 2, 3, 3, 3, 3]
            };
            for row in 1..=self.pick(&sizes) {
                let choices =
                    [None, Some(-1), Some(0), Some(1), Some(1), Some(1), Some(2), Some(2), Some(2)];
                let values = [self.pick(&choices), self.pick(&choices)];
                let name = format!("{table}:{row}");
                let player = match kind {
                    0 => Some(name),
                    1 => (values[0] > Some(0)).then_some(name),
                    2 => values[1].map(|group| group.to_string()),
                    _ => None,
                };
                facts.push(Fact { table, values, player, leaves: false });
            }
        }
        (facts, format!("ENDOGENOUS ({})", listed.join(", ")))
    }

    fn construct(&mut self, (template, has_value): (&str, bool)) -> Query {
        let sources = [
            "@ x",
            "@ x",
            "@ x JOIN @ z ON x.# = z.#",
            "(SELECT * FROM r UNION ALL SELECT * FROM t) x",
        ];
        let template = template.replace("JOINED", self.pick(&sources));
        let fill = |letter: char| match letter {
            '@' => self.pick(&TABLES).into(),
            '#' => self.pick(&["a", "b"]).into(),
            '?' => self.comparison().into(),
            '%' => self.pick(&["0", "1", "1", "2", "2", "3"]).into(),
            other => String::from(other),
        };
        Query { text: template.chars().map(fill).collect(), has_value }
    }

    pub fn query(&mut self) -> Query {
        if let Level::Construct(at) = self.level {
            return self.construct(CONSTRUCTS[at]);
        }
        let (source, columns) = self.source(2, &[]);
        let keys: Vec<String> = (0..self.below(3)).map(|_| self.pick(&columns.plain)).collect();
        let mut select: Vec<String> =
            keys.iter().enumerate().map(|(at, key)| format!("{key} AS k{at}")).collect();
        if self.level == Level::Aggregates && self.below(4) > 0 {
            let mut groups = keys.clone();
            groups.dedup();
            let groups = if groups.is_empty() {
                String::new()
            } else {
                format!(" GROUP BY {}", groups.join(", "))
            };
            if self.below(5) == 0 && !keys.is_empty() {
                let having =
                    format!("{} {} {}", self.value(&columns), self.comparison(), self.below(3));
                return Query {
                    text: format!("SELECT {} {source}{groups} HAVING {having}", select.join(", ")),
                    has_value: false,
                };
            }
            select.push(format!("{} AS v", self.value(&columns)));
            return Query {
                text: format!("SELECT {} {source}{groups}", select.join(", ")),
                has_value: true,
            };
        }
        if self.level > Level::Conjunctive && self.below(5) == 0 {
            let (level, at) = (std::mem::replace(&mut self.level, Level::Negation), select.len());
            let condition = self.condition(1, &columns.plain, &[]);
            select.push(format!(
                "CASE WHEN {condition} THEN 1 WHEN NOT {condition} THEN 0 END AS k{at}"
            ));
            self.level = level;
        } else if keys.is_empty() || self.below(8) == 0 {
            let sum = format!("{} + {}", self.pick(&columns.plain), self.pick(&columns.plain));
            select.push(format!("{} AS k{}", self.pick(&["1", "1", &sum]), select.len()));
        }
        Query {
            text: format!("SELECT {}{} {source}", self.pick(&["", "DISTINCT "]), select.join(", ")),
            has_value: false,
        }
    }

    fn comparison(&mut self) -> &'static str {
        self.pick(&["=", "=", "<", "<=", ">", ">=", "<>"])
    }

    /// An aggregate whose result is whole.
    fn whole_aggregate(&mut self, columns: &Columns) -> String {
        let (any, plain) = (self.pick(&columns.all), self.pick(&columns.plain));
        match self.below(9) {
            0 => "COUNT(*)".into(),
            1 => format!("COUNT({any})"),
            2 => format!("{}(DISTINCT {plain})", self.pick(&["COUNT", "SUM"])),
            3 => format!("MIN({any})"),
            4 => format!("MAX({any})"),
            5 => format!("SUM({any}) FILTER (WHERE {} > 0)", self.pick(&columns.all)),
            6 => format!("SUM({any} * {plain})"),
            _ => format!("SUM({any})"),
        }
    }

    fn value(&mut self, columns: &Columns) -> String {
        let (a, b) = (self.whole_aggregate(columns), self.whole_aggregate(columns));
        match self.below(12) {
            0 | 1 => format!("AVG({})", self.pick(&columns.all)),
            2 => format!("2 * {a} - {b}"),
            3 => format!("{}{a} / NULLIF({b}, 0)", self.pick(&["1.0 * ", ""])),
            4 => format!("COALESCE({a}, 3) * {b}"),
            5 => format!("CASE WHEN {a} > 1 THEN {b} ELSE ABS({a}) + 1 END"),
            _ => a,
        }
    }

    /// `FROM … WHERE …`, and its columns.
    fn source(&mut self, depth: usize, outer: &[String]) -> (String, Columns) {
        let (mut text, mut columns) = (String::from("FROM"), Columns::default());
        for at in 0..self.pick(if depth == 2 { &[1, 2, 2, 3] } else { &[1, 1, 1, 2] }) {
            let (relation, is_derived) = self.relation(depth, outer);
            self.aliases += 1;
            let (alias, before) = (format!("x{}", self.aliases), columns.all.clone());
            let of_table = [format!("{alias}.a"), format!("{alias}.b")];
            columns.plain.extend_from_slice(&of_table[..2 - usize::from(is_derived)]);
            columns.all.extend_from_slice(&of_table);
            let kinds = [
                "JOIN",
                "JOIN",
                "JOIN",
                "JOIN",
                "CROSS JOIN",
                "LEFT JOIN",
                "LEFT JOIN",
                "RIGHT JOIN",
                "FULL JOIN",
            ];
            text += &match self.pick(&kinds[..if self.level == Level::Conjunctive { 5 } else { 9 }])
            {
                _ if at == 0 => format!(" {relation} {alias}"),
                "CROSS JOIN" => format!(" CROSS JOIN {relation} {alias}"),
                join => {
                    let op = if self.below(4) == 0 { self.comparison() } else { "=" };
                    format!(
                        " {join} {relation} {alias} ON {} {op} {}",
                        self.pick(&before),
                        self.pick(&of_table)
                    )
                }
            };
        }
        let mut conditions = Vec::new();
        if !outer.is_empty() && self.below(4) > 0 {
            conditions.push(format!(
                "{} {} {}",
                self.pick(&columns.all),
                self.comparison(),
                self.pick(outer)
            ));
        }
        if self.below(3) <= depth.min(1) {
            conditions.push(self.condition(depth, &columns.all, outer));
        }
        if !conditions.is_empty() {
            text += &format!(" WHERE {}", conditions.join(" AND "));
        }
        (text, columns)
    }

    /// Something with the columns `a` and `b`, and whether `b` comes from an aggregate.
    fn relation(&mut self, depth: usize, outer: &[String]) -> (String, bool) {
        if depth == 0 || !outer.is_empty() || self.below(4) > 0 {
            return (self.pick(&TABLES).into(), false);
        }
        let select = |generator: &mut Self| {
            let (source, columns) = generator.source(depth - 1, &[]);
            format!(
                "{} AS a, {} AS b {source}",
                generator.pick(&columns.plain),
                generator.pick(&columns.plain)
            )
        };
        let operators = ["UNION", "UNION ALL", "EXCEPT", "INTERSECT"];
        match self.below(if self.level == Level::Aggregates { 4 } else { 2 }) {
            0 => (format!("(SELECT {}{})", self.pick(&["", "DISTINCT "]), select(self)), false),
            1 => {
                let operator =
                    self.pick(&operators[..if self.level == Level::Conjunctive { 2 } else { 4 }]);
                (format!("(SELECT {} {operator} SELECT {})", select(self), select(self)), false)
            }
            _ => {
                let (source, columns) = self.source(depth - 1, &[]);
                let (key, value) = (self.pick(&columns.plain), self.whole_aggregate(&columns));
                (format!("(SELECT {key} AS a, {value} AS b {source} GROUP BY {key})"), true)
            }
        }
    }

    fn condition(&mut self, depth: usize, inner: &[String], outer: &[String]) -> String {
        let (visible, column, op) = ([inner, outer].concat(), self.pick(inner), self.comparison());
        let kinds = match self.level {
            _ if depth == 0 => 3,
            Level::Conjunctive => 6,
            Level::Negation => 11,
            Level::Aggregates | Level::Construct(_) => 15,
        };
        let kind = self.below(kinds);
        match kind {
            0 => return format!("({column} {op} {})", self.below(3)),
            1 => return format!("({column} {op} {})", self.pick(&visible)),
            2 => return format!("({column} IS NOT NULL)"),
            3 | 6 => {
                return format!(
                    "({} {} {})",
                    self.condition(depth - 1, inner, outer),
                    self.pick(&["AND", "OR"]),
                    self.condition(depth, inner, outer)
                );
            }
            7 => return format!("(NOT {})", self.condition(depth, inner, outer)),
            _ => {}
        }
        let (source, columns) = self.source(depth - 1, &visible);
        let item = self.pick(&columns.all);
        match kind {
            4 => format!("(EXISTS (SELECT 1 {source}))"),
            5 => format!("({column} IN (SELECT {item} {source}))"),
            8 => format!("(NOT EXISTS (SELECT 1 {source}))"),
            9 => format!("({column} NOT IN (SELECT {item} {source}))"),
            10 => {
                // ANY is true if some comparison is, and ALL false if some is.
                let (word, settles) = self.pick(&[("ANY", "TRUE"), ("ALL", "FALSE")]);
                let ours = format!("{column} {op} {word} (SELECT {item} {source})");
                format!(
                    "(«{ours}¦{settles} IN (SELECT {column} {op} {item} {source})»{})",
                    if word == "ALL" { "«¦ = FALSE»" } else { "" }
                )
            }
            11 => {
                let having = self.whole_aggregate(&columns);
                format!(
                    "(EXISTS (SELECT 1 {source} GROUP BY {} HAVING {having} {op} 1))",
                    self.pick(&columns.plain)
                )
            }
            _ => format!("({column} {op} (SELECT {} {source}))", self.value(&columns)),
        }
    }
}
