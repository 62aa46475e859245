//! Pre-generation (chapter 4 of the paper): a visitor's likely next page is built while they read.

mod load;
mod predictor;
mod prepared;
mod settings;

use std::sync::{Arc, Once};
use std::time::Instant;

use axum::extract::{OriginalUri, Request};
use axum::response::Response;
use http::header::{COOKIE, SET_COOKIE};
use http::request::Parts;
use http::{Method, StatusCode, Uri};
use lru::LruCache;
use parking_lot::Mutex;
pub use settings::Pregeneration;

use self::load::Load;
use self::predictor::Predictor;
use self::prepared::Prepared;
use crate::BuildError;
use crate::block::Tag;
use crate::layer::{App, run};
use crate::monitor::MonitorState;
use crate::page::{Built, RequestContext, host};

pub(crate) struct Pregenerator {
    settings: Pregeneration,
    free_routes: matchit::Router<()>,
    predictor: Mutex<Predictor>,
    load: Arc<Mutex<Load>>,
    /// At most one page for each visitor, the oldest last. The memory budget bounds their number.
    prepared: Mutex<LruCache<Tag, Prepared>>,
    misplaced: Once,
}

/// Counts a request toward the load until it is dropped.
struct InFlight(Arc<Mutex<Load>>);

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.lock().end(Instant::now());
    }
}

/// Guards a request that may change what its visitor should see. However the request ends, the
/// visitor's pre-generated page is dropped.
struct WriteGuard<'a>(&'a MonitorState, Option<Tag>);

impl Drop for WriteGuard<'_> {
    fn drop(&mut self) {
        drop(self.1.map(|visitor| self.0.drop_page_of(visitor)));
    }
}

pub(crate) async fn answer(
    context: &RequestContext,
    pregenerator: &Pregenerator,
    app: impl App,
    request: Request,
) -> Response {
    let shared = &*context.monitor.0;
    let (head, body) = request.into_parts();
    let visitor = pregenerator.visitor(&head);
    let is_free = head.method.is_safe() && pregenerator.is_free(head.uri.path());
    let Some(visitor) = visitor.filter(|_| is_free && head.method == Method::GET) else {
        let mut change = WriteGuard(shared, visitor.filter(|_| !is_free));
        let busy = pregenerator.busy();
        let response = run(context, app, Request::from_parts(head, body)).await;
        drop(busy);
        if let Some(visitor) = change.1.take() {
            shared.drop_page_of(visitor).await;
        }
        return response;
    };
    let response = match pregenerator.serve_prepared(shared, visitor, &head).await {
        Some(response) => response,
        None => {
            let _busy = pregenerator.busy();
            run(context, app.clone(), Request::from_parts(head.clone(), body)).await
        }
    };
    let page = response.extensions().get::<Built>().filter(|_| response.status() == StatusCode::OK);
    // With a new cookie, the next request will not be like this one.
    if let Some(page) = page
        && let Some(next) = pregenerator.predict(visitor, &head)
        && !response.headers().contains_key(SET_COOKIE)
        && let Some(prepared) = Prepared::begin(
            (context, app, pregenerator.busy()),
            visitor,
            (head, page.text.len()),
            &next,
        )
    {
        pregenerator.prepared.lock().put(visitor, prepared);
    }
    response
}

impl Pregenerator {
    pub fn new(settings: Pregeneration) -> Result<Self, BuildError> {
        let mut free_routes = matchit::Router::new();
        for route in &settings.routes {
            let marked = free_routes.insert(route, ());
            let refuse = |cause| BuildError::Route { route: route.clone(), cause };
            marked.map_err(|error| refuse(error.to_string()))?;
        }
        Ok(Self {
            free_routes,
            predictor: Mutex::new(Predictor::new()),
            load: Arc::new(Mutex::new(Load::new(Instant::now(), settings.capacity))),
            prepared: Mutex::new(LruCache::unbounded()),
            misplaced: Once::new(),
            settings,
        })
    }

    fn visitor(&self, request: &Parts) -> Option<Tag> {
        // Only a router adds this extension, so the monitor is inside a router and sees a single
        // route.
        if request.extensions.get::<OriginalUri>().is_some() {
            self.misplaced.call_once(|| {
                tracing::warn!("nothing is pre-generated under Router::layer; use Monitor::wrap");
            });
            return None;
        }
        let lines = request.headers.get_all(COOKIE).into_iter();
        let mut cookies = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
        let name = self.settings.cookie.as_bytes();
        let value = cookies.find_map(|it| it.trim_ascii().strip_prefix(name)?.strip_prefix(b"="));
        value.filter(|value| !value.is_empty()).map(Tag::visitor)
    }

    fn is_free(&self, path: &str) -> bool {
        self.free_routes.at(path).is_ok()
    }

    fn busy(&self) -> InFlight {
        self.load.lock().begin(Instant::now());
        InFlight(self.load.clone())
    }

    /// A page for another target is kept, since this request may be for an image on the last page.
    async fn serve_prepared(
        &self,
        shared: &MonitorState,
        visitor: Tag,
        asked: &Parts,
    ) -> Option<Response> {
        let prepared = {
            let mut all = self.prepared.lock();
            all.peek(&visitor).filter(|prepared| prepared.is_for(&asked.uri))?;
            all.pop(&visitor).filter(|prepared| prepared.age() < self.settings.max_age)?
        };
        prepared.serve(shared, asked).await
    }

    /// Notes that the visitor has seen a page, and returns the page to build next, if the load
    /// allows.
    fn predict(&self, visitor: Tag, last: &Parts) -> Option<Uri> {
        let mut all = self.prepared.lock();
        all.pop(&visitor);
        while all.peek_lru().is_some_and(|(_, oldest)| oldest.age() >= self.settings.max_age) {
            all.pop_lru();
        }
        drop(all);
        let host = host(last);
        let target = last.uri.path_and_query()?.as_str();
        let host = host.as_ref().map_or(&[][..], |host| host.as_bytes());
        let next = self.predictor.lock().step(visitor, host, target)?;
        (fastrand::f64() < self.load.lock().chance(Instant::now())).then_some(next)
    }
}
