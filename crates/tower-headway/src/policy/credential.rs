//! Where requests keep their credentials.

use http::header::AUTHORIZATION;
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderName, HeaderValue, Uri};

use super::KeySettings;

/// Endings of the names of headers that identify the caller.
const HEADERS: &[&str] = &[
    "authorization",
    "api-key",
    "apikey",
    "api-token",
    "access-token",
    "auth-token",
    "private-token",
    "subscription-key",
];
const PARAMS: &[&str] = &[
    "access_token",
    "api_key",
    "api-key",
    "apikey",
    "api_token",
    "key",
    "hapikey",
    "private_token",
];

fn is_listed(name: &str, names: &[String]) -> bool {
    names.iter().any(|listed| listed.eq_ignore_ascii_case(name))
}

#[inline]
fn is_identifying_header(name: &str, keys: &KeySettings) -> bool {
    // Every one of the endings has one of these last letters, and few other names do.
    (matches!(name.as_bytes().last(), Some(b'n' | b'y'))
        && HEADERS.iter().any(|ending| name.ends_with(ending)))
        || is_listed(name, &keys.credential_headers.0)
}

fn is_identifying_param(name: &str, keys: &KeySettings) -> bool {
    PARAMS.iter().any(|param| param.eq_ignore_ascii_case(name))
        || is_listed(name, &keys.credential_params.0)
}

/// OAuth 1 and AWS sign each request anew, so only the part that names the caller is its credential.
#[inline]
fn steady_part(value: &[u8]) -> &[u8] {
    let marks = match value {
        [b'O', b'A', b'u', b't', b'h', b' ', ..] => {
            [("oauth_token=\"", '"'), ("oauth_consumer_key=\"", '"')].as_slice()
        }
        [b'A', b'W', b'S', b'4', ..] => &[("Credential=", '/')],
        _ => return value,
    };
    let text = std::str::from_utf8(value).unwrap_or_default();
    let part = marks.iter().find_map(|(start, end)| text.split_once(start)?.1.split(*end).next());
    part.map_or(value, str::as_bytes)
}

/// Gives `sink` each credential of the request, in no set order.
#[inline]
pub(crate) fn each<'a>(request: &'a Parts, keys: &KeySettings, mut sink: impl FnMut(&'a [u8])) {
    for (name, value) in &request.headers {
        if name == AUTHORIZATION || is_identifying_header(name.as_str(), keys) {
            sink(steady_part(value.as_bytes()));
        }
    }
    if let Some(query) = request.uri.query() {
        let params = query.split('&').filter_map(|pair| pair.split_once('='));
        params
            .filter(|(name, _)| is_identifying_param(name, keys))
            .for_each(|(_, value)| sink(value.as_bytes()));
    }
    let authority = request.uri.authority().map(Authority::as_str);
    let with_user = authority.filter(|authority| authority.as_bytes().contains(&b'@'));
    if let Some((user, _)) = with_user.and_then(|authority| authority.rsplit_once('@')) {
        sink(user.as_bytes());
    }
}

/// The same, in an order that does not depend on the headers'.
pub(crate) fn feed(request: &Parts, keys: &KeySettings, sink: impl FnMut(&[u8])) {
    let mut found = Vec::new();
    each(request, keys, |credential| found.push(credential));
    found.sort_unstable();
    found.into_iter().for_each(sink);
}

/// Whether a header must not be stored. It errs further toward secrecy than the keys of limits do.
pub(crate) fn is_secret_header(name: &HeaderName, value: &HeaderValue, keys: &KeySettings) -> bool {
    const WORDS: &[&str] = &[
        "cookie",
        "token",
        "secret",
        "password",
        "signature",
        "session",
        "credential",
        "authenticat",
    ];
    let name = name.as_str();
    value.is_sensitive()
        || is_identifying_header(name, keys)
        || WORDS.iter().any(|word| name.contains(word))
        || name.ends_with("-key")
        || name.ends_with("auth")
}

/// The path and query without credential parameters, and the names of those.
pub(crate) fn strip_target(uri: &Uri, keys: &KeySettings) -> (String, Vec<String>) {
    const NAMES: &[&str] = &["token", "auth", "sig", "jwt", "accesstoken", "authtoken"];
    const WORDS: &[&str] = &[
        "secret",
        "password",
        "signature",
        "credential",
        "oauth_",
        "_token",
        "security-token",
        "subscription-key",
    ];
    let name = |pair: &str| pair.split('=').next().unwrap_or_default().to_owned();
    let (secret, public): (Vec<_>, Vec<_>) =
        uri.query().into_iter().flat_map(|query| query.split('&')).partition(|pair| {
            let name = name(pair).to_ascii_lowercase();
            let secret =
                NAMES.contains(&name.as_str()) || WORDS.iter().any(|word| name.contains(word));
            is_identifying_param(&name, keys) || (secret && !name.contains("page"))
        });
    let target = if public.is_empty() {
        uri.path().to_owned()
    } else {
        format!("{}?{}", uri.path(), public.join("&"))
    };
    (target, secret.into_iter().map(name).collect())
}

/// A parameter that looks secret, but is not known to identify the caller.
pub(crate) fn doubtful_param(uri: &Uri, keys: &KeySettings) -> Option<String> {
    strip_target(uri, keys).1.into_iter().find(|name| !is_identifying_param(name, keys))
}

/// Whether a body has a field for a secret: in a form, a multipart form or JSON.
pub(crate) fn is_in_body(body: &[u8]) -> bool {
    const FIELDS: &[&str] = &[
        "password",
        "client_secret",
        "client%5fsecret",
        "clientsecret",
        "refresh_token",
        "client_assertion",
    ];
    let text = String::from_utf8_lossy(body).to_ascii_lowercase();
    let is_name = |rest: &str| {
        ["=", "]=", "%5d=", "\":", "\" :", "\"\r\n"].iter().any(|end| rest.starts_with(end))
    };
    FIELDS.iter().any(|field| text.split(field).skip(1).any(is_name))
}
