use l5_gateway_protocol::{Fields, Patch, Value};
use lbl5::url::Url;

use super::*;

const LEASE: Duration = Duration::from_secs(30);
const SECOND: Duration = Duration::from_secs(1);

/// A store of 10,000-byte pages, with a clock that moves a second at each request.
struct Bench {
    pages: PageStore,
    now: Instant,
}

fn name(path: &str) -> CacheKey {
    Url::parse(format!("http://site.test{path}").as_bytes()).unwrap().into()
}

fn body(version: u8) -> Value {
    Value::new(&[version; 10_000])
}

impl Bench {
    fn new(pages: usize, eager: usize) -> Self {
        let pages = PageStore::new(CacheId([1; 8]), pages * 11_000, eager * 11_000);
        Self { pages, now: Instant::now() }
    }

    fn fetch(&mut self, path: &str, version: u8) -> Option<SubscriptionId> {
        self.now += SECOND;
        let page = Page::new(Fields::default(), body(version)).unwrap().into();
        self.pages.note_fetch(self.now..self.now, &name(path), &page).map(|it| it.id)
    }

    fn make_eager(&mut self, path: &str) -> SubscriptionId {
        assert_eq!(self.fetch(path, 0), None);
        let id = self.fetch(path, 0).unwrap();
        self.push(id, 0, 0);
        id
    }

    fn push(&mut self, id: SubscriptionId, from: u8, to: u8) {
        let patch = Patch::new(Some(&body(from)), &body(to)).unwrap();
        self.hear(self.now, vec![(id, PageChange::Current(Fields::default(), patch))]);
    }

    fn hear(&mut self, sent: Instant, changes: Vec<(SubscriptionId, PageChange)>) {
        self.pages.apply_pushes(sent, self.now, PushBatch { lease: LEASE, changes }, |_| ());
    }

    fn served(&mut self, path: &str) -> Option<u8> {
        match self.pages.look_up(self.now, &name(path), &HeaderMap::new(), Duration::MAX)? {
            HeldPage::Leased(page, _) => Some(page.body.bytes()[0]),
            HeldPage::ToValidate(..) => None,
        }
    }
}

#[test]
fn a_page_is_eager_while_it_is_asked_for_more_often_than_it_changes() {
    let mut bench = Bench::new(4, 4);
    assert!((0..100).all(|version| bench.fetch("/", version).is_none()));
    let id = bench.fetch("/", 99).unwrap();
    assert_eq!(bench.served("/"), None);
    bench.push(id, 99, 99);
    assert!((0..1000).all(|_| bench.served("/") == Some(99)));
    let pushes = (99..200).take_while(|&version| {
        bench.push(id, version, version + 1);
        bench.pages.counts() == (1, 0)
    });
    assert!((8..=32).contains(&pushes.count()));
    assert_eq!(bench.pages.next_poll(LEASE).unwrap().unsubscribe, [id]);
    assert_eq!(bench.pages.next_poll(LEASE), None);
}

#[test]
fn a_lease_runs_from_the_poll_however_late_its_answer_comes() {
    let mut bench = Bench::new(4, 4);
    bench.make_eager("/");
    let sent = bench.now;
    bench.now += LEASE - SECOND;
    bench.hear(sent, vec![]);
    assert_eq!(bench.served("/"), Some(0));
    bench.now += SECOND;
    assert_eq!(bench.served("/"), None);
}

#[test]
fn whatever_casts_doubt_on_a_page_stops_its_being_served() {
    let events: [fn(&mut Bench, SubscriptionId); 7] = [
        |bench, id| bench.hear(bench.now, vec![(id, PageChange::Invalidated)]),
        |bench, id| bench.hear(bench.now, vec![(id, PageChange::Ended)]),
        |bench, id| bench.push(id, 7, 7),
        |bench, _| _ = bench.fetch("/", 1),
        |bench, _| bench.pages.end_session(),
        |bench, _| _ = bench.pages.purge(bench.now, &name("/")),
        |bench, _| bench.pages.sweep(bench.now + IDLE_TIMEOUT),
    ];
    for (number, event) in events.into_iter().enumerate() {
        let mut bench = Bench::new(4, 4);
        let id = bench.make_eager("/");
        assert!((0..5).all(|_| bench.served("/") == Some(0)));
        event(&mut bench, id);
        assert_eq!(bench.served("/"), None, "event {number}");
    }
}

#[test]
fn eager_pages_outlast_any_number_of_lazy_ones_within_their_cap() {
    let mut bench = Bench::new(4, 2);
    ["/a", "/b"].into_iter().for_each(|path| _ = bench.make_eager(path));
    (0..20).for_each(|number| _ = bench.fetch(&format!("/{number}"), 0));
    assert_eq!(bench.pages.counts(), (2, 2));
    assert!(bench.pages.bytes() <= 44_000);

    bench.fetch("/c", 0);
    assert_eq!([bench.served("/a"), bench.served("/b")], [Some(0); 2]);
    assert_eq!(bench.fetch("/c", 0), None);
    bench.served("/a");
    assert!(bench.fetch("/c", 0).is_some());
    assert_eq!([bench.served("/a"), bench.served("/b")], [Some(0), None]);
}

#[test]
fn an_answer_that_a_purge_or_a_push_has_overtaken_changes_nothing() {
    let mut bench = Bench::new(4, 4);
    let old = Page::new(Fields::default(), body(0)).unwrap().into();
    let id = bench.make_eager("/");
    let asked = bench.now;
    assert!((0..5).all(|_| bench.served("/") == Some(0)));
    bench.now += SECOND;
    bench.push(id, 0, 1);
    bench.pages.note_fetch(asked..bench.now, &name("/"), &old);
    assert_eq!(bench.served("/"), Some(1));
    bench.pages.purge(bench.now, &name("/"));
    bench.pages.note_fetch(asked..bench.now, &name("/"), &old);
    assert_eq!(bench.pages.counts(), (0, 0));
}
