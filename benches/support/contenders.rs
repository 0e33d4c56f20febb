//! Our layers and their peers, each over a service that is pending once.

use std::convert::Infallible;
use std::fmt::Debug;
use std::hint::black_box;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use governor::{DefaultKeyedRateLimiter, Quota};
use http::uri::Authority;
use http::{Request, Response};
use http_body_util::Full;
use tower::{BoxError, Layer, Service, ServiceBuilder, ServiceExt};
use tower_headway::{BreakerLayer, HeadwayLayer, PaceLayer, Policy, RetryLayer};
use tower_resilience::circuitbreaker::{CircuitBreakerError, CircuitBreakerLayer};
use tower_resilience::ratelimiter::{RateLimiterLayer, RateLimiterServiceError};

use super::{NoBody, Prompt, ROOMY_PACE, uri, with_body};

pub(crate) const BARE: &str = "bare";
pub(crate) const GOVERNOR: &str = "governor, keyed by origin";
const ROOMY_CAP: &str = "A cap with room for all";
pub(crate) const RESILIENCE: &str = "tower-resilience: retry, breaker, rate limiter";

/// Makes so many calls, one after another, through one stack that all its runs share.
pub(crate) type Run = Arc<dyn Fn(u32) -> LocalBoxFuture<'static, ()> + Send + Sync>;

pub(crate) struct Contender {
    pub(crate) name: &'static str,
    /// What it is measured against.
    pub(crate) peer: Option<&'static str>,
    /// Each is built when it is to run, since a layer that is alone in its process does less.
    pub(crate) build: fn() -> Result<Run, BoxError>,
}

fn through<S: Service<Request<Full<Bytes>>, Error: Debug> + Clone + Send + Sync + 'static>(
    service: S,
) -> Run {
    Arc::new(move |calls| {
        let (mut service, uri) = (service.clone(), uri());
        Box::pin(async move {
            for _ in 0..calls {
                let call = service.ready().await.expect("not ready").call(with_body(&uri));
                drop(black_box(call.await.expect("refused")));
            }
        })
    })
}

/// It is no layer, so it is awaited before each call, as its docs show.
fn governor() -> Run {
    let limiter = Arc::new(DefaultKeyedRateLimiter::<Authority>::keyed(Quota::per_second(
        NonZeroU32::new(1_000_000_000).expect("not zero"),
    )));
    Arc::new(move |calls| {
        let (limiter, uri) = (limiter.clone(), uri());
        Box::pin(async move {
            for _ in 0..calls {
                let request = with_body(&uri);
                limiter.until_key_ready(request.uri().authority().expect("no origin")).await;
                drop(black_box(Prompt.call(request).await.expect("refused")));
            }
        })
    })
}

fn resilience() -> Result<Run, BoxError> {
    let retry = tower_resilience::retry::RetryLayer::<
        Request<Full<Bytes>>,
        _,
        CircuitBreakerError<RateLimiterServiceError<Infallible>>,
    >::builder()
    .max_attempts(5)
    .exponential_backoff(Duration::from_secs(1))
    .retry_on_response(|response: &Response<NoBody>| response.status().is_server_error());
    let limiter = RateLimiterLayer::builder()
        .limit_for_period(1_000_000_000)
        .refresh_period(Duration::from_secs(1));
    let stack = ServiceBuilder::new()
        .layer(retry.build())
        .layer(CircuitBreakerLayer::builder().build()?)
        .layer(limiter.build()?);
    Ok(through(stack.service(Prompt)))
}

fn policy() -> Result<Policy, BoxError> {
    Ok(Policy::from_toml(ROOMY_PACE)?)
}

fn by_hand() -> Result<Run, BoxError> {
    let policy = policy()?;
    let three = ServiceBuilder::new()
        .layer(RetryLayer::new(&policy))
        .layer(BreakerLayer::new(&policy))
        .layer(PaceLayer::new(&policy));
    Ok(through(three.service(Prompt)))
}

/// A layer that has made two services cannot know that none of them is below the other.
fn one_of_two() -> Result<Run, BoxError> {
    let layer = HeadwayLayer::default();
    let _other = layer.layer(Prompt);
    Ok(through(layer.layer(Prompt)))
}

/// Four callers share a cap of `slots` calls at once.
fn capped(slots: u32) -> Result<Run, BoxError> {
    let policy = Policy::from_toml(&format!("concurrency.max = {slots}"))?;
    let caller = through(HeadwayLayer::new(policy).layer(Prompt));
    Ok(Arc::new(move |calls| {
        let callers = FuturesUnordered::from_iter([(); 4].map(|()| caller(calls / 4)));
        Box::pin(callers.collect())
    }))
}

pub(crate) const ALL: [Contender; 9] = [
    Contender { name: BARE, peer: None, build: || Ok(through(Prompt)) },
    Contender { name: GOVERNOR, peer: None, build: || Ok(governor()) },
    Contender {
        name: "PaceLayer",
        peer: Some(GOVERNOR),
        build: || Ok(through(PaceLayer::new(policy()?).layer(Prompt))),
    },
    Contender { name: RESILIENCE, peer: None, build: resilience },
    Contender {
        name: "RetryLayer, BreakerLayer, PaceLayer",
        peer: Some(RESILIENCE),
        build: by_hand,
    },
    Contender {
        name: "HeadwayLayer",
        peer: Some(RESILIENCE),
        build: || Ok(through(HeadwayLayer::default().layer(Prompt))),
    },
    Contender {
        name: "One of two services of a HeadwayLayer",
        peer: Some(RESILIENCE),
        build: one_of_two,
    },
    Contender { name: ROOMY_CAP, peer: None, build: || capped(4) },
    Contender {
        name: "A cap for which each call queues",
        peer: Some(ROOMY_CAP),
        build: || capped(1),
    },
];
