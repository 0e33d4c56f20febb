use std::time::Duration;

use tower_headway_core::Outcome;

use super::ClassifySettings;

/// A checked `[[classify]]` entry.
#[derive(Debug)]
pub(crate) struct Rule {
    pub(crate) outcome: Outcome,
    pub(crate) unprocessed: Option<bool>,
    pub(crate) wait: Option<Duration>,
    pub(crate) when: ClassifySettings,
}

impl Rule {
    pub(crate) fn new(when: ClassifySettings) -> Result<Self, &'static str> {
        let outcome = when.outcome.ok_or("`outcome` is missing")?;
        if when.header_contains.is_some() && when.header.is_none() {
            Err("`header_contains` needs `header`")
        } else if when.equals.is_some() && when.field.is_none() {
            Err("`equals` needs `field`")
        } else if when.statuses.is_none()
            && when.header.is_none()
            && when.body_contains.is_none()
            && when.field.is_none()
        {
            Err("needs one of `statuses`, `header`, `body_contains` and `field`")
        } else if outcome == Outcome::Success && when.unprocessed == Some(true) {
            Err("a success cannot be `unprocessed`")
        } else {
            Ok(Self { outcome, unprocessed: when.unprocessed, wait: when.wait, when })
        }
    }
}
