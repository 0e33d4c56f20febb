//! What a request asks for, and the route that this belongs to.

use std::sync::OnceLock;

use http::uri::PathAndQuery;
use http::{Method, Uri};

/// What a request asks for. Most keys never need its route, so that is worked out on demand.
#[derive(Clone, Default)]
pub struct Target {
    method: Method,
    path: Option<PathAndQuery>,
    body: u64,
    shape: OnceLock<Shape>,
}

impl Target {
    /// `body` is a digest of the request's body.
    #[inline]
    pub fn new(method: &Method, uri: &Uri, body: u64) -> Self {
        let path = uri.path_and_query().cloned();
        Self { method: method.clone(), path, body, shape: OnceLock::new() }
    }

    /// Its route.
    pub fn shape(&self) -> Shape {
        let path = || self.path.as_ref().map_or("", PathAndQuery::path);
        *self.shape.get_or_init(|| Shape::new(&self.method, path()))
    }

    /// Whether its method only reads.
    pub(crate) fn is_safe(&self) -> bool {
        self.method.is_safe()
    }

    /// Tells it from requests with another method, URL or body.
    pub(crate) fn digest(&self) -> u64 {
        let path = self.path.iter().flat_map(|path| path.as_str().bytes());
        path.fold(self.shape().route ^ self.body, stir)
    }
}

/// It leaves out the path, whose query may hold a secret.
impl std::fmt::Debug for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Target").field("method", &self.method).finish_non_exhaustive()
    }
}

/// A method and a path with its ids left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    pub(crate) route: u64,
    /// The method and the depth: with the first segment, with the last, and alone.
    pub(crate) families: [u32; 3],
}

impl Shape {
    /// The shape of a request.
    pub fn new(method: &Method, path: &str) -> Self {
        let method = method.as_str().bytes().fold(0, stir);
        let (mut route, mut first, mut last, mut depth) = (method, method, 0, 0);
        let mut rest = path.as_bytes();
        while !rest.is_empty() {
            let segment = Segment::read(&mut rest);
            if segment.len > 0 {
                depth += 1;
                first = if depth == 2 { route } else { first };
                last = if segment.is_id() { 0 } else { segment.digest };
                route = stir(route ^ last, b'/');
            }
        }
        let family =
            |(digest, kind)| (stir(stir(digest, kind).wrapping_add(depth), 0) >> 24) as u32;
        Self { route, families: [(first, 0), (method ^ last, 1), (method, 2)].map(family) }
    }

    /// A digest of the route, which is the same in every worker.
    pub fn id(self) -> u64 {
        self.route
    }
}

/// A step of FNV-1a, written out so that no change in a dependency parts the workers of a fleet.
fn stir(digest: u64, byte: u8) -> u64 {
    (digest ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
}

/// What one pass over a segment of a path finds.
#[derive(Default)]
struct Segment {
    digest: u64,
    len: usize,
    digits: usize,
    ends_in_digit: bool,
    has_symbol: bool,
    underscores: usize,
    /// The capitals after the first underscore.
    capitals: usize,
}

impl Segment {
    /// Reads up to and including the next slash.
    fn read(path: &mut &[u8]) -> Self {
        let mut segment = Self::default();
        while let Some(&byte) = path.split_off_first().filter(|byte| **byte != b'/') {
            segment.digest = stir(segment.digest, byte);
            segment.len += 1;
            segment.ends_in_digit = byte.is_ascii_digit();
            segment.digits += usize::from(segment.ends_in_digit);
            segment.has_symbol |= matches!(byte, b'@' | b'%' | b'(');
            segment.underscores += usize::from(byte == b'_');
            segment.capitals += usize::from(segment.underscores > 0 && byte.is_ascii_uppercase());
        }
        segment
    }

    /// Numbers, UUIDs, hashes, addresses and prefixed keys, but not `v2` or `oauth2`.
    fn is_id(&self) -> bool {
        let versioned = self.digits == 1 && self.len > 1 && self.ends_in_digit;
        (self.digits > 0 && !versioned) || self.has_symbol || self.capitals > 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_that_differ_only_in_ids_are_one_route() {
        let route = |path| Shape::new(&Method::GET, path).route;
        for id in [
            "/items/7",
            "/items/cus_NxKqTfab",
            "/items/3f2a9c1e-77b0-4c",
            "/items/cus_N4x9",
            "/items/a@b.example/",
        ] {
            assert_eq!(route(id), route("/items/1234"), "{id}");
        }
        assert_ne!(route("/v1/items"), route("/v2/items"));
        assert_ne!(route("/items/search"), route("/items/7"));
    }
}
