//! Our count of one quota, kept from reports that arrive late and out of order.

mod reports;

use std::time::Duration;

use super::flights::Flights;
use super::renewal::Renewal;
use super::set::Set;
use super::{Ask, Draw, Report, Room, Rules};
use crate::headers::ReportedQuota;
use crate::moment::seconds;
use crate::{Cause, Cost, Moment, Unit, Verdict};

const SECOND: Duration = Duration::from_secs(1);
/// How far two readings of one reset may differ through rounding and transit.
const RESET_NOISE: Duration = Duration::from_secs(2);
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
    /// Until when reports are taken to come from several counts, as those of replicas do.
    jumps_until: Moment,
    /// How long the last reply took, and when the first came.
    staleness: Duration,
    first_heard: Moment,
    /// When a report last showed most of it spent.
    last_low: Moment,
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
            jumps_until: Moment::default(),
            staleness: Duration::ZERO,
            first_heard: Moment::default(),
            last_low: Moment::default(),
            last_refused: Moment::default(),
        }
    }

    pub(super) fn in_flight(&self, now: Moment, flights: &Flights, own: Set) -> u64 {
        let all = flights.cost(own, self.identity.unit, self.typical);
        // Requests from well before the one that brought our count are in that count, or in an
        // earlier window. Tokens may be charged only at the end.
        let since = self.believed_sent.max(self.renewal.window_start(now));
        let uncounted = self.renewal.sends.since(since - self.renewal.transit().max(ARRIVAL));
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

    pub(super) fn unit(&self) -> Unit {
        self.identity.unit
    }

    /// Whether a first attempt seems too large ever to fit. It goes at once, for the server to judge.
    pub(super) fn is_exceeded(&self, ask: &Ask<'_>) -> bool {
        !ask.record.is_tried() && super::exceeds(ask.cost, ask.rules, &self.identity)
    }

    pub(super) fn is_short(&self, ask: &Ask<'_>) -> bool {
        self.unit() != Unit::Requests && self.said.is_some_and(|said| said < self.need(ask))
    }

    /// Takes a cost that no report has shown off the count.
    pub(super) fn charge(&mut self, now: Moment, rules: &Rules, cost: &Cost) {
        let cost = self.cost(cost);
        let refill = self.refill_rate(rules).zip(self.identity.limit).filter(|_| cost > 0);
        let Some((rate, limit)) = refill else {
            self.left = self.left.saturating_sub(cost);
            return;
        };
        let gained = rate * now.since(self.believed_at).as_secs_f64();
        let level = self.left.saturating_add(gained as u64).min(limit);
        // The count may be as old as its request, and then the quota fills more slowly than it seemed.
        let filling = self.reopens_at().since(self.believed_sent.min(self.believed_at));
        let rate = limit.saturating_sub(self.left) as f64 / filling.as_secs_f64();
        let missing = (limit - level).saturating_add(cost);
        (self.left, self.believed_at, self.believed_sent) = (level.saturating_sub(cost), now, now);
        self.reopening = Reopening::Reset(now + seconds(missing as f64 / rate));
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

    /// Whether the count is no guide, so that the judge must find the limit. That is so if it is not one count,
    /// or if another program spends it too and reports are too late or too coarse to show when there is room.
    pub(super) fn misleads(&self, now: Moment, ask: &Ask<'_>) -> bool {
        let length = self.renewal.length();
        let is_coarse = length <= RESET_NOISE || length <= self.staleness.saturating_mul(4);
        let has_rival = self.renewal.has_rival(now, self.first_heard);
        let is_ours_to_spend =
            self.floor(ask) == 0 && ask.rules.spread_below.is_none() && !ask.rules.refills;
        // One count would have come down by now, since we have sent two thirds of what it allows.
        let sent = self.renewal.sends.since(now - length * 3);
        let never_falls = !self.renewal.is_gradual()
            && now > self.last_low + length * 3
            && self.identity.limit.is_some_and(|limit| sent / 2 >= limit);
        (now < self.jumps_until
            || self.renewal.trickles(now)
            || ((has_rival || never_falls) && is_coarse))
            && self.unit() == Unit::Requests
            && ask.rules.adaptive
            // Each worker of a fleet would take the others for another program, and leave their common count.
            && !ask.is_shared
            && is_ours_to_spend
    }

    fn has_no_room(&self, now: Moment, ask: &Ask<'_>, in_flight: u64) -> bool {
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
            _ if self.limits_nothing() || self.is_exceeded(ask) || self.misleads(now, ask) => {
                Verdict::Go
            }
            (None, by_count) => by_count,
            (Some(at), _) if self.renewal.is_gradual() => {
                // Such a count is an estimate, so its last few are left to the even pace.
                let spare = (2 + self.capacity(ask) / 20).min(self.capacity(ask) / 4);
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
            // One probe, two more a moment later, then four.
            Verdict::at(
                self.first_probe + self.renewal.step() * (self.probes.saturating_add(1)).ilog2(),
                now,
            )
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
        let has_no_room = self.has_no_room(now, ask, in_flight) && !self.is_exceeded(ask);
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
