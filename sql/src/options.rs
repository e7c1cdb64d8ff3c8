//! Parsing an explanation's option list.

use sqlparser::ast::Expr;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Location, Token, TokenWithSpan};

use crate::{
    Baseline, Change, Dialect, Explain, Factor, Game, Kind, Method, PlayerTable, Players,
    SegmentItems, SyntaxError, Weight, grammar, suggestion,
};

const NAMES: [&str; 25] = [
    "ENDOGENOUS",
    "EXOGENOUS",
    "CHANGE",
    "FACTORS",
    "PREVIOUSLY",
    "OF",
    "TOP",
    "EXACT",
    "METHOD",
    "MAX_NODES",
    "TOLERANCE",
    "PRECISION",
    "MAX_STEPS",
    "BASELINE",
    "DETAILS",
    "BALANCED",
    "MAX_SEGMENTS",
    "MAX_DEPTH",
    "SEED",
    "TUPLES",
    "PLAN",
    "MODELS",
    "POSSIBLE",
    "MISSING",
    "SEMIRING",
];
const FOR_LINEAGE: [&str; 8] =
    ["ENDOGENOUS", "EXOGENOUS", "OF", "MAX_NODES", "PLAN", "MODELS", "POSSIBLE", "SEMIRING"];
const NOT_FOR_PROBABILITY: [&str; 5] = ["CHANGE", "PREVIOUSLY", "TOP", "DETAILS", "MISSING"];
/// An option, and those that cannot go with it.
const CLASHES: [(&str, &[&str]); 5] = [
    (
        "PREVIOUSLY",
        &["ENDOGENOUS", "EXOGENOUS", "FACTORS", "MISSING", "POSSIBLE", "DETAILS", "BALANCED"],
    ),
    ("FACTORS", &["DETAILS", "BALANCED"]),
    ("MISSING", &["ENDOGENOUS", "EXOGENOUS", "CHANGE", "OF", "BASELINE", "DETAILS", "POSSIBLE"]),
    ("POSSIBLE", &["CHANGE"]),
    ("SEMIRING", &["MODELS"]),
];

type Result<T> = std::result::Result<T, SyntaxError>;

