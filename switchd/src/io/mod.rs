//! Moving bytes: what the data path is made of, apart from any decision.

pub mod batching;
mod buffer;
mod pipes;
mod relay;
mod transport;
mod watchdog;

pub use batching::UnderWay;
pub use buffer::Buffer;
pub use pipes::PipePool;
pub use relay::{Chunks, Relay, RelayError};
pub use transport::{Then, Transport};
pub use watchdog::Watchdog;
