//! Waits until a request has its turn, its client is ready, its account is paid, its credential is valid and
//! its intent is durable.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};
use std::time::Duration;

use http::request::Parts;
use tokio::runtime::Handle;
use tower::BoxError;
use tower_headway_core::{Moment, Verdict};
use tracing::Span;

use super::attempt::Attempt;
use super::demand::{Common, Demand};
use super::intent::Journaled;
use super::limiter::Limiter;
use super::permit::{Limits, Permit};
use super::queues::{Needs, Standing, Waiter};
use super::signer::Signed;
use super::ticket::Ticket;
use super::{deadline, refusal};
use crate::event::{EventKind, trace};
use crate::status::CountedWait;
use crate::{Error, classify, clock};

/// How long a permit outlasts the writing of an intent, and an intent the wait for a permit.
pub(crate) const STALE: Duration = Duration::from_millis(25);

/// The client below, with its types erased so that this code is compiled once.
pub(super) trait Client: Send {
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>>;
    /// Gives up whatever `poll_ready` has reserved.
    fn release(&mut self);
}

/// A request that cannot go at once. Dropping it frees whatever it holds.
pub(super) struct Waiting {
    limits: Arc<dyn Limits>,
    /// The id of the service that it has come through.
    service: u64,
    request: Parts,
    permit: Unsent,
    deadline: Moment,
    rank: u64,
    started: Moment,
    counted: Option<Counted>,
    /// The limit that first held it up.
    held_up: Option<(Arc<str>, Span)>,
}

/// A permit, and whether it has gone on to be sent. If not, dropping this releases it.
struct Unsent(Arc<Permit>, bool);

impl Drop for Unsent {
    fn drop(&mut self) {
        if !self.1 {
            self.0.release_all();
        }
    }
}

/// A request's share of the counts of those who wait: the layer's, and the summary's.
struct Counted {
    common: Arc<Common>,
    _in_summary: CountedWait,
}

impl Counted {
    /// Also gives how many were waiting before.
    fn new(Demand { plan, origin, .. }: &Demand, since: Moment) -> (Self, usize) {
        #[cfg(feature = "metrics")]
        crate::event::metrics::record_queued(1);
        let own =
            Self { common: plan.common.clone(), _in_summary: plan.tally(origin, since).queue() };
        (own, plan.common.waiting.fetch_add(1, Ordering::Relaxed))
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        #[cfg(feature = "metrics")]
        crate::event::metrics::record_queued(-1);
        self.common.waiting.fetch_sub(1, Ordering::Relaxed);
    }
}

/// How a wait under one plan has ended.
enum Waited {
    Taken,
    /// A reload has replaced the plan, or replies have changed the estimate of its cost.
    Outdated,
}

impl Waiting {
    pub(super) fn new(
        limits: Arc<dyn Limits>,
        service: u64,
        request: Parts,
        permit: Arc<Permit>,
        deadline: Moment,
    ) -> Self {
        let (rank, started) = (permit.rank(None), clock::now());
        let permit = Unsent(permit, false);
        Self {
            limits,
            service,
            request,
            permit,
            deadline,
            rank,
            started,
            counted: None,
            held_up: None,
        }
    }

    /// On success, every permit is taken and the client is ready.
    pub(super) async fn run(mut self, client: &mut dyn Client) -> Result<(Parts, Attempt), Error> {
        let result = self.follow_reloads(client).await;
        let demand = &self.permit.0.demand;
        match (&result, self.held_up.take()) {
            (Ok(()), Some((limit, span))) => {
                let waited = clock::now().since(self.started);
                span.in_scope(|| {
                    demand.emit(&EventKind::Admitted { limit: limit.to_string(), waited });
                });
            }
            (Err(error), _) if error.outcome().is_none() => {
                demand.emit(&EventKind::Refused { kind: error.kind() });
            }
            _ => {}
        }
        result?;
        self.permit.1 = true;
        let attempt = Attempt::depart(self.permit.0.clone(), &mut self.request, clock::now());
        Ok((self.request, attempt))
    }

    async fn follow_reloads(&mut self, client: &mut dyn Client) -> Result<(), Error> {
        loop {
            let permit = self.permit.0.clone();
            let waited = {
                let mut admitting = pin!(self.admit(&permit, client));
                poll_fn(|cx| {
                    permit.beat(cx.waker());
                    let polled = admitting.as_mut().poll(cx);
                    // It may have taken slots, and be waiting for its account.
                    if polled.is_pending() {
                        permit.keep_slots();
                    }
                    polled
                })
                .await?
            };
            if deadline::Timing::has_outlived_key(&self.request) {
                return Err(deadline::expired());
            } else if let Waited::Taken = waited {
                return Ok(());
            }
            let mut claim = self.limits.claim(&mut self.request, &())?;
            claim.demand.history = permit.demand.history;
            let renewed = Permit::new(claim, permit.above.clone());
            renewed.rank(Some(self.rank));
            self.permit = Unsent(renewed, false);
        }
    }

