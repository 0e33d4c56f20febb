//! What the refusals on one key have shown, and whom each is about.

use std::time::Duration;

use super::cap::Cap;
use super::gate::Gate;
use super::log::{Entry, Log, Refused, Word};
use super::pace::Pace;
use super::routes::Routes;
use super::run::Run;
use super::{
    Ask, Blame, Kind, MEMORY, MOST_ATTEMPTS, Patience, Refusal, Traffic, USUAL_ATTEMPTS, fleet,
};
use crate::{Moment, Receipt, Verdict};

/// The strikes that are put down to bad luck where there is a limit, since some call has to meet it.
const BAD_LUCK: u32 = 2;

#[derive(Debug)]
pub(super) struct Case {
    pub(super) log: Log,
    pub(super) gate: Gate,
    pub(super) routes: Routes,
    pub(super) cap: Cap,
    pub(super) pace: Pace,
    pub(super) fleet: fleet::Heard,
    pub(super) last_refusal: Moment,
    /// Whether the cap explained the last refusal.
    pub(super) met_cap: bool,
    /// When the last request went that was accepted, and the last such retry.
    last_accepted: Moment,
    last_retry_accepted: Moment,
    /// When the last went whose reply has said so.
    pub(super) last_success: Moment,
}

impl Case {
    /// `receipt` is that of a request in flight, which the log must still take in.
    pub(super) fn new(now: Moment, traffic: &Traffic, receipt: Receipt) -> Self {
        let log = Log::resume(traffic, receipt);
        Self {
            gate: Gate::new(traffic.sent.saturating_sub(log.len())),
            log,
            routes: Routes::default(),
            cap: Cap::default(),
            pace: Pace::new(traffic.most_under_way),
            fleet: fleet::Heard::default(),
            last_refusal: now,
            met_cap: false,
            last_accepted: Moment::default(),
            last_retry_accepted: Moment::default(),
            last_success: Moment::default(),
        }
    }

    pub(super) fn is_stale(&self, now: Moment) -> bool {
        now >= self.last_refusal + MEMORY
            && self.gate.is_stale(now)
            && self.pace.belief(now).is_none()
    }

    pub(super) fn is_spared(&self, ask: &Ask<'_>) -> bool {
        !self.gate.is_stated() && self.routes.is_spared(ask.route())
    }

    pub(super) fn check(
        &self,
        now: Moment,
        traffic: &Traffic,
        ask: &Ask<'_>,
        patience: &Patience,
    ) -> Verdict {
        if self.is_spared(ask) {
            return Verdict::Go;
        }
        let gate = self.gate.check(now, &self.log, ask, patience);
        if !patience.adaptive || self.gate.shut_since().is_some() {
            return gate;
        }
        // Before its last attempts a call is left room, so that a limit cannot pass for a locked record.
        let paced = self.pace.opens(now, ask.record.strikes.saturating_sub(BAD_LUCK).min(BAD_LUCK));
        gate.and(Verdict::at(self.cap.opens(traffic).max(paced), now))
    }

    pub(super) fn take(&mut self, now: Moment, traffic: &Traffic, ask: &Ask<'_>) {
        self.log.push(now, traffic.in_flight, ask.record.is_tried());
        self.gate.take(now);
        self.pace.take(now, traffic);
    }

