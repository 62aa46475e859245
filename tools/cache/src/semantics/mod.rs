//! The rules of RFC 9110 and RFC 9111 for a shared cache, with no I/O and no clock.

mod composite;
mod conditional;
mod control;
mod freshness;
mod range;
mod vary;

pub use composite::make_composite;
pub use conditional::is_not_modified;
pub use control::CacheControl;
pub use freshness::{Freshness, ResponseTiming, Usability};
use http::HeaderName;
use l5_http::fields::{date, lines, list};
pub use range::{Part, wanted_part};
pub use vary::{Requester, VariantSelector};

/// In a response's extensions, this marker forbids storing whatever the fields say.
#[derive(Clone)]
pub struct Unstorable;

fn is_token(text: &[u8]) -> bool {
    HeaderName::from_bytes(text).is_ok()
}

/// Parses a string of digits, and saturates on overflow.
fn number(digits: &[u8]) -> Option<u64> {
    let push = |value: u64, &digit| {
        Some(value.saturating_mul(10).saturating_add(char::from(digit).to_digit(10)?.into()))
    };
    digits.iter().try_fold(0, push).filter(|_| !digits.is_empty())
}

#[cfg(test)]
mod tests;