    /// Queues, and then makes a journaled write's intent durable. That is done outside the queue, so
    /// that many writes share one sync to disk.
    async fn admit(
        &mut self,
        permit: &Arc<Permit>,
        client: &mut dyn Client,
    ) -> Result<Waited, Error> {
        // A store that was too slow once would be again, and the write would never go.
        let mut may_withdraw = true;
        let signer = Signed::of(&self.request);
        let expired = || signer.as_ref().filter(|signer| !signer.is_ready(clock::now()));
        loop {
            if let Some(signer) = expired() {
                permit.release_all();
                client.release();
                let renewing = permit.demand.plan.unless_closed(signer.renew());
                // After a shutdown, it finds in the queue that its plan is outdated.
                clock::until(self.deadline, renewing)
                    .await
                    .ok_or_else(deadline::expired)?
                    .transpose()?;
            }
            let waited = self.queue(permit, client, may_withdraw).await?;
            if matches!(waited, Waited::Taken) && expired().is_some() {
                continue;
            }
            let intent = Journaled::of(&self.request).filter(|intent| !intent.is_secure());
            let (Waited::Taken, Some(intent)) = (&waited, intent) else { return Ok(waited) };
            let taken = clock::now();
            intent.declare().await?;
            let quick = clock::now().since(taken) <= STALE + intent.usual_delay();
            if quick && self.still_stands(permit, taken) {
                return Ok(Waited::Taken);
            }
            permit.release_all();
            client.release();
            may_withdraw &= quick;
        }
    }

    async fn queue(
        &mut self,
        permit: &Arc<Permit>,
        client: &mut dyn Client,
        mut may_withdraw: bool,
    ) -> Result<Waited, Error> {
        let mut ticket = Ticket::new(permit, &self.request, self.rank, self.deadline);
        permit.give_back_all();
        // Whether the client is ready, if it has been asked and so may have reserved something.
        let (mut is_ready, mut unready) = (None, None);
        loop {
            let now = clock::now();
            let needs = permit.needs(now);
            let obstacle = self.look(permit, &needs, now)?;
            if let Standing::Behind { at, queue_length } = ticket.ask(&needs, unready) {
                permit.release_all();
                if is_ready.take().is_some() {
                    client.release();
                }
                let ahead = || permit.all_limiters().find(|(limiter, _)| Some(limiter.id) == at);
                let obstacle = obstacle.or_else(|| Some((ahead()?.0, now)));
                self.count(queue_length)?;
                self.announce(obstacle, now);
                let opens = obstacle.map(|(_, opens)| opens);
                let is_brief = opens.is_some_and(|opens| (now..=now + STALE).contains(&opens));
                match Journaled::of(&self.request)
                    .filter(|intent| may_withdraw && !is_brief && intent.is_withdrawable())
                {
                    Some(intent) => may_withdraw = intent.withdraw().await,
                    None => self.sleep(&ticket, opens).await?,
                }
                continue;
            } else if permit.demand.is_outdated() || permit.is_misaddressed() {
                client.release();
                return Ok(Waited::Outdated);
            }
            is_ready = Some(is_ready == Some(true) || self.ready(client, false).await?);
            if is_ready == Some(false) {
                // Much may change while the client gets ready, so it asks again after that.
                if unready.replace(self.service).is_some() {
                    self.keep_time(&ticket, None)?;
                    is_ready = Some(self.ready(client, true).await?);
                    permit.pulse().note_late(now);
                }
            } else if permit.chain().all(|permit| permit.take(now, true))
                && self.pay(permit, &mut ticket, now).await?
            {
                // The futures of the layers above may be in another task, and not be polled again.
                permit.chain().skip(1).for_each(Permit::keep_slots);
                ticket.serve();
                return Ok(Waited::Taken);
            } else {
                permit.give_back_all();
            }
        }
    }

