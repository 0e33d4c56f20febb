//! An even pace, which any kind of limit on a rate accepts if it is low enough.
//!
//! The server is taken to be full when the gate shuts, or refusals outrun their allowance. The goodput
//! between such moments is its limit, whatever its algorithm. The pace starts a little below that, and
//! follows TCP's cubic curve: it lingers at the limit and then climbs ever faster, which finds a limit
//! that has risen and makes one that has gone fade.

use super::goodput::{Goodput, Sample, TWO_WINDOWS};
use super::run::Run;
use super::{Belief, Kind, MINUTE, MOMENT, SAMPLE, Traffic};
use crate::Moment;
use crate::moment::seconds;

/// The refusals for each acceptance that looking for more room may cost.
const ALLOWANCE: f64 = 0.02;
/// How far below the limit the pace starts. Requests bunch up by about this much on their way.
const MARGIN: f64 = 0.05;
/// Once the pace has grown this many times over with no refusal, the limit is gone.
const GONE: f64 = 100.0;
/// A cut is at most this many times the share of refusals, since few of those mean that we were nearly right.
const STEEPEST: f64 = 3.0;
/// Refusals at a pace below this part of the best goodput are not a limit's. The rest is room for error.
const FUTILE: f64 = 0.85;
/// A share of refusals that strays do not reach.
const TOO_MANY: f64 = 0.4;
/// A share of refusals that has grown so many times over is not the same strays with worse luck.
const CHANGED: f64 = 8.0;
/// The acceptances over which an allowance for strays runs out, unless they go on.
const NOISE_MEMORY: f64 = 1000.0;
/// How much faster than its goodput a job may go that has spent all its time at a shut gate.
const HASTE: f64 = 2.0;
/// The seconds in which a backlog is to be sent.
const DRAIN: f64 = 2.0;
/// Others who share the limit may leave at any time. So the pace lingers for at most so many seconds, or
/// this part of the time for which the limit has been there.
const LINGER: (f64, f64) = (40.0, 0.125);

#[derive(Clone, Copy, Debug)]
pub(super) struct Curve {
    /// In requests a second.
    pub(super) limit: f64,
    pub(super) since: Moment,
    /// The seconds until the pace is back at the limit.
    pub(super) period: f64,
}

impl Curve {
    fn growth(&self, now: Moment, window: f64) -> f64 {
        let age = now.since(self.since).as_secs_f64();
        // After two periods it is past the limit by the margin, and has no more reason to linger.
        let past = (age - 2.0 * self.period).max(0.0);
        let brisk = self.period.min((LINGER.0 / 2.0).max(TWO_WINDOWS * window));
        let periods = (age - past) / self.period + past / brisk;
        (MARGIN * (periods - 1.0).powi(3)).exp().min(GONE)
    }
}

#[derive(Debug, Default)]
pub(super) struct Pace {
    pub(super) goodput: Goodput,
    pub(super) curve: Option<Curve>,
    best: Sample,
    /// When the limit last changed.
    changed: Moment,
    /// The goodput that the curve was drawn from. While the gate does the limiting, the curve is far above it.
    measured: Option<f64>,
    /// The refusals beyond their allowance, and since when every sample has had too many.
    excess: f64,
    costly_since: Option<Moment>,
    /// The further allowance for refusals that slowing down has not lessened, and the most that it may be.
    noise: f64,
    most_noise: f64,
    /// How many calls can be under way without that being a backlog.
    callers: u32,
    /// When the last run ended.
    reopened: Moment,
    /// When the next request may go.
    due: Moment,
    /// When the last request went, and when it was due, in case it is not sent after all.
    last: (Moment, Moment),
}

impl Pace {
    pub(super) fn new(callers: u32) -> Self {
        Self { callers, noise: ALLOWANCE, ..Self::default() }
    }

    fn live_curve(&self, now: Moment) -> Option<&Curve> {
        self.curve.as_ref().filter(|curve| curve.growth(now, self.goodput.window()) < GONE)
    }

    pub(super) fn belief(&self, now: Moment) -> Option<Belief> {
        let limit = self.live_curve(now)?.limit.min(self.measured.unwrap_or(f64::INFINITY));
        Some(Belief::Rate(limit * (1.0 - MARGIN)))
    }

    /// Calls that arrive by themselves pile up behind a pace that is too slow, as a job's callers cannot.
    pub(super) fn rate(&self, now: Moment, traffic: &Traffic) -> Option<f64> {
        let backlog = f64::from(traffic.under_way.saturating_sub(self.callers));
        self.live_curve(now)
            .map(|curve| curve.limit * curve.growth(now, self.goodput.window()) + backlog / DRAIN)
    }

    /// When a request may go that leaves so many turns unused.
    pub(super) fn opens(&self, now: Moment, unused: u32) -> Moment {
        self.live_curve(now)
            .map_or(Moment::default(), |curve| self.due + seconds(f64::from(unused) / curve.limit))
    }

    /// Time with nothing to send is saved up, as it is at the server.
    pub(super) fn take(&mut self, now: Moment, traffic: &Traffic) {
        self.last = (now, self.due);
        let gap = self.rate(now, traffic).map_or(0.0, f64::recip);
        self.due = self.due.max(now - MINUTE) + seconds(gap);
    }

    /// After a refusal that names no wait, the server is left the time to regain some room.
    pub(super) fn skip_turn(&mut self, now: Moment, traffic: &Traffic) {
        if let Some(rate) = self.rate(now, traffic) {
            self.due = self.due.max(now + seconds(2.0 / rate));
        }
    }

    pub(super) fn give_back(&mut self, taken: Moment) {
        if let (sent, due) = self.last
            && sent == taken
        {
            self.due = due;
        }
    }

