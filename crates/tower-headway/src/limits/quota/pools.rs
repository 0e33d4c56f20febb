//! Gives credentials that draw on one count one tracker.

use std::sync::atomic::{AtomicBool, Ordering};

use dashmap::DashMap;
use tower_headway_core::Moment;
use tower_headway_core::headers::ReportedQuota;
use tower_headway_core::quota::Kin;

use super::QuotaLimit;
use crate::admission::Credential;
use crate::clock;
use crate::limits::table::{Key, Table};

/// The most origins whose credentials are compared. Beyond it, those with no pool start afresh.
const MOST_PARTIES: usize = 10_000;

#[derive(Default)]
pub(crate) struct Pools {
    /// By the digest of all that a key has but its credential.
    kin: DashMap<u64, Kin, foldhash::fast::FixedState>,
    /// Spares requests the map until there has been a pool.
    any: AtomicBool,
}

impl Pools {
    /// Hears a reply that came through the tracker whose key is `tracker`.
    #[inline]
    pub(super) fn hear(
        &self,
        now: Moment,
        sent: Moment,
        credential: Credential,
        tracker: u64,
        quotas: &[ReportedQuota],
    ) {
        let Some(party) = credential.party.filter(|_| !quotas.is_empty()) else { return };
        if !self.kin.contains_key(&party) && self.kin.len() >= MOST_PARTIES {
            self.kin.retain(|_, kin| kin.is_pooled(now));
            if self.kin.len() >= MOST_PARTIES / 2 {
                self.kin.clear();
            }
        }
        let mut kin = self.kin.entry(party).or_default();
        kin.hear(now, sent, credential.key, tracker != credential.key, quotas);
        if kin.is_pooled(now) {
            self.any.store(true, Ordering::Relaxed);
        }
    }
}

/// The pool, for a credential that is new or has been shown to belong to it, and otherwise its own key.
#[inline]
pub(super) fn key(table: &Table<QuotaLimit>, Credential { key, party }: Credential) -> Key {
    let pools = &table.common;
    let Some(party) = party.filter(|_| pools.any.load(Ordering::Relaxed)) else {
        return Key::Own(key);
    };
    let member = pools
        .kin
        .get(&party)
        .filter(|kin| kin.is_pooled(clock::now()))
        .map(|kin| kin.has_member(key));
    match member {
        Some(member) if member || table.find(key).is_none() => Key::Pool(party),
        _ => Key::Own(key),
    }
}
