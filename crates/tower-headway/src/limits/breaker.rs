//! Stops calling a server that is failing.

use std::sync::Arc;

use tower_headway_core::breaker::{Breaker, BreakerState, Health, Rules, STALE, Sign};
use tower_headway_core::{Moment, Outcome, Receipt, Verdict};

use super::fleet::Shareable;
use super::table::Figured;
use crate::EventKind;
use crate::admission::{Demand, Ending, Limit, News, Plan, Reach};
use crate::policy::BreakerFigures;
use crate::status::Status;

pub(crate) struct BreakerLimit {
    figures: Arc<BreakerFigures>,
    /// The figures say which of the two hears of failures. Both are asked, so that a reload does
    /// not close one that is open.
    counter: Breaker,
    health: Health,
    /// Whether it was one of `failure_statuses` that last opened it.
    by_status: bool,
}

/// One tenant's backend may be down while the others are well.
#[inline]
fn route(demand: &Demand) -> u64 {
    demand.shape.id() ^ demand.credential.key
}

impl BreakerLimit {
    fn is_listed(&self, ending: &Ending<'_>) -> bool {
        matches!(ending, Ending::Answered(answer) if self.figures.failure_statuses.contains(&answer.status.as_u16()))
    }

    fn sign(&self, demand: &Demand, ending: &Ending<'_>) -> Sign {
        let failure =
            if demand.history.failed_before { Sign::RepeatedFailure } else { Sign::Failure };
        match ending {
            Ending::Answered(answer) => match answer.assessment.outcome {
                Outcome::Throttled | Outcome::QuotaSpent => Sign::None,
                // The pause that it names spares the server, and may outlast any call's patience here.
                _ if answer.assessment.is_turned_away() && !self.figures.counts => Sign::None,
                Outcome::Transient => failure,
                _ if self.is_listed(ending) => failure,
                // A server that rejects a request is working.
                _ => Sign::Success,
            },
            Ending::Failed { graceful: false, .. } => failure,
            Ending::Failed { .. } | Ending::Abandoned => Sign::None,
        }
    }
}

impl Limit for BreakerLimit {
    fn check(&self, now: Moment, demand: &Demand) -> Verdict {
        let BreakerFigures { rules, fails_on_status, .. } = &*self.figures;
        let counted = Rules { wait: rules.wait && !(*fails_on_status && self.by_status), ..*rules };
        let health = self.health.check(rules, now, route(demand), demand.history.patience);
        self.counter.check(&counted, now).and(health)
    }

    fn take(&mut self, now: Moment, demand: &Demand, _: bool) -> Receipt {
        self.health.take(now, route(demand));
        self.counter.take(&self.figures.rules, now)
    }

    fn give_back(&mut self, now: Moment, receipt: Receipt, _: &Demand) {
        self.health.give_back(receipt.at());
        self.counter.settle(&self.figures.rules, now, receipt, Sign::None);
    }

    fn settle(
        &mut self,
        now: Moment,
        receipt: Receipt,
        demand: &Demand,
        ending: &Ending<'_>,
    ) -> News {
        let (sign, route) = (self.sign(demand, ending), route(demand));
        let failed = matches!(sign, Sign::Failure | Sign::RepeatedFailure);
        let (to_counter, to_health) = match self.figures.counts {
            _ if !failed => (sign, sign),
            true => (sign, Sign::None),
            false => (Sign::None, sign),
        };
        let answered = matches!(ending, Ending::Answered(_));
        let counted = self.counter.settle(&self.figures.rules, now, receipt, to_counter);
        let found = self.health.settle(now, receipt.at(), route, to_health, answered);
        let mut news = News {
            excused: failed && (receipt.is_probe() || self.health.holds(route)),
            ..News::default()
        };
        if let Some(state) = counted.or(found) {
            self.by_status = self.is_listed(ending);
            news.reach = Reach::All;
            news.events.push(EventKind::Breaker { limit: self.figures.name.clone(), state });
        }
        news
    }

    /// Routes that have not failed do not wait behind those that have.
    fn line(&self, demand: &Demand) -> u64 {
        self.health.holds(route(demand)).into()
    }

    fn is_slot(&self, receipt: Receipt) -> bool {
        receipt.is_probe()
    }

    fn set_lent(&mut self, receipt: Receipt, _: &Demand, lent: bool) {
        self.counter.set_lent(receipt, lent);
    }

    fn has_shut(&self, taken: Moment, now: Moment) -> bool {
        self.counter.state(now) == BreakerState::Open || self.health.has_opened_since(taken)
    }
}

impl Shareable for BreakerLimit {}

impl Figured for BreakerLimit {
    type Figures = BreakerFigures;
    type Common = ();
    const SHARED: bool = false;

    fn new(figures: &Arc<BreakerFigures>, _: Option<Moment>, _: u64, (): &()) -> Self {
        Self {
            figures: figures.clone(),
            counter: Breaker::default(),
            health: Health::default(),
            by_status: false,
        }
    }

    fn refigure(&mut self, figures: &Arc<BreakerFigures>, _: Moment) {
        self.figures = figures.clone();
    }

    fn is_idle(&self, now: Moment, _: &Plan) -> bool {
        self.counter.is_idle(&self.figures.rules, now) && self.health.is_idle(now, STALE)
    }

    fn describe(&self, now: Moment, _: Option<&Demand>, _: &Plan, status: &mut Status) {
        status.breaker = Some(match self.counter.state(now) {
            BreakerState::Closed => self.health.state(&self.figures.rules, now),
            state => state,
        });
    }
}
