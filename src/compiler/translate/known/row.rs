//! One line of a list.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Treatment {
    Carried,
    /// No exchange shows it.
    Harmless,
    /// Its controller did nothing with it either.
    Ignored,
    /// The path is served without it, or with something like it.
    Differs,
    /// The path responds with 503, unless the value is empty or `false`.
    Closes,
}

pub struct Row {
    /// With spaces between them. A last `*` is any text.
    pub names: &'static str,
    pub treatment: Treatment,
    pub meaning: &'static str,
}

pub const fn row(names: &'static str, treatment: Treatment, meaning: &'static str) -> Row {
    Row {
        names,
        treatment,
        meaning,
    }
}

/// The first that has the name.
pub fn find(rows: &'static [Row], name: &str) -> Option<&'static Row> {
    let matches = |known: &str| {
        known
            .strip_suffix('*')
            .map_or(known == name, |start| name.starts_with(start))
    };
    rows.iter()
        .find(|row| row.names.split_whitespace().any(matches))
}
