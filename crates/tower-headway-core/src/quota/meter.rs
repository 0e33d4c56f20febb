//! Our count of one quota, kept from reports that arrive late and out of order.

use std::time::Duration;

use super::flights::Flights;
use super::renewal::{Renewal, Word};
use super::routes::Shape;
use super::set::Set;
use super::{Ask, Draw, Report, Room, Rules};
use crate::headers::ReportedQuota;
use crate::moment::seconds;
use crate::{Cause, Cost, Moment, Unit, Verdict};

const SECOND: Duration = Duration::from_secs(1);
/// How far two readings of one reset may differ through rounding and transit.
const RESET_NOISE: Duration = Duration::from_secs(2);
/// After this many successes that leave a quota out, it is no longer the route's.
const MAX_UNMENTIONED: u8 = 3;

/// After this many, a count with no limit and no reset is one that limits nothing.
const MAX_SERVED_BEYOND: u8 = 2;
/// A request is taken to reach the server within this time, or else within its window's transit.
const ARRIVAL: Duration = Duration::from_millis(250);

/// Whether a report can hold requests back.
pub(super) fn is_usable(quota: &ReportedQuota) -> bool {
    quota.remaining.is_some() && quota.unit != Unit::Other
}

/// The circumstances of a report.
pub(super) struct Heard {
    pub(super) now: Moment,
    pub(super) sent: Moment,
    pub(super) refused: bool,
    /// The wait that a refusal names.
    pub(super) wait: Option<Duration>,
    /// Whether this server's resets have come later than it said.
    pub(super) pad: bool,
}

/// When a spent quota is worth a probe.
#[derive(Clone, Copy, Debug)]
enum Reopening {
    /// The server said so.
    Reset(Moment),
    /// A window that began no later than `since` must have ended.
    Window { since: Moment, length: Duration },
    /// The server gives no clue, so we try at intervals.
    Unknown,
}

#[derive(Debug)]
pub(super) struct Meter {
    /// The latest report, for what identifies the quota.
    identity: ReportedQuota,
    /// The count that we believe, and when the reply that brought it arrived.
    left: u64,
    believed_at: Moment,
    /// When the request that brought it went.
    believed_sent: Moment,
    /// The lowest count since then that came too late to be believed, and when it arrived.
    doubted: Option<(u64, Moment)>,
    last_heard: Moment,
    last_route: u64,
    /// The count in the last reply, believed or not.
    said: Option<u64>,
    reopening: Reopening,
    /// The interval between probes of a quota with no reset.
    patience: Duration,
    /// Requests sent beyond the count since it was last confirmed, and when the first and last went.
    probes: u32,
    first_probe: Moment,
    last_probe: Moment,
    /// When the last request went, and the one before, for spreading.
    taken: [Moment; 2],
    /// What a request that declares nothing costs: how far the count has fallen from `peak`, over
    /// the replies since then.
    typical: u64,
    peak: u64,
    replies: u64,
    unmentioned: u8,
    /// Whether differing reports from two routes still mean one quota, as for a refilling bucket.
    indivisible: bool,
    warned: bool,
    renewal: Renewal,
    last_refused: Moment,
    /// How many requests in a row have succeeded beyond a bare count of zero.
    served_beyond: u8,
}

impl Meter {
    pub(super) fn new(quota: &ReportedQuota) -> Self {
        let spent = quota
            .limit
            .zip(quota.remaining)
            .map(|(limit, left)| limit.saturating_sub(left).min(limit / 10));
        Self {
            identity: quota.clone(),
            left: u64::MAX,
            believed_at: Moment::default(),
            doubted: None,
            last_heard: Moment::default(),
            last_route: 0,
            said: None,
            reopening: Reopening::Unknown,
            patience: SECOND,
            probes: 0,
            first_probe: Moment::default(),
            last_probe: Moment::default(),
            taken: Default::default(),
            typical: spent.filter(|_| quota.unit != Unit::Requests).unwrap_or(1).max(1),
            peak: 0,
            replies: 0,
            unmentioned: 0,
            indivisible: quota.bucket.is_some(),
            warned: false,
            believed_sent: Moment::default(),
            renewal: Renewal::default(),
            served_beyond: 0,
            last_refused: Moment::default(),
        }
    }