/// Reads `( option, … )` into `explain`, and gives the tokens of the query of `PREVIOUSLY`.
pub(crate) fn parse(
    tokens: &[TokenWithSpan],
    explain: &mut Explain,
    dialect: Option<Dialect>,
) -> Result<Vec<TokenWithSpan>> {
    let parser = Parser::new(grammar(dialect)).with_tokens_with_locations(tokens.to_vec());
    let end = tokens.last().map_or(explain.location, |token| token.span.end);
    let mut reader = OptionParser { parser, end, dialect };
    let (mut seen, mut old_query) = (Vec::new(), Vec::new());
    reader.list(|reader| {
        let location = reader.location();
        let fail = |message: String| Err(SyntaxError::new(location, message));
        let word = reader.word("an option")?;
        let Some(name) = NAMES.into_iter().find(|name| name.eq_ignore_ascii_case(&word)) else {
            let (hint, all) = (suggestion(&word, NAMES), NAMES.join(", "));
            let hint = if hint.is_empty() { format!("; the options are {all}") } else { hint };
            return fail(format!("no option `{word}`{hint}"));
        };
        if seen.contains(&name) {
            return fail(format!("{name} is given twice"));
        }
        seen.push(name);
        if seen.contains(&"ENDOGENOUS") && seen.contains(&"EXOGENOUS") {
            return fail("give either ENDOGENOUS or EXOGENOUS, not both".into());
        }
        if seen.contains(&"CHANGE") && seen.iter().any(|option| option.ends_with("GENOUS")) {
            return fail("CHANGE takes the place of ENDOGENOUS and EXOGENOUS".into());
        }
        for (one, others) in CLASHES.into_iter().filter(|clash| seen.contains(&clash.0)) {
            if let Some(other) = others.iter().find(|other| seen.contains(other)) {
                return fail(format!("give either {one} or {other}, not both"));
            }
        }
        match explain.kind {
            Kind::Lineage if !FOR_LINEAGE.contains(&name) => {
                fail(format!("{name} does not apply to EXPLAIN LINEAGE"))
            }
            Kind::Probability if NOT_FOR_PROBABILITY.contains(&name) => {
                fail(format!("{name} does not apply to EXPLAIN PROBABILITY"))
            }
            kind if kind != Kind::Lineage && ["MODELS", "SEMIRING"].contains(&name) => {
                fail(format!("{name} applies only to EXPLAIN LINEAGE"))
            }
            _ if name == "PREVIOUSLY" => reader.bracketed().map(|tokens| old_query = tokens),
            _ => reader.option(name, explain),
        }
    })?;
    explain.previously = !old_query.is_empty();
    if explain.previously {
        explain.players = Players::Only(explain.players.listed().to_vec());
    }
    let tables = explain.players.listed();
    let mut lengths = tables.iter().map(|table| table.each.len()).filter(|&length| length > 0);
    let conflict = if explain.exact && explain.method == Method::Sample {
        "METHOD sample cannot give EXACT values"
    } else if explain.kind == Kind::Influence && explain.method != Method::Auto {
        "METHOD does not apply to EXPLAIN INFLUENCE, which has one way"
    } else if explain.has_weights(true) && (explain.details || explain.kind == Kind::Influence) {
        "PROBABILITY does not apply to DETAILS or EXPLAIN INFLUENCE, which are about the rows as they are"
    } else if explain.has_weights(false) && explain.semiring.is_none() {
        "WEIGHT applies only to EXPLAIN LINEAGE (SEMIRING …)"
    } else if lengths.next().is_some_and(|first| lengths.any(|other| other != first)) {
        "each BY EACH must list as many items as the others"
    } else if tables.iter().filter_map(PlayerTable::lag).any(|lag| Some(lag) != explain.lag()) {
        "all tables with OVER must have the same LAG"
    } else if !explain.factors.is_empty() && !explain.is_change() {
        "FACTORS splits a change, and so needs CHANGE, as in CHANGE (sales FROM year = 2025 TO year = 2026)"
    } else if !explain.factors.is_empty() && tables.iter().any(PlayerTable::is_grouped) {
        "give either FACTORS or BY, not both; for a bridge of each group, add it to the GROUP BY of the outer query"
    } else if explain.previously && (explain.has_segments() || explain.lag().is_some()) {
        "PREVIOUSLY does not go with BY SEGMENTS or OVER; ask for those with the new query alone"
    } else if explain.previously && explain.exact && explain.kind == Kind::Influence {
        "EXPLAIN INFLUENCE with PREVIOUSLY has no fractions; leave out EXACT"
    } else if let Some(conflict) = conflict_in_comparison(explain) {
        conflict
    } else {
        explain.details |= explain.has_segments();
        explain.balanced |= explain.has_segments() && explain.is_change();
        return Ok(old_query);
    };
    Err(SyntaxError::new(explain.location, conflict))
}

/// What does not go with `BALANCED` or `BY SEGMENTS`.
fn conflict_in_comparison(explain: &Explain) -> Option<&'static str> {
    let (tables, has_segments) = (explain.players.listed(), explain.has_segments());
    let is_balanced = explain.balanced || has_segments && explain.is_change();
    Some(if !has_segments && (explain.max_segments.is_some() || explain.max_depth.is_some()) {
        "MAX_SEGMENTS and MAX_DEPTH apply only to BY SEGMENTS"
    } else if !has_segments && !is_balanced {
        return None;
    } else if is_balanced && !(explain.is_change() && tables.iter().any(PlayerTable::is_grouped)) {
        "BALANCED compares groups between two states, and so needs CHANGE with BY, as in CHANGE (sales FROM month = 6 TO month = 7 BY product)"
    } else if !matches!(explain.kind, Kind::Shapley | Kind::Banzhaf) {
        "BALANCED and BY SEGMENTS apply only to EXPLAIN SHAPLEY and BANZHAF"
    } else if has_segments && tables.len() > 1 {
        "with BY SEGMENTS only that one table can be listed; its items can be columns of the tables that it is joined to"
    } else if explain.has_weights(true) || explain.possible || explain.baseline.is_some() {
        "BALANCED and BY SEGMENTS take no PROBABILITY, POSSIBLE or BASELINE"
    } else if is_balanced && (explain.exact || explain.method != Method::Auto) {
        "BALANCED, and so a change BY SEGMENTS, is computed in doubles and in one way; leave out EXACT and METHOD"
    } else {
        return None;
    })
}

struct OptionParser {
    parser: Parser<'static>,
    end: Location,
    dialect: Option<Dialect>,
}

