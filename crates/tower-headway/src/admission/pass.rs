//! What one layer has granted one attempt, and how a layer below takes that back.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::time::Duration;

use http::request::Parts;
use parking_lot::Mutex;
use smallvec::SmallVec;
use tower_headway_core::{Moment, Receipt};

use super::payment::Payment;
use super::queue::Standing;
use super::{Demand, Ending, Figured, Gate, Stage, Table};
use crate::engine::Plan;
use crate::journal::Intent;
use crate::{Error, clock};

/// A grant older than this was held up on its way down, and is decided again.
const FRESH: Duration = Duration::from_millis(1);

pub(super) struct Claim {
    pub(super) gate: Arc<Gate>,
    receipt: Option<Receipt>,
}

/// The gates that a request must pass in one layer, and its receipts once it has. Dropping it
/// frees whatever it holds.
pub(crate) struct Pass {
    pub(crate) demand: Demand,
    pub(super) claims: SmallVec<[Claim; 3]>,
    /// Whether a configured limit tells the request's party from others, so that they take turns.
    pub(super) takes_turns: bool,
    /// Whether a gate wants the quota headers of the response.
    pub(crate) reads_quotas: bool,
    /// That of a journaled write, until the attempt's end is known.
    pub(super) intent: Option<Intent>,
    pub(super) payment: Option<Box<Payment>>,
    pub(super) sent: bool,
}

impl Pass {
    pub(super) fn new(demand: Demand) -> Self {
        Self {
            demand,
            claims: SmallVec::new(),
            takes_turns: false,
            reads_quotas: false,
            intent: None,
            payment: None,
            sent: false,
        }
    }

    /// Claims the request's gate in each of the configured limits that `tables` picks from its plan.
    pub(crate) fn claim<L: Figured>(
        &mut self,
        tables: fn(&Plan) -> &[Arc<Table<L>>],
        request: &Parts,
    ) -> Result<(), Error> {
        for table in tables(&self.demand.plan) {
            self.takes_turns |= table.keyer.divides();
            self.claims.push(Claim { gate: table.gate(request, &self.demand)?, receipt: None });
        }
        Ok(())
    }

    pub(crate) fn claim_gate(&mut self, gate: Arc<Gate>) {
        self.claims.push(Claim { gate, receipt: None });
    }

    /// Takes from every gate, or from none.
    pub(super) fn take(&mut self, now: Moment, standing: Standing<'_>) -> bool {
        let all = self.claims.iter_mut().all(|claim| {
            claim.receipt = claim.gate.try_take(now, &self.demand, standing);
            claim.receipt.is_some()
        });
        if !all {
            self.give_back(now);
        }
        all
    }

    pub(super) fn give_back(&mut self, now: Moment) {
        for claim in &mut self.claims {
            if let Some(receipt) = claim.receipt.take() {
                claim.gate.give_back(now, receipt, &self.demand);
            }
        }
    }

    /// Gives back what the ledger has granted too.
    pub(super) fn release(&mut self, now: Moment) {
        self.give_back(now);
        self.payment = None;
    }

    pub(super) fn has_claim_on(&self, gate: &Arc<Gate>) -> bool {
        self.claims.iter().any(|claim| Arc::ptr_eq(&claim.gate, gate))
    }

    /// Tells the gates how the attempt ended. Those that last until the body ends stay held.
    pub(super) fn settle(&mut self, now: Moment, ending: &Ending<'_>) {
        for claim in &mut self.claims {
            let news = claim
                .receipt
                .and_then(|receipt| claim.gate.settle(now, receipt, &self.demand, ending));
            if let Some(news) = news {
                claim.receipt = None;
                if let Some(payment) = &mut self.payment {
                    payment.holdings.retain(|(gate, _)| !Arc::ptr_eq(gate, &claim.gate));
                }
                news.events.iter().for_each(|event| self.demand.emit(event));
            }
        }
    }

    /// Tells a journaled write's intent how the attempt ended.
    pub(super) fn conclude_intent(&mut self, may_have_been_applied: bool) {
        self.intent.take().filter(|_| may_have_been_applied).iter().for_each(Intent::pin);
    }

