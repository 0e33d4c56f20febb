//! An attempt from its departure to its outcome. It has no type parameters, so that it is compiled once.

use std::any::Any;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::request::Parts;
use http::{Response, StatusCode, response};
use http_body::SizeHint;
use tower::BoxError;
use tower_headway_core::headers::{Clock, Reading};
use tower_headway_core::{Cost, Moment, Outcome};

use super::body;
use super::deadline::Timing;
use super::demand::History;
use super::intent::{Intent, Journaled};
use super::limit::{Answer, Ending};
use super::permit::{Limits, Permit};
use super::queues::Reach;
use super::signer::Signed;
use super::timeout::Timeout;
use crate::body::Timed;
use crate::classify::{Assessment, Excerpt, Usage};
use crate::error::Fault;
use crate::policy::{Pause, Settings};
use crate::{Error, EventKind, HttpBody, ResponseBody, classify, clock, event};

/// An attempt that has been passed to the client. Dropping it frees whatever it holds.
pub(super) struct Attempt {
    permit: Arc<Permit>,
    sent: Moment,
    /// That of a journaled write, until the attempt's end is known.
    intent: Option<Arc<dyn Intent>>,
    timeout: Option<Box<Timeout>>,
    /// The wait in the head of a throttle whose body is being read.
    named_wait: Option<Duration>,
    settled: bool,
}

/// What a response's body has yet to do for its attempt.
struct Rest {
    /// It hears the cost and the quotas that are in the body.
    report: Option<Box<dyn FnOnce(Usage) + Send>>,
    holds_slot: bool,
}

pub(super) enum Admitted {
    Now(Attempt),
    Later { permit: Arc<Permit>, deadline: Moment },
}

/// What a retry layer knows when it starts an attempt.
#[derive(Clone, Copy)]
pub(crate) struct Retried {
    pub(crate) history: History,
    pub(crate) now: Moment,
}

/// Takes a request's permit if nothing stands in the way. `ready` is what the client says.
#[inline]
pub(super) fn admit(
    limits: &dyn Limits,
    request: &mut Parts,
    body: &dyn Any,
    ready: Poll<Result<(), BoxError>>,
    retried: Option<Retried>,
) -> Result<Admitted, Error> {
    let (above, signer) = (Permit::adopt(request), Signed::of(request));
    signer.iter().for_each(|signer| signer.unsign(request));
    let mut claim =
        limits.claim(request, body).inspect_err(|_| above.iter().for_each(Permit::release_all))?;
    claim.demand.history = retried.map_or_else(|| Permit::history_on(request), |own| own.history);
    let permit = Permit::new(claim, above);
    let settings = &permit.demand.plan.settings;
    let ready = ready.map_err(|error| {
        permit.release_all();
        classify::error(settings, error, false)
    })?;
    let deadline = Timing::adopt(request, settings).map_or(Moment::NEVER, |timing| timing.deadline);
    let now = retried.map_or_else(clock::now, |own| own.now);
    let goes = ready.is_ready()
        && now < deadline
        && !Timing::has_outlived_key(request)
        && signer.is_none_or(|signer| signer.is_ready(now))
        && Journaled::of(request).is_none_or(|intent| intent.is_secure())
        && permit.is_fresh(now)
        && permit.take(now, false)
        && permit.prepay(now, false);
    Ok(if goes {
        Admitted::Now(Attempt::depart(permit, request, now))
    } else {
        Admitted::Later { permit, deadline }
    })
}

impl Attempt {
    #[inline]
    pub(super) fn depart(permit: Arc<Permit>, request: &mut Parts, now: Moment) -> Self {
        let timeout = request.extensions.get().map(|timing| Box::new(Timeout::start(*timing, now)));
        let intent = Journaled::of(request).cloned();
        if !permit.demand.plan.common.is_alone() {
            permit.leave_on(request);
        }
        Signed::of(request).into_iter().for_each(|signer| signer.sign(request, now));
        Self { permit, sent: now, intent, timeout, named_wait: None, settled: false }
    }

