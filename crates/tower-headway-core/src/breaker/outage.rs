//! The breaker of a policy that sets no threshold. It spares a server that is down, and holds the
//! work for when it is back.
//!
//! It is shared by every caller, so it is slow to open and quick to close: it takes several calls
//! and a second to open it, and one success to close it.

use std::time::Duration;

use super::{BreakerState, Rules, Sign};
use crate::ramp::Ramp;
use crate::{Cause, Moment, Verdict};

/// How many calls must fail, and for how long nothing must succeed.
const SEVERAL: u32 = 3;
const A_WHILE: Duration = Duration::from_secs(1);
/// The time between probes doubles from the first to the second.
const PROBE_GAPS: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(2));
/// How long a call waits, unless its policy says otherwise.
pub const USUAL_WAIT: Duration = Duration::from_secs(60);
/// How long an origin that has never answered is waited for: as long as a plain retry loop tries.
/// It is more likely a wrong address than an outage.
const STRANGER_WAIT: Duration = Duration::from_secs(17);
/// Only routes that have failed are held, until this many have. Then all are, but for a few whose
/// last request succeeded.
const MOST_ROUTES: usize = 8;
const SOUND_ROUTES: usize = 4;
/// For this long after closing, it opens again on the word of calls that had failed before.
const WARY: Duration = Duration::from_secs(10);

/// How long a call that can be retried is willing to wait for a server that is down.
#[derive(Clone, Copy, Debug)]
pub struct Patience {
    /// When the call began.
    pub since: Moment,
    /// What its policy says, if anything.
    pub most: Option<Duration>,
    /// Whether an attempt of it has failed.
    pub has_failed: bool,
}

/// Whether one server is down.
#[derive(Debug, Default)]
pub struct Health {
    has_answered: bool,
    in_flight: u32,
    /// Marks of routes whose last request succeeded, the latest first.
    sound: [u16; SOUND_ROUTES],
    // Boxed, so that a healthy key stays small.
    trouble: Option<Box<Trouble>>,
    recovery: Option<Box<(Moment, Ramp)>>,
}

/// From a failure until a later request succeeds.
#[derive(Debug)]
struct Trouble {
    began: Moment,
    /// That, or when a request from before it last succeeded.
    quiet_since: Moment,
    last_failure: Moment,
    calls: u32,
    routes: Vec<u64>,
    down: Option<Down>,
}

#[derive(Clone, Copy, Debug)]
struct Down {
    since: Moment,
    probes: u32,
    /// When the last probe went, and the one before, in case the last is not sent after all.
    probed: [Moment; 2],
}

impl Down {
    fn next_probe(&self, rules: &Rules) -> Moment {
        let [last, _] = self.probed;
        // Calls that wait without end would use up their attempts on frequent probes.
        if rules.wait && last.since(self.since) > USUAL_WAIT {
            return last + rules.open_for;
        }
        // Steps of the golden ratio never fall in with a server that goes up and down.
        let part = 0.6 + 0.4 * (1.0 - (f64::from(self.probes) * 0.618).fract());
        last + (PROBE_GAPS.0 * (1 << self.probes.min(8))).min(PROBE_GAPS.1).mul_f64(part)
    }
}

fn mark(route: u64) -> u16 {
    (route as u16).max(1)
}

impl Health {
    fn down_for(&self, route: u64) -> Option<(&Trouble, Down)> {
        let trouble = self.trouble.as_deref()?;
        let covered = trouble.routes.contains(&route)
            || (trouble.routes.len() >= MOST_ROUTES && !self.sound.contains(&mark(route)));
        trouble.down.filter(|_| covered).map(|down| (trouble, down))
    }

    /// Whether requests on `route` are held, other than probes.
    pub fn holds(&self, route: u64) -> bool {
        self.down_for(route).is_some()
    }

    /// The state at `now`.
    pub fn state(&self, rules: &Rules, now: Moment) -> BreakerState {
        match self.trouble.as_ref().and_then(|trouble| trouble.down) {
            None => BreakerState::Closed,
            Some(down) if now < down.next_probe(rules) => BreakerState::Open,
            Some(_) => BreakerState::HalfOpen,
        }
    }

    /// Whether it has opened since `at`.
    pub fn has_opened_since(&self, at: Moment) -> bool {
        self.trouble.as_ref().and_then(|trouble| trouble.down).is_some_and(|down| down.since > at)
    }