    /// When it was granted, if it holds anything.
    pub(super) fn granted_at(&self) -> Option<Moment> {
        self.claims.iter().find_map(|claim| claim.receipt).map(|receipt| receipt.at())
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.conclude_intent(self.sent);
        match self.granted_at() {
            Some(_) if self.sent => self.settle(clock::now(), &Ending::Abandoned),
            Some(_) => self.give_back(clock::now()),
            None => {}
        }
    }
}

/// A pass that the layers below can reach. Its owner empties the slot when the attempt ends.
pub(super) type Lent = Arc<Mutex<Option<Pass>>>;

/// A pass while its request is on its way.
#[expect(clippy::large_enum_variant, reason = "a box would cost the usual path an allocation")]
pub(super) enum Held {
    Own(Pass),
    Lent(Loan),
}

/// Frees a lent pass when its owner is dropped, even if something below keeps the request.
pub(super) struct Loan(Lent, Above);

impl Drop for Loan {
    fn drop(&mut self) {
        let pass = self.0.lock().take();
        drop(pass);
    }
}

impl Held {
    /// The pass, and those of the layers above.
    pub(super) fn into_passes(self) -> Option<(Pass, Above)> {
        match self {
            Self::Own(pass) => Some((pass, Above::default())),
            Self::Lent(mut loan) => loan.0.lock().take().zip(Some(std::mem::take(&mut loan.1))),
        }
    }
}

/// The grants of the layers above, which travel in the request's extensions.
#[derive(Clone, Default)]
pub(super) struct Above {
    pub(super) passes: Vec<Lent>,
    /// The request's place in the order of arrival, if it has had to wait.
    pub(super) ticket: Option<u64>,
}

#[derive(Clone)]
struct Note(Arc<(Above, Arc<Stage>, AtomicBool)>);

impl Above {
    pub(super) fn take_from(request: &mut Parts) -> Self {
        let Some(Note(note)) = request.extensions.remove() else { return Self::default() };
        let (above, stage, taken) = &*note;
        stage.below.0.store(Below::PRESENT, Ordering::Relaxed);
        // A layer in between may send a copy of the request. The grants were spent on the first.
        if taken.swap(true, Ordering::Relaxed) { Self::default() } else { above.clone() }
    }

    pub(super) fn give_back(&self, now: Moment) {
        self.passes
            .iter()
            .for_each(|lent| lent.lock().iter_mut().for_each(|pass| pass.release(now)));
    }

    pub(super) fn claims(&self, gate: &Arc<Gate>) -> bool {
        self.passes.iter().any(|lent| lent.lock().iter().any(|pass| pass.has_claim_on(gate)))
    }

    pub(super) fn is_fresh(&self, now: Moment) -> bool {
        self.passes.iter().all(|lent| {
            lent.lock().as_ref().and_then(Pass::granted_at).is_none_or(|at| now.since(at) <= FRESH)
        })
    }

    /// Leaves all the grants on the request, unless no layer below will want them.
    pub(super) fn hand_down(mut self, pass: Pass, stage: &Arc<Stage>, request: &mut Parts) -> Held {
        let last = self.ticket.is_none() && stage.below.0.load(Ordering::Relaxed) == Below::ABSENT;
        if self.passes.is_empty() && (last || pass.claims.is_empty()) {
            return Held::Own(pass);
        }
        let lent = Arc::new(Mutex::new(Some(pass)));
        let loan = Loan(lent.clone(), self.clone());
        self.passes.push(lent);
        request.extensions.insert(Note(Arc::new((self, stage.clone(), AtomicBool::new(false)))));
        Held::Lent(loan)
    }
}

/// Whether a stage has one of ours below it. Leaving grants on a request allocates, so a stage that
/// has seen a response come back with its grants untouched leaves them only on requests that waited.
#[derive(Default)]
pub(super) struct Below(AtomicU8);

impl Below {
    const UNKNOWN: u8 = 0;
    const PRESENT: u8 = 1;
    const ABSENT: u8 = 2;

    pub(super) fn note_response(&self) {
        if self.0.load(Ordering::Relaxed) == Self::UNKNOWN {
            let _ = self.0.compare_exchange(
                Self::UNKNOWN,
                Self::ABSENT,
                Ordering::Relaxed,
                Ordering::Relaxed,
            );
        }
    }
}