impl OptionParser {
    fn option(&mut self, name: &str, explain: &mut Explain) -> Result<()> {
        match name {
            "ENDOGENOUS" => explain.players = Players::Only(self.list(Self::player_table)?),
            "EXOGENOUS" => explain.players = Players::AllBut(self.list(Self::table)?),
            "CHANGE" => explain.players = Players::Only(self.list(Self::changing_table)?),
            "FACTORS" => explain.factors = self.list(Self::factor)?,
            "OF" if self.parser.parse_keyword(Keyword::EXISTS) => explain.game = Some(Game::Exists),
            "OF" => explain.game = Some(Game::Column(self.sql(Parser::parse_identifier)?)),
            "TOP" => explain.top = Some(self.count()?),
            "MAX_SEGMENTS" => explain.max_segments = Some(self.count()?),
            "MAX_DEPTH" => explain.max_depth = Some(self.count()?),
            "BALANCED" => explain.balanced = self.switch(),
            "METHOD" => explain.method = self.method()?,
            "MAX_NODES" => explain.max_nodes = Some(self.number("a whole number", |_| true)?),
            "SEED" => explain.seed = Some(self.number("a whole number", |_| true)?),
            "MAX_STEPS" => explain.max_steps = Some(self.steps()?),
            "TOLERANCE" => explain.tolerance = Some(self.bound()?),
            "PRECISION" => explain.precision = Some(self.bound()?),
            "BASELINE" => explain.baseline = Some(self.baseline()?),
            "DETAILS" => explain.details = self.switch(),
            "EXACT" => explain.exact = self.switch(),
            "TUPLES" => explain.tuples = self.switch(),
            "PLAN" => explain.plan = self.switch(),
            "POSSIBLE" => explain.possible = self.switch(),
            "SEMIRING" => {
                explain.semiring = Some(self.word("the name of a semiring")?.to_lowercase())
            }
            "MISSING" => {
                let mut all = self.list(|options| options.sql(Parser::parse_expr))?;
                explain.missing = all.pop().map(|condition| (condition.to_string(), condition));
                if !all.is_empty() {
                    return Err(SyntaxError::new(
                        explain.location,
                        "MISSING takes one condition; join several with AND",
                    ));
                }
            }
            _ => explain.models = self.switch(),
        }
        Ok(())
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if !self.parser.consume_token(&Token::LParen) {
            return Err(self.expected("`(`"));
        }
        let mut items = vec![item(self)?];
        while self.parser.consume_token(&Token::Comma) {
            items.push(item(self)?);
        }
        if self.parser.consume_token(&Token::RParen) {
            Ok(items)
        } else {
            Err(self.expected("`,` or `)`"))
        }
    }

    /// What stands between a pair of brackets, which is not nothing.
    fn bracketed(&mut self) -> Result<Vec<TokenWithSpan>> {
        if !self.parser.consume_token(&Token::LParen)
            || self.parser.peek_token_ref().token == Token::RParen
        {
            return Err(self.expected("the old query in brackets"));
        }
        let (mut tokens, mut depth) = (Vec::new(), 0);
        while let Some(next) = self.parser.next_token_no_skip().cloned() {
            match next.token {
                Token::RParen if depth == 0 => return Ok(tokens),
                Token::RParen => depth -= 1,
                Token::LParen => depth += 1,
                _ => {}
            }
            tokens.push(next);
        }
        Err(self.expected("`)`"))
    }

    fn table(&mut self) -> Result<PlayerTable> {
        let name = self.sql(|parser| parser.parse_object_name(false))?;
        let (condition, group, each, segments, change, key, weight) = Default::default();
        Ok(PlayerTable { name, condition, group, each, segments, change, key, weight })
    }

    fn after(&mut self, keyword: Keyword) -> Result<Option<Expr>> {
        self.parser.parse_keyword(keyword).then(|| self.sql(Parser::parse_expr)).transpose()
    }

    fn player_table(&mut self) -> Result<PlayerTable> {
        let table = self.table()?;
        let condition = self.after(Keyword::WHERE)?;
        let mut table = self.groups(PlayerTable { condition, ..table })?;
        let is_probability = self.take_word("PROBABILITY");
        if is_probability || self.take_word("WEIGHT") {
            table.weight = Some(Weight { expr: self.sql(Parser::parse_expr)?, is_probability });
        }
        Ok(table)
    }