    pub(super) fn in_flight(&self, flights: &Flights, own: Set) -> u64 {
        let all = flights.cost(own, self.identity.unit, self.typical);
        // Requests from well before the one that brought our count are in that count, or in an
        // earlier window. Tokens may be charged only at the end.
        let uncounted =
            self.renewal.sends.since(self.believed_sent - self.renewal.transit().max(ARRIVAL));
        if self.identity.unit == Unit::Requests { all.min(uncounted) } else { all }
    }

    /// Notes requests that went before this quota was known.
    pub(super) fn note_unseen(&mut self, now: Moment, count: u64) {
        self.renewal.note_sent(now, count);
    }

    /// What this request must leave unused.
    fn floor(&self, ask: &Ask<'_>) -> u64 {
        let Rules { reserve, share, live_reserve, .. } = *ask.rules;
        let share = if ask.batch { share * (1.0 - live_reserve) } else { share };
        let limit = self.identity.limit.unwrap_or(0);
        let unshared = limit.saturating_sub(((limit as f64 * share + 1e-6) as u64).max(1));
        if self.identity.unit == Unit::Requests { unshared.max(reserve) } else { unshared }
    }

    /// How much of a full quota this request may use.
    fn capacity(&self, ask: &Ask<'_>) -> u64 {
        self.identity.limit.map_or(u64::MAX, |limit| limit.saturating_sub(self.floor(ask)).max(1))
    }

    fn cost(&self, cost: &Cost) -> u64 {
        cost.get(self.identity.unit).map_or(self.typical, u64::from)
    }

    /// A declared cost is an estimate, so one that exceeds the quota goes when that is full.
    fn need(&self, ask: &Ask<'_>) -> u64 {
        self.cost(ask.cost).min(self.capacity(ask))
    }

    /// Units a second, for a quota that the policy says fills evenly until its reset.
    fn refill_rate(&self, rules: &Rules) -> Option<f64> {
        let Reopening::Reset(full_at) = self.reopening else { return None };
        let missing = self.identity.limit.filter(|_| rules.refills)?.saturating_sub(self.left);
        Some(missing as f64 / full_at.since(self.believed_at).as_secs_f64())
            .filter(|rate| rate.is_normal())
    }

    fn usable(&self, now: Moment, ask: &Ask<'_>, in_flight: u64) -> u64 {
        let left = match self.refill_rate(ask.rules).zip(self.identity.limit) {
            Some((rate, limit)) => {
                let refilled = rate * now.since(self.believed_at).as_secs_f64();
                self.left.saturating_add(refilled as u64).min(limit)
            }
            None => self.left,
        };
        (left.saturating_sub(self.floor(ask)) / u64::from(ask.parts.max(1)))
            .saturating_sub(in_flight)
    }

    fn reopens_at(&self) -> Moment {
        match self.reopening {
            Reopening::Reset(at) => at,
            Reopening::Window { since, length } => since + length,
            Reopening::Unknown => self.last_heard.max(self.last_probe) + self.patience,
        }
    }

    fn limits_nothing(&self) -> bool {
        self.served_beyond >= MAX_SERVED_BEYOND
    }

    pub(super) fn has_no_room(&self, now: Moment, ask: &Ask<'_>, in_flight: u64) -> bool {
        !self.limits_nothing() && self.usable(now, ask, in_flight) < self.need(ask)
    }

    /// When our own record has room, where the policy leaves the timing to us.
    fn renews(&self, ask: &Ask<'_>) -> Option<Moment> {
        let ours = ask.parts <= 1 && !ask.rules.refills && ask.rules.spread_below.is_none();
        self.renewal.opens(self.need(ask), self.capacity(ask)).filter(|_| ours)
    }

