//! The interpreter, with only what is safe to hand to a tenant.

use std::sync::LazyLock;

use rhai::{
    Array, Dynamic, Engine, EvalAltResult, INT, ImmutableString, OptimizationLevel, Position,
    packages::{
        ArithmeticPackage, BasicArrayPackage, BasicIteratorPackage, BasicMapPackage,
        BasicMathPackage, BasicStringPackage, LogicPackage, MoreStringPackage, Package,
    },
};

use super::budget::{self, Outcome};
use super::{request, response};

const MAX_STRING_BYTES: usize = 64 * 1024;
const MAX_ITEMS: usize = 8192;

pub static ENGINE: LazyLock<Engine> = LazyLock::new(|| {
    let mut engine = Engine::new_raw();
    // The core package is left out: it has `sleep`.
    for package in [
        ArithmeticPackage::new().as_shared_module(),
        BasicArrayPackage::new().as_shared_module(),
        BasicIteratorPackage::new().as_shared_module(),
        BasicMapPackage::new().as_shared_module(),
        BasicMathPackage::new().as_shared_module(),
        BasicStringPackage::new().as_shared_module(),
        LogicPackage::new().as_shared_module(),
        MoreStringPackage::new().as_shared_module(),
    ] {
        engine.register_global_module(package);
    }
    // Closures, currying and `this` hold values where no limit sees them.
    for keyword in ["eval", "print", "debug", "Fn", "call", "curry", "this"] {
        engine.disable_symbol(keyword);
    }
    engine
        .set_allow_anonymous_fn(false)
        // The optimiser would run parts of a script while compiling it, outside any budget.
        .set_optimization_level(OptimizationLevel::None)
        .set_max_expr_depths(128, 128)
        .set_max_call_levels(16)
        .set_max_functions(128)
        .set_max_variables(256)
        .set_max_string_size(MAX_STRING_BYTES)
        .set_max_array_size(MAX_ITEMS)
        .set_max_map_size(MAX_ITEMS)
        .on_progress(|_| budget::spend_operation().err().map(|_| Dynamic::UNIT));
    #[expect(
        deprecated,
        reason = "Rhai marks this hook so to say that it may change"
    )]
    engine.on_var(|name, _, context| {
        budget::spend_bytes(context.scope().get(name).map_or(0, budget::weight))?;
        Ok(None)
    });
    replace_unbounded(&mut engine);
    request::register(&mut engine);
    response::register(&mut engine);
    engine
});

/// Rhai checks a result's size only once it exists, and no limit can interrupt one call. These could build gigabytes
/// or, padding with nothing, never return.
fn replace_unbounded(engine: &mut Engine) {
    engine
        .register_fn("replace", replace)
        .register_fn(
            "replace",
            |text: &mut ImmutableString, old: char, new: &str| replace(text, &old.to_string(), new),
        )
        .register_fn("pad", pad)
        .register_fn(
            "pad",
            |text: &mut ImmutableString, length: INT, fill: char| {
                pad(text, length, &fill.to_string())
            },
        )
        .register_fn(
            "pad",
            |items: &mut Array, length: INT, item: Dynamic| -> Outcome<()> {
                let length = usize::try_from(length).unwrap_or(0).max(items.len());
                budget::spend_bytes((length - items.len()).saturating_mul(budget::weight(&item)))?;
                items.resize(length, item);
                Ok(())
            },
        )
        // Blobs do not count against the memory budget, so they are disabled.
        .register_fn("to_blob", |_: &str| -> Outcome<()> {
            Err(EvalAltResult::ErrorFunctionNotFound("to_blob".into(), Position::NONE).into())
        });
}

fn replace(text: &mut ImmutableString, old: &str, new: &str) -> Outcome<()> {
    budget::spend_bytes(text.matches(old).count().saturating_mul(new.len()))?;
    *text = text.replace(old, new).into();
    Ok(())
}

fn pad(text: &mut ImmutableString, length: INT, fill: &str) -> Outcome<()> {
    let missing = usize::try_from(length)
        .unwrap_or(0)
        .saturating_sub(text.chars().count());
    if missing > MAX_STRING_BYTES {
        return Err(
            EvalAltResult::ErrorDataTooLarge("Length of string".into(), Position::NONE).into(),
        );
    }
    budget::spend_bytes(missing * size_of::<char>())?;
    *text = text
        .chars()
        .chain(fill.chars().cycle().take(missing))
        .collect::<String>()
        .into();
    Ok(())
}
