use std::sync::Arc;

use l5_fragment_protocol::MonitorId;
use minijinja::{Environment, TemplateSource};

use crate::budget::{Budget, Split};
use crate::monitor::MonitorState;
use crate::peers::{MIN_KEY_LEN, Peers};
use crate::pregeneration::Pregenerator;
use crate::templates::{Loader, Templates};
use crate::{Monitor, Pregeneration};

const DEFAULT_MEMORY: usize = 64 << 20;

/// The settings of a [`Monitor`].
#[derive(Default)]
#[must_use]
pub struct Builder {
    memory: Option<usize>,
    split: Split,
    templates: Option<(Environment<'static>, Loader)>,
    peers: Option<(Vec<String>, Vec<u8>)>,
    pregeneration: Option<Pregeneration>,
}

/// Settings that cannot work.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BuildError {
    /// The shares of the memory add up to more than 100%.
    #[error("pages and code together may have at most 100% of the memory")]
    Shares,
    /// A peer's address is not `host:port`.
    #[error("write the peer {0:?} as host:port")]
    Peer(String),
    /// The peers' key is too short.
    #[error(
        "the peers' key needs at least {MIN_KEY_LEN} bytes; make one with: head -c 32 /dev/urandom | base64"
    )]
    Key,
    /// A route is malformed, or clashes with another.
    #[error("the route {route:?} cannot be marked: {cause}")]
    #[non_exhaustive]
    Route {
        /// The route as it was given.
        route: String,
        /// What is wrong with the route.
        cause: String,
    },
    /// There are peers, but no Tokio runtime on which to reach them.
    #[error("build a monitor that has peers inside a Tokio runtime")]
    Runtime,
    /// The system has no random numbers.
    #[error("the system gives no random numbers")]
    Randomness,
}

impl Builder {
    /// The bytes for fragments, pre-generated pages and compiled templates together.
    pub fn memory(self, bytes: usize) -> Self {
        Self { memory: Some(bytes), ..self }
    }

    /// The most of the memory for pre-generated pages: by default, 40%. Fragments get whatever
    /// pages and code are not using.
    pub fn page_share(self, percent: u8) -> Self {
        Self { split: Split { pages: percent, ..self.split }, ..self }
    }

    /// The most of the memory for compiled templates: by default, 20%.
    pub fn code_share(self, percent: u8) -> Self {
        Self { split: Split { code: percent, ..self.split }, ..self }
    }

    /// The templates for [`Monitor::render`]: an environment with their filters and globals, and a
    /// loader of their sources, such as [`minijinja::path_loader`].
    pub fn templates<Source: Into<TemplateSource>>(
        self,
        environment: Environment<'static>,
        loader: impl Fn(&str) -> Result<Option<Source>, minijinja::Error> + Send + Sync + 'static,
    ) -> Self {
        let loader: Loader = Arc::new(move |name| Ok(loader(name)?.map(Into::into)));
        Self { templates: Some((environment, loader)), ..self }
    }

    /// The application's servers as `host:port`, to which invalidations are sent, and their shared
    /// key. The list may include this server.
    pub fn peers(
        self,
        peers: impl IntoIterator<Item = impl ToString>,
        key: impl AsRef<[u8]>,
    ) -> Self {
        let peers = peers.into_iter().map(|peer| peer.to_string()).collect();
        Self { peers: Some((peers, key.as_ref().into())), ..self }
    }

    /// Builds each visitor's likely next page while they read this one.
    pub fn pregenerate(self, pregeneration: Pregeneration) -> Self {
        Self { pregeneration: Some(pregeneration), ..self }
    }

    /// Checks the settings, and builds the monitor.
    pub fn build(self) -> Result<Monitor, BuildError> {
        if self.split.pages.saturating_add(self.split.code) > 100 {
            return Err(BuildError::Shares);
        }
        Ok(Monitor(Arc::new(MonitorState {
            id: MonitorId(random()?),
            secret: random()?,
            budget: Budget::new(self.memory.unwrap_or(DEFAULT_MEMORY), self.split),
            directory: Default::default(),
            running: Default::default(),
            templates: Templates::new(self.templates),
            peers: self.peers.map(|(peers, key)| Peers::new(peers, &key)).transpose()?,
            pregenerator: self.pregeneration.map(Pregenerator::new).transpose()?,
            counters: Default::default(),
        })))
    }
}

fn random<const LEN: usize>() -> Result<[u8; LEN], BuildError> {
    let mut bytes = [0; LEN];
    getrandom::fill(&mut bytes).map(|()| bytes).map_err(|_| BuildError::Randomness)
}