    fn groups(&mut self, table: PlayerTable) -> Result<PlayerTable> {
        if !self.parser.parse_keyword(Keyword::BY) {
            return Ok(table);
        }
        // Without a list, `each` and `segments` are the names of columns.
        let has_list = self.parser.peek_nth_token_ref(1).token == Token::LParen;
        if has_list && self.parser.parse_keyword(Keyword::EACH) {
            let each = self.list(|reader| {
                reader.sql(Parser::parse_expr).map(|item| (item.to_string(), item))
            })?;
            Ok(PlayerTable { each, ..table })
        } else if has_list && self.take_word("SEGMENTS") {
            let mut items = SegmentItems::default();
            self.list(|reader| reader.segment_item(&mut items))?;
            Ok(PlayerTable { segments: Some(items), ..table })
        } else {
            Ok(PlayerTable { group: Some(self.sql(Parser::parse_expr)?), ..table })
        }
    }

    /// `* [EXCLUDE (column, …)]`, or an expression. The search combines items anyway, so `(a, b)` is a and b.
    fn segment_item(&mut self, items: &mut SegmentItems) -> Result<()> {
        if self.parser.consume_token(&Token::Mul) {
            let excluded = items.all_but.get_or_insert_default();
            match self.take_word("EXCLUDE") {
                true if self.parser.peek_token_ref().token == Token::LParen => {
                    excluded.extend(self.list(|reader| reader.sql(Parser::parse_identifier))?)
                }
                true => excluded.push(self.sql(Parser::parse_identifier)?),
                false => {}
            }
            return Ok(());
        }
        let parts = match self.sql(Parser::parse_expr)? {
            Expr::Tuple(parts) => parts,
            item => vec![item],
        };
        for part in parts {
            // The text stands before a comparison's operator.
            let text = match part {
                Expr::Identifier(_)
                | Expr::CompoundIdentifier(_)
                | Expr::Function(_)
                | Expr::Nested(_) => part.to_string(),
                _ => format!("({part})"),
            };
            if items.listed.iter().all(|(known, _)| *known != text) {
                items.listed.push((text, part));
            }
        }
        Ok(())
    }

    fn factor(&mut self) -> Result<Factor> {
        let name = self.sql(Parser::parse_identifier)?;
        let has_mix = self.take_word("WITH");
        if has_mix && !self.take_word("MIX") {
            return Err(self.expected("MIX"));
        }
        if ![Token::Comma, Token::RParen].contains(&self.parser.peek_token_ref().token) {
            let advice = "a factor is the bare name of a column; compute it in a subquery, and name it there with AS";
            return Err(SyntaxError::new(self.location(), advice));
        }
        Ok(Factor { name, has_mix })
    }

    fn changing_table(&mut self) -> Result<PlayerTable> {
        let mut table = self.table()?;
        table.change = Some(if self.parser.parse_keyword(Keyword::FROM) {
            Change::Between([self.until_to()?, self.sql(Parser::parse_expr)?].into())
        } else if self.take_word("SINCE") {
            Change::Since(self.table()?.name)
        } else if self.take_word("OVER") {
            let period = self.sql(Parser::parse_expr)?;
            Change::Over(period.into(), if self.take_word("LAG") { self.count()? } else { 1 })
        } else {
            return Err(self.expected("FROM condition TO condition, SINCE table, or OVER period"));
        });
        if self.parser.parse_keyword(Keyword::KEY) {
            table.key =
                self.list(|options| options.sql(Parser::parse_identifier).map(Expr::Identifier))?;
        }
        let (location, table) = (self.location(), self.groups(table)?);
        if table.is_grouped() && (!table.key.is_empty() || self.take_word("KEY")) {
            return Err(SyntaxError::new(location, "give a table either KEY or BY, not both"));
        }
        Ok(table)
    }

