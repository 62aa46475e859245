//! TLS, HTTP/2, sites and their origins.

mod acme_state;
pub mod caches;
mod certificates;
mod changing;
mod handshakes;
mod http2;
mod http2_abuse;
mod origins;
mod parent;
mod sites;

use harness::*;

/// A switch with TLS before one origin, for `site.test`.
pub struct Secure {
    pub authority: Authority,
    pub config: SwitchConfig,
    pub switch: Switch,
}

impl Secure {
    pub fn before(origin: &Mock) -> Self {
        Self::with(origin, |config| config)
    }

    pub fn with(origin: &Mock, adapt: impl FnOnce(SwitchConfig) -> SwitchConfig) -> Self {
        let authority = Authority::default();
        let config = SwitchConfig::tls()
            .listener(&format!("origin = '{}'", origin.address))
            .listener(&authority.issue("site.test").settings());
        let config = adapt(config);
        Self { switch: config.start(), authority, config }
    }

    pub fn http1(&self) -> Wire {
        self.authority.client().connect(self.switch.address, "site.test")
    }

    pub fn http2(&self) -> Http2 {
        Http2::connect(&self.authority.client(), self.switch.address, "site.test")
    }
}
