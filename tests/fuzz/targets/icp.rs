//! A real conversation with no key, in which the input drops, damages and delays datagrams. That
//! reaches states which random bytes never would. Only a published digest may ever be installed.
#![no_main]

use std::sync::Arc;
use std::time::{Duration, Instant};

use lbl5::digest::Digest;
use lbl5::icp::*;

fn dissect(datagram: &[u8]) {
    let text = Dissection::new(datagram, None).map(|it| it.to_string()).unwrap_or_default();
    assert!(text.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()));
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    dissect(bytes);
    let digests = [0, 1].map(|byte| {
        Arc::new(Digest::decode(&[&[0, 0, 0, 1, 1, 4, byte][..], &[7; 3000]].concat()).unwrap())
    });
    let mut now = Instant::now();
    let mut settings = MonitorSettings::default();
    settings.max_digest_bytes = 100_000;
    let mut monitor = Monitor::new(now, settings, 1);
    let mut reporter = Reporter::new(None, 2);
    reporter.publish(digests[0].clone());

    for &[action, at, value] in bytes.as_chunks().0 {
        let to_cache = action & 1 == 0;
        let datagram =
            if to_cache { monitor.poll_transmit(now) } else { reporter.poll_transmit(now) };
        let mut datagram = datagram.unwrap_or_default();
        assert!(datagram.len() <= MAX_DATAGRAM);
        match action >> 1 & 7 {
            0 => continue,
            1 => datagram.iter_mut().skip(at.into()).take(1).for_each(|byte| *byte = value),
            2 if datagram.len() > 4 => {
                datagram.resize(usize::from(at) + 4, value);
                datagram[2..4].copy_from_slice(&(u16::from(at) + 4).to_be_bytes());
            }
            3 => now += Duration::from_millis(at.into()),
            4 => reporter.publish(digests[usize::from(value & 1)].clone()),
            5 => reporter = Reporter::new(None, value.into()),
            _ => {}
        }
        dissect(&datagram);
        let _ = match to_cache {
            true => reporter.handle_datagram(now, &datagram, Workload::default()),
            false => monitor.handle_datagram(now, &datagram),
        };
        while let Some(event) = monitor.poll_event() {
            assert!(!matches!(event, Event::Digest(digest) if !digests.contains(&digest)));
        }
        reporter.next_wakeup(now);
    }
});
