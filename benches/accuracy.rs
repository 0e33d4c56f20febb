//! The rate that busy callers achieve on the real clock, and the slack that their densest span needs.

mod support;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::try_join_all;
use support::{Prompt, get, uri};
use tokio::time::Instant;
use tower::{BoxError, Layer, ServiceExt};
use tower_headway::{HeadwayLayer, Policy};

const CALLERS: usize = 64;
const RUN: Duration = Duration::from_secs(10);

/// The seconds at which requests reached the client below.
async fn sending_times(rate: u32) -> Result<Vec<f64>, BoxError> {
    let (start, times) = (Instant::now(), Arc::new(Mutex::new(Vec::with_capacity(1 << 20))));
    let log = times.clone();
    let noting = Prompt.map_request(move |request| {
        log.lock().expect("poisoned").push(start.elapsed().as_secs_f64());
        request
    });
    let client =
        HeadwayLayer::new(Policy::from_toml(&format!("pace = [{{ rate = '{rate}/s' }}]"))?)
            .layer(noting);
    let caller = |_| {
        let (client, uri) = (client.clone(), uri());
        tokio::spawn(tokio::time::timeout(RUN, async move {
            while client.send(get(&uri)).await.is_ok() {}
        }))
    };
    try_join_all((0..CALLERS).map(caller)).await?;
    Ok(times.lock().expect("poisoned").clone())
}

/// The least slack with which every span T holds at most `1 + rate * (T + slack)`.
fn slack(times: &[f64], rate: f64) -> f64 {
    let (mut most_behind, mut slack) = (f64::MIN, 0.0_f64);
    for (n, at) in times.iter().enumerate() {
        let behind = at - n as f64 / rate;
        most_behind = most_behind.max(behind);
        slack = slack.max(most_behind - behind);
    }
    slack
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    for rate in [10, 100, 1000, 10_000, 50_000] {
        let times = sending_times(rate).await?;
        let achieved = (times.len() - 1) as f64 / (times[times.len() - 1] - times[0]);
        let (share, slack) = (achieved / f64::from(rate) * 100.0, slack(&times, rate.into()) * 1e3);
        println!("{rate:>6}/s: {share:.2}% achieved, with {slack:.2} ms of slack");
    }
    Ok(())
}
