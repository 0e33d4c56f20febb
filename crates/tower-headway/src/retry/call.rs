//! The loop over one call's attempts.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use http::request::Parts;
use tower_headway_core::{Moment, Outcome};
use tracing::Instrument;

use super::{Attempt, Attempts, Stop};
use crate::admission::{Admission, FailedBefore};
use crate::body::Recording;
use crate::classify::Assessment;
use crate::deadline::Timing;
use crate::engine::Plan;
use crate::event::trace;
use crate::journal::Intent;
use crate::layer::Output;
use crate::repeat::Repeatable;
use crate::{Error, ErrorKind, EventKind, HttpClient, Overrides, RequestBody, clock};

struct Call {
    plan: Arc<Plan>,
    request: Parts,
    body: Recording,
    deadline: Moment,
    attempts: Attempts,
    /// How many waits have been backoffs, and the last of them.
    backoffs: (u32, Duration),
}

pub(super) async fn run<S: HttpClient<RequestBody>>(
    below: Admission<S>,
    request: Parts,
    body: RequestBody,
) -> Output<S::ResponseBody> {
    let plan = below.engine().plan(&request);
    let span = trace::call_span(&request, plan.settings.route.as_deref());
    let result = attempts(below, plan, request, body).instrument(span.clone()).await;
    trace::record_end(&span, &result);
    result
}

async fn attempts<S: HttpClient<RequestBody>>(
    below: Admission<S>,
    plan: Arc<Plan>,
    mut request: Parts,
    body: RequestBody,
) -> Output<S::ResponseBody> {
    let settings = &plan.settings;
    plan.common.budgets.earn(&request, settings);
    let mut call = Call {
        deadline: Timing::adopt(&mut request, settings, clock::now())
            .map_or(Moment::NEVER, |timing| timing.deadline),
        body: Recording::new(body, settings.retry.max_replay_bytes as usize),
        attempts: Attempts {
            made: Vec::new(),
            stop: Stop::Succeeded,
            may_have_been_applied: request
                .extensions
                .get()
                .is_some_and(Intent::may_have_been_applied),
        },
        backoffs: (0, Duration::ZERO),
        request,
        plan,
    };
    let mut last_error = None;
    loop {
        let result = below.send(call.request.clone(), call.body.body()).await;
        let (mut assessment, status) = match result.as_ref().map_err(Error::outcome) {
            Ok(response) => (Assessment::of(response.extensions()), Some(response.status())),
            Err(Some(outcome)) => (Assessment::plain(outcome), None),
            Err(None) => return result.map_err(|error| call.refused(error.after(last_error))),
        };
        if assessment.outcome == Outcome::Success && call.attempts.made.is_empty() {
            return result;
        }
        // A retry layer below may have made attempts before the one that it reports.
        let inner =
            result.as_ref().map_or_else(Error::attempts, |response| response.extensions().get());
        if inner.is_some_and(Attempts::may_have_been_applied) {
            assessment.unprocessed = false;
        }
        let now = clock::now();
        let wait = match call.decide(now, &assessment, status) {
            Ok(wait) => wait,
            Err(stop) => return call.finish(stop, &assessment, result),
        };
        match result {
            Ok(response) => {
                last_error = None;
                // Boxed, so that calls which never retry do not carry its state.
                Box::pin(response.into_body().drain(call.deadline.since(now))).await;
            }
            Err(error) => last_error = Some(error),
        }
        if let Some(intent) = call.request.extensions.get::<Intent>().cloned() {
            Box::pin(intent.withdraw()).await;
        }
        Box::pin(clock::sleep_until(now + wait)).await;
    }
}

impl Call {
    /// Records an attempt, and returns the wait before the next or the reason for making none.
    fn decide(
        &mut self,
        now: Moment,
        attempt: &Assessment,
        status: Option<StatusCode>,
    ) -> Result<Duration, Stop> {
        let Self { plan, request, attempts, .. } = self;
        let settings = &plan.settings;
        let repeatable = request
            .extensions
            .get()
            .copied()
            .unwrap_or_else(|| Repeatable::decide(request, settings));
        // The server is still working on an earlier attempt with this key.
        let running = repeatable == Repeatable::UnderItsKey
            && status == Some(StatusCode::CONFLICT)
            && attempts.may_have_been_applied;
        attempts.may_have_been_applied |= attempt.may_have_applied(status);
        attempts.made.push(Attempt { outcome: attempt.outcome, status, wait: None });

        let retryable = attempt
            .should_retry
            .unwrap_or(running || !matches!(attempt.outcome, Outcome::Permanent));
        let overridden =
            request.extensions.get::<Overrides>().and_then(|overrides| overrides.max_attempts);
        let made = u32::try_from(attempts.made.len()).unwrap_or(u32::MAX);
        let throttled = attempt.outcome == Outcome::Throttled;
        let named = attempt.wait.or(attempt.reset.filter(|_| throttled && !settings.quota.refills));
        let stops = [
            (attempt.outcome == Outcome::Success, Stop::Succeeded),
            (!retryable || attempt.outcome == Outcome::QuotaSpent, Stop::NotRetryable),
            (now >= self.deadline, Stop::Deadline),
            (!repeatable.allows_after(attempt), Stop::UnsafeToRepeat),
            (made >= overridden.unwrap_or(settings.retry.max_attempts), Stop::AttemptsExhausted),
            (self.body.is_spoiled(), Stop::BodyNotReplayable),
            (named.is_some_and(|wait| wait > settings.quota.max_wait), Stop::WaitTooLong),
        ];
        if let Some((_, stop)) = stops.into_iter().find(|(applies, _)| *applies) {
            return Err(stop);
        }

        let random = plan.common.random();
        let wait = match named {
            Some(floor) => floor + settings.retry.retry_after_jitter.mul_f64(random),
            None => {
                let (count, previous) = self.backoffs;
                self.backoffs =
                    (count.saturating_add(1), settings.backoff.delay(count, previous, random));
                self.backoffs.1
            }
        };
        if now + wait >= self.deadline {
            return Err(Stop::Deadline);
        }
        if !throttled && !plan.common.budgets.spend(request, settings, now) {
            return Err(Stop::BudgetSpent);
        }
        if !self.body.rewind() {
            return Err(Stop::BodyNotReplayable);
        }
        if !throttled {
            request.extensions.insert(FailedBefore);
        }
        attempts.made.last_mut().into_iter().for_each(|last| last.wait = Some(wait));
        plan.emit_for(request, &EventKind::Retrying { attempts: made, wait });
        Ok(wait)
    }

    fn refused(mut self, error: Error) -> Error {
        self.attempts.stop = if error.kind() == ErrorKind::DeadlineExceeded {
            Stop::Deadline
        } else {
            Stop::Refused
        };
        error.with_attempts(self.attempts)
    }

    fn finish<R>(mut self, stop: Stop, last: &Assessment, result: Output<R>) -> Output<R> {
        self.attempts.stop = stop;
        let failed = !matches!(last.outcome, Outcome::Success | Outcome::Permanent);
        match result {
            Ok(response) if failed && self.plan.settings.retry.error_when_exhausted => {
                let (status, made) = (response.status(), self.attempts.made.len());
                let error = Error::new(
                    ErrorKind::Exhausted,
                    format!("gave up with status {status} at attempt {made}: {stop}"),
                );
                Err(error.with_retry_after(last.wait.or(last.reset)).with_attempts(self.attempts))
            }
            Ok(mut response) => {
                response.extensions_mut().insert(self.attempts);
                Ok(response)
            }
            Err(error) => Err(error.with_attempts(self.attempts)),
        }
    }
}
