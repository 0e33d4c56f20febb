//! The loop over one call's attempts.

use std::ops::ControlFlow;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::request::Parts;
use http::{Response, StatusCode};
use http_body::Body;
use pin_project::pin_project;
use tower::BoxError;
use tower_headway_core::{Moment, Outcome};
use tracing::Span;

use super::{Budgets, Retrying};
use crate::admission::{FailedBefore, Journaled, LimitFuture, Plan, Timing};
use crate::body::{Output, Recording};
use crate::calls::repeat::Repeatable;
use crate::classify::Assessment;
use crate::error::{Attempt, Attempts, Stop};
use crate::event::trace;
use crate::{BoxFuture, Error, ErrorKind, EventKind, HttpClient, Overrides, RequestBody, clock};

struct Call {
    plan: Arc<Plan>,
    budgets: Arc<Budgets>,
    request: Parts,
    body: Recording,
    deadline: Moment,
    attempts: Attempts,
    /// How many waits have been backoffs, and the last of them.
    backoffs: (u32, Duration),
    /// The cause to give if the next attempt is refused.
    last_error: Option<Error>,
}

/// A call's attempts, one after another.
#[pin_project]
pub(super) struct Calling<S: HttpClient<RequestBody>> {
    #[pin]
    attempt: LimitFuture<S, RequestBody, S::Future, S::ResponseBody>,
    call: Call,
    span: Span,
    phase: Phase,
}

enum Phase {
    New,
    Attempting,
    BackingOff(BoxFuture<()>),
}

impl<S: HttpClient<RequestBody>> Calling<S> {
    #[inline]
    pub(super) fn new(
        Retrying { below, budgets }: &Retrying<S>,
        plan: Arc<Plan>,
        request: Parts,
        body: RequestBody,
    ) -> Self {
        let span = trace::call_span(&request, plan.settings.route.as_deref());
        let body = Recording::new(body, plan.settings.retry.max_replay_bytes as usize);
        let attempts =
            Attempts { made: Vec::new(), stop: Stop::Succeeded, may_have_been_applied: false };
        let (deadline, backoffs) = (Moment::NEVER, (0, Duration::ZERO));
        let call = Call {
            plan,
            budgets: budgets.clone(),
            request,
            body,
            deadline,
            attempts,
            backoffs,
            last_error: None,
        };
        Self { attempt: below.idle(), call, span, phase: Phase::New }
    }
}

impl<S: HttpClient<RequestBody>> Future for Calling<S> {
    type Output = Output<S::ResponseBody>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let (call, _entered) = (this.call, this.span.enter());
        loop {
            match this.phase {
                Phase::New => call.begin(),
                Phase::BackingOff(backoff) => ready!(backoff.as_mut().poll(cx)),
                Phase::Attempting => {}
            }
            if !matches!(this.phase, Phase::Attempting) {
                this.attempt.as_mut().start(call.request.clone(), call.body.body());
                *this.phase = Phase::Attempting;
            }
            let mut result = ready!(this.attempt.as_mut().poll(cx));
            let succeeded = |response: &Response<_>| {
                Assessment::of(response.extensions()).outcome == Outcome::Success
            };
            if !(call.attempts.made.is_empty() && result.as_ref().is_ok_and(succeeded)) {
                result = match call.after(result) {
                    ControlFlow::Break(result) => result,
                    ControlFlow::Continue(backoff) => {
                        *this.phase = Phase::BackingOff(backoff);
                        continue;
                    }
                };
            }
            trace::record_end(this.span, &result);
            return Poll::Ready(result);
        }
    }
}

impl Call {
    #[inline]
    fn begin(&mut self) {
        let Self { plan, request, .. } = self;
        self.budgets.earn(request, &plan.settings);
        self.deadline =
            Timing::adopt(request, &plan.settings).map_or(Moment::NEVER, |timing| timing.deadline);
        self.attempts.may_have_been_applied =
            Journaled::of(request).is_some_and(|intent| intent.may_have_been_applied());
    }

    /// Ends the call with `result`, or gives what to await before the next attempt.
    #[cold]
    fn after<R>(&mut self, result: Output<R>) -> ControlFlow<Output<R>, BoxFuture<()>>
    where
        R: Body<Error: Into<BoxError>> + Send + 'static,
    {
        let (mut assessment, status) = match result.as_ref().map_err(Error::outcome) {
            Ok(response) => (Assessment::of(response.extensions()), Some(response.status())),
            Err(Some(outcome)) => (Assessment::plain(outcome), None),
            Err(None) => return ControlFlow::Break(result.map_err(|error| self.refused(error))),
        };
        // A retry layer below may have made attempts before the one that it reports.
        let inner =
            result.as_ref().map_or_else(Error::attempts, |response| response.extensions().get());
        if inner.is_some_and(Attempts::may_have_been_applied) {
            assessment.unprocessed = false;
        }
        let now = clock::now();
        let wait = match self.decide(now, &assessment, status) {
            Ok(wait) => wait,
            Err(stop) => return ControlFlow::Break(self.finish(stop, &assessment, result)),
        };
        let discarded;
        (discarded, self.last_error) = match result {
            Ok(response) => (Some(response.into_body().drain(self.deadline.since(now))), None),
            Err(error) => (None, Some(error)),
        };
        let intent = Journaled::of(&self.request).cloned();
        ControlFlow::Continue(Box::pin(async move {
            if let Some(discarded) = discarded {
                discarded.await;
            }
            if let Some(intent) = intent {
                intent.withdraw().await;
            }
            clock::sleep_until(now + wait).await;
        }))
    }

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
        if !throttled && !self.budgets.spend(request, settings, now) {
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

    fn refused(&mut self, error: Error) -> Error {
        self.attempts.stop = if error.kind() == ErrorKind::DeadlineExceeded {
            Stop::Deadline
        } else {
            Stop::Refused
        };
        error.after(self.last_error.take()).with_attempts(self.attempts.clone())
    }

    fn finish<R>(&mut self, stop: Stop, last: &Assessment, result: Output<R>) -> Output<R> {
        self.attempts.stop = stop;
        let failed = !matches!(last.outcome, Outcome::Success | Outcome::Permanent);
        match result {
            Ok(response) if failed && self.plan.settings.retry.error_when_exhausted => {
                let (status, made) = (response.status(), self.attempts.made.len());
                let error = Error::new(
                    ErrorKind::Exhausted,
                    format!("gave up with status {status} at attempt {made}: {stop}"),
                );
                Err(error
                    .with_retry_after(last.wait.or(last.reset))
                    .with_attempts(self.attempts.clone()))
            }
            Ok(mut response) => {
                response.extensions_mut().insert(self.attempts.clone());
                Ok(response)
            }
            Err(error) => Err(error.with_attempts(self.attempts.clone())),
        }
    }
}
