use axum::extract::Path;
use axum::routing::get;
use minijinja::{Environment, context};

use super::*;
use crate::Monitor;

/// With its frame, each template is charged about 5 KB.
fn monitor(code_share: u8) -> Monitor {
    let load = |name: &str| {
        Ok(match name {
            "none.html" => None,
            "broken.html" => Some("{% if"),
            "frame.html" => Some("[{% block body %}{% endblock %}]"),
            _ => Some("{% extends 'frame.html' %}{% block body %}{{ text }}{% endblock %}"),
        })
    };
    Monitor::builder()
        .memory(100_000)
        .page_share(0)
        .code_share(code_share)
        .templates(Environment::new(), load)
        .build()
        .unwrap()
}

#[test]
fn a_template_is_compiled_again_only_if_its_share_has_no_room_for_it() {
    for (code, compilations) in [(100, 3), (12, 4), (0, 6)] {
        let monitor = monitor(code);
        for name in ["a.html", "b.html", "a.html", "c.html", "a.html", "b.html"] {
            assert_eq!(monitor.render(name, context! { text => "<" }).unwrap(), "[&lt;]");
        }
        assert!(monitor.render("none.html", ()).unwrap_err().to_string().contains("none.html"));
        assert_eq!(monitor.stats().compilations, compilations);
        assert!(monitor.stats().code_bytes <= usize::from(code) * 1000);
    }
}

#[test]
fn a_template_that_does_not_compile_is_charged_once() {
    let monitor = monitor(20);
    let charged = [(); 3].map(|()| {
        monitor.render("broken.html", ()).unwrap_err();
        monitor.stats().code_bytes
    });
    assert_eq!(charged, [charged[0]; 3]);
}

#[tokio::test]
async fn fragments_have_the_memory_that_code_is_not_using() {
    let monitor = monitor(20);
    let handler = async |Path(number): Path<u32>, mut page: Page| {
        add(&mut page, Block::new("b", HOUR).with(number), async { "x".repeat(1000) }).await;
        page
    };
    let app = monitor.wrap(Router::new().route("/{number}", get(handler)));
    for number in 0..100 {
        text(&app, &format!("GET /{number}"), "").await;
    }
    assert!(monitor.stats().fragment_bytes > 95_000);
    (0..10).for_each(|number| drop(monitor.render(&format!("{number}.html"), ())));
    let stats = monitor.stats();
    assert!(stats.code_bytes > 15_000 && stats.code_bytes + stats.fragment_bytes <= 100_000);
}
