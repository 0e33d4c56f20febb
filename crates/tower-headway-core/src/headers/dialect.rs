use std::time::Duration;

use http::HeaderMap;

use super::fields::Figures;
use super::name::Role;
use super::{Clock, ReportedQuota, When, value};
use crate::Unit;
use crate::moment::seconds;

/// How a header gives a time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TimeFormat {
    /// Told from the value: a date, a duration, or a number whose size shows what it is.
    #[default]
    Auto,
    /// Seconds to go.
    Seconds,
    /// Milliseconds to go.
    Milliseconds,
    /// Seconds since 1970.
    EpochSeconds,
    /// Milliseconds since 1970.
    EpochMilliseconds,
}

/// The headers of one quota, by their lowercase names.
#[derive(Clone, Debug, Default)]
pub struct Dialect {
    /// The quota's name.
    pub name: Option<String>,
    /// What the quota counts.
    pub unit: Unit,
    /// The header with its size.
    pub limit: Option<String>,
    /// The header with what is left.
    pub remaining: Option<String>,
    /// The header with what is spent, alone or as `used/total`.
    pub used: Option<String>,
    /// The header with its reset.
    pub reset: Option<String>,
    /// The header that names its group of endpoints.
    pub bucket: Option<String>,
    /// The header that asks for a wait.
    pub retry_after: Option<String>,
    /// How `reset` and `retry_after` give their times.
    pub time: TimeFormat,
    /// The length of its window.
    pub window: Option<Duration>,
}

fn text<'a>(headers: &'a HeaderMap, name: Option<&String>) -> Option<&'a str> {
    headers.get(name?).and_then(value::text)
}

impl Dialect {
    pub(super) fn names(&self, header: &str) -> bool {
        [&self.limit, &self.remaining, &self.used, &self.reset, &self.bucket, &self.retry_after]
            .into_iter()
            .any(|name| name.as_deref() == Some(header))
    }

    pub(super) fn quota(&self, headers: &HeaderMap, clock: &Clock<'_>) -> Option<ReportedQuota> {
        let mut figures = Figures::default();
        for (role, name) in [
            (Role::Limit, &self.limit),
            (Role::Remaining, &self.remaining),
            (Role::Used, &self.used),
        ] {
            text(headers, name.as_ref())
                .into_iter()
                .for_each(|text| figures.read_item(role, text, 1.0));
        }
        let Figures { limit, remaining, used, .. } = figures;
        let remaining =
            remaining.or(limit.zip(used).map(|(limit, used)| limit.saturating_sub(used)));
        limit.or(remaining).map(|_| ReportedQuota {
            name: self.name.clone(),
            bucket: text(headers, self.bucket.as_ref()).map(str::to_owned),
            unit: self.unit,
            at_once: false,
            limit,
            remaining,
            reset: self.time(text(headers, self.reset.as_ref()), clock),
            window: self.window,
        })
    }

    pub(super) fn retry_after(&self, headers: &HeaderMap, clock: &Clock<'_>) -> Option<Duration> {
        self.time(text(headers, self.retry_after.as_ref()), clock)
    }

    fn time(&self, text: Option<&str>, clock: &Clock<'_>) -> Option<Duration> {
        let number = value::number(text?);
        let when = match self.time {
            TimeFormat::Auto => value::when(text?, 1.0)?,
            TimeFormat::Seconds => When::After(seconds(number?)),
            TimeFormat::Milliseconds => When::After(seconds(number? / 1e3)),
            TimeFormat::EpochSeconds => value::epoch(number?)?,
            TimeFormat::EpochMilliseconds => value::epoch(number? / 1e3)?,
        };
        Some(clock.until(when))
    }
}
