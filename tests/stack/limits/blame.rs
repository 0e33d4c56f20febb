//! Whom a refusal is about: its call, its route, the whole key, or nobody.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::join_all;
use http::Request;
use tokio::time::{Instant, sleep, timeout};
use tower::Layer;
use tower_headway::{BreakerLayer, ErrorKind, QuotaLayer, RequestBody, RetryLayer};
use tower_headway_sim::{Api, Headers, Limiter};

use crate::support::*;

/// Gives the `refusal` to the requests that are `bad`, and serves the others.
fn picky(bad: fn(&Request<RequestBody>) -> bool, refusal: MakeScript) -> Upstream {
    Upstream::raw(move |_, request| {
        std::future::ready(if bad(&request) { refusal() } else { status(200) }.after(ms(50)))
    })
}

fn is_bad_item(request: &Request<RequestBody>) -> bool {
    request.uri().path() == "/items/999999"
}

const ENDLESS_REFUSALS: [MakeScript; 6] = [
    || broken(io::Error::from(io::ErrorKind::ConnectionReset)),
    || status(429),
    || status(429).header("retry-after", 1),
    || status(500),
    || status(503),
    || status(423),
];

/// How often a call that is always refused is sent, while four callers succeed.
async fn sends_beside_successes(client: Client, upstream: &Upstream) -> usize {
    let busy = client.clone();
    let others = tokio::spawn(async move { busy.job(999_999, 4, item).await });
    sleep(secs(1)).await;
    let status = timeout(secs(90), client.status(item(999_999))).await;
    assert_ne!(status.expect("the call never ends"), 200);
    others.abort();
    upstream.times_of("/items/999999").len()
}

/// Serves each request, but from one second on names the rest of a wait of thirty.
fn pausing() -> Upstream {
    let start = Instant::now();
    Upstream::new(move |_| match start.elapsed().as_secs() {
        second @ 1..31 => status(429).header("retry-after", 31 - second).after(ms(50)),
        _ => status(200).after(ms(50)),
    })
}

fn limited(limiters: impl IntoIterator<Item = Limiter>) -> Api {
    let api = limiters.into_iter().fold(Api::builder(), |api, limiter| api.limiter(limiter));
    api.latency(ms(40)..=ms(60)).build()
}

/// A different word for each number, which cannot be taken for an id.
fn name(n: usize) -> String {
    n.to_string().bytes().map(|digit| char::from(digit + 49)).collect()
}

/// From one second on, it is unavailable for so long, and says to come back in twenty.
fn unavailable_for(millis: u64) -> Upstream {
    let (start, spell) = (Instant::now(), secs(1)..ms(1000 + millis));
    Upstream::new(move |_| match spell.contains(&start.elapsed()) {
        true => status(503).header("retry-after", 20).after(ms(50)),
        false => status(200).after(ms(50)),
    })
}

/// How many requests arrive while the first refusal's wait lasts, where a new call comes every 100 ms.
async fn sent_into_the_wait(client: &Client, upstream: &Upstream) -> usize {
    let call = async |n| {
        sleep(ms(100 * n as u64)).await;
        client.status(item(n)).await
    };
    assert_eq!(join_all((0..100).map(call)).await, [200; 100]);
    upstream.times().iter().filter(|at| (1050..20_000).contains(*at)).count()
}

