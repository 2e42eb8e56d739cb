//! Reads the statements of one snippet. A message names a directive, and none of its arguments, which
//! may hold a token.

use super::access::Access;
use super::conditions::{self, LocationMatch};
use super::headers;
use super::returns::{self, Rewritten};
use super::scope::Scope;
use super::syntax::{self, Statement};
use crate::compiler::translate::directives::Directives;
use crate::compiler::translate::headers::{HeaderChange, Side};
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::model::{
    Check, HeaderEdit, HeaderRule, Return, Substituted, Substitution, Template, Test,
};

/// Each request passes all that they become.
const MAX_STATEMENTS: usize = 256;
/// The rules of each are held to the tests of all the others.
const MAX_IFS: usize = 8;
const MAX_REWRITES: usize = 8;

/// The beginnings of directives that tune nginx itself, or its logs.
const TUNING: &str = "access_log chunked_transfer_encoding client_body_ client_header_ error_log grpc_connect_timeout \
    grpc_send_timeout grpc_socket_keepalive http2_ keepalive_ large_client_header_buffers log_not_found proxy_buffer proxy_busy_ \
    proxy_cache_bypass proxy_connect_timeout proxy_headers_hash_ proxy_http_version proxy_max_temp_file_size proxy_no_cache \
    proxy_send_timeout proxy_socket_keepalive send_timeout sendfile server_tokens tcp_no";
/// Those without which every request still goes where it went.
const DETAILS: &str = "brotli charset error_page etag expires grpc_read_timeout gzip ignore_invalid_headers limit_rate \
    proxy_cache proxy_cookie_flags proxy_ignore_headers proxy_intercept_errors proxy_pass_header proxy_read_timeout ssl_ciphers \
    ssl_prefer_server_ciphers ssl_protocols ssl_session_ ssl_stapling underscores_in_headers";
/// ingress-nginx writes these into every location, where they win over a server's.
const SET_IN_EVERY_LOCATION: &str = "client_max_body_size grpc_set_header proxy_cookie_domain proxy_cookie_path proxy_next_upstream \
    proxy_read_timeout proxy_redirect proxy_request_buffering proxy_set_header";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Server,
    /// On our own class, where it holds for each path as if that had it.
    OwnServer,
    Location,
}

#[derive(Debug, Default)]
pub struct Snippet {
    pub directives: Directives,
    /// Of a server.
    pub locations: Vec<(LocationMatch, Snippet)>,
    /// Each completes a sentence that starts with the snippet.
    pub losses: Vec<(Loss, String)>,
}

/// One `if`. Of those that hold, nginx takes the last one's directives for headers.
struct Branch {
    test: Test,
    set_headers: Vec<HeaderRule>,
    added_headers: Vec<HeaderRule>,
    returns: bool,
}

struct Reader {
    level: Level,
    scope: Scope,
    content_type: String,
    access: Access,
    branches: Vec<Branch>,
    snippet: Snippet,
}

fn is_in(beginnings: &str, name: &str) -> bool {
    beginnings
        .split_whitespace()
        .any(|start| name.starts_with(start))
}

fn count(statements: &[Statement]) -> usize {
    statements
        .iter()
        .map(|it| 1 + it.block.as_deref().map_or(0, count))
        .sum()
}

fn words(statement: &Statement) -> Vec<&str> {
    statement.words.iter().map(String::as_str).collect()
}

fn statements(text: &str) -> Result<Vec<Statement>, String> {
    let all =
        syntax::parse(text).ok_or("does not parse, or has blocks within blocks; correct it")?;
    if count(&all) > MAX_STATEMENTS {
        return Err(format!(
            "has over {MAX_STATEMENTS} directives, which is too much for each request; shorten it"
        ));
    }
    Ok(all)
}

fn complaint(directive: &str, why: &str) -> String {
    let name: String = directive.chars().take(40).collect();
    format!("has {name:?}, which {why}")
}

/// The headers that an `auth-snippet` gives the auth service.
pub fn auth_headers(text: &str, scope: &Scope) -> Result<Vec<HeaderEdit>, String> {
    let mut edits = Vec::new();
    for statement in statements(text)? {
        match words(&statement)[..] {
            ["proxy_set_header", name, "" | "0"] if name.eq_ignore_ascii_case("content-length") => {
            }
            ["proxy_set_header", name, value] => {
                edits.push(HeaderEdit::set(name, scope.header_value(value)?))
            }
            ["proxy_pass_request_body", "off"] => {}
            [name, ..] if is_in(TUNING, name) => {}
            _ => {
                return Err(complaint(
                    &statement.words[0],
                    "does more than set a header; remove it",
                ));
            }
        }
    }
    Ok(edits)
}

