use std::collections::VecDeque;
use std::num::NonZeroU32;

use super::*;
use crate::url::Url;

const MILLI: Duration = Duration::from_millis(1);

fn slicing(size: u32) -> Slicing {
    Slicing::new(NonZeroU32::new(size).unwrap())
}

#[test]
fn whatever_the_pace_and_the_budget_the_pieces_are_the_ranges_and_the_window_holds() {
    for seed in 0..2000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let slicing = slicing(random.u32(1..40));
        let range = |_| {
            let start = random.u64(..500);
            start..start + random.u64(1..300)
        };
        let ranges: Vec<_> = (0..seed % 4).map(range).collect();
        let mut transfer = Transfer::new(slicing, ranges.clone());
        let mut under_way = VecDeque::new();
        let mut sent: Vec<Range<u64>> = Vec::new();
        while !transfer.is_done() {
            under_way.extend(std::iter::from_fn(|| transfer.poll_piece(|| random.u8(..4) > 0)));
            assert!(under_way.len() <= MAX_WINDOW, "{seed}");
            let Piece { slice, bytes, begins_range } = under_way.pop_front().unwrap();
            let within = slicing.range(slice);
            assert!(
                within.start <= bytes.start && bytes.start < bytes.end && bytes.end <= within.end
            );
            match (begins_range, sent.last_mut()) {
                (None, Some(last)) if last.end == bytes.start => last.end = bytes.end,
                _ => {
                    assert_eq!(begins_range, Some(sent.len()), "{seed}");
                    sent.push(bytes);
                }
            }
            transfer.handle_sent(Pace {
                for_cache: MILLI * random.u32(..3),
                for_client: MILLI * random.u32(..4000),
            });
        }
        assert_eq!(sent, ranges, "{seed}");
    }
}

#[test]
fn the_window_starts_small_and_follows_whoever_is_slower() {
    let mut transfer = Transfer::new(slicing(1), Vec::from_iter(std::iter::once(0..1000)));
    let mut under_way = 0;
    let mut window_after = |pieces, for_cache, for_client| {
        for _ in 0..pieces {
            under_way += std::iter::from_fn(|| transfer.poll_piece(|| true)).count();
            under_way -= 1;
            transfer
                .handle_sent(Pace { for_cache: MILLI * for_cache, for_client: MILLI * for_client });
        }
        under_way + 1
    };
    assert_eq!(window_after(1, 100, 1), FIRST_WINDOW);
    assert_eq!(window_after(3, 100, 1), MAX_WINDOW);
    assert_eq!(window_after(20, 0, 100), 2);
    assert_eq!(window_after(3, 10, 5000), 1);
    assert_eq!(window_after(5, 5000, 10), MAX_WINDOW);
}

#[test]
fn a_slice_is_named_as_nginx_names_it() {
    let file = Url::parse(b"http://a.test/f?bytes=1-2").unwrap();
    let name = b"http://a.test/f?bytes=1-2bytes=1048576-2097151";
    let name = Url::parse(name).unwrap();
    assert_eq!(slicing(1 << 20).key(file, 1), name.key());
    let (read, cut, index) = Slicing::read(name).unwrap();
    assert_eq!((read.key(), cut, index), (file.key(), slicing(1 << 20), 1));
    for end in ["", "bytes=", "bytes=1-", "bytes=2-1", "bytes=1-2", "bytes=00-1", "bytes=0-1/x"] {
        let other = format!("http://a.test/f{end}");
        assert!(Slicing::read(Url::parse(other.as_bytes()).unwrap()).is_none(), "{other}");
    }
}
