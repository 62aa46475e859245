//! Code caching (chapter 5 of the paper): an LRU cache of compiled templates.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use lru::LruCache;
use minijinja::{Environment, Error, TemplateSource, Value};
use parking_lot::Mutex;

use crate::budget::Charge;
use crate::monitor::MonitorState;

/// minijinja does not report the size of compiled code, so the paper's estimate is used.
const BYTES_PER_SOURCE_BYTE: usize = 10;
const TEMPLATE_OVERHEAD: usize = 2048;

pub type Loader = Arc<dyn Fn(&str) -> Result<Option<TemplateSource>, Error> + Send + Sync>;

pub struct Templates {
    setup: Option<(Environment<'static>, Loader)>,
    kept: Mutex<LruCache<String, (Arc<Compiled>, Charge)>>,
}

/// A template with everything that it includes or extends. Each has its own environment, so that it
/// can be evicted while others are being rendered.
struct Compiled {
    environment: Environment<'static>,
    size: Arc<AtomicUsize>,
}

impl Templates {
    pub fn new(setup: Option<(Environment<'static>, Loader)>) -> Self {
        Self { setup, kept: Mutex::new(LruCache::unbounded()) }
    }

    pub fn render(
        &self,
        shared: &MonitorState,
        name: &str,
        context: Value,
    ) -> Result<String, Error> {
        let kept = self.kept.lock().get(name).map(|(code, charge)| (code.clone(), charge.bytes()));
        let (code, charged) = kept.unwrap_or_else(|| (self.prepare().into(), 0));
        let text = code.environment.get_template(name).and_then(|it| it.render(context));
        // A later rendering may include more, or find that a source has changed.
        let size = code.size.load(Relaxed);
        if size != charged {
            shared.counters.compilations.add();
            self.keep(shared, name, code, size);
        }
        text
    }

    fn prepare(&self) -> Compiled {
        let size = Arc::new(AtomicUsize::new(0));
        let Some((mut environment, load)) = self.setup.clone() else {
            return Compiled { environment: Environment::empty(), size };
        };
        // Sizes are kept by name, because a template that does not compile is loaded again and
        // again.
        let total = size.clone();
        let sizes = Mutex::new(HashMap::new());
        environment.set_loader(move |name| {
            let count = |source: &TemplateSource| {
                let size = TEMPLATE_OVERHEAD + BYTES_PER_SOURCE_BYTE * source.source().len();
                let mut sizes = sizes.lock();
                sizes.insert(name.to_owned(), size);
                total.store(sizes.values().sum(), Relaxed);
            };
            Ok(load(name)?.inspect(count))
        });
        Compiled { environment, size }
    }

    fn keep(&self, shared: &MonitorState, name: &str, code: Arc<Compiled>, size: usize) {
        let share = &shared.budget.code;
        let mut kept = self.kept.lock();
        kept.pop(name);
        while size <= share.limit && share.used() + size > share.limit && kept.pop_lru().is_some() {
        }
        if let Some(charge) = share.charge(size) {
            kept.put(name.into(), (code, charge));
            shared.make_fragments_fit();
        }
    }
}
