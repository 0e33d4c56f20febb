use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::BoxFuture;
use tokio::sync::Mutex;

use super::record::{self, Record, State};
use super::shelf::{Found, Shelf};
use crate::admission::{self, Intent as _};
use crate::{Error, ErrorKind};

/// A write's intent, as a record in the journal's store.
#[derive(Clone)]
pub(super) struct Intent(Arc<Shared>);

struct Shared {
    shelf: Shelf,
    id: String,
    record: Record,
    /// What withdrawing puts back.
    before: Option<Record>,
    /// The revision that we last saw or wrote. Held across each change, which keeps them in order.
    revision: Mutex<Option<u64>>,
    /// Whether the store has the intent, or is being given it.
    standing: AtomicBool,
    may_have_been_applied: AtomicBool,
    /// Whether another process changed the record before we could.
    overtaken: AtomicBool,
}

impl Intent {
    pub(super) fn new(
        shelf: Shelf,
        id: String,
        record: Record,
        found: Found,
        in_doubt: bool,
    ) -> Self {
        let (standing, overtaken) = Default::default();
        let (before, revision) = (found.record, Mutex::new(found.revision));
        Self(Arc::new(Shared {
            shelf,
            id,
            record,
            before,
            revision,
            standing,
            may_have_been_applied: in_doubt.into(),
            overtaken,
        }))
    }

    pub(super) fn was_overtaken(&self) -> bool {
        self.0.overtaken.load(Ordering::SeqCst)
    }

    /// Shows other processes that the write is still in progress, and was not cut off.
    pub(super) async fn renew(&self) {
        let mut revision = self.0.revision.lock().await;
        if self.is_standing() {
            let _ = self.write(&mut revision, Some(&self.fresh())).await;
        }
    }

    /// Replaces the intent with how the write ended.
    pub(super) async fn conclude(&self, record: &Record) -> Result<(), Error> {
        let mut revision = self.0.revision.lock().await;
        let applied = matches!(record.state, State::Applied { .. });
        // Another process may have declared it in doubt meanwhile. A success is better knowledge.
        while !self.write(&mut revision, Some(record)).await? && applied {
            *revision = self.0.shelf.get(&self.0.id).await?.revision;
        }
        self.0.standing.store(false, Ordering::SeqCst);
        Ok(())
    }

    fn fresh(&self) -> Record {
        let mut fresh = self.0.record.clone();
        fresh.at = record::now();
        fresh
    }

    async fn write(
        &self,
        revision: &mut Option<u64>,
        record: Option<&Record>,
    ) -> Result<bool, Error> {
        let written = self.0.shelf.swap(&self.0.id, *revision, record).await?;
        *revision = written.unwrap_or(*revision);
        Ok(written.is_some())
    }
}

impl admission::Intent for Intent {
    fn is_standing(&self) -> bool {
        self.0.standing.load(Ordering::SeqCst)
    }

    fn may_have_been_applied(&self) -> bool {
        self.0.may_have_been_applied.load(Ordering::SeqCst)
    }

    fn pin(&self) {
        self.0.may_have_been_applied.store(true, Ordering::SeqCst);
    }

    fn declare(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async {
            let mut revision = self.0.revision.lock().await;
            self.0.standing.store(true, Ordering::SeqCst);
            let written = self.write(&mut revision, Some(&self.fresh())).await;
            self.0.standing.store(matches!(written, Ok(true)), Ordering::SeqCst);
            self.0.overtaken.store(matches!(written, Ok(false)), Ordering::SeqCst);
            written?.then_some(()).ok_or_else(|| {
                Error::new(ErrorKind::InDoubt, "another process has taken over this write")
            })
        })
    }

    /// If the store fails, the intent may stay, which errs on the side of doubt.
    fn withdraw(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            let mut revision = self.0.revision.lock().await;
            if self.is_withdrawable() {
                let _ = self.write(&mut revision, self.0.before.as_ref()).await;
                self.0.standing.store(false, Ordering::SeqCst);
            }
        })
    }
}
