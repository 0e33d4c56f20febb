//! What one call does after each attempt.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use http::request::Parts;
use http::{Response, StatusCode};
use http_body::Body;
use tower_headway_core::judge::{Blame, Kind, Refusal, USUAL_ATTEMPTS};
use tower_headway_core::{Moment, Outcome};

use super::Neighbours;
use super::custom::{Custom, Failure};
use super::schedule::{Schedule, Setback};
use super::tally;
use crate::admission::{History, Journaled, Plan, Timing};
use crate::body::{Output, Recording};
use crate::calls::repeat::Repeatable;
use crate::calls::token::Bearer;
use crate::classify::{Assessment, is_endless};
use crate::error::{Attempt, Attempts, Fault, Stop};
use crate::origin::Origin;
use crate::{
    BoxFuture, Error, ErrorKind, EventKind, HttpBody, Overrides, RequestBody, ResponseBody, clock,
};

/// The longest silence of a body that is read within its attempt, where `body_timeout` is not set.
const USUAL_BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// A retry that the budget has delayed asks again within the first, and goes after the second.
const BUDGET_WAITS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(30));

pub(super) struct Call {
    plan: Arc<Plan>,
    neighbours: Arc<Neighbours>,
    custom: Custom,
    /// Its use of an access token, until that has been rejected once.
    bearer: Option<Arc<Bearer>>,
    request: Parts,
    body: Recording,
    started: Moment,
    rank: u64,
    deadline: Moment,
    attempts: Attempts,
    schedule: Schedule,
    /// How many dead connections it last left in the pool.
    pooled: u32,
    /// The cause to give if the next attempt is refused.
    last_error: Option<Error>,
}

/// A response whose body has been read ahead, and whether that went well.
pub(super) type Buffered<R> = (Response<ResponseBody<R>>, bool);

/// An attempt that has ended, as the decision on another sees it.
struct Ended {
    assessment: Assessment,
    status: Option<StatusCode>,
    /// What a layer below has found.
    blame: Option<Blame>,
    fault: Fault,
    /// Whether another attempt could help.
    retryable: bool,
    /// Whether the server has rejected an access token that can be renewed.
    needs_token: bool,
}

impl Drop for Call {
    fn drop(&mut self) {
        self.neighbours.pool.end_call();
    }
}

impl Call {
    #[inline]
    pub(super) fn new(
        plan: Arc<Plan>,
        neighbours: Arc<Neighbours>,
        custom: Custom,
        mut request: Parts,
        body: RequestBody,
    ) -> Self {
        neighbours.pool.begin_call();
        let bearer = custom
            .iter()
            .flat_map(|code| code.tokens.iter().rev())
            .find_map(|token| token.attach(&mut request));
        Self {
            body: Recording::new(body, plan.settings.retry.max_replay_bytes as usize),
            attempts: Attempts {
                made: Vec::new(),
                stop: Stop::Succeeded,
                may_have_been_applied: false,
            },
            started: Moment::NEVER,
            rank: 0,
            deadline: Moment::NEVER,
            schedule: Schedule::default(),
            pooled: u32::MAX,
            last_error: None,
            plan,
            neighbours,
            custom,
            bearer,
            request,
        }
    }

    /// Starts the call's time, which runs from its first poll, and says when that is.
    #[inline]
    pub(super) fn begin(&mut self) -> Moment {
        let Self { plan, request, .. } = self;
        self.neighbours.budgets.earn(request, &plan.settings);
        self.started = clock::now();
        self.rank = crate::admission::next_number();
        self.deadline =
            Timing::adopt(request, &plan.settings).map_or(Moment::NEVER, |timing| timing.deadline);
        self.attempts.may_have_been_applied =
            Journaled::of(request).is_some_and(|intent| intent.may_have_been_applied());
        self.started
    }

    fn max_attempts(&self) -> Option<u32> {
        let overridden =
            self.request.extensions.get::<Overrides>().and_then(|own| own.max_attempts);
        overridden.or(self.plan.settings.retry.max_attempts)
    }

