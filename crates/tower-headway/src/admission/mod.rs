//! Decides, at the moment of sending, whether a request may go.
//!
//! Each limit keeps one [`Gate`] per key. A request claims the gates that apply to it, and takes
//! from all of them or from none. If one has no room, the request gives back what it took, along
//! with what the layers above granted it, and waits for all of them at once.
//!
//! Requests with the same claims wait in one lane, and only a lane's head is ever awake. It holds a
//! place in the queue of the gate that blocks it and in no other, so it holds up nobody who could go.

mod attempt;
mod claims;
mod future;
mod gate;
mod lane;
mod loan;
mod pass;
mod payment;
mod queue;
mod refusal;
mod table;
mod wait;

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, StatusCode};
use tower_headway_core::headers::Reading;
use tower_headway_core::quota::Shape;
use tower_headway_core::{Cost, Moment, Outcome, Receipt, Verdict};

pub use self::future::LimitFuture;
pub(crate) use self::gate::Gate;
use self::loan::{Above, Below};
pub(crate) use self::pass::Pass;
pub(crate) use self::table::{Figured, Table, Tables};
use crate::classify::Assessment;
use crate::engine::{Engine, Plan};
use crate::event::EventKind;
use crate::origin::Origin;
use crate::shared::Shareable;
use crate::status::Status;
use crate::{Error, HttpClient, Overrides, Priority, clock};

/// The state of one limit for one key.
pub(crate) trait Limit: Shareable + Send + 'static {
    fn check(&self, now: Moment, demand: &Demand) -> Verdict;

    /// Notes a request that `check` let go. `waited` is whether it had to queue.
    fn take(&mut self, now: Moment, demand: &Demand, waited: bool) -> Receipt;

    /// Both at once, in one dynamic call.
    fn try_take(&mut self, now: Moment, demand: &Demand, waited: bool) -> Option<Receipt> {
        (self.check(now, demand) == Verdict::Go).then(|| self.take(now, demand, waited))
    }

    /// Undoes `take` for a request that was not sent.
    fn give_back(&mut self, now: Moment, receipt: Receipt, demand: &Demand);

    /// Notes how a request that was sent has ended.
    fn settle(
        &mut self,
        now: Moment,
        receipt: Receipt,
        demand: &Demand,
        ending: &Ending<'_>,
    ) -> News;

    /// Settles a success that reports nothing, if that needs no more, not even the time.
    fn settle_quietly(&mut self, _: Receipt) -> bool {
        false
    }

    /// Requests in different lines do not wait behind each other.
    fn line(&self, _: &Demand) -> u64 {
        0
    }

    /// Hears that a throttle has come, and asks for `wait`, before it can be settled.
    fn expect_pause(&mut self, _now: Moment, _wait: std::time::Duration) {}

    /// Whether it has stopped admitting altogether since a grant at `granted`.
    fn has_shut(&self, _granted: Moment, _now: Moment) -> bool {
        false
    }

    /// Whether it is settled when the response body ends, and not with the head.
    fn lasts(&self) -> bool {
        false
    }

    /// Whether forgetting it would change no decision that matters.
    fn is_idle(&self, now: Moment, plan: &Plan) -> bool;

    fn describe(&self, now: Moment, demand: Option<&Demand>, plan: &Plan, status: &mut Status);
}

/// A request, as far as limits care.
#[derive(Clone)]
pub(crate) struct Demand {
    pub(crate) plan: Arc<Plan>,
    pub(crate) origin: Origin,
    pub(crate) origin_digest: u64,
    pub(crate) cost: Cost,
    pub(crate) shape: Shape,
    pub(crate) batch: bool,
    /// Whether an earlier attempt of the same call has failed.
    pub(crate) failed_before: bool,
}

/// Marks a request whose call has already failed once.
#[derive(Clone, Copy)]
pub(crate) struct FailedBefore;

impl Demand {
    #[inline]
    pub(crate) fn new(plan: Arc<Plan>, request: &Parts) -> Self {
        let overrides = request.extensions.get::<Overrides>();
        let settings = &plan.settings;
        Self {
            origin: Origin::of(request),
            origin_digest: Origin::digest(request),
            cost: overrides.map_or(settings.default_cost, |overrides| {
                overrides.cost.or(settings.default_cost)
            }),
            shape: Shape::default(),
            batch: overrides
                .and_then(|overrides| overrides.priority)
                .unwrap_or(settings.queue.priority)
                == Priority::Batch,
            failed_before: request.extensions.get::<FailedBefore>().is_some(),
            plan,
        }
    }

