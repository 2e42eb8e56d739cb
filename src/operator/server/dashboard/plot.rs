//! Plots of an hour, as SVG that needs no script.

use chrono::{DateTime, Utc};
use maud::{Markup, html};

use crate::operator::server::api::traffic::{Figures, TrafficHistory};

/// A minute's width, and the edges of the area that the minutes fill.
const STEP: f64 = 5.0;
const LEFT: f64 = 48.0;
const RIGHT: f64 = LEFT + 60.0 * STEP;
const TOP: f64 = 20.0;
const BOTTOM: f64 = 120.0;
/// Revisions that are closer than this share the newest one's label.
const LABEL_WIDTH: f64 = 24.0;

pub struct Plot {
    pub title: &'static str,
    /// Each is drawn over those before it, so the largest comes first.
    pub series: &'static [Series],
    pub format: fn(f64) -> String,
    /// The scale reaches at least this.
    pub least_top: f64,
}

pub struct Series {
    pub name: &'static str,
    pub class: &'static str,
    pub value: fn(&Figures) -> f64,
}

/// The next of 2, 4, 6, 10, 20 and so on, which all halve evenly.
fn round_up(value: f64) -> f64 {
    let unit = 10_f64.powf(value.log10().floor());
    [1.0, 2.0, 4.0, 6.0]
        .into_iter()
        .map(|step| step * unit)
        .find(|top| *top >= value)
        .unwrap_or(10.0 * unit)
}

impl Plot {
    pub fn draw(&self, history: &TrafficHistory) -> Markup {
        let start = history
            .minutes
            .first()
            .map(|minute| minute.time)
            .unwrap_or_default();
        // The start of its minute, so that a revision stands before the bar of the errors that it caused.
        let x = |time: DateTime<Utc>| {
            (LEFT + (time - start).num_minutes() as f64 * STEP).clamp(LEFT, RIGHT)
        };
        let values = history
            .minutes
            .iter()
            .flat_map(|minute| self.series.iter().map(|it| (it.value)(&minute.figures)));
        let top = round_up(values.fold(self.least_top, f64::max));
        let y = |value: f64| (BOTTOM - value / top * (BOTTOM - TOP)).floor();
        let mut labelled = Vec::new();
        let mut last_label = f64::MAX;
        for revision in &history.revisions {
            if last_label - x(revision.time) >= LABEL_WIDTH {
                last_label = x(revision.time);
                labelled.push(revision);
            }
        }
        html! {
            figure.plot {
                figcaption {
                    b { (self.title) }
                    @if self.series.len() > 1 {
                        @for series in self.series { span.key.(series.class) { (series.name) } }
                    }
                }
                svg viewBox="0 0 362 140" role="img" aria-label={ (self.title) ", over the last hour" } {
                    rect.unknown x=(LEFT) y=(TOP) width=(x(history.since) - LEFT) height=(BOTTOM - TOP) { title { "Not recorded" } }
                    @for level in [0.0, top / 2.0, top] {
                        line.grid x1=(LEFT) x2=(RIGHT) y1=(y(level)) y2=(y(level)) {}
                        text x=(LEFT - 5.0) y=(y(level) + 4.0) text-anchor="end" { ((self.format)(level)) }
                    }
                    @for minute in &history.minutes {
                        @if minute.time.timestamp() % 900 == 0 {
                            text x=(x(minute.time)) y=(BOTTOM + 15.0) text-anchor="middle" { (minute.time.format("%H:%M")) }
                        }
                        @for series in self.series {
                            @let value = (series.value)(&minute.figures);
                            @if value > 0.0 {
                                rect.(series.class) x=(x(minute.time) + 0.5) y=(y(value)) width=(STEP - 1.0) height=(BOTTOM - y(value)) {
                                    title { (minute.time.format("%H:%M")) ", " (series.name) ": " ((self.format)(value)) }
                                }
                            }
                        }
                    }
                    @for revision in &history.revisions {
                        line.revision x1=(x(revision.time)) x2=(x(revision.time)) y1=(TOP - 5.0) y2=(BOTTOM) {
                            title { "Revision " (revision.number) }
                        }
                    }
                    @for revision in labelled {
                        text.revision x=(x(revision.time)) y=(TOP - 8.0) text-anchor="middle" { (revision.number) }
                    }
                }
            }
        }
    }
}
