//! One attempt, from admission to its classified response. It allocates only if it has to wait.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response, StatusCode, response};
use http_body::Body;
use pin_project::pin_project;
use tower::BoxError;
use tower_headway_core::headers::{Clock, Reading};
use tower_headway_core::{Moment, Outcome};

use super::pass::{Above, Held};
use super::queue::Standing;
use super::wait::{Client, Waiting};
use super::{Answer, Ending, Pass, Stage};
use crate::attempt_timeout::{Timekeeper, Timer};
use crate::deadline::Timing;
use crate::event;
use crate::journal::Intent;
use crate::layer::Output;
use crate::{BoxFuture, Error, HttpClient, ResponseBody, classify, clock};

/// The future of [`Pace`](crate::pace::Pace), [`Quota`](crate::quota::Quota),
/// [`Breaker`](crate::breaker::Breaker) and [`Concurrency`](crate::concurrency::Concurrency).
// The client's future and body are parameters, since projecting them here would bring the
// compiler's "not general enough" errors to users' spawned tasks.
#[pin_project]
pub struct LimitFuture<S, B, F, R> {
    stage: Arc<Stage>,
    /// Kept apart, so that waiting asks nothing of its type.
    body: Option<B>,
    #[pin]
    state: State<S, F, R>,
}

#[pin_project(project = Projection, project_replace = Owned)]
enum State<S, F, R> {
    New {
        client: S,
        request: Parts,
    },
    Waiting(BoxFuture<Result<Admitted<S>, Error>>),
    Sent {
        #[pin]
        future: F,
        held: Held,
        timer: Option<Box<Timer>>,
    },
    Peeking(BoxFuture<Output<R>>),
    Done,
}

struct Admitted<S> {
    client: S,
    request: Parts,
    pass: Pass,
    above: Above,
    keeper: Option<Timekeeper>,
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
    pub(super) fn new(stage: Arc<Stage>, client: S, request: Parts, body: B) -> Self {
        Self { stage, body: Some(body), state: State::New { client, request } }
    }
}

impl<S> Admitted<S> {
    fn start<B: 'static>(
        stage: &Arc<Stage>,
        mut client: S,
        mut request: Parts,
        body: &mut Option<B>,
        cx: &mut Context<'_>,
    ) -> Result<State<S, S::Future, S::ResponseBody>, Error>
    where
        S: HttpClient<B>,
    {
        let now = clock::now();
        let above = Above::take_from(&mut request);
        let mut pass = stage.pass(&request, &above).inspect_err(|_| above.give_back(now))?;
        let keeper =
            Timing::adopt(&mut request, &pass.demand.plan.settings, now).map(Timekeeper::take_over);
        let deadline = keeper.as_ref().map_or(Moment::NEVER, Timekeeper::deadline);
        let declared = pass.intent.as_ref().is_none_or(Intent::is_standing);
        if declared
            && now < deadline
            && above.is_fresh(now)
            && pass.take(now, Standing::NEWCOMER)
            && pass.prepay(now, false)
        {
            match client.poll_ready(cx) {
                Poll::Ready(Ok(())) => {
                    return Ok(Self { client, request, pass, above, keeper }.send(stage, body));
                }
                Poll::Ready(Err(error)) => {
                    above.give_back(now);
                    return Err(classify::error(&pass.demand.plan.settings, error.into(), false));
                }
                Poll::Pending => client = client.clone(),
            }
        }
        let (stage, mut admitted) = (stage.clone(), Self { client, request, pass, above, keeper });
        Ok(State::Waiting(Box::pin(async move {
            let Self { client, request, pass, above, .. } = &mut admitted;
            Waiting { stage: &stage, request, pass, above, deadline }
                .run(&mut Erased(client, PhantomData))
                .await?;
            Ok(admitted)
        })))
    }

    fn send<B>(
        self,
        stage: &Arc<Stage>,
        body: &mut Option<B>,
    ) -> State<S, S::Future, S::ResponseBody>
    where
        S: HttpClient<B>,
    {
        let Self { mut client, mut request, mut pass, above, keeper } = self;
        let Some(body) = body.take() else { return State::Done };
        pass.sent = true;
        let held = above.hand_down(pass, stage, &mut request);
        let timer = keeper.map(|keeper| Box::new(keeper.start()));
        State::Sent { future: client.call(Request::from_parts(request, body)), held, timer }
    }
}

