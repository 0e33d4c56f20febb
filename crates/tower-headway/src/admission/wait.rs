//! The slow path: waits until every gate admits the request, the client is ready and the ledger is paid.
//!
//! The steps for the journal and the ledger are boxed, so that other waiters do not carry their state.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};

use http::request::Parts;
use tower::BoxError;
use tower_headway_core::Moment;
use tracing::Span;

use super::claims::{Claims, Place, Watch};
use super::gate::Sight;
use super::lane::{Seat, draw_ticket};
use super::loan::Above;
use super::payment::STALE;
use super::queue::{Standing, Waiter};
use super::{Demand, Gate, Pass, Stage, refusal};
use crate::engine::Common;
use crate::event::{EventKind, trace};
use crate::journal::Intent;
use crate::{Error, classify, clock, deadline};

/// The client below, with its types erased so that this code is compiled once.
pub(super) trait Client: Send {
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>>;
    /// Gives up whatever `poll_ready` has reserved.
    fn release(&mut self);
}

pub(super) struct Waiting<'a> {
    pub(super) stage: &'a Stage,
    pub(super) request: &'a Parts,
    pub(super) pass: &'a mut Pass,
    pub(super) above: &'a mut Above,
    pub(super) deadline: Moment,
}

/// A request's share of the count of those who wait.
struct Counted(Arc<Common>);

impl Counted {
    /// Also gives how many were waiting before.
    fn new(common: &Arc<Common>) -> (Self, usize) {
        #[cfg(feature = "metrics")]
        crate::event::metrics::record_queued(1);
        (Self(common.clone()), common.waiting.fetch_add(1, Ordering::Relaxed))
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        #[cfg(feature = "metrics")]
        crate::event::metrics::record_queued(-1);
        self.0.waiting.fetch_sub(1, Ordering::Relaxed);
    }
}

/// The limit that first held a request up.
struct HeldUp {
    limit: Arc<str>,
    span: Span,
}

impl HeldUp {
    fn announce(demand: &Demand, gate: &Gate, opens: Moment, now: Moment) -> Self {
        let (span, at_least) =
            (trace::wait_span(&gate.name), (opens != Moment::NEVER).then(|| opens.since(now)));
        span.in_scope(|| {
            demand.emit(&EventKind::Waiting { limit: gate.name.to_string(), at_least });
        });
        Self { limit: gate.name.clone(), span }
    }
}

/// One stay in the queue. Dropping it gives up every place.
#[derive(Default)]
struct Stay {
    ticket: u64,
    waiter: Arc<Waiter>,
    claims: Claims,
    watch: Option<Watch>,
    seat: Option<Seat>,
    place: Option<Place>,
    counted: Option<Counted>,
    /// Whether the client has been readied.
    ready: bool,
}

/// What a request does next.
enum Step {
    /// It is blocked until then, unless it is woken.
    Wait(Moment),
    /// Every gate has room for it at this rank.
    Take(u64),
}

