use http::Request;

use crate::admission::{Admission, Limits};
use crate::future::ResponseFuture;
use crate::idempotency::Keying;
use crate::layer::Stack;
use crate::retry::Retrying;
use crate::{Handle, HttpBody, HttpClient, RequestBody, breaker, concurrency, pace, quota};

/// The four limit layers, from the outside in. One admission takes from all of them at once, which
/// is what they do when stacked by hand, without passing grants between them.
const LIMITS: Limits = Limits::of(&[breaker::claim, concurrency::claim, quota::claim, pace::claim]);

crate::layer::layer! {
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
    HeadwayLayer => Headway(Keying<Retrying<S>>) = |engine, inner| Keying(Retrying(Admission::new(engine, &LIMITS, inner)))
}
crate::layer::stack_service!(Headway);

impl<S> Headway<S> {
    /// Makes a call. It needs neither `&mut` nor `poll_ready`, so a shared client can be used as it is.
    // `R` is a parameter, since a projection would have the compiler hide `HttpClient`'s advice.
    pub fn send<B: HttpBody, R>(&self, request: Request<B>) -> ResponseFuture<R>
    where
        S: HttpClient<RequestBody, ResponseBody = R>,
    {
        self.0.send(request)
    }

    /// The same stack above another client, made from this one's.
    #[cfg(any(feature = "client", feature = "reqwest"))]
    pub(crate) fn over<T>(&self, client: impl FnOnce(S) -> T) -> Headway<T>
    where
        S: Clone,
    {
        let Keying(Retrying(admission)) = &self.0;
        Headway(Keying(Retrying(admission.clone().map(client))))
    }

    /// A handle that inspects and reloads the layer that made this service.
    pub fn handle(&self) -> Handle {
        let Keying(Retrying(admission)) = &self.0;
        Handle { engine: admission.engine().clone() }
    }
}
