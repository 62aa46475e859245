//! The simulator's rate-limited caches, on real sockets, in real time, and with the real reporter.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use clap::Parser;
use harness::free_address;
use http::{HeaderName, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use l5_reporter::{ReportOptions, ReportService, Source};
use l5_sim::farm::{Cache, Disturbance, Setup};
use l5_sim::load::{Object, Request};
use l5_sim::outcome::Served;
use l5_sim::store::Store;
use lbl5::digest::Holding;
use lbl5::icp::Workload;
use parking_lot::Mutex;
use tokio::task::JoinSet;

/// Carries a request's seed, so that it takes the same work whichever proxy it came through.
pub const SEED: HeaderName = HeaderName::from_static("x-luck");

// Only the clients read these fields. No proxy knows their names.
pub const SERVED_BY: HeaderName = HeaderName::from_static("x-served-by");
pub const FETCHED: HeaderName = HeaderName::from_static("x-fetched");

pub const BODY: &[u8] = &[b'.'; 1024];
const MAX_CONNECTIONS: usize = 16_384;

pub struct Caches {
    /// The caches' names and HTTP addresses.
    pub members: Vec<(String, SocketAddr)>,
    models: Vec<Arc<Model>>,
    services: JoinSet<Infallible>,
}

struct Model(Mutex<Cache>);

#[derive(Parser)]
struct ReportFlags {
    #[command(flatten)]
    options: ReportOptions,
}

impl Caches {
    pub async fn start(
        setup: &Setup<'_>,
        names: &[String],
        stores: Vec<Store>,
        seed: u64,
    ) -> anyhow::Result<Self> {
        let mut caches = Self { members: Vec::new(), models: Vec::new(), services: JoinSet::new() };
        for (index, (name, store)) in names.iter().zip(stores).enumerate() {
            let mut cache = Cache::new(Instant::now(), setup, seed);
            cache.store = store;
            let model = Arc::new(Model(cache.into()));
            let address = free_address();
            caches.members.push((name.clone(), address));
            caches.models.push(model.clone());
            let listener =
                l5_http::listen("another address", &address.to_string().parse()?).await?;
            let answer = move |request, _| model.clone().answer(index, request);
            caches.services.spawn(l5_http::serve(listener, MAX_CONNECTIONS, answer));
        }
        Ok(caches)
    }

    /// Makes every cache report to these switches, and returns the caches' ICP addresses.
    pub async fn report_to(&mut self, switches: &[SocketAddr]) -> anyhow::Result<Vec<SocketAddr>> {
        let mut addresses = Vec::new();
        for model in &self.models {
            let flags = ["cache".to_owned(), format!("--icp={}", free_address())];
            let switches = switches.iter().map(|switch| format!("--switch={switch}"));
            let ReportFlags { options } =
                ReportFlags::parse_from(flags.into_iter().chain(switches));
            let service = ReportService::bind(&options).await?.expect("--icp was given");
            addresses.push(service.address());
            self.services.spawn(service.run(model.clone()));
        }
        Ok(addresses)
    }

    pub async fn disturbance(&self, setup: &Setup<'_>, start: Instant) {
        if let Disturbance::CacheFault(condition) = setup.disturbance {
            tokio::time::sleep_until((start + setup.warm_up).into()).await;
            self.models[0].0.lock().condition = condition;
        }
    }

    pub fn stores(&self) -> Vec<Store> {
        self.models.iter().map(|model| model.0.lock().store.clone()).collect()
    }
}

impl Model {
    async fn answer(
        self: Arc<Self>,
        index: usize,
        request: http::Request<Incoming>,
    ) -> Response<Full<Bytes>> {
        // Anything else is a health check.
        let Some(request) = read(&request) else { return Response::default() };
        let answer = self.0.lock().accept(Instant::now(), &request).expect("no cache here hangs");
        tokio::time::sleep_until(answer.at.into()).await;
        let mut response = Response::new(Full::from(BODY));
        response.headers_mut().insert(SERVED_BY, index.into());
        match answer.served {
            Served::Hit => {}
            Served::Miss => drop(response.headers_mut().insert(FETCHED, 1.into())),
            Served::Error => *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE,
        }
        response
    }
}

impl Source for Model {
    fn holdings(&self) -> Option<Vec<Holding>> {
        Some(self.0.lock().store.holdings(Instant::now()))
    }

    fn workload(&self) -> Workload {
        self.0.lock().workload(Instant::now())
    }
}

fn read(request: &http::Request<Incoming>) -> Option<Request> {
    let number = request.uri().path().strip_prefix('/')?.parse().ok()?;
    let luck = request.headers().get(SEED)?.to_str().ok()?.parse().ok()?;
    Some(Request { at: Duration::ZERO, object: Object::numbered(number), luck })
}