    pub(super) fn check(&self, now: Moment, ask: &Ask<'_>, in_flight: u64) -> Verdict {
        let renews = self.renews(ask).filter(|at| at.since(now) <= ask.rules.max_wait);
        match (renews, self.check_count(now, ask, in_flight)) {
            _ if self.limits_nothing() => Verdict::Go,
            (None, by_count) => by_count,
            (Some(at), _) if self.renewal.is_gradual() => {
                // Such a count is an estimate, so its last few are left to the even pace.
                let spare = 2 + self.capacity(ask) / 20;
                if self.usable(now, ask, in_flight) >= self.need(ask) + spare {
                    Verdict::Go
                } else {
                    Verdict::at(at, now)
                }
            }
            (Some(at), Verdict::Hold(cause, until)) if now < at => {
                Verdict::Hold(cause, until.min(at))
            }
            (Some(at), Verdict::Wait(until)) => Verdict::at(until.min(at), now),
            (Some(_), Verdict::Go) => Verdict::Go,
            (Some(at), _) => Verdict::at(at, now),
        }
    }

    /// What the reported count allows.
    fn check_count(&self, now: Moment, ask: &Ask<'_>, in_flight: u64) -> Verdict {
        let (need, usable) = (self.need(ask), self.usable(now, ask, in_flight));
        if usable >= need {
            return Verdict::at(self.spread(now, ask, need, usable), now);
        }
        let overdue = self.last_heard.max(self.last_probe) + ask.rules.probe_every();
        let crowded = in_flight > 0 && in_flight.saturating_add(need) > self.capacity(ask);
        let mut reopens = self.reopens_at();
        if let Some(rate) = self.refill_rate(ask.rules).filter(|_| !crowded) {
            let short =
                (need + self.floor(ask)).saturating_add(in_flight).saturating_sub(self.left);
            reopens = reopens.min(self.believed_at + seconds(short as f64 / rate + 1e-3));
        }
        let too_long = match self.reopening {
            Reopening::Unknown => self.patience > ask.rules.probe_every(),
            _ => reopens.since(now) > ask.rules.max_wait,
        };
        if now < reopens && too_long && now >= overdue {
            Verdict::Go
        } else if now < reopens && self.usable(now, ask, 0) >= need {
            // Requests in flight may be counted twice, by us and in a report. Their replies tell.
            Verdict::Wait(if too_long { overdue } else { reopens })
        } else if now < reopens && too_long {
            let unknown = matches!(self.reopening, Reopening::Unknown);
            Verdict::Refuse(Cause::QuotaSpent, if unknown { overdue } else { reopens })
        } else if now < reopens {
            Verdict::Hold(Cause::QuotaSpent, reopens)
        } else if crowded {
            Verdict::at(overdue, now)
        } else {
            // One probe, two more a second later, then four.
            Verdict::at(self.first_probe + SECOND * (self.probes.saturating_add(1)).ilog2(), now)
        }
    }

    /// When the next request may go, if what is left is to last until the reset.
    fn spread(&self, now: Moment, ask: &Ask<'_>, need: u64, usable: u64) -> Moment {
        let low = |part: f64| part >= 1.0 || usable as f64 <= self.capacity(ask) as f64 * part;
        let timed = !matches!(self.reopening, Reopening::Unknown) && now < self.reopens_at();
        if !timed || need == 0 || !ask.rules.spread_below.is_some_and(low) {
            return now;
        }
        let [last, _] = self.taken;
        let gap =
            self.reopens_at().since(last).mul_f64(need as f64 / (usable as f64 + need as f64));
        last + gap.min(ask.rules.probe_every())
    }

    pub(super) fn take(&mut self, now: Moment, ask: &Ask<'_>, in_flight: u64) {
        let has_no_room = self.has_no_room(now, ask, in_flight);
        if has_no_room && self.renews(ask).is_some_and(|at| now >= at) {
            self.renewal.note_relied_on(now);
        } else if has_no_room {
            if self.probes == 0 {
                self.first_probe = now;
            }
            // A probe of a distant reset is not one of those that double after it.
            self.probes = self.probes.saturating_add((now >= self.reopens_at()).into());
            self.last_probe = now;
        }
        self.taken = [now, self.taken[0]];
        if self.identity.unit == Unit::Requests {
            self.renewal.note_sent(now, self.cost(ask.cost));
        }
    }

