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

use crate::calls::retry::Retrying;
use crate::engine::{Engine, Routed};
pub use crate::error::{Attempt, Attempts, Stop};

super::layer! {
    /// Retries throttles, transient failures and network errors, as the policy's
    /// [retry settings](crate::policy::Retry) direct. It never repeats a write that may have been
    /// applied, unless the server honours its key.
    RetryLayer => Retry(Routed<Retrying<S>>), [], Engine::with_retry
}
super::call_service!(Retry, send);
