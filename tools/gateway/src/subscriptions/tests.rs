use std::time::Duration;

use l5_gateway_protocol::{CacheId, Fields, Value};
use lbl5::url::Url;

use super::*;

const SESSION: SessionId = SessionId { cache: CacheId([1; 8]), serial: 1 };

fn name(target: &str) -> CacheKey {
    Url::parse(format!("http://site.test{target}").as_bytes()).unwrap().into()
}

fn page(text: &str) -> Arc<Page> {
    Page::new(Fields::default(), Value::new(text.as_bytes())).unwrap().into()
}

fn subscribed(targets: &[&str]) -> Subscriptions {
    let mut all = Subscriptions::new(8 * MAX_PAGE);
    for (id, target) in (0..).map(SubscriptionId).zip(targets) {
        let held = page("").body.digest();
        all.subscribe(Instant::now(), &name(target), (SESSION, id), held).unwrap().unwrap();
    }
    all
}

fn check(all: &mut Subscriptions, target: &str, text: &str) {
    all.begin_check(&name(target)).unwrap();
    all.end_check(&name(target), page(text)).unwrap();
}

/// Returns the first letter of each pushed page, `?` for an invalidation and `.` for an end.
fn told(all: &mut Subscriptions) -> String {
    let letter = |(_, update)| match update {
        Update::Current { page, .. } => char::from(page.body.bytes()[0]),
        Update::Invalidated => '?',
        Update::Ended => '.',
    };
    all.take_updates(SESSION).unwrap().into_iter().map(letter).collect()
}

#[test]
fn a_subscriber_is_told_only_how_its_page_now_stands() {
    let mut all = subscribed(&["/"]);
    assert_eq!(told(&mut all), "");
    ["a", "b"].into_iter().for_each(|text| check(&mut all, "/", text));
    assert_eq!(told(&mut all), "b");
    check(&mut all, "/", "b");
    assert_eq!(told(&mut all), "");
    all.note_fetched(&name("/"), page("c").fingerprint());
    assert_eq!(told(&mut all), "?");
    all.end_watch(&name("/"));
    assert_eq!((told(&mut all), all.bytes()), (".".into(), 0));
}

#[test]
fn a_fetch_that_a_change_may_have_overtaken_is_not_pushed() {
    let mut all = subscribed(&["/"]);
    let overtake: [fn(&mut Subscriptions); 2] = [
        |all| all.invalidate(&name("/")),
        |all| all.note_fetched(&name("/"), page("new").fingerprint()),
    ];
    for overtake in overtake {
        all.begin_check(&name("/"));
        overtake(&mut all);
        all.end_check(&name("/"), page("old")).unwrap();
        assert_eq!(told(&mut all), "");
    }
    check(&mut all, "/", "new");
    assert_eq!(told(&mut all), "n");
}

#[test]
fn what_does_not_fit_in_an_answer_is_in_doubt_until_the_next() {
    let mut all = subscribed(&["/1", "/2"]);
    ["/1", "/2"].into_iter().for_each(|target| check(&mut all, target, "a"));
    assert_eq!(told(&mut all), "aa");
    ["/1", "/2"].into_iter().for_each(|target| check(&mut all, target, &"b".repeat(MAX_PAGE)));
    assert_eq!([(); 3].map(|()| told(&mut all)), ["b?", "b", ""]);
}

#[test]
fn a_poll_that_is_repeated_or_out_of_turn_is_not_answered() {
    let mut all = subscribed(&["/"]);
    let now = Instant::now();
    let mut is_answered = |session, number| {
        let poll = Poll { session, number, unsubscribe: vec![], timeout: Duration::ZERO };
        all.begin_poll(now, &poll).is_some()
    };
    assert_eq!([0, 0, 2, 1].map(|number| is_answered(SESSION, number)), [true, false, false, true]);
    assert!(!is_answered(SessionId { serial: 2, ..SESSION }, 1));
    all.end_sessions_silent_since(now + Duration::from_secs(1));
    assert!(all.take_updates(SESSION).is_none() && all.begin_check(&name("/")).is_none());
}
