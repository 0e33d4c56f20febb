//! Response heads, one header on each line and a blank line between them. Each is read, and then
//! answers a call, so that absurd figures reach the arithmetic of quotas too.

#![no_main]

use std::convert::Infallible;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode};
use tower::{Layer, service_fn};
use tower_headway::{HeadwayLayer, Policy};

static POLICIES: LazyLock<[Policy; 2]> = LazyLock::new(|| {
    let other = "quota = { refills = true, spread_below = 0.5, warn_at = 0.5, share = 0.9 }\n\
                 dialect = [{ used = 'x-used', limit = 'x-size', reset = 'x-at', retry_after = 'x-wait' }]";
    ["", other].map(|text| Policy::from_toml(&format!("retry.max_attempts = 2\n{text}")).unwrap())
});

fn header(line: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once(':')?;
    Some((name.parse().ok()?, value.trim().parse().ok()?))
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (text, policy) = (String::from_utf8_lossy(data), &POLICIES[data.len() % 2]);
    let layer = HeadwayLayer::new(policy).seed(0);
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(async {
        for head in text.split("\n\n").take(4) {
            let headers: HeaderMap = head.lines().filter_map(header).collect();
            let reading = policy.read_headers(
                &headers,
                SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000),
            );
            assert!(reading.quotas().len() <= 16);

            let status = if head.starts_with("429") {
                StatusCode::TOO_MANY_REQUESTS
            } else {
                StatusCode::OK
            };
            let server = service_fn(move |_| {
                let mut response = Response::new(String::new());
                (*response.status_mut(), *response.headers_mut()) = (status, headers.clone());
                async { Ok::<_, Infallible>(response) }
            });
            let call = layer.layer(server).send(Request::new(String::new()));
            // No header can make a call wait much beyond `max_wait` for each attempt.
            tokio::time::timeout(Duration::from_secs(3600), call)
                .await
                .expect("the call hangs")
                .ok();
            let _ = layer.handle().forecast(&Request::new(()), u64::MAX, 0.2);
        }
    });
});
