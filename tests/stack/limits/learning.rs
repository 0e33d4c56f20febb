//! What the stack finds out with no configuration.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use tokio::time::sleep;
use tower_headway::policy::{Dialect, TimeFormat};
use tower_headway::quota::ReportedQuota;
use tower_headway::{Cost, Overrides, Policy, Unit};
use tower_headway_sim::{Api, Headers, Limiter};

use crate::support::*;

fn api(limiters: impl IntoIterator<Item = Limiter>) -> Api {
    limiters
        .into_iter()
        .fold(Api::builder(), |api, limiter| api.limiter(limiter))
        .latency(ms(20)..=ms(100))
        .build()
}

fn on(prefix: &'static str, limit: u32) -> Limiter {
    Limiter::fixed_window(limit, secs(60))
        .headers(Headers::XRateLimit)
        .only(move |request| request.uri().path().starts_with(prefix))
}

/// Keeps `callers` calling until the runtime ends, and counts the calls that fail.
fn keep_calling(client: &Client, callers: usize) -> Arc<AtomicUsize> {
    let lost = Arc::new(AtomicUsize::new(0));
    for _ in 0..callers {
        let (client, lost) = (client.clone(), lost.clone());
        tokio::spawn(async move {
            loop {
                lost.fetch_add(
                    (client.status(get("/items/1")).await != 200).into(),
                    Ordering::Relaxed,
                );
            }
        });
    }
    lost
}

#[track_caller]
fn assert_found(api: &Api, lost: &AtomicUsize, allowance: f64, most_throttled: f64) {
    let stats = api.stats();
    let (used, throttled) =
        (stats.accepted() as f64 / allowance, stats.throttled() as f64 / stats.received() as f64);
    println!("{:.1}% used, {:.2}% throttled", used * 100.0, throttled * 100.0);
    assert_eq!(lost.load(Ordering::Relaxed), 0);
    assert!(used >= 0.85 && throttled < most_throttled, "{used} used, {throttled} throttled");
}

/// An hour against an unknown 20 a second that drops to 5 and later rises to 50.
async fn assert_followed(limiter: Limiter) {
    let api = api([limiter]);
    let lost = keep_calling(&Stack::Whole.over(&api, ""), 32);
    for rate in [20, 5, 50] {
        api.set_limit(0, rate);
        sleep(secs(1200)).await;
    }
    assert_found(&api, &lost, 75.0 * 1200.0, 0.02);
}

#[tokio::test(start_paused = true)]
async fn an_unknown_bucket_is_followed_as_it_falls_and_rises() {
    assert_followed(Limiter::token_bucket(20, secs(1), 10)).await;
}

#[tokio::test(start_paused = true)]
async fn an_unknown_fixed_window_is_followed_as_it_falls_and_rises() {
    assert_followed(Limiter::fixed_window(20, secs(1))).await;
}

#[tokio::test(start_paused = true)]
async fn an_unknown_sliding_window_is_followed_as_it_falls_and_rises() {
    assert_followed(Limiter::sliding_window(20, secs(1))).await;
}

#[tokio::test(start_paused = true)]
async fn an_unknown_long_window_is_found_with_or_without_retry_after() {
    let window = || Limiter::fixed_window(40, secs(10));
    for limiter in
        [window(), window().retry_after(), Limiter::sliding_window(240, secs(60)).retry_after()]
    {
        let api = api([limiter]);
        let lost = keep_calling(&Stack::Whole.over(&api, ""), 32);
        sleep(secs(3600)).await;
        assert_found(&api, &lost, 4.0 * 3600.0, 0.03);
    }
}

#[tokio::test(start_paused = true)]
async fn an_unknown_rate_makes_room_for_another_consumer() {
    let api = api([Limiter::token_bucket(20, secs(1), 10)]);
    let lost = keep_calling(&Stack::Whole.over(&api, ""), 32);
    sleep(secs(300)).await;
    let mut taken = 0;
    for _ in 0..6000 {
        taken += api.spend(&http::Request::new(Bytes::new()), 1);
        sleep(ms(100)).await;
    }
    assert!(taken > 5700, "the other consumer got {taken} of 6,000");
    assert_found(&api, &lost, 900.0 * 20.0 - f64::from(taken), 0.02);
}

