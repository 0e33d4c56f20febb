//! Every gate that a waiting request claims, and its place at the one that blocks it.

use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use smallvec::SmallVec;
use tower_headway_core::{Moment, Verdict};

use super::gate::Sight;
use super::lane::Seat;
use super::queue::{Standing, Waiter};
use super::{Demand, Gate, Pass, refusal};
use crate::Error;
use crate::key::{self, digest};

/// After this many moves between gates, a request is being overtaken at each in turn.
const BOUNCES: u32 = 2;

/// Every gate that a request claims, in this layer and those above.
#[derive(Default)]
pub(super) struct Claims {
    gates: SmallVec<[(Arc<Gate>, Arc<Demand>); 3]>,
    /// With the gates and their lines, what requests in one lane have in common.
    party: u64,
    pub(super) takes_turns: bool,
}

/// A request's subscription to bad news from all its gates.
pub(super) struct Watch(Vec<Arc<Gate>>, u64);

impl Drop for Watch {
    fn drop(&mut self) {
        self.0
            .iter()
            .for_each(|gate| drop(gate.with_queue(|queue| queue.watchers.remove(&self.1))));
    }
}

/// Where a lane's head has taken its place, and since when.
pub(super) struct Place {
    claim: usize,
    line: u64,
    since: Moment,
    moves: u32,
    /// Until when it keeps the places that it had before.
    keeps_until: Moment,
}

impl Claims {
    pub(super) fn add(&mut self, pass: &Pass, request: &Parts) {
        let demand = Arc::new(pass.demand.clone());
        let tenant = key::tenant(request, &demand.plan.settings.keys);
        self.party = digest((self.party, Arc::as_ptr(&demand.plan).addr(), demand.batch, tenant));
        self.takes_turns |= pass.takes_turns || tenant.is_some();
        self.gates.extend(pass.claims.iter().map(|claim| (claim.gate.clone(), demand.clone())));
    }

    /// The gate that keeps the request's lane.
    pub(super) fn home(&self) -> Option<&Arc<Gate>> {
        self.gates.last().map(|(gate, _)| gate)
    }

    /// The gate that blocks the request for longest, and when it has room.
    pub(super) fn obstacle(&self, sights: &[Sight], now: Moment) -> Option<(&Gate, Moment)> {
        let blocking = self.gates.iter().zip(sights).filter(|(_, sight)| !sight.admits());
        blocking
            .map(|((gate, _), sight)| (&**gate, sight.opens(now)))
            .max_by_key(|(_, opens)| *opens)
    }

    /// What each gate says, or the refusal of one.
    pub(super) fn look(
        &self,
        now: Moment,
        standing: Standing<'_>,
        deadline: Moment,
    ) -> Result<SmallVec<[Sight; 4]>, Error> {
        let mut sights = SmallVec::new();
        for (gate, demand) in &self.gates {
            let sight = gate.look(now, demand, standing);
            refusal::of(sight.verdict, gate, demand, now, deadline).map_or(Ok(()), Err)?;
            sights.push(sight);
        }
        Ok(sights)
    }

    pub(super) fn lane(&self, sights: &[Sight]) -> u64 {
        let gates = self.gates.iter().zip(sights);
        gates.fold(self.party, |id, ((gate, _), sight)| {
            digest((id, Arc::as_ptr(gate).addr(), sight.line))
        })
    }

    pub(super) fn watch(&self, ticket: u64, waiter: &Arc<Waiter>) -> Watch {
        let gates: Vec<_> = self.gates.iter().map(|(gate, _)| gate.clone()).collect();
        gates.iter().for_each(|gate| {
            drop(gate.with_queue(|queue| queue.watchers.insert(ticket, waiter.clone())));
        });
        Watch(gates, ticket)
    }

    /// Takes a place at a gate that blocks the request. Returns when to look again, which is at once
    /// after a move: the gate may have opened just before it could see us.
    pub(super) fn park(
        &self,
        seat: &Seat,
        sights: &[Sight],
        place: &mut Option<Place>,
        now: Moment,
    ) -> Option<Moment> {
        let blocking =
            self.gates.iter().zip(sights).enumerate().filter(|(_, (_, sight))| !sight.admits());
        let here = |claim| place.as_ref().is_some_and(|place| place.claim == claim);
        let (claim, ((gate, demand), sight)) =
            blocking.max_by_key(|(claim, ((gate, _), sight))| {
                (here(*claim), seat.is_at(gate), sight.opens(now))
            })?;
        let opens = sight.opens(now);
        if let Some(place) = place
            .as_mut()
            .filter(|place| place.claim == claim && place.line == sight.line && seat.is_at(gate))
        {
            if now >= place.keeps_until {
                place.keeps_until = Moment::NEVER;
                seat.park(gate, sight.line, demand, false);
            }
            return Some(place.keeps_until.min(if sight.first { opens } else { Moment::NEVER }));
        }
        // Two busy limits may never have room at the same moment. So one who has been sent back and
        // forth keeps the turn that it has waited for, if the other wait is known and no longer.
        let (moves, waited) =
            place.as_ref().map_or((0, Duration::ZERO), |old| (old.moves + 1, now.since(old.since)));
        let keep = moves >= BOUNCES && sight.verdict != Verdict::Go && opens <= now + waited;
        seat.park(gate, sight.line, demand, keep);
        let keeps_until = if keep { now + waited * 2 } else { Moment::NEVER };
        *place = Some(Place { claim, line: sight.line, since: now, moves, keeps_until });
        Some(now)
    }
}
