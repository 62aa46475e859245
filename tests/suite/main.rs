//! Black-box tests. Those under `debian` need the packages that `tests/run` installs.

mod access_log;
mod admin;
mod assembly;
mod batching;
mod blame;
mod cache;
mod classes;
mod commands;
mod debian;
mod destinations;
mod farm;
mod gateway;
mod health;
mod http1;
mod intermediaries;
mod layers;
mod limits;
mod proxying;
mod purging;
mod reloading;
mod reports;
mod sim;
mod splicing;
mod standard_error;
mod takeover;
mod tunnels;
