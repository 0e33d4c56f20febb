use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tower_headway_core::ledger::Want;
use tower_headway_core::{Moment, Receipt, Verdict};

use super::queue::{Queue, Standing};
use super::{Demand, Ending, Limit, News};
use crate::shared::Share;

/// One limit for one key, and those who wait for it.
pub(crate) struct Gate<L: ?Sized = dyn Limit> {
    /// The setting that defines the limit.
    pub(crate) name: Arc<str>,
    /// The origin of the request that first used it.
    pub(crate) origin: Box<str>,
    /// A digest of the definition under which it is shared with other workers, or zero.
    shared_as: AtomicU64,
    state: Mutex<State<L>>,
}

struct State<L: ?Sized> {
    queue: Option<Box<Queue>>,
    /// Only where the limit is shared with other workers.
    share: Option<Box<Share>>,
    limit: L,
}

/// What a gate says to one request.
#[derive(Clone, Copy)]
pub(super) struct Sight {
    pub(super) verdict: Verdict,
    pub(super) line: u64,
    /// Whether nobody goes before it.
    pub(super) first: bool,
}

impl Sight {
    pub(super) fn admits(&self) -> bool {
        self.first && self.verdict == Verdict::Go
    }

    /// When the limit itself has room, whoever's turn that is.
    pub(super) fn opens(&self, now: Moment) -> Moment {
        match self.verdict {
            Verdict::Go => now,
            Verdict::Wait(at) | Verdict::Hold(_, at) | Verdict::Refuse(_, at) => at,
        }
    }
}

impl<L: Limit + ?Sized> State<L> {
    fn check(&self, now: Moment, demand: &Demand) -> Verdict {
        let verdict = self.limit.check(now, demand);
        match self.share.as_ref().filter(|_| demand.plan.fleet.is_some()) {
            Some(share) => verdict.and(share.check(now, self.limit.group(demand), demand)),
            None => verdict,
        }
    }

    fn look(&self, now: Moment, demand: &Demand, standing: Standing<'_>) -> Sight {
        let verdict = self.check(now, demand);
        let line = self.limit.line(demand);
        let waiting = self.queue.as_ref().and_then(|queue| queue.lines.get(&line));
        let fits = |other: &Demand| self.check(now, other) == Verdict::Go;
        Sight {
            verdict,
            line,
            first: waiting.is_none_or(|waiting| waiting.is_turn_of(demand.batch, standing, fits)),
        }
    }

    fn wake(&self, rouse: bool) {
        if let Some(queue) = &self.queue {
            queue.wake_firsts();
            if rouse {
                queue.rouse();
            }
        }
    }
}

impl<L> Gate<L> {
    pub(super) fn new(name: Arc<str>, origin: &str, limit: L) -> Self {
        Self {
            name,
            origin: origin.into(),
            shared_as: AtomicU64::new(0),
            state: Mutex::new(State { queue: None, share: None, limit }),
        }
    }
}

impl<L: Limit + ?Sized> Gate<L> {
    pub(super) fn look(&self, now: Moment, demand: &Demand, standing: Standing<'_>) -> Sight {
        self.state.lock().look(now, demand, standing)
    }

    pub(super) fn try_take(
        &self,
        now: Moment,
        demand: &Demand,
        standing: Standing<'_>,
    ) -> Option<Receipt> {
        let mut state = self.state.lock();
        if state.queue.is_none() && state.share.as_ref().is_none_or(|share| share.is_open()) {
            return state.limit.try_take(now, demand, standing.waiter.is_some());
        }
        let sight = Some(state.look(now, demand, standing)).filter(Sight::admits)?;
        if let Some(line) = state
            .queue
            .as_ref()
            .and_then(|queue| queue.lines.get(&sight.line))
            .filter(|_| !demand.batch)
        {
            line.note_live_admission();
        }
        Some(state.limit.take(now, demand, standing.waiter.is_some()))
    }

    /// Lets `take` admit a request, unless others are waiting.
    #[inline]
    pub(crate) fn if_unqueued(&self, take: impl FnOnce(&mut L) -> bool) -> bool {
        let mut state = self.state.lock();
        state.queue.is_none() && take(&mut state.limit)
    }

