use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Waker};

use axum::extract::{Path, State};
use axum::middleware::map_response;
use axum::routing::get;
use l5_fragment_protocol::{HolderId, Instruction, Needs, Offer, Reader, Recovery};

use super::*;
use crate::Monitor;

type Runs = State<Arc<AtomicU32>>;

fn block(parameters: &str) -> Block {
    parameters.split('-').fold(Block::new("b", HOUR).depends_on("data"), Block::with)
}

/// Each page is one block twice, whose text is the number of its run.
fn counting_router() -> Router {
    let page = |State(runs): Runs, Path(parameters): Path<String>, mut page: Page| async move {
        for _ in 0..2 {
            add(&mut page, block(&parameters), async {
                tokio::task::yield_now().await;
                runs.fetch_add(1, SeqCst).to_string()
            })
            .await;
        }
        page
    };
    Router::new().route("/{parameters}", get(page)).with_state(Arc::default())
}

fn counting() -> (Monitor, Monitored<Router>) {
    let monitor = Monitor::builder().build().unwrap();
    (monitor.clone(), monitor.wrap(counting_router()))
}

async fn layout(
    app: &Monitored<Router>,
    target: &str,
    recovery: Option<Recovery>,
) -> Vec<Instruction> {
    let offer = Offer { holder: HolderId([1; 16]), lacks: vec![], recovery }.write().unwrap();
    let field = format!("l5-fragments: {}", offer.to_str().unwrap());
    let mut reader = Reader::default();
    reader.push(&bytes(send(app, &format!("GET {target}"), &field).await).await);
    std::iter::from_fn(|| reader.next_instruction().unwrap()).collect()
}

async fn needs(app: &Monitored<Router>, target: &str) -> Needs {
    layout(app, target, None).await;
    let Instruction::Begin { needs, .. } = layout(app, target, None).await.remove(0) else {
        panic!()
    };
    needs
}

#[tokio::test]
async fn a_block_runs_once_for_its_parameters_and_host() {
    let (_, app) = counting();
    for (target, host, expected) in
        [("/ab-c", "a", "00"), ("/ab-c", "a", "00"), ("/a-bc", "a", "11"), ("/ab-c", "b", "22")]
    {
        assert_eq!(text(&app, &format!("GET {target}"), &format!("host: {host}")).await, expected);
    }
}

#[tokio::test]
async fn requests_that_come_together_share_one_run() {
    let (_, app) = counting();
    let get = || text(&app, "GET /a", "");
    assert_eq!(tokio::join!(get(), get(), get()), ("00".into(), "00".into(), "00".into()));
}

