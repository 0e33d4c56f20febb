//! The public layers, and what all of them have in common.

pub mod breaker;
pub mod concurrency;
pub(crate) mod headway;
pub mod idempotency;
pub mod pace;
pub mod quota;
pub mod retry;

/// Declares a layer that enforces the `$kinds` of limit, and its service, whose stack `$build` makes.
macro_rules! layer {
    ($(#[$doc:meta])* $layer:ident => $service:ident($stack:ty), $kinds:expr, $build:path) => {
        $(#[$doc])*
        ///
        /// All the services that it makes, and all their clones, share its state.
        #[derive(Clone)]
        #[must_use]
        pub struct $layer($crate::Handle);

        impl $layer {
            /// A layer that follows its part of `policy`.
            pub fn new(policy: impl Into<$crate::Policy>) -> Self {
                Self($crate::Handle { engine: $crate::engine::Engine::new(policy.into(), &$kinds) })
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

            fn layer(&self, inner: S) -> Self::Service {
                $service($build(&self.0.engine, inner))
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
    ($(#[$doc:meta])* $layer:ident => $service:ident, $kind:expr) => {
        $crate::layers::layer! {
            $(#[$doc])*
            $layer => $service($crate::admission::Admission<S>), [$kind], $crate::engine::Engine::admission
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

/// Implements `Service` for a service that makes whole calls with `$send`.
macro_rules! call_service {
    ($service:ident, $send:ident) => {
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
                self.0.$send(request)
            }
        }
    };
}

use {call_service, layer, limit_layer};
