//! The switch daemon. docs/internals/architecture.md follows one request through it.
//!
//! This crate is a library only so that `l5` can run a switch. Its interface is not a public one.
//!
//! A module imports only from the rows below its own, and a test holds the code to this table.
//!
//! | layer | job |
//! |---|---|
//! | `server` | start, reload, upgrade and drain; the workers and their sockets |
//! | `front`, `admin` | one protocol's side of a client connection; the admin port |
//! | `proxy`, `tasks`, `acme` | one request, whatever its protocol; the loops that run beside the workers |
//! | `generation` | one config in force, with the state that it names |
//! | `farm`, `origins` | what is known of each cache, and of each pool's origins |
//! | `classes`, `purges`, `shared_slices` | equivalent pages; written URLs that caches may still hold; slices on their way |
//! | `certificates`, `rules` | which certificate a client is shown; what the rules make of a request |
//! | `upstream` | dialling, and pools of idle connections |
//! | `config` | the config file |
//! | `telemetry` | metrics, the access log and throttled warnings |
//! | `api`, `io`, `outcome` | the admin port's JSON; buffers, pipes and relays; errors and refusals |
//! | `atomic_instant`, `sys` | a time that threads share; system calls |

mod acme;
mod admin;
pub mod api;
mod atomic_instant;
mod certificates;
mod classes;
mod config;
mod farm;
mod front;
mod generation;
mod io;
mod origins;
mod outcome;
mod proxy;
mod purges;
mod rules;
mod server;
mod shared_slices;
mod sys;
mod tasks;
mod telemetry;
mod upstream;

pub use config::{Config, ConfigError, Diversion, Interception, Listener, OriginAddress, Token};
pub use server::{Arguments, StartError, Switch, main};
