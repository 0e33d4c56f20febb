//! Whether refusals are more than the server's usual noise.
//!
//! It is a cumulative sum: each refusal adds one, and each request takes away twice the share that
//! noise is thought to have. Under noise alone the sum drifts to zero, and under a limit it climbs.
//! A limit refuses all who come together, so one refusal in a crowd counts only for its part.

use super::Refusal;

/// One call's refusals are about that call, so it takes this many.
const SEVERAL_CALLS: u32 = 3;
/// The largest crowd that a refusal is divided by.
const CROWD: u32 = 4;
/// The share of 429s, and of 503s, that is taken for noise until more is known.
const USUAL_NOISE: (f64, f64) = (0.01, 0.15);
const MOST_NOISE: f64 = 0.2;
/// The sum that convinces us where no noise has been seen, and where some has or is likely.
const ENOUGH: (f64, f64) = (2.0, 8.0);

#[derive(Debug, Default)]
pub(super) struct Evidence {
    sum: f64,
    calls: u32,
    /// The share of refusals that slowing down did not lessen.
    noise: Option<f64>,
    /// Requests sent and refused since a model was taken up.
    trial: (u32, u32),
}

impl Evidence {
    fn leak(&self, unavailable: bool) -> f64 {
        let usual = if unavailable { USUAL_NOISE.1 } else { USUAL_NOISE.0 };
        2.0 * self.noise.map_or(usual, |noise| noise.max(usual))
    }

    /// `unavailable` is whether it is 503s that would have to convince us.
    pub(super) fn note_sent(&mut self, in_flight: u32, unavailable: bool) {
        // Refusals come in a bunch, so the requests that may yet be refused keep their credit.
        let leak = self.leak(unavailable);
        self.sum = (self.sum - leak).max(-leak * f64::from(in_flight + 1));
        if self.sum <= 0.0 {
            self.calls = 0;
        }
        self.trial.0 = self.trial.0.saturating_add(1);
    }

    pub(super) fn give_back(&mut self, unavailable: bool) {
        self.sum += self.leak(unavailable);
        self.trial.0 = self.trial.0.saturating_sub(1);
    }

    /// Says whether to act on it. Under a model, any refusal is news.
    pub(super) fn note_refusal(&mut self, refusal: &Refusal, has_model: bool) -> bool {
        let unavailable = refusal.unavailable && !has_model;
        // A named wait stops the crowd, a model has spread it out, and noise seldom strikes twice.
        let is_alone = has_model || unavailable || refusal.wait.is_some() || refusal.repeated;
        let crowd = if is_alone { 1 } else { refusal.receipt.level.saturating_add(1).min(CROWD) };
        self.sum += f64::from(crowd).recip() + self.leak(unavailable);
        self.calls = self.calls.saturating_add((!refusal.repeated).into());
        self.trial.1 = self.trial.1.saturating_add(1);
        let enough = if unavailable || self.noise.is_some() { ENOUGH.1 } else { ENOUGH.0 };
        has_model || (self.calls >= SEVERAL_CALLS && self.sum >= enough)
    }

    /// What was taken for noise may have been this limit.
    pub(super) fn start_trial(&mut self) {
        (self.trial, self.noise) = ((0, 0), None);
    }

    /// Forgets the refusals that a model has now accounted for.
    pub(super) fn acquit(&mut self) {
        (self.sum, self.calls) = (0.0, 0);
    }

    pub(super) fn take_for_noise(&mut self) {
        let (sent, refused) = self.trial;
        self.noise = Some((f64::from(refused) / f64::from(sent.max(1))).min(MOST_NOISE));
    }
}
