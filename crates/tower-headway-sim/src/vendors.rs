//! APIs that behave as their vendors describe them. Add latency and faults, then build.

use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, Response};

use crate::counter::Algorithm;
use crate::limiter::respond;
use crate::{Api, ApiBuilder, Headers, Limiter};

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);
const AUTHORIZATION: &str = "authorization";

fn refuse(status: u16, body: &'static str) -> impl Fn(&Request<Bytes>) -> Response<String> {
    move |_| respond(status, body)
}

/// Bluestone PIM: 10 a second for all tokens together, plus what the second before left unused.
/// Refusals are bare.
pub fn bluestone() -> ApiBuilder {
    Api::builder().limiter(Limiter::new(Algorithm::CarryOver, 10, SECOND))
}

/// Blueticked: `per_minute` for each key, which is 120 unless raised. Half of its refusals have `Retry-After`.
pub fn blueticked(per_minute: u32) -> ApiBuilder {
    let body =
        r#"{"error":{"code":"rate_limited","message":"Too many requests"},"request_id":"req_1"}"#;
    let limiter = Limiter::fixed_window(per_minute, MINUTE)
        .per_header(AUTHORIZATION)
        .headers(Headers::XRateLimit);
    Api::builder().limiter(Limiter { retry_after: 0.5, ..limiter.refusal(refuse(429, body)) })
}

/// Where a Products Manager runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Environment {
    /// Production or staging.
    Production,
    /// Development.
    Development,
    /// Testing.
    Testing,
}

/// Products Manager: a limit for each user and tier.
///
/// Its guide names few paths, so here `/api/v1/GROUP/NAME` is in the tier of that name, such as
/// `/api/v1/auth/login` or `/api/v1/bulk/import`. Any other path is a standard read or write.
pub fn products_manager(environment: Environment) -> ApiBuilder {
    const TIERS: &[(&[&str], [u32; 3], Duration)] = &[
        (&["auth/login"], [5, 20, 100], MINUTE),
        (&["auth/password-reset", "auth/register"], [5; 3], MINUTE),
        (&["auth/refresh", "auth/logout"], [30; 3], MINUTE),
        (&["bulk/import"], [500, 1000, 1000], MINUTE),
        (&["bulk/delete"], [500, 1000, 500], MINUTE),
        (&["bulk/export", "bulk/create", "bulk/update"], [500; 3], MINUTE),
        (&["ai/batch"], [1, 5, 20], HOUR),
        (&["ai/single"], [20, 50, 100], MINUTE),
        (&["write/standard"], [100, 200, 500], MINUTE),
        (&["write/upload", "write/user-management", "write/config"], [100; 3], MINUTE),
        (&["export/standard"], [50, 50, 100], MINUTE),
        (&["export/stream", "export/download", "export/schedule"], [50; 3], MINUTE),
        (&["read/sensitive", "analytics/queries", "analytics/reports"], [50; 3], MINUTE),
        (&["read/standard"], [1000, 2000, 5000], MINUTE),
        (&["read/admin", "read/public", "health/check", "progress/poll"], [1000; 3], MINUTE),
    ];
    fn tier_of(request: &Request<Bytes>) -> &'static str {
        let path = request.uri().path().strip_prefix("/api/v1/").unwrap_or_default();
        let named =
            TIERS.iter().flat_map(|(names, ..)| *names).find(|name| path.starts_with(**name));
        named.unwrap_or(if matches!(*request.method(), Method::GET | Method::HEAD) {
            &"read/standard"
        } else {
            &"write/standard"
        })
    }
    let body = r#"{"error":"rate_limit_exceeded","retry_after":"Please try again in a minute"}"#;
    let tiers = TIERS
        .iter()
        .flat_map(|(names, limits, window)| names.iter().map(move |name| (*name, limits, *window)));
    tiers.fold(Api::builder(), |api, (name, limits, window)| {
        let limiter = Limiter::fixed_window(
            limits.get(environment as usize).copied().unwrap_or_default(),
            window,
        );
        let limiter =
            limiter.only(move |request| tier_of(request) == name).per_header(AUTHORIZATION);
        api.limiter(limiter.headers(Headers::XRateLimit).retry_after().refusal(refuse(429, body)))
    })
}

/// Pivotal: `per_minute` in a sliding minute for each key, which is 60 live, 30 in test and 600 paid.
///
/// The key `Bearer expired` gets a 401 that costs nothing. A path that ends in `/missing` gets a 404
/// that costs a slot.
pub fn pivotal(per_minute: u32) -> ApiBuilder {
    let expired = |request: &Request<Bytes>| {
        request.headers().get(AUTHORIZATION).is_some_and(|key| key == "Bearer expired")
    };
    let limiter = Limiter::sliding_window(per_minute, MINUTE)
        .per_header(AUTHORIZATION)
        .headers(Headers::XRateLimit);
    Api::builder()
        .limiter(limiter.retry_after().cost(move |request| (!expired(request)).into()))
        .handler(move |request| {
            respond(
                if expired(request) {
                    401
                } else if request.uri().path().ends_with("/missing") {
                    404
                } else {
                    200
                },
                "{}",
            )
        })
}

