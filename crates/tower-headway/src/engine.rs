//! A policy bound to the state of its limits, which outlives reloads.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use arc_swap::ArcSwap;
use http::request::Parts;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::admission::{Table, Tables};
use crate::breaker::BreakerLimit;
use crate::concurrency::Slots;
use crate::event::{Event, EventKind, Observer};
use crate::journal::{Flights, Shelf};
use crate::origin::Origin;
use crate::pace::PaceLimit;
use crate::policy::Settings;
use crate::quota::QuotaLimit;
use crate::retry::Budgets;
use crate::shared::Fleet;
use crate::{Policy, clock};

/// What a layer and all its services and handles share.
pub(crate) struct Engine {
    bound: ArcSwap<Bound>,
    reloading: Mutex<()>,
    pub(crate) common: Arc<Common>,
}

/// The state that does not depend on the policy.
pub(crate) struct Common {
    pub(crate) observer: Observer,
    pub(crate) waiting: AtomicUsize,
    pub(crate) budgets: Budgets,
    pub(crate) flights: Flights,
    random: Mutex<SmallRng>,
}

impl Common {
    /// A number from 0 to 1.
    pub(crate) fn random(&self) -> f64 {
        self.random.lock().random()
    }

    pub(crate) fn seed(&self, seed: u64) {
        *self.random.lock() = SmallRng::seed_from_u64(seed);
    }
}

pub(crate) struct Bound {
    pub(crate) policy: Policy,
    pub(crate) base: Arc<Plan>,
    routes: Vec<Arc<Plan>>,
    pub(crate) limits: AllTables,
}

/// Every limit of a policy.
#[derive(Default)]
pub(crate) struct AllTables {
    pub(crate) paces: Tables<PaceLimit>,
    pub(crate) slots: Tables<Slots>,
    pub(crate) breakers: Tables<BreakerLimit>,
    pub(crate) trackers: Tables<QuotaLimit>,
    /// Trackers whose key a reload changed while they held a pause, which must still be kept.
    pub(crate) paused: Vec<Arc<Table<QuotaLimit>>>,
}

/// The settings and the limits of one route.
pub(crate) struct Plan {
    pub(crate) settings: Arc<Settings>,
    pub(crate) paces: Vec<Arc<Table<PaceLimit>>>,
    pub(crate) slots: Vec<Arc<Table<Slots>>>,
    pub(crate) breaker: Option<Arc<Table<BreakerLimit>>>,
    pub(crate) tracker: Option<Arc<Table<QuotaLimit>>>,
    pub(crate) paused: Vec<Arc<Table<QuotaLimit>>>,
    pub(crate) shelf: Option<Shelf>,
    pub(crate) fleet: Option<Arc<Fleet>>,
    pub(crate) common: Arc<Common>,
    /// Whether it asks nothing of an attempt but its rates: no rule, correction, time limit, reserve
    /// or ledger.
    is_plain: bool,
    superseded: AtomicBool,
}

impl Plan {
    /// Whether a reload has replaced it.
    #[inline]
    pub(crate) fn is_superseded(&self) -> bool {
        self.superseded.load(Ordering::Acquire)
    }

    /// Whether nothing but a limit needs to hear how an attempt ends.
    #[inline]
    pub(crate) fn is_unattended(&self) -> bool {
        self.is_plain && !self.common.observer.is_watching()
    }

    pub(crate) fn emit_for(&self, request: &Parts, kind: &EventKind) {
        self.emit(&Origin::of(request), kind);
    }

    pub(crate) fn emit(&self, origin: &Origin, kind: &EventKind) {
        self.common.observer.emit(&self.event(origin, kind));
    }

    pub(crate) fn event<'a>(&'a self, origin: &'a Origin, kind: &'a EventKind) -> Event<'a> {
        Event { origin, route: self.settings.route.as_deref(), kind }
    }
}

