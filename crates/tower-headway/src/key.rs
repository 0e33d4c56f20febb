//! Who shares a limit.

use std::fmt::Write;
use std::hash::{BuildHasher, Hasher};
use std::sync::{Arc, LazyLock};

use http::request::Parts;
use sha2::{Digest, Sha256};
use toml::Value;

use crate::origin::Origin;
use crate::policy::setting::{Setting, choose};
use crate::policy::source::Node;
use crate::policy::{KeySettings, PolicyError};
use crate::{Overrides, credential};

/// What must be the same for two requests to share a limit, a quota or a breaker.
///
/// Every key but [`global`](Self::global) includes the origin. In TOML it is one of `"origin"`,
/// `"credential"`, `"tenant"`, `"resource"`, `"header:NAME"` and `"global"`, or a list of them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Key {
    global: bool,
    credential: bool,
    tenant: bool,
    resource: bool,
    headers: Vec<String>,
}

impl Key {
    /// The scheme, host and port.
    pub fn origin() -> Self {
        Self::default()
    }

    /// Leaves the origin out, so that requests to all hosts share.
    pub fn global() -> Self {
        Self { global: true, ..Self::default() }
    }

    /// The credential headers and query parameters. Only a digest of them is kept.
    pub fn credential() -> Self {
        Self { credential: true, ..Self::default() }
    }

    /// The tenant that the request's [`Overrides`] or the policy's `tenant_header` names.
    pub fn tenant() -> Self {
        Self { tenant: true, ..Self::default() }
    }

    /// The path, ids included.
    pub fn resource() -> Self {
        Self { resource: true, ..Self::default() }
    }

    /// The value of a request header.
    pub fn header(name: &str) -> Self {
        Self { headers: vec![name.trim().to_ascii_lowercase()], ..Self::default() }
    }

    /// Both keys at once.
    #[must_use]
    pub fn and(mut self, other: Self) -> Self {
        self.global |= other.global;
        self.credential |= other.credential;
        self.tenant |= other.tenant;
        self.resource |= other.resource;
        self.headers.extend(other.headers);
        self.headers.sort();
        self.headers.dedup();
        self
    }

    pub(crate) fn check(&self) -> Result<(), &'static str> {
        let valid = self.headers.iter().all(|name| http::HeaderName::try_from(name).is_ok());
        if valid { Ok(()) } else { Err("names a header that is not valid") }
    }
}

impl Setting for Key {
    fn read(node: &Node<'_>) -> Result<Self, PolicyError> {
        let choices = [
            ("origin", Self::origin()),
            ("credential", Self::credential()),
            ("tenant", Self::tenant()),
            ("resource", Self::resource()),
            ("global", Self::global()),
            ("header:NAME", Self::origin()),
        ];
        node.items().iter().try_fold(Self::origin(), |key, item| {
            Ok(key.and(match item.text("a string")?.split_once(':') {
                Some((kind, name)) if kind.trim().eq_ignore_ascii_case("header") => {
                    Self::header(name)
                }
                _ => choose(item, &choices)?,
            }))
        })
    }

    fn write(&self) -> Value {
        let flags = [
            ("origin", !self.global),
            ("global", self.global),
            ("credential", self.credential),
            ("tenant", self.tenant),
            ("resource", self.resource),
        ];
        let flags = flags.into_iter().filter(|(_, set)| *set).map(|(name, _)| name.to_owned());
        flags
            .chain(self.headers.iter().map(|name| format!("header:{name}")))
            .collect::<Vec<_>>()
            .write()
    }
}

/// The tenant that a request names.
pub(crate) fn tenant<'a>(request: &'a Parts, keys: &KeySettings) -> Option<&'a [u8]> {
    let named =
        request.extensions.get::<Overrides>().and_then(|overrides| overrides.tenant.as_deref());
    named
        .map(str::as_bytes)
        .or_else(|| Some(request.headers.get(keys.tenant_header.as_ref()?)?.as_bytes()))
}

/// Seeded anew by each process, so that no caller can choose keys that collide.
static DIGESTS: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);

#[inline]
pub(crate) fn digest(value: impl std::hash::Hash) -> u64 {
    DIGESTS.hash_one(value)
}

/// A digest of pieces that is the same in every process and version.
#[derive(Default)]
pub(crate) struct Digester(Sha256);

impl Digester {
    pub(crate) fn add(&mut self, piece: &[u8]) {
        self.0.update((piece.len() as u64).to_le_bytes());
        self.0.update(piece);
    }

    pub(crate) fn with(mut self, piece: &[u8]) -> Self {
        self.add(piece);
        self
    }

    pub(crate) fn finish(self) -> String {
        self.0.finalize().iter().take(16).fold(String::new(), |mut hex, byte| {
            let _ = write!(hex, "{byte:02x}");
            hex
        })
    }
}

/// A [`Key`], with the settings that say where a request keeps its credential and tenant.
#[derive(Clone, Debug)]
pub(crate) struct Keyer {
    key: Key,
    settings: Arc<KeySettings>,
}

impl Keyer {
    pub(crate) fn new(key: Key, settings: &Arc<KeySettings>) -> Self {
        Self { key, settings: settings.clone() }
    }

    /// Whether it tells parties apart within an origin.
    #[inline]
    pub(crate) fn divides(&self) -> bool {
        self.key.credential || self.key.tenant || !self.key.headers.is_empty()
    }

    /// Gives `sink` each piece of the request's key.
    pub(crate) fn feed(&self, request: &Parts, origin: &Origin, mut sink: impl FnMut(&[u8])) {
        if !self.key.global {
            origin.feed(&mut sink);
        }
        self.feed_party(request, &mut sink);
        if self.key.credential {
            credential::feed(request, &self.settings, sink);
        }
    }

    fn feed_party(&self, request: &Parts, mut sink: impl FnMut(&[u8])) {
        let Key { tenant, resource, headers, .. } = &self.key;
        if *tenant {
            sink(self::tenant(request, &self.settings).unwrap_or_default());
        }
        if *resource {
            sink(request.uri.path().as_bytes());
        }
        for name in headers {
            sink(request.headers.get(name).map(|value| value.as_bytes()).unwrap_or_default());
        }
    }

    /// The request's key in a table, given the digest of its origin.
    #[inline]
    pub(crate) fn digest(&self, request: &Parts, origin: u64) -> u64 {
        let origin = if self.key.global { 0 } else { origin };
        if self.divides() || self.key.resource {
            self.digest_party(request, origin)
        } else {
            origin
        }
    }

    fn digest_party(&self, request: &Parts, origin: u64) -> u64 {
        let mut hasher = DIGESTS.build_hasher();
        hasher.write_u64(origin);
        self.feed_party(request, |piece| {
            hasher.write_usize(piece.len());
            hasher.write(piece);
        });
        if self.key.credential {
            // A sum, so that their order does not matter.
            let mut sum = 0_u64;
            credential::each(request, &self.settings, |piece| {
                sum = sum.wrapping_add(digest(piece));
            });
            hasher.write_u64(sum);
        }
        hasher.finish()
    }
}

/// Equal keyers give every request the same digest.
impl PartialEq for Keyer {
    fn eq(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.settings, &other.settings);
        let credentials = ours.credential_headers == theirs.credential_headers
            && ours.credential_params == theirs.credential_params;
        self.key == other.key
            && (credentials || !self.key.credential)
            && (ours.tenant_header == theirs.tenant_header || !self.key.tenant)
    }
}
