//! Parsing an explanation's option list.

use sqlparser::dialect::GenericDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Location, Token, TokenWithSpan};

use crate::{Baseline, Explain, Game, Kind, Method, PlayerTable, Players, SyntaxError, suggestion};

const NAMES: [&str; 16] = [
    "ENDOGENOUS",
    "EXOGENOUS",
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
    "SEED",
    "TUPLES",
    "PLAN",
    "MODELS",
];
const FOR_LINEAGE: [&str; 6] = ["ENDOGENOUS", "EXOGENOUS", "OF", "MAX_NODES", "PLAN", "MODELS"];

type Result<T> = std::result::Result<T, SyntaxError>;

/// Reads `( option, … )` into `explain`.
pub(crate) fn parse(tokens: &[TokenWithSpan], explain: &mut Explain) -> Result<()> {
    let parser = Parser::new(&GenericDialect).with_tokens_with_locations(tokens.to_vec());
    let end = tokens.last().map_or(explain.location, |token| token.span.end);
    let mut reader = Reader { parser, end };
    let mut seen = Vec::new();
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
        match explain.kind {
            Kind::Lineage if !FOR_LINEAGE.contains(&name) => {
                fail(format!("{name} does not apply to EXPLAIN LINEAGE"))
            }
            Kind::Shapley | Kind::Banzhaf | Kind::Influence if name == "MODELS" => {
                fail("MODELS applies only to EXPLAIN LINEAGE".into())
            }
            _ => reader.option(name, explain),
        }
    })?;
    let (Players::Only(tables) | Players::AllBut(tables)) = &explain.players;
    let mut lengths = tables.iter().map(|table| table.each.len()).filter(|&length| length > 0);
    let conflict = if explain.exact && explain.method == Method::Sample {
        "METHOD sample cannot give EXACT values"
    } else if explain.kind == Kind::Influence && explain.method != Method::Auto {
        "METHOD does not apply to EXPLAIN INFLUENCE, which has one way"
    } else if lengths.next().is_some_and(|first| lengths.any(|other| other != first)) {
        "each BY EACH must list as many items as the others"
    } else {
        return Ok(());
    };
    Err(SyntaxError::new(explain.location, conflict))
}

struct Reader {
    parser: Parser<'static>,
    end: Location,
}

impl Reader {
    fn option(&mut self, name: &str, explain: &mut Explain) -> Result<()> {
        match name {
            "ENDOGENOUS" => explain.players = Players::Only(self.list(Self::player_table)?),
            "EXOGENOUS" => explain.players = Players::AllBut(self.list(Self::table)?),
            "OF" if self.parser.parse_keyword(Keyword::EXISTS) => explain.game = Some(Game::Exists),
            "OF" => explain.game = Some(Game::Column(self.sql(Parser::parse_identifier)?)),
            "TOP" => explain.top = Some(self.number("a whole number from 1", |&k: &u64| k > 0)?),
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

    fn table(&mut self) -> Result<PlayerTable> {
        let name = self.sql(|parser| parser.parse_object_name(false))?;
        Ok(PlayerTable { name, condition: None, group: None, each: Vec::new() })
    }

    fn player_table(&mut self) -> Result<PlayerTable> {
        let table = self.table()?;
        let after = |reader: &mut Self, keyword| {
            reader.parser.parse_keyword(keyword).then(|| reader.sql(Parser::parse_expr)).transpose()
        };
        let condition = after(self, Keyword::WHERE)?;
        // Without a list, `each` is the name of a column.
        if self.parser.peek_nth_token_ref(2).token == Token::LParen
            && self.parser.parse_keywords(&[Keyword::BY, Keyword::EACH])
        {
            let each = self.list(|reader| {
                reader.sql(Parser::parse_expr).map(|item| (item.to_string(), item))
            })?;
            return Ok(PlayerTable { condition, each, ..table });
        }
        Ok(PlayerTable { condition, group: after(self, Keyword::BY)?, ..table })
    }

    fn bound(&mut self) -> Result<f64> {
        self.number("a number above 0", |&own: &f64| own > 0.0 && own.is_finite())
    }

    /// It may be written as `1e9`.
    fn steps(&mut self) -> Result<u64> {
        Ok(self.number("a whole number from 1", |&own: &f64| own >= 1.0 && own.fract() == 0.0)?
            as u64)
    }

    fn baseline(&mut self) -> Result<Baseline> {
        if self.parser.parse_keyword(Keyword::ALL) {
            return Ok(Baseline::All);
        }
        let sign = if self.parser.consume_token(&Token::Minus) { -1.0 } else { 1.0 };
        Ok(Baseline::Number(sign * self.number("a number or ALL", |own: &f64| own.is_finite())?))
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
