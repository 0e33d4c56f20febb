//! Who shares a limit.

use toml::Value;

use super::PolicyError;
use super::setting::{Setting, choose};
use super::source::Node;

/// What must be the same for two requests to share a limit, a quota or a breaker.
///
/// Every key but [`global`](Self::global) includes the origin. In TOML it is one of `"origin"`,
/// `"credential"`, `"tenant"`, `"resource"`, `"header:NAME"` and `"global"`, or a list of them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Key {
    pub(super) global: bool,
    pub(super) credential: bool,
    pub(super) tenant: bool,
    pub(super) resource: bool,
    pub(super) headers: Vec<String>,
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

    /// The tenant that the request's [`Overrides`](crate::Overrides) or the policy's `tenant_header` names.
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
