//! One limit for one key, shared between threads.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use smallvec::SmallVec;
use tower_headway_core::{Cost, Moment, Receipt, Verdict};

use super::demand::Demand;
use super::limit::{Ending, Limit, News, Turn, Waiters};
use super::queues::{Line, Need, Reach, next_number};
use super::scheduler::Scheduler;
use super::watchdog::{Holder, Watchdog};

pub(crate) struct Limiter<L: ?Sized = dyn Limit> {
    /// The setting that defines the limit.
    pub(crate) name: Arc<str>,
    pub(crate) id: u64,
    pub(super) scheduler: Scheduler,
    state: Mutex<State<L>>,
}

struct State<L: ?Sized> {
    waiters: Waiters,
    /// Whether it has had no room for a waiter since the scheduler last heard from it.
    is_blocking: bool,
    /// Whether a slot has ended before.
    is_reused: bool,
    /// A key that is used once does not keep it, and so stays small.
    watchdog: Option<Box<Watchdog>>,
    limit: L,
}

/// What a request has taken from a limiter.
#[derive(Clone, Copy)]
pub(super) struct Hold {
    pub(super) receipt: Receipt,
    slot: Slot,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Slot {
    /// Nobody waits for this hold to end.
    None,
    /// Its call has not been pending yet.
    Unwatched,
    /// With its number at the watchdog.
    Held(u32),
    Lent(u32),
}

/// The limiters of one layer that have changed under a lock. Their scheduler hears of it on drop,
/// which must come after that lock is released.
#[derive(Default)]
pub(super) struct Changes {
    scheduler: Option<Scheduler>,
    limiters: SmallVec<[(u64, Reach); 2]>,
}

impl Drop for Changes {
    #[inline]
    fn drop(&mut self) {
        if let Some(scheduler) = &self.scheduler {
            scheduler.with(|queues, now| queues.hear(now, &self.limiters));
        }
    }
}

impl<L> Limiter<L> {
    pub(crate) fn new(name: Arc<str>, scheduler: Scheduler, limit: L) -> Self {
        let (waiters, watchdog) = Default::default();
        let state = State { waiters, is_blocking: false, is_reused: false, watchdog, limit };
        Self { name, id: next_number(), scheduler, state: Mutex::new(state) }
    }
}

impl<L: ?Sized> Limiter<L> {
    /// Looks at the limit, or changes it in a way that no waiter needs to hear of.
    pub(crate) fn with<T>(&self, visit: impl FnOnce(&mut L) -> T) -> T {
        visit(&mut self.state.lock().limit)
    }

    /// Changes the limit from outside an attempt.
    pub(crate) fn update<T>(&self, reach: Reach, change: impl FnOnce(&mut L) -> T) -> T {
        let mut changes = Changes::default();
        let mut state = self.state.lock();
        self.note(&mut state, reach, &mut changes);
        change(&mut state.limit)
    }

    pub(crate) fn is_waited_for(&self) -> bool {
        self.state.lock().waiters.count > 0
    }

    pub(super) fn add_waiter(&self, cost: &Cost) {
        self.state.lock().waiters.add(cost);
    }

    pub(super) fn remove_waiter(&self) {
        self.state.lock().waiters.remove();
    }

    #[inline]
    fn note(&self, state: &mut State<L>, reach: Reach, changes: &mut Changes) {
        if state.waiters.count > 0
            && (std::mem::take(&mut state.is_blocking) || reach == Reach::All)
        {
            changes.scheduler.get_or_insert_with(|| self.scheduler.clone());
            changes.limiters.push((self.id, reach));
        }
    }
}

impl Limiter {
    pub(super) fn need(&self, now: Moment, demand: &Demand) -> Need {
        let State { limit, watchdog, is_blocking, .. } = &mut *self.state.lock();
        let verdict = limit.check(now, demand);
        *is_blocking |= verdict != Verdict::Go;
        Need {
            verdict,
            line: Line { limiter: self.id, number: limit.line(demand) },
            watch_at: watchdog.as_ref().map_or(Moment::NEVER, |watchdog| watchdog.due(now)),
        }
    }

