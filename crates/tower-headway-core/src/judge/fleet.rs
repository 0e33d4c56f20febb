//! What a judge hears from the other workers of a fleet, and tells them.
//!
//! Each worker counts the others' acceptances as its own, so what it learns is the whole fleet's pace. The
//! one that revises the pace passes it on, and the others take it over.

use std::time::Duration;

use super::pace::Curve;
use super::{IDLE, Judge, Kind};
use crate::Moment;

/// What the workers have in common of one key.
#[derive(Clone, Copy, Debug)]
pub struct Lessons {
    /// Tells this record from an earlier one.
    pub born: u64,
    /// How long ago it began.
    pub age: Duration,
    /// How many requests of the other workers have been accepted.
    pub others: u64,
    /// Counts the findings. It is zero if the last was this worker's own.
    pub edition: u64,
    /// The last finding, and how long ago it was made.
    pub finding: Option<(Finding, Duration)>,
}

/// A pace that a worker has learned.
#[derive(Clone, Copy, Debug)]
pub struct Finding {
    /// The route of the request that showed it.
    pub route: u64,
    /// In requests a second.
    pub limit: f64,
    /// The seconds for which it is kept to, before more is tried.
    pub period: f64,
}

/// What one worker has to tell the others.
#[derive(Clone, Copy, Debug, Default)]
pub struct News {
    /// If it has been refused: how many of its requests have lately been accepted.
    pub refused: Option<u32>,
    /// If it has revised the pace: the new one, or `None` if refusals show none.
    pub found: Option<Option<Finding>>,
}

/// How much of the lessons a judge has heard, and what it has yet to tell.
#[derive(Debug, Default)]
pub(super) struct Heard {
    born: u64,
    others: u64,
    edition: u64,
    at: Moment,
    pub(super) has_finding: bool,
    has_refusal: bool,
    refusals: u32,
}

impl Heard {
    pub(super) fn refused(&mut self, kind: Kind) {
        self.has_refusal |= kind.may_be_a_limit();
        self.refusals = self.refusals.saturating_add(1);
    }
}

impl Judge {
    /// Hears what the other workers know.
    pub fn hear(&mut self, now: Moment, lessons: &Lessons) {
        if self.is_calm() && lessons.finding.is_none() {
            return;
        }
        let callers = self.traffic.most_under_way;
        let case = self.case(now);
        let heard = &mut case.fleet;
        if heard.born != lessons.born {
            let (born, at) = (lessons.born, now - lessons.age);
            *heard = Heard { born, at, others: 0, edition: 0, ..*heard };
        }
        // After a silence, there is no telling when they were sent.
        if now.since(heard.at) <= IDLE {
            case.pace.goodput.note_others(lessons.others.saturating_sub(heard.others));
        }
        (heard.others, heard.at) = (lessons.others.max(heard.others), now);
        if lessons.edition > heard.edition {
            (heard.edition, heard.has_finding) = (lessons.edition, false);
            let is_sound = |figure: f64| figure.is_normal() && figure > 0.0;
            let curve = |(Finding { limit, period, .. }, age)| {
                (is_sound(limit) && is_sound(period)).then(|| Curve {
                    limit,
                    period,
                    since: now - age,
                })
            };
            case.pace.adopt(lessons.finding.and_then(curve), callers);
        }
    }

    /// What it has learned since it was last asked. `route` is that of the request in hand.
    pub fn take_news(&mut self, route: u64) -> News {
        let Some(case) = &mut self.case else { return News::default() };
        let finding = |Curve { limit, period, .. }| Finding { route, limit, period };
        let accepted = self.traffic.sent.saturating_sub(case.fleet.refusals);
        News {
            refused: std::mem::take(&mut case.fleet.has_refusal).then_some(accepted),
            found: std::mem::take(&mut case.fleet.has_finding)
                .then(|| case.pace.curve.map(finding)),
        }
    }
}
