//! One attempt, from admission to its classified response. It allocates only if it has to wait.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::request::Parts;
use http::{Request, Response};
use pin_project::pin_project;
use tower::BoxError;

use super::Stage;
use super::attempt::{Attempt, Queued};
use super::wait::Client;
use crate::engine::Plan;
use crate::layer::Output;
use crate::{BoxFuture, Error, HttpClient, ResponseBody, classify};

/// The future of [`Pace`](crate::pace::Pace), [`Quota`](crate::quota::Quota),
/// [`Breaker`](crate::breaker::Breaker) and [`Concurrency`](crate::concurrency::Concurrency).
// The client's future and body are parameters, since projecting them here would bring the
// compiler's "not general enough" errors to users' spawned tasks.
#[pin_project]
pub struct LimitFuture<S, B, F, R> {
    stage: Arc<Stage>,
    /// Kept after sending, for another attempt. It is away while the request waits.
    client: Option<S>,
    // These lie side by side and not in an enum, since moving them between its variants would cost
    // more than deciding does.
    request: Option<Parts>,
    body: Option<B>,
    #[pin]
    sent: Option<F>,
    attempt: Attempt,
    detour: Option<Detour<S, R>>,
}

enum Detour<S, R> {
    Waiting(BoxFuture<(S, Result<Queued, Error>)>),
    Peeking(BoxFuture<Output<R>>),
}

struct Erased<'a, S, B>(&'a mut S, PhantomData<fn(B)>);

impl<S: HttpClient<B>, B> Client for Erased<'_, S, B> {
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.0.poll_ready(cx).map_err(Into::into)
    }

    fn release(&mut self) {
        *self.0 = self.0.clone();
    }
}

impl<S, B, F, R> LimitFuture<S, B, F, R> {
    #[inline]
    pub(super) fn new(
        stage: Arc<Stage>,
        client: S,
        request: Option<Parts>,
        body: Option<B>,
    ) -> Self {
        Self {
            stage,
            client: Some(client),
            request,
            body,
            attempt: Attempt::default(),
            sent: None,
            detour: None,
        }
    }

    /// Gives a future that is idle, or has ended, an attempt to make. `plan` is that of its route.
    #[inline]
    pub(crate) fn start(self: Pin<&mut Self>, plan: &Arc<Plan>, request: &Parts, body: B) {
        let this = self.project();
        this.attempt.expect(plan);
        (*this.request, *this.body) = (Some(request.clone()), Some(body));
    }
}

impl<S: HttpClient<B>, B: 'static> LimitFuture<S, B, S::Future, S::ResponseBody> {
    /// Sends a new request if its limits and the client have room, and otherwise has it wait.
    #[inline]
    fn admit(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Result<(), Error> {
        let this = self.as_mut().project();
        let (Some(request), Some(client)) = (this.request, this.client) else { return Ok(()) };
        let ready = client.poll_ready(cx).map_err(Into::into);
        match this.attempt.admit(this.stage, request, ready) {
            Ok(None) => {
                self.send();
                Ok(())
            }
            Ok(Some(queued)) => self.wait(Ok(queued)),
            Err(error) => self.wait(Err(error)),
        }
    }

    #[inline]
    fn send(self: Pin<&mut Self>) {
        let mut this = self.project();
        if let (Some(client), Some(body)) = (this.client, this.body.take())
            && let Some(request) = this.request.take()
        {
            this.sent.set(Some(client.call(Request::from_parts(request, body))));
        }
    }

    #[cold]
    fn wait(self: Pin<&mut Self>, queued: Result<Queued, Error>) -> Result<(), Error> {
        let this = self.project();
        *this.request = None;
        // A clone has nothing reserved.
        let Some(mut client) = this.client.take().as_ref().cloned() else { return Ok(()) };
        let queued = queued.inspect_err(|_| *this.client = Some(client.clone()))?;
        let stage = this.stage.clone();
        *this.detour = Some(Detour::Waiting(Box::pin(async move {
            let admitted = queued.wait(&stage, &mut Erased(&mut client, PhantomData)).await;
            (client, admitted)
        })));
        Ok(())
    }

    #[cold]
    fn poll_detour(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Output<S::ResponseBody>>> {
        let this = self.as_mut().project();
        let output = match this.detour {
            Some(Detour::Waiting(waiting)) => match ready!(waiting.as_mut().poll(cx)) {
                (client, Ok(queued)) => {
                    (*this.client, *this.request) =
                        (Some(client), Some(this.attempt.resume(this.stage, queued)));
                    None
                }
                (ref client, Err(error)) => {
                    *this.client = Some(client.clone());
                    Some(Err(error))
                }
            },
            Some(Detour::Peeking(peeking)) => Some(ready!(peeking.as_mut().poll(cx))),
            None => None,
        };
        *this.detour = None;
        if output.is_none() {
            self.send();
        }
        Poll::Ready(output)
    }

    #[cold]
    fn peek(self: Pin<&mut Self>, response: Response<S::ResponseBody>) {
        let this = self.project();
        let ((mut head, body), mut attempt) = (response.into_parts(), std::mem::take(this.attempt));
        *this.detour = Some(Detour::Peeking(Box::pin(async move {
            let (prefix, mut body) = classify::peek(body).await;
            body.hold(attempt.conclude(&mut head, Some(prefix)));
            Ok(Response::from_parts(head, body))
        })));
    }
}

impl<S: HttpClient<B>, B: 'static> Future for LimitFuture<S, B, S::Future, S::ResponseBody> {
    type Output = Output<S::ResponseBody>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.as_mut().admit(cx)?;
        loop {
            if self.detour.is_some()
                && let Some(output) = ready!(self.as_mut().poll_detour(cx))
            {
                return Poll::Ready(output);
            }
            let mut this = self.as_mut().project();
            let Some(sent) = this.sent.as_mut().as_pin_mut() else { return Poll::Pending };
            let error = match sent.poll(cx) {
                Poll::Ready(Ok(response)) => {
                    this.sent.set(None);
                    if this.attempt.took_shortcut() {
                        return Poll::Ready(Ok(response.map(ResponseBody::new)));
                    }
                    let (mut head, body) = response.into_parts();
                    if this.attempt.wants_body(this.stage, &head) {
                        self.as_mut().peek(Response::from_parts(head, body));
                        continue;
                    }
                    let mut body = ResponseBody::new(body);
                    body.hold(this.attempt.conclude(&mut head, None));
                    return Poll::Ready(Ok(Response::from_parts(head, body)));
                }
                Poll::Ready(Err(error)) => error.into(),
                Poll::Pending => ready!(this.attempt.poll_timer(cx)).into(),
            };
            this.sent.set(None);
            return Poll::Ready(Err(this.attempt.fail(this.stage, error)));
        }
    }
}

impl<S, B, F, R> fmt::Debug for LimitFuture<S, B, F, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LimitFuture").finish_non_exhaustive()
    }
}
