//! Keeps the manual in step with the code: writes its reference pages, and follows its links.

mod alerts;
mod fields;
mod flags;
mod links;
mod values;

use std::{fs, path::Path};

use serde_json::Value;

const UPDATE: &str = "UPDATE_REFERENCE=1 cargo test --lib manual";

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn assert_current(name: &str, page: &str) {
    let file = root().join("docs/reference").join(name);
    let generated = format!("<!-- Generated. To write it again, run: {UPDATE} -->\n\n{page}");
    if std::env::var_os("UPDATE_REFERENCE").is_some() {
        fs::write(&file, &generated).unwrap();
    }
    let stored = fs::read_to_string(&file).unwrap_or_default();
    assert!(
        stored == generated,
        "{} is stale: run {UPDATE}",
        file.display()
    );
}

#[test]
fn the_reference_of_fields_is_current() {
    assert_current("fields.md", &fields::page());
}

#[test]
fn the_reference_of_flags_is_current() {
    assert_current("flags.md", &flags::page());
}

#[test]
fn the_reference_of_chart_values_is_current() {
    assert_current("values.md", &values::page());
}

#[test]
fn the_reference_of_alerts_is_current() {
    assert_current("alerts.md", &alerts::page());
}

/// Nothing, if there are no rows.
fn table<const N: usize>(head: [&str; N], rows: &[[String; N]]) -> String {
    let line = |cells: [&str; N]| {
        format!(
            "| {} |\n",
            cells.map(|cell| cell.replace('|', "\\|")).join(" | ")
        )
    };
    let body: String = rows
        .iter()
        .map(|row| line(row.each_ref().map(String::as_str)))
        .collect();
    if rows.is_empty() {
        body
    } else {
        format!("\n{}{}{body}", line(head), line(["---"; N]))
    }
}

/// Plain text as one line of Markdown that ends in a full stop. What is in backticks stays as it is.
fn sentence(text: &str) -> String {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let escape = |part: &str| {
        ["\\", "*", "<", "[", "$"]
            .iter()
            .fold(part.to_owned(), |part, mark| {
                part.replace(mark, &format!("\\{mark}"))
            })
    };
    let parts = text.split('`').enumerate().map(|(at, part)| {
        if at % 2 == 0 {
            escape(part)
        } else {
            part.into()
        }
    });
    let stop = if text.is_empty() || text.ends_with('.') {
        ""
    } else {
        "."
    };
    parts.collect::<Vec<_>>().join("`") + stop
}

fn code(value: &Value) -> String {
    match value {
        Value::String(text) if !text.is_empty() => format!("`{text}`"),
        _ => format!("`{value}`"),
    }
}

/// The type that a JSON Schema asks for, with its bounds.
fn type_of(schema: &Value) -> String {
    if let Some(choices) = schema["enum"].as_array() {
        return choices
            .iter()
            .filter(|choice| !choice.is_null())
            .map(code)
            .collect::<Vec<_>>()
            .join(" or ");
    }
    let bounds =
        |least: &str, most: &str, unit: &str| match (schema[least].as_f64(), schema[most].as_f64())
        {
            (Some(least), Some(most)) => format!(" ({least} to {most}{unit})"),
            (None, Some(most)) => format!(" (up to {most}{unit})"),
            (Some(least), None) => format!(" (at least {least})"),
            (None, None) => String::new(),
        };
    // A type that may also be null is a list, with its own name first.
    match schema["type"].as_str().or(schema["type"][0].as_str()) {
        _ if schema["x-kubernetes-int-or-string"] == true => "integer or string".into(),
        Some("array") => format!(
            "list{} of {}",
            bounds("minItems", "maxItems", ""),
            type_of(&schema["items"])
        ),
        Some("object") if schema["additionalProperties"].is_object() => {
            format!(
                "map{} of {}",
                bounds("minProperties", "maxProperties", ""),
                type_of(&schema["additionalProperties"])
            )
        }
        Some("string") => format!("string{}", bounds("", "maxLength", " characters")),
        Some(name) => format!("{name}{}", bounds("minimum", "maximum", "")),
        None => "any".into(),
    }
}

#[test]
fn plain_text_is_not_read_as_markdown() {
    assert_eq!(
        sentence("Such as *.a,\n  <b> or `*`"),
        r"Such as \*.a, \<b> or `*`."
    );
    assert_eq!(
        table(["a"], &[["b|c".into()]]),
        "\n| a |\n| --- |\n| b\\|c |\n"
    );
}
