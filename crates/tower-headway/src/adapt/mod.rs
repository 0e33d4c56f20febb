//! Fits clients below the layers that do not take their body: reqwest, and any whose request body
//! type is fixed already.
//!
//! ```
//! use bytes::Bytes;
//! use http_body_util::Full;
//! use hyper_util::{client::legacy::Client, rt::TokioExecutor};
//! use tower::ServiceBuilder;
//! use tower_headway::{HeadwayLayer, adapt::FixedBodyLayer};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), tower::BoxError> {
//! # let server = tower_headway_sim::Api::builder().build().serve().await?;
//! # let url = server.url();
//! let existing: Client<_, Full<Bytes>> = Client::builder(TokioExecutor::new()).build_http();
//! let client = ServiceBuilder::new()
//!     .layer(HeadwayLayer::default())
//!     .layer(FixedBodyLayer::collecting())
//!     .service(existing);
//!
//! let response = client.send(http::Request::post(url).body("order".to_owned())?).await?;
//! assert!(response.status().is_success());
//! # Ok(()) }
//! ```

#[cfg(feature = "reqwest")]
pub mod reqwest;

use std::fmt;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Limited};
use tower::{BoxError, Layer, Service};

use crate::{BoxFuture, Error, ErrorKind, HttpClient, RequestBody};

/// The most of a streamed body that is collected.
const MAX_COLLECTED: usize = 64 << 20;

enum Conversion<B> {
    Collect(fn(Bytes) -> B),
    Wrap(fn(RequestBody) -> B),
}

/// Converts each attempt's [`RequestBody`] into the body `B` that the client takes.
pub struct FixedBodyLayer<B>(Conversion<B>);

impl<B> FixedBodyLayer<B> {
    /// For a body that is held in memory, such as `Full<Bytes>`. One that is in memory already is
    /// not copied. A stream is read to its end first, without its trailers, and refused beyond 64 MiB.
    pub fn collecting() -> Self
    where
        B: From<Bytes>,
    {
        Self(Conversion::Collect(B::from))
    }

    /// For a body that can wrap another, as with `axum::body::Body::new`. Streams stay streams.
    pub fn wrapping(wrap: fn(RequestBody) -> B) -> Self {
        Self(Conversion::Wrap(wrap))
    }
}

impl<B> Clone for FixedBodyLayer<B> {
    fn clone(&self) -> Self {
        Self(match self.0 {
            Conversion::Collect(convert) => Conversion::Collect(convert),
            Conversion::Wrap(wrap) => Conversion::Wrap(wrap),
        })
    }
}

impl<S, B> Layer<S> for FixedBodyLayer<B> {
    type Service = FixedBody<S, B>;

    fn layer(&self, inner: S) -> Self::Service {
        FixedBody { inner, layer: self.clone() }
    }
}

/// The service of [`FixedBodyLayer`].
pub struct FixedBody<S, B> {
    inner: S,
    layer: FixedBodyLayer<B>,
}

impl<S: Clone, B> Clone for FixedBody<S, B> {
    fn clone(&self) -> Self {
        self.layer.layer(self.inner.clone())
    }
}

impl<S: HttpClient<B>, B: 'static> Service<Request<RequestBody>> for FixedBody<S, B> {
    type Response = Response<S::ResponseBody>;
    type Error = BoxError;
    type Future = BoxFuture<Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, request: Request<RequestBody>) -> Self::Future {
        let (head, body) = request.into_parts();
        let body = match (&self.layer.0, body.as_bytes()) {
            (Conversion::Wrap(wrap), _) => wrap(body),
            (Conversion::Collect(convert), Some(bytes)) => convert(bytes.clone()),
            (&Conversion::Collect(convert), None) => {
                let spare = self.inner.clone();
                let mut ready = std::mem::replace(&mut self.inner, spare);
                return Box::pin(async move {
                    let bytes = collect(body).await?;
                    let response = ready.call(Request::from_parts(head, convert(bytes)));
                    response.await.map_err(Into::into)
                });
            }
        };
        let response = self.inner.call(Request::from_parts(head, body));
        Box::pin(async move { response.await.map_err(Into::into) })
    }
}

fn collect(body: RequestBody) -> BoxFuture<Result<Bytes, Error>> {
    let unreadable = |cause| {
        Error::new(ErrorKind::InvalidRequest, "the request body could not be read into 64 MiB")
            .with_source(cause)
    };
    let collected = Limited::new(body, MAX_COLLECTED).collect();
    Box::pin(futures_util::FutureExt::map(collected, move |collected| {
        collected.map(|body| body.to_bytes()).map_err(unreadable)
    }))
}

impl<B> fmt::Debug for FixedBodyLayer<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FixedBodyLayer").finish_non_exhaustive()
    }
}

impl<S: fmt::Debug, B> fmt::Debug for FixedBody<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FixedBody").field("inner", &self.inner).finish_non_exhaustive()
    }
}
