//! The contenders, each over reqwest. Retries and breakers are as in the first example of their docs.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use governor::{DefaultDirectRateLimiter, Quota};
use http::{Extensions, StatusCode};
use reqwest::{Request, Response};
use reqwest_middleware::{ClientBuilder, Middleware, Next};
use reqwest_retry::RetryTransientMiddleware;
use reqwest_retry::policies::ExponentialBackoff;
use tower::{BoxError, Layer, ServiceBuilder, ServiceExt, service_fn};
use tower_headway::{EventKind, HeadwayLayer, Outcome, Policy};
use tower_resilience::circuitbreaker::CircuitBreakerLayer;
use tower_resilience::ratelimiter::RateLimiterLayer;

/// What the API's documentation says. Every contender that has a setting for it is told.
#[derive(Clone, Copy, Default)]
pub(crate) struct Documented {
    /// Requests a second, and the burst.
    pub(crate) rate: Option<(u32, u32)>,
    pub(crate) honors_keys: bool,
}

/// Makes a call, and says whether it succeeded.
pub(crate) type Client = Box<dyn Fn(Request) -> BoxFuture<'static, bool> + Send + Sync>;

#[derive(Clone, Copy)]
pub(crate) enum Contender {
    Loop,
    ReqwestRetry,
    Resilience,
    Headway,
}

impl Contender {
    pub(crate) const ALL: [Self; 4] =
        [Self::Loop, Self::ReqwestRetry, Self::Resilience, Self::Headway];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Loop => "retry loop",
            Self::ReqwestRetry => "reqwest-retry + governor",
            Self::Resilience => "tower-resilience",
            Self::Headway => "tower-headway",
        }
    }

    /// `throttled` counts the 429s that it draws.
    pub(crate) fn client(
        self,
        documented: Documented,
        throttled: &Arc<AtomicU32>,
    ) -> Result<Client, BoxError> {
        let wire = Wire {
            reqwest: reqwest::Client::builder().no_proxy().build()?,
            throttled: throttled.clone(),
        };
        match self {
            Self::Loop => Ok(Box::new(move |request| retry_loop(wire.clone(), request).boxed())),
            Self::ReqwestRetry => Ok(reqwest_retry(wire, documented)),
            Self::Resilience => resilience(wire, documented),
            Self::Headway => headway(wire, documented),
        }
    }
}

#[derive(Clone)]
struct Wire {
    reqwest: reqwest::Client,
    throttled: Arc<AtomicU32>,
}

impl Wire {
    async fn send(self, request: Request) -> reqwest::Result<Response> {
        let response = self.reqwest.execute(request).await?;
        self.throttled.fetch_add(
            (response.status() == StatusCode::TOO_MANY_REQUESTS).into(),
            Ordering::Relaxed,
        );
        Ok(response)
    }
}

#[async_trait::async_trait]
impl Middleware for Wire {
    async fn handle(
        &self,
        request: Request,
        _: &mut Extensions,
        _: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        Ok(self.clone().send(request).await?)
    }
}

fn is_worth_a_retry(response: &Response) -> bool {
    response.status() == StatusCode::TOO_MANY_REQUESTS || response.status().is_server_error()
}

fn succeeded<E>(result: Result<Response, E>) -> bool {
    result.is_ok_and(|response| response.status().is_success())
}

fn copy(request: &Request) -> Request {
    request.try_clone().expect("the body is a stream")
}

/// As vendors' guides have it: five attempts, waiting for `Retry-After` or else 1, 2, 4 and 8 s.
async fn retry_loop(wire: Wire, request: Request) -> bool {
    for backoff in [1, 2, 4, 8] {
        let asked = match wire.clone().send(copy(&request)).await {
            Ok(response) if !is_worth_a_retry(&response) => return response.status().is_success(),
            Ok(response) => response
                .headers()
                .get("retry-after")
                .and_then(|wait| wait.to_str().ok()?.parse().ok()),
            Err(_) => None,
        };
        tokio::time::sleep(Duration::from_secs(asked.unwrap_or(backoff))).await;
    }
    succeeded(wire.send(request).await)
}

struct Governed(DefaultDirectRateLimiter);

#[async_trait::async_trait]
impl Middleware for Governed {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        self.0.until_ready().await;
        next.run(request, extensions).await
    }
}

fn reqwest_retry(wire: Wire, documented: Documented) -> Client {
    let retry = RetryTransientMiddleware::new_with_policy(
        ExponentialBackoff::builder().build_with_max_retries(3),
    );
    let mut builder = ClientBuilder::new(wire.reqwest.clone()).with(retry);
    if let Some((rate, burst)) = documented.rate {
        let [rate, burst] =
            [rate, burst].map(|count| NonZeroU32::new(count).expect("a limit of zero"));
        builder = builder.with(Governed(DefaultDirectRateLimiter::direct(
            Quota::per_second(rate).allow_burst(burst),
        )));
    }
    let client = builder.with(wire).build();
    Box::new(move |request| {
        let client = client.clone();
        Box::pin(async move { succeeded(client.execute(request).await) })
    })
}

fn resilience(wire: Wire, documented: Documented) -> Result<Client, BoxError> {
    let retry = tower_resilience::retry::RetryLayer::<Arc<Request>, _, _>::builder()
        .max_attempts(5)
        .exponential_backoff(Duration::from_millis(100))
        .retry_on_response(is_worth_a_retry);
    let breaker =
        CircuitBreakerLayer::builder().failure_rate_threshold(0.5).sliding_window_size(100);
    // Its bucket holds a second's worth and the burst, so a window as long as the burst comes nearer.
    let (rate, burst) = documented.rate.unwrap_or((u32::MAX, u32::MAX));
    let limiter = RateLimiterLayer::builder()
        .limit_for_period(burst as usize)
        .refresh_period(Duration::from_secs(burst.into()) / rate)
        .timeout_duration(Duration::from_secs(60));
    let stack =
        ServiceBuilder::new().layer(retry.build()).layer(breaker.build()?).layer(limiter.build()?);
    let client =
        stack.service(service_fn(move |request: Arc<Request>| wire.clone().send(copy(&request))));
    Ok(Box::new(move |request| client.clone().oneshot(Arc::new(request)).map(succeeded).boxed()))
}

fn headway(Wire { reqwest, throttled }: Wire, documented: Documented) -> Result<Client, BoxError> {
    let pace = documented
        .rate
        .map(|(rate, burst)| format!("pace = [{{ rate = '{rate}/s', burst = {burst} }}]"));
    let policy = format!(
        "{}\nidempotency.server_honors_key = {}",
        pace.unwrap_or_default(),
        documented.honors_keys
    );
    let layer = HeadwayLayer::new(Policy::from_toml(&policy)?).on_event(move |event| {
        let refused =
            matches!(event.kind(), EventKind::Attempted { outcome: Outcome::Throttled, .. });
        throttled.fetch_add(refused.into(), Ordering::Relaxed);
    });
    let client = layer.layer(reqwest);
    Ok(Box::new(move |request| client.execute(request).map(succeeded).boxed()))
}
