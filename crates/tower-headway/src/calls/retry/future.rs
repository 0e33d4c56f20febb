//! The loop over one call's attempts.

use std::ops::ControlFlow;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::request::Parts;
use pin_project::pin_project;
use tower_headway_core::Moment;
use tracing::Span;

use super::Retrying;
use super::call::{Buffered, Call};
use crate::admission::{LimitFuture, Plan, Retried};
use crate::body::Output;
use crate::event::trace;
use crate::{BoxFuture, HttpClient, RequestBody, clock};

#[pin_project]
pub(super) struct Calling<S: HttpClient<RequestBody>> {
    #[pin]
    attempt: LimitFuture<S, RequestBody, S::Future, S::ResponseBody>,
    call: Call,
    span: Span,
    phase: Phase<S::ResponseBody>,
}

enum Phase<R> {
    New,
    Starting(Moment),
    Attempting,
    Buffering(BoxFuture<Buffered<R>>),
    BackingOff(BoxFuture<()>),
}

impl<S: HttpClient<RequestBody>> Calling<S> {
    #[inline]
    pub(super) fn new(
        stack: &Retrying<S>,
        plan: Arc<Plan>,
        request: Parts,
        body: RequestBody,
    ) -> Self {
        let span = trace::call_span(&request, plan.settings.route.as_deref());
        let call = Call::new(plan, stack.neighbours.clone(), stack.custom.clone(), request, body);
        Self { attempt: stack.below.idle(), call, span, phase: Phase::New }
    }
}

impl<S: HttpClient<RequestBody>> Future for Calling<S> {
    type Output = Output<S::ResponseBody>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let (call, _entered) = (this.call, this.span.enter());
        loop {
            let next = match this.phase {
                Phase::New => {
                    *this.phase = Phase::Starting(call.begin());
                    continue;
                }
                Phase::BackingOff(backoff) => {
                    ready!(backoff.as_mut().poll(cx));
                    *this.phase = Phase::Starting(clock::now());
                    continue;
                }
                &mut Phase::Starting(now) => {
                    let (request, body, history) = call.next_attempt();
                    *this.phase = Phase::Attempting;
                    match this.attempt.as_mut().start(
                        cx,
                        request,
                        body,
                        Some(Retried { history, now }),
                    ) {
                        Ok(()) => continue,
                        Err(error) => call.after(Err(error), true),
                    }
                }
                Phase::Attempting => match ready!(this.attempt.as_mut().poll(cx)) {
                    Ok(response) if call.buffers(&response) => {
                        *this.phase = Phase::Buffering(call.buffer(response));
                        continue;
                    }
                    result => call.after(result, true),
                },
                Phase::Buffering(buffering) => {
                    let (response, intact) = ready!(buffering.as_mut().poll(cx));
                    call.after(Ok(response), intact)
                }
            };
            *this.phase = match next {
                ControlFlow::Continue(backoff) => Phase::BackingOff(backoff),
                ControlFlow::Break(result) => {
                    trace::record_end(this.span, &result);
                    return Poll::Ready(result);
                }
            };
        }
    }
}
