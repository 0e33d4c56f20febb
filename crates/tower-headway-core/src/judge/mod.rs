//! Decides whom a refusal is about: its call, its route, the whole key, or nobody.
//!
//! Replies are read in the order in which their requests were sent (`log`), because refusals come
//! back sooner than successes and would otherwise seem to come in runs. From that one sequence:
//!
//! - **The call** is to blame if it is refused again while the latest word on other calls is good. It
//!   uses up its attempts, and its refusals say nothing of the key.
//! - **The key** is to blame for a run of refusals of different calls that the recent share of strays
//!   cannot explain, or if the server says so. That shuts the `gate`: one probe goes at a time, as
//!   unlike the refused calls as can be. A later request that is accepted opens it.
//! - **A route** that refusals keep missing is spared (`routes`): nothing here holds it.
//! - **Nobody** is to blame for the rest, the strays, of which only the share is kept.
//!
//! Two limits can be learned, so that the gate need not shut. A `cap` explains refusals that keep
//! coming at one high number of calls in flight. Otherwise the server is full at both ends of the time
//! between two runs, so what it accepted in between is its `pace`. Both then try for more, ever
//! faster, and a pace is dropped if refusals go on below what the server has accepted before.

mod belief;
mod cap;
mod case;
mod fleet;
mod gate;
mod goodput;
mod log;
mod opening;
mod pace;
mod routes;
mod run;
mod strays;

use std::time::Duration;

pub use self::belief::Belief;
use self::case::Case;
pub use self::fleet::{Finding, Lessons, News};
use self::log::Word;
use crate::moment::seconds;
use crate::{Cause, Moment, Receipt, Target, Verdict};

/// The attempts of the retry loop that vendors recommend.
pub const USUAL_ATTEMPTS: u32 = 5;
/// The attempts of a call that may only have been unlucky: twice the loop's.
const MOST_ATTEMPTS: u32 = 2 * USUAL_ATTEMPTS;
/// The longest window that is common. It is waited out where the server does not say how long to wait.
pub const MINUTE: Duration = Duration::from_secs(60);
/// What chance is not taken to explain. A job of thousands of calls then seldom meets a false alarm.
const IMPROBABLE: f64 = 1e-4;
/// So many calls, URLs or routes are no coincidence of two.
const SEVERAL: usize = 3;
/// So many acceptances make an average that is good to about a twentieth.
const SAMPLE: f64 = 20.0;
/// A few round trips: the least time in which anything is asked again, or measured.
const MOMENT: Duration = Duration::from_millis(250);
/// Requests that go within this time leave together, as far as a timer can tell.
const TOGETHER: Duration = Duration::from_millis(5);
/// Having nothing to send for this long ends a measurement.
const IDLE: Duration = Duration::from_secs(10);
/// All that refusals have shown is forgotten after this long without one.
const MEMORY: Duration = Duration::from_secs(600);

/// A request, as far as the judge cares.
#[derive(Clone, Copy, Debug)]
pub struct Ask<'a> {
    /// What it asks for.
    pub target: &'a Target,
    /// Tells apart those on one key whose requests may fare differently, such as tenants.
    pub party: u64,
    /// What has become of its call so far.
    pub record: Record,
    /// When its call began, if that can be retried.
    pub since: Option<Moment>,
}

impl Ask<'_> {
    fn route(&self) -> u64 {
        self.target.shape().id() ^ self.party
    }

    fn digest(&self) -> u64 {
        self.target.digest() ^ self.party
    }
}

/// How long a request may be held.
#[derive(Clone, Copy, Debug)]
pub struct Patience {
    /// What it is told that it waits for.
    pub cause: Cause,
    /// The longest wait at a shut gate.
    pub most: Duration,
    /// Whether it keeps to a learned limit.
    pub adaptive: bool,
}

/// What has become of one call's attempts. The call keeps it, and shows it with each request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Record {
    /// When its last attempt went.
    last_refused: Option<Moment>,
    refusals: u32,
    /// The refusals for which the call was to blame.
    strikes: u32,
}

impl Record {
    /// Notes the refusal or the failure of an attempt that was `sent`.
    pub fn note(&mut self, sent: Moment, blame: Blame) {
        let is_strike = self.is_tried() && matches!(blame, Blame::Call { .. });
        self.strikes = self.strikes.saturating_add(is_strike.into());
        self.last_refused = Some(sent);
        self.refusals = self.refusals.saturating_add(1);
    }

    /// Whether an attempt has been refused or has failed.
    pub fn is_tried(&self) -> bool {
        self.last_refused.is_some()
    }

    /// The attempts that count: each strike, and the refusal that came before them.
    pub fn counted(&self) -> u32 {
        self.strikes.saturating_add(1)
    }
}