    pub(crate) fn emit(&self, kind: &EventKind) {
        self.plan.emit(&self.origin, kind);
    }

    /// Each layer tells its own hooks of an attempt, but only the lowest logs and counts it.
    fn emit_attempted(&self, outcome: Outcome, status: Option<StatusCode>, lowest: bool) {
        let kind = EventKind::Attempted { outcome, status };
        if lowest {
            self.emit(&kind);
        } else {
            self.plan.common.observer.tell_hooks(&self.plan.event(&self.origin, &kind));
        }
    }
}

/// How an attempt ended.
pub(crate) enum Ending<'a> {
    Answered(&'a Answer<'a>),
    /// It got no response, through a fault of the server or the network.
    Failed {
        sent: bool,
    },
    /// We stopped waiting for it, or its body has ended.
    Abandoned,
}

pub(crate) struct Answer<'a> {
    pub(crate) status: StatusCode,
    pub(crate) headers: &'a HeaderMap,
    pub(crate) reading: &'a Reading,
    pub(crate) assessment: &'a Assessment,
    /// What the request really cost, or `None` if it was free.
    pub(crate) cost: Option<Cost>,
}

/// What settling has changed for others.
#[derive(Default)]
pub(crate) struct News {
    /// Whether those who wait at other gates should look again, since they may now be refused.
    pub(crate) rouse: bool,
    pub(crate) events: Vec<EventKind>,
}

/// Adds to a pass the gates of one kind of limit.
pub(crate) type Claimer = fn(&mut Pass, &Parts) -> Result<(), Error>;

/// The limits of one layer.
pub(crate) struct Limits {
    pub(crate) claimers: &'static [Claimer],
    /// Admits a request that overrides nothing, where the limits have room and need not hear how it
    /// ends. That spares it a pass.
    pub(crate) shortcut: Option<Shortcut>,
}

type Shortcut = fn(&Plan, &Parts, Moment) -> bool;

impl Limits {
    pub(crate) const NONE: Self = Self::of(&[]);

    pub(crate) const fn of(claimers: &'static [Claimer]) -> Self {
        Self { claimers, shortcut: None }
    }
}

/// One layer's place in a stack.
struct Stage {
    engine: Arc<Engine>,
    limits: &'static Limits,
    below: Below,
}

impl Stage {
    #[inline]
    fn claim(&self, pass: &mut Pass, request: &Parts, above: &Above) -> Result<(), Error> {
        pass.intent = request.extensions.get().cloned();
        for claim in self.limits.claimers {
            claim(pass, request)?;
        }
        // One layer may stand twice in a stack. A request that waited for itself would never go.
        if !above.is_empty() {
            pass.claims.retain(|claim| !above.claims(&claim.gate));
        }
        Ok(())
    }

    /// Whether the request has been admitted with no pass, since nothing will want one.
    #[inline]
    fn takes_shortcut(&self, request: &Parts, above: &Above) -> bool {
        let Some(admit) = self.limits.shortcut.filter(|_| self.below.is_absent()) else {
            return false;
        };
        let now = clock::now();
        let admit = |plan: &Arc<Plan>| {
            request.extensions.is_empty() && plan.is_unattended() && admit(plan, request, now)
        };
        above.is_fresh(now) && self.engine.with_plan(request, admit)
    }
}

/// Admits a request, readies the client, sends, and classifies what comes back.
#[derive(Clone)]
pub(crate) struct Admission<S> {
    stage: Arc<Stage>,
    inner: S,
}

impl<S> Admission<S> {
    pub(crate) fn new(engine: &Arc<Engine>, limits: &'static Limits, inner: S) -> Self {
        Self {
            stage: Arc::new(Stage { engine: engine.clone(), limits, below: Below::default() }),
            inner,
        }
    }

    #[cfg(any(feature = "client", feature = "reqwest"))]
    pub(crate) fn map<T>(self, client: impl FnOnce(S) -> T) -> Admission<T> {
        Admission { stage: self.stage, inner: client(self.inner) }
    }

    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.stage.engine
    }

    /// A future that has no attempt to make yet.
    #[inline]
    pub(crate) fn idle<B, F, R>(&self) -> LimitFuture<S, B, F, R>
    where
        S: Clone,
    {
        LimitFuture::new(self.stage.clone(), self.inner.clone(), None, None)
    }

    #[inline]
    pub(crate) fn send<B>(
        &self,
        request: Parts,
        body: B,
    ) -> LimitFuture<S, B, S::Future, S::ResponseBody>
    where
        S: HttpClient<B>,
    {
        LimitFuture::new(self.stage.clone(), self.inner.clone(), Some(request), Some(body))
    }
}