#[tokio::test]
async fn when_the_request_that_runs_a_block_is_dropped_one_other_takes_over() {
    let (_, app) = counting();
    let get = || text(&app, "GET /a", "");
    let mut requests = [(); 3].map(|()| Box::pin(get()));
    for request in &mut requests {
        assert!(request.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    }
    let [first, second, third] = requests;
    drop(first);
    assert_eq!(tokio::join!(second, third), ("00".into(), "00".into()));
}

#[tokio::test]
async fn each_invalidation_reaches_what_it_names_and_no_more() {
    let (monitor, app) = counting();
    let both = async || text(&app, "GET /a", "").await + &text(&app, "GET /b", "").await;
    assert_eq!(both().await, "0011");
    monitor.invalidate("b").await.unwrap();
    monitor.invalidate_name("data").await.unwrap();
    assert_eq!(both().await, "0011");
    monitor.invalidate_block(&block("b")).await.unwrap();
    assert_eq!(both().await, "0022");
    monitor.invalidate_name("b").await.unwrap();
    assert_eq!(both().await, "3344");
    monitor.invalidate("data").await.unwrap();
    assert_eq!(both().await, "5566");
    monitor.invalidate_all().await.unwrap();
    assert_eq!(both().await, "7788");
}

#[tokio::test]
async fn neither_an_error_nor_text_from_data_that_has_since_changed_is_kept() {
    let monitor = Monitor::builder().build().unwrap();
    let writer = monitor.clone();
    let handler = |State(data): Runs, mut page: Page| async move {
        let read = data.fetch_add(1, SeqCst);
        if read == 1 {
            writer.invalidate("data").await.unwrap();
        }
        let render = async { if read == 0 { Err("failed") } else { Ok(read.to_string()) } };
        page.block(block("a"), render).await.map(|()| page)
    };
    let app = monitor.wrap(Router::new().route("/", get(handler)).with_state(Arc::default()));
    for expected in ["failed", "1", "2", "2"] {
        assert_eq!(text(&app, "GET /", "").await, expected);
    }
}

#[tokio::test]
async fn a_cache_is_sent_a_fragment_and_from_the_next_page_on_only_its_key() {
    let (_, app) = counting();
    let [first, second] = [layout(&app, "/a", None).await, layout(&app, "/a", None).await];
    assert!(matches!(first[1..], [Instruction::Set(..), Instruction::Set(..)]));
    assert!(matches!(second[1..], [Instruction::Get(_), Instruction::Get(_)]));
}

#[tokio::test]
async fn only_the_keys_of_ones_own_page_can_be_recovered() {
    let (monitor, app) = counting();
    let ours = needs(&app, "/ours").await;
    let theirs = needs(&app, "/theirs").await;
    let recover = async |needs: Needs| {
        let answer = layout(&app, "/ours", Some(Recovery { needs, missing: vec![0] })).await;
        let Instruction::Set(_, text) = answer[1].clone() else { panic!("{answer:?}") };
        (answer[0] == Instruction::Recovered, text)
    };
    assert_eq!(recover(ours.clone()).await, (true, "0".into()));
    assert_eq!(recover(Needs { keys: theirs.keys, ..ours.clone() }).await, (false, "0".into()));

    // Its slot goes to another's fragment while the key is on its way.
    monitor.invalidate_block(&block("ours")).await.unwrap();
    assert_eq!(needs(&app, "/other").await.keys[0].slot, ours.keys[0].slot);
    assert_eq!(recover(ours).await, (false, "3".into()));
}

#[tokio::test]
async fn a_page_that_another_layer_has_changed_or_made_public_is_sent_whole() {
    let rewrite = map_response(async |response: Response| response.map(|_| Body::from("XX")));
    let publish =
        map_response(async |response: Response| ([("cache-control", "max-age=9")], response));
    let offer = Offer { holder: HolderId([1; 16]), lacks: vec![], recovery: None }.write().unwrap();
    for (router, expected) in
        [(counting_router().layer(rewrite), "XX"), (counting_router().layer(publish), "00")]
    {
        let app = Monitor::builder().build().unwrap().wrap(router);
        let field = format!("l5-fragments: {}", offer.to_str().unwrap());
        assert_eq!(text(&app, "GET /a", &field).await, expected);
    }
}

#[tokio::test]
async fn a_page_with_no_monitor_says_what_is_missing() {
    let request = http::Request::get("/a").body(Body::empty()).unwrap();
    let answer = bytes(counting_router().oneshot(request).await.unwrap()).await;
    assert!(answer.ends_with(b"call Monitor::wrap on it.\n"));
}

#[test]
fn settings_that_cannot_work_are_refused_with_the_cause() {
    let marked = crate::Pregeneration::new("s").free_of_side_effects("/{unclosed");
    for (builder, cause) in [
        (Monitor::builder().page_share(200).code_share(100), "at most 100%"),
        (Monitor::builder().peers(["a.test"], "sixteen bytes..!"), "host:port"),
        (Monitor::builder().peers(["a.test:80"], "short\n"), "at least 16 bytes"),
        (Monitor::builder().peers(["a.test:80"], "sixteen bytes..!"), "Tokio runtime"),
        (Monitor::builder().pregenerate(marked), "/{unclosed"),
    ] {
        assert!(builder.build().err().unwrap().to_string().contains(cause), "{cause}");
    }
}
