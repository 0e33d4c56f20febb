use std::time::Duration;

use super::Rules;
use crate::{Cause, Moment, Verdict};

/// A pause that nobody has run into for this long is forgotten, however long it was to last.
const STALE: Duration = Duration::from_secs(7 * 86_400);

/// A wait that the server asked of everyone on a key.
#[derive(Debug)]
pub(super) struct Pause {
    pub(super) until: Moment,
    cause: Cause,
    /// When the server last asked for it.
    pub(super) confirmed: Moment,
    probed: Option<Moment>,
}

impl Pause {
    /// Starts or confirms a pause, and says whether it is now longer.
    pub(super) fn extend(
        slot: &mut Option<Box<Self>>,
        now: Moment,
        until: Moment,
        cause: Cause,
    ) -> bool {
        match slot {
            // What a probe hears replaces the wait that it went to test.
            Some(old) if old.until >= until && old.probed.is_none() => {
                old.confirmed = now;
                false
            }
            _ => {
                *slot = Some(Box::new(Self { until, cause, confirmed: now, probed: None }));
                true
            }
        }
    }

    fn next_probe(&self, rules: &Rules) -> Moment {
        self.probed.unwrap_or(self.confirmed) + rules.probe_every()
    }

    pub(super) fn ends(&self, now: Moment, rules: &Rules) -> Option<Moment> {
        let end =
            if self.until == Moment::NEVER { self.next_probe(rules).max(now) } else { self.until };
        (now < self.until).then_some(end)
    }

    /// The request may go only so `late` after the end.
    pub(super) fn check(&self, now: Moment, rules: &Rules, late: Duration) -> Verdict {
        match self.ends(now, rules) {
            None => Verdict::at(self.until + late, now),
            Some(end) if self.until.since(now) <= rules.max_wait => Verdict::Hold(self.cause, end),
            Some(_) if now >= self.next_probe(rules) => Verdict::Go,
            Some(end) => Verdict::Refuse(self.cause, end),
        }
    }

    pub(super) fn take(&mut self, now: Moment) {
        if now < self.until {
            self.probed = Some(now);
        }
    }

    pub(super) fn give_back(&mut self, sent: Moment) {
        self.probed.take_if(|probed| *probed == sent);
    }

    /// Whether it has run out, or the request sent at `sent` was its probe and got through.
    pub(super) fn is_over(&self, now: Moment, sent: Moment, answered: bool) -> bool {
        now >= self.until || (answered && self.probed == Some(sent))
    }

    pub(super) fn is_stale(&self, now: Moment) -> bool {
        now >= self.until.min(self.confirmed + STALE)
    }
}
