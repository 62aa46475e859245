//! The paper's back-end monitor: what all requests of one application server share.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;

use l5_fragment_protocol::MonitorId;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::block::{FragmentId, Tag};
use crate::budget::Budget;
use crate::directory::Directory;
use crate::peers::Peers;
use crate::pregeneration::Pregenerator;
use crate::stats::Counters;
use crate::templates::Templates;
use crate::{Block, Builder, Monitored, Stats, Unreached};

/// Keeps an application server's fragments, templates and pre-generated pages. It is a tower
/// layer, and its clones are the same monitor.
#[derive(Clone)]
pub struct Monitor(pub(crate) Arc<MonitorState>);

pub(crate) struct MonitorState {
    pub id: MonitorId,
    /// The secret that signs tickets. No other process has it.
    pub secret: [u8; 32],
    pub budget: Budget,
    pub directory: Mutex<Directory>,
    /// The blocks that are running, each with a channel that signals when the block has finished.
    pub running: Mutex<HashMap<FragmentId, watch::Receiver<()>>>,
    pub templates: Templates,
    pub peers: Option<Peers>,
    pub pregenerator: Option<Pregenerator>,
    pub counters: Counters,
}

impl Monitor {
    /// By default a monitor has 64 MiB, no peers and no templates, and pre-generates nothing.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Puts the monitor around a whole router. Under `Router::layer` it cannot pre-generate, since
    /// it would then reach only one route.
    ///
    /// Put layers that load data, or make a value for each request, inside the monitor. A page that
    /// an inner layer compresses or rewrites is sent whole, and is not pre-generated.
    pub fn wrap<S>(&self, router: S) -> Monitored<S> {
        Monitored { monitor: self.clone(), inner: router }
    }

    /// Renders a template of [`Builder::templates`], compiling it only if it is not cached.
    pub fn render(
        &self,
        name: &str,
        context: impl Into<minijinja::Value>,
    ) -> Result<String, minijinja::Error> {
        self.0.templates.render(&self.0, name, context.into())
    }

    /// Invalidates everything that [depends on](Block::depends_on) `dependency`. Call this after
    /// the data has changed.
    ///
    /// Every invalidation begins when it is called, without being awaited. Once it has returned
    /// `Ok`, no later request sees the old text, on any server or through any cache. The exception
    /// is a page that you have made cacheable, which you must purge.
    pub fn invalidate<Dependency: Display>(
        &self,
        dependency: Dependency,
    ) -> impl Future<Output = Result<(), Unreached>> + use<Dependency> {
        self.0.invalidate(Tag::dependency(dependency))
    }

    /// Invalidates the blocks of this name, whatever their parameters.
    pub fn invalidate_name(
        &self,
        name: &str,
    ) -> impl Future<Output = Result<(), Unreached>> + use<> {
        self.0.invalidate(Tag::name(name))
    }

    /// Invalidates the block with this one's name and parameters.
    pub fn invalidate_block(
        &self,
        block: &Block,
    ) -> impl Future<Output = Result<(), Unreached>> + use<> {
        self.0.invalidate(block.own_tag())
    }

    /// Invalidates every fragment and pre-generated page.
    pub fn invalidate_all(&self) -> impl Future<Output = Result<(), Unreached>> + use<> {
        self.0.invalidate(Tag::EVERYTHING)
    }

    /// The monitor's counters since it was built, and its use of memory.
    pub fn stats(&self) -> Stats {
        Stats::of(&self.0)
    }
}

impl<S> tower::Layer<S> for Monitor {
    type Service = Monitored<S>;

    fn layer(&self, inner: S) -> Monitored<S> {
        self.wrap(inner)
    }
}

impl MonitorState {
    /// The peers are told even if the result is never awaited, as when a client has gone away.
    pub fn invalidate(&self, tag: Tag) -> impl Future<Output = Result<(), Unreached>> + use<> {
        self.directory.lock().invalidate(tag);
        let notification = self.peers.as_ref().map(|peers| peers.notify_data(tag));
        async move {
            match notification {
                Some(notification) => notification.await,
                None => Ok(()),
            }
        }
    }

    /// Invalidates a visitor's pre-generated page. A peer that is not reached is told later.
    pub fn drop_page_of(&self, visitor: Tag) -> impl Future<Output = ()> + use<> {
        self.directory.lock().invalidate(visitor);
        let notification = self.peers.as_ref().map(|peers| peers.notify_visitor(visitor));
        async move {
            if let Some(notification) = notification {
                let _ = notification.await;
            }
        }
    }

    /// Evicts fragments after pages or code have taken more of the memory.
    pub fn make_fragments_fit(&self) {
        self.directory.lock().fit(self.budget.for_fragments());
    }
}
