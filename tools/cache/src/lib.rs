//! `l5 cache`: a shared HTTP cache in bounded memory. docs/caches/l5-cache.md is its manual.
//!
//! A module imports only from the rows below its own.
//!
//! | layer | job |
//! |---|---|
//! | `server`, `fuzzing` | the ports, access control, metrics, and reports to switches |
//! | `compose` | one response made from several: ESI and partial results |
//! | `serve` | one request: look up, fetch, reply |
//! | `store`, `upstream` | the stored responses; the origin, the gateway, and filling in layouts |
//! | `assembly` | the errors and counters of ESI and layouts, and the fragment store |
//! | `semantics`, `status`, `options` | RFC 9111 with no I/O; `Cache-Status`; the command line |

mod assembly;
mod compose;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod options;
mod semantics;
mod serve;
mod server;
mod status;
mod store;
mod upstream;

pub use options::Options;
pub use server::Cache;