    fn settings(&self) -> &Settings {
        &self.permit.demand.plan.settings
    }

    /// Notes a poll that found no response yet.
    pub(super) fn beat(&self, cx: &Context<'_>) {
        self.permit.beat(cx.waker());
    }

    pub(super) fn poll_timeout(&mut self, cx: &mut Context<'_>) -> Poll<Error> {
        self.timeout
            .as_mut()
            .map_or(Poll::Pending, |timeout| timeout.poll(cx, self.permit.has_below()))
    }

    /// The response's body, under the time limit that any layer has set. The lowest layer keeps that.
    #[inline]
    pub(super) fn timed<R: HttpBody>(&self, body: R) -> ResponseBody<R> {
        match self.timeout.as_ref().and_then(|timeout| timeout.timing.body_timeout) {
            Some(most) if !self.permit.has_below() => ResponseBody::wrapped(Timed::new(body, most)),
            _ => ResponseBody::new(body),
        }
    }

    #[cold]
    pub(super) fn fail(mut self, error: BoxError) -> Error {
        let lowest = Error::find(&*error).is_none();
        let error = classify::error(self.settings(), error, true);
        self.conclude_intent(error.may_have_been_applied());
        let Some(outcome) = error.outcome() else { return error };
        let ending = match error.fault() {
            Fault::Rushed => Ending::Abandoned,
            fault => Ending::Failed {
                sent: outcome != Outcome::NotSent,
                graceful: fault == Fault::GoAway,
            },
        };
        let settled = self.permit.settle(clock::now(), &ending);
        self.permit.demand.plan.tally(&self.permit.demand.origin, self.sent).attempted(outcome);
        self.report(outcome, None, lowest);
        error.blamed(settled.blame).sent_at(self.sent)
    }

    pub(super) fn deadline(&self) -> Moment {
        self.timeout.as_ref().map_or(Moment::NEVER, |timeout| timeout.timing.deadline)
    }

    /// Whether the response's body must be read to classify it. A throttle's head then holds others
    /// back, where the policy lets nothing be sent into a pause.
    #[inline]
    pub(super) fn wants_body(
        &mut self,
        head: &response::Parts,
        size: impl FnOnce() -> SizeHint,
    ) -> bool {
        let wanted = classify::wants_body(self.settings(), head, size);
        if wanted
            && head.status == StatusCode::TOO_MANY_REQUESTS
            && self.settings().quota.pause == Pause::All
        {
            self.named_wait =
                self.settings().read(&head.headers, &clock_of(head, Duration::ZERO)).retry_after();
            self.expect_pause(false);
        }
        wanted
    }

    fn expect_pause(&self, all: bool) {
        let Some(wait) = self.named_wait else { return };
        for (limiter, _) in self.permit.all_limiters() {
            limiter.update(Reach::All, |limit| limit.expect_pause(clock::now(), wait, all));
        }
    }

    /// Classifies the response and tells the limits, at once or as its body arrives.
    #[inline]
    pub(super) fn conclude<R: HttpBody>(
        &mut self,
        mut head: response::Parts,
        mut body: ResponseBody<R>,
    ) -> Response<ResponseBody<R>> {
        let Rest { report, holds_slot } = self.settle(&mut head);
        if let Some(report) = report {
            body = classify::tap(
                body,
                &head.headers,
                Usage::new(&self.permit.demand.plan.settings),
                report,
            );
        }
        if holds_slot {
            body = body::holding(body, &self.permit);
        }
        Response::from_parts(head, body)
    }

