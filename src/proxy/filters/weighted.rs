//! Reads the lists in headers such as `Accept` and `Accept-Encoding`.

use http::{HeaderMap, HeaderName};

pub struct WeightedItem {
    /// In lower case, and without its parameters.
    pub name: String,
    pub weight: f32,
}

pub fn weighted_items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = WeightedItem> {
    let lines = headers
        .get_all(name)
        .into_iter()
        .filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).map(|item| {
        let item = item.replace([' ', '\t'], "").to_ascii_lowercase();
        let mut parts = item.split(';');
        let name = parts.next().unwrap_or_default().to_owned();
        let weight = parts.find_map(|parameter| parameter.strip_prefix("q="));
        let weight = weight.map_or(1.0, |text| {
            text.parse()
                .ok()
                .filter(|it| (0.0..=1.0).contains(it))
                .unwrap_or_default()
        });
        WeightedItem { name, weight }
    })
}
