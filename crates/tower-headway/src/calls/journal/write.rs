//! Sends a keyed write at most once.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http::request::Parts;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tower_headway_core::{Moment, Outcome};

use super::dead_letter::{describe_failure, is_dead};
use super::flights::{Boarding, Flight};
use super::identity::{self, PROVEN_BYTES};
use super::intent::Intent;
use super::letters::Replaying;
use super::record::{self, HEARTBEAT, Head, Headers, Letter, Proof, Record, SILENCE, State};
use super::shelf::{Found, Shelf};
use crate::admission::Intent as _;
use crate::admission::Plan;
use crate::admission::{Journaled, Timing, deadline};
use crate::body::Output;
use crate::body::Recording;
use crate::calls::Stack;
use crate::calls::repeat::{decide_repeats, has_key, set_key};
use crate::classify::{Assessment, is_endless, is_moved};
use crate::policy::credential;
use crate::{Error, ErrorKind, EventKind, RequestBody, ResponseBody, clock};

/// How often a call looks whether another process has finished its write.
const LOOK_EVERY: Duration = Duration::from_millis(50);
/// How long a response's body may take and still be recorded.
const RECORDING_TIME: Duration = Duration::from_secs(10);

/// One call's write, and all that is kept of it.
struct Write {
    plan: Arc<Plan>,
    shelf: Shelf,
    request: Parts,
    deadline: Moment,
    id: String,
    proof: Proof,
    replaying: Option<Replaying>,
    letter: Letter,
    storable: bool,
    kept_body: Option<Bytes>,
}

enum Next<R> {
    Answer(Response<ResponseBody<R>>),
    Send(Intent),
}

pub(crate) async fn send_once<N: Stack>(
    below: N,
    plan: Arc<Plan>,
    shelf: Shelf,
    mut request: Parts,
    mut body: RequestBody,
) -> Output<N::Body> {
    let settings = &plan.settings;
    let deadline =
        Timing::adopt(&mut request, settings).map_or(Moment::NEVER, |timing| timing.deadline);
    let (start, whole) = clock::until(deadline, body.read_ahead(PROVEN_BYTES))
        .await
        .ok_or_else(deadline::expired)??;
    let mut proof = identity::proof(&request, settings, &start, whole);
    let storable = identity::is_storable(settings, &start);
    let replaying = request.extensions.remove::<Replaying>();
    if !has_key(&request, settings) && replaying.is_none() {
        if !storable {
            // A login is made afresh each time.
            return below.dispatch(plan, request, body).await;
        } else if !whole {
            return Err(Error::new(
                ErrorKind::InvalidRequest,
                "no key can be derived from a stream of over 1 MiB; give the request a key",
            ));
        }
        if let Some(name) = credential::doubtful_param(&request.uri, &settings.keys) {
            let message = format!(
                "no key can be derived, since the parameter `{name}` may be a credential or part of the write; give the \
                 request a key, or list a credential in `keys.credential_params`"
            );
            return Err(Error::new(ErrorKind::InvalidRequest, message));
        }
        set_key(&mut request, settings, proof.whole.as_ref().unwrap_or(&proof.start))?;
    }
    let key =
        request.headers.get(&settings.key_header).map(|key| key.as_bytes()).unwrap_or_default();
    let id = replaying
        .as_ref()
        .map_or_else(|| identity::id(&request, settings, key), |replaying| replaying.id.clone());
    proof.credential = identity::credential(&request, settings, &id);
    decide_repeats(&mut request, settings);
    let kept_body = (storable && whole && start.len() <= settings.journal.max_body_bytes as usize)
        .then_some(start);
    let letter = identity::letter(&request, settings);
    let write =
        Write { plan, shelf, request, deadline, id, proof, replaying, letter, storable, kept_body };

    loop {
        match write.shelf.flights.board(&write.id, &write.proof) {
            (Boarding::First(flight), _interest) => {
                let (reply, result) = oneshot::channel();
                // A task, so that a write that has been sent is recorded even if its callers go away.
                tokio::spawn(write.fly(below, body, flight, reply));
                let gone = |_| {
                    Error::new(ErrorKind::InDoubt, "the task that was sending this write has ended")
                        .applied_if(true)
                };
                return result.await.map_err(gone)?;
            }
            (Boarding::Behind(first), mut told) => {
                write.check(&first, "is being sent")?;
                let told = clock::until(deadline, told.wait_for(Option::is_some)).await;
                // With no word, the first call gave up before sending, and this one takes over.
                if let Some(told) = told
                    .ok_or_else(|| deadline::expired().applied_if(true))?
                    .ok()
                    .and_then(|told| told.clone())
                {
                    return (*told)
                        .as_ref()
                        .map(|(head, body)| head.replay(body.clone()))
                        .map_err(Error::echo);
                }
            }
        }
    }
}

