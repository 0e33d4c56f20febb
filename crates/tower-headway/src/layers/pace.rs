//! Keeps requests to configured rates.
//!
//! ```
//! use tower::{ServiceBuilder, ServiceExt};
//! use tower_headway::{PaceLayer, Rate};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> Result<(), tower::BoxError> {
//! # let http_client = tower_headway_sim::Api::builder().build();
//! let rate: Rate = "10/s".parse()?;
//! let client = ServiceBuilder::new().layer(PaceLayer::new(rate)).service(http_client);
//!
//! let start = tokio::time::Instant::now();
//! for _ in 0..11 {
//!     client.clone().oneshot(http::Request::new(String::new())).await?;
//! }
//! assert_eq!(start.elapsed().as_secs(), 1);
//! # Ok(()) }
//! ```

use crate::engine::Kind;

super::limit_layer! {
    /// Keeps requests to the policy's [rates](crate::policy::Pace), all of which must admit.
    PaceLayer => Pace, Kind::Pace
}
