mod simulated_link;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use simulated_link::{SimulatedLink, Toward, WORKLOAD};

use super::*;
use crate::digest::tests::holdings;
use crate::digest::{Digest, DigestBuilder};

const SECOND: Duration = Duration::from_secs(1);

fn keyed(secret: &str) -> MonitorSettings {
    let key = SharedKey::from_file_contents(secret.as_bytes()).unwrap();
    MonitorSettings { key: Some(key), ..MonitorSettings::default() }
}

fn signed() -> MonitorSettings {
    keyed("a secret of some length")
}

fn digest(numbers: Range<u32>) -> Arc<Digest> {
    Arc::new(DigestBuilder::default().build(&holdings(numbers)))
}

fn content_bytes(link: &SimulatedLink) -> usize {
    link.sent_with(Opcode::UpdateContent).map(Vec::len).sum()
}

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> =
        text.chars().filter_map(|it| it.to_digit(16)).map(|it| it as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

#[test]
fn a_million_objects_cross_a_bad_link_and_then_only_their_changes() {
    let held = holdings(0..1_010_000);
    let mut builder = DigestBuilder::default();
    let first = Arc::new(builder.build(&held[..1_000_000]));
    let second = Arc::new(builder.build(&held[10_000..]));
    let mut link = SimulatedLink::new(1, signed());
    link.trouble = 0.1;

    let took = link.deliver(&first);
    let whole = content_bytes(&link);
    link.deliver(&second);
    let changes = content_bytes(&link) - whole;

    println!("{first:?}: {whole} bytes sent in {took:?}; after a 1% change, {changes} bytes");
    assert!(whole < first.size_in_bytes() * 13 / 10, "more was resent than was lost: {whole}");
    assert!(changes < first.size_in_bytes() / 4, "{changes}");
    let installed = link.events.iter().filter(|event| matches!(event, Event::Digest(_)));
    assert!(installed.eq(&[Event::Digest(first), Event::Digest(second)]));
}

#[test]
fn the_ends_converge_whatever_is_lost_and_whoever_restarts() {
    for seed in 0..100 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut link = SimulatedLink::new(seed, signed());
        link.trouble = 0.3;
        link.delay = Duration::from_millis(random.u64(..400));
        for round in 0..6 {
            link.reporter.publish(digest(round..5000 + round));
            link.run_for(Duration::from_millis(random.u64(..1500)));
            match random.u8(..3) {
                0 => link.reporter = Reporter::new(signed().key, random.u64(..)),
                1 => link.monitor = Monitor::new(link.now, signed(), random.u64(..)),
                _ => {}
            }
        }
        link.deliver(&digest(100..5100));
    }
}

/// Has the monitor's acknowledgements of this status dropped, `count` times.
fn lose_acks(link: &mut SimulatedLink, status: u8, mut count: u32) {
    link.meddler = Box::new(move |datagram| {
        let is_lost = datagram[0] == 13 && datagram[50] == status && count > 0;
        count -= u32::from(is_lost);
        !is_lost
    });
}

#[test]
fn a_large_digest_is_installed_a_stretch_a_millisecond_and_a_small_one_at_once() {
    for (objects, pauses) in [(5000, 0), (600_000, 9)] {
        let mut link = SimulatedLink::new(1, signed());
        // The whole, and then changes.
        for first in [0, 100] {
            link.reporter.publish(digest(first..objects + first));
            link.run_until(|event| matches!(event, Event::Digest(_)));
            link.run_for(SECOND);
            let last_sent = |opcode| link.sent.iter().rfind(|it| it.2[0] == opcode).unwrap().0;
            assert_eq!(last_sent(13) - last_sent(12) - link.delay, Duration::from_millis(pauses));
        }
    }
}

#[test]
fn an_update_ends_though_the_news_of_its_installation_is_lost() {
    let digests = [0, 100, 200].map(|first| digest(first..200_000 + first));
    for seed in 0..10 {
        let mut link = SimulatedLink::new(seed, signed());
        link.trouble = 0.2;
        for digest in &digests {
            lose_acks(&mut link, 1, 3);
            link.deliver(digest);
        }
    }
}