    pub(super) fn give_back(&mut self, sent: Moment, ask: &Ask<'_>) {
        self.renewal.sends.take_back(self.cost(ask.cost));
        if self.last_probe == sent {
            self.probes = self.probes.saturating_sub(1);
            if self.probes == 0 {
                self.last_probe = Moment::default();
            }
        }
        if self.taken[0] == sent {
            self.taken[0] = self.taken[1];
        }
    }

    pub(super) fn hear(&mut self, heard: &Heard, ask: &Ask<'_>, quota: &ReportedQuota) {
        let Heard { now, sent, .. } = *heard;
        let mut count = quota.remaining.unwrap_or(0);
        let first = self.last_heard == Moment::default();
        let fresh = sent >= self.believed_at;
        let probed = self.last_probe > self.believed_at && sent >= self.first_probe;
        self.indivisible |= self.last_route == ask.shape.route && self.has_drifted(heard, quota);
        (self.last_heard, self.last_route, self.unmentioned) = (now, ask.shape.route, 0);
        (self.said, self.replies) = (Some(count), self.replies + 1);
        self.learn_renewal(heard, ask, quota, probed);
        if count > self.left && !fresh {
            let lowest = self.doubted.map_or(count, |(old, _)| old.min(count));
            self.doubted = Some((lowest, now));
            return;
        }
        let rose = count > self.left || first;
        if rose && let Some((doubted, _)) = self.doubted.filter(|(_, at)| *at > sent) {
            count = count.min(doubted);
        }
        if rose {
            (self.peak, self.replies) = (count, 0);
        } else if count < self.left && quota.unit != Unit::Requests {
            // A little more, since a bucket that refills hides part of each cost.
            let seen = self.peak.saturating_sub(count) / self.replies;
            self.typical = seen.saturating_add(seen / 16).max(self.typical / 2).max(1);
        }
        let same = count == self.left && !fresh;
        self.reopening = self.next_reopening(heard, ask, quota, rose, same);
        if !same {
            (self.left, self.believed_at, self.believed_sent, self.doubted) =
                (count, now, sent, None);
            self.identity.limit = quota.limit.or(self.identity.limit);
        }
        if probed {
            self.learn_patience(heard.refused, ask);
        }
        if probed || rose || now < self.reopens_at() {
            self.probes = 0;
        }
    }

    fn learn_renewal(&mut self, heard: &Heard, ask: &Ask<'_>, quota: &ReportedQuota, probed: bool) {
        let Heard { now, sent, refused, .. } = *heard;
        let (left, window) = (quota.remaining.unwrap_or(0), quota.window.or(ask.rules.window));
        let is_bare =
            left == 0 && quota.limit.is_none() && quota.reset.is_none() && window.is_none();
        self.served_beyond =
            if is_bare && !refused { self.served_beyond.saturating_add(probed.into()) } else { 0 };
        if refused && left == 0 {
            self.doubt_renewal(heard);
        }
        if heard.pad {
            self.renewal.allow_for_rounding();
        }
        if let Some(limit) = quota.limit.filter(|_| quota.unit == Unit::Requests) {
            let tests_reset = probed && !matches!(self.reopening, Reopening::Unknown);
            self.renewal.hear(&Word {
                now,
                sent,
                limit,
                left,
                reset: quota.reset,
                window,
                tests_reset,
                refused,
            });
        }
    }

    /// One burst of refusals is one mistake.
    fn doubt_renewal(&mut self, heard: &Heard) {
        if heard.sent >= self.last_refused {
            self.last_refused = heard.now;
            self.renewal.refused(heard.now, heard.wait, self.identity.limit.unwrap_or(1));
        }
    }

    fn next_reopening(
        &self,
        heard: &Heard,
        ask: &Ask<'_>,
        quota: &ReportedQuota,
        rose: bool,
        same: bool,
    ) -> Reopening {
        let now = heard.now;
        if let Some(reset) = quota.reset {
            // "Spent, and resets now" is a reset rounded down.
            let rounded_down = reset.is_zero() && quota.remaining == Some(0);
            let at = now + reset + if rounded_down || heard.pad { SECOND } else { Duration::ZERO };
            return Reopening::Reset(if same { at.max(self.reopens_at()) } else { at });
        }
        match (quota.window.or(ask.rules.window), self.reopening) {
            (Some(length), Reopening::Window { since, .. })
                if !rose && heard.sent < since + length =>
            {
                Reopening::Window { since, length }
            }
            (Some(length), _) => Reopening::Window { since: now, length },
            (None, _) => Reopening::Unknown,
        }
    }

