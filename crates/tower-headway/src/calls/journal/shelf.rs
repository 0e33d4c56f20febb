use std::sync::Arc;
use std::time::Duration;

use tower::BoxError;

use super::flights::Flights;
use super::record::{Head, Record, State, now};
use super::{Entry, MemoryStore, Store};
use crate::policy::{JournalSettings, Settings};
use crate::{Error, ErrorKind, Policy};

/// A store, seen as records.
#[derive(Clone)]
pub(crate) struct Shelf {
    pub(crate) store: Arc<dyn Store>,
    /// How long the record of an applied write lasts.
    pub(crate) keep_for: Duration,
    pub(super) flights: Flights,
}

/// What the store has for an id.
#[derive(Clone, Default)]
pub(super) struct Found {
    pub(super) revision: Option<u64>,
    /// `None` also for a record that has expired, but that the store has not dropped yet.
    pub(super) record: Option<Record>,
}

pub(super) fn failed(cause: BoxError) -> Error {
    Error::new(ErrorKind::StoreFailed, format!("the journal's store failed: {cause}"))
        .with_source(cause)
}

impl Shelf {
    /// The store that a policy asks for. That of the policy before is kept if it is the same.
    pub(crate) fn open(policy: &Policy, before: Option<(&Policy, &Self)>) -> Option<Self> {
        let JournalSettings { sqlite, shared, memory, keep_for, .. } = &policy.base().journal;
        let same = |old: &Policy| {
            let Settings { hooks, journal, .. } = &**old.base();
            hooks.store.is_none()
                && (&journal.sqlite, journal.shared) == (sqlite, *shared)
                && journal.memory.is_some() == memory.is_some()
                && (!shared || old.shared() == policy.shared())
        };
        let store: Arc<dyn Store> = match (&policy.base().hooks.store, before, sqlite) {
            (Some(given), ..) => given.0.clone(),
            (None, Some((old, shelf)), _) if same(old) => shelf.store.clone(),
            #[cfg(feature = "sqlite")]
            (.., Some(path)) => Arc::new(super::SqliteStore::new(path)),
            #[cfg(feature = "redis")]
            _ if *shared => {
                Arc::new(tower_headway_redis::RedisStore::new(policy.shared().open()?.ok()?))
            }
            _ => Arc::new(MemoryStore::new((*memory)? as usize)),
        };
        let flights = before.map(|(_, shelf)| shelf.flights.clone()).unwrap_or_default();
        Some(Self { store, keep_for: *keep_for, flights })
    }

    pub(super) async fn get(&self, id: &str) -> Result<Found, Error> {
        let Some(entry) = self.store.get(id).await.map_err(failed)? else {
            return Ok(Found::default());
        };
        let record = Record::decode(entry.bytes()).map_err(failed)?;
        let expired = matches!(record.state, State::Applied { expires, .. } if expires <= now());
        Ok(Found { revision: Some(entry.revision()), record: (!expired).then_some(record) })
    }

    /// Puts `record` in the place of the revision `expected`. Returns the new revision, which is
    /// `None` for a deletion, or nothing if someone else has changed the record.
    pub(super) async fn swap(
        &self,
        id: &str,
        expected: Option<u64>,
        record: Option<&Record>,
    ) -> Result<Option<Option<u64>>, Error> {
        let entry = record
            .map(|record| record.encode().map(|bytes| Entry::new(rand::random(), bytes)))
            .transpose()
            .map_err(failed)?;
        let revision = entry.as_ref().map(Entry::revision);
        let keep_for = record
            .is_some_and(|record| matches!(record.state, State::Applied { .. }))
            .then_some(self.keep_for);
        Ok(self
            .store
            .swap(id, expected, entry, keep_for)
            .await
            .map_err(failed)?
            .then_some(revision))
    }

    pub(super) fn applied(&self, answer: Option<Head>) -> State {
        State::Applied {
            answer,
            expires: now().saturating_add(self.keep_for.as_millis().try_into().unwrap_or(u64::MAX)),
        }
    }
}
