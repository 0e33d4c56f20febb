//! What a call can know of the others that go through the same retry layer.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use foldhash::HashMap;
use http::request::Parts;
use parking_lot::Mutex;
use tower_headway_core::Moment;

use super::budgets::Budgets;
use crate::clock;
use crate::origin::Origin;
use crate::policy::Settings;

/// No pool is taken to keep more idle connections than this.
const LARGEST_POOL: u32 = 256;

/// For how long a key is remembered to refuse single records.
const MEMORY: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct Neighbours {
    pub(super) budgets: Budgets,
    calls: AtomicU32,
    /// How many connections may lie in the client's pool: as many as calls were in progress at a success.
    pooled: AtomicU32,
    /// Spares successes the lock while no call is throttled.
    any_watched: AtomicBool,
    /// For each key on which calls are throttled: how many are, and a count of successes.
    watched: Mutex<HashMap<u64, (u32, u64)>>,
    /// The key of a call that has just waited out its throttles in vain, or zero.
    in_vain: AtomicU64,
    /// A key on which the next call then succeeded at once, and until when that is held against it.
    locks_records: Mutex<(u64, Moment)>,
}

/// Who shares a quota with the request.
pub(super) fn key(request: &Parts, settings: &Settings) -> u64 {
    let origin = Origin::digest(request);
    settings.tracker.as_ref().map_or(origin, |tracker| tracker.keyer.digest(request, origin))
}

impl Neighbours {
    #[inline]
    pub(super) fn begin_call(&self) {
        self.calls.fetch_add(1, Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn end_call(&self, watched: Option<u64>) {
        self.calls.fetch_sub(1, Ordering::Relaxed);
        let Some(key) = watched else { return };
        let mut watched = self.watched.lock();
        match watched.get_mut(&key) {
            Some((calls @ 2.., _)) => *calls -= 1,
            _ => drop(watched.remove(&key)),
        }
        self.any_watched.store(!watched.is_empty(), Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn note_success(&self, request: &Parts, settings: &Settings) {
        let calls = self.calls.load(Ordering::Relaxed).min(LARGEST_POOL);
        if calls > self.pooled.load(Ordering::Relaxed) {
            self.pooled.store(calls, Ordering::Relaxed);
        }
        if self.any_watched.load(Ordering::Relaxed) {
            let key = key(request, settings);
            self.watched.lock().entry(key).and_modify(|(_, successes)| *successes += 1);
        }
        let in_vain = self.in_vain.load(Ordering::Relaxed);
        if in_vain != 0 && in_vain == key(request, settings) {
            self.in_vain.store(0, Ordering::Relaxed);
            *self.locks_records.lock() = (in_vain, clock::now() + MEMORY);
        }
    }

    /// Notes a call that has given up on throttles that it took for a limit.
    pub(super) fn note_in_vain(&self, key: u64) {
        self.in_vain.store(key, Ordering::Relaxed);
    }

    /// Whether patience with throttles has lately proved wasted on a key.
    pub(super) fn locks_records(&self, key: u64, now: Moment) -> bool {
        let (locking, until) = *self.locks_records.lock();
        locking == key && now < until
    }

    /// Whether a connection that broke may have been one from the pool, which then has one fewer.
    pub(super) fn take_pooled(&self) -> bool {
        self.pooled
            .try_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(1))
            .is_ok()
    }

    /// Starts to count the successes on a key, until the call ends.
    pub(super) fn watch(&self, key: u64) {
        // Another call is throttled, so the last may have met a limit after all.
        let _ = self.in_vain.compare_exchange(key, 0, Ordering::Relaxed, Ordering::Relaxed);
        let mut watched = self.watched.lock();
        watched.entry(key).or_default().0 += 1;
        self.any_watched.store(true, Ordering::Relaxed);
    }

    pub(super) fn successes(&self, key: u64) -> u64 {
        self.watched.lock().get(&key).map_or(0, |(_, successes)| *successes)
    }
}
