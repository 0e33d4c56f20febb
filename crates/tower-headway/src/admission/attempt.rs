//! What an attempt holds at each step. It has no type parameters, so that it is compiled once.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{StatusCode, response};
use tower::BoxError;
use tower_headway_core::headers::{Clock, Reading};
use tower_headway_core::{Moment, Outcome};

use super::loan::{Above, Loan};
use super::queue::Standing;
use super::wait::{Client, Waiting};
use super::{Answer, Demand, Ending, Pass, Stage};
use crate::attempt_timeout::{Timekeeper, Timer};
use crate::classify::Assessment;
use crate::deadline::Timing;
use crate::engine::Plan;
use crate::journal::Intent;
use crate::policy::Settings;
use crate::{Error, classify, clock, event};

#[derive(Default)]
pub(super) struct Attempt {
    held: Held,
    timer: Option<Box<Timer>>,
}

#[derive(Default)]
#[expect(clippy::large_enum_variant, reason = "a box would cost the usual path an allocation")]
enum Held {
    /// Also for one that took a shortcut, whose response is of no interest.
    #[default]
    Nothing,
    /// For one that is yet to be admitted, or has no limits and is only classified.
    Plan(Arc<Plan>),
    Own(Pass),
    Lent(Loan),
}

/// A request that has to wait, with all that it needs to go later.
pub(super) struct Queued(Box<Waits>);

struct Waits {
    request: Parts,
    pass: Pass,
    above: Above,
    keeper: Option<Timekeeper>,
}

impl Queued {
    pub(super) async fn wait(
        mut self,
        stage: &Stage,
        client: &mut dyn Client,
    ) -> Result<Self, Error> {
        let Waits { request, pass, above, keeper } = &mut *self.0;
        let deadline = keeper.as_ref().map_or(Moment::NEVER, Timekeeper::deadline);
        Waiting { stage, request, pass, above, deadline }.run(client).await?;
        Ok(self)
    }
}

impl Attempt {
    /// Spares admission the search for the request's route.
    #[inline]
    pub(super) fn expect(&mut self, plan: &Arc<Plan>) {
        self.held = if plan.is_superseded() { Held::Nothing } else { Held::Plan(plan.clone()) };
    }

    /// Admits the request, or takes it to wait. `ready` is what the client says.
    #[inline]
    pub(super) fn admit(
        &mut self,
        stage: &Arc<Stage>,
        request: &mut Parts,
        ready: Poll<Result<(), BoxError>>,
    ) -> Result<Option<Queued>, Error> {
        let above = Above::take_from(request);
        let passes = || match &self.held {
            Held::Plan(plan) => {
                stage.limits.claimers.is_empty()
                    && above.is_empty()
                    && request.extensions.is_empty()
                    && plan.is_unattended()
            }
            _ => stage.takes_shortcut(request, &above),
        };
        if matches!(ready, Poll::Ready(Ok(()))) && passes() {
            return Ok(None);
        }
        self.admit_in_full(stage, request, &above, ready).inspect_err(|_| {
            self.held = Held::Nothing;
            above.give_back(clock::now());
        })
    }

    fn admit_in_full(
        &mut self,
        stage: &Arc<Stage>,
        request: &mut Parts,
        above: &Above,
        ready: Poll<Result<(), BoxError>>,
    ) -> Result<Option<Queued>, Error> {
        let plan = match std::mem::take(&mut self.held) {
            Held::Plan(plan) => plan,
            _ => stage.engine.plan(request),
        };
        let ready =
            ready.map_err(|error| classify::error(&plan.settings, error, false))?.is_ready();
        self.held = Held::Own(Pass::new(Demand::new(plan, request)));
        let Held::Own(pass) = &mut self.held else { return Ok(None) };
        stage.claim(pass, request, above)?;
        let now = clock::now();
        let keeper = Timing::adopt(request, &pass.demand.plan.settings).map(Timekeeper::take_over);
        if ready
            && pass.intent.as_ref().is_none_or(Intent::is_standing)
            && keeper.as_ref().is_none_or(|keeper| now < keeper.deadline())
            && above.is_fresh(now)
            && pass.take(now, Standing::NEWCOMER)
            && pass.prepay(now, false)
        {
            self.depart(stage, request, above, keeper);
            return Ok(None);
        }
        let request = std::mem::replace(request, http::Request::new(()).into_parts().0);
        let waits = |pass| Queued(Box::new(Waits { request, pass, above: above.clone(), keeper }));
        Ok(self.take_pass().map(waits))
    }

    /// Takes back a request that has waited and been admitted.
    pub(super) fn resume(&mut self, stage: &Arc<Stage>, queued: Queued) -> Parts {
        let Waits { mut request, pass, above, keeper } = *queued.0;
        self.held = Held::Own(pass);
        self.depart(stage, &mut request, &above, keeper);
        request
    }

    #[inline]
    fn depart(
        &mut self,
        stage: &Arc<Stage>,
        request: &mut Parts,
        above: &Above,
        keeper: Option<Timekeeper>,
    ) {
        let Held::Own(pass) = &mut self.held else { return };
        pass.sent = true;
        if above.is_wanted_below(pass, stage)
            && let Some(pass) = self.take_pass()
        {
            self.held = Held::Lent(above.lend(pass, stage, request));
        }
        self.timer = keeper.map(|keeper| Box::new(keeper.start()));
    }