impl Write {
    async fn fly<N: Stack>(
        self,
        below: N,
        body: RequestBody,
        flight: Flight,
        reply: oneshot::Sender<Output<N::Body>>,
    ) {
        let Some(result) = self.send(below, body, &flight).await else { return };
        let told = match &result {
            Ok(response) => match response.body().as_whole() {
                Some(body) => Ok((
                    Head {
                        status: response.status().as_u16(),
                        headers: Headers::new(response.headers().iter()),
                    },
                    body,
                )),
                None => Err(unrecorded(Some(response.status().as_u16()))),
            },
            Err(error) => Err(error.echo()),
        };
        flight.callers.send_replace(Some(Arc::new(told)));
        drop(flight);
        drop(reply.send(result));
    }

    /// `None` if every caller went away while nothing had been sent.
    async fn send<N: Stack>(
        &self,
        below: N,
        body: RequestBody,
        flight: &Flight,
    ) -> Option<Output<N::Body>> {
        // Only so that a body is not lost if another process gets in first. It is unread until then.
        let body = Recording::new(body, self.plan.settings.retry.max_replay_bytes as usize);
        loop {
            let intent = match self.consult().await {
                Ok(Next::Send(intent)) => intent,
                Ok(Next::Answer(response)) => return Some(Ok(response)),
                Err(error) => return Some(Err(error)),
            };
            let mut request = self.request.clone();
            request.extensions.insert(Journaled(Arc::new(intent.clone())));
            let sent = below.dispatch(self.plan.clone(), request, body.body());
            let mut sending = pin!(async {
                let result = sent.await;
                if intent.was_overtaken() && body.rewind() {
                    None
                } else {
                    Some(self.conclude(&intent, result).await)
                }
            });
            let mut heartbeat = pin!(async {
                loop {
                    sleep(HEARTBEAT).await;
                    intent.renew().await;
                }
            });
            let ended = poll_fn(|cx| {
                let _: Poll<()> = heartbeat.as_mut().poll(cx);
                sending.as_mut().poll(cx)
            });
            let (mut ended, mut deserted) =
                (pin!(ended), pin!(futures_util::FutureExt::fuse(flight.callers.closed())));
            let ended = poll_fn(|cx| {
                let _ = deserted.as_mut().poll(cx);
                match flight.callers.is_closed() && !intent.is_standing() {
                    true => Poll::Ready(None),
                    false => ended.as_mut().poll(cx).map(Some),
                }
            });
            if let Some(result) = ended.await? {
                return Some(result);
            }
        }
    }

    /// Finds out from the journal whether the write is to be sent.
    async fn consult<R>(&self) -> Result<Next<R>, Error> {
        let mut watched = (None, clock::now());
        loop {
            let found = self.shelf.get(&self.id).await?;
            let Some(Record { state, proof, body, at, .. }) = &found.record else {
                if self.replaying.is_some() {
                    return Err(Error::new(
                        ErrorKind::InvalidRequest,
                        "the dead letter has been purged",
                    ));
                }
                return Ok(self.intend(found, false));
            };
            let check = |fate| proof.as_ref().map_or(Ok(()), |proof| self.check(proof, fate));
            match state {
                State::Applied { answer, .. } => {
                    check("was applied")?;
                    let status = answer.as_ref().map(|head| head.status);
                    return answer
                        .as_ref()
                        .zip(body.clone())
                        .map(|(head, body)| Next::Answer(head.replay(body)))
                        .ok_or_else(|| unrecorded(status));
                }
                State::Failed(letter) if letter.may_have_been_applied => {
                    check("is in doubt")?;
                    let settings = &self.plan.settings.idempotency;
                    let harmless =
                        settings.server_honors_key && !settings.strict && letter.key.is_some();
                    if harmless
                        || !letter.write
                        || self
                            .replaying
                            .as_ref()
                            .is_some_and(|replaying| replaying.even_if_applied)
                    {
                        return Ok(self.intend(found, true));
                    }
                    let message = format!(
                        "this write may have been applied, so it is not sent again until dead letter {} is resolved",
                        self.id
                    );
                    return Err(Error::new(ErrorKind::InDoubt, message).applied_if(true));
                }
                // Under another credential it is refused. Were it sent, a replay of the letter could
                // apply it again; were the letter replaced, another account's could be lost.
                State::Failed(_)
                    if self.replaying.is_some()
                        || proof
                            .as_ref()
                            .is_none_or(|first| first.is_same_request(&self.proof)) =>
                {
                    check("failed")?;
                    return Ok(self.intend(found, false));
                }
                // The key is free. The other request's letter moves out of the way.
                State::Failed(letter) => {
                    let letter = Record::new(None, State::Failed(letter.clone()), body.clone());
                    let id = super::dead_letter::new_id();
                    let copy = self.shelf.swap(&id, None, Some(&letter)).await?.flatten();
                    if self.shelf.swap(&self.id, found.revision, None).await?.is_none() {
                        self.shelf.swap(&id, copy, None).await?;
                    }
                }
                State::Sending(letter) => {
                    check("is being sent, or was cut off")?;
                    let now = clock::now();
                    if watched.0 != found.revision {
                        watched = (found.revision, now);
                    }
                    // Other machines' clocks may differ, so only a very old intent is judged by its date.
                    if now.since(watched.1) >= SILENCE
                        || record::now().saturating_sub(*at) > 600_000
                    {
                        let cut_off =
                            Record::new(proof.clone(), State::Failed(letter.clone()), body.clone());
                        self.shelf.swap(&self.id, found.revision, Some(&cut_off)).await?;
                    } else if now >= self.deadline {
                        return Err(deadline::expired().applied_if(true));
                    } else {
                        sleep(LOOK_EVERY).await;
                    }
                }
            }
        }
    }

