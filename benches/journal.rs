//! Journaled writes a second, beside one fully synced transaction for each record.
//!
//! Both keep two records for each write, its intent and its result, in WAL mode with
//! `synchronous = FULL`. The rounds alternate, so that both see the same disk.

mod support;

use std::convert::Infallible;
use std::path::Path;

use futures_util::future::try_join_all;
use http::{Request, Response};
use tokio::time::Instant;
use tower::{BoxError, Layer, service_fn};
use tower_headway::policy::Journal;
use tower_headway::{HeadwayLayer, Policy};

const CALLERS: u32 = 64;
const ROUNDS: usize = 5;

async fn journaled(path: &Path, writes: u32) -> Result<f64, BoxError> {
    let policy = Policy::builder().journal(Journal::default().sqlite(path)).build()?;
    let client = HeadwayLayer::new(policy)
        .layer(service_fn(async |_| Ok::<_, Infallible>(Response::new("x".repeat(200)))));
    let start = Instant::now();
    let caller = async |caller: u32| {
        for n in (caller..writes).step_by(CALLERS as usize) {
            client
                .send(
                    Request::post("http://api.test/orders")
                        .header("idempotency-key", n)
                        .body("x".repeat(200))?,
                )
                .await?;
        }
        Ok::<_, BoxError>(())
    };
    try_join_all((0..CALLERS).map(caller)).await?;
    Ok(f64::from(writes) / start.elapsed().as_secs_f64())
}

fn one_by_one(path: &Path, writes: u32) -> Result<f64, BoxError> {
    let connection = rusqlite::Connection::open(path)?;
    connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; CREATE TABLE records (id TEXT PRIMARY KEY, bytes BLOB)")?;
    let mut put = connection
        .prepare("INSERT INTO records VALUES (?1, ?2) ON CONFLICT (id) DO UPDATE SET bytes = ?2")?;
    let start = Instant::now();
    for record in 0..writes * 2 {
        put.execute(rusqlite::params![(record / 2).to_string(), vec![record as u8; 500]])?;
    }
    Ok(f64::from(writes) / start.elapsed().as_secs_f64())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        // Not the system's temporary folder, which may be in memory.
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let (theirs, ours) = (
            one_by_one(&folder.path().join("a.db"), 1000)?,
            journaled(&folder.path().join("b.db"), 10_000).await?,
        );
        println!(
            "one transaction for each record: {theirs:.0} writes/s; the journal, {CALLERS} callers: {ours:.0} writes/s"
        );
        rounds.push(ours / theirs);
    }
    println!("median ratio: {:.1}", support::median(rounds));
    Ok(())
}
