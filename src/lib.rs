//! The decisions of a content-aware HTTP switch.
//!
//! Nothing here opens a socket, reads a clock or draws a random number. Time and randomness are
//! arguments, so that the daemon and a simulation can run the same code.
//!
//! A request meets the modules in this order: [`http`] reads its head, [`cacheability`] says
//! whether a cache may answer it, [`url`] names it, and [`route`] picks the cache. The router
//! reads each cache's [`digest`] and workload, which arrive over [`icp`]. If the cache fails the
//! request, [`failover`] says where it goes next, and [`health`] whether the cache stays in use.
//! After a write, [`purge`] says which caches may still have the old copy. A large file can be
//! joined from slices, as a [`transfer`] plans.

#![warn(missing_docs)]

pub mod access;
pub mod cacheability;
pub mod digest;
pub mod endpoint;
pub mod failover;
pub mod health;
pub mod http;
pub mod icp;
pub mod proxy_protocol;
pub mod purge;
pub mod route;
pub mod transfer;
pub mod url;