    /// The limiter that blocks the request for longest and when it has room, or else its refusal.
    fn look<'a>(
        &self,
        permit: &'a Arc<Permit>,
        needs: &Needs,
        now: Moment,
    ) -> Result<Option<(&'a Arc<Limiter>, Moment)>, Error> {
        if now >= self.deadline {
            return Err(deadline::expired());
        }
        let mut obstacle = None;
        for ((limiter, demand), need) in permit.all_limiters().zip(needs) {
            if let Some(error) =
                refusal::of(need.verdict, &limiter.name, demand, now, self.deadline)
            {
                return Err(error);
            } else if need.verdict != Verdict::Go
                && obstacle.is_none_or(|(_, opens)| need.opens(now) > opens)
            {
                obstacle = Some((limiter, need.opens(now)));
            }
        }
        Ok(obstacle)
    }

    /// Counts the request as waiting. The bounds of the queue apply only when it first does.
    fn count(&mut self, queue_length: usize) -> Result<(), Error> {
        if self.counted.is_some() {
            return Ok(());
        }
        let demand = &self.permit.0.demand;
        let (counted, others) = Counted::new(demand, self.started);
        self.counted = Some(counted);
        let max = demand.plan.settings.queue.max as usize;
        let full = queue_length > max || others >= max.saturating_mul(10);
        if full { Err(refusal::queue_full(demand)) } else { Ok(()) }
    }

    fn announce(&mut self, obstacle: Option<(&Arc<Limiter>, Moment)>, now: Moment) {
        let (None, Some((limiter, opens))) = (&self.held_up, obstacle) else { return };
        let at_least = (opens != Moment::NEVER).then(|| opens.since(now));
        let span = trace::wait_span(&limiter.name);
        span.in_scope(|| {
            self.permit
                .0
                .demand
                .emit(&EventKind::Waiting { limit: limiter.name.to_string(), at_least });
        });
        self.held_up = Some((limiter.name.clone(), span));
    }

    /// Starts the scheduler's timer. A wait for a slot can do without a runtime.
    fn keep_time(&self, ticket: &Ticket, opens: Option<Moment>) -> Result<(), Error> {
        let is_kept = match Handle::try_current() {
            Ok(runtime) => ticket.scheduler.as_ref().is_none_or(|own| own.keep_time(&runtime)),
            Err(_) => opens.is_none_or(|opens| opens == Moment::NEVER),
        };
        if is_kept { Ok(()) } else { Err(refusal::no_timer()) }
    }

    /// Ends with the next poll. The scheduler has the waker, through the permit's pulse.
    async fn sleep(&self, ticket: &Ticket, opens: Option<Moment>) -> Result<(), Error> {
        self.keep_time(ticket, opens)?;
        let mut polled = false;
        let woken = poll_fn(|_| {
            if std::mem::replace(&mut polled, true) { Poll::Ready(()) } else { Poll::Pending }
        });
        // A call that has failed is back at the end of the queue, but the first to run out of patience.
        let looks_again = opens.filter(|opens| {
            self.permit.0.demand.history.record.is_tried() && *opens > clock::now()
        });
        clock::until(looks_again.unwrap_or(Moment::NEVER).min(self.deadline), woken).await;
        Ok(())
    }

    /// Says whether the client is ready, at once unless it `waits` for that.
    async fn ready(&self, client: &mut dyn Client, waits: bool) -> Result<bool, Error> {
        let asking = poll_fn(|cx| match client.poll_ready(cx) {
            Poll::Pending if !waits => Poll::Ready(Ok(false)),
            polled => polled.map_ok(|()| true),
        });
        let deadline = if waits { self.deadline } else { Moment::NEVER };
        let ready = clock::until(deadline, asking).await.ok_or_else(deadline::expired)?;
        ready.map_err(|error| classify::error(&self.permit.0.demand.plan.settings, error, false))
    }

    /// Whether the accounts, if there are any, admit a request whose permits were `taken` here.
    async fn pay(
        &self,
        permit: &Arc<Permit>,
        ticket: &mut Ticket,
        taken: Moment,
    ) -> Result<bool, Error> {
        let (mut paying, mut is_far) = (None, false);
        permit.each_account(|account, demand| {
            if paying.is_none() && !account.prepay(taken, demand, true) {
                is_far = account.is_far();
                paying =
                    Some(account.pay(permit.clone(), ticket.backlog(), self.held_up.is_some()));
            }
        });
        let Some(paying) = paying else { return Ok(true) };
        if is_far {
            ticket.serve();
        }
        let paid = clock::until(self.deadline, paying).await.ok_or_else(deadline::expired)??;
        Ok(paid && self.still_stands(permit, taken))
    }

    /// Whether the permits have outlasted a wait for an account or the journal.
    fn still_stands(&self, permit: &Arc<Permit>, taken: Moment) -> bool {
        let (now, mut limiters) = (clock::now(), permit.all_limiters());
        now < self.deadline
            && !limiters.any(|(limiter, _)| limiter.with(|limit| limit.has_shut(taken, now)))
    }
}
