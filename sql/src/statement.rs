//! Statements as tokens, and the explanations within them.

use std::collections::HashSet;

use sqlparser::ast::Ident;
use sqlparser::dialect::GenericDialect;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan, Tokenizer, Word};

use crate::{
    Dialect, Explain, Kind, MAX_SCRIPT, SyntaxError, dialect, limits, nests, options, suggestion,
};

/// No SQL text can quote a name with this character, so no alias of a user's passes for a marker.
const MARKER_QUOTE: char = '[';
const MARKER: &str = "explanation]";
const QUERY_STARTS: [Keyword; 5] =
    [Keyword::SELECT, Keyword::WITH, Keyword::VALUES, Keyword::FROM, Keyword::EXPLAIN];
const KINDS: [(&str, Kind); 5] = [
    ("SHAPLEY", Kind::Shapley),
    ("BANZHAF", Kind::Banzhaf),
    ("LINEAGE", Kind::Lineage),
    ("INFLUENCE", Kind::Influence),
    ("PROBABILITY", Kind::Probability),
];
/// Explanations within explanations are refused later; this only bounds the recursion here.
const MAX_NESTING: usize = 16;

/// One statement of a script, not yet parsed.
#[derive(Debug, Clone)]
pub struct Statement {
    /// Never empty. Spaces and comments are kept, since some syntax depends on them.
    tokens: Vec<TokenWithSpan>,
    text: String,
    /// That in which the text became the tokens.
    dialect: Option<Dialect>,
    /// The texts that it is put together from, each with its place. None once it has been given parameters.
    parts: Option<Vec<(String, Location)>>,
    /// The statements that made the views beneath it, where their text is needed. Their tokens count as its own.
    views: Vec<Self>,
}

/// A statement in which each explanation is a marked subquery.
#[derive(Debug)]
#[non_exhaustive]
pub struct Lowered {
    /// Ordinary SQL.
    pub tokens: Vec<TokenWithSpan>,
    /// The explanations, in the order of their markers' numbers.
    pub explanations: Vec<Explain>,
    /// Where their queries are among the tokens, inner ones first.
    pub queries: Vec<std::ops::Range<usize>>,
}

/// Cuts a script at its semicolons. Empty statements are dropped.
pub fn split(script: &str) -> Result<Vec<Statement>, SyntaxError> {
    split_in(script, None)
}

/// The same for a script that starts in a dialect. It may change that with `SET dialect`.
pub fn split_in(script: &str, dialect: Option<Dialect>) -> Result<Vec<Statement>, SyntaxError> {
    let script = script.strip_prefix('\u{feff}').unwrap_or(script);
    if script.len() > MAX_SCRIPT {
        let cause = format!(
            "the script is longer than the limit of {} MiB; put its data in a file",
            MAX_SCRIPT >> 20
        );
        return Err(SyntaxError::new(Location::new(1, 1), cause));
    }
    split_from(script, Location::new(1, 1), dialect)
}

/// `script` stands at `start` in a longer text.
fn split_from(
    mut script: &str,
    mut start: Location,
    mut dialect: Option<Dialect>,
) -> Result<Vec<Statement>, SyntaxError> {
    let mut all = Vec::new();
    loop {
        let (statements, rest) = split_until_set(script, start, dialect)?;
        dialect = statements
            .last()
            .and_then(Statement::sets_dialect)
            .and_then(Result::ok)
            .unwrap_or(dialect);
        all.extend(statements);
        let Some(rest) = rest else { return Ok(all) };
        (script, start) = rest;
    }
}

/// What is left of a script, and where that starts.
type Rest<'a> = Option<(&'a str, Location)>;