    pub(super) fn give_back(&self, now: Moment, receipt: Receipt, demand: &Demand) {
        let mut state = self.state.lock();
        state.limit.give_back(now, receipt, demand);
        state.wake(false);
    }

    /// `None` if the limit lasts until the body ends, and this is only the head.
    pub(super) fn settle(
        &self,
        now: Moment,
        receipt: Receipt,
        demand: &Demand,
        ending: &Ending<'_>,
    ) -> Option<News> {
        let mut state = self.state.lock();
        if matches!(ending, Ending::Answered(_)) && state.limit.lasts() {
            return None;
        }
        let news = state.limit.settle(now, receipt, demand, ending);
        state.wake(news.rouse);
        if let Some((share, fleet)) = state.share.as_ref().zip(demand.plan.fleet.as_ref()) {
            let notes = state.limit.notes(&share.key, now, receipt, demand, ending);
            drop(state);
            fleet.tell(notes);
        }
        Some(news)
    }

    pub(super) fn settle_quietly(&self, receipt: Receipt) -> bool {
        let mut state = self.state.lock();
        state.queue.is_none() && state.limit.settle_quietly(receipt)
    }

    pub(super) fn with_queue<T>(&self, change: impl FnOnce(&mut Queue) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(state.queue.get_or_insert_default());
        state.queue.take_if(|queue| queue.is_empty());
        result
    }

    pub(crate) fn read<T>(&self, read: impl FnOnce(&L) -> T) -> T {
        read(&self.state.lock().limit)
    }

    /// Changes the limit from outside, and has all who wait for it look again.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut L) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state.limit);
        state.wake(true);
        result
    }
}

/// A gate whose limit is shared with other workers.
impl<L: Limit + ?Sized> Gate<L> {
    /// Gives the gate its key in the ledger, which changes with the `id` of its definition.
    pub(super) fn share(&self, id: u64, key: impl FnOnce() -> String) {
        if self.shared_as.load(Ordering::Acquire) != id {
            let (key, mut state) = (key(), self.state.lock());
            if self.shared_as.load(Ordering::Acquire) != id {
                state.share = Some(Box::new(Share::new(key)));
                self.shared_as.store(id, Ordering::Release);
            }
        }
    }

    pub(super) fn is_shared(&self) -> bool {
        self.shared_as.load(Ordering::Acquire) != 0
    }

    pub(crate) fn with_share<T>(&self, change: impl FnOnce(&mut Share, &mut L) -> T) -> Option<T> {
        let State { share, limit, .. } = &mut *self.state.lock();
        Some(change(share.as_mut()?, limit))
    }

    pub(super) fn wants(&self, now: Moment, demand: &Demand) -> Vec<Want> {
        let wants = self.with_share(|share, limit| {
            let (seat, wants) =
                (share.seat(limit.group(demand), demand), limit.wants(&share.key, now, demand));
            wants.into_iter().map(|want| Want { seat, ..want }).collect()
        });
        wants.unwrap_or_default()
    }

    /// Pays for a request out of the gate's lease, if that has enough.
    pub(super) fn spend(&self, now: Moment, demand: &Demand, queued: bool) -> bool {
        let spent = self.with_share(|share, limit| {
            limit
                .terms(now, demand)
                .is_some_and(|terms| share.spend(now, demand, terms.cost, queued))
        });
        spent == Some(true)
    }

    pub(super) fn refund(&self, now: Moment, demand: &Demand) {
        self.with_share(|share, limit| {
            limit.terms(now, demand).map(|terms| share.refund(demand, terms.cost))
        });
    }

    /// Ends a wait that the ledger named.
    pub(crate) fn reopen(&self, seat: u64) {
        let mut state = self.state.lock();
        state.share.iter_mut().for_each(|share| share.reopen(seat));
        state.wake(false);
    }

    pub(crate) fn is_waited_for(&self) -> bool {
        self.state.lock().queue.is_some()
    }
}
