//! Stops calling a server that is failing.

use std::sync::Arc;

use tower_headway_core::breaker::{self, BreakerState, Sign};
use tower_headway_core::{Moment, Outcome, Receipt, Verdict};

use super::fleet::Shareable;
use super::table::Figured;
use crate::EventKind;
use crate::admission::{Demand, Ending, Limit, News, Plan, Reach};
use crate::policy::BreakerFigures;
use crate::status::Status;

pub(crate) struct BreakerLimit {
    figures: Arc<BreakerFigures>,
    breaker: breaker::Breaker,
}

impl BreakerLimit {
    fn sign(&self, demand: &Demand, ending: &Ending<'_>) -> Sign {
        let failure = if demand.failed_before { Sign::RepeatedFailure } else { Sign::Failure };
        match ending {
            Ending::Answered(answer) => match answer.assessment.outcome {
                Outcome::Throttled | Outcome::QuotaSpent => Sign::None,
                Outcome::Transient => failure,
                _ if self.figures.failure_statuses.contains(&answer.status.as_u16()) => failure,
                // A server that rejects a request is working.
                _ => Sign::Success,
            },
            Ending::Failed { .. } => failure,
            Ending::Abandoned => Sign::None,
        }
    }
}

impl Limit for BreakerLimit {
    fn check(&self, now: Moment, _: &Demand) -> Verdict {
        self.breaker.check(&self.figures.rules, now)
    }

    fn take(&mut self, now: Moment, _: &Demand, _: bool) -> Receipt {
        self.breaker.take(&self.figures.rules, now)
    }

    fn give_back(&mut self, now: Moment, receipt: Receipt, _: &Demand) {
        self.breaker.settle(&self.figures.rules, now, receipt, Sign::None);
    }

    fn settle(
        &mut self,
        now: Moment,
        receipt: Receipt,
        demand: &Demand,
        ending: &Ending<'_>,
    ) -> News {
        match self.breaker.settle(&self.figures.rules, now, receipt, self.sign(demand, ending)) {
            Some(state) => News {
                reach: Reach::All,
                events: vec![EventKind::Breaker { limit: self.figures.name.clone(), state }],
            },
            None => News::default(),
        }
    }

    fn is_slot(&self, receipt: Receipt) -> bool {
        receipt.is_probe()
    }

    fn set_lent(&mut self, receipt: Receipt, _: &Demand, lent: bool) {
        self.breaker.set_lent(receipt, lent);
    }

    fn has_shut(&self, _: Moment, now: Moment) -> bool {
        self.breaker.state(now) == BreakerState::Open
    }
}

impl Shareable for BreakerLimit {}

impl Figured for BreakerLimit {
    type Figures = BreakerFigures;
    const SHARED: bool = false;

    fn new(figures: &Arc<BreakerFigures>, _: Option<Moment>) -> Self {
        Self { figures: figures.clone(), breaker: breaker::Breaker::default() }
    }

    fn refigure(&mut self, figures: &Arc<BreakerFigures>, _: Moment) {
        self.figures = figures.clone();
    }

    fn is_idle(&self, now: Moment, _: &Plan) -> bool {
        self.breaker.is_idle(&self.figures.rules, now)
    }

    fn describe(&self, now: Moment, _: Option<&Demand>, _: &Plan, status: &mut Status) {
        status.breaker = Some(self.breaker.state(now));
    }
}
