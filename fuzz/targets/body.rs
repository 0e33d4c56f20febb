//! Bodies in every encoding, under rules that read them. The caller must still get each whole.

#![no_main]

use std::convert::Infallible;
use std::sync::LazyLock;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Full;
use tower::{Layer, service_fn};
use tower_headway::{HeadwayLayer, Policy};

const ENCODINGS: [&str; 6] = ["identity", "gzip", "deflate", "br", "zstd", "gzip, br"];

static POLICY: LazyLock<Policy> = LazyLock::new(|| {
    let text = "retry.max_attempts = 1
        pace = [{ rate = '1M/min', unit = 'tokens' }]
        cost.actual_field = 'usage.total_tokens'
        classify = [
          { statuses = [200, 400], field = 'errors.extensions.code', equals = 'THROTTLED', outcome = 'throttled' },
          { body_contains = 'limit', outcome = 'quota-spent' },
        ]";
    Policy::from_toml(text).unwrap()
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&choice, body)) = data.split_first() else { return };
    let (body, choice) = (Bytes::copy_from_slice(body), usize::from(choice));
    let sent = body.clone();
    let server = service_fn(move |_| {
        let head = Response::builder()
            .status([200, 400][choice / 6 % 2])
            .header("content-encoding", ENCODINGS[choice % 6]);
        std::future::ready(Ok::<_, Infallible>(head.body(Full::new(sent.clone())).unwrap()))
    });
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(async {
        let response =
            HeadwayLayer::new(&*POLICY).layer(server).send(Request::new(String::new())).await;
        assert_eq!(response.unwrap().into_body().bytes(usize::MAX).await.unwrap(), body);
    });
});
