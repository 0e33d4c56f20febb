//! Follows what responses say about limits: quota headers, throttles and pauses.

mod share;

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use foldhash::quality::FixedState;
use http::request::Parts;
use tower_headway_core::headers::Clock;
use tower_headway_core::headers::Reading;
use tower_headway_core::quota::{Ask, Reply, Tracker};
use tower_headway_core::{Cause, Moment, Outcome, Receipt, Verdict};

use super::fleet::Fleet;
use super::table::{Figured, Table};
use crate::admission::{Answer, Claim, Demand, Ending, Limit, News, Plan, Reach};
use crate::status::Status;
use crate::{Error, EventKind, clock};

/// Longer than any wait that a server means; a pause this long has no known end.
const ENDLESS: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Claims the request's tracker, and any from before a reload that still holds a pause.
#[inline]
pub(crate) fn claim(
    table: Option<&Table<QuotaLimit>>,
    former: &[Arc<Table<QuotaLimit>>],
    request: &Parts,
    origin: u64,
    claim: &mut Claim,
) -> Result<(), Error> {
    let Some(table) = table else { return Ok(()) };
    table.claim(request, origin, claim)?;
    for limiter in former.iter().filter_map(|table| table.get(request)) {
        if limiter.with(|shared| shared.limit.is_paused(clock::now())) {
            claim.limiters.push(limiter);
        }
    }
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
        parts: Fleet::of(&demand.plan).map_or(1, |fleet| fleet.parts(now)),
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
                let wait = answer.assessment.pause();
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
            Ending::Failed { sent: false, .. } => {
                self.0.give_back(receipt, &ask(demand, now));
                return News::default();
            }
            Ending::Failed { sent: true, .. } | Ending::Abandoned => {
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
        News {
            reach: if change.upheaval { Reach::All } else { Reach::Next },
            excused: change.excused,
            events: paused.into_iter().chain(low).collect(),
        }
    }

    /// A route that must leave more of a quota unused does not hold up one that may go on.
    fn line(&self, demand: &Demand) -> u64 {
        let ask = ask(demand, Moment::default());
        // Seeded alike in every run, since lines are reviewed in the order of their numbers.
        FixedState::default().hash_one((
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
}

impl Figured for QuotaLimit {
    /// Its rules come with each request, since routes that differ in them still share a pause.
    type Figures = ();
    const SHARED: bool = true;

    fn new(_: &Arc<()>, _: Option<Moment>) -> Self {
        Self(Tracker::default())
    }

    fn refigure(&mut self, _: &Arc<()>, _: Moment) {}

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
