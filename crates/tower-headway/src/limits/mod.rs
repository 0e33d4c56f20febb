//! The four kinds of limit, the tables that keep each by key, and their sharing in a fleet.

pub(crate) mod breaker;
pub(crate) mod concurrency;
pub(crate) mod fleet;
pub(crate) mod pace;
pub(crate) mod quota;
pub(crate) mod table;
