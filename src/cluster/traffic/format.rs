//! Figures as people read them.

use super::counts::LAST_BOUND;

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

/// The time within which `share` of the requests ended. `share_over` of them took longer than the last bucket.
pub fn percentile(share: f64, seconds: f64, share_over: f64) -> String {
    if share + share_over > 1.0 {
        format!("over {}", latency(LAST_BOUND))
    } else {
        latency(seconds)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_past_the_last_bucket_is_only_known_to_be_over_it() {
        assert_eq!(percentile(0.95, 10.0, 0.06), "over 10 s");
        assert_eq!(percentile(0.95, 10.0, 0.04), "10 s");
    }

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
