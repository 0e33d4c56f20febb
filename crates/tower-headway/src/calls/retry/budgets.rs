use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;
use http::request::Parts;
use parking_lot::Mutex;
use tower_headway_core::Moment;
use tower_headway_core::budget::{Budget, Income};

use crate::clock;
use crate::origin::Origin;
use crate::policy::Settings;

/// The most origins whose budgets are kept apart. Any more share one.
const MAX_ORIGINS: usize = 10_000;

/// The retry budgets that are not full, by origin.
#[derive(Default)]
pub(super) struct Budgets {
    /// Spares calls the lock while no retry is owed.
    any: AtomicBool,
    owing: Mutex<HashMap<u64, Budget>>,
}

fn income(settings: &Settings) -> Option<Income> {
    settings
        .retry
        .budget
        .map(|per_call| Income { per_call, per_second: settings.retry.budget_per_second.into() })
}

impl Budgets {
    #[inline]
    pub(super) fn earn(&self, request: &Parts, settings: &Settings) {
        if self.any.load(Ordering::Relaxed) {
            self.repay(request, settings);
        }
    }

    fn repay(&self, request: &Parts, settings: &Settings) {
        let Some(income) = income(settings) else { return };
        let (key, mut owing) = (Origin::digest(request), self.owing.lock());
        if let Some(budget) = owing.get_mut(&key) {
            budget.earn(income);
            if budget.is_full(income, clock::now()) {
                owing.remove(&key);
                self.any.store(!owing.is_empty(), Ordering::Relaxed);
            }
        }
    }

    pub(super) fn spend(&self, origin: u64, settings: &Settings, now: Moment) -> bool {
        let Some(income) = income(settings) else { return true };
        let (mut key, mut owing) = (origin, self.owing.lock());
        if owing.len() >= MAX_ORIGINS && !owing.contains_key(&key) {
            owing.retain(|_, budget| !budget.is_full(income, now));
            key = if owing.len() >= MAX_ORIGINS { 0 } else { key };
        }
        self.any.store(true, Ordering::Relaxed);
        owing.entry(key).or_default().spend(income, now)
    }
}
