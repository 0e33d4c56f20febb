//! The time of a call among many waiters, keys and routes, beside that at a tenth of the size.

mod support;

use std::convert::Infallible;
use std::sync::Arc;

use futures_util::future::try_join_all;
use http::{Request, Response, Uri};
use support::{NoBody, Prompt, get, median, uri};
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tower::{BoxError, Layer, service_fn};
use tower_headway::{HeadwayLayer, Policy};

const ROUNDS: usize = 5;

fn nanos_each(start: Instant, calls: u32) -> f64 {
    start.elapsed().as_nanos() as f64 / f64::from(calls)
}

/// All of them queue for one slot, and then go in turn.
async fn waiters(count: u32) -> Result<f64, BoxError> {
    let door = Arc::new(Semaphore::new(0));
    let closed = door.clone();
    let server = service_fn(move |_| {
        let door = closed.clone();
        async move {
            drop(door.acquire().await);
            Ok::<_, Infallible>(Response::new(NoBody::new()))
        }
    });
    let client = HeadwayLayer::new(Policy::from_toml("concurrency.max = 1")?).layer(server);
    let (start, uri) = (Instant::now(), uri());
    let calls: Vec<_> = (0..count).map(|_| tokio::spawn(client.send(get(&uri)))).collect();
    while client.handle().queued() + 1 < count as usize {
        tokio::task::yield_now().await;
    }
    door.add_permits(1);
    for call in try_join_all(calls).await? {
        call?;
    }
    Ok(nanos_each(start, count))
}

/// Visits each of `count` places once, and then times calls that hop among them.
async fn hop(
    policy: &str,
    count: u32,
    request: impl Fn(u32) -> Request<NoBody>,
) -> Result<f64, BoxError> {
    const CALLS: u32 = 300_000;
    let client = HeadwayLayer::new(Policy::from_toml(policy)?).layer(Prompt);
    for place in 0..count {
        client.send(request(place)).await?;
    }
    let start = Instant::now();
    for n in 0..CALLS {
        client.send(request(n.wrapping_mul(7919) % count)).await?;
    }
    Ok(nanos_each(start, CALLS))
}

async fn keys(count: u32) -> Result<f64, BoxError> {
    let uri = uri();
    let of_account = |account: u32| {
        let mut request = get(&uri);
        request.headers_mut().insert(http::header::AUTHORIZATION, account.into());
        request
    };
    hop("pace = [{ rate = '1/h', burst = 1000, per = 'credential' }]", count, of_account).await
}

async fn routes(count: u32) -> Result<f64, BoxError> {
    let route = |n| {
        format!(
            "[[route]]\npath = '/v1/kind{n}/{{id}}'\npace = [{{ rate = '1M/s', burst = 1000000 }}]\n"
        )
    };
    let uris = (0..count).map(|n| format!("https://api.example.com/v1/kind{n}/1234").parse());
    let uris: Vec<Uri> = uris.collect::<Result<_, _>>()?;
    hop(&(0..count).map(route).collect::<String>(), count, |n| get(&uris[n as usize])).await
}

async fn compare(
    name: &str,
    size: u32,
    time: impl AsyncFn(u32) -> Result<f64, BoxError>,
) -> Result<(), BoxError> {
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let (small, large) = (time(size / 10).await?, time(size).await?);
        rounds.push([large, large / small]);
    }
    let [large, ratio] =
        [0, 1].map(|column| median(rounds.iter().map(|round| round[column]).collect()));
    println!("{size} {name}: {large:.0} ns a call, {ratio:.2}x that at a tenth of the size");
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    compare("waiters", 100_000, waiters).await?;
    compare("keys", 1_000_000, keys).await?;
    compare("routes", 1000, routes).await
}