/// The statements up to the first that sets the dialect, since what follows may have other quotes.
fn split_until_set(
    script: &str,
    start: Location,
    dialect: Option<Dialect>,
) -> Result<(Vec<Statement>, Rest<'_>), SyntaxError> {
    let placed = |Location { line, column }| {
        Location::new(
            line + start.line - 1,
            if line == 1 { column + start.column - 1 } else { column },
        )
    };
    let (tokens, error) = dialect::tokens(script, dialect);
    // The tokenizer counts lines and characters. Statements come in order, so one pass finds them.
    let (mut here, mut rest) = (Location::new(1, 1), script.chars());
    let mut offset = |wanted: Location| {
        while here < wanted
            && let Some(passed) = rest.next()
        {
            here = if passed == '\n' {
                Location::new(here.line + 1, 1)
            } else {
                Location::new(here.line, here.column + 1)
            };
        }
        script.len() - rest.as_str().len()
    };
    let mut statements = Vec::new();
    for tokens in tokens.split(|token| token.token == Token::SemiColon) {
        let (Some(first), Some(last)) =
            (tokens.iter().position(counts), tokens.iter().rposition(counts))
        else {
            continue;
        };
        let (tokens, span) =
            (&tokens[first..=last], Span::new(tokens[first].span.start, tokens[last].span.end));
        let (from, to) = (offset(span.start), offset(span.end));
        let moved = |token: &TokenWithSpan| {
            TokenWithSpan::new(
                token.token.clone(),
                Span::new(placed(token.span.start), placed(token.span.end)),
            )
        };
        let text = script[from..to].to_owned();
        let parts = Some(vec![(text.clone(), placed(span.start))]);
        statements.push(Statement {
            tokens: tokens.iter().map(moved).collect(),
            text,
            dialect,
            parts,
            views: Vec::new(),
        });
        if dialect::set_by(tokens).is_some() {
            return Ok((statements, Some((&script[to..], placed(span.end)))));
        }
    }
    error.map_or(Ok((statements, None)), |error| {
        Err(SyntaxError::new(placed(error.location), error.message))
    })
}

/// The number of the explanation whose query has this alias.
pub fn marked_explanation(alias: &Ident) -> Option<usize> {
    alias
        .value
        .strip_prefix(MARKER)
        .filter(|_| alias.quote_style == Some(MARKER_QUOTE))?
        .parse()
        .ok()
}

impl Statement {
    /// Where the statement starts and ends in its script.
    pub fn span(&self) -> Span {
        Span::union_iter(self.tokens.iter().map(|token| token.span))
    }

    /// The statement as it was written.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The dialect that it is read in.
    pub fn dialect(&self) -> Option<Dialect> {
        self.dialect
    }

    /// If it is `SET dialect` or `RESET dialect`: the dialect from there on.
    pub fn sets_dialect(&self) -> Option<Result<Option<Dialect>, String>> {
        dialect::set_by(&self.tokens)
    }

    /// The same text, read in another dialect.
    pub fn in_dialect(&self, dialect: Option<Dialect>) -> Result<Self, SyntaxError> {
        let Some(parts) = self.parts.as_ref().filter(|_| dialect != self.dialect) else {
            return Ok(Self { dialect, ..self.clone() });
        };
        let mut tokens = Vec::new();
        for (text, start) in parts {
            match &mut split_from(text, *start, dialect)?[..] {
                [only] => tokens.append(&mut only.tokens),
                _ => {
                    return Err(SyntaxError::new(
                        *start,
                        "in this dialect the text is not one statement",
                    ));
                }
            }
        }
        Ok(Self { tokens, dialect, ..self.clone() })
    }

    /// Whether the whole statement is an explanation that gives values.
    pub fn gives_values(&self) -> bool {
        let kind = self.tokens.split_first().map(|(first, rest)| explanation_kind(first, rest));
        matches!(kind, Some(Ok(Some((Kind::Shapley | Kind::Banzhaf | Kind::Influence, _)))))
    }

    /// Its options, if the whole statement is an explanation.
    pub fn as_explanation(&self) -> Option<Explain> {
        let (first, rest) = self.tokens.split_first()?;
        explanation_kind(first, rest).ok()??;
        self.lower()
            .ok()?
            .explanations
            .into_iter()
            .find(|explain| explain.location == first.span.start)
    }

    /// Continues the statement with another, whose tokens keep their places in its own text.
    pub fn append(&mut self, rest: Self) {
        self.tokens.extend(rest.tokens);
        self.text.extend(["\n", &rest.text]);
        self.parts = self.parts.take().zip(rest.parts).map(|(first, rest)| [first, rest].concat());
    }

    /// If the whole statement is an explanation with options: its query.
    pub fn explained_query(&self) -> Option<Self> {
        let (first, rest) = self.tokens.split_first()?;
        let (_, rest) =
            explanation_kind(first, rest).ok()?.filter(|(_, rest)| starts_options(rest))?;
        let tokens = rest.get(2 + unmatched_close(&rest[1..])..)?.to_vec();
        Some(Self { tokens, parts: None, ..self.clone() })
    }

    /// The same, with the statements that made the views beneath it.
    #[must_use]
    pub fn with_views(self, views: Vec<Self>) -> Self {
        Self { views, ..self }
    }

    /// Those statements.
    pub fn views(&self) -> &[Self] {
        &self.views
    }

    /// The statement's tokens.
    pub fn tokens(&self) -> impl Iterator<Item = &Token> {
        let of_views = self.views.iter().flat_map(|view| &view.tokens);
        self.tokens.iter().chain(of_views).map(|token| &token.token)
    }