    #[inline]
    fn settle(&mut self, head: &mut response::Parts) -> Rest {
        let (now, demand) = (clock::now(), &self.permit.demand);
        let (settings, limited) = (&demand.plan.settings, !self.permit.limiters.is_empty());
        let plain = classify::is_plain_success(settings, head);
        let clock = || clock_of(head, now.since(self.sent));
        let mut reading = match plain && !(limited && settings.may_read(&head.headers)) {
            true => Reading::default(),
            false => settings.read(&head.headers, &clock()),
        };
        let (mut found, mut is_final) = (Cost::default(), true);
        if limited && Usage::applies(settings, head) {
            match head.extensions.get::<Excerpt>() {
                Some(excerpt) if excerpt.is_whole || !head.status.is_success() => {
                    let usage = Usage::of(settings, excerpt);
                    usage.report(&head.headers, &clock(), &mut reading);
                    found = usage.cost();
                }
                _ => is_final = !head.status.is_success(),
            }
        }
        let assessment = match plain {
            true => Assessment::SUCCESS,
            false => classify::response(settings, head, &reading, &demand.cost, self.sent),
        };
        // A refusal must be heard now, and its body is not likely to be read.
        is_final |= assessment.outcome != Outcome::Success;
        let actual = classify::actual_cost(settings, &head.headers, found);
        if is_final {
            demand.calibrate(actual);
        }
        let answer = Answer {
            status: head.status,
            headers: &head.headers,
            reading: &reading,
            assessment: &assessment,
            cost: classify::charge(settings, head.status, actual, demand.cost),
            is_final,
        };
        let settled = self.permit.settle(now, &Ending::Answered(&answer));
        if let Some(blame) = settled.blame {
            let below = head.extensions.get().copied();
            head.extensions.insert(below.map_or(blame, |below| blame.max(below)));
        }
        demand.plan.tally(&demand.origin, self.sent).attempted(assessment.outcome);
        if demand.plan.common.observer.is_watching() {
            #[cfg(feature = "metrics")]
            event::metrics::record_quotas(demand.origin.address(), reading.quotas());
            self.report(
                assessment.outcome,
                Some(head.status),
                event::is_unreported(&mut head.extensions),
            );
        }
        self.settled = true;
        self.conclude_intent(assessment.may_have_applied(Some(head.status)));
        if !plain {
            assessment.leave_on(head);
        }
        let taps = !is_final && (settled.lasts || self.permit.demand.estimate.is_some());
        Rest {
            report: taps.then(|| self.settle_later(head, reading, assessment)),
            holds_slot: settled.lasts,
        }
    }

    fn settle_later(
        &self,
        head: &response::Parts,
        mut reading: Reading,
        assessment: Assessment,
    ) -> Box<dyn FnOnce(Usage) + Send> {
        let (permit, status, headers) = (self.permit.clone(), head.status, head.headers.clone());
        Box::new(move |usage| {
            let (demand, settings) = (&permit.demand, &permit.demand.plan.settings);
            let clock = Clock::new(&headers, &clock::wall, Duration::ZERO, true);
            usage.report(&headers, &clock, &mut reading);
            let actual = classify::actual_cost(settings, &headers, usage.cost());
            demand.calibrate(actual);
            let answer = Answer {
                status,
                headers: &headers,
                reading: &reading,
                assessment: &assessment,
                cost: classify::charge(settings, status, actual, demand.cost),
                is_final: true,
            };
            permit.settle(clock::now(), &Ending::Answered(&answer));
        })
    }

    /// Each layer tells its own hooks of an attempt, but only the lowest logs and counts it.
    fn report(&self, outcome: Outcome, status: Option<StatusCode>, lowest: bool) {
        let (demand, kind) = (&self.permit.demand, EventKind::Attempted { outcome, status });
        if lowest {
            demand.emit(&kind);
        } else {
            demand.plan.common.observer.tell_hooks(&demand.plan.event(&demand.origin, &kind));
        }
    }

    #[inline]
    fn conclude_intent(&mut self, may_have_been_applied: bool) {
        self.intent.take().filter(|_| may_have_been_applied).iter().for_each(|intent| intent.pin());
    }
}

impl Drop for Attempt {
    #[inline]
    fn drop(&mut self) {
        if !self.settled {
            self.conclude_intent(true);
            self.expect_pause(true);
            self.permit.abandon();
        }
    }
}

fn clock_of(head: &response::Parts, round_trip: Duration) -> Clock<'_> {
    Clock::new(&head.headers, &clock::wall, round_trip, true)
}