impl Waiting<'_> {
    /// On success, every pass is granted and the client is ready.
    pub(super) async fn run(mut self, client: &mut dyn Client) -> Result<(), Error> {
        let started = clock::now();
        self.each_pass(|pass| pass.give_back(started));
        let mut held_up = None;
        let result = self.admit(client, &mut held_up).await;
        if result.is_err() {
            self.each_pass(|pass| pass.release(clock::now()));
        }
        match (&result, held_up) {
            (Ok(()), Some(HeldUp { limit, span })) => {
                let admitted = EventKind::Admitted {
                    limit: limit.to_string(),
                    waited: clock::now().since(started),
                };
                span.in_scope(|| self.pass.demand.emit(&admitted));
            }
            (Err(error), _) if error.outcome().is_none() => {
                self.pass.demand.emit(&EventKind::Refused { kind: error.kind() });
            }
            _ => {}
        }
        result
    }

    /// Queues, and then makes a journaled write's intent durable. That is done outside the lane, so
    /// that many writes share one sync to disk.
    async fn admit(
        &mut self,
        client: &mut dyn Client,
        held_up: &mut Option<HeldUp>,
    ) -> Result<(), Error> {
        // A store that was too slow once would be again, and the write would never go.
        let mut may_withdraw = true;
        loop {
            self.queue(client, held_up, may_withdraw).await?;
            let Some(intent) = self.pass.intent.clone().filter(|intent| !intent.is_standing())
            else {
                return Ok(());
            };
            let granted = clock::now();
            Box::pin(intent.declare()).await?;
            let now = clock::now();
            if now.since(granted) <= STALE && self.still_stands(granted) {
                return Ok(());
            }
            self.each_pass(|pass| pass.release(now));
            client.release();
            may_withdraw &= now.since(granted) <= STALE;
        }
    }

    async fn queue(
        &mut self,
        client: &mut dyn Client,
        held_up: &mut Option<HeldUp>,
        may_withdraw: bool,
    ) -> Result<(), Error> {
        let ticket = *self.above.ticket.get_or_insert_with(draw_ticket);
        let mut stay = Stay { ticket, claims: self.claims(), ..Stay::default() };
        loop {
            let now = clock::now();
            match self.look(&mut stay, now, held_up)? {
                Step::Wait(until) if until <= now => {}
                Step::Wait(until) => {
                    self.each_pass(|pass| pass.release(now));
                    if std::mem::take(&mut stay.ready) {
                        client.release();
                    }
                    let intent = self.pass.intent.clone().filter(Intent::is_withdrawable);
                    match intent.filter(|_| may_withdraw && until > now + STALE) {
                        Some(intent) => Box::pin(intent.withdraw()).await,
                        None => drop(
                            clock::until(until.min(self.deadline), stay.waiter.signal.notified())
                                .await,
                        ),
                    }
                }
                Step::Take(rank) => {
                    if !std::mem::replace(&mut stay.ready, true) && self.ready(client).await? {
                        continue;
                    }
                    if self.take(now, Standing { rank, waiter: Some(&stay.waiter) }) {
                        if self.pay(stay.seat.as_ref(), now, held_up.is_some()).await? {
                            return Ok(());
                        }
                        self.each_pass(|pass| pass.give_back(clock::now()));
                    }
                }
            }
        }
    }

    /// Readies the client, and says whether that took any time.
    async fn ready(&self, client: &mut dyn Client) -> Result<bool, Error> {
        let mut polls = 0;
        let ready = poll_fn(|cx| {
            polls += 1;
            client.poll_ready(cx)
        });
        let readied = clock::until(self.deadline, ready).await.ok_or_else(deadline::expired)?;
        readied.map_err(|error| classify::error(&self.pass.demand.plan.settings, error, false))?;
        Ok(polls > 1)
    }

    /// Looks at every gate, and moves to the lane and the place that they call for.
    fn look(
        &mut self,
        stay: &mut Stay,
        now: Moment,
        held_up: &mut Option<HeldUp>,
    ) -> Result<Step, Error> {
        if now >= self.deadline {
            return Err(deadline::expired());
        }
        let rank = stay.seat.as_ref().and_then(Seat::rank);
        // Only the head changes lanes, so that those behind it keep their order.
        let leads = stay.seat.is_none() || rank.is_some();
        // Those behind hear of a long pause from the head's leaving, unless their deadline is nearer.
        if !leads && self.deadline == Moment::NEVER {
            (stay.watch, stay.place) = (None, None);
            return Ok(Step::Wait(Moment::NEVER));
        }
        if leads && self.pass.demand.plan.is_superseded() {
            *self.pass = Pass::new(Demand::new(self.stage.engine.plan(self.request), self.request));
            self.stage.claim(self.pass, self.request, self.above)?;
            (stay.claims, stay.watch) = (self.claims(), None);
        }
        let own_rank = rank.unwrap_or(stay.ticket);
        let sights = stay.claims.look(
            now,
            Standing { rank: own_rank, waiter: Some(&stay.waiter) },
            self.deadline,
        )?;
        let lane = stay.claims.lane(&sights);
        let moves = leads
            && stay.claims.home().is_some()
            && stay.seat.as_ref().is_none_or(|seat| seat.id() != lane);
        if moves {
            self.join(stay, lane, &sights, now)?;
        }
        if held_up.is_none()
            && let Some((gate, opens)) = stay.claims.obstacle(&sights, now)
        {
            *held_up = Some(HeldUp::announce(&self.pass.demand, gate, opens, now));
        }
        let until = match &stay.seat {
            _ if moves => return Ok(Step::Wait(now)),
            Some(_) if rank.is_none() => {
                stay.place = None;
                Some(Moment::NEVER)
            }
            Some(seat) => stay.claims.park(seat, &sights, &mut stay.place, now),
            None => None,
        };
        match until {
            None => Ok(Step::Take(own_rank)),
            // It looks once more before it sleeps, since news may have come before it watched.
            Some(_) if stay.watch.is_none() => {
                stay.watch = Some(stay.claims.watch(stay.ticket, &stay.waiter));
                Ok(Step::Wait(now))
            }
            Some(until) => Ok(Step::Wait(until)),
        }
    }

    /// Takes a seat in `lane`. The bounds of the queue apply only when it first does.
    fn join(&self, stay: &mut Stay, lane: u64, sights: &[Sight], now: Moment) -> Result<(), Error> {
        let (demand, mut max) = (&self.pass.demand, usize::MAX);
        if stay.counted.is_none() {
            let (counted, waiting) = Counted::new(&demand.plan.common);
            stay.counted = Some(counted);
            max = demand.plan.settings.queue.max as usize;
            match stay.claims.obstacle(sights, now) {
                // It waits only for the client, and a bound of zero must not refuse it.
                None => max = max.max(1),
                Some(_) if waiting >= max.saturating_mul(10) => max = 0,
                Some(_) => {}
            }
        }
        let Stay { claims, ticket, waiter, .. } = &*stay;
        let seat = claims
            .home()
            .and_then(|home| Seat::join(home, lane, max, *ticket, claims.takes_turns, waiter));
        (stay.seat, stay.place) = (Some(seat.ok_or_else(|| refusal::queue_full(demand))?), None);
        Ok(())
    }

    /// Whether a grant has outlasted a wait for the ledger or the journal.
    pub(super) fn still_stands(&mut self, granted: Moment) -> bool {
        let now = clock::now();
        let mut stands = now < self.deadline;
        self.each_pass(|pass| {
            stands &= !pass
                .claims
                .iter()
                .any(|claim| claim.gate.read(|limit| limit.has_shut(granted, now)));
        });
        stands
    }

    pub(super) fn each_pass(&mut self, mut visit: impl FnMut(&mut Pass)) {
        self.above.each_pass(&mut visit);
        visit(self.pass);
    }

    fn take(&mut self, now: Moment, standing: Standing<'_>) -> bool {
        let mut all = true;
        self.each_pass(|pass| all = all && pass.take(now, standing));
        if !all {
            self.each_pass(|pass| pass.give_back(now));
        }
        all
    }

    fn claims(&mut self) -> Claims {
        let (request, mut claims) = (self.request, Claims::default());
        self.each_pass(|pass| claims.add(pass, request));
        claims
    }
}
