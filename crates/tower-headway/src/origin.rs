use std::fmt;

use http::header::HOST;
use http::request::Parts;
use http::uri::Authority;

use crate::digest::digest;

/// Where a request goes. It never shows the user and password that a URL may hold.
#[derive(Clone, Default)]
pub(crate) struct Origin {
    authority: Option<Authority>,
    secure: bool,
}

impl Origin {
    #[inline]
    pub(crate) fn of(request: &Parts) -> Self {
        let from_header = || Authority::try_from(request.headers.get(HOST)?.as_bytes()).ok();
        let secure = is_secure(request);
        Self { authority: request.uri.authority().cloned().or_else(from_header), secure }
    }

    /// The host, and the port unless it is the scheme's own.
    pub(crate) fn address(&self) -> &str {
        address(self.authority.as_ref().map_or("", Authority::as_str), self.secure)
    }

    pub(crate) fn host(&self) -> &str {
        self.authority.as_ref().map_or("", Authority::host)
    }

    pub(crate) fn port(&self) -> u16 {
        self.authority.as_ref().and_then(Authority::port_u16).unwrap_or(if self.secure {
            443
        } else {
            80
        })
    }

    /// The lowercase host, without and with its port.
    pub(crate) fn host_and_authority(&self) -> [String; 2] {
        let host = self.host().to_ascii_lowercase();
        let authority = format!("{host}:{}", self.port());
        [host, authority]
    }

    pub(crate) fn feed(&self, sink: &mut impl FnMut(&[u8])) {
        sink(&[self.secure.into()]);
        sink(self.address().to_ascii_lowercase().as_bytes());
    }

    /// A digest of a request's origin, which is the same however that is spelled.
    #[inline]
    pub(crate) fn digest(request: &Parts) -> u64 {
        // Lowercase letters, digits and the punctuation of a host all have this bit; `@` and capitals
        // do not. With no branch for each byte, the compiler checks many at once.
        let is_usual = |text: &&str| text.bytes().fold(0x20, |all, byte| all & byte) != 0;
        let secure = is_secure(request);
        match request.uri.authority().map(Authority::as_str).filter(is_usual) {
            Some(usual) => digest((secure, without_usual_port(usual, secure))),
            None => digest((secure, Self::of(request).address().to_ascii_lowercase())),
        }
    }
}

#[inline]
fn is_secure(request: &Parts) -> bool {
    request.uri.scheme_str() == Some("https")
}

#[inline]
fn without_usual_port(address: &str, secure: bool) -> &str {
    let bare = if secure { address.strip_suffix(":443") } else { address.strip_suffix(":80") };
    bare.unwrap_or(address)
}

fn address(authority: &str, secure: bool) -> &str {
    let start = authority.bytes().rposition(|byte| byte == b'@').map_or(0, |at| at + 1);
    without_usual_port(authority.get(start..).unwrap_or(authority), secure)
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.address())
    }
}