    /// Takes over what another worker has found.
    pub(super) fn adopt(&mut self, curve: Option<Curve>, callers: u32) {
        (self.curve, self.measured, self.excess) = (curve, None, 0.0);
        self.callers = self.callers.max(callers);
    }

    pub(super) fn accepted(&mut self, sent: Moment) {
        self.goodput.accepted(sent);
        self.excess = (self.excess - ALLOWANCE - self.noise).max(0.0);
        self.noise -= self.noise / NOISE_MEMORY;
    }

    /// Hears that a run has ended with a request that went `at` this moment. Says whether the pace has changed.
    pub(super) fn reopened(
        &mut self,
        at: Moment,
        run: &Run,
        was_shut: bool,
        traffic: &Traffic,
    ) -> bool {
        let is_soon_again = run.began < std::mem::replace(&mut self.reopened, at) + MOMENT * 4;
        let may_be_a_limit = match run.kind {
            Some(Kind::Throttle) => run.witnesses > 0,
            // Any longer, and it is an outage, unless it is back as soon as we are.
            Some(Kind::Unavailable) if is_soon_again => {
                run.witnesses > 0 && run.last_refusal < run.began + MOMENT * 2
            }
            Some(Kind::Unavailable) => run.witnesses > 0 && run.full_for() < MOMENT * 2,
            _ => false,
        };
        let count = if may_be_a_limit { f64::from(run.length) } else { 0.0 };
        self.goodput.refused(run, count);
        if !may_be_a_limit {
            return false;
        }
        let was_binding = self.curve.is_some() && self.last.1 + seconds(1.0) >= run.began;
        self.due = self.due.max(at);
        self.noise = self.noise.max((self.noise + 2.0 * count / NOISE_MEMORY).min(self.most_noise));
        // What was sent before the last cut cannot call for another.
        if self.curve.is_some_and(|curve| run.began < curve.since) {
            return false;
        }
        self.excess += count;
        if !was_shut && self.excess * self.goodput.workers() < 2.0 + SAMPLE * self.noise {
            return false;
        }
        self.excess = 0.0;
        let Some(sample) = self.goodput.mark(at, run, was_shut) else { return false };
        // A closure like none before may be an outage, or a longer window. It takes a second one to tell.
        if sample.seconds < TWO_WINDOWS * run.full_for().as_secs_f64() {
            return self.curve.take().is_some();
        }
        let is_costly = sample.refused > sample.accepted * (ALLOWANCE + self.noise);
        self.costly_since = is_costly.then(|| self.costly_since.unwrap_or(at));
        (is_costly || was_binding) && self.revise(at, run, &sample, traffic)
    }

    /// A sample may hold one window more than its time has earned.
    fn proven(&self, sample: &Sample) -> f64 {
        sample.accepted / (sample.seconds + self.goodput.window().max(1.0))
    }

    fn revise(&mut self, at: Moment, run: &Run, sample: &Sample, traffic: &Traffic) -> bool {
        let allowed = self.rate(run.began, traffic).unwrap_or(f64::INFINITY);
        let share = sample.refused / sample.accepted;
        // Strays would have come at the best goodput too, at about this share.
        let usual = self.best.refused / self.best.accepted.max(1.0) + ALLOWANCE;
        let has_changed = self.best.accepted > 0.0 && share > CHANGED * usual;
        if has_changed || (share > TOO_MANY && self.costly_since > Some(sample.began)) {
            // The limit has just fallen, or is only now being found.
            (self.best, self.changed) = (Sample::default(), sample.began);
            (self.noise, self.most_noise) = (self.noise.min(ALLOWANCE), 0.0);
        }
        // A sample that is faster than the pace is from before the cut, and cannot tell whether that has helped.
        if allowed < FUTILE * self.proven(&self.best) && sample.rate <= allowed {
            return self.costly_since.is_some() && self.give_up(share);
        } else if self.proven(sample) > self.proven(&self.best) {
            self.best = *sample;
        }

        // An even pace wastes up to a window, which a job can afford only once it has lasted several.
        let goodput = sample.rate * (1.0 + HASTE * (sample.shut / sample.age).powi(2));
        let sending = self.goodput.sending().unwrap_or(sample.rate).min(allowed);
        // The gate has spared us refusals. Where it must be probed, its time is as good as those.
        let probed = if run.named_end.is_none() { sample.shut / sample.seconds } else { 0.0 };
        let cut = sending * (1.0 - MARGIN) * (-STEEPEST * (share + probed)).exp();
        let limit = goodput.max(cut).min(allowed);

        // It lingers for as many acceptances as pay for its refusals, and no more than it has seen twice over.
        let acceptances = (sample.refused / ALLOWANCE).min(SAMPLE / 2.0 + 2.0 * sample.evidence);
        let longest = LINGER.0.max(LINGER.1 * sample.age.min(at.since(self.changed).as_secs_f64()));
        let period =
            (acceptances / limit).min(longest).max(self.goodput.window()).max(MOMENT.as_secs_f64());
        if share > TOO_MANY && self.curve.is_some() {
            self.callers = self.callers.max(traffic.under_way);
        }
        self.curve = Some(Curve { limit, since: at, period });
        self.measured = Some(sample.rate);
        self.due = at + seconds(limit.recip());
        true
    }

    /// Slowing down has not helped, so this `share` of refusals is put up with. Should the limit have
    /// fallen after all, the next try may go lower.
    fn give_up(&mut self, share: f64) -> bool {
        self.best.accepted *= FUTILE;
        self.noise = (2.0 * share).min(TOO_MANY);
        self.most_noise = self.noise;
        self.curve = None;
        self.goodput.restart();
        true
    }
}
