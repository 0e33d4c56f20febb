//! Gives each attempt the one outcome that all layers act on.

mod decode;
mod rule;
mod transport;

use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::response::Parts;
use http::{HeaderMap, HeaderName, StatusCode};
use http_body::Body;
use tower::BoxError;
use tower_headway_core::headers::{self, Reading};
use tower_headway_core::{Cost, Outcome, Unit};

use self::rule::Excerpt;
pub(crate) use self::transport::error;
#[cfg(feature = "reqwest")]
pub(crate) use self::transport::refused_by_http2;
use crate::body::ResponseBody;
use crate::policy::Settings;

/// How much of a body is read to classify it, before and after decompression, and for how long.
const PEEK_BYTES: usize = 64 * 1024;
const PEEK_TIME: Duration = Duration::from_secs(1);

static GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");

/// Marks a response to a request other than ours, which a client below made on a redirect. It says
/// nothing of whether ours was applied.
#[derive(Clone, Copy)]
pub(crate) struct Redirected;

/// What a response means. Any but a plain success carries it in its extensions, for the layers above.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Assessment {
    pub(crate) outcome: Outcome,
    /// Whether it proves that the request was not processed.
    pub(crate) unprocessed: bool,
    redirected: bool,
    /// The wait that it asks for, or that the policy puts in place of one.
    pub(crate) wait: Option<Duration>,
    /// Whether it is a 503 that names its wait, and so as good as a throttle.
    announced: bool,
    /// When the quotas that it reports as spent reset.
    pub(crate) reset: Option<Duration>,
    /// What `x-should-retry` or `Stripe-Should-Retry` says.
    pub(crate) should_retry: Option<bool>,
    /// What the request really cost.
    actual_cost: Option<(Unit, u32)>,
    /// Whether a rule of some layer's policy gave the outcome. That holds for all layers above it.
    by_rule: bool,
    /// The address of the settings under which the body was read, so that it is read for them once.
    peeked_for: usize,
}

impl Assessment {
    pub(crate) const SUCCESS: Self = Self::plain(Outcome::Success);

    pub(crate) const fn plain(outcome: Outcome) -> Self {
        let unprocessed = matches!(outcome, Outcome::NotSent);
        Self {
            outcome,
            unprocessed,
            redirected: false,
            wait: None,
            announced: false,
            reset: None,
            should_retry: None,
            actual_cost: None,
            by_rule: false,
            peeked_for: 0,
        }
    }

    /// The assessment that a layer below has left on a response.
    #[inline]
    pub(crate) fn of(extensions: &http::Extensions) -> Self {
        extensions.get().copied().unwrap_or(Self::SUCCESS)
    }

    /// Whether the server has turned the request away for now, with a throttle or a 503 that names its wait.
    pub(crate) fn is_turned_away(&self) -> bool {
        self.outcome == Outcome::Throttled || (self.announced && self.outcome == Outcome::Transient)
    }

    /// The pause that it asks of everyone on its key.
    pub(crate) fn pause(&self) -> Option<Duration> {
        self.wait.filter(|_| self.is_turned_away() || self.outcome == Outcome::QuotaSpent)
    }

    fn was_peeked_for(&self, settings: &Settings) -> bool {
        self.peeked_for == std::ptr::from_ref(settings).addr()
    }

    pub(crate) fn leave_on(self, response: &mut Parts) {
        if self.outcome != Outcome::Success || self.by_rule || self.peeked_for != 0 {
            response.extensions.insert(self);
        } else {
            response.extensions.remove::<Self>();
        }
    }

    /// Whether the server may have acted on the request. A client error says that it did not.
    pub(crate) fn may_have_applied(&self, status: Option<StatusCode>) -> bool {
        let rejected = self.outcome == Outcome::Permanent
            && status.is_some_and(|status| status.is_client_error());
        self.redirected || !(self.unprocessed || rejected || status.is_some_and(is_moved))
    }

    /// What a request that declared `declared` cost, or `None` if the server does not charge for it.
    #[inline]
    pub(crate) fn cost(
        &self,
        settings: &Settings,
        status: StatusCode,
        declared: Cost,
    ) -> Option<Cost> {
        let free = settings.costs.free_statuses.contains(&status.as_u16());
        (!free)
            .then(|| self.actual_cost.map_or(declared, |(unit, amount)| declared.and(unit, amount)))
    }
}

/// Whether a response is a success of which nothing more is to be said.
#[inline]
pub(crate) fn is_plain_success(settings: &Settings, response: &Parts) -> bool {
    let Settings { rules, costs, retry, .. } = settings;
    response.status.is_success()
        && (rules.is_empty() && costs.actual_header.is_none() && costs.actual_field.is_none())
        && !retry.statuses.iter().any(|status| *status == response.status.as_u16())
        && !response.headers.contains_key(&GRPC_STATUS)
        && response.extensions.get::<Assessment>().is_none()
}

