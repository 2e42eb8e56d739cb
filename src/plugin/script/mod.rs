//! Custom plugins: Rhai scripts, run in a sandbox.

mod budget;
mod engine;
mod request;
mod response;

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock},
};

use parking_lot::Mutex;
use rhai::{AST, CallFnOptions, Dynamic, EvalAltResult, Scope};
use serde_json::Value;

use self::{engine::ENGINE, request::Request, response::Response};
use super::call::Stop;
use super::context::PluginContext;
use super::workers::{STACK_BYTES, Workers};
use super::{Call, Denial};
use crate::model::{ObjectKey, Phase, Refusal, Script, Table};

const ON_REQUEST: &str = "on_request";
const ON_RESPONSE: &str = "on_response";

/// The error has the line. A guard with no `on_request` would let everyone in, so only a transform may lack it.
pub fn check_script(source: &str, needs_on_request: bool) -> Result<(), String> {
    let check = || {
        let ast = compile(source)?;
        let has_entry =
            defines(&ast, ON_REQUEST) || (!needs_on_request && defines(&ast, ON_RESPONSE));
        if has_entry {
            Ok(())
        } else {
            Err(format!(
                "has no entry point; define fn {ON_REQUEST}(request, config)"
            ))
        }
    };
    // The parser recurses, and the caller's stack may be small.
    std::thread::scope(|scope| {
        let parser = std::thread::Builder::new()
            .stack_size(STACK_BYTES)
            .spawn_scoped(scope, check);
        let parser =
            parser.map_err(|error| format!("cannot be checked now ({error}); apply it again"))?;
        parser
            .join()
            .unwrap_or_else(|_| Err("cannot be parsed; simplify it".into()))
    })
}

fn compile(source: &str) -> Result<AST, String> {
    ENGINE.compile(source).map_err(|error| {
        let line = error
            .position()
            .line()
            .unwrap_or_else(|| source.lines().count());
        let why: String = error.err_type().to_string().chars().take(200).collect();
        format!("has an error on line {line}: {why}")
    })
}

fn defines(ast: &AST, name: &str) -> bool {
    ast.iter_functions()
        .any(|function| function.name == name && function.params.len() == 2)
}

/// A script, compiled by the first request that needs it.
struct Program {
    script: Arc<Script>,
    ast: OnceLock<Result<AST, String>>,
}

#[derive(Default)]
pub struct Scripts {
    programs: Mutex<HashMap<ObjectKey, Arc<Program>>>,
    workers: Workers,
}

impl Scripts {
    pub(super) async fn run(
        &self,
        key: &ObjectKey,
        context: &PluginContext<'_>,
        call: &mut Call,
    ) -> Result<(), Stop> {
        let script = context
            .table
            .script(key)
            .ok_or_else(|| Denial::from(Refusal::PluginNotFound))?;
        let program = self.program(key, script);
        let binding = &context.plugin.binding;
        let secret = binding
            .secrets
            .first()
            .map(|secret| context.secret(secret))
            .transpose()?;
        let secret = secret.map(str::from_utf8).transpose();
        let secret = secret.map_err(|_| {
            Stop::Failed(
                Refusal::CredentialUnavailable,
                "its Secret is not text".into(),
            )
        })?;
        let request = Request::new(call.clone(), secret);
        let config = binding.config.clone();
        let work = move || {
            program
                .run(ON_REQUEST, request.clone(), &config)
                .map(|()| request.call())
        };
        *call = self.workers.run(context.chain, work).await??;
        Ok(())
    }

    pub(super) async fn on_response(
        &self,
        key: &ObjectKey,
        context: &PluginContext<'_>,
        head: &mut http::response::Parts,
    ) -> Result<(), Stop> {
        let Some(program) = context
            .table
            .script(key)
            .map(|script| self.program(key, script))
        else {
            return Ok(());
        };
        // The request has had it compiled, unless it has been edited since.
        if program
            .ast
            .get()
            .is_some_and(|ast| !ast.as_ref().is_ok_and(|ast| defines(ast, ON_RESPONSE)))
        {
            return Ok(());
        }
        let response = Response::new(head);
        let config = context.plugin.binding.config.clone();
        let work = move || {
            program
                .run(ON_RESPONSE, response.clone(), &config)
                .map(|()| response.headers())
        };
        head.headers = self.workers.run(context.chain, work).await??;
        Ok(())
    }

