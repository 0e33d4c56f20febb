//! Finds a rate from bare throttles.
//!
//! A throttle means that the server's allowance was empty. So what it accepted from one recovery
//! to the next, over the time between them, is its rate, whatever its algorithm. We settle just
//! under that, and then creep upward, ever faster, until the next throttle gives a new reading.

use std::time::Duration;

use crate::moment::seconds;
use crate::pace::LATENESS;
use crate::{Moment, Verdict};

/// The part of a measured rate at which we settle.
const SETTLE: f64 = 0.96;
/// What a throttle leaves of the rate when too little was accepted to measure it.
const CUT: f64 = 0.7;
/// The fewest acceptances, or else the longest time, that make a measurement.
const SAMPLE: (u32, f64) = (8, 4.0);
/// The calm between probes grows to this many seconds or requests, whichever is longer.
const LONGEST_CALM: (f64, f64) = (20.0, 100.0);
/// The longest gap between requests while all of them are throttled.
const LONGEST_GAP: f64 = 30.0;
/// Once the rate has grown this many times over with no throttle, the limit is gone.
const GONE: f64 = 100.0;
/// Before the first throttle, acceptances count from the start of a run of at most this length.
const RUN: Duration = Duration::from_secs(120);

#[derive(Debug, Default)]
pub(super) struct Adaptive {
    /// Acceptances since `since`: the last recovery that gave a measurement, or the run's start.
    accepted: u32,
    since: Moment,
    last_sent: Moment,
    pace: Option<Box<Pace>>,
}

#[derive(Debug)]
struct Pace {
    /// The rate a second that we settled at; none before the first recovery.
    settled: Option<f64>,
    /// Seconds for which we have been sending as fast as we allow ourselves, since settling.
    busy: f64,
    /// How many of those seconds pass before we are back at the measured rate.
    calm: f64,
    /// How many were accepted before the first throttle, which is at least the server's burst.
    burst: u32,
    blocked: Option<Blocked>,
    /// Replies to requests from before this moment say nothing of the present rate.
    changed: Moment,
    next: Moment,
    /// `next` and `busy` as they were before the last request, in case it is not sent.
    before_last: (Moment, f64),
}

/// From a throttle until a later request is accepted.
#[derive(Clone, Copy, Debug)]
struct Blocked {
    since: Moment,
    /// Seconds between requests.
    gap: f64,
}

impl Pace {
    fn growth(&self) -> f64 {
        1.0 + (1.0 - SETTLE) * (self.busy / self.calm).powi(3)
    }

    fn rate(&self) -> Option<f64> {
        self.settled.map(|rate| rate * self.growth())
    }

    fn gap(&self) -> f64 {
        self.blocked.map(|blocked| blocked.gap).or(self.rate().map(f64::recip)).unwrap_or(0.0)
    }
}

impl Adaptive {
    pub(super) fn rate(&self) -> Option<f64> {
        self.pace.as_ref()?.rate()
    }

    #[inline]
    pub(super) fn is_off(&self) -> bool {
        self.pace.is_none()
    }

    pub(super) fn check(&self, now: Moment) -> Verdict {
        self.pace.as_ref().map_or(Verdict::Go, |pace| Verdict::at(pace.next, now))
    }

    pub(super) fn take(&mut self, now: Moment) {
        let last_sent = std::mem::replace(&mut self.last_sent, now);
        let Some(pace) = &mut self.pace else {
            if now > last_sent + Duration::from_secs(10) || now > self.since + RUN {
                (self.accepted, self.since) = (0, now);
            }
            return;
        };
        pace.before_last = (pace.next, pace.busy);
        let gap = pace.gap();
        let late = now.since(pace.next);
        if pace.blocked.is_none() {
            if late <= seconds(gap) + LATENESS {
                pace.busy += gap;
            } else if late > seconds(3.0 * gap + 5.0) {
                // Time in which nothing was asked says nothing of what would have been accepted.
                (self.accepted, self.since) = (0, now);
            }
        }
        pace.next = if late > LATENESS { now } else { pace.next } + seconds(gap);
    }