/// Whether the policy needs to see this response's body.
#[inline]
pub(crate) fn wants_body(settings: &Settings, response: &Parts) -> bool {
    let costed = settings.costs.actual_field.is_some() && response.status.is_success();
    let ruled = || {
        settings.rules.iter().any(|rule| rule.wants_body(response))
            && !Assessment::of(&response.extensions).by_rule
    };
    (costed || ruled())
        && !is_endless(&response.headers)
        && !Assessment::of(&response.extensions).was_peeked_for(settings)
}

/// Whether a status asks for the same request at another URL, and so has not acted on it.
pub(crate) fn is_moved(status: StatusCode) -> bool {
    matches!(status, StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT)
}

/// Whether a body is of a kind that may never end, so that waiting for it only delays the caller.
pub(crate) fn is_endless(headers: &HeaderMap) -> bool {
    header(headers, CONTENT_TYPE.as_str())
        .is_some_and(|kind| kind.contains("event-stream") || kind.contains("grpc"))
}

/// Gives the start of a body, which still yields all of it.
pub(crate) async fn peek<B: Body<Error: Into<BoxError>>>(body: &mut ResponseBody<B>) -> Bytes {
    let _ = tokio::time::timeout(PEEK_TIME, body.read_ahead(PEEK_BYTES, PEEK_TIME)).await;
    body.prefix(PEEK_BYTES)
}

/// Classifies a response, of whose body `prefix` is what [`peek`] gave, if it was wanted.
pub(crate) fn response(
    settings: &Settings,
    response: &Parts,
    reading: &Reading,
    prefix: Option<Bytes>,
) -> Assessment {
    let mut assessment = Assessment::of(&response.extensions);
    if assessment.was_peeked_for(settings) {
        return assessment;
    }
    let peeked_for =
        if prefix.is_some() { std::ptr::from_ref(settings).addr() } else { assessment.peeked_for };
    let excerpt = Excerpt::new(&response.headers, prefix.unwrap_or_default());
    if !assessment.by_rule {
        assessment = by_head(settings, response, reading);
        if let Some(rule) = settings.rules.iter().find(|rule| rule.matches(response, &excerpt)) {
            assessment.outcome = rule.outcome;
            assessment.unprocessed = rule
                .unprocessed
                .unwrap_or(assessment.unprocessed && rule.outcome != Outcome::Success);
            assessment.wait = assessment.wait.or(rule.wait);
            assessment.by_rule = true;
        }
        if assessment.outcome == Outcome::Throttled && assessment.reset.is_none() {
            assessment.wait = assessment.wait.or(settings.quota.default_wait);
        }
    }
    assessment.redirected = response.extensions.get::<Redirected>().is_some();
    assessment.unprocessed &= !assessment.redirected;
    let costs = &settings.costs;
    let in_header = costs
        .actual_header
        .as_ref()
        .and_then(|name| headers::parse_count(header(&response.headers, name)?));
    let actual = in_header.or_else(|| excerpt.count(costs.actual_field.as_ref()?));
    assessment.actual_cost =
        actual.map(|amount| (costs.actual_unit, amount.try_into().unwrap_or(u32::MAX)));
    Assessment { peeked_for, ..assessment }
}

fn by_head(settings: &Settings, response: &Parts, reading: &Reading) -> Assessment {
    let Parts { status, headers, .. } = response;
    let spent = || headers::spent(reading).filter(|quota| quota.unit() != Unit::Other);
    let refusal = *status == StatusCode::TOO_MANY_REQUESTS
        || (*status == StatusCode::FORBIDDEN
            && (headers.contains_key("retry-after")
                || reading.retry_after().is_some()
                || spent().next().is_some()));
    let outcome = match status.as_u16() {
        _ if refusal => Outcome::Throttled,
        code if settings.retry.statuses.contains(&code) => Outcome::Transient,
        400.. => Outcome::Permanent,
        // A gRPC call that fails at once has its status in the head.
        _ => match header(headers, GRPC_STATUS.as_str()) {
            None | Some("0") => Outcome::Success,
            Some("8") => Outcome::Throttled,
            Some("14") => Outcome::Transient,
            Some(_) => Outcome::Permanent,
        },
    };
    let hint = || {
        ["x-should-retry", "stripe-should-retry"]
            .into_iter()
            .find_map(|name| header(headers, name)?.to_ascii_lowercase().parse().ok())
    };
    // A wait of nothing would be a tight loop, so backoff applies in its place.
    let wait = reading.retry_after().filter(|wait| !wait.is_zero());
    Assessment {
        unprocessed: refusal,
        wait,
        announced: *status == StatusCode::SERVICE_UNAVAILABLE && wait.is_some(),
        reset: spent().filter_map(|quota| quota.reset_in()).max().filter(|reset| !reset.is_zero()),
        should_retry: (outcome != Outcome::Success).then(hint).flatten(),
        ..Assessment::plain(outcome)
    }
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok().map(str::trim)
}
