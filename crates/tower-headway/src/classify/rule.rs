//! The policy's rules for responses whose status does not say what they mean.

use std::cell::OnceCell;

use bytes::Bytes;
use http::HeaderMap;
use http::response::Parts;
use serde_json::Value;
use tower_headway_core::headers::parse_count;

use super::decode::decode;
use crate::policy::{ClassifySettings, Rule};

impl Rule {
    fn matches_head(&self, response: &Parts) -> bool {
        let ClassifySettings { statuses, header, header_contains, .. } = &self.when;
        let status = response.status.as_u16();
        let wanted = |value: &http::HeaderValue| {
            let value = String::from_utf8_lossy(value.as_bytes()).to_lowercase();
            header_contains
                .as_ref()
                .is_none_or(|texts| texts.0.iter().any(|text| value.contains(&text.to_lowercase())))
        };
        statuses.as_ref().map_or(status >= 400, |statuses| statuses.contains(&status))
            && header.as_ref().is_none_or(|name| response.headers.get_all(name).iter().any(wanted))
    }

    pub(super) fn wants_body(&self, response: &Parts) -> bool {
        (self.when.body_contains.is_some() || self.when.field.is_some())
            && self.matches_head(response)
    }

    pub(super) fn matches(&self, response: &Parts, body: &Excerpt<'_>) -> bool {
        let ClassifySettings { body_contains, field, equals, .. } = &self.when;
        let wanted = |value: &String| equals.as_ref().is_none_or(|values| values.0.contains(value));
        self.matches_head(response)
            && body_contains
                .as_ref()
                .is_none_or(|texts| texts.0.iter().any(|text| body.text().contains(text)))
            && field.as_ref().is_none_or(|path| body.values(path).iter().any(wanted))
    }
}

/// The start of a body, decoded and parsed only if a rule asks.
pub(super) struct Excerpt<'a> {
    headers: &'a HeaderMap,
    raw: Bytes,
    text: OnceCell<String>,
    json: OnceCell<Value>,
}

impl<'a> Excerpt<'a> {
    pub(super) fn new(headers: &'a HeaderMap, raw: Bytes) -> Self {
        Self { headers, raw, text: OnceCell::new(), json: OnceCell::new() }
    }

    fn text(&self) -> &str {
        self.text
            .get_or_init(|| String::from_utf8_lossy(&decode(self.headers, &self.raw)).into_owned())
    }

    /// Every value at a dotted path, as text.
    fn values(&self, path: &str) -> Vec<String> {
        let parse = || {
            serde_json::from_str(self.text().trim_start_matches('\u{feff}')).unwrap_or(Value::Null)
        };
        let mut found = elements(self.json.get_or_init(parse));
        for key in path.split('.') {
            found =
                found.into_iter().filter_map(|value| value.get(key)).flat_map(elements).collect();
        }
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        found.into_iter().filter(|value| !value.is_null()).map(text).collect()
    }

    pub(super) fn count(&self, path: &str) -> Option<u64> {
        self.values(path).iter().filter_map(|value| parse_count(value)).reduce(u64::saturating_add)
    }
}

fn elements(value: &Value) -> Vec<&Value> {
    value.as_array().map_or_else(|| vec![value], |array| array.iter().collect())
}