/// Whom a refusal is about. Of two answers, the greater holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Blame {
    /// Its own call.
    Call {
        /// How many that count the call may make, so that it does not end by bad luck.
        attempts: u32,
    },
    /// There is no telling yet, as for a first refusal, or those of a lone call.
    Unknown {
        /// Since when nothing has been accepted.
        since: Moment,
    },
    /// The whole key, whose calls are held.
    Key,
}

/// What came of a request.
#[derive(Clone, Copy, Debug)]
pub enum Reply {
    /// The server took it on.
    Accepted,
    /// It was refused, or failed.
    Refused(Refusal),
    /// Nothing that bears on this judge's question.
    Silent,
}

/// A refusal or a failure.
#[derive(Clone, Copy, Debug)]
pub struct Refusal {
    /// What the server says of it.
    pub kind: Kind,
    /// The wait that it names, with jitter.
    pub wait: Option<Duration>,
}

/// What the server says of a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Too much was asked, and no more than that.
    Throttle,
    /// It is unavailable. That can show a limit, but an outage with no end named is the breaker's to sit out.
    Unavailable,
    /// It has failed.
    Failure,
    /// What this call wants is locked.
    Locked,
    /// A quota that it reports is spent.
    Spent,
}

impl Kind {
    fn may_be_a_limit(self) -> bool {
        matches!(self, Self::Throttle | Self::Unavailable)
    }
}

/// What is known of one key.
#[derive(Debug, Default)]
pub struct Judge {
    traffic: Traffic,
    // Boxed, so that a key which is never refused stays small.
    case: Option<Box<Case>>,
}

/// What is counted even while nothing is refused.
#[derive(Clone, Copy, Debug, Default)]
struct Traffic {
    /// The number of the next request.
    next: u64,
    /// How many have gone since the last idle time.
    sent: u32,
    last_sent: Moment,
    in_flight: u32,
    /// How many are in flight or waiting, and the most that have been.
    under_way: u32,
    most_under_way: u32,
    has_accepted: bool,
    /// Whether the last long run proved to be about its calls alone, so that a lone call need not wait one out.
    locks_records: bool,
}

impl Judge {
    /// A judge for a key on which requests have been accepted, or not, before it was made.
    pub fn new(has_accepted: bool) -> Self {
        Self { traffic: Traffic { has_accepted, ..Traffic::default() }, case: None }
    }

    /// Whether it has nothing against the key.
    #[inline]
    pub fn is_calm(&self) -> bool {
        self.case.is_none()
    }

    /// Whether the request may go.
    #[inline]
    pub fn check(&mut self, now: Moment, ask: &Ask<'_>, patience: &Patience) -> Verdict {
        self.forget(now);
        let Some(case) = &mut self.case else { return Verdict::Go };
        case.read(now, &mut self.traffic);
        case.check(now, &self.traffic, ask, patience)
    }

    #[inline]
    fn forget(&mut self, now: Moment) {
        self.case.take_if(|case| case.is_stale(now));
    }

    /// Requests that may be held differently get different numbers.
    pub fn line(&self, ask: &Ask<'_>) -> u8 {
        match &self.case {
            None => 0,
            Some(case) if case.is_spared(ask) => u8::MAX,
            Some(case) => case.gate.line(ask),
        }
    }

    /// Notes a request that goes while so many others are `waiting`.
    #[inline]
    pub fn take(&mut self, now: Moment, ask: &Ask<'_>, waiting: u32) -> Receipt {
        self.forget(now);
        let (mut receipt, traffic) = (Receipt::new(now), &mut self.traffic);
        if let Some(case) = &mut self.case {
            receipt.spared = case.is_spared(ask);
            if receipt.spared {
                return receipt;
            }
            case.take(now, traffic, ask);
        }
        if now > traffic.last_sent + IDLE {
            traffic.sent = 0;
        }
        (receipt.number, receipt.level) = (traffic.next, traffic.in_flight);
        traffic.next += 1;
        traffic.sent = traffic.sent.saturating_add(1);
        traffic.last_sent = now;
        traffic.in_flight = traffic.in_flight.saturating_add(1);
        traffic.under_way = traffic.in_flight.saturating_add(waiting);
        traffic.most_under_way = traffic.most_under_way.max(traffic.under_way);
        receipt
    }

    /// Undoes a [`take`](Self::take) whose request was not sent.
    pub fn give_back(&mut self, receipt: Receipt) {
        self.count(receipt, -1);
        if receipt.spared {
            return;
        }
        self.traffic.sent = self.traffic.sent.saturating_sub(1);
        if let Some(case) = &mut self.case {
            case.log.resolve(receipt.number, Word::Silent);
            case.gate.give_back(receipt.at);
            case.pace.give_back(receipt.at);
        }
    }

