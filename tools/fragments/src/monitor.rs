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
pub struct Monitor(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub id: MonitorId,
    /// Signs tickets. It is this process's alone.
    pub secret: [u8; 32],
    pub budget: Budget,
    pub directory: Mutex<Directory>,
    /// The blocks that are running, each with a channel that tells if it has run to its end.
    pub running: Mutex<HashMap<FragmentId, watch::Receiver<()>>>,
    pub templates: Templates,
    pub peers: Option<Peers>,
    pub pregenerator: Option<Pregenerator>,
    pub counters: Counters,
}

impl Monitor {
    /// With nothing set, it has 64 MiB, no peers and no templates, and pre-generates nothing.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Puts the monitor around a whole router. Under `Router::layer` it cannot pre-generate, since
    /// it would then reach only one route.
    ///
    /// Layers that load data, or make a value for each request, go inside it. A page that an inner
    /// layer compresses or rewrites is sent whole, and is not pre-generated.
    pub fn wrap<S>(&self, router: S) -> Monitored<S> {
        Monitored { monitor: self.clone(), inner: router }
    }

    /// Renders a template of [`Builder::templates`], which is compiled only if it is not kept.
    pub fn render(
        &self,
        name: &str,
        context: impl Into<minijinja::Value>,
    ) -> Result<String, minijinja::Error> {
        self.0.templates.render(&self.0, name, context.into())
    }

    /// Invalidates all that [depends on](Block::depends_on) this. Call it after the data has changed.
    ///
    /// This and the other invalidations begin when they are called. Once one has given `Ok`, no
    /// request that comes later sees the old text, on any server or through any cache. A page that
    /// you have made cacheable is the exception: purge that.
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

    /// What it has done since it was built, and what it holds.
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

impl Shared {
    /// The peers are told even if nobody waits for that, as when a client has gone away.
    pub fn invalidate(&self, tag: Tag) -> impl Future<Output = Result<(), Unreached>> + use<> {
        self.directory.lock().invalidate(tag);
        let telling = self.peers.as_ref().map(|peers| peers.tell_of_data(tag));
        async move {
            match telling {
                Some(telling) => telling.await,
                None => Ok(()),
            }
        }
    }

    /// The same for a visitor's pre-generated page. A peer that is not reached is told later.
    pub fn drop_page_of(&self, visitor: Tag) -> impl Future<Output = ()> + use<> {
        self.directory.lock().invalidate(visitor);
        let telling = self.peers.as_ref().map(|peers| peers.tell_of_visitor(visitor));
        async move {
            if let Some(telling) = telling {
                let _ = telling.await;
            }
        }
    }

    /// For when pages or code have grown.
    pub fn make_fragments_fit(&self) {
        self.directory.lock().fit(self.budget.for_fragments());
    }
}
