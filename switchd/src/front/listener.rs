use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use rustls::ServerConfig;
use tokio::sync::Notify;

use crate::config::{Listener, Serial};
use crate::generation::Generation;

/// The config that a listener's next request will have.
pub struct ListenerConfig {
    pub generation: Arc<Generation>,
    pub listener: Listener,
    pub tls: Option<Arc<ServerConfig>>,
}

impl ListenerConfig {
    pub fn new(generation: Arc<Generation>, listener: Listener) -> Self {
        let tls = generation.certificates.server_config(&generation.config, &listener);
        Self { generation, listener, tls }
    }
}

/// One listener on one worker. Open connections keep this alive after the listener closes.
pub struct ListenerState {
    /// An `Rc` lets a request take its config with no atomic operation.
    config: RefCell<Rc<ListenerConfig>>,
    is_closed: Cell<bool>,
    changes: Notify,
}

impl ListenerState {
    pub fn new(config: ListenerConfig) -> Self {
        Self {
            config: RefCell::new(config.into()),
            is_closed: Cell::new(false),
            changes: Notify::new(),
        }
    }

    pub fn config(&self) -> Rc<ListenerConfig> {
        self.config.borrow().clone()
    }

    pub fn set_config(&self, config: ListenerConfig) {
        self.config.replace(config.into());
        self.changes.notify_waiters();
    }

    /// Each of the listener's connections will end with its next response.
    pub fn close(&self) {
        self.is_closed.set(true);
        self.changes.notify_waiters();
    }

    /// Ends when the listener closes, or a reload replaces the config that has this `serial`.
    pub async fn until_outdated(&self, serial: Serial) {
        while !self.is_closed() && self.config().generation.config.serial == serial {
            self.changes.notified().await;
        }
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.get()
    }
}
