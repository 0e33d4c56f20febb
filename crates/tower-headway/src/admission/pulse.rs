//! Tells a future that is being polled from one that has been left alone.

use std::task::Waker;
use std::time::Duration;

use tower_headway_core::Moment;

/// Nothing says that a future has been left alone. So we wake it, and see whether it is polled.
#[derive(Default)]
pub(super) struct Pulse {
    waker: Option<Waker>,
    /// When it was first woken, of the times since it was last polled.
    called: Option<Moment>,
}

impl Pulse {
    /// Notes a poll.
    pub(super) fn beat(&mut self, waker: &Waker) {
        self.called = None;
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

    /// Whether a call has gone unanswered for `patience`.
    pub(super) fn is_silent(&self, now: Moment, patience: Duration) -> bool {
        self.called.is_some_and(|called| now >= called + patience)
    }
}
