//! One attempt, from admission to its classified response.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::request::Parts;
use http::{Request, Response};
use http_body::Body;
use pin_project::pin_project;
use tower::BoxError;

use super::Admission;
use super::attempt::{self, Admitted, Attempt, Retried};
use super::wait::{Client, Waiting};
use crate::body::Output;
use crate::classify::Excerpt;
use crate::{BoxFuture, Error, HttpClient, ResponseBody};

/// The future of [`Pace`](crate::pace::Pace), [`Quota`](crate::quota::Quota),
/// [`Breaker`](crate::breaker::Breaker) and [`Concurrency`](crate::concurrency::Concurrency).
// The client's future and body are parameters, since projecting them here would bring the
// compiler's "not general enough" errors to users' spawned tasks.
#[pin_project]
pub struct LimitFuture<S, B, F, R> {
    admission: Admission<S>,
    #[pin]
    state: State<S, B, F, R>,
}

#[pin_project(project = Pinned, project_replace = Taken)]
enum State<S, B, F, R> {
    /// It has ended, or has no attempt to make yet.
    Idle,
    New {
        request: Parts,
        body: B,
    },
    Waiting {
        /// It gives the client that it has readied.
        waiting: BoxFuture<Result<(S, Parts, Attempt), Error>>,
        body: B,
    },
    Sent {
        #[pin]
        response: F,
        attempt: Attempt,
    },
    /// The start of the body is being read, to classify the response.
    Peeking {
        response: BoxFuture<Response<ResponseBody<R>>>,
        attempt: Attempt,
    },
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
    pub(super) fn idle(admission: Admission<S>) -> Self {
        Self { admission, state: State::Idle }
    }

    #[inline]
    pub(super) fn new(admission: Admission<S>, request: Parts, body: B) -> Self {
        Self { admission, state: State::New { request, body } }
    }
}

impl<S: HttpClient<B>, B: 'static> LimitFuture<S, B, S::Future, S::ResponseBody> {
    /// Sends a request if its limits and the client have room, and otherwise has it wait. `retried` is
    /// `None` in a layer that does not retry.
    #[inline]
    pub(crate) fn start(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut request: Parts,
        body: B,
        retried: Option<Retried>,
    ) -> Result<(), Error> {
        let mut this = self.project();
        let Admission { limits, client, id } = this.admission;
        let ready = client.poll_ready(cx).map_err(Into::into);
        let (permit, deadline) =
            match attempt::admit(&**limits, &mut request, &body, ready, retried) {
                Ok(Admitted::Now(attempt)) => {
                    let response = client.call(Request::from_parts(request, body));
                    this.state.set(State::Sent { response, attempt });
                    return Ok(());
                }
                Ok(Admitted::Later { permit, deadline }) => (permit, deadline),
                Err(error) => {
                    Erased(client, PhantomData).release();
                    return Err(error);
                }
            };
        Erased(client, PhantomData).release();
        let waiting = Waiting::new(limits.clone(), *id, request, permit, deadline);
        let mut client = client.clone();
        let waiting = Box::pin(async move {
            let (request, attempt) = waiting.run(&mut Erased(&mut client, PhantomData)).await?;
            Ok((client, request, attempt))
        });
        this.state.set(State::Waiting { waiting, body });
        Ok(())
    }
}

impl<S: HttpClient<B>, B: 'static> Future for LimitFuture<S, B, S::Future, S::ResponseBody> {
    type Output = Output<S::ResponseBody>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        loop {
            let mut state = self.as_mut().project().state;
            let result = match state.as_mut().project() {
                Pinned::Idle => return Poll::Pending,
                Pinned::New { .. } => {
                    if let Taken::New { request, body } = state.project_replace(State::Idle) {
                        self.as_mut().start(cx, request, body, None)?;
                    }
                    continue;
                }
                Pinned::Waiting { waiting, .. } => {
                    let admitted = ready!(waiting.as_mut().poll(cx));
                    if let Taken::Waiting { body, .. } = state.as_mut().project_replace(State::Idle)
                    {
                        let (mut client, request, attempt) = admitted?;
                        let response = client.call(Request::from_parts(request, body));
                        state.set(State::Sent { response, attempt });
                        // Its future may need it alive, as on the path that does not wait.
                        self.as_mut().project().admission.client = client;
                    }
                    continue;
                }
                Pinned::Sent { response, attempt } => match response.poll(cx) {
                    Poll::Pending => {
                        attempt.beat(cx);
                        Err(ready!(attempt.poll_timeout(cx)).into())
                    }
                    Poll::Ready(Err(error)) => Err(error.into()),
                    Poll::Ready(Ok(response)) => {
                        let (mut head, body) = response.into_parts();
                        let mut body = attempt.timed(body);
                        if body.is_end_stream() || !attempt.wants_body(&head, || body.size_hint()) {
                            let response = attempt.conclude(head, body);
                            state.set(State::Idle);
                            return Poll::Ready(Ok(response));
                        }
                        let deadline = attempt.deadline();
                        Ok(Box::pin(async move {
                            let excerpt = Excerpt::peek(&head.headers, &mut body, deadline).await;
                            head.extensions.insert(excerpt);
                            Response::from_parts(head, body)
                        }))
                    }
                },
                Pinned::Peeking { response, attempt } => {
                    let Poll::Ready(response) = response.as_mut().poll(cx) else {
                        attempt.beat(cx);
                        return Poll::Pending;
                    };
                    let (head, body) = response.into_parts();
                    let response = attempt.conclude(head, body);
                    state.set(State::Idle);
                    return Poll::Ready(Ok(response));
                }
            };
            // The client's future goes first, so that a layer below has ended when we settle.
            if let Taken::Sent { attempt, .. } = state.as_mut().project_replace(State::Idle) {
                match result {
                    Ok(response) => state.set(State::Peeking { response, attempt }),
                    Err(error) => return Poll::Ready(Err(attempt.fail(error))),
                }
            }
        }
    }
}

impl<S, B, F, R> fmt::Debug for LimitFuture<S, B, F, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LimitFuture").finish_non_exhaustive()
    }
}
