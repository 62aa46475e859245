//! The cache's end of the protocol, against an origin that is the test's to script.

use harness::{Cache, Message, Mock, Wire};
use l5_fragment_protocol::Instruction::{self, Begin, Get, Recovered, Set, Text};
use l5_fragment_protocol::{Key, MonitorId, Needs, Offer, Ticket};

const KEY: Key = Key { slot: 0, generation: 0 };

fn begin(page_len: u64, keys: &[Key]) -> Instruction {
    let needs = Needs { monitor: MonitorId([1; 8]), keys: keys.into(), ticket: Ticket([2; 16]) };
    Begin { page_len, needs }
}

/// It says that it may be stored, which no monitor does.
fn layout(fields: &str, instructions: impl IntoIterator<Item = Instruction>) -> Vec<u8> {
    let head =
        format!("200 OK\r\nContent-Encoding: l5-layout\r\nCache-Control: max-age=600{fields}");
    Message::response(&head, Instruction::write_all(instructions).unwrap())
}

fn offer(request: &Message) -> Offer {
    Offer::read(&request.field("l5-fragments").parse().unwrap()).unwrap()
}

/// A cache that holds `KEY` as "abc", a client, and the origin's connection.
fn warmed() -> (Mock, Cache, Wire, Wire) {
    let origin = Mock::scripted();
    let cache = Cache::before(origin.address, "");
    let mut client = cache.connect();
    client.ask("GET /", "L5-Fragments: the client's");
    let mut fetch = origin.accept();
    offer(&fetch.answer(&layout(
        "",
        [begin(5, &[]), Text("<".into()), Set(KEY, "abc".into()), Text(">".into())],
    )));
    let page = client.read();
    assert_eq!(
        [page.text(), page.field("content-length"), page.field("content-encoding")],
        ["<abc>", "5", ""]
    );
    assert!(page.field("cache-status").ends_with("fwd-status=200; detail=assembled"));
    (origin, cache, client, fetch)
}

#[test]
fn a_page_is_sent_on_as_its_layout_arrives_and_is_never_stored() {
    let (_origin, _cache, mut client, mut fetch) = warmed();
    client.ask("GET /", "");
    let response = layout("", [begin(7, &[KEY]), Get(0), Text("last".into())]);
    let (early, late) = response.split_at(response.len() - 2);
    fetch.answer(early);
    client.read_head();
    assert_eq!(client.read_bytes(3), b"abc");
    fetch.send(late);
    assert_eq!(client.read_bytes(4), b"last");
}

#[test]
fn another_origin_can_neither_read_nor_set_a_fragment() {
    let origin = Mock::serving(|request| match (request.target(), offer(request).recovery) {
        ("/set", _) => layout("", [begin(3, &[]), Set(KEY, "abc".into())]),
        (_, None) => layout("", [begin(3, &[KEY]), Get(0)]),
        (_, Some(_)) => layout("", [Recovered, Set(KEY, "xyz".into())]),
    });
    let cache = Cache::before(origin.address, "");
    for (url, expected) in
        [("a.test/set", "abc"), ("b.test/", "xyz"), ("a.test:81/", "xyz"), ("a.test/", "abc")]
    {
        assert_eq!(cache.get(&format!("http://{url}")).text(), expected, "{url}");
    }
}

#[test]
fn a_page_whose_fragment_is_gone_at_both_ends_is_rendered_anew_with_all_its_cookies() {
    let answers = [
        layout("\r\nSet-Cookie: b=2", [begin(3, &[]), Text("new".into())]),
        Message::response("200 OK\r\nCache-Control: max-age=600\r\nSet-Cookie: b=2", "new"),
    ];
    for anew in answers {
        let origin = Mock::serving(move |request| match offer(request).recovery {
            None => layout("\r\nSet-Cookie: a=1", [begin(6, &[KEY]), Text("old".into()), Get(0)]),
            Some(_) => anew.clone(),
        });
        let cache = Cache::before(origin.address, "");
        let page = cache.connect().get_with("/", "Cookie: me=1");
        assert_eq!([page.text(), page.field("set-cookie")], ["new", "a=1, b=2"]);
        assert_eq!(origin.requests()[1].field("cookie"), "me=1");
        cache.get("/");
        assert_eq!(offer(&origin.requests()[2]).lacks, [(MonitorId([1; 8]), KEY)]);
    }
}

#[test]
fn a_layout_that_is_wrong_in_any_way_gives_no_page() {
    for response in [
        layout("", []),
        layout("", [Text("no beginning".into())]),
        layout("", [Recovered]),
        layout("", [begin(1, &[]), Get(0)]),
        layout("", [begin(9, &[]), Text("short".into())]),
        layout("", [begin(2, &[]), Text("long".into())]),
        layout("", [begin(u64::MAX, &[]), Text("short".into())]),
        layout("", [begin(1, &[KEY]), Get(0)]),
        layout("", [begin(1, &[KEY; 257]), Get(0)]),
        Message::response("200 OK\r\nContent-Encoding: l5-layout", "<html>"),
    ] {
        let origin = Mock::serving(move |_| response.clone());
        let cache = Cache::before(origin.address, "");
        let outcome = cache.connect().ask("GET /", "").try_read();
        assert!(outcome.as_ref().map_or(true, |page| page.status() == 502), "{outcome:?}");
        assert!(origin.requests().len() <= 2);
    }
}

#[test]
fn nothing_is_offered_for_a_request_that_cannot_be_repeated_or_with_no_assembly() {
    let origin = Mock::serving(|request| harness::ok(request.field("l5-fragments")));
    for (flags, start) in [("", "POST /"), ("--no-assembly", "GET /")] {
        assert_eq!(Cache::before(origin.address, flags).connect().ask(start, "").read().text(), "");
    }
}