    pub fn keep_only(&self, table: &Table) {
        self.programs
            .lock()
            .retain(|key, _| table.script(key).is_some());
    }

    fn program(&self, key: &ObjectKey, script: &Arc<Script>) -> Arc<Program> {
        let mut programs = self.programs.lock();
        if let Some(program) = programs
            .get(key)
            .filter(|program| program.script == *script)
        {
            return program.clone();
        }
        let program = Arc::new(Program {
            script: script.clone(),
            ast: OnceLock::new(),
        });
        programs.insert(key.clone(), program.clone());
        program
    }
}

impl Program {
    fn run(
        &self,
        entry: &str,
        subject: impl Clone + Send + Sync + 'static,
        config: &Value,
    ) -> Result<(), Stop> {
        let ast = self
            .ast
            .get_or_init(|| compile(&self.script.source))
            .as_ref()
            .map_err(Stop::broken)?;
        if !defines(ast, entry) {
            return Ok(());
        }
        let config = rhai::serde::to_dynamic(config)
            .map_err(|_| Stop::broken("its config cannot be read"))?;
        // Not rewound, so that the entry point sees the script's top-level constants.
        let options = CallFnOptions::new().rewind_scope(false);
        let (result, ended) = budget::within(|| {
            ENGINE.call_fn_with_options::<Dynamic>(
                options,
                &mut Scope::new(),
                ast,
                entry,
                (subject, config),
            )
        });
        let line = result.as_ref().err().and_then(|error| line_of(error));
        let located = |cause: &str| {
            Stop::broken(line.map_or_else(|| cause.into(), |line| format!("line {line}: {cause}")))
        };
        match (ended, result) {
            (Some(Stop::Failed(_, cause)), _) => Err(located(&cause)),
            (Some(denied), _) => Err(denied),
            (None, Err(error)) => Err(located(&self.describe(error.unwrap_inner()))),
            // A script that returns `false` means to deny, so the request fails closed.
            (None, Ok(value))
                if (self.script.phase, entry) == (Phase::Guard, ON_REQUEST)
                    && value.as_bool() == Ok(false) =>
            {
                Err(Denial::from(Refusal::Forbidden).into())
            }
            (None, Ok(_)) => Ok(()),
        }
    }

    /// Rhai's own messages repeat values, which may come from a secret or a client's token. Only what is in the
    /// source is repeated here.
    fn describe(&self, error: &EvalAltResult) -> String {
        use EvalAltResult::*;
        let missing = |kind: &str, name: &str| match name.split([' ', '(']).next() {
            Some(name) if self.script.source.contains(name) => {
                format!("there is no {kind} {name:?} that fits here")
            }
            _ => format!("there is no such {kind}"),
        };
        match error {
            ErrorFunctionNotFound(name, _) => missing("function", name),
            ErrorVariableNotFound(name, _) => missing("variable", name),
            ErrorRuntime(..) => "it threw".into(),
            ErrorStackOverflow(_) => "its calls are nested too deep".into(),
            ErrorTooManyVariables(_) => "it has too many variables".into(),
            ErrorDataTooLarge(..) => "a string, array or map grew too large".into(),
            ErrorArithmetic(..) => "a number is malformed or out of range".into(),
            ErrorArrayBounds(..) | ErrorStringBounds(..) => "an index is out of range".into(),
            _ => "a value does not have the type or property that is needed".into(),
        }
    }
}

/// The innermost line that is known.
fn line_of(error: &EvalAltResult) -> Option<usize> {
    let inner = if let EvalAltResult::ErrorInFunctionCall(_, _, inner, _) = error {
        line_of(inner)
    } else {
        None
    };
    inner.or(error.position().line())
}

#[cfg(test)]
mod tests;
