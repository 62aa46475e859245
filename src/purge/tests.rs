use super::*;

const SECOND: Duration = Duration::from_secs(1);

fn retention() -> Retention {
    Retention::new(300 * SECOND, 10 * SECOND)
}

fn caches(numbers: &[usize]) -> CacheSet {
    numbers.iter().copied().collect()
}

#[test]
fn only_an_answer_to_a_purge_sent_after_the_last_write_counts() {
    let start = Instant::now();
    let mut purge = PendingPurge::new(start);
    purge.handle_answer(0, start, true);
    assert_eq!(purge.usable(), caches(&[0]));

    purge.handle_write(start + SECOND);
    purge.handle_answer(1, start, true);
    assert_eq!(purge.usable(), caches(&[]));
    assert!(purge.awaited().contains(0) && purge.awaited().contains(1));
}

#[test]
fn a_read_from_before_the_write_bars_its_cache_until_a_later_purge() {
    let start = Instant::now();
    let written = start + SECOND;
    let mut purge = PendingPurge::new(written);
    assert!(purge.begin_old_read(0, start) && !purge.begin_old_read(1, written));
    (0..2).for_each(|cache| purge.handle_answer(cache, written, true));
    assert_eq!(purge.usable(), caches(&[1]));

    let ended = written + SECOND;
    purge.end_old_read(ended, 0);
    assert_eq!(purge.progress(0), Progress::Awaited);
    purge.handle_answer(0, ended, true);
    assert_eq!(purge.usable(), caches(&[0, 1]));
}

#[test]
fn a_cache_that_cannot_purge_is_barred_for_the_hold() {
    let start = Instant::now();
    let mut purge = PendingPurge::new(start);
    purge.handle_unable(0);
    let mut review =
        |seconds| purge.review(start + seconds * SECOND, caches(&[0]), false, retention());
    assert_eq!([review(295), review(300)], [Review::Keep(start + 300 * SECOND), Review::Settled]);
}

#[test]
fn a_cache_that_is_away_is_waited_for_until_room_is_short() {
    let start = Instant::now();
    let mut purge = PendingPurge::new(start);
    purge.handle_answer(0, start, true);
    purge.handle_join(0);
    let short_of_room = Retention { is_short_of_room: true, ..retention() };
    let mut review =
        |seconds, retention| purge.review(start + seconds * SECOND, caches(&[0]), false, retention);
    assert!(matches!(review(1000, retention()), Review::Keep(_)));
    assert!(matches!(review(299, short_of_room), Review::Keep(_)));
    assert_eq!(review(1000, short_of_room), Review::GivenUp);
}
