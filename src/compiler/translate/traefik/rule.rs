//! Traefik's rule syntax, such as ``Host(`a.example`) && (Path(`/x`) || Path(`/y`))``.

use std::rc::Rc;

/// Each of its terms can repeat most of a rule.
const MAX_RULE_BYTES: usize = 64 * 1024;
const MAX_TERMS: usize = 256;
const MAX_MATCHERS: usize = 32;
const MAX_NESTING: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Matcher<'a> {
    pub name: &'a str,
    pub arguments: Rc<[&'a str]>,
    pub is_negated: bool,
}

/// Matchers that must all hold.
pub type Term<'a> = Vec<Matcher<'a>>;

/// The terms of which one must hold. `None` if the rule does not parse or is too large.
pub fn parse(rule: &str) -> Option<Vec<Term<'_>>> {
    if rule.len() > MAX_RULE_BYTES {
        return None;
    }
    let mut rest = Rest(rule);
    let terms = rest.any(0)?;
    rest.0.trim().is_empty().then_some(terms)
}

fn both<'a>(left: &[Term<'a>], right: &[Term<'a>]) -> Option<Vec<Term<'a>>> {
    let pairs = left
        .iter()
        .flat_map(|one| right.iter().map(move |other| [&one[..], other].concat()));
    let terms: Vec<_> = pairs.take(MAX_TERMS + 1).collect();
    (terms.len() <= MAX_TERMS && terms.iter().all(|term| term.len() <= MAX_MATCHERS))
        .then_some(terms)
}

/// By De Morgan's laws.
fn negation(terms: Vec<Term<'_>>) -> Option<Vec<Term<'_>>> {
    terms
        .into_iter()
        .try_fold(vec![Vec::new()], |so_far, term| {
            both(
                &so_far,
                &Vec::from_iter(term.into_iter().map(|it| {
                    vec![Matcher {
                        is_negated: !it.is_negated,
                        ..it
                    }]
                })),
            )
        })
}

struct Rest<'a>(&'a str);

impl<'a> Rest<'a> {
    fn eat(&mut self, token: &str) -> bool {
        self.0
            .trim_start()
            .strip_prefix(token)
            .map(|rest| self.0 = rest)
            .is_some()
    }

    fn any(&mut self, nesting: usize) -> Option<Vec<Term<'a>>> {
        let mut terms = self.all(nesting)?;
        while terms.len() <= MAX_TERMS && self.eat("||") {
            terms.extend(self.all(nesting)?);
        }
        (terms.len() <= MAX_TERMS).then_some(terms)
    }

    fn all(&mut self, nesting: usize) -> Option<Vec<Term<'a>>> {
        let mut terms = self.one(nesting)?;
        while self.eat("&&") {
            terms = both(&terms, &self.one(nesting)?)?;
        }
        Some(terms)
    }

    fn one(&mut self, nesting: usize) -> Option<Vec<Term<'a>>> {
        if nesting > MAX_NESTING {
            return None;
        }
        if self.eat("!") {
            return negation(self.one(nesting + 1)?);
        }
        if self.eat("(") {
            let terms = self.any(nesting + 1)?;
            return self.eat(")").then_some(terms);
        }
        let (name, rest) = self.0.split_once('(')?;
        let name = name.trim();
        if name.is_empty() || !name.chars().all(char::is_alphabetic) {
            return None;
        }
        self.0 = rest;
        let mut arguments = vec![self.argument()?];
        while arguments.len() <= MAX_TERMS && self.eat(",") {
            arguments.push(self.argument()?);
        }
        let term = |arguments: Vec<&'a str>| {
            vec![Matcher {
                name,
                arguments: arguments.into(),
                is_negated: false,
            }]
        };
        // In version 2, several hosts, paths or methods are alternatives.
        let is_list = [
            "Host",
            "HostHeader",
            "HostRegexp",
            "Path",
            "PathPrefix",
            "Method",
            "ClientIP",
        ]
        .contains(&name);
        let terms = if is_list {
            arguments.into_iter().map(|one| term(vec![one])).collect()
        } else {
            vec![term(arguments)]
        };
        self.eat(")").then_some(terms)
    }

    fn argument(&mut self) -> Option<&'a str> {
        let quote = ["`", "\""].into_iter().find(|quote| self.eat(quote))?;
        let (argument, rest) = self.0.split_once(quote)?;
        self.0 = rest;
        // Between double quotes, Go reads escapes.
        (quote == "`" || !argument.contains('\\')).then_some(argument)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_is_read_as_alternatives_or_not_at_all() {
        let terms = parse("Host(`a`,`b`) && (Path(\"/x\") || !Method(`GET`))").unwrap();
        let last = terms.last().unwrap().last().unwrap();
        assert_eq!(
            (terms[0][1].name, &terms[0][1].arguments[..]),
            ("Path", &["/x"][..])
        );
        assert_eq!((last.name, last.is_negated), ("Method", true));
        let huge = ["(Path(`/a`) || Path(`/b`))"; 30].join(" && ");
        for bad in [
            "",
            "Host(a)",
            "Host(`a`) &&",
            "Host(`a`) Path(`/`)",
            &"(".repeat(10_000),
            &huge,
        ] {
            assert_eq!(parse(bad), None);
        }
    }
}
