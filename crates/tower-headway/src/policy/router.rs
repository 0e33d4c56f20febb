//! Finds the most specific route for a request.

use foldhash::HashMap;
use http::Method;
use http::request::Parts;

use super::route::{Predicate, Route};
use crate::error::policy::{PolicyError, unknown};
use crate::origin::Origin;

/// matchit gives up, with a panic, at 26 parameters.
const MAX_PARAMETERS: usize = 20;
const METHODS: &[&str] = &[
    "GET",
    "HEAD",
    "POST",
    "PUT",
    "PATCH",
    "DELETE",
    "OPTIONS",
    "TRACE",
    "CONNECT",
    "QUERY",
    "MERGE",
    "SEARCH",
    "REPORT",
    "PROPFIND",
    "PROPPATCH",
    "MKCOL",
    "COPY",
    "MOVE",
    "LOCK",
    "UNLOCK",
    "PURGE",
];

/// Compares as routes do: by path, segment by segment, then by host, then by method.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    path: Vec<u8>,
    host: usize,
    names_methods: bool,
    route: usize,
}

/// The routes of one host and method.
#[derive(Debug, Default)]
struct Paths {
    /// matchit cannot hold `{*rest}` beside a parameter, so such patterns are kept apart by depth.
    patterns: Vec<(Option<usize>, matchit::Router<Candidate>)>,
    any: Option<Candidate>,
    /// Each pattern with its parameters unnamed, to name the other route in a tie.
    owners: HashMap<String, usize>,
}

type Methods = Vec<(Option<Method>, Paths)>;

#[derive(Debug, Default)]
struct Hosts {
    exact: HashMap<String, Methods>,
    /// By the suffix after the `*`, which is empty for routes that name no host.
    suffixes: Vec<(String, Methods)>,
}

#[derive(Debug, Default)]
pub(crate) struct Router {
    plain: Hosts,
    guarded: Vec<(Predicate, Hosts)>,
}

impl Router {
    pub(crate) fn new(routes: &[Route]) -> Result<Self, PolicyError> {
        let mut router = Self::default();
        for (index, route) in routes.iter().enumerate() {
            match &route.when {
                Some(predicate) => {
                    let mut hosts = Hosts::default();
                    hosts.insert(routes, index, route)?;
                    router.guarded.push((predicate.clone(), hosts));
                }
                None => router.plain.insert(routes, index, route)?,
            }
        }
        Ok(router)
    }

    /// The index of the route that applies.
    pub(crate) fn find(&self, request: &Parts) -> Option<usize> {
        let guarded = self
            .guarded
            .iter()
            .find_map(|(predicate, hosts)| hosts.find(request).filter(|_| predicate.0(request)));
        guarded.or_else(|| self.plain.find(request))
    }
}

impl Hosts {
    fn insert(&mut self, routes: &[Route], index: usize, route: &Route) -> Result<(), PolicyError> {
        let setting = |key| format!("route.{}.{key}", route.label());
        let host = match &route.host {
            Some(given) => parse_host(&given.value)
                .map_err(|problem| given.error(&setting("host"), problem))?,
            None => "*".to_owned(),
        };
        let methods = match &route.methods {
            Some(given) => parse_methods(&given.value.0)
                .map_err(|problem| given.error(&setting("methods"), problem))?,
            None => vec![None],
        };
        let pattern = match &route.path {
            Some(given) => Some(
                Pattern::parse(&given.value)
                    .map_err(|problem| given.error(&setting("path"), problem))?,
            ),
            None => None,
        };
        let (host_rank, by_method) = match host.strip_prefix('*') {
            Some(suffix) => (suffix.len(), entry(&mut self.suffixes, suffix.to_owned())),
            None => (1000 + host.len(), self.exact.entry(host).or_default()),
        };
        for method in methods {
            let path = pattern.as_ref().map(|pattern| pattern.rank.clone()).unwrap_or_default();
            let candidate =
                Candidate { path, host: host_rank, names_methods: method.is_some(), route: index };
            let paths = entry(by_method, method);
            let shape = pattern.as_ref().map(|pattern| pattern.text.clone()).unwrap_or_default();
            let error = |problem| {
                PolicyError::new(&format!("route.{}", route.label()), route.place.as_ref(), problem)
            };
            if let Some(other) =
                paths.owners.insert(shape, index).and_then(|other| routes.get(other))
            {
                let other = other.label();
                return Err(error(format!(
                    "ties with route `{other}`: both match the same requests and neither is more specific. \
                     Narrow one, or give this one the other's name to change it"
                )));
            }
            match &pattern {
                Some(pattern) => {
                    entry(&mut paths.patterns, pattern.rank.iter().position(|rank| *rank == 0))
                        .insert(&pattern.text, candidate)
                        .map_err(|cause| error(cause.to_string()))?;
                }
                None => paths.any = Some(candidate),
            }
        }
        Ok(())
    }