    /// Whether a request may go.
    #[inline]
    pub fn check(
        &self,
        rules: &Rules,
        now: Moment,
        route: u64,
        patience: Option<Patience>,
    ) -> Verdict {
        let Some((trouble, down)) = self.down_for(route) else {
            return self
                .recovery
                .as_deref()
                .map_or(Verdict::Go, |(_, ramp)| Verdict::at(ramp.next(), now));
        };
        let gives_up = match patience {
            _ if rules.wait => Moment::NEVER,
            None => now,
            Some(Patience { most: None, .. }) if !self.has_answered => {
                trouble.began + STRANGER_WAIT
            }
            Some(Patience { since, most, .. }) => {
                since.max(trouble.began) + most.unwrap_or(USUAL_WAIT)
            }
        };
        // It may be only the other calls that fail, so none that has waited is given up untried.
        let is_untried = self.has_answered && patience.is_some_and(|patience| !patience.has_failed);
        match down.next_probe(rules) {
            _ if is_untried && now >= gives_up => Verdict::Go,
            probe if now >= probe => Verdict::Go,
            probe if now < gives_up => Verdict::Hold(Cause::CircuitOpen, probe.min(gives_up)),
            probe => Verdict::Refuse(Cause::CircuitOpen, probe),
        }
    }

    /// Notes a request that [`check`](Self::check) let go.
    #[inline]
    pub fn take(&mut self, now: Moment, route: u64) {
        self.in_flight = self.in_flight.saturating_add(1);
        self.recovery.take_if(|recovery| now >= recovery.0 + WARY);
        self.recovery.iter_mut().for_each(|recovery| recovery.1.count(1));
        if self.holds(route)
            && let Some(down) = self.trouble.as_mut().and_then(|trouble| trouble.down.as_mut())
        {
            (down.probes, down.probed) = (down.probes.saturating_add(1), [now, down.probed[0]]);
        }
    }

    /// Undoes a [`take`](Self::take) at `taken` whose request was not sent.
    pub fn give_back(&mut self, taken: Moment) {
        self.in_flight = self.in_flight.saturating_sub(1);
        self.recovery.iter_mut().for_each(|recovery| recovery.1.count(-1));
        let down = self.trouble.as_mut().and_then(|trouble| trouble.down.as_mut());
        if let Some(down) = down.filter(|down| down.probes > 0 && down.probed[0] == taken) {
            (down.probes, down.probed[0]) = (down.probes - 1, down.probed[1]);
        }
    }

    /// Notes how a request that was `sent` has ended, and returns the new state if that has changed.
    #[inline]
    pub fn settle(
        &mut self,
        now: Moment,
        sent: Moment,
        route: u64,
        sign: Sign,
        answered: bool,
    ) -> Option<BreakerState> {
        self.in_flight = self.in_flight.saturating_sub(1);
        self.has_answered |= answered;
        let place = self.sound.iter_mut().find(|other| **other == mark(route));
        match (sign, place) {
            (Sign::Success, None) => {
                self.sound.rotate_right(1);
                self.sound[0] = mark(route);
            }
            (Sign::Failure | Sign::RepeatedFailure, Some(place)) => *place = 0,
            _ => {}
        }
        match sign {
            Sign::None => None,
            Sign::Success => self.succeed(now, sent),
            Sign::RepeatedFailure => self.fail(now, route, self.recovery.is_some()),
            Sign::Failure => self.fail(now, route, true),
        }
    }

    fn succeed(&mut self, now: Moment, sent: Moment) -> Option<BreakerState> {
        let trouble = self.trouble.as_mut()?;
        trouble.quiet_since = now;
        let ended = self
            .trouble
            .take_if(|trouble| sent >= trouble.down.map_or(trouble.began, |down| down.since))?;
        ended.down.map(|_| {
            self.recovery = Some(Box::new((now, Ramp::after_probe(now, Ramp::USUAL_STEP))));
            BreakerState::Closed
        })
    }

    fn fail(&mut self, now: Moment, route: u64, is_new_call: bool) -> Option<BreakerState> {
        // Nobody has asked for so long that this may be another outage.
        self.trouble.take_if(|trouble| {
            trouble.down.is_none() && now.since(trouble.last_failure) > USUAL_WAIT
        });
        let new = || Trouble {
            began: now,
            quiet_since: now,
            last_failure: now,
            calls: 0,
            routes: Vec::new(),
            down: None,
        };
        let trouble = self.trouble.get_or_insert_with(|| Box::new(new()));
        (trouble.calls, trouble.last_failure) =
            (trouble.calls.saturating_add(is_new_call.into()), now);
        if trouble.routes.len() < MOST_ROUTES && !trouble.routes.contains(&route) {
            trouble.routes.push(route);
        }
        // Failures can come back sooner than successes, so they must outnumber what is still on its way.
        let opens = trouble.down.is_none()
            && trouble.calls >= SEVERAL
            && trouble.calls > self.in_flight
            && now.since(trouble.quiet_since) >= A_WHILE;
        opens.then(|| {
            trouble.down = Some(Down { since: now, probes: 0, probed: [now; 2] });
            BreakerState::Open
        })
    }

    /// Whether it has nothing against the server, or that is as old as `stale`.
    pub fn is_idle(&self, now: Moment, stale: Duration) -> bool {
        self.trouble.as_ref().is_none_or(|trouble| now.since(trouble.last_failure) >= stale)
    }
}