    /// Takes what a request needs, if there is room. One without a turn must leave room for all who wait.
    #[inline]
    pub(super) fn try_take(&self, now: Moment, demand: &Demand, has_turn: bool) -> Option<Hold> {
        let State { limit, waiters, .. } = &mut *self.state.lock();
        let may_go = has_turn || waiters.count == 0 || limit.has_room(now, demand, waiters);
        if !may_go || limit.check(now, demand) != Verdict::Go {
            return None;
        }
        let turn = Turn { waited: has_turn, others: waiters.count.saturating_sub(has_turn.into()) };
        let receipt = limit.take(now, demand, turn);
        let slot = if limit.is_slot(receipt) { Slot::Unwatched } else { Slot::None };
        Some(Hold { receipt, slot })
    }

    /// Notes that a hold's call is being polled, and is pending. A slot that it has lent is taken back.
    #[inline]
    pub(super) fn keep(
        &self,
        hold: &mut Hold,
        demand: &Demand,
        holder: &Arc<impl Holder + 'static>,
        changes: &mut Changes,
    ) {
        match hold.slot {
            Slot::None | Slot::Held(_) => {}
            Slot::Lent(_) => self.state.lock().take_back(hold, demand),
            Slot::Unwatched => {
                let mut state = self.state.lock();
                if state.watchdog.as_ref().is_none_or(|watchdog| watchdog.is_empty()) {
                    self.note(&mut state, Reach::Next, changes);
                }
                let watchdog = state.watchdog.get_or_insert_default();
                hold.slot = Slot::Held(watchdog.add(Arc::downgrade(holder) as _) as u32);
            }
        }
    }

    /// Lends a hold to others, and says whether it was a slot that could be.
    pub(super) fn lend(&self, hold: &mut Hold, demand: &Demand, changes: &mut Changes) -> bool {
        let Slot::Held(number) = hold.slot else { return false };
        hold.slot = Slot::Lent(number);
        let mut state = self.state.lock();
        state.limit.set_lent(hold.receipt, demand, true);
        self.note(&mut state, Reach::Next, changes);
        true
    }

    /// Has the body that holds a slot read ahead, as soon as anyone is blocked here.
    pub(super) fn add_unread(&self, hold: &Hold, changes: &mut Changes) {
        let mut state = self.state.lock();
        if let (Slot::Held(number), Some(watchdog)) = (hold.slot, &mut state.watchdog) {
            watchdog.add_unread(number as usize);
            self.note(&mut state, Reach::Next, changes);
        }
    }

    /// See [`Watchdog::look`].
    pub(super) fn watch(&self, now: Moment, holders: &mut Vec<Weak<dyn Holder>>) -> Moment {
        self.state.lock().watchdog.as_mut().map_or(Moment::NEVER, |own| own.look(now, holders))
    }

    pub(super) fn give_back(
        &self,
        now: Moment,
        mut hold: Hold,
        demand: &Demand,
        changes: &mut Changes,
    ) {
        let mut state = self.state.lock();
        state.take_back(&mut hold, demand);
        state.end(hold);
        state.limit.give_back(now, hold.receipt, demand);
        self.note(&mut state, Reach::Next, changes);
    }

    /// Gives the news, and whether the hold lasts until more of the response has arrived.
    #[inline]
    pub(super) fn settle(
        &self,
        now: Moment,
        hold: &mut Hold,
        demand: &Demand,
        ending: &Ending<'_>,
        changes: &mut Changes,
    ) -> (News, bool) {
        let mut state = self.state.lock();
        state.take_back(hold, demand);
        let lasting = match ending {
            Ending::Answered(answer) => state.limit.outlast(now, &mut hold.receipt, demand, answer),
            _ => None,
        };
        let lasts = lasting.is_some();
        let news = lasting.unwrap_or_else(|| {
            state.end(*hold);
            state.limit.settle(now, hold.receipt, demand, ending)
        });
        self.note(&mut state, news.reach, changes);
        (news, lasts)
    }
}

impl State<dyn Limit> {
    /// Ends the loan of a slot, so that limits free every slot alike.
    #[inline]
    fn take_back(&mut self, hold: &mut Hold, demand: &Demand) {
        if let Slot::Lent(number) = hold.slot {
            hold.slot = Slot::Held(number);
            self.limit.set_lent(hold.receipt, demand, false);
        }
    }

    #[inline]
    fn end(&mut self, hold: Hold) {
        let Slot::Held(number) = hold.slot else { return };
        let is_reused = std::mem::replace(&mut self.is_reused, true);
        self.watchdog.take_if(|watchdog| {
            watchdog.remove(number as usize);
            watchdog.is_empty() && !is_reused
        });
    }
}
