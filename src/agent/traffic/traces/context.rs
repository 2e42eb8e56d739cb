//! W3C's `traceparent`.

use http::{HeaderMap, HeaderValue};

use crate::proxy::SpanIds;

const TRACEPARENT: &str = "traceparent";
const SAMPLED: u8 = 1;

pub struct TraceContext {
    pub ids: SpanIds,
    flags: u8,
}

impl TraceContext {
    /// `None` unless there is one valid line.
    pub fn read(headers: &HeaderMap) -> Option<Self> {
        let mut lines = headers.get_all(TRACEPARENT).iter();
        let line = lines.next().filter(|_| lines.next().is_none())?;
        let mut parts = line.to_str().ok()?.split('-');
        let [version]: [u8; 1] = hex::FromHex::from_hex(parts.next()?).ok()?;
        let ids = SpanIds::from_hex(parts.next()?, parts.next()?)?;
        let [flags]: [u8; 1] = hex::FromHex::from_hex(parts.next()?).ok()?;
        let is_valid = version != u8::MAX && ids.trace != [0; 16] && ids.parent != Some([0; 8]);
        is_valid.then_some(Self { ids, flags })
    }

    /// In place of whatever `headers` say of another trace.
    pub fn begin(headers: &mut HeaderMap, ratio: f64) -> Self {
        headers.remove("tracestate");
        Self {
            ids: SpanIds {
                trace: fastrand::u128(1..).to_be_bytes(),
                parent: None,
                relay: None,
            },
            flags: if fastrand::f64() < ratio { SAMPLED } else { 0 },
        }
    }

    /// Names the relay's span as the backend's parent, and gives the request's ids.
    pub fn pass_on(mut self, headers: &mut HeaderMap) -> SpanIds {
        let is_sampled = self.flags & SAMPLED != 0;
        if is_sampled || self.ids.parent.is_none() {
            let own = fastrand::u64(1..).to_be_bytes();
            let trace = hex::encode(self.ids.trace);
            let line = format!("00-{trace}-{}-{:02x}", hex::encode(own), self.flags);
            if let Ok(line) = HeaderValue::try_from(line) {
                headers.insert(TRACEPARENT, line);
            }
            self.ids.relay = is_sampled.then_some(own);
        }
        self.ids
    }
}
