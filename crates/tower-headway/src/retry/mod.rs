//! Tries a call again when that is safe and may help.
//!
//! ```
//! use tower::{ServiceBuilder, ServiceExt};
//! use tower_headway::RetryLayer;
//! use tower_headway::retry::Attempts;
//! use tower_headway_sim::{Api, Fault};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> Result<(), tower::BoxError> {
//! let api = Api::builder().build();
//! api.inject(Fault::FailBefore(503));
//! let client = ServiceBuilder::new().layer(RetryLayer::default()).service(api);
//!
//! let response = client.oneshot(http::Request::new(String::new())).await?;
//! assert_eq!(response.status(), 200);
//! assert_eq!(response.extensions().get::<Attempts>().unwrap().as_slice().len(), 2);
//! # Ok(()) }
//! ```

mod attempts;
mod budgets;
mod call;

use std::sync::Arc;

use http::request::Parts;

pub use self::attempts::{Attempt, Attempts, Stop};
pub(crate) use self::budgets::Budgets;
use crate::admission::{Admission, Limits};
use crate::engine::{Engine, Plan};
use crate::future::ResponseFuture;
use crate::layer::Stack;
use crate::{HttpClient, RequestBody};

crate::layer::layer! {
    /// Retries throttles, transient failures and network errors, as the policy's
    /// [retry settings](crate::policy::Retry) direct. It never repeats a write that may have been
    /// applied, unless the server honours its key.
    RetryLayer => Retry(Retrying<S>) = |engine, inner| Retrying(Admission::new(engine, &Limits::NONE, inner))
}
crate::layer::stack_service!(Retry);

#[derive(Clone)]
pub(crate) struct Retrying<S>(pub(crate) Admission<S>);

impl<S: HttpClient<RequestBody>> Stack for Retrying<S> {
    type Body = S::ResponseBody;

    fn engine(&self) -> &Arc<Engine> {
        self.0.engine()
    }

    #[inline]
    fn dispatch(
        &self,
        plan: Arc<Plan>,
        request: Parts,
        body: RequestBody,
    ) -> ResponseFuture<Self::Body> {
        ResponseFuture::new(call::Calling::new(&self.0, plan, request, body))
    }
}
