//! An attempt from its departure to its outcome. It has no type parameters, so that it is compiled once.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{StatusCode, response};
use tower::BoxError;
use tower_headway_core::headers::{Clock, Reading};
use tower_headway_core::{Moment, Outcome};

use super::deadline::Timing;
use super::demand::History;
use super::intent::{Intent, Journaled};
use super::limit::{Answer, Ending};
use super::permit::{Limits, Permit};
use super::queues::Reach;
use super::timeout::Timer;
use super::wait::Waiting;
use crate::body::Timed;
use crate::classify::Assessment;
use crate::error::Fault;
use crate::policy::Settings;
use crate::{Error, EventKind, HttpBody, ResponseBody, classify, clock, event};

/// An attempt that has been passed to the client. Dropping it frees whatever it holds.
pub(super) struct Attempt {
    permit: Arc<Permit>,
    sent: Moment,
    /// That of a journaled write, until the attempt's end is known.
    intent: Option<Arc<dyn Intent>>,
    timer: Option<Box<Timer>>,
    settled: bool,
}

/// Marks a response that came while its whole key was being throttled or was down.
#[derive(Clone, Copy)]
pub(crate) struct Excused;

pub(super) enum Admitted {
    Now(Attempt),
    /// It has taken the request.
    Later(Box<Waiting>),
}

/// Takes a request's permit if nothing stands in the way. `ready` is what the client says.
#[inline]
pub(super) fn admit(
    limits: &Arc<dyn Limits>,
    request: &mut Parts,
    ready: Poll<Result<(), BoxError>>,
    history: Option<History>,
) -> Result<Admitted, Error> {
    let above = Permit::adopt(request);
    let mut claim =
        limits.claim(request).inspect_err(|_| above.iter().for_each(Permit::release_all))?;
    claim.demand.history = history.unwrap_or_else(|| Permit::history_on(request));
    let permit = Permit::new(claim, above);
    let settings = &permit.demand.plan.settings;
    let ready = ready.map_err(|error| {
        permit.release_all();
        classify::error(settings, error, false)
    })?;
    let deadline = Timing::adopt(request, settings).map_or(Moment::NEVER, |timing| timing.deadline);
    let now = clock::now();
    let goes = ready.is_ready()
        && now < deadline
        && Journaled::of(request).is_none_or(|intent| intent.is_standing())
        && permit.is_fresh(now)
        && permit.take(now, false)
        && permit.prepay(now, false);
    Ok(if goes {
        Admitted::Now(Attempt::depart(permit, request, now))
    } else {
        let request = std::mem::replace(request, http::Request::new(()).into_parts().0);
        Admitted::Later(Waiting::new(limits.clone(), request, permit, deadline))
    })
}

impl Attempt {
    #[inline]
    pub(super) fn depart(permit: Arc<Permit>, request: &mut Parts, now: Moment) -> Self {
        let timer = request.extensions.get().map(|timing| Box::new(Timer::start(*timing, now)));
        let intent = Journaled::of(request).cloned();
        permit.leave_on(request);
        Self { permit, sent: now, intent, timer, settled: false }
    }

    fn settings(&self) -> &Settings {
        &self.permit.demand.plan.settings
    }

    /// Notes a poll that found no response yet.
    pub(super) fn beat(&self, cx: &Context<'_>) {
        self.permit.beat(cx.waker());
    }

    pub(super) fn poll_timer(&mut self, cx: &mut Context<'_>) -> Poll<Error> {
        self.timer.as_mut().map_or(Poll::Pending, |timer| timer.poll(cx, self.permit.has_below()))
    }

    /// The response's body, under the time limit that any layer has set. The lowest layer keeps that.
    #[inline]
    pub(super) fn timed<R: HttpBody>(&self, body: R) -> ResponseBody<R> {
        match self.timer.as_ref().and_then(|timer| timer.timing.body_timeout) {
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
        self.report(outcome, None, lowest);
        error.excused_if(settled.excused)
    }

    /// Whether the response's body must be read to classify it. A throttle's head then starts its
    /// pause, so that nothing is sent meanwhile, and the pause is not lost if the caller goes away.
    #[inline]
    pub(super) fn wants_body(&self, head: &response::Parts) -> bool {
        let wanted = classify::wants_body(self.settings(), head);
        if wanted
            && head.status == StatusCode::TOO_MANY_REQUESTS
            && let Some(wait) = read(self.settings(), head, Duration::ZERO).retry_after()
        {
            for limiter in self.permit.chain().flat_map(|permit| &permit.limiters) {
                limiter.update(Reach::All, |limit| limit.expect_pause(clock::now(), wait));
            }
        }
        wanted
    }

    /// Classifies the response and tells the limits. Returns the permit, if it holds a slot for the body.
    #[inline]
    pub(super) fn conclude(
        mut self,
        head: &mut response::Parts,
        prefix: Option<Bytes>,
    ) -> Option<Arc<Permit>> {
        let (now, demand, settings) = (clock::now(), &self.permit.demand, self.settings());
        let plain = classify::is_plain_success(settings, head);
        let reading =
            match plain && (self.permit.limiters.is_empty() || !settings.may_read(&head.headers)) {
                true => Reading::default(),
                false => read(settings, head, now.since(self.sent)),
            };
        let assessment = if plain {
            Assessment::SUCCESS
        } else {
            classify::response(settings, head, &reading, prefix)
        };
        let cost = assessment.cost(settings, head.status, demand.cost);
        let answer = Answer {
            status: head.status,
            headers: &head.headers,
            reading: &reading,
            assessment: &assessment,
            cost,
        };
        let settled = self.permit.settle(now, &Ending::Answered(&answer));
        if settled.excused {
            head.extensions.insert(Excused);
        }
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
        settled.lasts.then(|| self.permit.clone())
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
            self.permit.abandon();
        }
    }
}

fn read(settings: &Settings, head: &response::Parts, round_trip: Duration) -> Reading {
    settings.read(&head.headers, &Clock::new(&head.headers, &clock::wall, round_trip, true))
}
