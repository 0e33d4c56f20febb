//! Finds the calls that are no longer being polled, so that they hold nobody up.
//!
//! Nothing tells us that a future has been left alone. So we wake it, and see whether it is polled.

use std::collections::BTreeSet;
use std::sync::Weak;
use std::task::Waker;
use std::time::Duration;

use slab::Slab;
use tower_headway_core::Moment;

use crate::clock;

/// How often the holders of slots that others wait for are woken. One that is still silent at the next
/// round lends its slot, which is then within a second of its last poll.
pub(super) const ROUND: Duration = Duration::from_millis(500);

/// Whether a future answers when it is woken.
#[derive(Default)]
pub(super) struct Pulse {
    waker: Option<Waker>,
    /// When it was first woken, of the times since it was last polled.
    woken: Option<Moment>,
    was_skipped: bool,
    /// Twice the time that it took to answer when it was last skipped, in a power of two of milliseconds.
    pub(super) lateness: Duration,
    /// How many turns of its own have passed to others.
    pub(super) missed: u32,
}

impl Pulse {
    /// Notes a poll.
    #[inline]
    pub(super) fn beat(&mut self, waker: &Waker) {
        match &mut self.waker {
            Some(known) => known.clone_from(waker),
            None => self.waker = Some(waker.clone()),
        }
        if let Some(woken) = self.woken.take()
            && std::mem::take(&mut self.was_skipped)
        {
            self.note_late(woken);
        }
    }

    /// Notes that it can only now take a turn that it was offered `then`.
    pub(super) fn note_late(&mut self, then: Moment) {
        let millis = u32::try_from(clock::now().since(then).as_millis()).unwrap_or(u32::MAX);
        self.lateness = Duration::from_millis((2 * u64::from(millis)).next_power_of_two());
    }

    /// Gives the waker, to be woken once no lock is held, unless an earlier wake is unanswered.
    pub(super) fn wake(&mut self, now: Moment) -> Option<Waker> {
        let is_first = self.woken.is_none();
        self.woken.get_or_insert(now);
        self.waker.as_ref().filter(|_| is_first).cloned()
    }

    /// Whether a wake has gone unanswered for `patience`, so that its turn passes on.
    pub(super) fn is_skipped(&mut self, now: Moment, patience: Duration) -> bool {
        let is_silent = self.silence(now).is_some_and(|silence| silence >= patience);
        self.was_skipped |= is_silent;
        is_silent
    }

    /// How long a wake has gone unanswered, if one has.
    pub(super) fn silence(&self, now: Moment) -> Option<Duration> {
        self.woken.map(|woken| now.since(woken))
    }
}

/// One who holds a slot.
pub(super) trait Holder: Send + Sync {
    /// Lends its slots if the last visit has gone unanswered, and has its body read ahead.
    fn check_on(&self, now: Moment);
}

/// The holders of one limiter's slots. They are looked at only while that limiter blocks a queue.
#[derive(Default)]
pub(super) struct Watchdog {
    holders: Slab<Weak<dyn Holder>>,
    /// Those whose response has come since the last look.
    unread: BTreeSet<usize>,
    next_round: Moment,
}

impl Watchdog {
    pub(super) fn add(&mut self, holder: Weak<dyn Holder>) -> usize {
        self.holders.insert(holder)
    }

    pub(super) fn add_unread(&mut self, holder: usize) {
        self.unread.insert(holder);
    }

    pub(super) fn remove(&mut self, holder: usize) {
        self.holders.try_remove(holder);
        self.unread.remove(&holder);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.holders.is_empty()
    }

    /// When it next has anything to do.
    pub(super) fn due(&self, now: Moment) -> Moment {
        match (self.is_empty(), self.unread.is_empty()) {
            (true, _) => Moment::NEVER,
            (_, true) => self.next_round,
            _ => now,
        }
    }

    /// Adds the holders to check on now, and says when to come again.
    pub(super) fn look(&mut self, now: Moment, due: &mut Vec<Weak<dyn Holder>>) -> Moment {
        let unread = std::mem::take(&mut self.unread);
        if now >= self.next_round {
            self.next_round = now + ROUND;
            due.extend(self.holders.iter().map(|(_, holder)| holder.clone()));
        } else {
            due.extend(unread.into_iter().filter_map(|holder| self.holders.get(holder).cloned()));
        }
        self.next_round
    }
}