    /// What the next attempt sends, and tells the limits.
    #[inline]
    pub(super) fn next_attempt(&mut self) -> (Parts, RequestBody, History) {
        let history = History {
            since: self.max_attempts().is_none_or(|most| most > 1).then_some(self.started),
            outage_wait: self.plan.settings.retry.outage_wait,
            record: self.schedule.record,
            rank: Some(self.rank),
            has_failed: self.schedule.has_failed,
        };
        (self.request.clone(), self.body.body(), history)
    }

    /// Whether the body of a response is to be read within its attempt.
    #[inline]
    pub(super) fn buffers<R: HttpBody>(&self, response: &Response<ResponseBody<R>>) -> bool {
        let most = self.plan.settings.retry.buffer_response_bytes;
        most > 0
            && Assessment::of(response.extensions()).outcome == Outcome::Success
            && response.body().size_hint().lower() <= most.into()
            && !is_endless(response.headers())
    }

    pub(super) fn buffer<R: HttpBody>(
        &self,
        mut response: Response<ResponseBody<R>>,
    ) -> BoxFuture<Buffered<R>> {
        let (retry, deadline) = (&self.plan.settings.retry, self.deadline);
        let (most, patience) = (
            retry.buffer_response_bytes as usize,
            retry.body_timeout.unwrap_or(USUAL_BODY_TIMEOUT),
        );
        Box::pin(async move {
            // At the deadline, the caller gets the response and reads the rest itself.
            let went_well =
                clock::until(deadline, response.body_mut().read_ahead(most, patience)).await;
            (response, went_well != Some(false))
        })
    }

    /// Ends the call with `result`, or gives what to await before the next attempt. `intact` is
    /// whether a response's body, as far as it was read, has arrived.
    #[inline]
    pub(super) fn after<R: HttpBody>(
        &mut self,
        result: Output<R>,
        intact: bool,
    ) -> ControlFlow<Output<R>, BoxFuture<()>> {
        let outcome = |response: &Response<_>| Assessment::of(response.extensions()).outcome;
        if intact && result.as_ref().is_ok_and(|response| outcome(response) == Outcome::Success) {
            let Neighbours { judges, pool, has_succeeded, .. } = &*self.neighbours;
            judges.accepted(&self.request, &self.plan.settings, self.schedule.record);
            pool.note_success();
            has_succeeded.store(true, Ordering::Relaxed);
            if self.attempts.made.is_empty() {
                return ControlFlow::Break(result);
            }
        }
        let cause = tally::cause(&result);
        let next = self.record(result, intact);
        tally::count(&self.plan, &self.request, intact, cause, next)
    }

    #[cold]
    fn record<R: HttpBody>(
        &mut self,
        result: Output<R>,
        intact: bool,
    ) -> ControlFlow<Output<R>, BoxFuture<()>> {
        let mut ended = match result.as_ref().map_err(|error| (error, error.outcome())) {
            Ok(response) => Ended {
                assessment: if intact {
                    Assessment::of(response.extensions())
                } else {
                    Assessment::plain(Outcome::Unknown)
                },
                status: Some(response.status()),
                blame: response.extensions().get().copied(),
                fault: Fault::Server,
                retryable: false,
                needs_token: response.status() == StatusCode::UNAUTHORIZED && self.bearer.is_some(),
            },
            Err((error, Some(outcome))) => Ended {
                assessment: Assessment::plain(outcome).sent_at(error.sent()),
                status: None,
                blame: match self.plan.settings.retry.outage_wait {
                    Some(_) if error.kind() == ErrorKind::TokenUnavailable => Some(Blame::Key),
                    _ => error.blame(),
                },
                fault: error.fault(),
                retryable: false,
                needs_token: false,
            },
            Err((_, None)) => {
                return ControlFlow::Break(result.map_err(|error| self.refused(error)));
            }
        };
        let now = clock::now();
        let rejected = self.bearer.take_if(|bearer| ended.needs_token && bearer.is_to_blame());
        let rejects_at = rejected.as_ref().and_then(|bearer| bearer.reject(now));
        ended.assessment.unprocessed |=
            ended.needs_token && !ended.assessment.may_have_applied(ended.status);
        ended.retryable = ended.needs_token || self.is_retryable(&ended, &result);
        // A retry layer below may have made attempts before the one that it reports.
        let inner =
            result.as_ref().map_or_else(Error::attempts, |response| response.extensions().get());
        if inner.is_some_and(Attempts::may_have_been_applied) {
            ended.assessment.unprocessed = false;
        }
        let (wait, owes_budget) = match self.decide(now, &ended) {
            Ok(decided) => decided,
            Err(stop) => return ControlFlow::Break(self.finish(stop, &ended.assessment, result)),
        };
        let discarded;
        (discarded, self.last_error) = match result {
            Ok(response) => (Some(response.into_body().drain(self.deadline.since(now))), None),
            Err(error) => (None, Some(error)),
        };
        let intent = Journaled::of(&self.request).cloned();
        let budget = owes_budget.then(|| self.wait_for_budget(now + wait));
        let plan = self.plan.clone();
        ControlFlow::Continue(Box::pin(async move {
            if let Some(discarded) = discarded {
                discarded.await;
            }
            if let Some(intent) = intent {
                intent.withdraw().await;
            }
            let backoff = async {
                clock::sleep_until(now + wait).await;
                if let Some(budget) = budget {
                    budget.await;
                }
                if let Some((bearer, at)) = rejected.zip(rejects_at) {
                    clock::sleep_until(at).await;
                    bearer.reject(clock::now());
                }
            };
            plan.unless_closed(backoff).await;
        }))
    }

