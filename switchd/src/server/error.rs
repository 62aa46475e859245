use std::io::{self, ErrorKind};
use std::path::PathBuf;

use lbl5::endpoint::Endpoint;

use crate::config::ConfigError;

/// Why a config could not be put in force.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("cannot listen on {address} for {purpose}: {source}{}", remedy(source))]
    Listen { purpose: &'static str, address: Endpoint, source: io::Error },
    #[error("`tproxy` and `keep_source` need CAP_NET_RAW or CAP_NET_ADMIN: {0}")]
    Transparency(io::Error),
    #[error("cannot open the access log {}: {source}", path.display())]
    AccessLog { path: PathBuf, source: io::Error },
    #[error("cannot use `state_dir` under [acme]: {0}")]
    Acme(io::Error),
    #[error("{0} cannot change in a reload; send SIGUSR2, and a new process takes over with it")]
    Fixed(&'static str),
    #[error("{0} overlaps an address that the old process listens on; this change needs a restart")]
    Overlap(Endpoint),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
    #[error("cannot set up metrics: {0}")]
    Metrics(#[from] prometheus::Error),
}

fn remedy(error: &io::Error) -> &'static str {
    match error.kind() {
        ErrorKind::AddrInUse => "; stop what listens there, or choose another port",
        ErrorKind::AddrNotAvailable => "; choose an address that this host has",
        ErrorKind::PermissionDenied => "; a port below 1024 needs CAP_NET_BIND_SERVICE",
        _ => "",
    }
}
