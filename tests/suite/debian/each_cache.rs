//! One cache of each kind behind a switch, for tables that all must pass.

use std::any::Any;
use std::net::SocketAddr;

use harness::*;

pub struct Behind {
    pub switch: Switch,
    pub cache: SocketAddr,
    pub origin: Mock,
    /// `None` for our own.
    pub kind: Option<Kind>,
    _running: Box<dyn Any + Sync>,
}

/// Runs `failures_of` on each kind, and fails with all that it has listed.
pub fn check_each_cache(
    respond: fn(&Message) -> Vec<u8>,
    failures_of: impl Fn(&Behind) -> Vec<String>,
) {
    let stock = [Kind::Nginx, Kind::Squid, Kind::Varnish, Kind::TrafficServer];
    let mut failures = Vec::new();
    for kind in stock.map(Some).into_iter().chain([None]) {
        let origin = Mock::serving(respond);
        let (cache, _running): (_, Box<dyn Any + Sync>) = match kind {
            Some(kind) => {
                let cache = Stock::start(kind, origin.address);
                (cache.address, Box::new(cache))
            }
            None => {
                let cache = Cache::before(origin.address, "");
                (cache.address, Box::new(cache))
            }
        };
        let switch = SwitchConfig::reverse(origin.address).cache("a", cache).start();
        let behind = Behind { switch, cache, origin, kind, _running };
        let name = kind.map_or("l5 cache".into(), |kind| format!("{kind:?}"));
        failures.extend(failures_of(&behind).iter().map(|it| format!("{name}: {it}")));
        assert_eq!(behind.switch.metric("l5_cache_ejections_total"), 0.0, "{name}");
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// The target as the origin got it, in either form.
pub fn path(request: &Message) -> &str {
    let target = request.target();
    let whole = target.strip_prefix("http://").and_then(|rest| Some(&rest[rest.find('/')?..]));
    whole.unwrap_or(target)
}
