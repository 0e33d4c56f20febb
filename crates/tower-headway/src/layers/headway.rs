use http::Request;

use crate::calls::ResponseFuture;
use crate::calls::retry::Retrying;
use crate::engine::{Engine, Kind, Routed};
use crate::{Handle, HttpBody, HttpClient, RequestBody};

super::layer! {
    /// All the layers in the right order: idempotency, retry, breaker, concurrency, quota and pace.
    ///
    /// ```
    /// use hyper_util::{client::legacy::Client, rt::TokioExecutor};
    /// use tower::ServiceBuilder;
    /// use tower_headway::HeadwayLayer;
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), tower::BoxError> {
    /// # let server = tower_headway_sim::Api::builder().build().serve().await?;
    /// # let url = server.url();
    /// let hyper_client = Client::builder(TokioExecutor::new()).build_http();
    /// let client = ServiceBuilder::new().layer(HeadwayLayer::default()).service(hyper_client);
    ///
    /// let response = client.send(http::Request::get(url).body(String::new())?).await?;
    /// assert_eq!(response.status(), 200);
    /// # Ok(()) }
    /// ```
    HeadwayLayer => Headway(Routed<Retrying<S>>), [Kind::Breaker, Kind::Concurrency, Kind::Quota, Kind::Pace], Engine::with_retry
}
super::call_service!(Headway, send_keyed);

impl<S> Headway<S> {
    /// Makes a call. It needs neither `&mut` nor `poll_ready`, so a shared client can be used as it is.
    // `R` is a parameter, since a projection would have the compiler hide `HttpClient`'s advice.
    pub fn send<B: HttpBody, R>(&self, request: Request<B>) -> ResponseFuture<R>
    where
        S: HttpClient<RequestBody, ResponseBody = R>,
    {
        self.0.send_keyed(request)
    }

    /// The same stack above another client, made from this one's.
    #[cfg(any(feature = "client", feature = "reqwest"))]
    pub(crate) fn over<T>(&self, client: impl FnOnce(S) -> T) -> Headway<T>
    where
        S: Clone,
    {
        let Routed { engine, stack } = self.0.clone();
        Headway(Routed { engine, stack: stack.map(client) })
    }

    /// A handle that inspects and reloads the layer that made this service.
    pub fn handle(&self) -> Handle {
        Handle { engine: self.0.engine.clone() }
    }
}
