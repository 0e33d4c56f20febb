//! A rate that is read can be written and read again, and paces without a panic.

#![no_main]

use tower_headway::{PaceLayer, Rate};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(rate) = text.parse::<Rate>() else { return };
    assert_eq!(rate.to_string().parse::<Rate>().ok(), Some(rate), "{rate}");
    let _ = PaceLayer::new(rate).handle().forecast(&http::Request::new(()), u64::MAX, 0.0);
});