/// Salesforce: `per_day` in a rolling day for the org, which is 100,000 unless the contract says
/// otherwise, and 15,000 Bulk API batches a day. Limiter 1 is for requests in progress, and refuses
/// none until [`Api::set_limit`] lowers it. It refuses with 403, and
/// answers a path that ends in `/limits`.
pub fn salesforce(per_day: u32) -> ApiBuilder {
    let daily =
        r#"[{"message":"TotalRequests Limit exceeded.","errorCode":"REQUEST_LIMIT_EXCEEDED"}]"#;
    let concurrent = r#"[{"message":"ConcurrentPerOrgLongTxn Limit exceeded.","errorCode":"REQUEST_LIMIT_EXCEEDED"}]"#;
    let batches =
        r#"[{"message":"ApiBatchItems Limit exceeded.","errorCode":"REQUEST_LIMIT_EXCEEDED"}]"#;
    let is_batch = |request: &Request<Bytes>| {
        let path = request.uri().path();
        request.method() != Method::GET && (path.ends_with("/batch") || path.ends_with("/batches"))
    };
    let mut api = Api::builder()
        .limiter(
            Limiter::sliding_window(per_day, DAY)
                .headers(Headers::Salesforce)
                .refusal(refuse(403, daily)),
        )
        .limiter(Limiter::concurrency(u32::MAX).refusal(refuse(403, concurrent)))
        .limiter(Limiter::sliding_window(15_000, DAY).only(is_batch).refusal(refuse(403, batches)));
    api.setup.reports_limits = true;
    api
}

/// NetSuite: 15 requests at once for the account. It refuses a RESTlet (`/app/site/hosting/restlet.nl`)
/// with 400, SOAP (`/services/NetSuitePort…`) with a fault under 500 or, with the query
/// `status=200`, under 200, and REST with 429.
pub fn netsuite() -> ApiBuilder {
    const FAULT: &str = "<soapenv:Envelope><soapenv:Body><soapenv:Fault><faultcode>soapenv:Server.userException</faultcode>\
        <detail><platformFaults:exceededConcurrentRequestLimitFault/></detail></soapenv:Fault></soapenv:Body></soapenv:Envelope>";
    Api::builder().limiter(Limiter::concurrency(15).refusal(|request| match request.uri().path() {
        path if path.contains("restlet") => {
            respond(400, r#"{"error":{"code":"SSS_REQUEST_LIMIT_EXCEEDED"}}"#)
        }
        path if path.contains("NetSuitePort") => {
            respond(if request.uri().query() == Some("status=200") { 200 } else { 500 }, FAULT)
        }
        _ => respond(429, r#"{"o:errorDetails":[{"o:errorCode":"CONCURRENCY_LIMIT_EXCEEDED"}]}"#),
    }))
}

/// Dynamics 365 Finance and Operations: 6,000 in a sliding 5 minutes for each user, with `Retry-After`.
/// [`Api::set_limit`] stands for throttling by server load.
pub fn dynamics_365() -> ApiBuilder {
    Api::builder()
        .limiter(Limiter::sliding_window(6000, MINUTE * 5).per_header(AUTHORIZATION).retry_after())
}

/// How SAP API Management refuses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SapProxy {
    /// With 429.
    Current,
    /// With 500, and the policy's name in the body.
    Classic,
}

/// SAP S/4HANA behind API Management: a spike arrest of `per_second` and a quota of `per_hour`.
///
/// The arrest enforces even spacing, but forgives a request that is up to one gap early, so that a
/// network's jitter does not trip it.
pub fn sap(proxy: SapProxy, per_second: u32, per_hour: u32) -> ApiBuilder {
    let status = if proxy == SapProxy::Classic { 500 } else { 429 };
    let spike = r#"{"fault":{"detail":{"errorcode":"policies.ratelimit.SpikeArrestViolation"}}}"#;
    let quota = r#"{"fault":{"detail":{"errorcode":"policies.ratelimit.QuotaViolation"}}}"#;
    let quota = Limiter::fixed_window(per_hour, HOUR).refusal(refuse(status, quota));
    Api::builder()
        .limiter(Limiter::token_bucket(per_second, SECOND, 2).refusal(refuse(status, spike)))
        .limiter(if proxy == SapProxy::Current { quota.retry_after() } else { quota })
}

/// Oracle ERP Cloud behind a gateway that admits `per_second`. Half of its refusals have `Retry-After`.
pub fn oracle_erp(per_second: u32) -> ApiBuilder {
    Api::builder().limiter(Limiter {
        retry_after: 0.5,
        ..Limiter::token_bucket(per_second, SECOND, per_second.max(2))
    })
}

/// A MuleSoft gateway with a policy of `per_minute`. If it `exposes_headers`, their reset is in milliseconds.
pub fn mulesoft(per_minute: u32, exposes_headers: bool) -> ApiBuilder {
    let headers = if exposes_headers { Headers::XRateLimitMilliseconds } else { Headers::None };
    let limiter = Limiter::fixed_window(per_minute, MINUTE).headers(headers);
    Api::builder().limiter(limiter.refusal(refuse(429, r#"{"error":"Quota has been exceeded"}"#)))
}
