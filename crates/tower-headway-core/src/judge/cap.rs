//! A cap on calls at once.
//!
//! Under a cap, refusals come at one number of calls in flight, and acceptances below it. Strays come at
//! the same numbers as acceptances do.

use super::{Belief, MOMENT, SAMPLE, Traffic};
use crate::Moment;

/// The trust from which a cap is kept to, and the most that it gets. Trust is also how many acceptances
/// come before one call more is tried, so a true cap draws about one refusal in a hundred.
const TRUST: (f64, f64) = (4.0, 100.0);
/// What an acceptance beyond the cap divides the trust by. A call may have ended at the server before we
/// hear of it, so it takes three such to outweigh a refusal.
const REFUTED: f64 = 1.25;

#[derive(Debug, Default)]
pub(super) struct Cap {
    size: u32,
    trust: f64,
    /// The acceptances since the last refusal at the cap.
    served: u32,
    /// How many are usually in flight beside a request that is accepted.
    usual: Option<f64>,
}

impl Cap {
    pub(super) fn belief(&self) -> Option<Belief> {
        (self.trust >= TRUST.0).then_some(Belief::Cap(self.size))
    }

    pub(super) fn explains(&self, level: u32) -> bool {
        self.belief().is_some() && level >= self.size
    }

    /// One call more is tried after a silence, which shortens as calls are served. Sent with the others, it
    /// could be refused by a limit on bursts.
    pub(super) fn opens(&self, traffic: &Traffic) -> Moment {
        let silence = (self.trust / (f64::from(self.served) + 1.0)).powi(4).min(self.trust);
        if self.explains(traffic.in_flight) {
            traffic.last_sent + MOMENT.mul_f64(silence)
        } else {
            Moment::default()
        }
    }

    pub(super) fn accepted(&mut self, level: u32) {
        self.served = self.served.saturating_add(1);
        let usual = self.usual.get_or_insert(level.into());
        *usual += (f64::from(level) - *usual) / SAMPLE;
        if level >= self.size {
            self.trust /= REFUTED;
        }
    }

    /// Takes in a refusal, and says whether the cap explains it.
    pub(super) fn refused(&mut self, level: u32) -> bool {
        if f64::from(level) < self.usual.unwrap_or_default() + 0.5 {
            return false;
        }
        // Requests overtake each other, so the level is uncertain by one. A lower one confirms nothing.
        self.trust = match (level.abs_diff(self.size) <= 1, self.served) {
            (true, 0) if self.trust < TRUST.0 => self.trust + 1.0,
            (_, 0) => self.trust,
            _ if level < self.size => self.trust,
            (true, _) => (self.trust * 2.0).clamp(1.0, TRUST.1),
            (false, _) => self.trust / 2.0,
        };
        (self.size, self.served) = (level, 0);
        self.explains(level)
    }
}
