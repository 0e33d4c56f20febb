//! The order of those who wait at one gate.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use foldhash::HashMap;
use tokio::sync::Notify;

use super::Demand;
use super::lane::Lane;

/// How many live calls may pass a batch request before it is owed a turn.
const PATIENCE: u32 = 9;

/// One waiting request.
#[derive(Default)]
pub(super) struct Waiter {
    pub(super) signal: Notify,
    passed_over: AtomicU32,
}

impl Waiter {
    pub(super) fn wake(&self) {
        self.signal.notify_one();
    }

    fn is_owed(&self) -> bool {
        self.passed_over.load(Ordering::Relaxed) >= PATIENCE
    }
}

/// Where a request stands among others. Lower ranks go first.
#[derive(Clone, Copy)]
pub(super) struct Standing<'a> {
    pub(super) rank: u64,
    /// `None` for a request that has not had to wait.
    pub(super) waiter: Option<&'a Waiter>,
}

impl Standing<'_> {
    pub(super) const NEWCOMER: Self = Self { rank: u64::MAX, waiter: None };
}

#[derive(Clone)]
pub(super) struct Parked {
    pub(super) waiter: Arc<Waiter>,
    pub(super) demand: Arc<Demand>,
}

#[derive(Default)]
pub(super) struct Line {
    live: BTreeMap<u64, Parked>,
    batch: BTreeMap<u64, Parked>,
}

impl Line {
    fn class(&mut self, batch: bool) -> &mut BTreeMap<u64, Parked> {
        if batch { &mut self.batch } else { &mut self.live }
    }

    /// Whether nobody here goes before this request. `fits` says whether the limit admits another.
    pub(super) fn is_turn_of(
        &self,
        batch: bool,
        standing: Standing<'_>,
        fits: impl FnOnce(&Demand) -> bool,
    ) -> bool {
        let behind = |class: &BTreeMap<u64, Parked>| {
            class.keys().next().is_some_and(|first| *first < standing.rank)
        };
        // Those who are owed a turn go first, then live calls, then other batch work. Were the order not
        // the same at every gate, three requests could chase each other between two gates for ever.
        if batch && standing.waiter.is_some_and(Waiter::is_owed) {
            return !(behind(&self.batch)
                && self.batch.values().next().is_some_and(|first| first.waiter.is_owed()));
        } else if batch {
            return !behind(&self.batch) && self.live.is_empty();
        }
        if behind(&self.live) {
            return false;
        }
        let owed = self
            .batch
            .values()
            .next()
            .filter(|first| first.waiter.is_owed() && fits(&first.demand));
        owed.inspect(|first| first.waiter.wake()).is_none()
    }

    pub(super) fn note_live_admission(&self) {
        if let Some(first) = self.batch.values().next() {
            first.waiter.passed_over.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn wake_first(&self) {
        if let Some(first) = self.live.values().chain(self.batch.values()).next() {
            first.waiter.wake();
        }
    }
}

/// It exists only while someone waits, so that an idle key stays small.
#[derive(Default)]
pub(super) struct Queue {
    pub(super) lines: HashMap<u64, Line>,
    /// By ticket, those who claim this gate and must hear at once if it starts to refuse.
    pub(super) watchers: HashMap<u64, Arc<Waiter>>,
    /// The lanes whose last claim is this gate, with how many are in each.
    pub(super) lanes: HashMap<u64, (Arc<Lane>, usize)>,
}

impl Queue {
    pub(super) fn park(&mut self, line: u64, rank: u64, parked: Parked) {
        let (waiting, batch) = (self.lines.entry(line).or_default(), parked.demand.batch);
        // A live call may be standing back for the batch request that this one now goes before.
        if batch
            && waiting
                .batch
                .first_key_value()
                .is_some_and(|(first, owed)| rank < *first && owed.waiter.is_owed())
        {
            waiting.wake_first();
        }
        waiting.class(batch).insert(rank, parked);
    }

    pub(super) fn unpark(&mut self, line: u64, batch: bool, rank: u64) {
        let Some(waiting) = self.lines.get_mut(&line) else { return };
        waiting.class(batch).remove(&rank);
        waiting.wake_first();
        if waiting.live.is_empty() && waiting.batch.is_empty() {
            self.lines.remove(&line);
        }
    }

    pub(super) fn wake_firsts(&self) {
        self.lines.values().for_each(Line::wake_first);
    }

    pub(super) fn rouse(&self) {
        self.watchers.values().for_each(|waiter| waiter.wake());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.lines.is_empty() && self.watchers.is_empty() && self.lanes.is_empty()
    }
}
