//! Moving bytes: what the data path is made of, apart from any decision.

mod activity;
pub mod batching;
mod buffer;
mod pipes;
mod relay;
mod tls;
mod transport;
mod watchdog;

pub use activity::{Activity, Phase};
pub use batching::InFlight;
pub use buffer::{Buffer, LARGE_BLOCK_LEN};
pub use pipes::PipePool;
pub use relay::{Chunks, Relay, RelayCounters, RelayError};
pub use tls::TlsStream;
pub use transport::{Then, Transport, receive_line};
pub use watchdog::Watchdog;
