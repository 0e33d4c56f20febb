//! Gives each write one key for all its attempts, and decides whether it may be repeated.
//!
//! ```
//! use tower::{ServiceBuilder, ServiceExt};
//! use tower_headway::{IdempotencyLayer, Policy, RetryLayer};
//! use tower_headway_sim::{Api, Fault};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> Result<(), tower::BoxError> {
//! let api = Api::builder().honors_keys().build();
//! api.inject(Fault::LoseReply);
//!
//! let policy = Policy::from_toml("idempotency.server_honors_key = true")?;
//! let client = ServiceBuilder::new()
//!     .layer(IdempotencyLayer::new(&policy))
//!     .layer(RetryLayer::new(&policy))
//!     .service(api.clone());
//!
//! let payment = http::Request::post("/payments").body("100 EUR".to_owned())?;
//! assert!(client.oneshot(payment).await?.status().is_success());
//! assert_eq!((api.stats().received(), api.stats().doubled()), (2, 0));
//! # Ok(()) }
//! ```

use std::sync::Arc;

use http::HeaderValue;
use http::request::Parts;

use crate::admission::{Admission, Limits};
use crate::engine::{Engine, Plan};
use crate::future::ResponseFuture;
use crate::layer::Stack;
use crate::policy::Settings;
use crate::repeat::{Repeatable, has_key, is_write};
use crate::{Error, ErrorKind, Overrides, Repeat, RequestBody, journal};

crate::layer::layer! {
    /// Keys writes as the policy's [idempotency settings](crate::policy::Idempotency) direct. It
    /// belongs above [`RetryLayer`](crate::RetryLayer).
    IdempotencyLayer => Idempotency(Keying<Admission<S>>) = |engine, inner| Keying(Admission::new(engine, &Limits::NONE, inner))
}
crate::layer::stack_service!(Idempotency);

#[derive(Clone)]
pub(crate) struct Keying<N>(pub(crate) N);

impl<N: Stack> Stack for Keying<N> {
    type Body = N::Body;

    fn engine(&self) -> &Arc<Engine> {
        self.0.engine()
    }

    #[inline]
    fn dispatch(
        &self,
        plan: Arc<Plan>,
        request: Parts,
        body: RequestBody,
    ) -> ResponseFuture<N::Body> {
        let read = request.method.is_safe() && request.extensions.is_empty();
        if read && plan.shelf.is_none() && plan.settings.idempotency.repeat != Repeat::Unsafe {
            self.0.dispatch(plan, request, body)
        } else {
            self.key(plan, request, body)
        }
    }
}

impl<N: Stack> Keying<N> {
    fn key(
        &self,
        plan: Arc<Plan>,
        mut request: Parts,
        body: RequestBody,
    ) -> ResponseFuture<N::Body> {
        let settings = &plan.settings;
        let journaled = plan.shelf.is_some() && journal::is_journaled(&request, settings);
        if let Err(error) = add_key(&mut request, settings, journaled) {
            return ResponseFuture::new(async { Err(error) });
        }
        decide_repeats(&mut request, settings);
        match plan.shelf.clone() {
            Some(shelf) if journaled => {
                ResponseFuture::new(journal::send_once(self.0.clone(), plan, shelf, request, body))
            }
            Some(shelf) if settings.journal.dead_letters => ResponseFuture::new(
                journal::send_or_keep(self.0.clone(), plan, shelf, request, body),
            ),
            _ => self.0.dispatch(plan, request, body),
        }
    }
}

/// Leaves on the request what a retry layer with another policy could not tell for itself.
pub(crate) fn decide_repeats(request: &mut Parts, settings: &Settings) {
    let repeatable = Repeatable::decide(request, settings);
    if repeatable != Repeatable::Always || !request.method.is_idempotent() {
        request.extensions.insert(repeatable);
    }
}

/// Keeps the caller's key, and otherwise makes one for a write, unless the journal will derive it.
fn add_key(request: &mut Parts, settings: &Settings, journaled: bool) -> Result<(), Error> {
    let key = match request
        .extensions
        .get::<Overrides>()
        .and_then(|overrides| overrides.idempotency_key.as_deref())
    {
        Some(key) => key.to_owned(),
        None if !journaled && settings.idempotency.generate_key && is_write(request, settings) => {
            uuid::Uuid::new_v4().to_string()
        }
        None => return Ok(()),
    };
    if has_key(request, settings) { Ok(()) } else { set_key(request, settings, &key) }
}

pub(crate) fn set_key(request: &mut Parts, settings: &Settings, key: &str) -> Result<(), Error> {
    let invalid = || {
        Error::new(
            ErrorKind::InvalidRequest,
            "the idempotency key is empty, or cannot be sent in a header",
        )
    };
    let key = Some(key).filter(|key| !key.trim().is_empty()).ok_or_else(invalid)?;
    let quoted = || format!("\"{}\"", key.replace('\\', "\\\\").replace('"', "\\\""));
    let value =
        HeaderValue::try_from(if settings.idempotency.quoted { quoted() } else { key.to_owned() })
            .map_err(|_| invalid())?;
    request.headers.try_insert(settings.key_header.clone(), value).map(drop).map_err(|_| invalid())
}
