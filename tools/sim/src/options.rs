//! The values of flags. Their bounds keep every simulated time far from overflow.

use std::num::NonZeroU32;
use std::time::Duration;

use bytesize::ByteSize;
use lbl5::transfer::Slicing;

pub fn parse_share(text: &str) -> Result<f64, &'static str> {
    let share = match text.strip_suffix('%') {
        Some(percent) => percent.trim().parse().map(|percent: f64| percent / 100.0),
        None => text.parse(),
    };
    share.ok().filter(|share| (0.0..=1.0).contains(share)).ok_or("write a share, like 0.1 or 10%")
}

pub fn parse_factor(text: &str) -> Result<f64, &'static str> {
    let factor = text.parse().ok().filter(|factor| (1e-3..=1e7).contains(factor));
    factor.ok_or("write a number from 0.001 to 10000000")
}

pub fn parse_size(text: &str) -> Result<u64, &'static str> {
    let size = text.trim().parse::<ByteSize>().ok().map(|size| size.as_u64());
    size.filter(|&bytes| bytes > 0 && text.contains(char::is_alphabetic))
        .ok_or("write a size with its unit, like 512MiB or 2GB")
}

pub fn parse_slice(text: &str) -> Result<Slicing, &'static str> {
    let size = parse_size(text).ok().filter(|size| (1 << 10..=64 << 20).contains(size));
    size.and_then(|size| NonZeroU32::new(size as u32))
        .map(Slicing::new)
        .ok_or("write a size from 1KiB to 64MiB")
}

pub fn parse_short_time(text: &str) -> Result<Duration, &'static str> {
    let range = Duration::from_micros(1)..=Duration::from_secs(10);
    let time = l5_http::parse_time(text).ok().filter(|time| range.contains(time));
    time.ok_or("write a time from 1us to 10s, with its unit, like 8ms")
}

pub fn parse_time_range(text: &str) -> Result<(Duration, Duration), &'static str> {
    let (least, most) = text.split_once("..").unwrap_or((text, text));
    let range = parse_short_time(least).ok().zip(parse_short_time(most).ok());
    range
        .filter(|(least, most)| least <= most)
        .ok_or("write a time of up to 10s, or two, like 80ms or 50ms..300ms")
}
