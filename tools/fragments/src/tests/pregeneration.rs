use std::num::NonZeroUsize;

use axum::extract::Request;
use axum::middleware::map_request;
use axum::routing::any;

use super::*;
use crate::{Monitor, Pregeneration};

const ALICE: &str = "cookie: theme=dark; s=alice";

fn settings() -> Pregeneration {
    let many = NonZeroUsize::new(100).unwrap();
    Pregeneration::new("s").capacity(many).free_of_side_effects("/free/{name}")
}

/// Every page says whether it was built early, and for which target and cookies.
fn router(block_lifetime: Duration) -> Router {
    let handler = move |mut page: Page, request: Request| async move {
        let when = if request.headers().contains_key("sec-purpose") { "early" } else { "now" };
        let cookie = request.headers().get("cookie").map_or("", |it| it.to_str().unwrap());
        page.push(&format!("{when} {} {cookie}", request.uri()));
        page.depends_on("stock");
        add(&mut page, Block::new("b", block_lifetime).depends_on("price"), async {
            String::new()
        })
        .await;
        ([("vary", "x-currency")], page)
    };
    let image = any(async || "not a page");
    Router::new().route("/free/image", image).route("/{*rest}", any(handler))
}

/// After other visitors have gone from `/free/a` to `next`, Alice reads `/free/a`.
async fn teach(app: &Monitored<Router>, next: &str) {
    for visitor in ["cookie: s=1", "cookie: s=2", "cookie: s=3"] {
        for target in ["/free/a", next] {
            text(app, &format!("GET {target}"), visitor).await;
        }
    }
    text(app, "GET /free/a", ALICE).await;
    // This runtime has one thread, so the page is built here.
    tokio::task::yield_now().await;
}

async fn taught(settings: Pregeneration) -> (Monitor, Monitored<Router>) {
    let monitor = Monitor::builder().pregenerate(settings).build().unwrap();
    let app = monitor.wrap(router(HOUR));
    teach(&app, "/free/b").await;
    (monitor, app)
}

async fn is_early(app: &Monitored<Router>, fields: &str) -> bool {
    text(app, "GET /free/b", fields).await.starts_with("early")
}

#[tokio::test]
async fn the_next_page_is_built_for_its_visitor_alone_and_served_once() {
    let (monitor, app) = taught(settings()).await;
    assert!(monitor.stats().page_bytes > 0);
    assert_eq!(text(&app, "GET /free/b", "cookie: s=bob").await, "now /free/b s=bob");
    assert_eq!(text(&app, "GET /free/b", "").await, "now /free/b ");
    text(&app, "GET /free/image", ALICE).await;
    assert_eq!(text(&app, "GET /free/b", ALICE).await, "early /free/b theme=dark; s=alice");
    assert!(!is_early(&app, ALICE).await);
    assert_eq!(monitor.stats().page_bytes, 0);
}

#[tokio::test]
async fn it_is_not_served_to_a_request_that_might_get_another_page() {
    for fields in [
        "cookie: theme=light; s=alice".to_owned(),
        format!("{ALICE}\nhost: other.test"),
        format!("{ALICE}\nauthorization: Basic eDp4"),
        format!("{ALICE}\naccept-language: fr"),
        format!("{ALICE}\nx-currency: EUR"),
        format!("{ALICE}\ncache-control: max-age=0"),
        format!("{ALICE}\npragma: no-cache"),
    ] {
        assert!(!is_early(&taught(settings()).await.1, &fields).await, "{fields}");
    }
}

#[tokio::test]
async fn it_is_dropped_by_an_invalidation_of_what_it_shows() {
    for (dependency, is_kept) in [("price", false), ("stock", false), ("weather", true)] {
        let (monitor, app) = taught(settings()).await;
        monitor.invalidate(dependency).await.unwrap();
        assert_eq!(is_early(&app, ALICE).await, is_kept, "{dependency}");
    }
}

#[tokio::test]
async fn it_is_dropped_by_whatever_its_visitor_may_have_changed() {
    for (start, who, is_kept) in [
        ("POST /free/a", ALICE, false),
        ("GET /sign-out", ALICE, false),
        ("POST /buy", "cookie: s=bob", true),
    ] {
        let (_, app) = taught(settings()).await;
        text(&app, start, who).await;
        assert_eq!(is_early(&app, ALICE).await, is_kept, "{start}");
    }
}

#[tokio::test]
async fn it_outlasts_what_a_crowd_of_others_does() {
    let (_, app) = taught(settings()).await;
    for other in 10..20_000 {
        text(&app, "POST /free/image", &format!("cookie: s={other}")).await;
    }
    assert!(is_early(&app, ALICE).await);
}

#[tokio::test]
async fn it_is_no_newer_than_the_request_whose_extensions_it_has() {
    let monitor = Monitor::builder().pregenerate(settings()).build().unwrap();
    let writer = monitor.clone();
    let meanwhile = map_request(move |request: Request| {
        (request.uri() == "/free/a").then(|| drop(writer.invalidate("stock")));
        async { request }
    });
    let app = monitor.wrap(router(HOUR).layer(meanwhile));
    teach(&app, "/free/b").await;
    assert!(monitor.stats().page_bytes > 0 && !is_early(&app, ALICE).await);
}

#[tokio::test]
async fn a_reload_is_not_learned() {
    let monitor = Monitor::builder().pregenerate(settings()).build().unwrap();
    teach(&monitor.wrap(router(HOUR)), "/free/a").await;
    assert_eq!(monitor.stats().pages_pregenerated, 0);
}

#[tokio::test]
async fn it_lasts_no_longer_than_its_age_or_its_fragments_allow() {
    assert!(!is_early(&taught(settings().max_age(Duration::ZERO)).await.1, ALICE).await);
    let app =
        Monitor::builder().pregenerate(settings()).build().unwrap().wrap(router(Duration::ZERO));
    teach(&app, "/free/b").await;
    assert!(!is_early(&app, ALICE).await);
}

#[tokio::test]
async fn nothing_is_built_on_an_unmarked_route_or_with_no_room_or_inside_a_router() {
    let monitor =
        |pages| Monitor::builder().pregenerate(settings()).page_share(pages).build().unwrap();
    let [unmarked, no_room, inside] = [50, 0, 50].map(monitor);
    teach(&unmarked.wrap(router(HOUR)), "/buy").await;
    teach(&no_room.wrap(router(HOUR)), "/free/b").await;
    let outer = Monitor::builder().build().unwrap();
    teach(&outer.wrap(router(HOUR).layer(inside.clone())), "/free/b").await;
    for monitor in [unmarked, no_room, inside] {
        assert!(monitor.stats().blocks_cached > 0 && monitor.stats().pages_pregenerated == 0);
    }
}
