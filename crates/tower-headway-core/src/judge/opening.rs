//! How much is let through between two closures of the gate.
//!
//! Requests that have yet to be heard of double with each round trip. They stop at the count that the last
//! opening allowed, where a window is likely to be full again, and double anew from there. So a window is
//! used at once and whole, and a wrong guess costs a few round trips.

use std::time::Duration;

use super::run::Run;
use super::{Belief, IDLE};
use crate::Moment;

/// So many may always go together, however few have been in flight.
const LEAST_BURST: u32 = 4;

#[derive(Debug)]
pub(super) struct Opening {
    since: Option<Moment>,
    accepted: u32,
    /// What the opening before it accepted.
    expected: Option<u32>,
    ramp: u32,
    /// For how long the server was last full, and how long after that opening began it still was.
    closure: Duration,
    span: Duration,
    /// The length of a window whose count has come out alike twice.
    window: Option<Duration>,
}

impl Opening {
    pub(super) fn new(accepted: u32) -> Self {
        let (since, expected, closure, span, window) = Default::default();
        Self { since, accepted, expected, ramp: u32::MAX, closure, span, window }
    }

    pub(super) fn most_unheard(&self) -> u32 {
        match self.expected {
            Some(expected) if self.accepted < expected => self.ramp.min(expected - self.accepted),
            Some(expected) => self.ramp.min((self.accepted - expected).saturating_add(1)),
            None => self.ramp,
        }
    }

    pub(super) fn is_spent(&self) -> bool {
        self.expected == Some(self.accepted)
    }

    /// Until when the server is likely to stay full during `run`, if this looks like the same window again.
    pub(super) fn full_until(&self, run: &Run) -> Moment {
        // A window that counts refusals too accepts somewhat fewer.
        let is_alike = |expected: u32| expected.abs_diff(self.accepted) <= expected / 5;
        let since = self.since.filter(|_| self.expected.is_some_and(is_alike));
        since.map_or(run.began, |since| (since + self.span).min(run.began + self.closure))
    }

    /// `level` is how many were in flight. Twice that may go, so that a backlog never leaves as one burst.
    pub(super) fn accepted(&mut self, level: u32) {
        self.accepted = self.accepted.saturating_add(1);
        self.ramp = self.ramp.min(level.saturating_mul(2).max(LEAST_BURST)).saturating_add(1);
    }

    pub(super) fn slow_start(&mut self) {
        self.ramp = 1;
    }

    /// Begins the next opening, with a request that went `at` this moment after `run` was waited out.
    pub(super) fn begin(&mut self, at: Moment, run: &Run) {
        let was_prompt = at <= run.named_end.unwrap_or(run.last_refusal) + IDLE;
        self.window =
            self.since.filter(|_| self.is_spent() && was_prompt).map(|since| at.since(since));
        self.expected = Some(std::mem::take(&mut self.accepted));
        self.closure = run.full_for();
        self.span =
            self.since.replace(at).map_or(Duration::MAX, |since| run.full_until.since(since));
    }

    pub(super) fn belief(&self) -> Option<Belief> {
        let count = self.expected.filter(|count| self.accepted <= *count)?;
        Some(Belief::Window(count, Duration::from_secs(self.window?.as_secs_f64().ceil() as u64)))
    }
}
