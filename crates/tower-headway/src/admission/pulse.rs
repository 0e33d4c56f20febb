//! Tells a future that is being polled from one that has been left alone.

use std::task::Waker;
use std::time::Duration;

use tower_headway_core::Moment;

use crate::clock;

/// A future that is polled within this time of being woken is on a busy thread, and not left alone.
const MOST_LATENESS: Duration = Duration::from_millis(25);

/// Nothing says that a future has been left alone. So we wake it, and see whether it is polled.
#[derive(Default)]
pub(super) struct Pulse {
    waker: Option<Waker>,
    /// When it was first woken, of the times since it was last polled.
    called: Option<Moment>,
    /// How long it last took to answer.
    lateness: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Answer {
    Polled,
    Awaited,
    Silent,
}

impl Pulse {
    /// Notes a poll.
    pub(super) fn beat(&mut self, waker: &Waker) {
        if let Some(called) = self.called.take() {
            self.lateness = clock::now().since(called);
        }
        match &mut self.waker {
            Some(known) => known.clone_from(waker),
            None => self.waker = Some(waker.clone()),
        }
    }

    /// Gives the waker, to be woken once no lock is held, unless an earlier call is unanswered.
    pub(super) fn call(&mut self, now: Moment) -> Option<Waker> {
        let first = self.called.is_none();
        self.called.get_or_insert(now);
        self.waker.clone().filter(|_| first)
    }

    /// What has come of the last call. One that answered a little late last time gets twice as long.
    pub(super) fn answer(&self, now: Moment, patience: Duration) -> Answer {
        let patience =
            if self.lateness <= MOST_LATENESS { patience.max(self.lateness * 2) } else { patience };
        match self.called {
            None => Answer::Polled,
            Some(called) if now < called + patience => Answer::Awaited,
            Some(_) => Answer::Silent,
        }
    }
}
