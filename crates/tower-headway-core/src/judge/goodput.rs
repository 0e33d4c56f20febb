//! What the server accepts between the moments at which it is full.

use std::collections::VecDeque;

use super::run::Run;
use super::{IDLE, MINUTE, MOMENT, SAMPLE, SEVERAL, TOGETHER};
use crate::Moment;

/// Beyond this many moments, some from the middle of a sample are dropped.
const MOST_MARKS: usize = 64;

/// A fair sample has two windows. Those are measured by their waits, which fall a little short.
pub(super) const TWO_WINDOWS: f64 = 1.8;

/// The totals at a moment when the server was full.
#[derive(Clone, Copy, Debug, Default)]
struct Mark {
    at: Moment,
    accepted: f64,
    /// The part of that which other workers of a fleet have sent.
    others: f64,
    refused: f64,
    /// The seconds for which the gate has been shut.
    shut: f64,
    /// The seconds for which we are likely to have waited although the server had room.
    wasted: f64,
}

impl Mark {
    /// The fleet's acceptances for each of our own. We see only our own refusals and waits: the others meet
    /// as many refusals, and use the room that we leave.
    fn workers_since(&self, from: &Self) -> f64 {
        let accepted = self.accepted - from.accepted;
        (accepted / (accepted - (self.others - from.others)).max(1.0)).max(1.0)
    }
}

/// The time between two such moments.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sample {
    pub(super) began: Moment,
    pub(super) accepted: f64,
    pub(super) refused: f64,
    pub(super) seconds: f64,
    /// The acceptances a second.
    pub(super) rate: f64,
    /// The seconds in it for which the gate was shut.
    pub(super) shut: f64,
    /// The seconds, and the acceptances, since the measurement began.
    pub(super) age: f64,
    pub(super) evidence: f64,
}

#[derive(Debug, Default)]
pub(super) struct Goodput {
    totals: Mark,
    /// The first mark of the measurement, and its latest ones.
    origin: Mark,
    marks: VecDeque<Mark>,
    /// The longest that the server has stayed full, in seconds. Its window is no shorter.
    window: f64,
    /// The usual seconds between two acceptances with no refusal between them, and when the last went.
    usual_gap: Option<f64>,
    last_accepted: Option<Moment>,
}

impl Goodput {
    pub(super) fn window(&self) -> f64 {
        self.window
    }

    pub(super) fn workers(&self) -> f64 {
        self.totals.workers_since(&self.origin)
    }

    /// How many requests a second go while none is refused.
    pub(super) fn sending(&self) -> Option<f64> {
        self.usual_gap.map(f64::recip)
    }

    pub(super) fn restart(&mut self) {
        self.marks.clear();
    }

    pub(super) fn accepted(&mut self, sent: Moment) {
        self.totals.accepted += 1.0;
        self.note_gap(sent);
        self.last_accepted = Some(sent);
    }

    pub(super) fn note_others(&mut self, accepted: u64) {
        self.totals.accepted += accepted as f64;
        self.totals.others += accepted as f64;
    }

    pub(super) fn refused(&mut self, run: &Run, count: f64) {
        self.totals.refused += count;
        self.note_gap(run.began);
        self.last_accepted = None;
    }

    /// A time in which we had nothing to send, or the server was down, measures nothing.
    fn note_gap(&mut self, sent: Moment) {
        let Some(last) = self.last_accepted else { return };
        let gap = sent.since(last).as_secs_f64();
        let usual = self.usual_gap.get_or_insert(gap);
        let most = (*usual * SAMPLE / 2.0).max(self.window).max(2.0);
        *usual += (gap.min(most) - *usual) / self.totals.accepted.min(SAMPLE / 2.0);
        if gap > most {
            self.restart();
        }
    }

    /// Notes that the server was full during `run`, and has accepted a request that went `at` this moment.
    /// Gives the latest sample, if there is enough of one.
    pub(super) fn mark(&mut self, at: Moment, run: &Run, was_shut: bool) -> Option<Sample> {
        let (full, unsure) = (run.full_for(), at.since(run.full_until));
        let has_waited = was_shut || run.named_end.is_some();
        let wasted = if has_waited { unsure.as_secs_f64() / 2.0 } else { 0.0 };
        self.totals.wasted += wasted;
        self.totals.shut += if was_shut { full.as_secs_f64() + wasted } else { 0.0 };
        self.window = self.window.max(full.min(MINUTE).as_secs_f64());
        let mark = Mark { at, ..self.totals };

        // Requests that leave together arrive in any order, which breaks one run into several.
        let is_same_run = self.marks.len() == 1 && run.began <= self.marks.front()?.at + TOGETHER;
        if is_same_run || unsure > IDLE + full {
            self.restart();
        }
        if self.marks.is_empty() {
            self.origin = Mark { at: at - full, ..mark };
        }
        let is_enough = |from: &Mark| {
            mark.accepted - from.accepted >= SAMPLE
                && at.since(from.at).as_secs_f64() >= TWO_WINDOWS * self.window
        };
        while self.marks.len() > 2 && self.marks.get(1).is_some_and(is_enough) {
            self.marks.pop_front();
        }
        if self.marks.len() >= MOST_MARKS {
            self.marks.remove(MOST_MARKS / 2);
        }
        self.marks.push_back(mark);
        self.sample()
    }

    fn sample(&self) -> Option<Sample> {
        let (from, to) = (self.marks.front()?, self.marks.back()?);
        let (accepted, span) = (to.accepted - from.accepted, to.at.since(from.at));
        let seconds = span.as_secs_f64();
        let workers = to.workers_since(from);
        let wasted = (to.wasted - from.wasted) / workers;
        let sample = Sample {
            began: from.at,
            accepted,
            refused: (to.refused - from.refused) * workers,
            seconds,
            rate: accepted / (seconds - wasted).max(TOGETHER.as_secs_f64()),
            shut: (to.shut - from.shut) / workers,
            age: to.at.since(self.origin.at).as_secs_f64(),
            evidence: to.accepted - self.origin.accepted,
        };
        (accepted >= SEVERAL as f64 && span >= MOMENT).then_some(sample)
    }
}
