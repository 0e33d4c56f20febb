//! Holds a key's requests through a pause, a spent window or an outage.
//!
//! While a run lasts, only as many requests are out as would make it improbable. Once it is, the gate is
//! shut, and one probe goes at a time: at the end of the wait that the server names, or else at growing gaps.

use std::ops::Range;
use std::time::Duration;

use super::log::{Entry, Log, Refused, Word};
use super::opening::Opening;
use super::run::{MANY, Run};
use super::strays::Strays;
use super::{Ask, Kind, MOMENT, MOST_ATTEMPTS, Patience, SEVERAL, TOGETHER};
use crate::{Cause, Moment, Verdict};

/// The gap between probes is this part of the run so far, so that its end is found no later than that, and
/// at most a few seconds, which is well within the loop's longest wait.
const PROBE_GAP: (f64, Duration) = (0.35, Duration::from_secs(5));
/// A server can only guess how long it will be unavailable, and most such spells are brief. So the wait that
/// it names is tested twice at this gap, about when the loop would first try again.
const EARLY_PROBE: Duration = Duration::from_millis(700);
/// The longest that a request with no reply holds others up, and the least time between probes of a long wait.
const SECOND: Duration = Duration::from_secs(1);
/// A pause that nobody has run into for this long is forgotten, however long it was to last.
const STALE: Duration = Duration::from_secs(7 * 86_400);

#[derive(Debug)]
pub(super) struct Gate {
    pub(super) run: Option<Run>,
    pub(super) strays: Strays,
    pub(super) opening: Opening,
    shut: Option<Shut>,
    /// When the last request went, and the one before, in case the last is not sent after all.
    sent: [Moment; 2],
}

#[derive(Clone, Copy, Debug)]
struct Shut {
    since: Moment,
    /// Whether it is shut for requests that are unlike the refused ones too.
    for_all: bool,
    stated: Option<Stated>,
}

/// A pause on the server's word, which no request that was already on its way refutes.
#[derive(Clone, Copy, Debug)]
struct Stated {
    cause: Cause,
    until: Moment,
    heard: Moment,
    /// The number of the first request that went after it was heard.
    from: u64,
}

impl Gate {
    pub(super) fn new(accepted: u32) -> Self {
        let (strays, sent) = Default::default();
        Self { run: None, strays, opening: Opening::new(accepted), shut: None, sent }
    }

    fn stated(&self) -> Option<Stated> {
        self.shut?.stated
    }

    pub(super) fn is_stated(&self) -> bool {
        self.stated().is_some()
    }

    fn closure(&self) -> Option<(&Run, Shut)> {
        self.run.as_ref().zip(self.shut)
    }

    /// Whether it is shut for more than a few URLs or bodies.
    pub(super) fn is_wide(&self) -> bool {
        self.closure().is_some_and(|(run, shut)| shut.for_all || run.is_wide())
    }

    pub(super) fn shut_since(&self) -> Option<Moment> {
        Some(self.shut?.since)
    }

    pub(super) fn named_end(&self) -> Option<Moment> {
        let (run, shut) = self.closure()?;
        shut.stated.map(|stated| stated.until).or(run.named_end)
    }

    /// Any other request is unlike the refused ones, and goes as a probe with no wait.
    pub(super) fn holds(&self, ask: &Ask<'_>) -> bool {
        self.closure().is_some_and(|(run, shut)| {
            let is_like = shut.for_all || !run.is_unlike(ask, SEVERAL);
            shut.stated.is_some() || (is_like && (run.witnesses > 0 || ask.record.is_tried()))
        })
    }

    pub(super) fn line(&self, ask: &Ask<'_>) -> u8 {
        match self.closure() {
            None => 0,
            Some(_) if !self.holds(ask) => 1,
            Some((run, shut)) if !shut.for_all && run.is_unlike(ask, MANY) => 2,
            Some(_) => 3 + ask.record.refusals.min(MOST_ATTEMPTS) as u8,
        }
    }

    pub(super) fn next_probe(&self, patience: &Patience) -> Option<Moment> {
        let (run, _) = self.closure()?;
        let (last, so_far) =
            (run.last_refusal.max(self.sent[0]), run.last_refusal.since(run.began));
        let seldom = patience.most.max(SECOND);
        Some(match self.named_end() {
            None => {
                let gap = so_far.mul_f64(PROBE_GAP.0).clamp(MOMENT, PROBE_GAP.1);
                run.last_refusal + gap.max(self.opening.full_until(run).since(run.last_refusal) / 2)
            }
            // Only a person can end it, as by buying credit, and may do so soon or never.
            Some(Moment::NEVER) => last + so_far.clamp(SECOND, seldom),
            Some(end) if end.since(last) > patience.most => end.min(last + seldom),
            Some(end) => end,
        })
    }

    /// The part of a named wait that is only the server's guess.
    pub(super) fn guessed(&self) -> Option<Range<Moment>> {
        let (run, shut) = self.closure().filter(|_| !self.is_stated())?;
        Some(shut.since..run.named_end.filter(|_| run.kind == Some(Kind::Unavailable))?)
    }

    /// When a request may test such a guess. One that could not be repeated after a failure never does.
    fn early_probe(&self, ask: &Ask<'_>, patience: &Patience) -> Option<Moment> {
        let Range { start, end } = self.guessed().filter(|_| ask.target.is_safe())?;
        let at = start.max(self.sent[0]) + EARLY_PROBE;
        let is_worth_it = at + EARLY_PROBE < end && end.since(start) <= patience.most;
        (is_worth_it && at < start + EARLY_PROBE * 3).then_some(at)
    }

