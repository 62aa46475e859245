//! The switch daemon. docs/internals/architecture.md follows one request through it.
//!
//! This crate is a library only so that `l5` can run a switch. Its interface is not a public one.

mod access_log;
mod admin;
mod admission;
pub mod api;
mod classes;
mod cli;
mod config;
mod descriptors;
mod farm;
mod io;
mod kin;
mod metrics;
mod moment;
mod ports;
mod purge;
mod seats;
mod session;
mod shared;
mod switch;
mod sys;
mod upstream;
mod worker;

pub use cli::{Arguments, main};
pub use config::{Config, ConfigError, Diversion, Interception, Listener, Token, read_key};
pub use switch::{StartError, Switch};
