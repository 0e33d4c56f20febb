//! What one layer has granted one attempt.

use std::sync::Arc;

use http::request::Parts;
use smallvec::SmallVec;
use tower_headway_core::{Moment, Receipt};

use super::payment::Payment;
use super::queue::Standing;
use super::{Demand, Ending, Figured, Gate, Table};
use crate::engine::Plan;
use crate::journal::Intent;
use crate::{Error, clock};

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
    #[inline]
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
    #[inline]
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

    #[inline]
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

    /// The gates whose limits other workers share, if there are any.
    pub(super) fn shared_gates(&self) -> impl Iterator<Item = &Arc<Gate>> {
        self.claims.iter().map(|claim| &claim.gate).filter(|gate| gate.is_shared())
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

    /// Settles a success that reports nothing at the gates that need no more, and says whether all did.
    #[inline]
    pub(super) fn settle_quietly(&mut self) -> bool {
        let mut all = true;
        for Claim { gate, receipt } in &mut self.claims {
            receipt.take_if(|receipt| gate.settle_quietly(*receipt));
            all &= receipt.is_none();
        }
        all
    }

    /// Tells a journaled write's intent how the attempt ended.
    #[inline]
    pub(super) fn conclude_intent(&mut self, may_have_been_applied: bool) {
        self.intent.take().filter(|_| may_have_been_applied).iter().for_each(Intent::pin);
    }

    /// When it was granted, if it holds anything.
    #[inline]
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
