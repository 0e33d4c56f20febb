//! Shared admissions a second, beside plain `INCR`, and what they cost a Redis on loopback.
//!
//! Each contender has one connection and one thread. The rounds alternate.

mod support;

use std::process::{Command, Stdio};
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt, stream};
use redis::aio::MultiplexedConnection;
use support::{NoBody, Process, Prompt, ROOMY_PACE, free_port, get, median, uri};
use tokio::time::Instant;
use tower::{BoxError, Layer, ServiceExt};
use tower_headway::{HeadwayLayer, HttpClient, Overrides, PaceLayer, Policy};
use tower_headway_sim::{Api, Headers, Limiter};

const ROUNDS: usize = 7;
const ROUND: Duration = Duration::from_millis(250);
const QUOTA: u32 = 48;
const WINDOW: Duration = Duration::from_secs(3);
const WINDOWS: u32 = 6;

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

/// Calls a second through the layer that `layer` makes.
async fn admissions<L>(
    layer: fn(Policy) -> L,
    policy: &str,
    callers: usize,
) -> Result<f64, BoxError>
where
    L: Layer<Prompt, Service: HttpClient<NoBody>>,
{
    let (client, uri) = (layer(Policy::from_toml(policy)?).layer(Prompt), uri());
    throughput(callers, move || client.clone().oneshot(get(&uri)).map_ok(drop).map_err(Into::into))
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

/// The part of a reported quota that eight workers use over six windows, with no configured rate.
async fn quota_used(url: &str, name: &str, limiter: Limiter, policy: &str) -> Result<(), BoxError> {
    let api = Api::builder()
        .limiter(limiter)
        .latency(Duration::from_millis(5)..=Duration::from_millis(60))
        .build();
    let policy =
        Policy::from_toml(&format!("{policy}\nshared = {{ redis = '{url}', prefix = '{name}' }}"))?;
    let (start, uri) = (Instant::now(), uri());
    let worker = async |_| {
        let client = HeadwayLayer::new(&policy).layer(api.clone());
        let calls =
            stream::iter(0..QUOTA * WINDOWS / 8).map(|_| client.send(get(&uri)).map_ok(drop));
        calls.buffer_unordered(6).try_collect::<()>().await
    };
    try_join_all((0..8).map(worker)).await?;
    // The first window's allowance is there from the start.
    let used = (WINDOW * (WINDOWS - 1)).div_duration_f64(start.elapsed()).min(1.0);
    println!(
        "{name}: {:.0}% of the quota used, {} throttled",
        used * 100.0,
        api.stats().throttled()
    );
    Ok(())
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

    let shared = |leases| {
        format!(
            "{ROOMY_PACE}\nshared = {{ redis = '{url}', leases = {leases}, when_down = 'fail' }}"
        )
    };

    println!("callers    INCR/s   PaceLayer, with leases   HeadwayLayer, with leases");
    for callers in [1, 8, 64, 512] {
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            let peer = increments(&redis, callers).await?;
            rounds.push([
                peer,
                admissions(PaceLayer::new, &shared(false), callers).await? / peer,
                admissions(PaceLayer::new, &shared(true), callers).await? / peer,
                admissions(HeadwayLayer::new, &shared(false), callers).await? / peer,
                admissions(HeadwayLayer::new, &shared(true), callers).await? / peer,
            ]);
        }
        let [peer, pace, leased_pace, whole, leased_whole] = [0, 1, 2, 3, 4]
            .map(|column| median(rounds.iter().map(|round| round[column]).collect()));
        println!(
            "{callers:>7} {peer:>9.0} {pace:>10.2}x {leased_pace:>11.2}x {whole:>13.2}x {leased_whole:>11.2}x"
        );
    }

    let kinds = [
        ("a bucket", shared(false)),
        ("a window", shared(false).replace("burst = 100000000", "algorithm = 'sliding-window'")),
        ("a bucket and a slot", format!("concurrency.max = 100\n{}", shared(false))),
    ];
    for (name, policy) in kinds {
        let before = processor_time(&redis).await?;
        let calls = admissions(HeadwayLayer::new, &policy, 1).await? * ROUND.as_secs_f64();
        let each = (processor_time(&redis).await? - before) / calls;
        println!("{:.0} µs of Redis's time for a call that asks alone for {name}", each * 1e6);
    }

    let millis = Headers::Suffixed("-requests");
    tokio::try_join!(
        quota_used(
            &url,
            "aligned",
            Limiter::aligned_window(QUOTA, WINDOW).headers(Headers::XRateLimit),
            ""
        ),
        quota_used(&url, "fixed", Limiter::fixed_window(QUOTA, WINDOW).headers(millis), ""),
        quota_used(&url, "sliding", Limiter::sliding_window(QUOTA, WINDOW).headers(millis), ""),
        quota_used(
            &url,
            "bucket",
            Limiter::token_bucket(QUOTA, WINDOW, QUOTA).headers(millis),
            "quota.refills = true"
        ),
    )?;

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
