//! Shared admissions a second, beside plain `INCR`, and what they cost a Redis on loopback.
//!
//! Each contender has one connection and one thread. The rounds alternate.

mod support;

use std::process::{Command, Stdio};
use std::time::Duration;

use futures_util::future::try_join_all;
use redis::aio::MultiplexedConnection;
use support::{Process, Prompt, ROOMY_PACE, free_port, get, median, uri};
use tokio::time::Instant;
use tower::{BoxError, Layer};
use tower_headway::{HeadwayLayer, Overrides, Policy};

const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_millis(500);

/// Calls a second, from `callers` tasks that each make one after another.
async fn throughput<F>(
    callers: usize,
    call: impl Fn() -> F + Clone + Send + 'static,
) -> Result<f64, BoxError>
where
    F: Future<Output = Result<(), BoxError>> + Send,
{
    let start = Instant::now();
    let caller = |_| {
        let call = call.clone();
        tokio::spawn(async move {
            let mut calls = 0;
            while start.elapsed() < ROUND {
                call().await?;
                // As a real call would.
                tokio::task::yield_now().await;
                calls += 1;
            }
            Ok::<u32, BoxError>(calls)
        })
    };
    let calls: Result<u32, _> = try_join_all((0..callers).map(caller)).await?.into_iter().sum();
    Ok(f64::from(calls?) / start.elapsed().as_secs_f64())
}

async fn admissions(
    url: &str,
    callers: usize,
    leases: bool,
    limits: &str,
) -> Result<f64, BoxError> {
    let policy =
        format!("{limits}\nshared = {{ redis = '{url}', leases = {leases}, when_down = 'fail' }}");
    let client = HeadwayLayer::new(Policy::from_toml(&policy)?).layer(Prompt);
    let uri = uri();
    throughput(callers, move || {
        let call = client.send(get(&uri));
        async { Ok(call.await.map(drop)?) }
    })
    .await
}

async fn increments(redis: &MultiplexedConnection, callers: usize) -> Result<f64, BoxError> {
    let redis = redis.clone();
    throughput(callers, move || {
        let mut redis = redis.clone();
        async move { Ok(redis::cmd("INCR").arg("count").exec_async(&mut redis).await?) }
    })
    .await
}

async fn info(redis: &MultiplexedConnection, field: &str) -> Result<f64, BoxError> {
    let info: String = redis::cmd("INFO").query_async(&mut redis.clone()).await?;
    let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    Ok(value.ok_or("INFO lacks a field")?.trim().parse()?)
}

async fn processor_time(redis: &MultiplexedConnection) -> Result<f64, BoxError> {
    Ok(info(redis, "used_cpu_sys").await? + info(redis, "used_cpu_user").await?)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let port = free_port()?;
    let mut command = Command::new("redis-server");
    command
        .args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()])
        .stdout(Stdio::null());
    let _server = Process::serve(&mut command, port).await?;
    let url = format!("redis://127.0.0.1:{port}");
    let redis = redis::Client::open(&*url)?.get_multiplexed_async_connection().await?;

    for callers in [1, 8, 64, 512] {
        let (mut theirs, mut plain, mut leased) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            let peer = increments(&redis, callers).await?;
            plain.push(admissions(&url, callers, false, ROOMY_PACE).await? / peer);
            leased.push(admissions(&url, callers, true, ROOMY_PACE).await? / peer);
            theirs.push(peer);
        }
        let (theirs, plain, leased) = (median(theirs), median(plain), median(leased));
        println!(
            "{callers:>3} callers: INCR {theirs:.0}/s; admissions {plain:.2}x that without leases, {leased:.2}x with"
        );
    }

    for (name, limits) in [
        ("a rate", ROOMY_PACE),
        ("a rate and a slot", &format!("{ROOMY_PACE}\nconcurrency.max = 100")),
    ] {
        let before = processor_time(&redis).await?;
        let rate = admissions(&url, 1, false, limits).await?;
        let each = (processor_time(&redis).await? - before) / (rate * ROUND.as_secs_f64());
        println!(
            "{name}, one caller, no leases: {rate:.0}/s, and {:.0} µs of Redis's time each",
            each * 1e6
        );
    }

    const KEYS: u32 = 20_000;
    let policy = format!(
        "pace = [{{ rate = '1/h', per = 'tenant' }}]\nshared = {{ redis = '{url}', when_down = 'fail' }}"
    );
    let client = HeadwayLayer::new(Policy::from_toml(&policy)?).layer(Prompt);
    let before = info(&redis, "used_memory").await?;
    for tenant in 0..KEYS {
        let mut request = get(&uri());
        request.extensions_mut().insert(Overrides::new().tenant(&tenant.to_string()));
        client.send(request).await?;
    }
    println!(
        "{:.0} bytes of Redis's memory for each key of a bucket",
        (info(&redis, "used_memory").await? - before) / f64::from(KEYS)
    );
    Ok(())
}
