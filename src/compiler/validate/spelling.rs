//! Suggests corrections for typos.

/// The known name that `typed` is most likely a typo of.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |name: &str| {
        name.chars()
            .take(256)
            .filter(|c| !"-_ ".contains(*c))
            .collect::<String>()
            .to_lowercase()
    };
    let wanted = plain(typed);
    let scored = known
        .into_iter()
        .filter(|name| *name != typed)
        .filter_map(|name| {
            let candidate = plain(name);
            let distance = strsim::osa_distance(&wanted, &candidate);
            let (short, long) = if wanted.len() < candidate.len() {
                (&wanted, &candidate)
            } else {
                (&candidate, &wanted)
            };
            let is_part = short.len() >= 4
                && (long.starts_with(short.as_str()) || long.ends_with(short.as_str()));
            (distance <= (long.len() / 3).min(3) || is_part).then_some((distance, name))
        });
    scored.min().map(|(_, name)| name)
}

/// What to say of text that a word processor or a chat has put in quotes of its own.
pub fn curly_quotes(text: &str) -> Option<&'static str> {
    const QUOTES: [char; 8] = ['“', '”', '„', '‘', '’', '‚', '«', '»'];
    (text.starts_with(QUOTES) && text.ends_with(QUOTES))
        .then_some("has curly quotes, which YAML takes as part of the text; type straight ones")
}
