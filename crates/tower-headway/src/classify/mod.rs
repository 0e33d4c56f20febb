//! Gives each attempt the one outcome that all layers act on.

mod excerpt;
mod rule;
mod tap;
mod transport;
mod usage;

use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::response::Parts;
use http::{HeaderMap, HeaderName, StatusCode};
use http_body::SizeHint;
use tower_headway_core::headers::{self, Clock, Reading};
use tower_headway_core::judge::Kind;
use tower_headway_core::{Cost, Moment, Outcome, Unit, quota};

use self::excerpt::PEEK_BYTES;
pub(crate) use self::excerpt::{Excerpt, PEEK_TIME};
pub(crate) use self::tap::tap;
pub(crate) use self::transport::error;
#[cfg(any(feature = "client", feature = "reqwest"))]
pub(crate) use self::transport::refused_by_http2;
pub(crate) use self::usage::Usage;
use crate::clock;
use crate::policy::{FIELD, Pause, Settings, WELL_KNOWN};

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
    /// Whether the policy says that its wait holds the whole key.
    pub(crate) pauses_all: bool,
    /// Whether it is a 423, which is about what its request wants.
    locked: bool,
    /// When the quotas that it reports as spent reset.
    pub(crate) reset: Option<Duration>,
    /// What `x-should-retry`, `Stripe-Should-Retry` or gRPC's pushback says.
    pub(crate) should_retry: Option<bool>,
    /// The digest of the name of the configured limit that it says was met.
    pub(crate) met: Option<u64>,
    /// When the lowest of our layers sent its request.
    pub(crate) sent: Option<Moment>,
    /// Whether a rule of some layer's policy gave the outcome. That holds for all layers above it.
    by_rule: bool,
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
            pauses_all: false,
            locked: false,
            reset: None,
            should_retry: None,
            met: None,
            sent: None,
            by_rule: false,
        }
    }

    pub(crate) fn sent_at(self, sent: Option<Moment>) -> Self {
        Self { sent, ..self }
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

    /// What kind of throttle it is to the judge, if it is one.
    pub(crate) fn throttle(&self) -> Option<Kind> {
        self.is_turned_away().then_some(match self.outcome {
            _ if self.locked => Kind::Locked,
            Outcome::Transient => Kind::Unavailable,
            _ => Kind::Throttle,
        })
    }

    /// The wait that it names for more than its own retry.
    pub(crate) fn pause(&self) -> Option<Duration> {
        let is_refusal = self.is_turned_away() || self.outcome == Outcome::QuotaSpent;
        self.wait.filter(|_| is_refusal || self.pauses_all)
    }

    pub(crate) fn leave_on(self, response: &mut Parts) {
        if self.outcome != Outcome::Success || self.by_rule {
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
}

/// What a response says that its request cost, in the units in which it does. `found` is in its body.
pub(crate) fn actual_cost(settings: &Settings, headers: &HeaderMap, found: Cost) -> Cost {
    let text = settings.costs.actual_header.as_ref().and_then(|name| header(headers, name));
    text.map_or(found, |text| {
        usage::add(Cost::default(), settings.costs.actual_unit, text).or(found)
    })
}

/// What a request is charged in the end, or `None` if the server does not charge for it.
#[inline]
pub(crate) fn charge(
    settings: &Settings,
    status: StatusCode,
    actual: Cost,
    expected: Cost,
) -> Option<Cost> {
    if settings.costs.free_statuses.contains(&status.as_u16()) {
        None
    } else if actual == Cost::default() {
        Some(expected)
    } else {
        let both = actual.get(Unit::InputTokens).and(actual.get(Unit::OutputTokens));
        let total = both.and(actual.get(Unit::Tokens));
        Some(total.map_or(actual, |total| actual.and(Unit::Tokens, total)).or(expected))
    }
}

/// Whether a response is a success of which nothing more is to be said.
#[inline]
pub(crate) fn is_plain_success(settings: &Settings, response: &Parts) -> bool {
    response.status.is_success()
        && settings.signals.rules.is_empty()
        && settings.signals.body_waits.is_empty()
        && !settings.retry.statuses.iter().any(|status| *status == response.status.as_u16())
        && !response.headers.contains_key(&GRPC_STATUS)
        && response.extensions.get::<Assessment>().is_none()
}

/// Whether the start of this response's body, which has this `size`, is to be read before it is classified.
#[inline]
pub(crate) fn wants_body(
    settings: &Settings,
    response: &Parts,
    size: impl FnOnce() -> SizeHint,
) -> bool {
    // The well-known rules read every error. A small body is read for its cost, in case the caller does not.
    let wanted = response.status.as_u16() >= 400
        || (!settings.signals.body_waits.is_empty() && has_type(&response.headers, "json"))
        || settings.signals.rules.iter().any(|rule| rule.wants_body(response))
        || (Usage::applies(settings, response)
            && !is_event_stream(&response.headers)
            && size().upper().is_some_and(|size| size <= PEEK_BYTES as u64));
    wanted && !has_type(&response.headers, "grpc") && response.extensions.get::<Excerpt>().is_none()
}

/// Whether a status asks for the same request at another URL, and so has not acted on it.
pub(crate) fn is_moved(status: StatusCode) -> bool {
    matches!(status, StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT)
}

/// Whether a body is of a kind that may never end, so that waiting for it only delays the caller.
pub(crate) fn is_endless(headers: &HeaderMap) -> bool {
    is_event_stream(headers) || has_type(headers, "grpc")
}

fn is_event_stream(headers: &HeaderMap) -> bool {
    has_type(headers, "event-stream")
}

fn has_type(headers: &HeaderMap, part: &str) -> bool {
    header(headers, CONTENT_TYPE.as_str()).is_some_and(|kind| kind.contains(part))
}

/// Classifies the response to a request that was `sent`, and expected to cost `cost`.
pub(crate) fn response(
    settings: &Settings,
    response: &Parts,
    reading: &Reading,
    cost: &Cost,
    sent: Moment,
) -> Assessment {
    let mut assessment = Assessment::of(&response.extensions);
    let sent = assessment.sent.or(Some(sent));
    if !assessment.by_rule {
        let excerpt = response.extensions.get().cloned().unwrap_or_default();
        assessment = by_head(settings, response, reading);
        let own = settings.signals.rules.iter().find(|rule| rule.matches(response, &excerpt));
        let rule =
            own.or_else(|| WELL_KNOWN.rules.iter().find(|rule| rule.matches(response, &excerpt)));
        if let Some(rule) = rule {
            let unprocessed = assessment.unprocessed && rule.outcome != Outcome::Success;
            assessment.unprocessed = rule.when.unprocessed.unwrap_or(unprocessed);
            (assessment.outcome, assessment.met, assessment.by_rule) =
                (rule.outcome, rule.met, own.is_some());
        }
        // A success's `Retry-After` tells when to ask for a result, so only a field that the policy names pauses.
        let is_success = assessment.outcome == Outcome::Success;
        assessment.wait = assessment
            .wait
            .filter(|_| !is_success)
            .or_else(|| wait_in_body(settings, response, &excerpt, assessment.outcome));
        let is_named = assessment.wait.is_some();
        assessment.announced =
            response.status == StatusCode::SERVICE_UNAVAILABLE && assessment.wait.is_some();
        if own.is_none()
            && assessment.outcome == Outcome::Throttled
            && never_fits(settings, reading, cost, assessment.wait)
        {
            (assessment.outcome, assessment.should_retry, assessment.by_rule) =
                (Outcome::Permanent, None, true);
        }
        assessment.wait = assessment.wait.or(rule.and_then(|rule| rule.when.wait));
        if assessment.outcome == Outcome::Throttled && assessment.reset.is_none() {
            assessment.wait = assessment.wait.or(settings.quota.default_wait);
        }
        assessment.pauses_all = match assessment.throttle() {
            Some(Kind::Locked) => false,
            Some(_) => !is_named || settings.quota.pause == Pause::All,
            None => (is_success && is_named) || assessment.outcome == Outcome::QuotaSpent,
        };
    }
    assessment.redirected = response.extensions.get::<Redirected>().is_some();
    assessment.unprocessed &= !assessment.redirected;
    Assessment { sent, ..assessment }
}

/// The policy's own dialects are heard whatever the outcome. A well-known wait beside a spent quota is not.
fn wait_in_body(
    settings: &Settings,
    response: &Parts,
    excerpt: &Excerpt,
    outcome: Outcome,
) -> Option<Duration> {
    let passing = matches!(outcome, Outcome::Throttled | Outcome::Transient);
    let well_known = WELL_KNOWN.body_waits.iter().filter(|_| passing);
    settings.signals.body_waits.iter().chain(well_known).find_map(|dialect| {
        let values = excerpt.values(dialect.retry_after.as_ref()?.strip_prefix(FIELD)?);
        let clock = Clock::new(&response.headers, &clock::wall, Duration::ZERO, true);
        values
            .iter()
            .filter_map(|value| dialect.wait(&|_| Some(value), &clock))
            .max()
            .filter(|wait| !wait.is_zero())
    })
}

/// Whether a throttle is for a request that is larger than a whole quota. Its cost is an estimate, so
/// the server must agree: by naming no wait, or by refusing it while every quota is all but full.
fn never_fits(settings: &Settings, reading: &Reading, cost: &Cost, wait: Option<Duration>) -> bool {
    let is_full = |quota: &headers::ReportedQuota| {
        quota.remaining() >= quota.limit().map(|limit| limit - limit / 10)
    };
    reading.quotas().iter().any(|quota| quota::exceeds(cost, &settings.quota_rules, quota))
        && (wait.is_none() || reading.quotas().iter().all(is_full))
}

fn by_head(settings: &Settings, response: &Parts, reading: &Reading) -> Assessment {
    let Parts { status, headers, .. } = response;
    let spent = || headers::spent(reading).filter(|quota| quota.unit() != Unit::Other);
    let names_wait = || headers.contains_key("retry-after") || reading.retry_after().is_some();
    let refusal = match *status {
        StatusCode::TOO_MANY_REQUESTS | StatusCode::LOCKED => true,
        StatusCode::FORBIDDEN => names_wait() || spent().next().is_some(),
        StatusCode::IM_A_TEAPOT => names_wait(),
        _ => false,
    };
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
        if header(headers, "grpc-retry-pushback-ms").is_some_and(|wait| wait.starts_with('-')) {
            return Some(false);
        }
        ["x-should-retry", "stripe-should-retry"]
            .into_iter()
            .find_map(|name| header(headers, name)?.to_ascii_lowercase().parse().ok())
    };
    // A wait of nothing would be a tight loop, so backoff applies in its place.
    let wait = reading.retry_after().filter(|wait| !wait.is_zero());
    Assessment {
        unprocessed: refusal,
        locked: *status == StatusCode::LOCKED,
        wait,
        reset: spent().filter_map(|quota| quota.reset_in()).max().filter(|reset| !reset.is_zero()),
        should_retry: (outcome != Outcome::Success).then(hint).flatten(),
        ..Assessment::plain(outcome)
    }
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok().map(str::trim)
}
