//! Tries a call again when that is safe and may help.

mod budgets;
mod call;

use std::sync::Arc;

use http::request::Parts;

pub(crate) use self::budgets::Budgets;
use super::{ResponseFuture, Stack};
use crate::admission::{Admission, Plan};
use crate::{HttpClient, RequestBody};

#[derive(Clone)]
pub(crate) struct Retrying<S> {
    pub(crate) below: Admission<S>,
    pub(crate) budgets: Arc<Budgets>,
}

#[cfg(any(feature = "client", feature = "reqwest"))]
impl<S> Retrying<S> {
    pub(crate) fn map<T>(self, client: impl FnOnce(S) -> T) -> Retrying<T> {
        Retrying { below: self.below.map(client), budgets: self.budgets }
    }
}

impl<S: HttpClient<RequestBody>> Stack for Retrying<S> {
    type Body = S::ResponseBody;

    #[inline]
    fn dispatch(
        &self,
        plan: Arc<Plan>,
        request: Parts,
        body: RequestBody,
    ) -> ResponseFuture<Self::Body> {
        ResponseFuture::new(call::Calling::new(self, plan, request, body))
    }
}
