//! The ways in which logs write a time. Each is read as the time since 1970.

use std::time::{Duration, UNIX_EPOCH};

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

/// As seconds, this is the year 5138, so a larger count must be in a finer unit.
const MAX_SECONDS: f64 = 1e11;

pub fn parse(text: &[u8]) -> Option<Duration> {
    let text = str::from_utf8(text).ok()?;
    count(text).or_else(|| common(text)).or_else(|| iso(text))
}

/// `807249601.25`, or the same in milliseconds, microseconds or nanoseconds.
fn count(text: &str) -> Option<Duration> {
    let count: f64 = text.replace(',', ".").parse().ok()?;
    let mut seconds = [1.0, 1e3, 1e6, 1e9].into_iter().map(|per_second| count / per_second);
    Duration::try_from_secs_f64(seconds.find(|&seconds| seconds < MAX_SECONDS)?).ok()
}

/// `01/Aug/1995:00:00:01 -0400`
fn common(text: &str) -> Option<Duration> {
    let (day, rest) = text.split_once('/')?;
    let (month, rest) = rest.split_once('/')?;
    let (year, clock) = rest.split_once(':')?;
    let month = 1 + MONTHS.iter().position(|name| *name == month)?;
    iso(&format!("{year}-{month:02}-{day:0>2}T{clock}"))
}

/// `1995-08-01T00:00:01.25-04:00`, perhaps with spaces, and perhaps with no zone.
fn iso(text: &str) -> Option<Duration> {
    let sign_at = text.rfind(['+', '-']).filter(|&at| at > "1995-08-01".len());
    let (local, zone) = text.split_at(sign_at.unwrap_or(text.len()));
    let local = humantime::parse_rfc3339_weak(local.trim_end()).ok()?;
    let local = local.duration_since(UNIX_EPOCH).ok()?;
    let Some((sign, zone)) = zone.split_at_checked(1) else { return Some(local) };
    let zone: u16 = format!("{:0<4}", zone.replace(':', "")).parse().ok()?;
    let offset = Duration::from_secs(u64::from(zone / 100 * 60 + zone % 100) * 60);
    if sign == "+" { local.checked_sub(offset) } else { local.checked_add(offset) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_same_moment() {
        for text in [
            "807249601",
            "807249601,0",
            "807249601000",
            "01/Aug/1995:00:00:01 -0400",
            "1/Aug/1995:04:00:01",
            "1995-08-01 04:00:01",
            "1995-08-01T04:00:01Z",
            "1995-08-01T09:30:01.000+05:30",
            "1995-08-01 06:00:01 +02",
        ] {
            assert_eq!(parse(text.as_bytes()), Some(Duration::from_secs(807_249_601)), "{text}");
        }
        for text in ["", "-1", "NaN", "inf", "1e300", "noon", "01/Foo/1995:00:00:01", "é-é-é-é-é-é"]
        {
            assert_eq!(parse(text.as_bytes()), None, "{text}");
        }
    }
}
