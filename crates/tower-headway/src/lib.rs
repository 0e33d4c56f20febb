//! Tower middleware for HTTP clients of rate-limited APIs: use all of the allowance, draw no 429,
//! lose no request, apply no write twice.
//!
//! [`HeadwayLayer`] is the whole stack, and needs no configuration where an API sends rate-limit
//! headers. A [`Policy`] configures it, in code or in TOML. Each of its layers also works alone:
//!
//! ```
//! use tower::ServiceBuilder;
//! use tower_headway::{BreakerLayer, ConcurrencyLayer, IdempotencyLayer, PaceLayer, Policy, QuotaLayer, RetryLayer};
//!
//! # let http_client = tower_headway_sim::Api::builder().build();
//! let policy = Policy::from_toml(r#"pace = [{ rate = "10/s" }]"#)?;
//! let client = ServiceBuilder::new()
//!     .layer(IdempotencyLayer::new(&policy))
//!     .layer(RetryLayer::new(&policy))
//!     .layer(BreakerLayer::new(&policy))
//!     .layer(ConcurrencyLayer::new(&policy))
//!     .layer(QuotaLayer::new(&policy))
//!     .layer(PaceLayer::new(&policy))
//!     .service(http_client);
//! # Ok::<(), tower::BoxError>(())
//! ```

#![cfg_attr(docsrs, feature(doc_cfg))]
#![cfg_attr(
    not(test),
    deny(clippy::expect_used, clippy::indexing_slicing, clippy::panic, clippy::unwrap_used)
)]

pub mod adapt;
mod admission;
mod attempt_timeout;
pub mod batch;
mod body;
pub mod breaker;
mod classify;
#[cfg(feature = "client")]
pub mod client;
mod clock;
pub mod concurrency;
mod credential;
mod deadline;
mod engine;
mod error;
mod event;
mod handle;
mod headway;
mod http_client;
pub mod idempotency;
pub mod journal;
mod key;
mod layer;
mod origin;
mod overrides;
pub mod pace;
pub mod policy;
pub mod quota;
mod repeat;
pub mod retry;
mod route;
mod shared;
pub mod status;
#[cfg(feature = "watch")]
mod watch;

/// The futures of the services.
pub mod future {
    pub use crate::admission::LimitFuture;
    pub use crate::layer::ResponseFuture;
}

pub use tower_headway_core::{Cost, Outcome, ParseRateError, Rate, Unit};

pub use self::body::{RequestBody, ResponseBody};
pub use self::breaker::BreakerLayer;
pub use self::concurrency::ConcurrencyLayer;
pub use self::error::{Error, ErrorKind, NotSent};
pub use self::event::{Event, EventKind};
pub use self::handle::Handle;
pub use self::headway::{Headway, HeadwayLayer};
pub use self::http_client::{HttpBody, HttpClient};
pub use self::idempotency::IdempotencyLayer;
pub use self::overrides::{Overrides, Priority, Repeat};
pub use self::pace::PaceLayer;
pub use self::policy::{Policy, PolicyError};
pub use self::quota::QuotaLayer;
pub use self::retry::RetryLayer;

type BoxFuture<T> = std::pin::Pin<Box<dyn Future<Output = T> + Send>>;