    /// Probes more rarely after one that found no room, and more often after one that found plenty.
    fn learn_patience(&mut self, refused: bool, ask: &Ask<'_>) {
        let floor = self.floor(ask);
        if refused || self.left.saturating_add(self.need(ask)) <= floor {
            self.patience =
                self.patience.saturating_mul(2).min(ask.rules.probe_every().saturating_mul(2));
        } else if self.left.saturating_sub(floor) >= self.capacity(ask).min(20) / 2 {
            self.patience = (self.patience / 2).max(SECOND / 4);
        }
    }

    /// Charges a request whose reply did not report this quota.
    pub(super) fn pass_over(
        &mut self,
        heard: &Heard,
        ask: &Ask<'_>,
        cost: Option<&Cost>,
        served: bool,
    ) {
        if heard.refused {
            self.served_beyond = 0;
            if self.is_spent(ask) {
                self.doubt_renewal(heard);
            }
        }
        if heard.refused && heard.sent == self.last_probe {
            self.learn_patience(true, ask);
            self.probes = 0;
            if heard.now >= self.reopens_at() {
                self.reopening = Reopening::Unknown;
            }
        } else if let Some(cost) = cost.filter(|_| !heard.refused) {
            self.left = self.left.saturating_sub(self.cost(cost));
        }
        (self.said, self.unmentioned) = (None, self.unmentioned.saturating_add(served.into()));
    }

