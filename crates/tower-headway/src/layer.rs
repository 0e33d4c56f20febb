//! What every layer and its service have in common.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::request::Parts;
use http::{Request, Response};

use crate::admission::Admission;
use crate::engine::{Engine, Plan};
use crate::{BoxFuture, Error, HttpBody, HttpClient, RequestBody, ResponseBody};

pub(crate) type Output<R> = Result<Response<ResponseBody<R>>, Error>;

/// The future of [`Headway`](crate::Headway), [`Retry`](crate::retry::Retry) and
/// [`Idempotency`](crate::idempotency::Idempotency).
pub struct ResponseFuture<R>(BoxFuture<Output<R>>);

impl<R> ResponseFuture<R> {
    #[inline]
    pub(crate) fn new(future: impl Future<Output = Output<R>> + Send + 'static) -> Self {
        Self(Box::pin(future))
    }
}

impl<R> Future for ResponseFuture<R> {
    type Output = Output<R>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.as_mut().poll(cx)
    }
}

impl<R> fmt::Debug for ResponseFuture<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}

/// The part of a stack from one layer down. Ours are always ready, so this needs no `poll_ready`.
pub(crate) trait Stack: Clone + Send + 'static {
    type Body: HttpBody;

    fn engine(&self) -> &Arc<Engine>;

    /// `plan` is that of the request's route.
    fn dispatch(
        &self,
        plan: Arc<Plan>,
        request: Parts,
        body: RequestBody,
    ) -> ResponseFuture<Self::Body>;

    #[inline]
    fn send<B: HttpBody>(&self, request: Request<B>) -> ResponseFuture<Self::Body> {
        let (request, body) = request.into_parts();
        self.dispatch(self.engine().plan(&request), request, RequestBody::new(body))
    }
}

impl<S: HttpClient<RequestBody>> Stack for Admission<S> {
    type Body = S::ResponseBody;

    fn engine(&self) -> &Arc<Engine> {
        Admission::engine(self)
    }

    fn dispatch(
        &self,
        _: Arc<Plan>,
        request: Parts,
        body: RequestBody,
    ) -> ResponseFuture<Self::Body> {
        ResponseFuture::new(Admission::send(self, request, body))
    }
}

/// Declares a layer and its service, which wraps the stack that `$build` makes.
macro_rules! layer {
    ($(#[$doc:meta])* $layer:ident => $service:ident($stack:ty) = |$engine:ident, $inner:ident| $build:expr) => {
        $(#[$doc])*
        ///
        /// All the services that it makes, and all their clones, share its state.
        #[derive(Clone)]
        #[must_use]
        pub struct $layer($crate::Handle);

        impl $layer {
            /// A layer that follows its part of `policy`.
            pub fn new(policy: impl Into<$crate::Policy>) -> Self {
                Self($crate::Handle::new(policy.into()))
            }

            /// Calls `hook` with each [`Event`](crate::Event). It should be quick.
            pub fn on_event(self, hook: impl Fn(&$crate::Event<'_>) + Send + Sync + 'static) -> Self {
                self.0.engine.common.observer.add(&(std::sync::Arc::new(hook) as _));
                self
            }

            /// Seeds the jitter, so that a test on a paused clock repeats exactly.
            pub fn seed(self, seed: u64) -> Self {
                self.0.engine.common.seed(seed);
                self
            }

            /// A handle that inspects and reloads this layer.
            pub fn handle(&self) -> $crate::Handle {
                self.0.clone()
            }
        }

        impl Default for $layer {
            fn default() -> Self {
                Self::new($crate::Policy::default())
            }
        }

        impl<S> tower::Layer<S> for $layer {
            type Service = $service<S>;

            fn layer(&self, $inner: S) -> Self::Service {
                let $engine = &self.0.engine;
                $service($build)
            }
        }

        #[doc = concat!("The service of [`", stringify!($layer), "`]. It is always ready: requests wait in their futures.")]
        #[derive(Clone)]
        pub struct $service<S>($stack);

        impl std::fmt::Debug for $layer {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($layer)).finish_non_exhaustive()
            }
        }

        impl<S> std::fmt::Debug for $service<S> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($service)).finish_non_exhaustive()
            }
        }
    };
}

/// Declares a layer that admits requests by one kind of limit, and leaves their bodies alone.
macro_rules! limit_layer {
    ($(#[$doc:meta])* $layer:ident => $service:ident, $limits:expr) => {
        $crate::layer::layer! {
            $(#[$doc])*
            $layer => $service($crate::admission::Admission<S>) =
                |engine, inner| $crate::admission::Admission::new(engine, const { &$limits }, inner)
        }

        impl<S: $crate::HttpClient<B>, B: 'static> tower::Service<http::Request<B>> for $service<S> {
            type Response = http::Response<$crate::ResponseBody<S::ResponseBody>>;
            type Error = $crate::Error;
            type Future = $crate::future::LimitFuture<S, B, S::Future, S::ResponseBody>;

            fn poll_ready(&mut self, _: &mut std::task::Context<'_>) -> std::task::Poll<Result<(), $crate::Error>> {
                std::task::Poll::Ready(Ok(()))
            }

            #[inline]
            fn call(&mut self, request: http::Request<B>) -> Self::Future {
                let (request, body) = request.into_parts();
                self.0.send(request, body)
            }
        }
    };
}

/// Implements `Service` for a service that wraps a [`Stack`].
macro_rules! stack_service {
    ($service:ident) => {
        impl<S, B> tower::Service<http::Request<B>> for $service<S>
        where
            S: $crate::HttpClient<$crate::RequestBody>,
            B: $crate::HttpBody,
        {
            type Response = http::Response<$crate::ResponseBody<S::ResponseBody>>;
            type Error = $crate::Error;
            type Future = $crate::future::ResponseFuture<S::ResponseBody>;

            fn poll_ready(
                &mut self,
                _: &mut std::task::Context<'_>,
            ) -> std::task::Poll<Result<(), $crate::Error>> {
                std::task::Poll::Ready(Ok(()))
            }

            fn call(&mut self, request: http::Request<B>) -> Self::Future {
                $crate::layer::Stack::send(&self.0, request)
            }
        }
    };
}

pub(crate) use {layer, limit_layer, stack_service};