    pub(super) fn refused(
        &mut self,
        now: Moment,
        traffic: &mut Traffic,
        receipt: Receipt,
        ask: &Ask<'_>,
        refusal: Refusal,
    ) -> Blame {
        self.log.note_refusal_time(now.since(receipt.at));
        self.last_refusal = now;
        // However slow this refusal was, it is not to count as accepted, now or from an earlier reading.
        self.read(now.min(receipt.at + self.log.reaction() - Duration::from_nanos(1)), traffic);
        for last in [&mut self.last_accepted, &mut self.last_retry_accepted] {
            if *last == receipt.at {
                *last = self.last_success.min(*last);
            }
        }

        let (record, kind) = (ask.record, refusal.kind);
        self.fleet.refused(kind);
        let since = |sent: Moment| record.last_refused.is_some_and(|refused| refused <= sent);
        let is_passed_over =
            kind != Kind::Spent && (record.strikes > 0 || since(self.last_accepted));
        // Under a limit, other refused calls get through in the end. Locked records never do.
        let has_relented = since(self.last_retry_accepted);
        let has_limit =
            has_relented || self.cap.belief().is_some() || self.pace.belief(now).is_some();
        let bad_luck = if has_limit { BAD_LUCK } else { 0 };
        // One witness clears no suspect: it may be the last of the callers to meet a locked record.
        let is_clear =
            !self.gate.is_stated() && self.gate.run.as_ref().is_none_or(|run| run.witnesses <= 1);
        let is_strike = is_passed_over && is_clear;
        let is_own = kind == Kind::Locked || (is_strike && record.strikes >= bad_luck);
        let word = if is_own {
            Word::Own { returned: now }
        } else {
            self.routes.refused(ask.route());
            Word::Refused(Refused {
                refusal,
                returned: now,
                before: record.last_refused,
                is_passed_over,
                is_witness: !is_passed_over || (has_relented && record.strikes < bad_luck),
                route: ask.route(),
                target: ask.digest(),
            })
        };
        self.log.refuse(receipt, word);
        self.read(now, traffic);

        let run = self.gate.run.as_ref();
        let is_held = self.gate.is_stated()
            || (self.gate.holds(ask) && record.strikes == 0 && run.is_some_and(Run::is_of_the_key));
        let is_hopeless = (traffic.locks_records && run.is_none_or(|run| run.calls <= 1))
            || (kind == Kind::Failure && !traffic.has_accepted);
        let is_capped = self.cap.explains(receipt.level);
        if kind == Kind::Locked {
            // Calls that lock each other out get through one by one.
            Blame::Call { attempts: MOST_ATTEMPTS }
        } else if is_own || (is_strike && !is_capped) {
            Blame::Call { attempts: (self.gate.strays.attempts() + bad_luck).min(MOST_ATTEMPTS) }
        } else if kind == Kind::Spent || is_held || is_capped {
            Blame::Key
        } else if is_hopeless && !self.gate.holds(ask) {
            Blame::Call { attempts: USUAL_ATTEMPTS }
        } else {
            Blame::Unknown { since: run.map_or(now, |run| run.began) }
        }
    }

    /// Acts on the replies that are next in the order of sending.
    pub(super) fn read(&mut self, now: Moment, traffic: &mut Traffic) {
        while let Some(entry) = self.log.read(now, self.gate.guessed()) {
            match &entry.word {
                Word::Pending | Word::Accepted => self.accepted(&entry, traffic),
                Word::Refused(refused) => {
                    let may_be_a_limit = refused.refusal.kind.may_be_a_limit();
                    self.met_cap = may_be_a_limit && self.cap.refused(entry.level);
                    if !self.met_cap {
                        self.gate.refused(&entry, refused);
                        if may_be_a_limit && refused.refusal.wait.is_none() {
                            self.pace.skip_turn(now, traffic);
                        }
                    }
                }
                Word::Own { .. } | Word::Silent => {}
            }
        }
    }

    fn accepted(&mut self, entry: &Entry, traffic: &mut Traffic) {
        self.last_accepted = self.last_accepted.max(entry.sent);
        if entry.is_retry {
            self.last_retry_accepted = entry.sent;
        }
        if let Some((run, was_closure)) = self.gate.accepted(entry) {
            if run.length >= USUAL_ATTEMPTS {
                traffic.locks_records = run.was_in_vain(entry);
            }
            if !run.was_in_vain(entry) {
                self.fleet.has_finding |=
                    self.pace.reopened(entry.sent, &run, was_closure, traffic);
            }
        }
        self.cap.accepted(entry.level);
        self.pace.accepted(entry.sent);
    }
}
