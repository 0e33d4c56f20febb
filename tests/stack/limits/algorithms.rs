//! Each kind of limit with each kind of signal, with no configuration. It prints the table in docs/quotas.md.

use std::cell::Cell;
use std::time::UNIX_EPOCH;

use futures_util::future::join_all;
use tokio::time::timeout;
use tower_headway_sim::{Api, Headers, Limiter};

use crate::support::plain_loop;
use crate::support::*;

const MINUTES: u64 = 30;

/// The shares of the allowance used and of requests refused, and the calls lost.
async fn saturate(upstream: Upstream, a_minute: f64, by_loop: bool) -> (f64, f64, u32) {
    let (client, served, lost) = (Stack::Whole.over(&upstream, ""), Cell::new(0), Cell::new(0));
    let caller = async |_| {
        loop {
            let succeeded = match by_loop {
                true => plain_loop::call(&upstream, || item(0)).await,
                false => client.status(item(0)).await == 200,
            };
            if succeeded { &served } else { &lost }.update(|count| count + 1);
        }
    };
    timeout(secs(MINUTES * 60 - 1), join_all((0..16).map(caller))).await.unwrap_err();
    let served = f64::from(served.get());
    (served / (a_minute * MINUTES as f64), 1.0 - served / upstream.count() as f64, lost.get())
}

#[derive(Clone, Copy)]
enum Signal {
    Headers,
    RetryAfter,
    Bare,
}

async fn assert_row(name: &str, a_minute: f64, server: impl Fn(Signal) -> Option<Upstream>) {
    let wants = [
        (Signal::Headers, 0.95, 0.01),
        (Signal::RetryAfter, 0.9, 0.03),
        (Signal::Bare, 0.85, 0.04),
    ];
    let show = |(used, refused, lost): (f64, f64, u32)| {
        format!(" {:.0}%, {:.1}%, {lost} |", (used * 100.0).floor(), refused * 100.0)
    };
    let mut row = format!("| {name} |");
    for (signal, least_used, most_refused) in wants {
        let Some(upstream) = server(signal) else {
            row += " |";
            continue;
        };
        let figures @ (used, refused, lost) = saturate(upstream, a_minute, false).await;
        row += &show(figures);
        assert!(lost == 0 && used >= least_used && refused <= most_refused, "{row}");
    }
    // The loop pays no heed to quota headers.
    for upstream in [Signal::RetryAfter, Signal::Bare].into_iter().filter_map(server) {
        row += &show(saturate(upstream, a_minute, true).await);
    }
    println!("{row}");
}

async fn assert_limiter(name: &str, limiter: Limiter) {
    let server = |signal| {
        let limiter = match signal {
            Signal::Headers => limiter.clone().retry_after().headers(Headers::Ietf),
            Signal::RetryAfter => limiter.clone().retry_after(),
            Signal::Bare => limiter.clone(),
        };
        let api = Api::builder().limiter(limiter).latency(ms(40)..=ms(60));
        Some(Upstream::working(&api.clock(UNIX_EPOCH + secs(1_800_000_000)).build(), secs(1)))
    };
    assert_row(name, 100.0, server).await;
}

#[tokio::test(start_paused = true)]
async fn a_fixed_window() {
    assert_limiter("Fixed window", Limiter::fixed_window(100, secs(60))).await;
}

#[tokio::test(start_paused = true)]
async fn a_sliding_log() {
    assert_limiter("Sliding log", Limiter::sliding_window(100, secs(60))).await;
}

#[tokio::test(start_paused = true)]
async fn a_sliding_log_that_counts_refusals() {
    let limiter = Limiter::sliding_window(100, secs(60)).counts_refusals();
    assert_limiter("The same, counting refusals", limiter).await;
}

#[tokio::test(start_paused = true)]
async fn a_sliding_counter() {
    assert_limiter("Sliding counter", Limiter::sliding_counter(100, secs(60))).await;
}

#[tokio::test(start_paused = true)]
async fn a_token_bucket() {
    assert_limiter("Token bucket of 10", Limiter::token_bucket(100, secs(60), 10)).await;
}

#[tokio::test(start_paused = true)]
async fn a_cap_on_calls_at_once() {
    let server = |signal| match signal {
        Signal::Headers => None,
        Signal::RetryAfter => Some(Upstream::capped(5, || status(429).header("retry-after", 1))),
        Signal::Bare => Some(Upstream::capped(5, || status(429))),
    };
    assert_row("5 calls at once", 300.0, server).await;
}
