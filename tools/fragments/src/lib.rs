//! Caches the shared parts of personal pages. Mark a block of a page, and it runs only when it is
//! not cached. With `l5 cache` in front it does not even cross the network, and with none the page
//! is sent whole. docs/optional-features/fragments.md is the manual.
//!
//! ```
//! use std::convert::Infallible;
//! use std::time::Duration;
//!
//! use axum::{Router, ServiceExt, routing::get};
//! use l5_fragments::{Block, Monitor, Page};
//!
//! async fn home(mut page: Page) -> Result<Page, Infallible> {
//!     page.push("<p>Only for you</p>");
//!     let news = Block::new("news", Duration::from_secs(60)).depends_on("stories");
//!     page.block(news, async { Ok::<_, Infallible>("<p>For everyone</p>".to_owned()) }).await?;
//!     Ok(page)
//! }
//!
//! # async fn serve() -> Result<(), Box<dyn std::error::Error>> {
//! let monitor = Monitor::builder().build()?;
//! let app = monitor.wrap(Router::new().route("/", get(home)));
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
//! axum::serve(listener, app.into_make_service()).await?;
//! # Ok(()) }
//! ```
#![warn(missing_docs)]

mod block;
mod budget;
mod builder;
mod directory;
mod history;
mod layer;
mod layout;
mod monitor;
mod page;
mod peers;
mod pregeneration;
mod stats;
mod templates;

pub use block::Block;
pub use builder::{BuildError, Builder};
pub use layer::Monitored;
pub use minijinja;
pub use monitor::Monitor;
pub use page::Page;
pub use peers::Unreached;
pub use pregeneration::Pregeneration;
pub use stats::Stats;

#[cfg(test)]
mod tests;
