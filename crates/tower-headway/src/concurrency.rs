//! Caps the calls in flight.
//!
//! ```
//! use tower::{ServiceBuilder, ServiceExt};
//! use tower_headway::{ConcurrencyLayer, Policy};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), tower::BoxError> {
//! # let http_client = tower_headway_sim::Api::builder().build();
//! let layer = ConcurrencyLayer::new(Policy::from_toml("concurrency.max = 12")?);
//! let client = ServiceBuilder::new().layer(layer.clone()).service(http_client);
//!
//! let request = || http::Request::new(String::new());
//! let response = client.oneshot(request()).await?;
//! assert_eq!(layer.handle().status(&request()).in_flight(), Some(1));
//! drop(response);
//! assert_eq!(layer.handle().status(&request()).in_flight(), Some(0));
//! # Ok(()) }
//! ```

use std::sync::Arc;

use http::request::Parts;
use tower_headway_core::ledger::{Count, Kind, Want};
use tower_headway_core::{Moment, Receipt, Verdict};

use crate::Error;
use crate::admission::{Demand, Ending, Figured, Limit, Limits, News, Pass};
use crate::engine::Plan;
use crate::shared::{LOOK_EVERY, Shareable};
use crate::status::Status;

crate::layer::limit_layer! {
    /// Keeps calls in flight to the policy's [caps](crate::policy::Concurrency).
    ConcurrencyLayer => Concurrency, Limits::of(&[claim])
}

#[inline]
pub(crate) fn claim(pass: &mut Pass, request: &Parts) -> Result<(), Error> {
    pass.claim(|plan| &plan.slots, request)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SlotFigures {
    pub(crate) max: u32,
    pub(crate) until_body_ends: bool,
}

pub(crate) struct Slots {
    figures: SlotFigures,
    taken: u32,
    taken_by_batch: u32,
    /// Whether other workers held slots when the ledger last answered.
    crowded: bool,
}

/// How many of `max` slots batch work may take.
fn for_batch(max: u32, demand: &Demand) -> u32 {
    ((f64::from(max) * (1.0 - demand.plan.settings.queue.live_reserve) + 1e-9) as u32).max(1)
}

impl Slots {
    fn free(&mut self, demand: &Demand) {
        self.taken = self.taken.saturating_sub(1);
        self.taken_by_batch = self.taken_by_batch.saturating_sub(demand.batch.into());
    }
}

impl Limit for Slots {
    fn check(&self, now: Moment, demand: &Demand) -> Verdict {
        let (mut max, mut look_again) = (self.figures.max, Moment::NEVER);
        if let Some(fleet) = demand.plan.fleet.as_ref().filter(|fleet| fleet.parts(now) > 1) {
            // Nothing wakes a waiter when the whole cap applies again.
            (max, look_again) = ((max / fleet.settings.workers).max(1), now + LOOK_EVERY);
            // The others may hold more than their parts, and need time to get down to them.
            let settled = fleet.view(now).left_at + fleet.settings.timeout;
            if self.crowded && now < settled {
                return Verdict::Wait(settled);
            }
        }
        let full =
            self.taken >= max || (demand.batch && self.taken_by_batch >= for_batch(max, demand));
        if full { Verdict::Wait(look_again) } else { Verdict::Go }
    }

    fn take(&mut self, now: Moment, demand: &Demand, _: bool) -> Receipt {
        self.taken += 1;
        self.taken_by_batch += u32::from(demand.batch);
        Receipt::new(now)
    }

    fn give_back(&mut self, _: Moment, _: Receipt, demand: &Demand) {
        self.free(demand);
    }

    fn settle(&mut self, _: Moment, _: Receipt, demand: &Demand, _: &Ending<'_>) -> News {
        self.free(demand);
        News::default()
    }

    fn lasts(&self) -> bool {
        self.figures.until_body_ends
    }

    fn is_idle(&self, _: Moment, _: &Plan) -> bool {
        self.taken == 0
    }

    fn describe(&self, _: Moment, _: Option<&Demand>, _: &Plan, status: &mut Status) {
        status.in_flight = status.in_flight.max(Some(self.taken));
    }
}

impl Shareable for Slots {
    fn wants(&self, key: &str, _: Moment, demand: &Demand) -> Vec<Want> {
        let (max, for_batch) = (self.figures.max, for_batch(self.figures.max, demand));
        let want = |name, max| Want::new(format!("{key}:{name}"), Kind::Slots(max), 1);
        let batch = (demand.batch && for_batch < max).then(|| want("slots:batch", for_batch));
        [want("slots", max)].into_iter().chain(batch).collect()
    }

    fn hear(&mut self, _: Moment, _: &Demand, count: Count) {
        self.crowded = count.left + u64::from(self.taken) < self.figures.max.into();
    }
}

impl Figured for Slots {
    type Figures = SlotFigures;
    const SHARED: bool = true;

    fn new(figures: &Arc<SlotFigures>, _: Option<Moment>) -> Self {
        Self { figures: **figures, taken: 0, taken_by_batch: 0, crowded: false }
    }

    fn refigure(&mut self, figures: &Arc<SlotFigures>, _: Moment) {
        self.figures = **figures;
    }
}