    /// Counts a request as in flight again, or as no longer so.
    #[inline]
    pub fn count(&mut self, receipt: Receipt, change: i32) {
        if !receipt.spared {
            self.traffic.in_flight = self.traffic.in_flight.saturating_add_signed(change);
        }
    }

    /// Hears what came of a request, and says who is to blame if it was refused.
    #[inline]
    pub fn settle(
        &mut self,
        now: Moment,
        receipt: Receipt,
        ask: &Ask<'_>,
        reply: Reply,
    ) -> Option<Blame> {
        self.traffic.has_accepted |= matches!(reply, Reply::Accepted);
        let Self { traffic, case } = self;
        let mut blame = None;
        if let Reply::Refused(refusal) = reply {
            let case = case.get_or_insert_with(|| Box::new(Case::new(now, traffic, receipt)));
            blame = Some(case.refused(now, traffic, receipt, ask, refusal));
        } else if let Some(case) = case {
            let mut word = Word::Silent;
            if let Reply::Accepted = reply {
                case.routes.accepted(ask.route());
                case.last_success = case.last_success.max(receipt.at);
                word = Word::Accepted;
            }
            if !receipt.spared {
                case.log.resolve(receipt.number, word);
            }
            case.read(now, traffic);
        }
        self.count(receipt, -1);
        blame
    }

    /// The case, where it is not a refusal that calls for one.
    fn case(&mut self, now: Moment) -> &mut Case {
        let receipt = Receipt { number: self.traffic.next, ..Receipt::new(now) };
        self.case.get_or_insert_with(|| Box::new(Case::new(now, &self.traffic, receipt)))
    }

    /// Shuts the gate for every route, on the server's word. Nothing tests it before `until`, unless that
    /// is too far off to wait for.
    pub fn pause(&mut self, now: Moment, sent: Moment, until: Moment, cause: Cause) {
        let case = self.case(now);
        case.last_refusal = now;
        case.gate.pause(now, sent, until, cause, case.log.next());
    }

    /// Forgets what refusals have shown.
    pub fn clear(&mut self) {
        self.case = None;
    }

    /// Since when the gate has been shut, if it is.
    pub fn shut_since(&self) -> Option<Moment> {
        self.case.as_ref()?.gate.shut_since()
    }

    /// When the refusals began for which the gate is shut, and when the last came.
    pub fn shut_by(&self) -> Option<(Moment, Moment)> {
        let gate = &self.case.as_ref()?.gate;
        gate.shut_since().and(gate.run.as_ref()).map(|run| (run.began, run.last_refusal))
    }

    /// The end of the wait for which the gate is shut, if the server has named one and it lasts.
    pub fn paused_until(&self, now: Moment) -> Option<Moment> {
        self.case.as_ref()?.gate.named_end().filter(|end| now < *end)
    }

    /// When the next probe goes, if the gate is shut.
    pub fn next_probe(&self, patience: &Patience) -> Option<Moment> {
        self.case.as_ref()?.gate.next_probe(patience)
    }

    /// Whether the gate is shut for every route, as far as is known.
    pub fn is_shut_for_all(&self) -> bool {
        self.case.as_ref().is_some_and(|case| {
            case.gate.is_stated() || (case.gate.is_wide() && !case.routes.spares_any())
        })
    }

    /// The limit that best explains the last refusal, and whether some routes are spared it.
    pub fn belief(&self, now: Moment) -> Option<(Belief, bool)> {
        let case = self.case.as_ref().filter(|case| !case.is_stale(now))?;
        // Where the gate keeps to a window's count, the pace is left well above the limit.
        let rate = case.gate.opening.belief().or_else(|| case.pace.belief(now));
        let belief =
            if case.met_cap { case.cap.belief().or(rate) } else { rate.or(case.cap.belief()) };
        Some((belief?, case.routes.spares_any()))
    }

    /// The time between requests like this one, under a learned pace and an open gate.
    pub fn gap(&self, now: Moment, ask: &Ask<'_>) -> Option<Duration> {
        let case = self.case.as_ref().filter(|case| !case.is_spared(ask))?;
        let rate = case.pace.rate(now, &self.traffic).filter(|_| case.gate.shut_since().is_none());
        rate.map(|rate| seconds(rate.recip()))
    }

    /// Whether forgetting it would let nobody go who should be held.
    pub fn is_idle(&self, now: Moment) -> bool {
        self.case.as_ref().is_none_or(|case| {
            match (case.gate.shut_since(), case.gate.named_end()) {
                (Some(_), None) => case.is_stale(now),
                _ => case.gate.is_stale(now),
            }
        })
    }
}
