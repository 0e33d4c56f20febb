//! A cap on calls at once.
//!
//! It keeps to a number that has been proven, and now and then tries more. A try that passes doubles
//! the next step, and one that fails doubles the wait for the next try. So it reaches a higher cap in
//! a few steps, and at the true one it is refused ever more rarely.

use std::time::Duration;

use super::Refusal;
use super::episode::Episode;
use crate::Moment;

/// A number is proven once each of its slots has been used this often with no refusal.
const ROUNDS: u32 = 2;
/// The most successes between two tries, and how many times that where a refusal pauses everyone.
const LONGEST_CALM: u32 = 128;
const IF_PAUSED: u32 = 4;
/// A longer wait is for a window to end, and not for a call.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(super) struct Cap {
    proven: u32,
    /// How many more are being tried.
    extra: u32,
    step: u32,
    /// Successes since the last change, and how many come before the next try.
    served: u32,
    calm: u32,
    /// Successes since a refusal within it. One soon after another refutes it.
    held: u32,
    /// When it last allowed fewer. The refusal of a request from before then is no news.
    lowered: Moment,
}

impl Cap {
    /// The cap that explains an episode: every refusal came with at least that many in flight, and
    /// the server accepted again only once fewer were.
    pub(super) fn of(episode: &Episode, others_in_flight: u32) -> Option<Self> {
        let proven = episode.least_level;
        (others_in_flight < proven).then_some(Self {
            proven,
            extra: 0,
            step: 1,
            served: 0,
            calm: 0,
            held: 0,
            lowered: Moment::default(),
        })
    }

    pub(super) fn proven(&self) -> u32 {
        self.proven
    }

    pub(super) fn allowed(&self) -> u32 {
        self.proven.saturating_add(self.extra)
    }

    pub(super) fn accepted(&mut self) {
        self.served = self.served.saturating_add(1);
        let rounds = self.allowed().saturating_mul(ROUNDS);
        self.held = self.held.saturating_add(1);
        if self.extra > 0 && self.served >= rounds {
            (self.proven, self.step, self.calm) = (self.allowed(), self.step.saturating_mul(2), 0);
        } else if self.extra > 0 || self.served < self.calm.max(rounds) {
            return;
        }
        (self.extra, self.served) = (self.step, 0);
    }

    /// Takes in a refusal, if it explains it.
    pub(super) fn refused(&mut self, now: Moment, refusal: &Refusal) -> bool {
        let level = refusal.receipt.level;
        if refusal.wait > Some(LONGEST_WAIT) {
            return false;
        } else if refusal.receipt.at < self.lowered {
            return true;
        } else if self.extra > 0 && level > 0 {
            // The extra request may have overtaken this one, so only the try has failed.
            let longest = LONGEST_CALM * if refusal.wait.is_some() { IF_PAUSED } else { 1 };
            self.calm =
                (self.calm.max(self.proven.saturating_mul(ROUNDS)).saturating_mul(4)).min(longest);
        } else if level < self.proven {
            if self.held < LONGEST_CALM || level == 0 {
                return false;
            }
            (self.proven, self.held) = (level, 0);
        }
        (self.extra, self.step, self.served, self.lowered) = (0, 1, 0, now);
        true
    }
}