impl Bound {
    fn new(policy: Policy, before: Option<&Self>, common: &Arc<Common>) -> Self {
        let fleet =
            Fleet::open(policy.shared(), before.and_then(|before| before.base.fleet.as_ref()));
        let none = AllTables::default();
        let old = before.map_or(&none, |before| &before.limits);
        let shelf = Shelf::open(
            &policy,
            before.and_then(|before| Some((&before.policy, before.base.shelf.as_ref()?))),
        );
        let now = clock::now();
        let all = || [policy.base()].into_iter().chain(policy.routes());
        let trackers = old.trackers.inherit(all().flat_map(|settings| &settings.tracker), now);
        let dropped = old.trackers.iter().chain(&old.paused).filter(|table| !trackers.holds(table));
        let limits = AllTables {
            paces: old.paces.inherit(all().flat_map(|settings| &settings.paces), now),
            slots: old.slots.inherit(all().flat_map(|settings| &settings.slots), now),
            breakers: old.breakers.inherit(all().flat_map(|settings| &settings.breaker), now),
            paused: dropped
                .filter(|table| table.any(|limit| limit.is_paused(now)))
                .cloned()
                .collect(),
            trackers,
        };
        let plan = |settings: &Arc<Settings>| {
            Arc::new(Plan {
                paces: limits.paces.of(&settings.paces).collect(),
                slots: limits.slots.of(&settings.slots).collect(),
                breaker: limits.breakers.of(&settings.breaker).next(),
                tracker: limits.trackers.of(&settings.tracker).next(),
                paused: limits.paused.clone(),
                shelf: shelf.clone(),
                fleet: fleet.clone(),
                settings: settings.clone(),
                common: common.clone(),
                is_plain: settings.is_plain() && fleet.is_none(),
                superseded: AtomicBool::new(false),
            })
        };
        Self {
            base: plan(policy.base()),
            routes: policy.routes().iter().map(plan).collect(),
            policy,
            limits,
        }
    }
}

impl Engine {
    pub(crate) fn new(policy: Policy) -> Arc<Self> {
        let common = Arc::new(Common {
            observer: Observer::default(),
            waiting: AtomicUsize::new(0),
            budgets: Budgets::default(),
            flights: Flights::default(),
            random: Mutex::new(rand::make_rng()),
        });
        let bound = ArcSwap::from_pointee(Bound::new(policy, None, &common));
        Arc::new(Self { bound, reloading: Mutex::new(()), common })
    }

    pub(crate) fn bound(&self) -> Arc<Bound> {
        self.bound.load_full()
    }

    /// The plan of the route that applies to `request`.
    #[inline]
    pub(crate) fn plan(&self, request: &Parts) -> Arc<Plan> {
        self.with_plan(request, Arc::clone)
    }

    #[inline]
    pub(crate) fn with_plan<T>(&self, request: &Parts, visit: impl FnOnce(&Arc<Plan>) -> T) -> T {
        let bound = self.bound.load();
        if bound.routes.is_empty() {
            return visit(&bound.base);
        }
        let route = bound.policy.router().find(request).and_then(|index| bound.routes.get(index));
        visit(route.unwrap_or(&bound.base))
    }

    pub(crate) fn reload(&self, policy: Policy) {
        let reloading = self.reloading.lock();
        let old = self.bound();
        self.bound.store(Arc::new(Bound::new(policy, Some(&old), &self.common)));
        for plan in old.routes.iter().chain([&old.base]) {
            plan.superseded.store(true, Ordering::Release);
        }
        // Those who wait look again, find their plan superseded, and queue under the new one.
        old.limits.paces.rouse();
        old.limits.slots.rouse();
        old.limits.breakers.rouse();
        old.limits.trackers.rouse();
        drop(reloading);
        self.emit(&EventKind::Reloaded {});
    }

    pub(crate) fn emit(&self, kind: &EventKind) {
        self.common.observer.emit(&Event { origin: &Origin::default(), route: None, kind });
    }
}
