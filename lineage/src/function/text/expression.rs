//! Expressions: `!` binds tightest, then `&`, then `|`. `#` starts a comment.

use rustc_hash::FxHashMap;

use super::quoted;
use crate::function::{MAX_VARIABLES, Names};
use crate::{Error, Formula, Function, Node, Result};

const MAX_NESTING: usize = 10_000;

/// Whether a name may have this character without quotes.
pub(super) fn is_bare(character: char) -> bool {
    character.is_alphanumeric() || matches!(character, '_' | ':' | '.')
}

/// An open parenthesis, or the whole expression.
#[derive(Default)]
struct Group {
    negated: bool,
    line: usize,
    alternatives: Vec<Node>,
    factors: Vec<Node>,
}

impl Group {
    fn close(mut self, formula: &mut Formula) -> Node {
        self.alternatives.push(formula.and(self.factors));
        formula.or(self.alternatives).negate_if(self.negated)
    }
}

/// Variables are numbered in the order in which they first appear.
pub(super) fn parse(text: &str) -> Result<Function> {
    let mut lexer = Lexer { rest: text, line: 1, token_line: 1 };
    let (mut formula, mut numbers, mut names) = (Formula::new(), FxHashMap::default(), Vec::new());
    let (mut group, mut outer) = (Group::default(), Vec::new());
    let (mut wants_operand, mut negated) = (true, false);
    loop {
        let token = lexer.next()?;
        let line = lexer.token_line;
        let operand = match (token, wants_operand) {
            (Token::Symbol('!'), true) => {
                negated = !negated;
                continue;
            }
            (Token::Symbol('('), true) if outer.len() == MAX_NESTING => {
                return Err(Error::syntax(
                    line,
                    format!("parentheses nest deeper than {MAX_NESTING}"),
                ));
            }
            (Token::Symbol('('), true) => {
                let inner =
                    Group { negated: std::mem::take(&mut negated), line, ..Group::default() };
                outer.push(std::mem::replace(&mut group, inner));
                continue;
            }
            (Token::Constant(value), true) => Node::constant(value),
            (Token::Name(name), true) => *numbers.entry(name).or_insert_with_key(|name| {
                names.push(name.clone());
                Node::variable(names.len() as u32 - 1)
            }),
            (Token::Symbol(operator @ ('&' | '|')), false) => {
                if operator == '|' {
                    group.alternatives.push(formula.and(group.factors.drain(..)));
                }
                wants_operand = true;
                continue;
            }
            (Token::Symbol(')'), false) => {
                let enclosing =
                    outer.pop().ok_or(Error::syntax(line, "this `)` closes nothing"))?;
                std::mem::replace(&mut group, enclosing).close(&mut formula)
            }
            (Token::End, false) if outer.is_empty() => break,
            (Token::End, false) => return Err(Error::syntax(group.line, "a `(` is never closed")),
            (token, _) => {
                let wanted =
                    if wants_operand { "a variable, 0, 1, `!` or `(`" } else { "`&`, `|` or `)`" };
                return Err(Error::syntax(
                    line,
                    format!("expected {wanted}, found {}", token.shown()),
                ));
            }
        };
        if names.len() > MAX_VARIABLES {
            return Err(Error::syntax(line, format!("more than {MAX_VARIABLES} variables")));
        }
        group.factors.push(operand.negate_if(std::mem::take(&mut negated)));
        wants_operand = false;
    }
    let root = group.close(&mut formula);
    Ok(Function { names: Names::Given(names.into()), ..Function::unnamed(formula, root, 0) })
}

enum Token {
    Name(String),
    Constant(bool),
    Symbol(char),
    End,
}

impl Token {
    fn shown(&self) -> String {
        match self {
            Self::Name(name) => quoted(name),
            Self::Constant(value) => format!("`{}`", u8::from(*value)),
            Self::Symbol(symbol) => quoted(&symbol.to_string()),
            Self::End => "the end".into(),
        }
    }
}

struct Lexer<'a> {
    rest: &'a str,
    line: usize,
    /// The line of the last token that was not the end.
    token_line: usize,
}

impl<'a> Lexer<'a> {
    fn next(&mut self) -> Result<Token> {
        self.take_while(char::is_whitespace);
        while self.rest.starts_with('#') {
            self.take_while(|character| character != '\n');
            self.take_while(char::is_whitespace);
        }
        let Some(first) = self.rest.chars().next() else { return Ok(Token::End) };
        self.token_line = self.line;
        Ok(match self.take_while(is_bare) {
            "" if first == '"' => Token::Name(self.quoted_name()?),
            "" => {
                self.rest = &self.rest[first.len_utf8()..];
                Token::Symbol(first)
            }
            "0" => Token::Constant(false),
            "1" => Token::Constant(true),
            name => Token::Name(name.into()),
        })
    }

    /// A name in double quotes, in which two of them stand for one.
    fn quoted_name(&mut self) -> Result<String> {
        let mut pieces = Vec::new();
        while let Some(inside) = self.rest.strip_prefix('"') {
            self.rest = inside;
            pieces.push(self.take_while(|character| character != '"'));
            let unclosed = || Error::syntax(self.token_line, "a quoted name is never closed");
            self.rest = self.rest.strip_prefix('"').ok_or_else(unclosed)?;
        }
        Ok(pieces.join("\""))
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let (taken, rest) =
            self.rest.split_at(self.rest.find(|c| !wanted(c)).unwrap_or(self.rest.len()));
        self.line += taken.matches('\n').count();
        self.rest = rest;
        taken
    }
}
