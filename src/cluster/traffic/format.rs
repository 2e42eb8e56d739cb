//! Figures as people read them.

/// Three digits at most, as in `0.25`, `12.5`, `340` and `1.2k`.
pub fn abbreviated(number: f64) -> String {
    let (scaled, unit) = match number {
        ..999.5 => (number, ""),
        ..999_500.0 => (number / 1e3, "k"),
        _ => (number / 1e6, "M"),
    };
    let factor = [(10.0, 100.0), (100.0, 10.0)]
        .into_iter()
        .find(|(below, _)| scaled < *below)
        .map_or(1.0, |it| it.1);
    format!("{}{unit}", (scaled * factor).round() / factor)
}

pub fn latency(seconds: f64) -> String {
    if seconds < 0.9995 {
        format!("{} ms", abbreviated(seconds * 1e3))
    } else {
        format!("{} s", abbreviated(seconds))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_have_three_digits_and_a_unit() {
        let numbers = [0.0, 0.254, 12.46, 340.0, 999.6, 12_000.0, 2.5e6].map(abbreviated);
        assert_eq!(numbers, ["0", "0.25", "12.5", "340", "1k", "12k", "2.5M"]);
        assert_eq!(
            [0.0005, 0.25, 0.9999, 10.0].map(latency),
            ["0.5 ms", "250 ms", "1 s", "10 s"]
        );
    }
}
