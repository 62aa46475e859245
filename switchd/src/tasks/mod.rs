//! The loops that keep the farm's state current. They run on the main thread, beside the workers.

mod checks;
mod members;
mod origin_checks;
mod purge_sender;
mod reports;
mod slice_purges;
mod squid_digests;

pub use checks::run_health_checks;
pub use members::find_members;
pub use origin_checks::run_origin_checks;
pub use purge_sender::{SENDERS_PER_CACHE, send_purges};
pub use reports::ReportPoller;
pub use squid_digests::fetch_squid_digests;
