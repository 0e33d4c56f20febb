use std::time::Duration;

use futures_util::future::try_join_all;
use tower::BoxError;

use super::{Entry, Store};

fn require(holds: bool, rule: &str) -> Result<(), BoxError> {
    if holds { Ok(()) } else { Err(format!("the store breaks this rule: {rule}").into()) }
}

/// Checks that an empty `store` behaves as the journal needs. It takes about two seconds, and
/// cannot check that changes survive a crash.
///
/// # Errors
/// The first rule that the store breaks, or its own error.
pub async fn check_store(store: &dyn Store) -> Result<(), BoxError> {
    let entry = |revision| Some(Entry::new(revision, (0..=255).cycle().take(300_000).collect()));
    require(
        store.get("a").await?.is_none() && store.list("", 10).await?.is_empty(),
        "it starts empty",
    )?;
    require(
        !store.swap("a", Some(1), entry(2), None).await?,
        "a swap that expects an entry fails where there is none",
    )?;
    require(
        store.swap("a", None, entry(u64::MAX), None).await?,
        "a swap that expects no entry adds one",
    )?;
    require(
        store.get("a").await? == entry(u64::MAX),
        "any bytes and any revision come back as they were",
    )?;
    for stale in [None, Some(u64::MAX - 1)] {
        require(
            !store.swap("a", stale, None, None).await?,
            "a swap with the wrong revision fails",
        )?;
    }
    require(
        store.swap("a", Some(u64::MAX), entry(0), None).await?,
        "a swap with the right revision replaces the entry",
    )?;
    require(
        store.swap("a", Some(0), None, None).await? && store.get("a").await?.is_none(),
        "a swap to nothing deletes",
    )?;

    let rivals = try_join_all(
        (1..=32)
            .map(|revision| store.swap("b", None, Some(Entry::new(revision, Vec::new())), None)),
    )
    .await?;
    require(
        rivals.iter().filter(|won| **won).count() == 1,
        "of concurrent swaps, exactly one succeeds",
    )?;

    let brief = Some(Duration::from_secs(1));
    for (id, keep_for) in [("e", None), ("c", None), ("d", brief), ("f", None), ("g", brief)] {
        store.swap(id, None, entry(1), keep_for).await?;
    }
    store.swap("f", Some(1), entry(2), brief).await?;
    store.swap("g", Some(1), entry(2), None).await?;
    require(
        store.list("", 10).await? == ["b", "c", "e", "g"],
        "it lists the entries that never expire, in order",
    )?;
    require(
        store.list("b", 2).await? == ["c", "e"],
        "a list starts after the id given, and keeps to its limit",
    )?;
    tokio::time::sleep(Duration::from_millis(1500)).await;
    require(store.get("d").await?.is_none() && store.get("f").await?.is_none(), "entries expire")?;
    require(store.get("g").await?.is_some(), "a swap replaces the expiry too")?;
    require(store.swap("d", None, entry(3), brief).await?, "an expired entry counts as none")
}
