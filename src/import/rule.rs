//! Traefik's rule syntax, such as ``Host(`a.example`) && (Path(`/x`) || Path(`/y`))``.

const MAX_TERMS: usize = 256;
const MAX_MATCHERS: usize = 32;
const MAX_NESTING: usize = 16;

/// A matcher's name and one argument. A negation is the name `!`.
pub type Matcher<'a> = (&'a str, &'a str);
/// Matchers that must all hold.
pub type Term<'a> = Vec<Matcher<'a>>;

/// The terms of which one must hold. `None` if the rule does not parse or is too large.
pub fn parse(rule: &str) -> Option<Vec<Term<'_>>> {
    let mut rest = Rest(rule);
    rest.any(0).filter(|_| rest.0.trim().is_empty())
}

struct Rest<'a>(&'a str);

impl<'a> Rest<'a> {
    fn eat(&mut self, token: &str) -> bool {
        self.0.trim_start().strip_prefix(token).map(|rest| self.0 = rest).is_some()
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
            let others = self.one(nesting).filter(|others| terms.len() * others.len() <= MAX_TERMS)?;
            terms = terms.iter().flat_map(|term| others.iter().map(move |other| [&term[..], other].concat())).collect();
            if terms.iter().any(|term| term.len() > MAX_MATCHERS) {
                return None;
            }
        }
        Some(terms)
    }

    fn one(&mut self, nesting: usize) -> Option<Vec<Term<'a>>> {
        if nesting > MAX_NESTING {
            return None;
        }
        if self.eat("!") {
            return self.one(nesting + 1).map(|_| vec![vec![("!", "")]]);
        }
        if self.eat("(") {
            return self.any(nesting + 1).filter(|_| self.eat(")"));
        }
        let (name, rest) = self.0.split_once('(')?;
        let name = Some(name.trim()).filter(|name| !name.is_empty() && name.chars().all(char::is_alphabetic))?;
        self.0 = rest;
        // In version 2, several hosts, paths or methods are alternatives.
        let mut terms = vec![vec![(name, self.argument()?)]];
        while terms.len() <= MAX_TERMS && self.eat(",") {
            terms.push(vec![(name, self.argument()?)]);
        }
        if !["Host", "HostRegexp", "Path", "PathPrefix", "Method"].contains(&name) {
            terms.truncate(1);
        }
        self.eat(")").then_some(terms)
    }

    fn argument(&mut self) -> Option<&'a str> {
        let quote = ["`", "\""].into_iter().find(|quote| self.eat(quote))?;
        let (argument, rest) = self.0.split_once(quote)?;
        self.0 = rest;
        Some(argument)
    }
}