    pub(super) fn give_back(&mut self, sent: Moment) {
        if let Some(pace) = self.pace.as_mut().filter(|_| self.last_sent == sent) {
            (pace.next, pace.busy) = pace.before_last;
        }
    }

    /// `paused` is whether the server named a wait, which then does the backing off.
    pub(super) fn throttled(&mut self, now: Moment, sent: Moment, paused: bool) {
        let (changed, next) = Default::default();
        let new = || Pace {
            settled: None,
            busy: 0.0,
            calm: 1.0,
            burst: 0,
            blocked: None,
            changed,
            next,
            before_last: (next, 0.0),
        };
        let pace = self.pace.get_or_insert_with(|| Box::new(new()));
        if sent < pace.changed {
            return;
        }
        let blocked = match pace.blocked {
            Some(blocked) if paused => blocked,
            Some(Blocked { since, gap }) => Blocked { since, gap: (gap * 2.0).min(LONGEST_GAP) },
            None => {
                Blocked { since: now, gap: pace.rate().map_or(0.25, |rate| 1.0 / (rate * CUT)) }
            }
        };
        (pace.blocked, pace.changed) = (Some(blocked), now);
        pace.next = now + seconds(if paused { 0.0 } else { blocked.gap });
    }

    pub(super) fn accepted(&mut self, now: Moment, sent: Moment) {
        if let Some(pace) = self.pace.as_mut().filter(|pace| sent >= pace.changed)
            && let Some(blocked) = pace.blocked.take()
        {
            let span = sent.since(self.since).as_secs_f64();
            let outage = sent.since(blocked.since).as_secs_f64();
            let before = pace.rate();
            if before.is_none() {
                pace.burst = self.accepted;
            }
            let measurable = self.accepted >= SAMPLE.0 || span >= SAMPLE.1;
            let rate = match before.filter(|_| !measurable) {
                Some(before) => before * CUT,
                None => {
                    let measured = f64::from(self.accepted.max(1)) / span.max(1.0);
                    (self.accepted, self.since) = (0, sent);
                    let settled = before.map_or(measured, |before| measured.min(before)) * SETTLE;
                    // A window does not save what a calm left unused, so its average reads low.
                    let probed = before.filter(|_| pace.busy >= pace.calm && pace.calm > 1.0);
                    let settled = probed.map_or(settled, |before| {
                        settled.max(measured.min(before * SETTLE * SETTLE))
                    });
                    // Nor does a small bucket during a search. Its rate is nearer the one that overran it.
                    let searched = before.filter(|before| {
                        *before > measured * 1.3
                            && pace.growth() > 1.3
                            && outage * measured < 2.0
                            && f64::from(pace.burst) < measured * 0.4
                    });
                    searched.map_or(settled, |before| (measured * before).sqrt() * SETTLE)
                }
            };
            let rate = rate.max(1.0 / LONGEST_GAP);
            // A reading that confirms the last earns a longer calm. Any other starts a search.
            let confirmed = pace.settled.is_some_and(|old| (0.85..1.18).contains(&(rate / old)));
            let longest = LONGEST_CALM.0.max(LONGEST_CALM.1 / rate).max(20.0 * outage);
            pace.calm = match pace.settled {
                None => 1.0,
                Some(_) if confirmed => (pace.calm * 3.0).max(4.0 * outage).min(longest),
                Some(_) => (2.0 * outage).max(1.0),
            }
            .max(2.0 / rate);
            (pace.settled, pace.busy, pace.changed) = (Some(rate), 0.0, sent);
            pace.next = self.last_sent.max(now - LATENESS) + seconds(1.0 / rate);
        }
        self.pace.take_if(|pace| pace.growth() > GONE);
        self.accepted = self.accepted.saturating_add(1);
    }
}