impl Snippet {
    pub fn read(text: &str, level: Level, scope: &Scope) -> Self {
        match statements(text) {
            Ok(all) => Reader::new(level, scope, None).read(&all),
            Err(why) => Self {
                losses: vec![(Loss::Guard, why)],
                ..Self::default()
            },
        }
    }

    pub fn apply_as_location(&self, plan: &mut Plan, field: &str) {
        for (loss, why) in &self.losses {
            plan.lose(*loss, field, why);
        }
        self.directives.apply_as_location(plan);
    }
}

impl Reader {
    fn new(level: Level, scope: &Scope, content_type: Option<&str>) -> Self {
        Self {
            level,
            scope: scope.clone(),
            content_type: content_type.unwrap_or("text/html").into(),
            access: Access::default(),
            branches: Vec::new(),
            snippet: Snippet::default(),
        }
    }

    fn read(mut self, statements: &[Statement]) -> Snippet {
        self.read_all(statements);
        self.add_branches();
        self.snippet.directives.access = self.access.list();
        self.snippet
    }

    fn read_all(&mut self, statements: &[Statement]) {
        // It holds for the directives before it too.
        for statement in statements {
            if let ["default_type", name] = words(statement)[..]
                && Template::literal(name).fits_a_header()
            {
                self.content_type = name.into();
            }
        }
        for statement in statements {
            let words = words(statement);
            let read = match (&words[..], &statement.block) {
                (["if", head @ ..], Some(block)) => self.read_if(head, block),
                (["location", head @ ..], Some(block)) => self.read_location(head, block),
                ([name, arguments @ ..], None) => self.read_directive(name, arguments),
                _ => Err("is not carried over".into()),
            };
            if let Err(why) = read {
                self.lose(Loss::Guard, words[0], &format!("{why}; remove it"));
            }
        }
    }

    fn lose(&mut self, loss: Loss, directive: &str, why: &str) {
        let loss = (loss, complaint(directive, why));
        if !self.snippet.losses.contains(&loss) {
            self.snippet.losses.push(loss);
        }
    }

    fn read_directive(&mut self, name: &str, arguments: &[&str]) -> Result<(), String> {
        let directives = &mut self.snippet.directives;
        match (name, arguments) {
            _ if self.level == Level::Server && is_in(SET_IN_EVERY_LOCATION, name) => {
                self.lose(
                    Loss::Ignored,
                    name,
                    "nginx ignored too, as each location has its own",
                );
            }
            ("proxy_set_header" | "grpc_set_header", [header, value]) => {
                self.set_request_header(header, value)?
            }
            ("add_header", _) => directives
                .added_headers
                .push(headers::added(arguments, &self.scope)?),
            ("more_set_headers" | "more_clear_headers", _) => directives
                .set_headers
                .push(headers::set(arguments, &self.scope)?),
            ("proxy_hide_header", [header]) => directives
                .hidden_headers
                .push(headers::response_edit(header, Template::default())?.name),
            ("more_set_input_headers" | "more_clear_input_headers", _) => {
                for edit in headers::set(arguments, &self.scope)?.edits {
                    let value = edit.value.as_literal().ok_or("has a variable")?;
                    directives.input_headers.push(HeaderChange::new(
                        Side::BeforeGuards,
                        &edit.name,
                        value,
                    ));
                }
            }
            ("allow" | "deny", [range]) => self.access.add(name == "allow", range)?,
            ("return" | "rewrite", _) => drop(self.read_return(name, arguments, None)?),
            ("set", [variable, value]) => self.define(variable, value)?,
            ("proxy_redirect", ["off"]) | ("default_type", [_]) => {}
            ("proxy_redirect", [from, to]) => self.substitute(Substituted::Location, from, to)?,
            ("proxy_cookie_domain", [from, to]) => {
                self.substitute(Substituted::CookieDomain, from, to)?
            }
            ("proxy_cookie_path", [from, to]) => {
                self.substitute(Substituted::CookiePath, from, to)?
            }
            _ if is_in(TUNING, name) => {}
            _ if is_in(DETAILS, name) => self.lose(Loss::Detail, name, "is not carried over"),
            _ => return Err("is not carried over, and may keep callers out".into()),
        }
        Ok(())
    }