impl<S: HttpClient<B>, B: 'static> Future for LimitFuture<S, B, S::Future, S::ResponseBody> {
    type Output = Output<S::ResponseBody>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        loop {
            let next = match this.state.as_mut().project() {
                Projection::New { .. } => match this.state.as_mut().project_replace(State::Done) {
                    Owned::New { client, request } => {
                        Admitted::start(this.stage, client, request, this.body, cx)?
                    }
                    _ => State::Done,
                },
                Projection::Waiting(waiting) => {
                    ready!(waiting.as_mut().poll(cx))?.send(this.stage, this.body)
                }
                Projection::Sent { future, timer, .. } => {
                    let result = match (future.poll(cx), timer) {
                        (Poll::Ready(result), _) => result.map_err(Into::into),
                        (Poll::Pending, Some(timer)) => Err(ready!(timer.poll(cx)).into()),
                        (Poll::Pending, None) => return Poll::Pending,
                    };
                    let Owned::Sent { held, .. } = this.state.as_mut().project_replace(State::Done)
                    else {
                        continue;
                    };
                    let Some((pass, above)) = held.into_passes() else { continue };
                    let (head, body) = match result {
                        Ok(response) => response.into_parts(),
                        Err(error) => return Poll::Ready(Err(fail(pass, error))),
                    };
                    this.stage.below.note_response();
                    if !classify::wants_body(&pass.demand.plan.settings, &head) {
                        return Poll::Ready(Ok(conclude(
                            pass,
                            head,
                            None,
                            ResponseBody::new(body),
                        )));
                    }
                    forewarn(&pass, &above, &head);
                    State::Peeking(Box::pin(async move {
                        let (prefix, body) = classify::peek(body).await;
                        Ok(conclude(pass, head, Some(prefix), body))
                    }))
                }
                Projection::Peeking(peeking) => return peeking.as_mut().poll(cx),
                Projection::Done => return Poll::Pending,
            };
            this.state.set(next);
        }
    }
}

/// Pauses on a throttle's head alone, so that nothing is sent while its body is being read, and the
/// pause is not lost if the caller goes away meanwhile.
fn forewarn(pass: &Pass, above: &Above, head: &response::Parts) {
    let clock = Clock::new(&head.headers, &clock::wall, Duration::ZERO, true);
    let wait = (head.status == StatusCode::TOO_MANY_REQUESTS)
        .then(|| pass.demand.plan.settings.read(&head.headers, &clock).retry_after());
    let Some(wait) = wait.flatten() else { return };
    let warn = |pass: &Pass| {
        pass.claims
            .iter()
            .for_each(|claim| claim.gate.update(|limit| limit.expect_pause(clock::now(), wait)));
    };
    above.passes.iter().for_each(|lent| lent.lock().iter().for_each(warn));
    warn(pass);
}

fn fail(mut pass: Pass, error: BoxError) -> Error {
    let lowest = Error::find(&*error).is_none();
    let error = classify::error(&pass.demand.plan.settings, error, true);
    pass.conclude_intent(error.may_have_been_applied());
    if let Some(outcome) = error.outcome() {
        let now = clock::now();
        let fair = !error.is_rushed();
        pass.settle(
            now,
            &if fair {
                Ending::Failed { sent: outcome != Outcome::NotSent }
            } else {
                Ending::Abandoned
            },
        );
        pass.demand.emit_attempted(outcome, None, lowest);
    }
    error
}

fn conclude<R>(
    mut pass: Pass,
    mut head: response::Parts,
    prefix: Option<Bytes>,
    mut body: ResponseBody<R>,
) -> Response<ResponseBody<R>>
where
    R: Body<Error: Into<BoxError>>,
{
    settle(&mut pass, &mut head, prefix);
    if pass.granted_at().is_some() {
        body.hold(pass);
    }
    Response::from_parts(head, body)
}

fn settle(pass: &mut Pass, head: &mut response::Parts, prefix: Option<Bytes>) {
    let now = clock::now();
    let Pass { demand, reads_quotas, .. } = &*pass;
    let settings = &demand.plan.settings;
    let mut reading = Reading::default();
    if *reads_quotas
        || !head.status.is_success()
        || head.headers.contains_key("grpc-status")
        || !settings.rules.is_empty()
    {
        let round_trip = now.since(pass.granted_at().unwrap_or(now));
        reading = settings
            .read(&head.headers, &Clock::new(&head.headers, &clock::wall, round_trip, true));
    }
    let assessment = classify::response(settings, head, &reading, prefix);
    let cost = assessment.cost(settings, head.status, demand.cost);
    let answer = Answer {
        status: head.status,
        headers: &head.headers,
        reading: &reading,
        assessment: &assessment,
        cost,
    };
    pass.settle(now, &Ending::Answered(&answer));
    #[cfg(feature = "metrics")]
    event::metrics::record_quotas(pass.demand.origin.address(), reading.quotas());
    let lowest = event::is_unreported(&mut head.extensions);
    pass.demand.emit_attempted(assessment.outcome, Some(head.status), lowest);
    pass.conclude_intent(assessment.may_have_applied(Some(head.status)));
    assessment.leave_on(head);
}

impl<S, B, F, R> fmt::Debug for LimitFuture<S, B, F, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LimitFuture").finish_non_exhaustive()
    }
}
