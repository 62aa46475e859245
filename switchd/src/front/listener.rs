use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use crate::config::Listener;
use crate::generation::Generation;

/// The config that a listener's next request will have.
pub struct ListenerConfig {
    pub generation: Arc<Generation>,
    pub listener: Listener,
}

/// One listener on one worker. Open connections keep this alive after the listener closes.
pub struct ListenerState {
    /// An `Rc` lets a request take its config with no atomic operation.
    config: RefCell<Rc<ListenerConfig>>,
    is_closed: Cell<bool>,
}

impl ListenerState {
    pub fn new(config: ListenerConfig) -> Self {
        Self { config: RefCell::new(config.into()), is_closed: Cell::new(false) }
    }

    pub fn config(&self) -> Rc<ListenerConfig> {
        self.config.borrow().clone()
    }

    pub fn set_config(&self, config: ListenerConfig) {
        self.config.replace(config.into());
    }

    /// Each of the listener's connections will end with its next response.
    pub fn close(&self) {
        self.is_closed.set(true);
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.get()
    }
}
