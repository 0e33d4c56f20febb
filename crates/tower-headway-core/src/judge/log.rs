//! Puts replies back in the order in which their requests were sent.
//!
//! A server refuses at once, and may then work for a long time. So a request that is not refused in twice
//! the usual time of a refusal counts as accepted. One that is refused later after all goes to the back.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use super::{MINUTE, Refusal, Traffic};
use crate::{Moment, Receipt};

/// A timer is not to be trusted with less.
const LEAST_REACTION: Duration = Duration::from_millis(20);
/// Beyond this many, the oldest that has no reply counts as accepted.
const MOST_UNREAD: u32 = 1 << 14;

#[derive(Clone, Copy, Debug)]
pub(super) enum Word {
    Pending,
    Accepted,
    Refused(Refused),
    /// A refusal for which its call is to blame.
    Own {
        returned: Moment,
    },
    Silent,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Refused {
    pub(super) refusal: Refusal,
    pub(super) returned: Moment,
    /// When its call was last refused.
    pub(super) before: Option<Moment>,
    /// Whether others have got through since then.
    pub(super) is_passed_over: bool,
    /// Whether it may be about the key, in spite of that.
    pub(super) is_witness: bool,
    pub(super) route: u64,
    pub(super) target: u64,
}

#[derive(Debug)]
pub(super) struct Entry {
    pub(super) number: u64,
    pub(super) sent: Moment,
    /// How many were in flight beside it. Once it is read, those that were refused are left out.
    pub(super) level: u32,
    pub(super) is_retry: bool,
    pub(super) word: Word,
}

#[derive(Debug)]
pub(super) struct Log {
    unread: VecDeque<Entry>,
    /// Refusals of requests that had been read as accepted, or were spared. They come after the unread.
    late: VecDeque<Entry>,
    /// The number of the next request.
    next: u64,
    refusal_time: Option<Duration>,
    /// When refusals came back that may have been on their way while a later request went.
    returns: BinaryHeap<Reverse<Moment>>,
}

impl Log {
    /// A log that begins with the requests in flight, among which is that of `receipt`.
    pub(super) fn resume(traffic: &Traffic, receipt: Receipt) -> Self {
        let first = receipt.number.min(traffic.next.saturating_sub(traffic.in_flight.into()));
        let first = first.max(traffic.next.saturating_sub(MOST_UNREAD.into()));
        let entry = |number: u64| Entry {
            number,
            sent: receipt.at,
            level: receipt.level.saturating_sub(receipt.number.saturating_sub(number) as u32),
            is_retry: false,
            word: Word::Pending,
        };
        Self {
            unread: (first..traffic.next).map(entry).collect(),
            late: VecDeque::new(),
            next: traffic.next,
            refusal_time: None,
            returns: BinaryHeap::new(),
        }
    }

    /// How many requests have yet to be heard of.
    pub(super) fn len(&self) -> u32 {
        self.unread.len() as u32
    }

    pub(super) fn next(&self) -> u64 {
        self.next
    }

    pub(super) fn reaction(&self) -> Duration {
        (self.refusal_time.unwrap_or_default() * 2).max(LEAST_REACTION)
    }

    /// When the oldest unread request counts as accepted, and when the newest went.
    pub(super) fn span(&self, wait: Option<Range<Moment>>) -> Option<(Moment, Moment)> {
        Some((self.presumed(self.unread.front()?.sent, wait), self.unread.back()?.sent))
    }

    /// Nothing is presumed of a request that went into a `wait` while that lasts: a server that is down may
    /// be slow to say so.
    fn presumed(&self, sent: Moment, wait: Option<Range<Moment>>) -> Moment {
        (sent + self.reaction())
            .max(wait.filter(|wait| wait.contains(&sent)).map_or(sent, |wait| wait.end))
    }

    pub(super) fn note_refusal_time(&mut self, took: Duration) {
        let took = took.min(MINUTE);
        self.refusal_time = Some(self.refusal_time.map_or(took, |usual| (usual * 3 + took) / 4));
    }

    pub(super) fn push(&mut self, sent: Moment, level: u32, is_retry: bool) {
        let number = self.next;
        self.next += 1;
        self.unread.push_back(Entry { number, sent, level, is_retry, word: Word::Pending });
    }

    fn entry(&mut self, number: u64) -> Option<&mut Entry> {
        let place = self.unread.binary_search_by_key(&number, |entry| entry.number).ok()?;
        self.unread.get_mut(place)
    }

    pub(super) fn resolve(&mut self, number: u64, word: Word) {
        if let Some(entry) = self.entry(number) {
            entry.word = word;
        }
        self.unread.pop_back_if(|entry| matches!(entry.word, Word::Silent));
    }

    pub(super) fn refuse(&mut self, receipt: Receipt, word: Word) {
        let Receipt { number, at: sent, level, spared, .. } = receipt;
        match self.entry(number).filter(|_| !spared) {
            Some(entry) => *entry = Entry { sent, level, word, ..*entry },
            None => self.late.push_back(Entry { number, sent, level, is_retry: false, word }),
        }
    }

    /// The next entry whose fate is known, or can be presumed.
    pub(super) fn read(&mut self, now: Moment, wait: Option<Range<Moment>>) -> Option<Entry> {
        let is_due = self.span(wait).is_some_and(|(due, _)| due <= now) || self.len() > MOST_UNREAD;
        let is_known = |entry: &mut Entry| is_due || !matches!(entry.word, Word::Pending);
        let mut entry = self.late.pop_front().or_else(|| self.unread.pop_front_if(is_known))?;
        while self.returns.peek().is_some_and(|Reverse(returned)| *returned <= entry.sent) {
            self.returns.pop();
        }
        entry.level = entry.level.saturating_sub(self.returns.len() as u32);
        if let Word::Refused(Refused { returned, .. }) | Word::Own { returned } = entry.word {
            self.returns.push(Reverse(returned));
        }
        Some(entry)
    }
}
