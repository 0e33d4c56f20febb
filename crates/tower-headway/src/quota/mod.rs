//! Follows what responses say about limits: quota headers, throttles and pauses.
//!
//! ```
//! use tower::{ServiceBuilder, ServiceExt};
//! use tower_headway::QuotaLayer;
//! use tower_headway_sim::{Api, Headers, Limiter};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> Result<(), tower::BoxError> {
//! let minute = std::time::Duration::from_secs(60);
//! let api = Api::builder().limiter(Limiter::fixed_window(5, minute).headers(Headers::Ietf)).build();
//! let client = ServiceBuilder::new().layer(QuotaLayer::default()).service(api.clone());
//!
//! for _ in 0..12 {
//!     client.clone().oneshot(http::Request::new(String::new())).await?;
//! }
//! assert_eq!(api.stats().throttled(), 0);
//! # Ok(()) }
//! ```

mod share;

use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use tower_headway_core::headers::Clock;
pub use tower_headway_core::headers::{Reading, ReportedQuota};
use tower_headway_core::quota::{Ask, Reply, Shape, Tracker};
use tower_headway_core::{Cause, Moment, Outcome, Receipt, Verdict};

use crate::admission::{Answer, Demand, Ending, Figured, Limit, Limits, News, Pass};
use crate::engine::Plan;
use crate::status::Status;
use crate::{Error, EventKind, clock, key};

/// Longer than any wait that a server means; a pause this long has no known end.
const ENDLESS: Duration = Duration::from_secs(100 * 365 * 86_400);

crate::layer::limit_layer! {
    /// Holds requests back before the server has to refuse one, as the policy's
    /// [quota settings](crate::policy::Quota) direct. It needs no configuration.
    QuotaLayer => Quota, Limits::of(&[claim])
}

pub(crate) fn claim(pass: &mut Pass, request: &Parts) -> Result<(), Error> {
    let Some(table) = &pass.demand.plan.tracker else { return Ok(()) };
    let gate = table.gate(request, &pass.demand)?;
    pass.demand.shape = Shape::new(&request.method, request.uri.path());
    pass.reads_quotas = true;
    pass.claim_gate(gate);
    if pass.demand.plan.paused.is_empty() {
        return Ok(());
    }
    let former = pass.demand.plan.paused.iter().filter_map(|table| table.get(request));
    let paused: Vec<_> =
        former.filter(|gate| gate.read(|limit| limit.is_paused(clock::now()))).collect();
    paused.into_iter().for_each(|gate| pass.claim_gate(gate));
    Ok(())
}

pub(crate) struct QuotaLimit(pub(crate) Tracker);

#[inline]
pub(crate) fn ask(demand: &Demand, now: Moment) -> Ask<'_> {
    Ask {
        shape: demand.shape,
        cost: &demand.cost,
        batch: demand.batch,
        rules: &demand.plan.settings.quota_rules,
        parts: demand.plan.fleet.as_ref().map_or(1, |fleet| fleet.parts(now)),
    }
}

impl QuotaLimit {
    pub(crate) fn is_paused(&self, now: Moment) -> bool {
        self.0.is_paused(now)
    }

    /// The response's headers as read against `Date`, once the local clock has caused a throttle.
    fn reread(&self, demand: &Demand, answer: &Answer<'_>) -> Option<Reading> {
        let clock = || Clock::new(answer.headers, &clock::wall, Duration::ZERO, false);
        (!self.0.trusts_local_clock()).then(|| demand.plan.settings.read(answer.headers, &clock()))
    }
}

impl Limit for QuotaLimit {
    fn check(&self, now: Moment, demand: &Demand) -> Verdict {
        self.0.check(now, &ask(demand, now))
    }

    fn take(&mut self, now: Moment, demand: &Demand, _: bool) -> Receipt {
        self.0.take(now, &ask(demand, now))
    }

    fn give_back(&mut self, now: Moment, receipt: Receipt, demand: &Demand) {
        self.0.give_back(receipt, &ask(demand, now));
    }

    fn settle(
        &mut self,
        now: Moment,
        receipt: Receipt,
        demand: &Demand,
        ending: &Ending<'_>,
    ) -> News {
        let (nothing, reread);
        let reply = match ending {
            Ending::Answered(answer) => {
                reread = self.reread(demand, answer);
                let reading = reread.as_ref().unwrap_or(answer.reading);
                let outcome = answer.assessment.outcome;
                let wait = answer
                    .assessment
                    .wait
                    .filter(|_| matches!(outcome, Outcome::Throttled | Outcome::QuotaSpent));
                let jitter = || {
                    demand
                        .plan
                        .settings
                        .retry
                        .retry_after_jitter
                        .mul_f64(demand.plan.common.random())
                };
                let wait = wait.map(|wait| wait.max(reading.retry_after().unwrap_or_default()));
                // Our own jitter must not be what makes a wait too long to sit out.
                let max_wait = demand.plan.settings.quota.max_wait;
                let wait = wait.map(|wait| {
                    wait.saturating_add(jitter()).min(if wait <= max_wait {
                        max_wait
                    } else {
                        Duration::MAX
                    })
                });
                Reply { outcome, reading, wait, cost: answer.cost }
            }
            Ending::Failed { sent: false } => {
                self.0.give_back(receipt, &ask(demand, now));
                return News::default();
            }
            Ending::Failed { sent: true } | Ending::Abandoned => {
                nothing = Reading::default();
                Reply {
                    outcome: Outcome::Unknown,
                    reading: &nothing,
                    wait: None,
                    cost: Some(demand.cost),
                }
            }
        };
        let change = self.0.settle(now, receipt, &ask(demand, now), &reply);
        let paused = change.paused.map(|pause| EventKind::Paused {
            duration: Some(pause).filter(|pause| *pause < ENDLESS),
        });
        let low = change.low.into_iter().map(|quota| EventKind::QuotaLow { quota });
        News { rouse: change.upheaval, events: paused.into_iter().chain(low).collect() }
    }

    fn settle_quietly(&mut self, receipt: Receipt) -> bool {
        self.0.settle_quietly(receipt)
    }

    /// A route that must leave more of a quota unused does not hold up one that may go on.
    fn line(&self, demand: &Demand) -> u64 {
        let ask = ask(demand, Moment::default());
        key::digest((
            self.0.line(&ask),
            ask.rules.reserve,
            ask.rules.share.to_bits(),
            ask.rules.spread_below.map(f64::to_bits),
        ))
    }

    fn expect_pause(&mut self, now: Moment, wait: Duration) {
        self.0.pause_until(now, now + wait, Cause::Paused);
    }

    fn has_shut(&self, granted: Moment, now: Moment) -> bool {
        self.0.was_paused_since(granted, now)
    }

    fn is_idle(&self, now: Moment, plan: &Plan) -> bool {
        self.0.is_idle(now, plan.settings.keys.idle)
    }

    fn describe(&self, now: Moment, demand: Option<&Demand>, plan: &Plan, status: &mut Status) {
        status.quotas = self.0.quotas(now, demand.map(|demand| demand.shape));
        status.paused_for =
            self.0.paused_until(now, &plan.settings.quota_rules).map(|until| until.since(now));
        status.learned_rate = self.0.learned_rate();
    }
}

impl Figured for QuotaLimit {
    /// Its rules come with each request, since routes that differ in them still share a pause.
    type Figures = ();
    const SHARED: bool = true;

    fn new(_: &Arc<()>, _: Option<Moment>) -> Self {
        Self(Tracker::default())
    }

    fn refigure(&mut self, _: &Arc<()>, _: Moment) {}
}
