//! Stops calling a server that is failing.
//!
//! ```
//! use tower::{ServiceBuilder, ServiceExt};
//! use tower_headway::{BreakerLayer, ErrorKind, Policy};
//! # use tower_headway_sim::{Api, Fault};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), tower::BoxError> {
//! # let failing = Api::builder().fault(1.0, Fault::FailBefore(503)).build();
//! let policy = Policy::from_toml("breaker.consecutive_failures = 2")?;
//! let client = ServiceBuilder::new().layer(BreakerLayer::new(policy)).service(failing);
//!
//! let call = || client.clone().oneshot(http::Request::new(String::new()));
//! assert_eq!(call().await?.status(), 503);
//! assert_eq!(call().await?.status(), 503);
//! assert_eq!(call().await.unwrap_err().kind(), ErrorKind::CircuitOpen);
//! # Ok(()) }
//! ```

use std::sync::Arc;

use http::request::Parts;
pub use tower_headway_core::breaker::BreakerState;
use tower_headway_core::breaker::{self, Rules, Sign};
use tower_headway_core::{Moment, Outcome, Receipt, Verdict};

use crate::admission::{Demand, Ending, Figured, Limit, Limits, News, Pass};
use crate::engine::Plan;
use crate::shared::Shareable;
use crate::status::Status;
use crate::{Error, EventKind};

crate::layer::limit_layer! {
    /// Fails calls at once, or holds them, while the policy's [breaker](crate::policy::Breaker) is open.
    BreakerLayer => Breaker, Limits::of(&[claim])
}

#[inline]
pub(crate) fn claim(pass: &mut Pass, request: &Parts) -> Result<(), Error> {
    pass.claim(|plan| plan.breaker.as_slice(), request)
}

#[derive(Debug, PartialEq)]
pub(crate) struct BreakerFigures {
    pub(crate) name: String,
    pub(crate) rules: Rules,
    pub(crate) failure_statuses: Vec<u16>,
}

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
                rouse: true,
                events: vec![EventKind::Breaker { limit: self.figures.name.clone(), state }],
            },
            None => News::default(),
        }
    }

    fn settle_quietly(&mut self, _: Receipt) -> bool {
        self.breaker.ignores_success(&self.figures.rules)
            && self.figures.failure_statuses.is_empty()
    }

    fn has_shut(&self, _: Moment, now: Moment) -> bool {
        self.breaker.state(now) == BreakerState::Open
    }

    fn is_idle(&self, now: Moment, _: &Plan) -> bool {
        self.breaker.is_idle(&self.figures.rules, now)
    }

    fn describe(&self, now: Moment, _: Option<&Demand>, _: &Plan, status: &mut Status) {
        status.breaker = Some(self.breaker.state(now));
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
}