    fn repeatable(&self) -> Repeatable {
        let decided = self.request.extensions.get().copied();
        decided.unwrap_or_else(|| Repeatable::decide(&self.request, &self.plan.settings))
    }

    fn is_retryable<R>(
        &self,
        Ended { assessment, status, .. }: &Ended,
        result: &Output<R>,
    ) -> bool {
        // The server is still working on an earlier attempt with this key.
        let running = matches!(self.repeatable(), Repeatable::UnderItsKey(_))
            && *status == Some(StatusCode::CONFLICT)
            && self.attempts.may_have_been_applied;
        let outcome = assessment.outcome;
        let is_retryable =
            assessment.should_retry.unwrap_or(running || outcome != Outcome::Permanent);
        let predicate = self.custom.as_ref().and_then(|code| code.predicate.as_ref());
        predicate.filter(|_| outcome != Outcome::Success).map_or(is_retryable, |predicate| {
            let result = result.as_ref().map(|response| (response.status(), response.headers()));
            predicate(&Failure { request: &self.request, result, outcome, is_retryable })
        })
    }

    /// It asks again and again, since other calls may refill the budget at any rate.
    fn wait_for_budget(&self, from: Moment) -> impl Future<Output = ()> + use<> {
        let (plan, neighbours) = (self.plan.clone(), self.neighbours.clone());
        let origin = Origin::digest(&self.request);
        // Half of the time left, so that the retry is late but not lost.
        let end = from + BUDGET_WAITS.1.min(self.deadline.since(from) / 2);
        async move {
            while !neighbours.budgets.spend(origin, &plan.settings, clock::now())
                && clock::now() < end
            {
                clock::sleep_until(
                    end.min(clock::now() + BUDGET_WAITS.0.mul_f64(plan.common.random())),
                )
                .await;
            }
        }
    }

    /// Whom a failed attempt was about. It gives nothing for one that met a dead connection or an expired
    /// token, since the next attempt has another.
    fn judge(&mut self, now: Moment, ended: &Ended) -> Option<Setback> {
        let Ended { assessment, blame, fault, needs_token, .. } = *ended;
        let sent = assessment.sent.unwrap_or(now);
        if needs_token {
            return None;
        } else if self.max_attempts().is_none()
            && matches!(fault, Fault::Connection | Fault::GoAway)
            && self.neighbours.pool.take_dead(&mut self.pooled)
        {
            self.schedule.record.note(sent, Blame::Unknown { since: sent });
            self.schedule.has_failed = true;
            return None;
        }
        let (settings, is_throttle) = (&self.plan.settings, assessment.is_turned_away());
        let alone = || {
            let has_accepted = self.neighbours.has_succeeded.load(Ordering::Relaxed);
            // Only the default breaker sits an outage out, and not at a server that may never have been up.
            let sits_out = has_accepted
                && assessment.outcome != Outcome::Permanent
                && settings.breaker.as_ref().is_some_and(|breaker| !breaker.figures.counts);
            let kind = assessment.throttle().or(sits_out.then_some(Kind::Failure))?;
            let (refusal, record) = (Refusal { kind, wait: assessment.wait }, self.schedule.record);
            self.neighbours.judges.refused(&self.request, settings, record, refusal, has_accepted)
        };
        let setback = Setback {
            is_throttle,
            blame: blame.or_else(alone).unwrap_or(Blame::Call { attempts: USUAL_ATTEMPTS }),
            is_held: blame == Some(Blame::Key),
        };
        self.schedule.note(sent, setback);
        Some(setback)
    }