    /// The condition before TO, which is taken too. It is parsed by itself, since an interval at
    /// its end would take that word.
    fn until_to(&mut self) -> Result<Expr> {
        let (mut tokens, mut depth) = (Vec::<TokenWithSpan>::new(), 0);
        let is = |token: &TokenWithSpan, keyword| matches!(&token.token, Token::Word(word) if word.keyword == keyword);
        loop {
            let next = self.parser.peek_token();
            let is_pattern = tokens.last().is_some_and(|last| is(last, Keyword::SIMILAR));
            match next.token {
                _ if depth == 0 && is(&next, Keyword::TO) && !is_pattern => break,
                Token::LParen | Token::LBracket => depth += 1,
                Token::RParen | Token::RBracket if depth > 0 => depth -= 1,
                Token::RParen | Token::EOF => {
                    return Err(self.expected("TO and a second condition"));
                }
                _ => {}
            }
            tokens.push(self.parser.next_token());
        }
        tokens.push(TokenWithSpan::new(Token::Comma, self.parser.next_token().span));
        let parser = Parser::new(grammar(self.dialect)).with_tokens_with_locations(tokens);
        let mut inner = Self { parser, end: self.location(), dialect: self.dialect };
        if inner.parser.peek_nth_token_ref(1).token == Token::EOF {
            return Err(SyntaxError::new(inner.location(), "expected a condition before TO"));
        }
        let condition = inner.sql(Parser::parse_expr)?;
        match inner.parser.peek_nth_token_ref(1).token {
            Token::EOF => Ok(condition),
            _ => Err(inner.expected("TO")),
        }
    }

    /// Takes a word that the parser may not know as a keyword.
    fn take_word(&mut self, wanted: &str) -> bool {
        let next = &self.parser.peek_token_ref().token;
        let is_next = matches!(next, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(wanted));
        is_next.then(|| self.parser.advance_token()).is_some()
    }

    fn count(&mut self) -> Result<u64> {
        self.number("a whole number from 1", |&count: &u64| count > 0)
    }

    fn bound(&mut self) -> Result<f64> {
        self.number("a number above 0", |&number: &f64| number > 0.0 && number.is_finite())
    }

    /// It may be written as `1e9`.
    fn steps(&mut self) -> Result<u64> {
        Ok(self.number("a whole number from 1", |&number: &f64| {
            number >= 1.0 && number.fract() == 0.0
        })? as u64)
    }

    fn baseline(&mut self) -> Result<Baseline> {
        if self.parser.parse_keyword(Keyword::ALL) {
            return Ok(Baseline::All);
        }
        let sign = if self.parser.consume_token(&Token::Minus) { -1.0 } else { 1.0 };
        Ok(Baseline::Number(
            sign * self.number("a number or ALL", |number: &f64| number.is_finite())?,
        ))
    }

    fn method(&mut self) -> Result<Method> {
        let location = self.location();
        let word = self.word("a method")?;
        Method::ALL.into_iter().find(|m| m.name().eq_ignore_ascii_case(&word)).ok_or_else(|| {
            let all = Method::ALL.map(Method::name).join(", ");
            SyntaxError::new(location, format!("no method `{word}`; the methods are {all}"))
        })
    }

    /// An option that is on when it stands alone.
    fn switch(&mut self) -> bool {
        let words = [Keyword::TRUE, Keyword::ON, Keyword::FALSE, Keyword::OFF];
        !matches!(self.parser.parse_one_of_keywords(&words), Some(Keyword::FALSE | Keyword::OFF))
    }

    fn number<T: std::str::FromStr>(
        &mut self,
        what: &str,
        valid: impl Fn(&T) -> bool,
    ) -> Result<T> {
        let number = match &self.parser.peek_token_ref().token {
            Token::Number(digits, false) => digits.parse().ok().filter(valid),
            _ => None,
        };
        let number = number.ok_or_else(|| self.expected(what))?;
        self.parser.advance_token();
        Ok(number)
    }

    fn word(&mut self, what: &str) -> Result<String> {
        let word = match &self.parser.peek_token_ref().token {
            Token::Word(word) => word.value.clone(),
            Token::SingleQuotedString(text) => text.clone(),
            _ => return Err(self.expected(what)),
        };
        self.parser.advance_token();
        Ok(word)
    }

    fn sql<T>(
        &mut self,
        parse: impl FnOnce(&mut Parser<'static>) -> std::result::Result<T, ParserError>,
    ) -> Result<T> {
        parse(&mut self.parser).map_err(|error| SyntaxError::from_parser(&error, self.end))
    }

    fn location(&self) -> Location {
        let next = self.parser.peek_token_ref();
        if next.token == Token::EOF { self.end } else { next.span.start }
    }

    fn expected(&self, what: &str) -> SyntaxError {
        let found = match &self.parser.peek_token_ref().token {
            Token::EOF => "the end of the statement".into(),
            token => format!("`{token}`"),
        };
        SyntaxError::new(self.location(), format!("expected {what}, found {found}"))
    }
}
