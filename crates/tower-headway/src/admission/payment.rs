//! Pays the ledger for a request that its local gates have admitted.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tower_headway_core::Moment;
use tower_headway_core::ledger::{Kind, Petition, Refusal, Turn, Want};

use super::lane::Seat;
use super::wait::Waiting;
use super::{Demand, Gate, Pass};
use crate::shared::{Fleet, Holding, Terms};
use crate::{Error, ErrorKind, clock, deadline};

/// How long a grant outlasts the writing of an intent, and an intent the wait for a grant.
pub(super) const STALE: Duration = Duration::from_millis(25);

/// What the ledger has granted one pass.
pub(super) struct Payment {
    at: Moment,
    /// Each with the gate that it is for.
    pub(super) holdings: Vec<(Arc<Gate>, Holding)>,
}

impl Pass {
    /// Whether the ledger need not be asked, since it has been paid, or can be out of leases, or is away.
    #[inline]
    pub(super) fn prepay(&mut self, now: Moment, queued: bool) -> bool {
        self.demand.plan.fleet.is_none() || self.prepay_fleet(now, queued)
    }

    fn prepay_fleet(&mut self, now: Moment, queued: bool) -> bool {
        let Some(fleet) = &self.demand.plan.fleet else { return true };
        if self.payment.as_ref().is_some_and(|payment| now.since(payment.at) <= STALE) {
            return true;
        }
        self.payment = None;
        let (demand, mut holdings) = (&self.demand, Vec::new());
        let shared = || self.shared_gates();
        if !fleet.is_alone(now) {
            let paid = shared().take_while(|gate| gate.spend(now, demand, queued)).count();
            if paid < shared().count() {
                shared().take(paid).for_each(|gate| gate.refund(now, demand));
                return false;
            }
        } else if fleet.fails_closed() {
            return shared().next().is_none();
        } else {
            // The ledger hears of these when it is back.
            for gate in shared() {
                let wants = gate.wants(now, demand).into_iter();
                let held = wants.filter_map(|mut want| Holding::of(fleet, &mut want));
                holdings.extend(held.inspect(Holding::granted).map(|held| (gate.clone(), held)));
            }
        }
        self.payment = Some(Box::new(Payment { at: now, holdings }));
        true
    }
}

impl Waiting<'_> {
    /// Whether the ledger, if there is one, admits a request that the gates did at `granted`.
    pub(super) async fn pay(
        &mut self,
        seat: Option<&Seat>,
        granted: Moment,
        waited: bool,
    ) -> Result<bool, Error> {
        let mut paid = true;
        self.each_pass(|pass| paid &= pass.prepay(granted, true));
        if paid {
            return Ok(true);
        }
        Box::pin(self.ask(seat, granted, waited)).await
    }

    async fn ask(
        &mut self,
        seat: Option<&Seat>,
        granted: Moment,
        waited: bool,
    ) -> Result<bool, Error> {
        // Requests that are about to run join the lane first, and share the round trip.
        if self
            .pass
            .demand
            .plan
            .fleet
            .as_ref()
            .is_some_and(|fleet| fleet.busy.load(Ordering::Relaxed) > 0)
        {
            // Twice, since tasks that yield together resume in any order.
            tokio::task::yield_now().await;
            tokio::task::yield_now().await;
        }
        loop {
            let (now, mut bill) = (clock::now(), None::<Bill>);
            self.each_pass(|pass| {
                if let (false, Some(fleet)) = (pass.prepay(now, true), &pass.demand.plan.fleet) {
                    let behind = || seat.map_or(0, Seat::behind);
                    let bill = bill.get_or_insert_with(|| Bill::new(fleet, behind(), waited));
                    if bill.covers(pass) {
                        bill.add(pass, now);
                    }
                }
            });
            let Some(mut bill) = bill else { return Ok(self.still_stands(granted)) };
            let presented = clock::until(self.deadline, bill.present()).await;
            if !presented.ok_or_else(deadline::expired)?? {
                return Ok(false);
            }
            self.each_pass(|pass| {
                if bill.covers(pass) {
                    bill.settle(pass, clock::now());
                }
            });
        }
    }
}

/// One gate's part of a bill.
struct Item {
    gate: Arc<Gate>,
    demand: Arc<Demand>,
    terms: Option<Terms>,
    /// The place of its first want.
    first: usize,
    reopenings: u32,
}

/// All that the passes of one request must ask of one ledger.
struct Bill {
    fleet: Arc<Fleet>,
    items: Vec<Item>,
    petition: Petition,
    holdings: Vec<(Arc<Gate>, Holding)>,
    /// How many more like it are waiting.
    behind: u64,
}