#[test]
fn chunks_are_paced() {
    let mut link = SimulatedLink::new(1, signed());
    link.delay = Duration::ZERO;
    link.deliver(&digest(0..100_000));
    let times: Vec<_> =
        link.sent.iter().filter(|sent| sent.2[0] == 12).map(|sent| sent.0).collect();
    assert!(times.len() > 100);
    assert!(times.windows(9).all(|nine| nine[8] - nine[0] >= Duration::from_millis(1)));
}

#[test]
fn a_poll_brings_the_workload_and_the_round_trip() {
    let mut link = SimulatedLink::new(1, MonitorSettings::default());
    link.run_for(SECOND);
    assert_eq!(link.events[0], Event::Answered { workload: WORKLOAD, rtt: 2 * link.delay });
    assert_eq!(link.rejections, []);
}

#[test]
fn two_unanswered_polls_mark_the_reporter_down_and_one_does_not() {
    for (lost_answers, marked_down) in [(1, false), (2, true)] {
        let mut link = SimulatedLink::new(1, signed());
        link.run_for(SECOND);
        let mut answers = 0;
        link.meddler = Box::new(move |datagram| {
            answers += u32::from(datagram[0] == 15);
            answers > lost_answers || datagram[0] != 15
        });
        link.run_for(2 * SECOND);
        assert_eq!(link.events.contains(&Event::Silent), marked_down);
        assert!(matches!(link.events.last(), Some(Event::Answered { .. })));
    }
}

#[test]
fn a_switch_that_starts_gets_the_digest_at_once() {
    let mut link = SimulatedLink::new(1, signed());
    let digest = digest(0..100);
    link.deliver(&digest);
    link.run_for(SECOND);
    link.monitor = Monitor::new(link.now, signed(), 7);
    assert_eq!(link.deliver(&digest), 4 * link.delay);
}

#[test]
fn a_cache_that_restarts_loses_its_digest_at_the_next_poll() {
    let mut link = SimulatedLink::new(1, signed());
    link.deliver(&digest(0..100));
    link.reporter = Reporter::new(signed().key, 7);
    let restart = link.now;
    link.run_until(|event| *event == Event::Restarted);
    assert!(link.now - restart <= signed().poll_interval + 2 * link.delay);
}

#[test]
fn a_switch_that_has_met_another_reporter_in_between_gets_the_digest_again() {
    let mut link = SimulatedLink::new(1, signed());
    let digest = digest(0..100);
    link.deliver(&digest);
    link.run_for(SECOND + 5 * link.delay);
    let first = std::mem::replace(&mut link.reporter, Reporter::new(signed().key, 7));
    link.run_until(|event| *event == Event::Restarted);
    link.reporter = first;
    link.deliver(&digest);
}

#[test]
fn a_lost_acknowledgement_is_given_again() {
    let mut link = SimulatedLink::new(1, signed());
    let mut lost = false;
    link.meddler =
        Box::new(move |datagram| datagram[0] != 13 || std::mem::replace(&mut lost, true));
    link.deliver(&digest(0..100));
    link.run_for(3 * SECOND);
    assert_eq!(link.sent_with(Opcode::UpdateContent).count(), 2);
    assert_eq!(link.events.iter().filter(|event| matches!(event, Event::Digest(_))).count(), 1);
}

#[test]
fn changes_that_cannot_be_used_are_followed_by_the_whole() {
    // A base that the switch lacks, then a checksum that fails.
    for damaged_byte in [48, 54] {
        let mut link = SimulatedLink::new(1, MonitorSettings::default());
        link.deliver(&digest(0..400));
        link.meddler = Box::new(move |datagram| {
            if datagram[0] == 12 && datagram[46..50] != [0; 4] {
                datagram[damaged_byte] ^= 1;
            }
            true
        });
        link.deliver(&digest(1..401));
        let bases: Vec<u8> = link.sent_with(Opcode::UpdateContent).map(|chunk| chunk[49]).collect();
        assert_eq!(bases, [0, 1, 0]);
    }
}

#[test]
fn a_digest_past_the_limit_is_refused_at_its_first_chunk() {
    let mut link = SimulatedLink::new(1, MonitorSettings { max_digest_bytes: 10_000, ..signed() });
    link.reporter.publish(digest(0..100_000));
    link.run_for(3 * SECOND);
    assert!(link.events.contains(&Event::DigestTooLarge));
    assert!(content_bytes(&link) <= 8 * MAX_DATAGRAM);
    link.deliver(&digest(0..100));
}