    /// Its words and strings, in lower case. Whatever it names is among them.
    pub fn words(&self) -> HashSet<String> {
        let word = |token: &Token| match token {
            Token::Word(word) => Some(word.value.to_lowercase()),
            Token::SingleQuotedString(text) => Some(text.to_lowercase()),
            _ => None,
        };
        self.tokens().filter_map(word).collect()
    }

    /// The statement's tokens, for a pass that respells names.
    pub fn tokens_mut(&mut self) -> impl Iterator<Item = &mut Token> {
        let of_views = self.views.iter_mut().flat_map(|view| &mut view.tokens);
        self.tokens.iter_mut().chain(of_views).map(|token| &mut token.token)
    }

    /// Those of its words that may be names.
    pub fn names_mut(&mut self) -> impl Iterator<Item = &mut Word> {
        let of_views =
            self.views.iter_mut().flat_map(|view| dialect::names(&mut view.tokens, view.dialect));
        dialect::names(&mut self.tokens, self.dialect).chain(of_views)
    }

    /// Puts a literal in the place of each of `?`, `$1` and `$name`. `literal` is given what follows the
    /// `$`, or nothing. Its text is read by itself, and so cannot reach into the statement's.
    pub fn fill(
        &mut self,
        mut literal: impl FnMut(&str) -> Option<String>,
    ) -> Result<(), SyntaxError> {
        let mut filled: Vec<TokenWithSpan> = Vec::new();
        for token in std::mem::take(&mut self.tokens) {
            let Token::Placeholder(name) = &token.token else {
                filled.push(token);
                continue;
            };
            let fault = |cause: String| SyntaxError::new(token.span.start, cause);
            let text = literal(&name[1..])
                .ok_or_else(|| fault(format!("no value is given for the parameter {name}")))?;
            // There a text would name a table or a file.
            let names_table = |token: &TokenWithSpan| {
                ["FROM", "JOIN", "SINCE", "TO"].contains(&&*token.token.to_string().to_uppercase())
            };
            let is_exposed = text.starts_with('\'')
                && filled.iter().rfind(|token| counts(token)).is_some_and(names_table);
            let text = if is_exposed { format!("CAST({text} AS TEXT)") } else { text };
            let tokens = Tokenizer::new(&GenericDialect, &text)
                .tokenize()
                .map_err(|error| fault(error.message))?;
            filled.extend(tokens.into_iter().map(|part| TokenWithSpan::new(part, token.span)));
        }
        (self.tokens, self.parts) = (filled, None);
        Ok(())
    }

    /// Parses the explanations' options, and leaves the rest to a parser of ordinary SQL.
    pub fn lower(&self) -> Result<Lowered, SyntaxError> {
        limits::check(&self.tokens)?;
        let mut lowered =
            Lowered { tokens: Vec::new(), explanations: Vec::new(), queries: Vec::new() };
        lowered.append(&self.tokens, 0, self.dialect)?;
        nests::check(&lowered.tokens, self.dialect)?;
        Ok(lowered)
    }
}

impl Lowered {
    fn append(
        &mut self,
        mut tokens: &[TokenWithSpan],
        nesting: usize,
        dialect: Option<Dialect>,
    ) -> Result<(), SyntaxError> {
        while let Some((first, rest)) = tokens.split_first() {
            let Some((kind, rest)) = explanation_kind(first, rest)? else {
                self.tokens.push(first.clone());
                self.drop_interval_precision();
                tokens = rest;
                continue;
            };
            if nesting == MAX_NESTING {
                return Err(SyntaxError::new(
                    first.span.start,
                    "the statement is nested too deeply",
                ));
            }
            // An explanation runs to the parenthesis that encloses it, or to the end.
            let (mut query, after) = rest.split_at(unmatched_close(rest));
            let (mut explain, mut old_query) = (Explain::new(kind, first.span.start), Vec::new());
            if starts_options(query) {
                let length = (2 + unmatched_close(&query[1..])).min(query.len());
                old_query = options::parse(&query[..length], &mut explain, dialect)?;
                query = skip_space(&query[length..]);
            }
            if !starts_query(query) {
                let end = tokens[tokens.len() - after.len() - 1].span.end;
                let location: Location = query.first().map_or(end, |token| token.span.start);
                return Err(SyntaxError::new(location, "expected a query to explain"));
            }
            if let Some(start) =
                skip_space(&old_query).first().filter(|_| !starts_query(&old_query))
            {
                return Err(SyntaxError::new(start.span.start, "expected the old query"));
            }
            let marker = format!("{MARKER}{}", self.explanations.len());
            self.explanations.push(explain);
            let word = Token::make_keyword;
            let select_from = || [word("SELECT"), Token::Mul, word("FROM"), Token::LParen];
            self.insert(select_from(), first.span);
            if old_query.is_empty() {
                self.append_query(query, nesting, dialect)?;
            } else {
                self.insert(select_from(), first.span);
                self.append_query(query, nesting, dialect)?;
                self.insert([Token::RParen, Token::Comma, Token::LParen], first.span);
                self.append_query(&old_query, nesting, dialect)?;
                self.insert([Token::RParen], first.span);
            }
            let end = self.tokens.last().map_or(first.span.end, |token| token.span.end);
            let alias = Token::make_word(&marker, Some(MARKER_QUOTE));
            self.insert([Token::RParen, word("AS"), alias], Span::new(end, end));
            tokens = after;
        }
        Ok(())
    }