impl Bill {
    fn new(fleet: &Arc<Fleet>, behind: u64, waited: bool) -> Self {
        fleet.busy.store(
            fleet.busy.load(Ordering::Relaxed) << 1 | u8::from(behind > 0),
            Ordering::Relaxed,
        );
        let petition =
            Petition { worker: fleet.worker, wants: Vec::new(), count: u64::MAX, waited };
        Self { fleet: fleet.clone(), items: Vec::new(), petition, holdings: Vec::new(), behind }
    }

    /// Layers that are stacked by hand have a link each, and mostly to the same ledger.
    fn covers(&self, pass: &Pass) -> bool {
        let same = |fleet: &Arc<Fleet>| {
            Arc::ptr_eq(fleet, &self.fleet) || fleet.settings == self.fleet.settings
        };
        pass.payment.is_none() && pass.demand.plan.fleet.as_ref().is_some_and(same)
    }

    fn add(&mut self, pass: &Pass, now: Moment) {
        let demand = Arc::new(pass.demand.clone());
        for gate in pass.shared_gates() {
            let lease = gate.with_share(|share, limit| {
                let terms = limit.terms(now, &demand)?;
                Some((terms, share.expected(now, &demand, terms)))
            });
            let count = lease.flatten().map_or(1, |(terms, expected)| {
                let ahead = if self.fleet.settings.leases { expected } else { 0 };
                (self.behind.saturating_add(ahead) + 1).min(terms.most / terms.cost.max(1))
            });
            self.petition.count = self.petition.count.min(count.max(1));
            let reopenings = gate.with_share(|share, _| share.reopenings).unwrap_or_default();
            let (terms, first) =
                (lease.flatten().map(|(terms, _)| terms), self.petition.wants.len());
            self.items.push(Item {
                gate: gate.clone(),
                demand: demand.clone(),
                terms,
                first,
                reopenings,
            });
            for mut want in gate.wants(now, &demand) {
                self.holdings
                    .extend(Holding::of(&self.fleet, &mut want).map(|held| (gate.clone(), held)));
                self.petition.wants.push(want);
            }
        }
    }

    /// Asks the ledger. If that does not admit the request, the local gates now say what to wait for.
    async fn present(&mut self) -> Result<bool, Error> {
        if self.fleet.fails_closed() && self.fleet.is_alone(clock::now()) {
            let message = "shared limits are out of reach, and `shared.when_down` is \"fail\"";
            return Err(Error::new(ErrorKind::SharedUnavailable, message));
        }
        let held = self.petition.wants.iter().filter(|want| want.kind.is_held());
        held.for_each(|want| self.fleet.answer_call(want.seat));
        match self.fleet.ledger.acquire(&self.petition).await {
            Ok(turn) => Ok(self.hear(clock::now(), &turn)),
            Err(cause) => {
                self.fleet.leave(&cause);
                Ok(false)
            }
        }
    }

    fn hear(&mut self, now: Moment, turn: &Turn) -> bool {
        for Item { gate, demand, terms, first, .. } in &self.items {
            gate.with_share(|share, limit| {
                turn.counts
                    .get(*first)
                    .into_iter()
                    .for_each(|count| limit.hear(now, demand, *count));
                if let (Some(terms), Ok(admitted)) = (terms, turn.admitted) {
                    let spare = admitted.min(self.petition.count).saturating_sub(1);
                    share.extend(now, demand, *terms, spare, self.behind);
                }
            });
        }
        let Err(refusal) = turn.admitted else {
            // The seat has left the ledger's line, where another request's refusal may have put it.
            for Item { gate, first, terms, .. } in &self.items {
                let want = self.petition.wants.get(*first).filter(|_| terms.is_none());
                want.into_iter().for_each(|want| gate.reopen(want.seat));
            }
            return true;
        };
        self.holdings.drain(..).for_each(|(_, holding)| holding.refused());
        let item = self.items.iter().rfind(|item| item.first <= refusal.index);
        if let Some((item, want)) = item.zip(self.petition.wants.get(refusal.index)) {
            self.shut(item, want, now, refusal);
        }
        false
    }

    fn shut(
        &self,
        Item { gate, reopenings, .. }: &Item,
        want: &Want,
        now: Moment,
        refusal: Refusal,
    ) {
        if matches!(want.kind, Kind::Pause) {
            return gate.update(|limit| limit.expect_pause(now, refusal.wait));
        }
        gate.with_share(|share, _| {
            (share.reopenings == *reopenings).then(|| share.close(now, want.seat, refusal))
        });
        if want.kind.is_held() {
            self.fleet.await_call(want, gate);
        }
    }

    /// Hands a pass its part of what was granted.
    fn settle(&mut self, pass: &mut Pass, now: Moment) {
        let own = |(gate, _): &mut (Arc<Gate>, Holding)| pass.has_claim_on(gate);
        let holdings: Vec<_> = self.holdings.extract_if(.., own).collect();
        holdings.iter().for_each(|(_, holding)| holding.granted());
        pass.payment = Some(Box::new(Payment { at: now, holdings }));
    }
}
