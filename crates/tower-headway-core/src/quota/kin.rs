//! Whether the credentials that are used at one origin draw on one count.
//!
//! One count gives each request a number of its own, close to those of the requests around it. Separate
//! counts repeat numbers, lie far apart, or seem to rise. So a run of close and distinct numbers over
//! several credentials pools them, and a rise within the pool parts them again.

use std::collections::VecDeque;
use std::time::Duration;

use crate::headers::ReportedQuota;
use crate::{Moment, Unit};

/// How long a run must be: half of the quota, within these bounds.
const RUN: (u64, u64) = (4, 12);
/// How many times its length a run's numbers may span, since replies overtake each other.
const SPREAD: u64 = 3;
/// How often the credential must change within it.
const CHANGES: usize = 3;
/// How many of the credentials that were in use before the pool are remembered as its members.
const MOST_MEMBERS: usize = 256;
/// A pool ends when no run has confirmed it for this long after the reset.
const MEMORY: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug)]
struct Seen {
    credential: u64,
    left: u64,
    at: Moment,
    reset: Duration,
}

/// What replies have shown of one origin's credentials.
#[derive(Debug, Default)]
pub struct Kin {
    run: VecDeque<Seen>,
    last_in_pool: Option<Seen>,
    members: VecDeque<u64>,
    pooled_until: Moment,
    /// After a mistake, no pool is formed until then.
    apart_until: Moment,
}

impl Seen {
    /// Whether a request that was `sent` after this reply came found more left than one count could have.
    fn is_contradicted(&self, later: &Self, sent: Moment, limit: u64) -> bool {
        // Resets are rounded up to seconds.
        let before_reset = later.at + Duration::from_secs(1) < self.at + self.reset;
        let refilled = || limit as f64 * later.at.since(self.at).div_duration_f64(self.reset);
        sent >= self.at
            && before_reset
            && later.credential != self.credential
            && later.left > self.left.saturating_add(refilled().ceil() as u64)
    }
}

impl Kin {
    /// Whether there is a pool, which new credentials join.
    pub fn is_pooled(&self, now: Moment) -> bool {
        now < self.pooled_until
    }

    /// Whether a credential that has a count of its own has been shown to belong to the pool.
    pub fn has_member(&self, credential: u64) -> bool {
        self.members.contains(&credential)
    }

    /// Hears the reply to a request that was `sent` with `credential`, from within the pool or not.
    pub fn hear(
        &mut self,
        now: Moment,
        sent: Moment,
        credential: u64,
        in_pool: bool,
        quotas: &[ReportedQuota],
    ) {
        let counts = quotas.iter().filter(|quota| quota.unit == Unit::Requests);
        let Some((quota, left)) = counts.filter_map(|quota| Some((quota, quota.remaining?))).next()
        else {
            return;
        };
        let (limit, reset) = (quota.limit.unwrap_or(left), quota.reset.unwrap_or_default());
        let seen = Seen { credential, left, at: now, reset };
        if in_pool
            && self
                .last_in_pool
                .replace(seen)
                .is_some_and(|last| last.is_contradicted(&seen, sent, limit))
        {
            *self = Self { apart_until: now + MEMORY, ..Self::default() };
        }
        if self
            .run
            .iter()
            .any(|other| other.left == left || other.is_contradicted(&seen, sent, limit))
        {
            self.run.clear();
        }
        self.run.push_back(seen);
        let length = (limit / 2).clamp(RUN.0, RUN.1);
        while self.run.len() as u64 > length {
            self.run.pop_front();
        }
        let numbers = || self.run.iter().map(|seen| seen.left);
        let span = numbers().max().unwrap_or(0) - numbers().min().unwrap_or(0);
        let changes = self
            .run
            .iter()
            .zip(self.run.iter().skip(1))
            .filter(|(a, b)| a.credential != b.credential);
        if self.run.len() as u64 == length
            && span <= length * SPREAD
            && changes.count() >= CHANGES
            && now >= self.apart_until
        {
            self.pooled_until = now + reset + MEMORY;
            for seen in self.run.drain(..).filter(|_| !in_pool) {
                if !self.members.contains(&seen.credential) {
                    self.members.truncate(MOST_MEMBERS - 1);
                    self.members.push_front(seen.credential);
                }
            }
        }
    }
}