    fn set_request_header(&mut self, name: &str, value: &str) -> Result<(), String> {
        if headers::is_for_upgrades(name, value) {
            return Ok(());
        }
        let value = self.scope.header_value(value)?;
        if name.eq_ignore_ascii_case("host") {
            self.snippet.directives.host = Some(value);
        } else {
            self.snippet
                .directives
                .request_headers
                .push(headers::request_edit(name, value)?);
        }
        Ok(())
    }

    fn define(&mut self, variable: &str, value: &str) -> Result<(), String> {
        let name = variable.strip_prefix('$').ok_or("names no variable")?;
        let is_nginxs = Template::parse(variable).is_ok()
            || name.starts_with("proxy_")
            || name.starts_with("cors");
        let value = self.scope.template(value)?;
        if is_nginxs || value.has_groups() {
            return Err("changes a variable of nginx's own, or keeps a group".into());
        }
        self.scope.define(name, value);
        Ok(())
    }

    fn substitute(&mut self, of: Substituted, from: &str, to: &str) -> Result<(), String> {
        if from.starts_with('~') {
            self.lose(
                Loss::Detail,
                "proxy_redirect or proxy_cookie_",
                "has an expression, and is not carried over",
            );
        } else {
            let substitution = Substitution {
                of,
                from: self.scope.header_value(from)?,
                to: self.scope.header_value(to)?,
            };
            self.snippet.directives.substitutions.push(substitution);
        }
        Ok(())
    }

    /// Says whether every request that meets `condition` gets a response here.
    fn read_return(
        &mut self,
        name: &str,
        arguments: &[&str],
        condition: Option<&Test>,
    ) -> Result<bool, String> {
        let found = if name == "return" {
            vec![returns::of_return(
                arguments,
                &self.content_type,
                &self.scope,
            )?]
        } else {
            match returns::of_rewrite(arguments, &self.scope)? {
                Rewritten::Redirect(redirects) => redirects,
                Rewritten::Path(_) if condition.is_some() || self.level != Level::Location => {
                    return Err("changes the path in an if, or for a whole server".into());
                }
                Rewritten::Path(_) if self.snippet.directives.rewrites.len() == MAX_REWRITES => {
                    return Err(format!("comes over {MAX_REWRITES} times"));
                }
                Rewritten::Path(rewrite) => {
                    self.snippet.directives.rewrites.push(rewrite);
                    return Ok(false);
                }
            }
        };
        for mut one in found {
            if one.status == 444 {
                self.lose(
                    Loss::Detail,
                    "return 444",
                    "responds with that status, where nginx closed the connection",
                );
            }
            let directives = &mut self.snippet.directives;
            // After a `break`, nginx looks no further.
            let not_broken = directives
                .rewrites
                .iter()
                .map(|it| Test::new("$uri", Check::Matches(it.pattern.clone())).negated());
            one.when.splice(0..0, not_broken.chain(condition.cloned()));
            // A redirect of some requests may be what keeps them from the backend.
            one.is_guard |= condition.is_some() && one.status >= 300 && !is_by_scheme(condition);
            directives.returns.push(one);
        }
        Ok(name == "return")
    }

    fn read_if(&mut self, head: &[&str], block: &[Statement]) -> Result<(), String> {
        if self.branches.len() == MAX_IFS {
            return Err(format!("comes over {MAX_IFS} times"));
        }
        let test = conditions::of_if(head, &self.scope)?;
        let mut branch = Branch {
            test,
            set_headers: Vec::new(),
            added_headers: Vec::new(),
            returns: false,
        };
        for statement in block {
            let words = words(statement);
            let arguments = &words[1..];
            let read = match words[0] {
                _ if statement.block.is_some() => Err("is within an if".into()),
                "return" | "rewrite" => self
                    .read_return(words[0], arguments, Some(&branch.test))
                    .map(|returns| branch.returns |= returns),
                "add_header" => headers::added(arguments, &self.scope)
                    .map(|rule| branch.added_headers.push(rule)),
                "more_set_headers" | "more_clear_headers" => {
                    headers::set(arguments, &self.scope).map(|rule| branch.set_headers.push(rule))
                }
                name if is_in(TUNING, name) => Ok(()),
                _ => Err("is not carried over within an if".into()),
            };
            if let Err(why) = read {
                self.lose(Loss::Guard, words[0], &format!("{why}; remove it"));
            }
        }
        self.branches.push(branch);
        Ok(())
    }