    pub(super) fn check(
        &self,
        now: Moment,
        log: &Log,
        ask: &Ask<'_>,
        patience: &Patience,
    ) -> Verdict {
        let unheard = match log.span(self.guessed()) {
            Some((presumed, last)) if log.len() >= self.most_unheard() => {
                Verdict::at(presumed.min(last + SECOND), now)
            }
            _ => Verdict::Go,
        };
        let (Some((run, shut)), Some(probe), true) =
            (self.closure(), self.next_probe(patience), self.holds(ask))
        else {
            return unheard;
        };
        let probe = self.early_probe(ask, patience).unwrap_or(probe);
        let cause = shut.stated.map_or(patience.cause, |stated| stated.cause);
        let gives_up = ask.since.unwrap_or(run.began).max(run.began) + patience.most;
        // The least tried call makes the best probe, so it may go a little sooner. A stated pause needs no test.
        let rank = if self.is_stated() { 0 } else { ask.record.refusals.min(MOST_ATTEMPTS) };
        let turn = Verdict::at(probe + TOGETHER * rank, now).and(unheard);
        match self.named_end() {
            Some(end) if end.since(now) > patience.most => {
                // No guess fails a call of a kind that has not been refused.
                if now >= probe || (!shut.for_all && run.is_unlike(ask, MANY)) {
                    unheard
                } else {
                    Verdict::Refuse(cause, if end == Moment::NEVER { probe } else { end })
                }
            }
            Some(_) if now >= probe => turn,
            Some(_) if run.last_refusal < gives_up => Verdict::Hold(cause, probe),
            Some(end) => Verdict::Refuse(cause, end),
            None if now < gives_up && now < probe => Verdict::Hold(cause, probe.min(gives_up)),
            None if now < gives_up => turn,
            // It may be only the other calls that fail, so none that has waited is given up untried.
            None if ask.since.is_some() && !ask.record.is_tried() => Verdict::Go,
            None if now >= probe && unheard == Verdict::Go => Verdict::Go,
            None => Verdict::Refuse(cause, probe.max(now + MOMENT)),
        }
    }

    fn most_unheard(&self) -> u32 {
        let in_run = match (&self.run, self.shut) {
            (None, _) => u32::MAX,
            (Some(run), None) => self.strays.longest_run().saturating_sub(run.length).max(1),
            (Some(_), Some(_)) => 1,
        };
        in_run.min(self.opening.most_unheard())
    }

    pub(super) fn take(&mut self, now: Moment) {
        self.sent = [now, self.sent[0]];
    }

    pub(super) fn give_back(&mut self, sent: Moment) {
        if self.sent[0] == sent {
            self.sent[0] = self.sent[1];
        }
    }

    /// `sent` is when the request went that brought the pause, and `next` the number of the next to go.
    pub(super) fn pause(
        &mut self,
        now: Moment,
        sent: Moment,
        until: Moment,
        cause: Cause,
        next: u64,
    ) {
        self.run.get_or_insert_with(|| Run::new(now)).last_refusal = now;
        // What a probe hears replaces the wait that it went to test.
        let longer = self.stated().filter(|old| sent <= old.heard && old.until >= until);
        let stated = longer.unwrap_or(Stated { cause, until, heard: now, from: next });
        let since = self.shut_since().unwrap_or(now);
        self.shut = Some(Shut { since, for_all: true, stated: Some(stated) });
    }

    pub(super) fn refused(&mut self, entry: &Entry, refused: &Refused) {
        let is_spent = refused.refusal.kind == Kind::Spent;
        // The quota's own count holds those who draw on it.
        if is_spent && refused.refusal.wait.is_none() {
            return;
        }
        let run = self.run.get_or_insert_with(|| Run::new(entry.sent));
        run.add(entry, refused);
        let is_expected = self.opening.is_spent();
        if let Some(shut) = &mut self.shut {
            shut.stated
                .take_if(|stated| entry.number >= stated.from && refused.returned > stated.heard);
        } else if is_spent
            || is_expected
            || (run.length >= self.strays.longest_run() && run.calls > 1)
        {
            self.shut = Some(Shut { since: refused.returned, for_all: is_expected, stated: None });
        }
    }

    /// Gives the run that this ends, and whether that was a closure: more than chance, and waited out.
    pub(super) fn accepted(&mut self, entry: &Entry) -> Option<(Run, bool)> {
        let refutes = self.stated().is_none_or(|stated| {
            let is_presumed = matches!(entry.word, Word::Pending);
            entry.number >= stated.from && (!is_presumed || entry.sent >= stated.until)
        });
        let ended = self.run.take_if(|_| refutes).map(|run| {
            let shut = self.shut.take();
            if shut.is_some_and(|shut| entry.sent >= shut.since) {
                self.opening.slow_start();
            }
            let was_waited_out = entry.sent >= run.named_end.unwrap_or(run.last_refusal + MOMENT);
            let is_improbable = shut.is_some() || run.length >= self.strays.longest_run();
            let was_closure = was_waited_out && is_improbable && !run.was_in_vain(entry);
            if was_closure {
                self.opening.begin(entry.sent, &run);
            }
            (run, was_closure)
        });
        self.opening.accepted(entry.level);
        self.strays.accepted(matches!(ended, Some((_, false))));
        ended
    }

    /// Whether any wait that the server has named is over, or may be forgotten.
    pub(super) fn is_stale(&self, now: Moment) -> bool {
        let last = self.run.as_ref().map_or(Moment::default(), |run| run.last_refusal);
        self.named_end().is_none_or(|end| now >= end.min(last + STALE))
    }
}
