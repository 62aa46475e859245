//! Tables 4.1 and 4.2, by the paper's names: `pc` is a proxy cache, `ws` the web server, `sw` a
//! switch and `wc` a client.

use std::time::Duration;

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// These two are the same from a proxy and from a switch.
pub const CONNECT_WS: Duration = ms(350);
pub const RTT_WS: Duration = ms(300);

/// These two are upper bounds of ranges from zero, the same to a proxy and to a switch.
pub const MOST_CONNECT_WC: Duration = ms(30);
pub const MOST_RTT_WC: Duration = ms(20);

pub const DISK_ACCESS_PC: Duration = ms(100);
pub const PROCESSING_WS: Duration = ms(350);
pub const PROCESSING_WS_TIMEOUT: Duration = ms(15_000);
pub const PROCESSING_WS_GIMS: Duration = ms(250);
pub const RELAY_PC: Duration = ms(50);
pub const REPLY_PC: Duration = ms(150);
pub const REPLY_PC_304: Duration = ms(50);
pub const REPLY_WS: Duration = ms(150);
pub const ROUTING_SW: Duration = ms(50);
pub const SEARCH_PC: Duration = ms(250);
pub const SEARCH_DIGEST_PC: Duration = ms(50);
pub const TCP_SPLICING_SW: Duration = Duration::from_micros(129);

pub const PROB_PC_GIMS_FRESH: f64 = 0.5;
pub const PROB_WS_GIMS_FRESH: f64 = 0.6;
pub const PROB_WS_TIMEOUT: f64 = 0.05;

/// The low end of `RTT sw_pc`, taken as a switch's round trip to its own proxy.
pub const LEAST_RTT_PC: Duration = ms(10);

/// `Connect sw_pc` runs from 10 to 450 ms as `RTT sw_pc` runs from 10 to 400.
pub fn connect_pc(rtt: Duration) -> Duration {
    LEAST_RTT_PC + rtt.saturating_sub(LEAST_RTT_PC) * 440 / 390
}
