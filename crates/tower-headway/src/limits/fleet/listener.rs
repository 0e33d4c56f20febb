//! Hears the ledger's calls to those who wait for something that other workers hold.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{self, OwnedMutexGuard};
use tower_headway_core::Moment;
use tower_headway_core::ledger::{Fact, GRACE, Note, Want};

use super::shared::AnyShared;
use super::{Fleet, spawn};
use crate::clock;

#[derive(Default)]
pub(super) struct Listener {
    seats: Mutex<HashMap<u64, Seat>>,
    /// Held by the one task that listens, which runs only while someone waits.
    on_duty: Arc<sync::Mutex<()>>,
}

enum Seat {
    Asleep(AnyShared, String),
    /// A call can overtake the refusal that it answers, so it is remembered for a while.
    Called(Moment),
}

impl Fleet {
    /// Notes that a seat is about to ask, which answers any call to it.
    pub(crate) fn answer_call(&self, seat: u64) {
        let mut seats = self.listener.seats.lock();
        if matches!(seats.get(&seat), Some(Seat::Called(_))) {
            seats.remove(&seat);
        }
    }

    /// Has the ledger's call reopen a limiter that its refusal has closed.
    pub(crate) fn await_call(
        self: &Arc<Self>,
        &Want { seat, ref key, .. }: &Want,
        limiter: &AnyShared,
    ) {
        let before =
            self.listener.seats.lock().insert(seat, Seat::Asleep(limiter.clone(), key.clone()));
        if matches!(before, Some(Seat::Called(_))) {
            limiter.reopen(seat);
        }
        if let Ok(duty) = self.listener.on_duty.clone().try_lock_owned() {
            spawn(self.clone().listen(duty));
        }
    }

    async fn listen(self: Arc<Self>, duty: OwnedMutexGuard<()>) {
        loop {
            match self.ledger.listen(self.worker).await {
                Ok(Some((seat, key))) => self.call(seat, key),
                Ok(None) => {}
                Err(cause) => self.leave(&cause),
            }
            let now = clock::now();
            let (alone, mut seats) = (self.is_alone(now), self.listener.seats.lock());
            seats.retain(|seat, state| match state {
                Seat::Called(at) => now.since(*at) <= self.settings.timeout + GRACE * 2,
                Seat::Asleep(limiter, key) if alone || !limiter.is_waited_for() => {
                    limiter.reopen(*seat);
                    self.tell(vec![Note { key: key.clone(), fact: Fact::Left(*seat) }]);
                    false
                }
                Seat::Asleep(..) => true,
            });
            if alone || seats.is_empty() {
                // Under the lock, so that whoever falls asleep next finds the duty free.
                return drop(duty);
            }
        }
    }

    fn call(self: &Arc<Self>, seat: u64, key: String) {
        let before = self.listener.seats.lock().insert(seat, Seat::Called(clock::now()));
        if let Some(Seat::Asleep(limiter, _)) = before {
            limiter.reopen(seat);
        }
        // Its request may have gone, or be held up by another limit. The next in line is then called.
        let fleet = self.clone();
        spawn(async move {
            tokio::time::sleep(GRACE).await;
            if matches!(fleet.listener.seats.lock().get(&seat), Some(Seat::Called(_))) {
                fleet.tell(vec![Note { key, fact: Fact::Left(seat) }]);
            }
        });
    }
}
