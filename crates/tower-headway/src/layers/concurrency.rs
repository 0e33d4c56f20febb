//! Caps the calls in flight.
//!
//! ```
//! use tower::{ServiceBuilder, ServiceExt};
//! use tower_headway::{ConcurrencyLayer, Policy};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), tower::BoxError> {
//! # let http_client = tower_headway_sim::Api::builder().build();
//! let layer = ConcurrencyLayer::new(Policy::from_toml("concurrency.max = 12")?);
//! let client = ServiceBuilder::new().layer(layer.clone()).service(http_client);
//!
//! let request = || http::Request::new(String::new());
//! let response = client.oneshot(request()).await?;
//! assert_eq!(layer.handle().status(&request()).in_flight(), Some(1));
//! drop(response);
//! assert_eq!(layer.handle().status(&request()).in_flight(), Some(0));
//! # Ok(()) }
//! ```

use crate::engine::Kind;

super::limit_layer! {
    /// Keeps calls in flight to the policy's [caps](crate::policy::Concurrency).
    ConcurrencyLayer => Concurrency, Kind::Concurrency
}
