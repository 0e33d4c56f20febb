use http::{Request, Response};
use http_body::Body;
use tower::{BoxError, Service};

/// A Tower HTTP client that takes requests with the body `B`. It is implemented for every service
/// that fits, and serves only to keep bounds and compiler errors short.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a Tower HTTP client that takes `http::Request<{B}>`",
    label = "tower-headway's layers need such a client below them",
    note = "it must be `Clone + Send + 'static`, answer with an `http::Response`, and have an error that converts into `BoxError`",
    note = "for hyper's client, leave the body type to be inferred or name `tower_headway::RequestBody`",
    note = "for a client whose body type is fixed, put `tower_headway::adapt::FixedBodyLayer` between",
    note = "above a `reqwest::Client`, enable the feature `reqwest` and call `execute`, or wrap it in `tower_headway::adapt::reqwest::Transport`"
)]
pub trait HttpClient<B>:
    Service<
        Request<B>,
        Response = Response<<Self as HttpClient<B>>::ResponseBody>,
        Error: Into<BoxError>,
        Future: Send + 'static,
    > + Clone
    + Send
    + 'static
{
    /// The body of its responses.
    type ResponseBody: Body<Error: Into<BoxError>> + Send + 'static;
}

#[diagnostic::do_not_recommend]
impl<S, B, R> HttpClient<B> for S
where
    S: Service<Request<B>, Response = Response<R>, Error: Into<BoxError>, Future: Send + 'static>
        + Clone
        + Send
        + 'static,
    R: Body<Error: Into<BoxError>> + Send + 'static,
{
    type ResponseBody = R;
}

/// A body that a request can be sent with. Like [`HttpClient`], it is implemented for all that fit.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a body that a request can be sent with",
    note = "for no body, use `String::new()` or `tower_headway::RequestBody::empty()`",
    note = "for a `&'static str`, a `Vec<u8>` or `Bytes`, use `tower_headway::RequestBody::from`",
    note = "any other must be an `http_body::Body` that is `Send + 'static`"
)]
pub trait HttpBody: Body<Error: Into<BoxError>> + Send + 'static {}

#[diagnostic::do_not_recommend]
impl<B: Body<Error: Into<BoxError>> + Send + 'static> HttpBody for B {}