    fn take_pass(&mut self) -> Option<Pass> {
        match std::mem::take(&mut self.held) {
            Held::Own(pass) => Some(pass),
            Held::Lent(loan) => loan.recall(),
            Held::Nothing | Held::Plan(_) => None,
        }
    }

    #[inline]
    pub(super) fn poll_timer(&mut self, cx: &mut Context<'_>) -> Poll<Error> {
        self.timer.as_mut().map_or(Poll::Pending, |timer| timer.poll(cx))
    }

    #[cold]
    pub(super) fn fail(&mut self, stage: &Stage, error: BoxError) -> Error {
        self.timer = None;
        let Some(mut pass) = self.take_pass() else {
            return classify::error(stage.engine.bound().policy.base(), error, true);
        };
        let lowest = Error::find(&*error).is_none();
        let error = classify::error(&pass.demand.plan.settings, error, true);
        pass.conclude_intent(error.may_have_been_applied());
        if let Some(outcome) = error.outcome() {
            let failed = Ending::Failed { sent: outcome != Outcome::NotSent };
            pass.settle(clock::now(), if error.is_rushed() { &Ending::Abandoned } else { &failed });
            pass.demand.emit_attempted(outcome, None, lowest);
        }
        error
    }

    #[inline]
    pub(super) fn took_shortcut(&self) -> bool {
        matches!(self.held, Held::Nothing)
    }

    /// Whether the response's body must be read to classify it.
    #[inline]
    pub(super) fn wants_body(&mut self, stage: &Stage, head: &response::Parts) -> bool {
        self.timer = None;
        stage.below.note_response();
        let wants = |pass: &Pass| classify::wants_body(&pass.demand.plan.settings, head);
        match &self.held {
            Held::Own(pass) if wants(pass) => forewarn(pass, &Above::default(), head),
            Held::Lent(loan) => {
                let wanted =
                    |pass: &mut Pass| wants(pass).then(|| forewarn(pass, loan.above(), head));
                return loan.with(wanted).flatten().is_some();
            }
            _ => return false,
        }
        true
    }

    /// Classifies the response and tells the limits. Returns the slots that its body must hold.
    #[inline]
    pub(super) fn conclude(
        &mut self,
        head: &mut response::Parts,
        prefix: Option<Bytes>,
    ) -> Option<Box<Pass>> {
        if let Held::Plan(plan) = &self.held {
            if !classify::is_plain_success(&plan.settings, head) {
                let reading = read(&plan.settings, head, Duration::ZERO);
                classify::response(&plan.settings, head, &reading, prefix).leave_on(head);
            }
            return None;
        }
        self.conclude_in_full(head, prefix)
    }

    fn conclude_in_full(
        &mut self,
        head: &mut response::Parts,
        prefix: Option<Bytes>,
    ) -> Option<Box<Pass>> {
        let settle = |pass: &mut Pass| {
            settle(pass, head, prefix);
            pass.granted_at().is_some()
        };
        let lasts = match &mut self.held {
            Held::Own(pass) => settle(pass),
            Held::Lent(loan) => loan.with(settle) == Some(true),
            Held::Nothing | Held::Plan(_) => false,
        };
        if lasts { self.take_pass().map(Box::new) } else { None }
    }
}

fn read(settings: &Settings, head: &response::Parts, round_trip: Duration) -> Reading {
    settings.read(&head.headers, &Clock::new(&head.headers, &clock::wall, round_trip, true))
}

/// Pauses on a throttle's head alone, so that nothing is sent while its body is being read, and the
/// pause is not lost if the caller goes away meanwhile.
fn forewarn(pass: &Pass, above: &Above, head: &response::Parts) {
    let throttled = head.status == StatusCode::TOO_MANY_REQUESTS;
    let wait =
        throttled.then(|| read(&pass.demand.plan.settings, head, Duration::ZERO).retry_after());
    let Some(wait) = wait.flatten() else { return };
    let warn = |pass: &Pass| {
        pass.claims
            .iter()
            .for_each(|claim| claim.gate.update(|limit| limit.expect_pause(clock::now(), wait)));
    };
    above.each_pass(|pass| warn(pass));
    warn(pass);
}

fn settle(pass: &mut Pass, head: &mut response::Parts, prefix: Option<Bytes>) {
    let plan = &pass.demand.plan;
    let plain = classify::is_plain_success(&plan.settings, head);
    let silent = plain && !(pass.reads_quotas && plan.settings.may_read(&head.headers));
    if silent && pass.intent.is_none() && plan.is_unattended() && pass.settle_quietly() {
        return;
    }
    let (now, demand) = (clock::now(), &pass.demand);
    let settings = &demand.plan.settings;
    let reading = if !silent {
        read(settings, head, now.since(pass.granted_at().unwrap_or(now)))
    } else {
        Reading::default()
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
    pass.settle(now, &Ending::Answered(&answer));
    if pass.demand.plan.common.observer.is_watching() {
        #[cfg(feature = "metrics")]
        event::metrics::record_quotas(pass.demand.origin.address(), reading.quotas());
        let lowest = event::is_unreported(&mut head.extensions);
        pass.demand.emit_attempted(assessment.outcome, Some(head.status), lowest);
    }
    pass.conclude_intent(assessment.may_have_applied(Some(head.status)));
    if !plain {
        assessment.leave_on(head);
    }
}
