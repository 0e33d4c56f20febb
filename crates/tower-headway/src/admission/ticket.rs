//! One request's membership of a queue.

use std::sync::Arc;

use http::request::Parts;
use tower_headway_core::Moment;

use super::permit::{Backlog, Permit};
use super::queues::{Entry, Needs, Party, Standing, Waiter};
use super::scheduler::Scheduler;
use crate::digest::digest;
use crate::policy;

/// It leaves the queue when dropped.
pub(super) struct Ticket {
    permit: Arc<Permit>,
    /// `None` until it has asked.
    entry: Option<Entry>,
    party: Party,
    rank: u64,
    deadline: Moment,
    /// `None` for a request that has no limits.
    pub(super) scheduler: Option<Scheduler>,
    has_been_served: bool,
}

impl Ticket {
    pub(super) fn new(permit: &Arc<Permit>, request: &Parts, rank: u64, deadline: Moment) -> Self {
        let scheduler = permit.all_limiters().next().map(|(limiter, _)| limiter.scheduler.clone());
        let mut party = Party::default();
        for permit in permit.chain().filter(|permit| !permit.limiters.is_empty()) {
            let plan = &permit.demand.plan;
            let tenant = policy::tenant(request, &plan.settings.keys);
            party.id = digest((party.id, Arc::as_ptr(plan).addr(), permit.demand.batch, tenant));
            party.has_reserve |= plan.settings.queue.live_reserve > 0.0;
            party.batch |= permit.demand.batch;
            party.takes_turns |= permit.takes_turns || tenant.is_some();
        }
        for (limiter, demand) in permit.all_limiters() {
            limiter.add_waiter(&demand.cost);
            if let Some(scheduler) = &scheduler {
                scheduler.join(&limiter.scheduler);
            }
        }
        Self {
            permit: permit.clone(),
            entry: None,
            party,
            rank,
            deadline,
            scheduler,
            has_been_served: false,
        }
    }

    /// Joins the queue in which the request now belongs, unless it is there, and says where it stands.
    ///
    /// One that has missed a turn queues only with its like, so that the rest need not wait for it: those
    /// that are as late, or that wait for the client of the same `unready` service.
    pub(super) fn ask(&mut self, needs: &Needs, unready: Option<u64>) -> Standing {
        let Some(scheduler) = &self.scheduler else { return Standing::Turn };
        let lines = needs.iter().map(|need| need.line).collect();
        let party = Party { lateness: self.permit.pulse().lateness, ..self.party };
        let queue = digest((party, unready, &lines));
        let entry = Entry { queue, lines, party, rank: self.rank, deadline: self.deadline };
        let left = self.entry.take().filter(|old| old.queue != entry.queue);
        let entry = self.entry.insert(entry);
        scheduler.with(|queues, now| queues.ask(now, entry, self.permit.clone(), left.as_ref()))
    }

    pub(super) fn backlog(&self) -> Backlog {
        let queue = self.scheduler.clone().zip(self.entry.as_ref().map(|entry| entry.queue));
        Box::new(move || {
            let Some((scheduler, queue)) = &queue else { return 0 };
            scheduler.with(|queues, _| queues.length(*queue)).saturating_sub(1) as u64
        })
    }

    /// Passes the turn on, since the request is sent or has gone to pay. It has its rank again if it
    /// next asks.
    pub(super) fn serve(&mut self) {
        let is_served = !std::mem::replace(&mut self.has_been_served, true);
        self.leave(is_served);
    }

    fn leave(&mut self, is_served: bool) {
        if let Some((scheduler, entry)) = self.scheduler.as_ref().zip(self.entry.take()) {
            scheduler.with(|queues, now| queues.leave(now, &entry, is_served));
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.leave(false);
        self.permit.all_limiters().for_each(|(limiter, _)| limiter.remove_waiter());
    }
}
