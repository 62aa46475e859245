//! The switch daemon. docs/architecture.md follows one request through it.
//!
//! This crate is a library only so that `l5` can run a switch. Its interface is not a public one.

mod admin;
mod admission;
mod cli;
mod config;
mod farm;
mod io;
mod metrics;
mod moment;
mod purge;
mod seats;
mod session;
mod switch;
mod sys;
mod throttle;
mod upstream;
mod worker;

pub use cli::{init_logging, main};
pub use config::{Config, ConfigError, Diversion, Interception, Listener};
pub use switch::{StartError, Switch};