    /// Whether a route that stopped reporting this quota has stopped drawing on it. A server that
    /// reports only the tightest of several would have reported this one if it were still there.
    pub(super) fn is_superseded<'a>(
        &self,
        now: Moment,
        mut reports: impl Iterator<Item = &'a ReportedQuota>,
    ) -> bool {
        let Self { identity, left, .. } = self;
        let looser = reports.any(|quota| {
            let twin = self.is_like(quota, false) || quota.bucket != identity.bucket;
            quota.unit == identity.unit
                && (twin || (quota.name == identity.name && quota.remaining > Some(*left)))
        });
        looser || (self.unmentioned >= MAX_UNMENTIONED && now >= self.reopens_at())
    }

    /// Whether a report can be of this quota. `loosely` is for one that a user has described.
    pub(super) fn is_like(&self, quota: &ReportedQuota, loosely: bool) -> bool {
        let own = &self.identity;
        let same_limit = own.limit.zip(quota.limit).is_none_or(|(own, other)| own == other);
        let same_names =
            own.name == quota.name && own.bucket == quota.bucket && own.window == quota.window;
        own.unit == quota.unit && same_limit && (loosely || same_names)
    }

    /// The reset that we hold, while it is still well ahead.
    fn pending_reset(&self, now: Moment) -> Option<Moment> {
        match self.reopening {
            Reopening::Reset(at) if at > now + RESET_NOISE => Some(at),
            _ => None,
        }
    }

    /// Whether a report shows more left, or another reset, than a plain window could.
    fn has_drifted(&self, heard: &Heard, quota: &ReportedQuota) -> bool {
        let Some(reset) = self.pending_reset(heard.now).filter(|_| heard.sent >= self.believed_at)
        else {
            return false;
        };
        let noise = RESET_NOISE + heard.now.since(heard.sent);
        let moved = quota.reset.is_some_and(|wait| {
            (heard.now + wait).since(reset).max(reset.since(heard.now + wait)) > noise
        });
        moved || quota.remaining > Some(self.left)
    }

    /// Whether a report from another route must be of another quota of the same size.
    pub(super) fn is_contradicted(
        &self,
        heard: &Heard,
        shape: Shape,
        quota: &ReportedQuota,
    ) -> bool {
        let continues =
            quota.remaining.is_some_and(|left| left.saturating_add(self.typical) == self.left);
        !self.indivisible
            && self.last_route != shape.route
            && !continues
            && self.has_drifted(heard, quota)
    }

    pub(super) fn never_split(&mut self) {
        self.indivisible = true;
    }

    pub(super) fn was_just_reset(&self, sent: Moment) -> bool {
        let Reopening::Reset(at) = self.reopening else { return false };
        let was_first = (self.probes > 0 && at <= sent) || self.renewal.was_opened_at(sent);
        was_first && sent.since(at).max(at.since(sent)) < RESET_NOISE
    }

    pub(super) fn is_spent(&self, ask: &Ask<'_>) -> bool {
        self.left <= self.floor(ask)
    }

    pub(super) fn is_far_off(&self, now: Moment, rules: &Rules) -> bool {
        self.reopens_at().since(now) > rules.max_wait.min(SECOND)
    }

    /// Whether the count has just passed the threshold. It warns again once it has been back above.
    pub(super) fn warn(&mut self, rules: &Rules) -> bool {
        let spent = |(limit, part): (u64, f64)| {
            limit.saturating_sub(self.left) as f64 >= limit as f64 * part
        };
        let low = self.identity.limit.zip(rules.warn_at).is_some_and(spent);
        !std::mem::replace(&mut self.warned, low) && low
    }

    pub(super) fn reopen(&mut self, now: Moment) {
        self.reopening = Reopening::Reset(self.reopens_at().min(now));
        (self.patience, self.probes) = (SECOND, 0);
    }

    pub(super) fn last_heard(&self) -> Moment {
        self.last_heard
    }

    pub(super) fn describe(&self, now: Moment, in_flight: u64) -> ReportedQuota {
        let reset =
            if let Reopening::Reset(at) = self.reopening { Some(at.since(now)) } else { None };
        ReportedQuota {
            remaining: Some(self.left.saturating_sub(in_flight)),
            reset,
            ..self.identity.clone()
        }
    }

    pub(super) fn is_twin_of(&self, other: &Self) -> bool {
        self.is_like(&other.identity, false)
    }

    pub(super) fn draw(&self, ask: &Ask<'_>) -> Draw {
        let ReportedQuota { name, bucket, unit, limit, window, .. } = &self.identity;
        let [name, bucket] = [name, bucket].map(|text| text.as_deref().unwrap_or_default());
        let (size, window) = (limit.unwrap_or(0), window.unwrap_or_default().as_millis());
        let report = |left| Report {
            left,
            limit: *limit,
            reopens: self.reopens_at(),
            stated: matches!(self.reopening, Reopening::Reset(_)),
            refill: self.refill_rate(ask.rules).unwrap_or(0.0),
        };
        Draw {
            name: format!("{name}/{bucket}/{}/{size}/{window}/", unit.as_str()),
            cost: self.need(ask),
            floor: self.floor(ask),
            report: self.said.map(report),
        }
    }

    pub(super) fn room(&self, now: Moment, ask: &Ask<'_>, in_flight: u64, count: u64) -> Room {
        let (each, capacity) = (self.need(ask).max(1), self.capacity(ask));
        let timed = !matches!(self.reopening, Reopening::Unknown);
        let renewed = timed && now >= self.reopens_at() && self.identity.limit.is_some();
        let usable = if renewed {
            capacity.saturating_sub(in_flight)
        } else {
            self.usable(now, ask, in_flight)
        };
        let short = count.saturating_mul(each).saturating_sub(usable);
        let window = self.identity.window.or(ask.rules.window);
        let fits_at = match (short.div_ceil(capacity), window) {
            (0, _) => now,
            _ if !timed => Moment::NEVER,
            (1, _) if !renewed => self.reopens_at(),
            (resets, Some(window)) => {
                let windows = resets - u64::from(!renewed);
                self.reopens_at().max(now) + seconds(window.as_secs_f64() * windows as f64)
            }
            _ => Moment::NEVER,
        };
        Room { available: Some(usable / each), fits_at }
    }

    /// A count matters until its reset, and no server's word holds for more than a month.
    pub(super) fn is_idle(&self, now: Moment) -> bool {
        now >= self.reopens_at().min(self.last_heard + Duration::from_secs(31 * 86_400))
    }
}