    /// Holds each rule for headers to the requests for which nginx takes the block that has it.
    fn add_branches(&mut self) {
        let directives = &mut self.snippet.directives;
        let mut outside = joined(std::mem::take(&mut directives.added_headers));
        directives.set_headers = joined(std::mem::take(&mut directives.set_headers));
        let any_adds = self
            .branches
            .iter()
            .any(|branch| !branch.added_headers.is_empty());
        let under = |when: &[Test], rule: &HeaderRule| HeaderRule {
            when: when.to_vec(),
            ..rule.clone()
        };
        for (at, branch) in self.branches.iter().enumerate() {
            let earlier = self.branches[..at].iter().filter(|other| other.returns);
            let later = self.branches[at + 1..].iter().filter(|_| !branch.returns);
            let when: Vec<_> = earlier
                .chain(later)
                .map(|other| other.test.negated())
                .chain([branch.test.clone()])
                .collect();
            directives.set_headers.extend(
                joined(branch.set_headers.clone())
                    .iter()
                    .map(|rule| under(&when, rule)),
            );
            if any_adds {
                let added = if branch.added_headers.is_empty() {
                    outside.clone()
                } else {
                    joined(branch.added_headers.clone())
                };
                directives
                    .added_headers
                    .extend(added.iter().map(|rule| under(&when, rule)));
            }
        }
        if any_adds {
            for rule in &mut outside {
                rule.when = self
                    .branches
                    .iter()
                    .map(|branch| branch.test.negated())
                    .collect();
            }
        }
        directives.added_headers.append(&mut outside);
    }

    fn read_location(&mut self, head: &[&str], block: &[Statement]) -> Result<(), String> {
        let paths = LocationMatch::parse(head)?;
        let mut inner = Self::new(Level::Location, &self.scope, None);
        inner.read_all(block);
        if let Some(by_extension) = paths.content_type() {
            for one in &mut inner.snippet.directives.returns {
                if let crate::model::ReturnTarget::Body { content_type, .. } = &mut one.target {
                    *content_type = by_extension.into();
                }
            }
        }
        // It has no backend, and nginx no files.
        let status = if inner.access.denies_everyone() {
            403
        } else {
            404
        };
        let has_list = !inner.access.is_empty() && status == 404;
        let last = Return {
            is_guard: true,
            ..Return::status(Vec::new(), status)
        };
        if self.level != Level::Location {
            let mut location = inner.read(&[]);
            let asked_first = if has_list {
                crate::model::AskedFirst::All
            } else {
                last.asked_first
            };
            location.directives.returns.push(Return {
                asked_first,
                ..last
            });
            self.snippet.locations.push((paths, location));
            return Ok(());
        }
        let Snippet {
            directives, losses, ..
        } = inner.read(&[]);
        let only_returns = Directives {
            returns: directives.returns.clone(),
            access: directives.access.clone(),
            ..Directives::default()
        };
        if has_list
            || directives != only_returns
            || losses.iter().any(|(loss, _)| *loss > Loss::Detail)
        {
            return Err("does more than return or deny all".into());
        }
        let is_there = paths.test()?;
        let returns = directives.returns.into_iter().chain([last]).map(|mut one| {
            one.when.insert(0, is_there.clone());
            one
        });
        // nginx chooses a location before it runs any directive.
        self.snippet.directives.returns.splice(0..0, returns);
        self.snippet.losses.extend(losses);
        Ok(())
    }
}

fn is_by_scheme(condition: Option<&Test>) -> bool {
    let subjects = ["$scheme", "$http_x_forwarded_proto", "$host"];
    condition.is_some_and(|test| {
        subjects
            .into_iter()
            .any(|subject| test.subject == Template::of(subject))
    })
}

/// Neighbours that hold for the same statuses become one rule.
fn joined(rules: Vec<HeaderRule>) -> Vec<HeaderRule> {
    let mut all: Vec<HeaderRule> = Vec::new();
    for rule in rules {
        match all.last_mut() {
            Some(last) if last.statuses == rule.statuses => last.edits.extend(rule.edits),
            _ => all.push(rule),
        }
    }
    all
}
