use super::Spec;
use crate::Moment;

/// A count within a window that opens with its first request.
#[derive(Debug, Default)]
pub(super) struct Fixed {
    /// The earliest that the window can have opened. It also identifies the window in receipts.
    first: Moment,
    /// The latest that it can have: see [`Spec::transit`].
    opened: Moment,
    used: u64,
    /// How much of that went so late that the server may have counted it in its next window.
    late: u64,
}

impl Fixed {
    pub(super) fn fits_at(&self, spec: &Spec, cost: u64) -> Moment {
        let fits = self.used.saturating_add(cost) <= spec.capacity;
        let windows = if self.late.saturating_add(cost) <= spec.capacity { 1 } else { 2 };
        if fits { Moment::default() } else { self.opened + spec.window.saturating_mul(windows) }
    }

    pub(super) fn take(&mut self, spec: &Spec, now: Moment, cost: u64) -> u64 {
        let (used, ended) = (self.used(spec, now), self.opened + spec.window);
        if used == 0 {
            *self = Self { first: now, opened: now + spec.transit(), used, late: 0 };
        } else if now >= ended {
            // The server opened its next window either with one of the late ones, or only now.
            *self = Self {
                first: self.first + spec.window,
                opened: now + spec.transit(),
                used,
                late: 0,
            };
        }
        if now + spec.transit() >= self.first + spec.window {
            self.late = self.late.saturating_add(cost);
        }
        self.used = self.used.saturating_add(cost);
        self.first.bits()
    }

    pub(super) fn replied(&mut self, now: Moment, window: u64) {
        if window == self.first.bits() {
            self.opened = self.opened.min(now);
        }
    }

    pub(super) fn refund(&mut self, window: u64, cost: u64) {
        if window == self.first.bits() {
            self.used = self.used.saturating_sub(cost);
            self.late = self.late.min(self.used);
        }
    }

    pub(super) fn used(&self, spec: &Spec, now: Moment) -> u64 {
        match self.opened + spec.window {
            ended if now < ended => self.used,
            ended if now < ended + spec.window => self.late,
            _ => 0,
        }
    }
}