    fn append_query(
        &mut self,
        query: &[TokenWithSpan],
        nesting: usize,
        dialect: Option<Dialect>,
    ) -> Result<(), SyntaxError> {
        let start = self.tokens.len();
        self.append(query, nesting + 1, dialect)?;
        self.queries.push(start..self.tokens.len());
        Ok(())
    }

    /// Takes the `(3)` from a final `INTERVAL '90' DAY (3)`. It only bounds the digits, and
    /// DataFusion rejects it.
    fn drop_interval_precision(&mut self) {
        use Token::{LParen, Number, RParen, SingleQuotedString, Word};
        if self.tokens.last().is_none_or(|last| last.token != RParen) {
            return;
        }
        let last = self.tokens.iter().enumerate().rev().filter(|(_, token)| counts(token));
        let last: Vec<_> = last.map(|(at, token)| (at, &token.token)).take(6).collect();
        if let [
            (_, RParen),
            (_, Number(..)),
            (open, LParen),
            (_, Word(_)),
            (_, SingleQuotedString(_)),
            (_, Word(word)),
        ] = last[..]
            && word.keyword == Keyword::INTERVAL
        {
            self.tokens.truncate(open);
        }
    }

    fn insert(&mut self, tokens: impl IntoIterator<Item = Token>, span: Span) {
        self.tokens.extend(tokens.into_iter().map(|token| TokenWithSpan::new(token, span)));
    }
}

/// If an explanation starts at `first`: its kind, and what follows that word.
fn explanation_kind<'a>(
    first: &TokenWithSpan,
    rest: &'a [TokenWithSpan],
) -> Result<Option<(Kind, &'a [TokenWithSpan])>, SyntaxError> {
    if keyword(first) != Some(Keyword::EXPLAIN) {
        return Ok(None);
    }
    let Some((second, rest)) = skip_space(rest).split_first() else { return Ok(None) };
    let (Token::Word(word), rest) = (&second.token, skip_space(rest)) else { return Ok(None) };
    let named = KINDS.iter().find(|(name, _)| name.eq_ignore_ascii_case(&word.value));
    if let Some(&(_, kind)) = named.filter(|_| word.quote_style.is_none()) {
        return Ok(Some((kind, rest)));
    }
    let hint = suggestion(&word.value, KINDS.map(|(name, _)| name));
    if word.keyword == Keyword::NoKeyword
        && !hint.is_empty()
        && (starts_query(rest) || starts_options(rest))
    {
        return Err(SyntaxError::new(
            second.span.start,
            format!("there is no EXPLAIN {word}{hint}"),
        ));
    }
    Ok(None)
}

fn counts(token: &TokenWithSpan) -> bool {
    !matches!(token.token, Token::Whitespace(_))
}

fn skip_space(tokens: &[TokenWithSpan]) -> &[TokenWithSpan] {
    &tokens[tokens.iter().position(counts).unwrap_or(tokens.len())..]
}

fn keyword(token: &TokenWithSpan) -> Option<Keyword> {
    if let Token::Word(word) = &token.token { Some(word.keyword) } else { None }
}

fn starts_query(tokens: &[TokenWithSpan]) -> bool {
    let first = tokens.iter().find(|token| counts(token) && token.token != Token::LParen);
    first.and_then(keyword).is_some_and(|keyword| QUERY_STARTS.contains(&keyword))
}

fn starts_options(tokens: &[TokenWithSpan]) -> bool {
    tokens.first().is_some_and(|token| token.token == Token::LParen) && !starts_query(tokens)
}

/// The position of the first `)` that no `(` among these tokens opens, or their number.
fn unmatched_close(tokens: &[TokenWithSpan]) -> usize {
    let mut depth = 0isize;
    let closes = |token: &TokenWithSpan| {
        depth +=
            isize::from(token.token == Token::LParen) - isize::from(token.token == Token::RParen);
        depth < 0
    };
    tokens.iter().position(closes).unwrap_or(tokens.len())
}
