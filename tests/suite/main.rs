//! Black-box tests. Those under `debian` need the packages that `tests/run` installs.

mod cache;
mod commands;
mod debian;
mod farm;
mod proxying;
mod reports;