#[tokio::test(start_paused = true)]
async fn an_unknown_rate_is_found_quickly_whatever_the_burst() {
    for (rate, burst) in [(2, 2), (5, 4), (10, 2), (20, 3), (20, 11), (20, 40), (50, 26), (100, 10)]
    {
        let api = api([Limiter::token_bucket(rate, secs(1), burst)]);
        let upstream = Upstream::api(&api);
        let lost =
            Stack::Whole.over(&upstream, "").job((rate * 35 + burst) as usize, 32, item).await;
        let (throttled, time) = (api.stats().throttled(), upstream.elapsed() as f64 / 35_000.0);
        println!("{rate}/s, burst {burst}: {throttled} throttled, {time:.2} times the fastest");
        assert!(
            lost == 0 && throttled <= 60 && time <= 1.3,
            "{rate}/s, burst {burst}: {lost} lost, {throttled} throttled, {time}"
        );
    }
}

both! {
    async fn a_learned_rate_takes_several_throttles_and_stays_within_the_configured_one(stack) {
        let upstream = Upstream::new(|n| status(if n == 50 { 429 } else { 200 }));
        let client = stack.over(&upstream, "pace = [{ rate = '10/s' }]");
        client.job(100, 8, item).await;
        assert_eq!(client.handle().status(&item(0)).learned_rate(), None);

        let upstream = Upstream::api(&api([Limiter::token_bucket(5, secs(1), 5)]));
        let client = stack.over(&upstream, "pace = [{ rate = '10/s' }]");
        client.job(300, 8, item).await;
        assert!(client.handle().status(&item(0)).learned_rate().is_some());
        assert!(least_gap(&upstream.times()) >= 95 && upstream.elapsed() < 70_000, "{} ms", upstream.elapsed());
    }

    async fn a_spent_route_does_not_hold_up_another(stack) {
        // With equal limits, only their counts and resets tell the two apart.
        for items in [200, 5] {
            let api = api([on("/login", 5), on("/items", items)]);
            let upstream = Upstream::api(&api);
            let client = stack.over(&upstream, "");
            let logins: Vec<_> = (0..15).map(|_| client.spawn(get("/login"))).collect();
            sleep(secs(5)).await;
            assert_eq!(client.job(items as usize, 32, item).await, 0);
            assert!(upstream.elapsed() < 7000, "{} ms", upstream.elapsed());
            assert_eq!(client.job(items as usize * 2, 32, item).await, 0);
            futures_util::future::join_all(logins).await;
            assert_eq!(api.stats().throttled(), 0);
        }
    }

    async fn routes_that_share_a_quota_do_not_overrun_it(stack) {
        for limiter in [Limiter::fixed_window(40, secs(10)), Limiter::sliding_window(40, secs(10)), Limiter::token_bucket(40, secs(10), 40)] {
            let api = api([limiter.headers(Headers::XRateLimit)]);
            let name = |n: usize| n.to_string().bytes().map(|digit| char::from(digit + 49)).collect::<String>();
            let request = |n| get(&[format!("/items/{n}"), "/orders".to_owned(), format!("/users/{}", name(n))][n % 3]);
            assert_eq!((stack.over(&api, "").job(1500, 64, request).await, api.stats().throttled()), (0, 0));
        }
    }

    async fn a_bucket_header_says_which_routes_share(stack) {
        let upstream = Upstream::raw(async |_, request| match request.uri().path() {
            "/search" => status(200).quota(30, 29, 60).header("x-ratelimit-resource", "search"),
            path => status(200).quota(30, (path == "/a").into(), 60).header("x-ratelimit-resource", "core"),
        });
        let client = stack.over(&upstream, "");
        for path in ["/search", "/a", "/b", "/search", "/a"] {
            client.status(get(path)).await;
        }
        assert_eq!(upstream.times(), [0, 0, 0, 0, 60_000]);
    }

    async fn a_new_route_gets_one_probe_past_a_spent_quota_but_none_during_a_pause(stack) {
        let upstream = Upstream::new(|_| status(200).quota(5, 0, 60).after(ms(10)));
        let client = stack.over(&upstream, "");
        client.status(get("/old")).await;
        client.all([get("/new"), get("/new")]).await;
        assert_eq!(upstream.times(), [0, 10, 60_020]);

        let upstream = Upstream::first(|| status(429).quota(5, 0, 60).header("retry-after", 30));
        let client = stack.over(&upstream, &format!("{PAUSE_ALL}retry.max_attempts = 1"));
        client.status(get("/old")).await;
        client.status(get("/new")).await;
        assert!(upstream.times()[1] >= 30_000);
    }

    async fn several_windows_in_one_response_all_hold(stack) {
        let api = api([Limiter::fixed_window(10, secs(1)), Limiter::fixed_window(100, secs(60))].map(|limiter| limiter.headers(Headers::Ietf)));
        let upstream = Upstream::api(&api);
        assert_eq!((stack.over(&upstream, "").job(500, 32, item).await, api.stats().throttled()), (0, 0));
        assert!(upstream.elapsed() < 260_000, "{} ms", upstream.elapsed());
    }

    async fn requests_and_tokens_both_hold_whether_or_not_tokens_are_declared(stack) {
        for (size, declared, policy) in [(10, true, ""), (900, true, ""), (900, false, ""), (900, true, "quota.refills = true")] {
            let api = api([
                Limiter::token_bucket(60, secs(60), 60).headers(Headers::Suffixed("-requests")),
                Limiter::token_bucket(10_000, secs(60), 10_000).cost(move |_| size).headers(Headers::Suffixed("-tokens")),
            ]);
            let upstream = Upstream::api(&api);
            let cost = if declared { Cost::new(Unit::Tokens, size) } else { Cost::default() };
            let lost = stack.over(&upstream, policy).job(300, 32, |_| post("/chat").with(Overrides::new().cost(cost))).await;
            assert_eq!((lost, api.stats().throttled()), (0, 0), "{size} {declared} {policy}");
            let fastest = 240_000.max((300 * u64::from(size) - 10_000.min(300 * u64::from(size))) * 6);
            assert!(upstream.elapsed() < fastest * 11 / 10, "{size} {declared} {policy}: {} ms", upstream.elapsed());
        }
    }

    async fn a_leaky_bucket_with_no_reset_is_used_in_full(stack) {
        let api = api([Limiter::token_bucket(2, secs(1), 40).headers(Headers::Shopify).retry_after()]);
        let upstream = Upstream::api(&api);
        assert_eq!((stack.over(&upstream, "").job(1040, 32, item).await, api.stats().throttled()), (0, 0));
        assert!(upstream.elapsed() < 510_000, "{} ms", upstream.elapsed());
    }

    async fn a_spent_quota_with_no_reset_is_neither_hammered_nor_given_up(stack) {
        let api = api([Limiter::sliding_window(20, secs(7200)).headers(Headers::Salesforce)]);
        let client = stack.over(&api, "");
        for _ in 0..800 {
            client.spawn(item(0));
            sleep(secs(10)).await;
        }
        let stats = api.stats();
        assert!(stats.throttled() <= 10 + 8000 / 300 && stats.accepted() > 20, "{stats:?}");
    }

    async fn a_policy_describes_a_dialect_or_plugs_in_a_reader(stack) {
        let dialect = Dialect::default().remaining("X-Calls").reset("x-back-in").time(TimeFormat::Milliseconds);
        let reader = |headers: &http::HeaderMap| {
            headers.get("x-calls").map(|_| ReportedQuota::new(Unit::Requests, 0).with_reset_in(ms(2500))).into_iter().collect()
        };
        for policy in [Policy::builder().dialect(dialect), Policy::builder().quota_reader(reader)] {
            let upstream = Upstream::new(|_| status(200).header("x-calls", 0).header("x-back-in", 2500));
            stack.with(&upstream, &policy.build().unwrap()).all((0..2).map(item)).await;
            assert_eq!(upstream.times(), [0, 2500]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_cap_is_not_overestimated_by_a_request_that_went_while_refusals_were_on_their_way() {
    let slots = std::sync::Arc::new(tokio::sync::Semaphore::new(5));
    let upstream = Upstream::raw(move |n, _| {
        let slot = slots.clone().try_acquire_owned();
        async move {
            let Ok(_slot) = slot else { return status(429).after(ms(10 + n as u64)) };
            tokio::time::sleep(ms(if n == 0 { 10 } else { 500 + n as u64 * 397 % 1001 })).await;
            status(200)
        }
    });
    let client = Stack::Whole.over(&upstream, "extends = 'netsuite'");
    let job = tokio::spawn({
        let client = client.clone();
        async move { client.job(100, 16, item).await }
    });
    tokio::time::sleep(ms(1500)).await;
    let learned = client.handle().status(&item(0)).learned().map(|limit| limit.to_string());
    assert_eq!((learned.as_deref(), job.await.unwrap()), (Some("5 calls at once"), 0));
    assert!(upstream.elapsed() < 24_000, "{}", upstream.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_long_wait_after_a_short_one_is_not_taken_for_a_slow_rate() {
    let upstream = Upstream::new(|n| match n {
        10..14 => status(429).header("retry-after", 1).after(ms(50)),
        18..22 => status(429).header("retry-after", 9).after(ms(50)),
        _ => status(200).after(ms(50)),
    });
    assert_eq!(Stack::Whole.over(&upstream, "").job(100, 4, item).await, 0);
    assert!(upstream.elapsed() < 45_000, "{:?}", upstream.times());
}