both! {
    async fn a_brief_spell_of_503s_does_not_hold_other_calls_for_the_wait_that_it_names(stack) {
        let upstream = unavailable_for(1200);
        assert_eq!(sent_into_the_wait(&stack.over(&upstream, ""), &upstream).await, 89);
    }

    async fn a_503s_true_wait_is_tested_twice_once_it_is_known_to_be_everyones(stack) {
        for (policy, sent) in [("", 2 + 2), ("quota.pause = 'all'", 0)] {
            let upstream = unavailable_for(20_000);
            assert_eq!(sent_into_the_wait(&stack.over(&upstream, policy), &upstream).await, sent);
        }
    }

    async fn a_503_that_is_slow_to_come_lets_no_backlog_into_a_named_wait(stack) {
        let start = Instant::now();
        let upstream = Upstream::new(move |n| match start.elapsed() < secs(15) {
            true => status(503).header("retry-after", 15).after(if n < 3 { ms(5) } else { secs(3) }),
            false => status(200),
        });
        let client = stack.over(&upstream, "");
        let call = async |n: usize| {
            sleep(ms(600.min(100 * n as u64))).await;
            client.status(if n < 4 { item(n) } else { post(&format!("/items/{n}")) }).await
        };
        let lost = join_all((0..50).map(call)).await.into_iter().filter(|status| *status != 200).count();
        // Writes are another route, so one goes each second until the first has been refused.
        assert!(lost <= 3, "{lost} lost: {:?}", upstream.times());
    }

    async fn no_write_is_risked_to_test_a_503s_wait(stack) {
        let upstream = unavailable_for(20_000);
        let client = stack.over(&upstream, "");
        let call = async |n: u64| {
            sleep(ms(100 * n)).await;
            client.status(post(&format!("/items/{n}"))).await
        };
        assert_eq!(join_all((0..100).map(call)).await.into_iter().filter(|status| *status == 503).count(), 3);
    }

    async fn a_rate_that_refuses_with_503_and_a_wait_is_learned(stack) {
        for request in [item as fn(usize) -> _, |n| post(&format!("/items/{n}"))] {
            let bucket = limited([Limiter::token_bucket(5, secs(1), 5)]);
            let upstream = Upstream::new(move |_| match bucket.spend(&Request::default(), 1) {
                0 => status(503).header("retry-after", 2).after(ms(5)),
                _ => status(200).after(ms(5)),
            });
            let lost = stack.over(&upstream, "").job(600, 8, request).await;
            let refused = upstream.count() - (600 - lost);
            assert!(refused < 60, "{refused} refused in {} ms", upstream.elapsed());
        }
    }

    async fn a_lone_calls_slow_refusal_is_not_taken_for_a_success(stack) {
        let start = tokio::time::Instant::now();
        let upstream = Upstream::new(move |n| match start.elapsed() < secs(40) {
            true => status(429).after(ms(if n % 3 == 2 { 400 } else { 2 })),
            false => status(200),
        });
        assert_eq!(stack.over(&upstream, "").status(item(0)).await, 200);
    }

    async fn one_name_that_must_wait_an_hour_leaves_other_bodies_and_urls_alone(stack) {
        let hour: MakeScript = || status(429).header("retry-after", 3600);
        let by_body = picky(|request| request.body().as_bytes().is_some_and(|body| &body[..] == b"7"), hour);
        let order = |n: usize| request("POST", "/orders", n.to_string());
        assert_eq!((stack.over(&by_body, "").job(200, 4, order).await, by_body.count()), (1, 200));
        let by_url = picky(|request| request.uri().path() == "/items/7", hour);
        assert_eq!((stack.over(&by_url, "").job(200, 1, item).await, by_url.count()), (1, 200));
        assert!(by_url.elapsed() < 15_000, "{} ms", by_url.elapsed());
    }

    async fn at_most_two_others_go_into_a_named_wait_and_none_where_it_pauses_all(stack) {
        for (policy, most) in [("", 2), ("quota.pause = 'all'", 0)] {
            let upstream = pausing();
            let client = stack.over(&upstream, policy);
            client.job(5, 1, item).await;
            sleep(secs(1)).await;
            let first = client.spawn(item(5));
            sleep(ms(100)).await;
            assert_eq!((client.all((6..50).map(item)).await, first.await.unwrap()), (vec![200; 44], 200));
            let refused = upstream.times().into_iter().filter(|at| (1000..31_000).contains(at)).count();
            assert!(refused <= 1 + most && upstream.elapsed() < 34_000, "{policy}: {:?}", upstream.times());
        }
    }

    async fn a_call_that_is_always_refused_beside_successes_ends_in_about_five_sends(stack) {
        for (kind, refusal) in ENDLESS_REFUSALS.into_iter().enumerate() {
            let upstream = picky(is_bad_item, refusal);
            let sends = sends_beside_successes(stack.over(&upstream, ""), &upstream).await;
            assert!((5..=10).contains(&sends), "refusal {kind}: {sends} sends");
        }
    }

    async fn a_lone_call_waits_out_a_minute_unless_max_wait_is_set(stack) {
        for (policy, seconds) in [("", 60..70), ("quota.max_wait = '20s'", 20..30), ("quota.max_wait = '10min'", 600..610)] {
            let upstream = Upstream::new(|_| status(429));
            assert_eq!(stack.over(&upstream, policy).status(item(0)).await, 429);
            assert!(seconds.contains(&(upstream.elapsed() / 1000)), "{policy}: {:?}", upstream.times());
        }
    }

    async fn every_call_ends_at_a_server_that_refuses_everything_from_some_point_on(stack) {
        let absurd: [MakeScript; 3] = [
            || status(429).header("retry-after", 299),
            || status(503).header("retry-after", "99999999999999999999"),
            || status(429).quota(10, 0, 1),
        ];
        for (kind, refusal) in ENDLESS_REFUSALS.into_iter().chain(absurd).enumerate() {
            for callers in [1, 3, 40] {
                let upstream = Upstream::new(move |n| if n < 50 { status(200) } else { refusal() }.after(ms(50)));
                let client = stack.over(&upstream, "");
                client.job(50, callers, item).await;
                let ended = timeout(secs(3000), client.job(callers, callers, item)).await;
                assert_eq!(ended, Ok(callers), "refusal {kind}, {callers} callers");
                assert!(upstream.count() < 1000, "refusal {kind}, {callers} callers: {} sends", upstream.count());
            }
        }
    }

    async fn a_spent_quota_with_no_end_is_tested_within_seconds_and_then_more_rarely(stack) {
        let policy = "classify = [{ statuses = 402, outcome = 'quota-spent' }]";
        for (top_up, noticed_by) in [(3, 10), (3600, 3900)] {
            let start = Instant::now();
            let upstream = Upstream::new(move |_| status(if start.elapsed() < secs(top_up) { 402 } else { 200 }));
            let client = stack.over(&upstream, policy);
            assert_eq!(client.status(item(0)).await, 402);
            assert_eq!(client.send(item(1)).await.unwrap_err().kind(), ErrorKind::QuotaSpent);
            while client.status(item(2)).await != 200 {
                assert!(start.elapsed() < secs(noticed_by), "{:?}", upstream.times());
                sleep(ms(500)).await;
            }
            assert!(upstream.times()[1] <= 2000 && upstream.count() < 25, "{:?}", upstream.times());
        }
    }

    async fn a_418_is_a_throttle_only_with_a_wait(stack) {
        let upstream = Upstream::first(|| status(418).header("retry-after", 7));
        assert_eq!(stack.over(&upstream, "").status(post("/orders")).await, 200);
        assert!((7000..=7500).contains(&upstream.times()[1]), "{:?}", upstream.times());
        assert_eq!(stack.over(&Upstream::first(|| status(418)), "").status(item(0)).await, 418);
    }

    async fn a_423_is_retried_and_holds_no_other_call(stack) {
        let upstream = Upstream::new(|n| if n < 5 { status(423).header("retry-after", 20) } else { status(200) });
        let client = stack.over(&upstream, "");
        let locked: Vec<_> = (0..5).map(|n| client.spawn(post(&format!("/items/{n}")))).collect();
        sleep(secs(2)).await;
        assert_eq!((upstream.count(), client.status(post("/items/9")).await, upstream.elapsed()), (5, 200, 2000));
        for call in locked {
            assert_eq!(call.await.unwrap(), 200);
        }
    }

    async fn a_wait_in_the_body_of_a_success_pauses_only_where_a_dialect_names_it(stack) {
        for (policy, next) in [("", 0..1), ("dialect = [{ retry_after = 'field:backoff' }]", 10_000..10_501)] {
            let upstream = Upstream::first(|| status(200).header("content-type", "application/json").body(r#"{"backoff":10}"#));
            let client = stack.over(&upstream, policy);
            assert_eq!(text(client.send(item(0)).await.unwrap()).await, r#"{"backoff":10}"#);
            assert_eq!((client.status(item(1)).await, upstream.count()), (200, 2));
            assert!(next.contains(&upstream.times()[1]), "{policy}: {:?}", upstream.times());
        }
    }

    async fn the_counts_of_replicas_do_not_hold_us_to_what_one_allows(stack) {
        let turn = AtomicU64::new(0);
        let replica = move |_: &Request<_>| (turn.fetch_add(1, Ordering::Relaxed).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 62).to_string();
        let api = limited([Limiter::fixed_window(50, secs(10)).headers(Headers::Ietf).retry_after().per(replica)]);
        let upstream = Upstream::api(&api);
        assert_eq!(stack.over(&upstream, "").job(4000, 8, item).await, 0);
        // Four replicas take 200 s over it, and one 800 s.
        assert!(upstream.elapsed() < 280_000 && api.stats().throttled() < 400, "{} ms, {:?}", upstream.elapsed(), api.stats());
    }

    async fn two_routes_that_report_equal_figures_for_separate_counts_each_use_theirs(stack) {
        let limiter = Limiter::aligned_window(50, secs(10)).headers(Headers::XRateLimitSeconds);
        let api = limited([limiter.per(|request| request.uri().path().to_owned())]);
        let upstream = Upstream::api(&api);
        assert_eq!(stack.over(&upstream, "").job(2000, 8, |n| get(["/orders", "/users"][n % 2])).await, 0);
        assert!(upstream.elapsed() < 230_000 && api.stats().throttled() < 40, "{} ms, {:?}", upstream.elapsed(), api.stats());
    }

    async fn a_limit_is_learned_over_paths_that_hold_names(stack) {
        for limiter in [Limiter::token_bucket(10, secs(1), 10), Limiter::fixed_window(50, secs(10)).retry_after(), Limiter::fixed_window(50, secs(10)).headers(Headers::Ietf)] {
            let api = limited([limiter]);
            assert_eq!(stack.over(&api, "").job(2000, 16, |n| get(&format!("/repos/{}/{}", name(n), name(n / 3)))).await, 0);
            assert!(api.stats().throttled() < 120, "{:?}", api.stats());
        }
    }

    async fn a_limit_is_learned_across_renewed_tokens_where_it_is_kept_for_the_origin(stack) {
        let (api, start) = (limited([Limiter::token_bucket(10, secs(1), 10)]), Instant::now());
        let signed = |n| item(n).header("authorization", &format!("Bearer {}", start.elapsed().as_secs() / 5));
        assert_eq!(stack.over(&api, "quota.per = 'origin'").job(2400, 16, signed).await, 0);
        assert!(api.stats().throttled() < 120, "{:?}", api.stats());
    }
}

#[tokio::test(start_paused = true)]
async fn the_retry_layer_alone_blames_as_the_whole_stack_does() {
    let alone =
        |upstream: &Upstream| Client::new(RetryLayer::default().seed(1).layer(upstream.clone()));
    for (kind, refusal) in ENDLESS_REFUSALS.into_iter().enumerate() {
        let upstream = picky(is_bad_item, refusal);
        let sends = sends_beside_successes(alone(&upstream), &upstream).await;
        assert!((5..=10).contains(&sends), "refusal {kind}: {sends} sends");
    }
    // Five attempts would not outlast these.
    for code in [429, 500] {
        let start = Instant::now();
        let is_down = move || (1..41).contains(&start.elapsed().as_secs());
        let upstream =
            Upstream::new(move |_| status(if is_down() { code } else { 200 }).after(ms(50)));
        assert_eq!(alone(&upstream).job(400, 8, item).await, 0, "{code}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_breaker_layer_alone_opens_for_an_outage_and_not_for_one_broken_url() {
    let down = Arc::new(AtomicU64::new(0));
    let is_down = down.clone();
    let upstream = Upstream::raw(move |_, request| {
        let fails = is_bad_item(&request) || is_down.load(Ordering::Relaxed) > 0;
        std::future::ready(status(if fails { 500 } else { 200 }).after(ms(50)))
    });
    let client = Client::new(BreakerLayer::default().layer(upstream.clone()));
    for n in 0..5 {
        client.job(30, 1, |_| item(999_999)).await;
        assert_eq!(client.status(item(n)).await, 200);
    }
    down.store(1, Ordering::Relaxed);
    client.job(30, 1, item).await;
    assert_eq!(client.send(item(30)).await.unwrap_err().kind(), ErrorKind::CircuitOpen);
    down.store(0, Ordering::Relaxed);
    sleep(secs(5)).await;
    assert_eq!(client.job(30, 1, item).await, 0);
}

#[tokio::test(start_paused = true)]
async fn the_quota_layer_alone_tests_a_named_wait_and_then_holds_everyone() {
    let upstream = pausing();
    let lost =
        Client::new(QuotaLayer::default().seed(1).layer(upstream.clone())).job(100, 1, item).await;
    assert!(
        (2..=3).contains(&lost) && upstream.elapsed() < 37_000,
        "{lost}: {:?}",
        upstream.times()
    );
}
