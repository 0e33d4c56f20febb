//! Which writes are journaled, under what id, and what is kept of a request.

use bytes::Bytes;
use http::request::Parts;

use super::letters::Replaying;
use super::record::{Headers, Letter, Proof};
use crate::Overrides;
use crate::calls::repeat::{has_key, is_write};
use crate::digest::Digester;
use crate::origin::Origin;
use crate::policy::{self, Settings, credential};

/// How much of a streamed body is read before sending, to tell it from another. Changing this would
/// make stored proofs unrecognisable.
pub(super) const PROVEN_BYTES: usize = 1 << 20;

/// Whether a request goes through the journal: a write with a key that the caller chose or that the
/// policy derives, or the replay of a dead letter.
pub(crate) fn is_journaled(request: &Parts, settings: &Settings) -> bool {
    let chosen = || {
        has_key(request, settings)
            || request
                .extensions
                .get::<Overrides>()
                .is_some_and(|overrides| overrides.idempotency_key.is_some())
    };
    let derived = settings.idempotency.derive_key && settings.idempotency.store;
    request.extensions.get::<Replaying>().is_some()
        || (is_write(request, settings) && (derived || chosen()))
}

fn tenant<'a>(request: &'a Parts, settings: &'a Settings) -> Option<&'a [u8]> {
    policy::tenant(request, &settings.keys).or(settings
        .journal
        .tenant
        .as_deref()
        .map(str::as_bytes))
}

pub(super) fn id(request: &Parts, settings: &Settings, key: &[u8]) -> String {
    let mut digester = Digester::default();
    Origin::of(request).feed(&mut |piece| digester.add(piece));
    digester.with(tenant(request, settings).unwrap_or_default()).with(key).finish()
}

/// Whether a body may be stored. `start` is as much of it as is at hand.
pub(super) fn is_storable(settings: &Settings, start: &[u8]) -> bool {
    settings.idempotency.store && !credential::is_in_body(start)
}

/// `body` is all of the request's body if `whole` is set, and otherwise at least its first
/// [`PROVEN_BYTES`]. A body with a secret is left out, since a digest can be searched.
pub(super) fn proof(request: &Parts, settings: &Settings, body: &Bytes, whole: bool) -> Proof {
    let body = if credential::is_in_body(body) { &[][..] } else { body };
    let (target, _) = credential::strip_target(&request.uri, &settings.keys);
    let head =
        || Digester::default().with(request.method.as_str().as_bytes()).with(target.as_bytes());
    Proof {
        start: head().with(body.get(..PROVEN_BYTES).unwrap_or(body)).finish(),
        whole: (whole && body.len() > PROVEN_BYTES).then(|| head().with(body).finish()),
        credential: None,
    }
}

/// A digest of the credential, if no tenant is named. It is salted with the record's id.
pub(super) fn credential(request: &Parts, settings: &Settings, id: &str) -> Option<String> {
    let mut digester = Digester::default().with(id.as_bytes());
    credential::feed(request, &settings.keys, |piece| digester.add(piece));
    tenant(request, settings).is_none().then(|| digester.finish())
}

impl Proof {
    pub(super) fn is_same_request(&self, other: &Self) -> bool {
        self.start == other.start
            && self.whole.as_ref().zip(other.whole.as_ref()).is_none_or(|(a, b)| a == b)
    }
}

/// The request without its credentials, as that of a write which a crash has cut off.
pub(super) fn letter(request: &Parts, settings: &Settings) -> Letter {
    let secret = |name: &http::HeaderName, value| {
        *name != settings.key_header && credential::is_secret_header(name, value, &settings.keys)
    };
    let (target, mut stripped) = credential::strip_target(&request.uri, &settings.keys);
    stripped.extend(
        request
            .headers
            .iter()
            .filter(|(name, value)| secret(name, value))
            .map(|(name, _)| name.to_string()),
    );
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Letter {
        method: request.method.to_string(),
        uri: request
            .uri
            .scheme()
            .map_or(target.clone(), |scheme| format!("{scheme}://{}{target}", Origin::of(request))),
        headers: Headers::new(request.headers.iter().filter(|(name, value)| !secret(name, value))),
        stripped,
        key: request.headers.get(&settings.key_header).map(|key| text(key.as_bytes())),
        tenant: request
            .extensions
            .get::<Overrides>()
            .and_then(|overrides| overrides.tenant.as_deref())
            .map(str::to_owned),
        write: is_write(request, settings),
        reason: "cut-off".to_owned(),
        attempts: Vec::new(),
        may_have_been_applied: true,
    }
}
