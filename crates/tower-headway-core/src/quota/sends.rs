//! When our own recent requests went.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Moment;

/// Requests that go within this part of a window count as going with the last of them.
const GRAIN: u32 = 200;

#[derive(Debug, Default)]
pub(super) struct Sends {
    /// When each group began and ended, and how many had gone in all by then.
    groups: VecDeque<(Moment, Moment, u64)>,
    /// The end and the total of the last group that has been forgotten.
    forgotten: (Moment, u64),
}

impl Sends {
    fn total(&self) -> u64 {
        self.groups.back().map_or(self.forgotten.1, |(.., total)| *total)
    }

    /// Notes `count` requests, and keeps those of three windows.
    pub(super) fn add(&mut self, now: Moment, count: u64, window: Duration) {
        let total = self.total().saturating_add(count);
        let last = self.groups.pop_back_if(|(began, ..)| now.since(*began) <= window / GRAIN);
        while let Some((_, ended, total)) =
            self.groups.pop_front_if(|(_, ended, _)| now.since(*ended) > window.saturating_mul(3))
        {
            self.forgotten = (ended, total);
        }
        self.groups.push_back((last.map_or(now, |(began, ..)| began), now, total));
    }

    pub(super) fn take_back(&mut self, count: u64) {
        let before = self.groups.iter().nth_back(1).map_or(self.forgotten.1, |(.., total)| *total);
        self.groups
            .iter_mut()
            .last()
            .into_iter()
            .for_each(|(.., total)| *total = total.saturating_sub(count).max(before));
        self.groups.pop_back_if(|(.., total)| *total == before);
    }

    /// How many have gone since `at`, at most.
    pub(super) fn since(&self, at: Moment) -> u64 {
        let older = self.groups.partition_point(|(_, ended, _)| *ended < at);
        match older.checked_sub(1).and_then(|last| self.groups.get(last)) {
            Some((.., total)) => self.total() - total,
            None if self.forgotten.0 < at => self.total() - self.forgotten.1,
            None => self.total(),
        }
    }

    /// When the last request went that has more than `count` after it or with it.
    pub(super) fn last_beyond(&self, count: u64) -> Moment {
        let Some(wanted) =
            self.total().checked_sub(count).filter(|wanted| *wanted > self.forgotten.1)
        else {
            return self.forgotten.0;
        };
        let group = self.groups.get(self.groups.partition_point(|(.., total)| *total < wanted));
        group.map_or(self.forgotten.0, |(_, ended, _)| *ended)
    }
}