    fn find(&self, request: &Parts) -> Option<usize> {
        if self.exact.is_empty() && self.suffixes.is_empty() {
            return None;
        }
        let by_host =
            !self.exact.is_empty() || self.suffixes.iter().any(|(suffix, _)| !suffix.is_empty());
        let names =
            if by_host { Origin::of(request).host_and_authority() } else { Default::default() };
        let exact = names.iter().filter_map(|name| self.exact.get(name));
        let suffixed = self
            .suffixes
            .iter()
            .filter(|(suffix, _)| names.iter().any(|name| name.ends_with(suffix)));
        let path = trim_slash(request.uri.path());
        let best = exact
            .chain(suffixed.map(|(_, methods)| methods))
            .flatten()
            .filter(|(method, _)| method.as_ref().is_none_or(|method| *method == request.method))
            .flat_map(|(_, paths)| {
                let found =
                    paths.patterns.iter().filter_map(|(_, patterns)| patterns.at(path).ok());
                found.map(|found| found.value).chain(&paths.any)
            })
            .max();
        best.map(|candidate| candidate.route)
    }
}

#[expect(clippy::indexing_slicing, reason = "the index is of an entry just found or pushed")]
fn entry<K: PartialEq, V: Default>(entries: &mut Vec<(K, V)>, key: K) -> &mut V {
    let index = entries.iter().position(|(known, _)| *known == key).unwrap_or_else(|| {
        entries.push((key, V::default()));
        entries.len() - 1
    });
    &mut entries[index].1
}

fn trim_slash(path: &str) -> &str {
    path.strip_suffix('/').filter(|rest| !rest.is_empty()).unwrap_or(path)
}

fn parse_host(host: &str) -> Result<String, &'static str> {
    let host = host.trim().to_ascii_lowercase();
    let name = host.strip_prefix("*.").unwrap_or(&host);
    let valid = !name.contains(['*', '@']) && name.parse::<http::uri::Authority>().is_ok();
    valid.then(|| host.clone()).ok_or(
        "expected a host such as \"api.example.com\" or \"*.example.com\", with no scheme or path",
    )
}

fn parse_methods(names: &[String]) -> Result<Vec<Option<Method>>, String> {
    let mut methods = Vec::new();
    for name in names {
        let upper = name.trim().to_ascii_uppercase();
        let method = METHODS.contains(&upper.as_str()).then(|| upper.parse().ok()).flatten();
        let method = Some(method.ok_or_else(|| unknown("method", name, METHODS.iter().copied()))?);
        if !methods.contains(&method) {
            methods.push(method);
        }
    }
    if methods.is_empty() {
        Err("must not be empty; leave it out to match every method".into())
    } else {
        Ok(methods)
    }
}

/// A path pattern in matchit's syntax, with its parameters named by position.
struct Pattern {
    text: String,
    /// For each segment: 3 if literal, 2 if partly so, 1 for a parameter and 0 for the rest.
    rank: Vec<u8>,
}

impl Pattern {
    fn parse(path: &str) -> Result<Self, &'static str> {
        let path = trim_slash(path.trim()).strip_prefix('/').ok_or("must start with `/`")?;
        if path.len() > 1024
            || path.contains(|c: char| matches!(c, '?' | '#') || !c.is_ascii_graphic())
        {
            return Err("must be a percent-encoded path of at most 1,024 bytes, with no query");
        }
        let mut pattern = Self { text: String::new(), rank: Vec::new() };
        let mut segments = path.split('/').peekable();
        while let Some(segment) = segments.next() {
            let last = segments.peek().is_none();
            let parameter = segment
                .split_once('{')
                .and_then(|(before, rest)| Some((before, rest.split_once('}')?)));
            let (rank, text) = match parameter {
                None if last && matches!(segment, "*" | "**") => (0, "{*rest}".to_owned()),
                None if segment == "*" => (1, format!("{{p{}}}", pattern.rank.len())),
                None if segment.starts_with(':') => {
                    return Err("write a parameter as `{id}`, not `:id`");
                }
                None if segment.contains(['{', '}', '*']) => {
                    return Err("write a parameter as `{id}`, and `*` as a segment of its own");
                }
                None => (3, segment.to_owned()),
                Some(("", (name, ""))) if last && name.starts_with('*') => {
                    (0, "{*rest}".to_owned())
                }
                Some((before, (name, after))) => {
                    if name.is_empty() || [before, name, after].concat().contains(['{', '}', '*']) {
                        return Err(
                            "a segment holds at most one `{name}`, and only the last may be `{*rest}`",
                        );
                    }
                    let partly = !before.is_empty() || !after.is_empty();
                    (1 + u8::from(partly), format!("{before}{{p{}}}{after}", pattern.rank.len()))
                }
            };
            pattern.rank.push(rank);
            pattern.text.extend(["/", &text]);
        }
        let parameters = pattern.rank.iter().filter(|rank| **rank < 3).count();
        if parameters > MAX_PARAMETERS {
            Err("must have at most 20 parameters")
        } else {
            Ok(pattern)
        }
    }
}
