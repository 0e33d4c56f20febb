//! A policy that is read can be written, read again and put in force.

#![no_main]

use tower_headway::{HeadwayLayer, Policy};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let policy = match Policy::from_toml(text) {
        Ok(policy) => policy,
        Err(error) => return assert!(!error.to_string().is_empty()),
    };
    let written = policy.to_toml();
    let again = Policy::from_toml(&written).unwrap_or_else(|error| panic!("{error}\n{written}"));
    assert_eq!(again.to_toml(), written);

    let (handle, like) = (HeadwayLayer::new(policy).handle(), http::Request::new(()));
    let _ = handle.forecast(&like, u64::MAX, 0.0);
    handle.reload(again);
});
