use std::time::Duration;

use super::Spec;
use crate::moment::seconds;
use crate::{Moment, Receipt};

/// Timers fire late, by more than the gap between requests at high rates. This much is made up.
pub const LATENESS: Duration = Duration::from_millis(4);
/// How old a token may be and still return out of turn. With [`LATENESS`], the stated 5 ms of slack.
const FRESH: Duration = Duration::from_millis(1);

/// The generic cell rate algorithm.
#[derive(Debug, Default)]
pub(super) struct Bucket {
    full_at: Moment,
}

impl Bucket {
    #[inline]
    pub(super) fn fits_at(&self, spec: &Spec, cost: u64) -> Moment {
        self.full_at.earlier(spec.span_nanos(spec.capacity - cost))
    }

    #[inline]
    pub(super) fn take(&mut self, spec: &Spec, now: Moment, cost: u64, waited: bool) -> Moment {
        if now > self.full_at + LATENESS {
            self.full_at = if waited { now - LATENESS } else { now };
        }
        self.full_at = self.full_at.later(spec.span_nanos(cost));
        self.full_at
    }

    /// Once later requests have been spaced after it, returning a token would let two go together.
    pub(super) fn can_undo(&self, now: Moment, receipt: Receipt) -> bool {
        self.full_at.bits() == receipt.mark || now.since(receipt.at) <= FRESH
    }

    pub(super) fn refund(&mut self, spec: &Spec, cost: u64) {
        self.full_at = self.full_at - spec.span(cost);
    }

    pub(super) fn used(&self, spec: &Spec, now: Moment) -> f64 {
        self.full_at.since(now).as_secs_f64() / spec.interval_secs()
    }

    pub(super) fn set_used(&mut self, spec: &Spec, now: Moment, used: f64) {
        self.full_at = now + seconds(used * spec.interval_secs());
    }
}