#[test]
fn a_reporter_stops_sending_to_a_switch_that_is_gone() {
    let mut link = SimulatedLink::new(1, signed());
    link.run_for(SECOND);
    link.meddler = Box::new(|_| false);
    link.reporter.publish(digest(0..100));
    link.run_for(6 * SECOND);
    let sent = content_bytes(&link);
    link.run_for(60 * SECOND);
    assert_eq!(content_bytes(&link), sent);
}

#[test]
fn forged_replayed_cut_and_unknown_datagrams_change_nothing() {
    let mut link = SimulatedLink::new(1, signed());
    link.deliver(&digest(0..2000));
    link.run_for(SECOND + 5 * link.delay);
    let state = |link: &SimulatedLink| format!("{:?} {:?}", link.monitor, link.reporter);
    let before = state(&link);

    for (_, toward, genuine) in link.sent.clone() {
        let replayed = link.receive(toward, &genuine);
        assert!(matches!(replayed, Err(Rejection::Replayed | Rejection::Stale)), "{replayed:?}");
        for at in 0..genuine.len() {
            assert_eq!(link.receive(toward, &genuine[..at]), Err(Rejection::Malformed));
            let mut forged = genuine.clone();
            forged[at] ^= 0x40;
            let expected = match at {
                0 | 1 | 20 => Rejection::Unsupported,
                2 | 3 => Rejection::Malformed,
                _ => Rejection::Forged,
            };
            assert_eq!(link.receive(toward, &forged), Err(expected), "byte {at}");
        }
    }
    for settings in [keyed("another secret altogether"), MonitorSettings::default()] {
        let poll = Monitor::new(link.now, settings, 7).poll_transmit(link.now).unwrap();
        assert_eq!(link.receive(Toward::Cache, &poll), Err(Rejection::Forged));
    }
    assert_eq!(state(&link), before);
}

#[test]
fn a_recording_of_earlier_lives_disturbs_neither_end() {
    let mut link = SimulatedLink::new(1, signed());
    link.deliver(&digest(0..100));
    let recording = link.sent.clone();
    link.monitor = Monitor::new(link.now, signed(), 7);
    link.deliver(&digest(100..200));
    link.run_for(SECOND);

    link.events.clear();
    let sent = content_bytes(&link);
    for (_, toward, datagram) in recording {
        let is_greeting = datagram[0] == 14 && datagram[30..38] == [0; 8];
        assert_eq!(link.receive(toward, &datagram).is_ok(), is_greeting);
        link.run_for(SECOND);
    }
    assert!(link.events.iter().all(|event| matches!(event, Event::Answered { .. })));
    assert_eq!(content_bytes(&link), sent);
}

#[test]
fn packets_recorded_from_squid_are_read_and_written_alike() {
    let url = "687474703a2f2f612e746573742f70383000";
    for (header, opcode, request_number) in [
        ("0102002a 00000001 00000000 00000000 00000000 00000000", Opcode::Query, 1),
        ("02020026 00000001 00000000 00000000 00000000", Opcode::Hit, 1),
        ("16020026 00000003 00000000 00000000 00000000", Opcode::Denied, 3),
    ] {
        let datagram = hex(&format!("{header}{url}"));
        let packet = Packet::parse(&datagram).unwrap();
        assert_eq!((packet.opcode, packet.request_number), (opcode, request_number));
        assert_eq!(packet.url(), Some(&b"http://a.test/p80"[..]));
        assert_eq!(packet.encode().unwrap(), datagram);
    }
}

/// The worked example of docs/internals/icp.md, which later versions must go on speaking.
#[test]
fn the_wire_format_is_the_documented_one() {
    let mut link = SimulatedLink::new(1, MonitorSettings::default());
    link.monitor = Monitor::new(link.now, MonitorSettings::default(), 0xaa);
    link.reporter = Reporter::new(None, 0xbb);
    link.deliver(&Arc::new(Digest::decode(&hex("00000001 02 0a0d 8001")).unwrap()));
    link.run_for(link.delay);

    let manual = include_str!("../../../docs/internals/icp.md");
    let example = manual.split("```hex\n").nth(1).unwrap().split("```").next().unwrap();
    let documented: Vec<_> =
        example.split("# ").skip(1).map(|it| hex(it.split_once('\n').unwrap().1)).collect();
    assert_eq!(link.sent.into_iter().map(|sent| sent.2).collect::<Vec<_>>(), documented);
}
