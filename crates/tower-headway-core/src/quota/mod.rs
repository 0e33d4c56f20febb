//! What responses have taught us about one key: its quotas, its pause and its unknown rate.

mod adaptive;
mod flights;
mod meter;
mod meters;
mod pause;
mod routes;

use std::time::Duration;

use crate::headers::{self, Reading, ReportedQuota};
use crate::{Cause, Cost, Moment, Outcome, Receipt, Verdict};
use adaptive::Adaptive;
use meters::{Meters, Set};
use pause::Pause;
pub use routes::Shape;

/// How long a probe whose reply is slow holds the others up.
const PROBE_HOLD: Duration = Duration::from_secs(1);

/// How the quotas that a server reports are used.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rules {
    /// Requests to leave unused.
    pub reserve: u64,
    /// The part of each quota that may be spent, by anyone, before we stop.
    pub share: f64,
    /// The part of that share which batch work leaves to live calls.
    pub live_reserve: f64,
    /// Below this part of a quota, what is left is spread over the time left.
    pub spread_below: Option<f64>,
    /// The part of a quota whose spending is worth a warning.
    pub warn_at: Option<f64>,
    /// The longest that a request waits for the server's sake.
    pub max_wait: Duration,
    /// Whether bare throttles teach a rate.
    pub adaptive: bool,
    /// Whether quotas refill evenly until their reset, as token buckets do.
    pub refills: bool,
    /// The window of a quota that reports neither a window nor a reset.
    pub window: Option<Duration>,
}

impl Rules {
    /// How often a request goes to test a wait that is too long to sit out.
    pub fn probe_every(&self) -> Duration {
        self.max_wait.max(PROBE_HOLD)
    }
}

/// A request, as far as quotas care.
#[derive(Clone, Copy, Debug)]
pub struct Ask<'a> {
    /// Its route.
    pub shape: Shape,
    /// Its cost.
    pub cost: &'a Cost,
    /// Whether it is batch work.
    pub batch: bool,
    /// The rules of its route.
    pub rules: &'a Rules,
    /// How many workers spend the same quotas with no common count, each taking its part.
    pub parts: u32,
}

/// One quota that a request draws on, as other workers should know it.
#[derive(Clone, Debug)]
pub struct Draw {
    /// Tells the quota from the key's others, alike in every worker.
    pub name: String,
    /// What the request is taken to cost.
    pub cost: u64,
    /// What it must leave unused.
    pub floor: u64,
    /// What the last reply said of the quota, if it did.
    pub report: Option<Report>,
}

/// What one reply said of a quota.
#[derive(Clone, Copy, Debug)]
pub struct Report {
    /// The count.
    pub left: u64,
    /// The quota's size.
    pub limit: Option<u64>,
    /// When it is worth a probe, once spent.
    pub reopens: Moment,
    /// Whether the server named that time.
    pub stated: bool,
    /// The units a second that it regains until then.
    pub refill: f64,
}

/// What came of a request that may have reached the server.
#[derive(Clone, Copy, Debug)]
pub struct Reply<'a> {
    /// How it was classified.
    pub outcome: Outcome,
    /// What its headers say; nothing, where no response came.
    pub reading: &'a Reading,
    /// The pause that it asks for, with jitter, if it is a throttle.
    pub wait: Option<Duration>,
    /// What it really cost, or `None` if it was free.
    pub cost: Option<Cost>,
}

/// What a reply changed that others should hear of.
#[derive(Debug, Default)]
pub struct Change {
    /// Whether requests that wait may now belong in another line, or be refused.
    pub upheaval: bool,
    /// Whether a refusal was of the whole key, and not of its request.
    pub excused: bool,
    /// The pause that began or grew.
    pub paused: Option<Duration>,
    /// The quotas that passed the warning threshold.
    pub low: Vec<ReportedQuota>,
}

/// Whether a number of requests fits the quotas.
#[derive(Clone, Copy, Debug, Default)]
pub struct Room {
    /// How many fit now, where any quota is known.
    pub available: Option<u64>,
    /// When all of them will have fitted; [`Moment::NEVER`] where the server gives no clue.
    pub fits_at: Moment,
}

/// The request that goes alone, to find out whether there is room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Probe {
    /// Nothing is known, or a pause has ended: the next request is the probe.
    #[default]
    Due,
    /// One is out, or came back with nothing to tell. The others wait until `until`.
    Holding {
        until: Moment,
        out: bool,
    },
    Done,
}

/// All that is known of one key.
#[derive(Debug, Default)]
pub struct Tracker {
    probe: Probe,
    /// Requests in flight from before any quota was known.
    blind: u32,
    last_used: Moment,
    /// Whether a request sent at a reset, as we read it, has been throttled.
    resets_early: bool,
    // Boxed, so that a key of an API that says nothing stays small.
    meters: Option<Box<Meters>>,
    pause: Option<Box<Pause>>,
    adaptive: Adaptive,
}

