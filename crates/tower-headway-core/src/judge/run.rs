//! Refusals in a row, in the order of sending.

use std::time::Duration;

use super::log::{Entry, Refused};
use super::{Ask, Kind, MINUTE, SEVERAL, USUAL_ATTEMPTS};
use crate::Moment;

/// Refusals on this many routes are about every route, even where calls must then fail unsent.
pub(super) const MANY: usize = 16;
/// Waits are named in whole seconds, so the server may have had room this much sooner.
const ROUNDING: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Run {
    /// When its first request went, and when its last refusal came.
    pub(super) began: Moment,
    pub(super) last_refusal: Moment,
    /// Until when the server surely had no room.
    pub(super) full_until: Moment,
    pub(super) length: u32,
    /// The different calls in it that the gate may be shut for.
    pub(super) calls: u32,
    /// The calls in it that are not suspected of their own refusals.
    pub(super) witnesses: u32,
    /// Whether it has a call that no other has got through beside.
    has_new_call: bool,
    /// When its last request went, and when a refusal last came for another call than the one before.
    last_sent: Moment,
    last_change: Moment,
    /// The end of the wait that its refusals name.
    pub(super) named_end: Option<Moment>,
    last_wait: Option<Duration>,
    /// That of its last refusal.
    pub(super) kind: Option<Kind>,
    routes: Vec<u64>,
    targets: Vec<u64>,
}

impl Run {
    pub(super) fn new(began: Moment) -> Self {
        Self { began, full_until: began, ..Self::default() }
    }

    pub(super) fn add(&mut self, entry: &Entry, refused: &Refused) {
        let (kind, wait) = (refused.refusal.kind, refused.refusal.wait);
        // One call's long wait is not everyone's, until a second refusal names the like.
        let most = match self.last_wait.replace(wait.unwrap_or_default()) {
            Some(last) if kind != Kind::Spent => last.saturating_add(ROUNDING).saturating_mul(2),
            _ => Duration::MAX,
        };
        let shared = wait.map(|wait| wait.min(most));
        self.named_end = shared.map(|wait| refused.returned + wait);
        self.full_until =
            self.full_until.max(entry.sent + shared.unwrap_or_default().saturating_sub(ROUNDING));
        self.last_refusal = self.last_refusal.max(refused.returned);
        self.kind = Some(kind);

        if refused.before != Some(std::mem::replace(&mut self.last_sent, entry.sent)) {
            self.last_change = refused.returned;
        }
        let joins = self.length == 0 || refused.before.is_none_or(|sent| sent < self.began);
        let is_breakers = kind == Kind::Unavailable && wait.is_none();
        self.calls = self.calls.saturating_add((joins && !is_breakers).into());
        self.length = self.length.saturating_add(1);
        self.witnesses = self.witnesses.saturating_add((joins && refused.is_witness).into());
        self.has_new_call |= !refused.is_passed_over;
        note(&mut self.routes, refused.route, MANY);
        note(&mut self.targets, refused.target, SEVERAL);
    }

    pub(super) fn full_for(&self) -> Duration {
        self.full_until.since(self.began)
    }

    /// Whether it is more than what is left of a job once its sound calls are done. Calls that wait at one
    /// gate take turns as probes, well within the loop's fifteen seconds.
    pub(super) fn is_of_the_key(&self) -> bool {
        self.has_new_call && self.last_refusal < self.last_change + MINUTE / 4
    }

    /// Whether its calls were tried again and again, and a new one is then `accepted` at once.
    pub(super) fn was_in_vain(&self, accepted: &Entry) -> bool {
        !accepted.is_retry && self.length / self.calls.max(1) >= USUAL_ATTEMPTS
    }

    /// Whether several different things have been asked for.
    pub(super) fn is_wide(&self) -> bool {
        self.targets.len() >= SEVERAL
    }

    /// Whether a request may fare otherwise than these did. Once so many `routes` have been refused,
    /// another is no different.
    pub(super) fn is_unlike(&self, ask: &Ask<'_>, routes: usize) -> bool {
        (self.routes.len() < routes && !self.routes.contains(&ask.route()))
            || (!self.is_wide() && !self.targets.contains(&ask.digest()))
    }
}

fn note(seen: &mut Vec<u64>, digest: u64, most: usize) {
    if seen.len() < most && !seen.contains(&digest) {
        seen.push(digest);
    }
}
