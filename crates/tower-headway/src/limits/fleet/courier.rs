//! Carries notes to the ledger, in order and in batches, and renews what is held.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{self, Notify, OwnedMutexGuard};
use tower_headway_core::Moment;
use tower_headway_core::ledger::{Fact, Hold, Kind, Note, Want};

use super::{Fleet, LOOK_EVERY, spawn};
use crate::clock;

/// The most notes in one batch, and the most that are kept through an outage.
const BATCH: usize = 1024;

#[derive(Default)]
pub(super) struct Courier {
    bag: Mutex<Bag>,
    news: Notify,
    /// Held by the one task that carries, which runs only while there is work.
    on_duty: Arc<sync::Mutex<()>>,
}

#[derive(Default)]
struct Bag {
    notes: Vec<Note>,
    /// The note that renews each hold, by its id.
    held: HashMap<u64, Note>,
    renew_at: Moment,
}

/// A request's hold on a shared limit, which dropping frees.
pub(crate) struct Holding {
    fleet: Arc<Fleet>,
    kind: Kind,
    /// `None` once it is known that the ledger has nothing to free.
    held: Option<(String, Hold)>,
}

impl Holding {
    /// Gives `want` a hold, if it is of that kind. This comes before asking, so that a request which
    /// is dropped meanwhile frees what it may have been granted.
    pub(crate) fn of(fleet: &Arc<Fleet>, want: &mut Want) -> Option<Self> {
        let hold = || Hold { id: rand::random(), cost: want.cost, life: fleet.settings.slot_lease };
        want.hold = want.kind.is_held().then(hold);
        let held = Some((want.key.clone(), want.hold?));
        Some(Self { fleet: fleet.clone(), kind: want.kind, held })
    }

    pub(crate) fn granted(&self) {
        let Some((key, hold)) = self.held.clone() else { return };
        let mut bag = self.fleet.courier.bag.lock();
        if bag.held.is_empty() {
            bag.renew_at = clock::now() + hold.life / 3;
        }
        bag.held.insert(hold.id, Note { key, fact: Fact::Held(self.kind, hold) });
        drop(bag);
        self.fleet.dispatch();
    }

    pub(crate) fn refused(mut self) {
        self.held = None;
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        if let Some((key, hold)) = self.held.take() {
            self.fleet.courier.bag.lock().held.remove(&hold.id);
            self.fleet.tell(vec![Note { key, fact: Fact::Freed(hold) }]);
        }
    }
}

impl Fleet {
    pub(crate) fn tell(self: &Arc<Self>, notes: Vec<Note>) {
        if !notes.is_empty() {
            self.courier.bag.lock().notes.extend(notes);
            self.courier.news.notify_one();
            self.dispatch();
        }
    }

    /// Tells a ledger that is back of everything that is in flight.
    pub(super) fn renew_holds(self: &Arc<Self>) {
        self.courier.bag.lock().renew_at = Moment::default();
        self.courier.news.notify_one();
        self.dispatch();
    }

    fn dispatch(self: &Arc<Self>) {
        if let Ok(duty) = self.courier.on_duty.clone().try_lock_owned() {
            spawn(self.clone().carry(duty));
        }
    }

    async fn carry(self: Arc<Self>, duty: OwnedMutexGuard<()>) {
        loop {
            let now = clock::now();
            let alone = self.is_alone(now);
            let (batch, wake_at) = {
                let mut bag = self.courier.bag.lock();
                let batch = if alone { bag.hold_back() } else { bag.next_batch(now, &self) };
                if batch.is_empty() && bag.held.is_empty() {
                    // Under the lock, so that whoever adds a note next finds the duty free.
                    return drop(duty);
                }
                (batch, if alone { now + LOOK_EVERY } else { bag.renew_at })
            };
            if batch.is_empty() {
                clock::until(wake_at, self.courier.news.notified()).await;
            } else if let Err(cause) = self.ledger.tell(now, &batch).await {
                self.courier.bag.lock().notes.splice(..0, batch);
                self.leave(&cause);
            }
        }
    }
}

impl Bag {
    fn next_batch(&mut self, now: Moment, fleet: &Fleet) -> Vec<Note> {
        if now >= self.renew_at {
            self.renew_at = now + fleet.settings.slot_lease / 3;
            self.notes.extend(self.held.values().cloned());
        }
        self.notes.drain(..self.notes.len().min(BATCH)).collect()
    }

    /// Keeps, for the ledger's return, only what will not be stale by then.
    fn hold_back(&mut self) -> Vec<Note> {
        self.notes.retain(|note| {
            matches!(note.fact, Fact::Freed(_) | Fact::Left(_) | Fact::Paused { .. })
        });
        self.notes.truncate(BATCH);
        Vec::new()
    }
}