    /// Records an attempt. Returns the wait before the next and whether that must also wait for the
    /// budget, or the reason for making none.
    fn decide(&mut self, now: Moment, ended: &Ended) -> Result<(Duration, bool), Stop> {
        let (plan, Ended { assessment: attempt, status, .. }) = (self.plan.clone(), ended);
        let (settings, repeatable, attempts) =
            (&plan.settings, self.repeatable(), &mut self.attempts);
        attempts.may_have_been_applied |= attempt.may_have_applied(*status);
        attempts.made.push(Attempt { outcome: attempt.outcome, status: *status, wait: None });
        let made = u32::try_from(attempts.made.len()).unwrap_or(u32::MAX);

        if let (Repeatable::UnderItsKey(lifetime), true) =
            (repeatable, attempt.may_have_applied(*status))
        {
            // No later attempt may go once the server has forgotten this one.
            self.deadline = self.deadline.min(attempt.sent.unwrap_or(self.started) + lifetime);
            Timing::end_by(&mut self.request, self.deadline);
        }

        first_stop([
            (attempt.outcome == Outcome::Success, Stop::Succeeded),
            (!ended.retryable || attempt.outcome == Outcome::QuotaSpent, Stop::NotRetryable),
            (now >= self.deadline, Stop::Deadline),
            (!repeatable.allows_after(attempt), Stop::UnsafeToRepeat),
            (plan.is_closed(), Stop::Refused),
        ])?;

        let (setback, most) = (self.judge(now, ended), self.max_attempts());
        let reset = attempt
            .reset
            .filter(|_| attempt.outcome == Outcome::Throttled && !settings.quota.refills);
        let named = attempt.wait.or(reset);
        let exhausted = match (most, setback) {
            (Some(most), _) => (made >= most).then_some(Stop::AttemptsExhausted),
            (None, Some(setback)) => {
                self.schedule.stop(settings, setback, attempt.sent.unwrap_or(now))
            }
            (None, None) => None,
        };
        exhausted.map_or(Ok(()), Err)?;
        first_stop([
            (self.body.is_spoiled(), Stop::BodyNotReplayable),
            (named.is_some_and(|wait| wait > settings.quota.max_wait), Stop::WaitTooLong),
        ])?;

        let random = plan.common.random();
        let own = self.custom.as_ref().and_then(|code| code.backoff.as_ref());
        let wait = match (named, setback, own) {
            (Some(floor), ..) => floor + settings.retry.retry_after_jitter.mul_f64(random),
            (None, None, _) => Duration::ZERO,
            (None, Some(_), Some(backoff)) => backoff(made).max(self.schedule.least_wait(most)),
            (None, Some(setback), None) => {
                self.schedule.backoff(settings, setback, most, self.deadline.since(now), random)
            }
        };
        let spends = setback.is_some_and(|setback| !setback.is_throttle && !setback.is_held);
        let spend = || self.neighbours.budgets.spend(Origin::digest(&self.request), settings, now);
        if now + wait >= self.deadline {
            return Err(Stop::Deadline);
        } else if spends && settings.sets_budget && !spend() {
            return Err(Stop::BudgetSpent);
        } else if !self.body.rewind() {
            return Err(Stop::BodyNotReplayable);
        }
        self.schedule.note_wait(wait);
        self.attempts.made.last_mut().into_iter().for_each(|last| last.wait = Some(wait));
        plan.emit_for(&self.request, &EventKind::Retrying { attempts: made, wait });
        Ok((wait, spends && !settings.sets_budget))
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

fn first_stop<const N: usize>(stops: [(bool, Stop); N]) -> Result<(), Stop> {
    stops.into_iter().find(|(applies, _)| *applies).map_or(Ok(()), |(_, stop)| Err(stop))
}
