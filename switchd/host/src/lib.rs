//! What every daemon needs of the host that it runs on. The switch, the cache, the gateway and the
//! agents all use this crate, so each of its rules holds for all of them.

pub mod addresses;
pub mod log;
pub mod resolver;
pub mod secret;
pub mod service_manager;
pub mod slots;