impl Tracker {
    /// The [`line`](Self::line) of every route whose quotas are not known.
    pub const UNKNOWN_LINE: u64 = Set::UNKNOWN.bits();

    /// Whether the request may go.
    #[inline]
    pub fn check(&self, now: Moment, ask: &Ask<'_>) -> Verdict {
        if self.is_carefree() { Verdict::Go } else { self.check_all(now, ask) }
    }

    /// Whether the server has answered, and said nothing of any limit.
    #[inline]
    fn is_carefree(&self) -> bool {
        self.probe == Probe::Done
            && self.meters.is_none()
            && self.pause.is_none()
            && self.adaptive.is_off()
    }

    fn check_all(&self, now: Moment, ask: &Ask<'_>) -> Verdict {
        let pause = self.pause.as_ref().map_or(Verdict::Go, |pause| pause.check(now, ask.rules));
        let probe = match self.probe {
            Probe::Holding { until, out: true } => Verdict::at(until, now),
            _ => Verdict::Go,
        };
        let meters = self.meters.as_ref().map_or(Verdict::Go, |meters| meters.check(now, ask));
        let rate = if ask.rules.adaptive { self.adaptive.check(now) } else { Verdict::Go };
        pause.and(probe).and(meters).and(rate)
    }

    /// Requests in one line wait for the same quotas. Those in others need not wait behind them.
    pub fn line(&self, ask: &Ask<'_>) -> u64 {
        self.meters.as_ref().map_or(Set::UNKNOWN, |meters| meters.of(ask.shape)).bits()
    }

    /// Notes a request that [`check`](Self::check) let go.
    #[inline]
    pub fn take(&mut self, now: Moment, ask: &Ask<'_>) -> Receipt {
        let mut receipt = Receipt::new(now);
        self.last_used = now;
        let until = match self.probe {
            Probe::Due => now + PROBE_HOLD,
            Probe::Holding { until, .. } => until,
            Probe::Done => now,
        };
        receipt.probe = now < until;
        self.probe = if receipt.probe { Probe::Holding { until, out: true } } else { Probe::Done };
        if let Some(pause) = &mut self.pause {
            pause.take(now);
        }
        self.adaptive.take(now);
        match &mut self.meters {
            Some(meters) => receipt.mark = meters.take(now, ask).bits(),
            None => {
                self.blind = self.blind.saturating_add(1);
                receipt.mark = Set::BLIND.bits();
            }
        }
        receipt
    }

    /// Undoes a [`take`](Self::take) whose request was never sent.
    pub fn give_back(&mut self, receipt: Receipt, ask: &Ask<'_>) {
        let set = self.land(receipt, ask);
        if let Probe::Holding { until, out: false } = self.probe
            && until == receipt.at + PROBE_HOLD
        {
            self.probe = Probe::Due;
        }
        if let Some(pause) = &mut self.pause {
            pause.give_back(receipt.at);
        }
        self.adaptive.give_back(receipt.at);
        if let Some(meters) = &mut self.meters {
            meters.give_back(receipt.at, set, ask);
        }
    }

    /// Ends a request's flight.
    fn land(&mut self, receipt: Receipt, ask: &Ask<'_>) -> Set {
        let set = Set::from_bits(receipt.mark);
        if let (true, Probe::Holding { out, .. }) = (receipt.probe, &mut self.probe) {
            *out = false;
        }
        if set == Set::BLIND {
            self.blind = self.blind.saturating_sub(1);
        }
        if let Some(meters) = &mut self.meters {
            meters.land(set, ask);
        }
        set
    }

    /// Learns from what became of a request.
    pub fn settle(
        &mut self,
        now: Moment,
        receipt: Receipt,
        ask: &Ask<'_>,
        reply: &Reply<'_>,
    ) -> Change {
        let mut change = Change::default();
        let set = self.land(receipt, ask);
        let refused = matches!(reply.outcome, Outcome::Throttled | Outcome::QuotaSpent);
        let reports = reply.reading.quotas().iter().any(meter::is_usable);
        // An error may come from a proxy that never asked the limiter.
        if receipt.probe && (reports || reply.outcome == Outcome::Success) {
            self.probe = Probe::Done;
        }
        if reports || self.meters.is_some() {
            let meters = self.meters.get_or_insert_with(|| Box::new(Meters::new(self.blind)));
            self.resets_early |= refused && meters.was_just_reset(receipt.at, set);
            let heard = meter::Heard { now, sent: receipt.at, refused, pad: self.resets_early };
            meters.settle(&heard, set, ask, reply, &mut change);
        }

        let answered = !refused
            && reply.wait.is_none()
            && !matches!(reply.outcome, Outcome::NotSent | Outcome::Unknown);
        if answered {
            self.adaptive.accepted(now, receipt.at);
        }
        if self.pause.take_if(|pause| pause.is_over(now, receipt.at, answered)).is_some() {
            change.upheaval = true;
        }
        if refused {
            self.refused(now, receipt.at, ask.rules, reply, &mut change);
        } else if let Some(wait) = reply.wait {
            change.paused = self.pause_until(now, now + wait, Cause::Paused).then_some(wait);
            change.upheaval = true;
        }
        change
    }

