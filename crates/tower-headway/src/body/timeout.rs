//! Ends a response body that has stalled.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, SizeHint};
use parking_lot::Mutex;
use tokio::time::{Sleep, sleep};
use tower::BoxError;

use super::{Polled, poll_bytes};
use crate::{Error, ErrorKind, HttpBody};

pub(crate) struct Timed<B> {
    // The lock only makes the body `Sync`.
    body: Mutex<Pin<Box<B>>>,
    most: Duration,
    /// It runs from when a reader finds nothing, so a slow reader is no stall.
    silence: Option<Pin<Box<Sleep>>>,
}

impl<B> Timed<B> {
    pub(crate) fn new(body: B, most: Duration) -> Self {
        Self { body: Mutex::new(Box::pin(body)), most, silence: None }
    }
}

impl<B: HttpBody> Body for Timed<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if let Poll::Ready(frame) = poll_bytes(self.body.get_mut().as_mut(), cx) {
            self.silence = None;
            return Poll::Ready(frame);
        }
        let most = self.most;
        ready!(self.silence.get_or_insert_with(|| Box::pin(sleep(most))).as_mut().poll(cx));
        let message = "the response's body was silent for longer than `retry.body_timeout`";
        Poll::Ready(Some(Err(Error::new(ErrorKind::BodyTimedOut, message).applied_if(true).into())))
    }

    fn is_end_stream(&self) -> bool {
        self.body.lock().is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.lock().size_hint()
    }
}
