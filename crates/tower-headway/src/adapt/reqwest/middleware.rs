//! The stack as a middleware of reqwest-middleware.
//!
//! The rest of its chain is only borrowed, and the layers need a client that they can keep. So that
//! client passes each attempt to the middleware's own future, which runs the chain.

use std::pin::pin;

use futures_util::future::{Either, select};
use http::Extensions;
use reqwest::{Request, Response};
use reqwest_middleware::{Middleware, Next};
use tokio::sync::{mpsc, oneshot};
use tower::{BoxError, Layer, service_fn};

use crate::{Error, ErrorKind, HeadwayLayer};

type Attempt = (Request, oneshot::Sender<Result<Response, BoxError>>);

/// Middleware added after it runs on each attempt. [`Overrides`](crate::Overrides) are taken from
/// `RequestBuilder::with_extension`, and [`Error::find`] finds our error in the client's.
///
/// ```
/// use tower_headway::HeadwayLayer;
///
/// let client = reqwest_middleware::ClientBuilder::new(reqwest::Client::new()).with(HeadwayLayer::default()).build();
/// ```
#[async_trait::async_trait]
impl Middleware for HeadwayLayer {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        let (passer, mut attempts) = mpsc::unbounded_channel();
        let client = service_fn(move |request| {
            let passer = passer.clone();
            super::attempt(request, move |request| pass(passer, request))
        });
        let call = pin!(super::call(self.layer(client), request, extensions.get().cloned()));
        let serve = pin!(async {
            while let Some((request, mut reply)) = attempts.recv().await {
                let answer = next.clone().run(request, extensions);
                // The layers drop an attempt that has timed out.
                let answer = match select(pin!(reply.closed()), answer).await {
                    Either::Left(_) => continue,
                    Either::Right((answer, _)) => answer,
                };
                let _ = reply.send(answer.map_err(unwrapped));
            }
        });
        let result = match select(call, serve).await {
            Either::Left((result, _)) => result,
            Either::Right(((), call)) => call.await,
        };
        result.map_err(reqwest_middleware::Error::middleware)
    }
}

/// A journaled write outlives its caller, but the chain that would send it does not.
async fn pass(
    passer: mpsc::UnboundedSender<Attempt>,
    request: Request,
) -> Result<Response, BoxError> {
    const GONE: &str = "the call that was sending this request has been dropped";
    let (reply, answer) = oneshot::channel();
    passer.send((request, reply)).map_err(|_| Error::new(ErrorKind::Transport, GONE))?;
    answer.await.map_err(|_| GONE)?
}

/// The wrapper would hide the error from a search of the chain.
fn unwrapped(error: reqwest_middleware::Error) -> BoxError {
    match error {
        reqwest_middleware::Error::Reqwest(error) => error.into(),
        reqwest_middleware::Error::Middleware(error) => {
            error.downcast::<crate::NotSent>().map_or_else(Into::into, Into::into)
        }
    }
}