    /// Refuses a key that belongs to another write, which has had this `fate`.
    fn check(&self, first: &Proof, fate: &str) -> Result<(), Error> {
        if self.replaying.is_some() {
            Ok(())
        } else if first.credential != self.proof.credential {
            let message = format!(
                "a write with this idempotency key {fate} under another credential, so it is neither sent nor replayed. If both are \
                 the same account, name its tenant from the start, with `journal.tenant`, `keys.tenant_header` or `Overrides::tenant`"
            );
            Err(Error::new(ErrorKind::OtherCredential, message).applied_if(true))
        } else if !first.is_same_request(&self.proof) {
            Err(Error::new(
                ErrorKind::KeyReused,
                format!("another request with this idempotency key {fate}"),
            ))
        } else {
            Ok(())
        }
    }

    fn intend<R>(&self, found: Found, in_doubt: bool) -> Next<R> {
        let record = self.record(State::Sending(self.letter.clone()), self.kept_body.clone());
        Next::Send(Intent::new(self.shelf.clone(), self.id.clone(), record, found, in_doubt))
    }

    fn record(&self, state: State, body: Option<Bytes>) -> Record {
        Record::new(Some(self.proof.clone()), state, body)
    }

    /// Reads the response, and makes how the write ended durable before any caller has it.
    async fn conclude<R>(&self, intent: &Intent, mut result: Output<R>) -> Output<R>
    where
        R: http_body::Body<Error: Into<tower::BoxError>>,
    {
        let settings = &self.plan.settings;
        if let Some(response) =
            result.as_mut().ok().filter(|response| !is_endless(response.headers()))
        {
            let _ = timeout(
                RECORDING_TIME,
                response
                    .body_mut()
                    .read_ahead(settings.journal.max_body_bytes as usize, RECORDING_TIME),
            )
            .await;
        }
        let record = match &result {
            Ok(response)
                if Assessment::of(response.extensions()).outcome == Outcome::Success
                    && !is_moved(response.status()) =>
            {
                let public = response.headers().iter().filter(|(name, value)| {
                    !credential::is_secret_header(name, value, &settings.keys)
                });
                let head = Head {
                    status: response.status().as_u16(),
                    headers: Headers::new(public.filter(|_| self.storable)),
                };
                let body = response.body().as_whole().filter(|body| {
                    self.storable && body.len() <= settings.journal.max_body_bytes as usize
                });
                Some(self.record(self.shelf.applied(Some(head)), body))
            }
            Err(error) if error.kind() == ErrorKind::StoreFailed => None,
            _ if intent.may_have_been_applied()
                || (settings.journal.dead_letters && is_dead(&result, true)) =>
            {
                let letter = Letter {
                    may_have_been_applied: intent.may_have_been_applied(),
                    ..describe_failure(self.letter.clone(), &result)
                };
                Some(self.record(State::Failed(letter), self.kept_body.clone()))
            }
            _ => None,
        };
        match record {
            // The caller still gets its answer. The intent stays, so the write is in doubt.
            Some(record) => intent.conclude(&record).await.unwrap_or_else(|error| {
                self.plan
                    .emit_for(&self.request, &EventKind::StoreFailed { cause: error.to_string() });
            }),
            None => intent.withdraw().await,
        }
        result.map_err(|error| error.applied_if(intent.may_have_been_applied()))
    }
}

fn unrecorded(status: Option<u16>) -> Error {
    let answer = status.map_or("was resolved as applied".to_owned(), |status| {
        format!(
            "was answered with {status}, but that response was too large, slow or secret to keep"
        )
    });
    Error::new(ErrorKind::AlreadySent, format!("this write {answer}; it is not sent again"))
        .applied_if(true)
}
