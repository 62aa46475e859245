//! Black-box tests. Those under `debian` need the packages that `tests/run` installs.

mod cache;
mod commands;
mod debian;
mod farm;
mod health;
mod http1;
mod limits;
mod proxying;
mod purging;
mod reports;
mod sim;
mod splicing;
mod tunnels;