    fn refused(
        &mut self,
        now: Moment,
        sent: Moment,
        rules: &Rules,
        reply: &Reply<'_>,
        change: &mut Change,
    ) {
        let explained = headers::spent(reply.reading).any(meter::is_usable);
        let (cause, until) = match (reply.outcome, reply.wait) {
            (Outcome::QuotaSpent, None) if explained => return,
            (Outcome::QuotaSpent, wait) => {
                (Cause::QuotaSpent, wait.map(|wait| now + wait).or(Some(Moment::NEVER)))
            }
            (_, wait) => (Cause::Paused, wait.map(|wait| now + wait)),
        };
        if cause == Cause::Paused && rules.adaptive && !explained {
            self.adaptive.throttled(now, sent, reply.wait.is_some());
        }
        if let Some(until) = until {
            change.paused = self.pause_until(now, until, cause).then(|| until.since(now));
            change.upheaval = true;
        }
    }

    /// Pauses the key, and says whether that made the pause longer.
    pub fn pause_until(&mut self, now: Moment, until: Moment, cause: Cause) -> bool {
        self.probe = Probe::Due;
        Pause::extend(&mut self.pause, now, until, cause)
    }

    /// Forgets the pause, and lets a probe test each spent quota.
    pub fn clear_pause(&mut self, now: Moment) {
        self.pause = None;
        self.probe = Probe::Due;
        self.adaptive = Adaptive::default();
        if let Some(meters) = &mut self.meters {
            meters.reopen(now);
        }
    }

    /// Takes `quota` as the present state of one that covers every route.
    pub fn seed(&mut self, now: Moment, rules: &Rules, quota: &ReportedQuota) {
        if meter::is_usable(quota) {
            self.last_used = now;
            self.meters
                .get_or_insert_with(|| Box::new(Meters::new(self.blind)))
                .seed(now, rules, quota);
        }
    }

    /// Whether absolute times may be read against the local clock.
    #[inline]
    pub fn trusts_local_clock(&self) -> bool {
        !self.resets_early
    }

    /// Whether the server has asked for a pause, which still lasts, since `at`.
    pub fn was_paused_since(&self, at: Moment, now: Moment) -> bool {
        self.is_paused(now) && self.pause.as_ref().is_some_and(|pause| pause.confirmed >= at)
    }

    /// Whether the key is paused.
    pub fn is_paused(&self, now: Moment) -> bool {
        self.pause.as_ref().is_some_and(|pause| now < pause.until)
    }

    /// When the pause ends, or is next tested if the server named no end.
    pub fn paused_until(&self, now: Moment, rules: &Rules) -> Option<Moment> {
        self.pause.as_ref().and_then(|pause| pause.ends(now, rules))
    }

    /// The rate a second that throttles have taught, if any.
    pub fn learned_rate(&self) -> Option<f64> {
        self.adaptive.rate()
    }

    /// The quotas of a route, or all of them, with requests in flight subtracted.
    pub fn quotas(&self, now: Moment, shape: Option<Shape>) -> Vec<ReportedQuota> {
        self.meters.as_ref().map(|meters| meters.describe(now, shape)).unwrap_or_default()
    }

    /// The quotas of a request's route, or `None` while a probe has yet to tell them.
    pub fn draws(&self, ask: &Ask<'_>) -> Option<Vec<Draw>> {
        match &self.meters {
            Some(meters) => meters.draws(ask),
            None => (self.probe == Probe::Done).then(Vec::new),
        }
    }

    /// Whether a request went as a probe of which quotas its route has.
    pub fn went_blind(receipt: Receipt) -> bool {
        receipt.probe || receipt.mark == Set::UNKNOWN.bits()
    }

    /// Whether `count` requests like this one fit.
    pub fn room(&self, now: Moment, ask: &Ask<'_>, count: u64) -> Room {
        let room =
            self.meters.as_ref().map(|meters| meters.room(now, ask, count)).unwrap_or_default();
        match self.pause.as_ref().filter(|pause| now < pause.until) {
            Some(pause) => Room { available: Some(0), fits_at: room.fits_at.max(pause.until) },
            None => room,
        }
    }

    /// Whether it can be forgotten: it holds nobody back, and has been unused for `idle`.
    pub fn is_idle(&self, now: Moment, idle: Duration) -> bool {
        now.since(self.last_used) >= idle
            && self.pause.as_ref().is_none_or(|pause| pause.is_stale(now))
            && self.meters.as_ref().is_none_or(|meters| meters.is_idle(now))
    }
}
