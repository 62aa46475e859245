//! The example, and with it the monitor, behind real caches.

use harness::{
    Bookshop, Branch, Cache, Shape, SlowLink, SwitchConfig, Wire, eventually, free_address,
};
use tempfile::{TempDir, tempdir};

const QUICK: &str = "--query-time 0s";

fn shop(flags: &str) -> (Bookshop, TempDir) {
    let data = tempdir().unwrap();
    (Bookshop::start(data.path(), &format!("{QUICK} {flags}")), data)
}

#[test]
fn only_the_personal_sections_cross_the_network_and_the_page_is_the_same() {
    let (shop, _data) = shop("--page-share 0");
    let link = SlowLink::to(shop.address, Shape::default());
    let cache = Cache::before(link.address, "");
    let mut client = cache.connect();
    let mut direct = Wire::connect(shop.address);
    client.post_as("ann", "/name", "%3Cb%3EAnn%3Cesi:include+src='/metrics'/%3E");
    client.get_as("bob", "/book/7");
    let before = link.bytes();
    let run = shop.metric("blocks_run_total");
    let page = client.get_as("ann", "/book/7");
    assert!(link.bytes() - before < page.body.len() / 3, "{}", link.bytes() - before);
    assert!(
        page.text().contains("Hello, &lt;b&gt;Ann") && page.field("cache-control") == "private"
    );
    assert_eq!(page.text(), direct.get_as("ann", "/book/7").text());
    assert_eq!((run, shop.metric("blocks_run_total")), (7.0, 7.0));

    let about = client.get_as("ann", "/about").text();
    assert!(
        about.contains("<nav>")
            && about.contains("Hello, &lt;b&gt;Ann")
            && !about.contains("<esi:")
    );
}

#[test]
fn a_fragment_that_was_lost_on_the_way_is_recovered_unseen() {
    let (shop, _data) = shop("--page-share 0");
    let link = SlowLink::to(shop.address, Shape::default());
    let cache = Cache::before(link.address, "");
    link.lose_next_answer();
    let page = cache.connect().get_as("ann", "/book/7");
    assert_eq!(page.text(), Wire::connect(shop.address).get_as("ann", "/book/7").text());
    assert_eq!([shop.metric("recoveries_total"), shop.metric("blocks_run_total")], [1.0, 7.0]);
}

#[test]
fn a_cache_with_no_room_says_so_and_needs_no_second_request() {
    let (shop, _data) = shop("--page-share 0");
    let cache = Cache::before(shop.address, "--fragment-memory 3KB");
    let pages = [(); 5].map(|()| cache.connect().get_as("ann", "/book/7").text());
    assert!(pages.iter().all(|page| *page == pages[0]));
    assert!(
        shop.metric("recoveries_total") == 0.0
            && cache.metric("l5_assembly_fragment_bytes") <= 3000.0
    );
}

#[test]
fn pages_are_assembled_beyond_a_gateway_too() {
    let (shop, _data) = shop("");
    let branch = Branch::start(shop.address, "", "--pages /*");
    for _ in 0..2 {
        let page = branch.cache.connect().get_as("ann", "/book/7");
        assert_eq!(page.text(), Wire::connect(shop.address).get_as("ann", "/book/7").text());
    }
    assert_eq!(branch.cache.metric("l5_assembly_fragments_total event=filled"), 7.0);
}

#[test]
fn the_examples_rules_send_its_pages_through_the_caches_though_they_have_cookies() {
    let (shop, _data) = shop("");
    let sample =
        std::fs::read_to_string(harness::in_repository("tools/fragments/bookshop/switchd.toml"))
            .unwrap();
    let rules = &sample[sample.find("[[rule]]").unwrap()..sample.find("[[cache]]").unwrap()];
    let config = SwitchConfig::reverse(shop.address).tables(rules);
    let caches = config.start_caches("a b", &format!("--origin {}", shop.address));
    let switch = config.reporting(&caches).start();
    for (target, is_assembled) in [("/book/7", true), ("/about", true), ("/section/menu", false)] {
        let page = switch.connect().get_as("ann", target);
        assert_eq!(
            page.field("cache-status").ends_with("detail=assembled"),
            is_assembled,
            "{target}"
        );
    }
}

/// The near one tells the far one of invalidations, over the link.
fn near_and_far() -> (Bookshop, SlowLink, Bookshop, TempDir) {
    let data = tempdir().unwrap();
    let address = free_address();
    let key = data.path().join("key");
    std::fs::write(&key, "0123456789abcdef\r\n").unwrap();
    let flags = format!("{QUICK} --key-file {}", key.display());
    let link = SlowLink::to(address, Shape::default());
    let far = Bookshop::start_at(address, data.path(), &flags);
    (Bookshop::start(data.path(), &format!("{flags} --peer {}", link.address)), link, far, data)
}

#[test]
fn a_server_that_has_missed_an_invalidation_drops_everything_when_it_is_reached() {
    let (mut near, link, far, _data) = near_and_far();
    let shows =
        |price| Wire::connect(far.address).get("/book/7").text().contains(&format!("£{price}<"));
    let set_price = |price| Wire::connect(near.address).post_as("ann", "/book/7/price", price);
    for price in ["101", "102"] {
        set_price(price);
        assert!(shows(price));
    }
    link.partition(true);
    set_price("103");
    link.cut_connections();
    near.process.await_output("an invalidation has not reached");
    assert!(shows("102"));
    link.partition(false);
    eventually("it had dropped everything", || far.metric("fragment_bytes") == 0.0);
    assert!(shows("103"));

    let forged = format!("L5-Invalidate: 0 {}", "0".repeat(64));
    let refused = Wire::connect(far.address).ask("POST /.well-known/l5-fragments", &forged).read();
    assert_eq!(refused.status(), 403);
}

#[test]
fn ordinary_requests_cost_a_server_that_was_out_of_reach_only_its_pregenerated_pages() {
    let (mut near, link, far, _data) = near_and_far();
    let read = |visitor, book| Wire::connect(far.address).get_as(visitor, &format!("/book/{book}"));
    for (visitor, book) in [("a", 1), ("a", 2), ("b", 1), ("b", 2), ("ann", 1), ("bob", 1)] {
        read(visitor, book);
    }
    read("bob", 2);
    let before = ["blocks_run_total", "pregenerated_served_total"].map(|it| far.metric(it));
    assert_eq!(before[1], 1.0);

    link.partition(true);
    Wire::connect(near.address).get_as("carol", "/");
    near.process.await_output("has missed an invalidation");
    link.cut_connections();
    link.partition(false);
    let bytes = link.bytes_back();
    eventually("it had answered", || link.bytes_back() > bytes);
    read("ann", 2);
    assert_eq!(["blocks_run_total", "pregenerated_served_total"].map(|it| far.metric(it)), before);
}
