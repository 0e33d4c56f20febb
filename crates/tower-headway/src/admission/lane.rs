//! Requests that wait for the same things, of which only the first is awake.
//!
//! A lane's lock is taken before a gate's, never after.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::queue::{Parked, Waiter};
use super::{Demand, Gate};

/// One sequence for the process, since layers built apart queue at each other's gates.
static TICKETS: AtomicU64 = AtomicU64::new(0);

pub(super) fn draw_ticket() -> u64 {
    TICKETS.fetch_add(1, Ordering::Relaxed)
}

/// A lane's place in a gate's queue. It passes from each head to the next, so that no newcomer
/// slips in between them.
struct Spot {
    gate: Arc<Gate>,
    line: u64,
    demand: Arc<Demand>,
}

#[derive(Default)]
pub(super) struct Lane(Mutex<Members>);

#[derive(Default)]
struct Members {
    by_ticket: BTreeMap<u64, Arc<Waiter>>,
    /// The head's rank: its ticket, or a new one where lanes take turns.
    rank: u64,
    spots: Vec<Spot>,
}

impl Members {
    /// Gives the lane's spots to whoever is now first, or gives them up.
    fn crown(&mut self, takes_turns: bool) {
        let old = self.rank;
        let head = self.by_ticket.first_key_value();
        self.rank =
            head.map_or(old, |(ticket, _)| if takes_turns { draw_ticket() } else { *ticket });
        for Spot { gate, line, demand } in &self.spots {
            gate.with_queue(|queue| {
                if let Some((_, waiter)) = head {
                    queue.park(
                        *line,
                        self.rank,
                        Parked { waiter: waiter.clone(), demand: demand.clone() },
                    );
                }
                if head.is_none() || old != self.rank {
                    queue.unpark(*line, demand.batch, old);
                }
            });
        }
        if head.is_none() {
            self.spots.clear();
        }
    }
}

/// One request's membership of a lane, which ends when it is dropped.
pub(super) struct Seat {
    home: Arc<Gate>,
    id: u64,
    lane: Arc<Lane>,
    ticket: u64,
    takes_turns: bool,
}

impl Seat {
    /// Joins lane `id`, which `home` keeps, unless `max` are in it.
    pub(super) fn join(
        home: &Arc<Gate>,
        id: u64,
        max: usize,
        ticket: u64,
        takes_turns: bool,
        waiter: &Arc<Waiter>,
    ) -> Option<Self> {
        let lane = home.with_queue(|queue| {
            let count = queue.lanes.get(&id).map_or(0, |(_, count)| *count);
            let (lane, count) = (count < max).then(|| queue.lanes.entry(id).or_default())?;
            *count += 1;
            Some(lane.clone())
        })?;
        let mut members = lane.0.lock();
        let leads = members.by_ticket.keys().next().is_none_or(|head| ticket < *head);
        members.by_ticket.insert(ticket, waiter.clone());
        if leads {
            members.crown(takes_turns);
        }
        drop(members);
        Some(Self { home: home.clone(), id, lane, ticket, takes_turns })
    }

    pub(super) fn id(&self) -> u64 {
        self.id
    }

    /// The lane's rank, if this request is its head.
    pub(super) fn rank(&self) -> Option<u64> {
        let members = self.lane.0.lock();
        (members.by_ticket.keys().next() == Some(&self.ticket)).then_some(members.rank)
    }

    /// Takes a place in a line of `gate`. Places at other gates are given up unless `keep` is set.
    pub(super) fn park(&self, gate: &Arc<Gate>, line: u64, demand: &Arc<Demand>, keep: bool) {
        let members = &mut *self.lane.0.lock();
        let Some((_, waiter)) =
            members.by_ticket.first_key_value().filter(|(head, _)| **head == self.ticket)
        else {
            return;
        };
        let rank = members.rank;
        gate.with_queue(|queue| {
            queue.park(line, rank, Parked { waiter: waiter.clone(), demand: demand.clone() });
        });
        members.spots.retain(|spot| {
            let same_gate = Arc::ptr_eq(&spot.gate, gate);
            let kept = keep && !same_gate;
            if !(kept || (same_gate && spot.line == line)) {
                spot.gate.with_queue(|queue| queue.unpark(spot.line, spot.demand.batch, rank));
            }
            kept
        });
        members.spots.push(Spot { gate: gate.clone(), line, demand: demand.clone() });
    }

    /// How many others are in the lane.
    pub(super) fn behind(&self) -> u64 {
        self.lane.0.lock().by_ticket.len().saturating_sub(1) as u64
    }

    /// Whether the lane has a place at `gate`.
    pub(super) fn is_at(&self, gate: &Arc<Gate>) -> bool {
        self.lane.0.lock().spots.iter().any(|spot| Arc::ptr_eq(&spot.gate, gate))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut members = self.lane.0.lock();
        let led = members.by_ticket.keys().next() == Some(&self.ticket);
        members.by_ticket.remove(&self.ticket);
        if led {
            members.crown(self.takes_turns);
            members.by_ticket.values().next().into_iter().for_each(|head| head.wake());
        }
        drop(members);
        self.home.with_queue(|queue| {
            if let Some((_, count)) = queue.lanes.get_mut(&self.id) {
                *count -= 1;
                if *count == 0 {
                    queue.lanes.remove(&self.id);
                }
            }
        });
    }
}
