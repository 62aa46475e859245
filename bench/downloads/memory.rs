//! The switch's memory, with a huge file and with many slow clients. No link is shaped.

use std::io::Read;
use std::time::Duration;

use harness::{Switch, SwitchConfig, Wire, free_address};
use l5_sim::output::Table;

use crate::MIB;
use crate::client::download;
use crate::origin::Origin;

const HUGE: u64 = 20_000_000_000;
const SLOW_CLIENTS: usize = 1000;

/// Each slow client reads so much, once a second, for so many seconds.
const SLOW_READ: usize = 32 << 10;
const SLOW_SECONDS: u32 = 30;

pub fn measure() -> Table {
    let mut table =
        Table::new("The switch's resident memory, in MiB", ["load", "before", "at most"]);
    let loads: [(_, fn(&Switch)); 2] =
        [("a 20 GB file", huge_file), ("1,000 slow clients", slow_clients)];
    for (name, load) in loads {
        eprintln!("{name}");
        let origin = Origin::start(Duration::ZERO);
        let parent = free_address();
        let config = SwitchConfig::reverse(origin.address)
            .set("rule = [{ action = 'cache', slice = '1 MiB' }]")
            .another_listener("parent", parent);
        let caches = config.start_caches("a b c d", &format!("--origin {parent}"));
        let switch = config.reporting(&caches).start();
        let before = switch.process.memory("VmRSS");
        load(&switch);
        let sizes =
            [before, switch.process.memory("VmHWM")].map(|it| (it as u64 / MIB).to_string());
        table.add([name.to_owned()].into_iter().chain(sizes));
    }
    table
}

fn huge_file(switch: &Switch) {
    download(switch.address, &format!("/{HUGE}/huge"), || {}).expect("the file was cut");
}

fn slow_clients(switch: &Switch) {
    let path = format!("/{}/slow", 64 * MIB);
    download(switch.address, &path, || {}).expect("warming failed");
    let start = |_| {
        let mut client = Wire::connect_narrow(switch.address);
        client.ask(&format!("GET {path}"), "");
        client
    };
    let clients = Vec::from_iter((0..SLOW_CLIENTS).map(start));
    let mut bytes = vec![0; SLOW_READ];
    for _ in 0..SLOW_SECONDS {
        clients.iter().for_each(|client| {
            client.socket().read_exact(&mut bytes).expect("a slow client was cut")
        });
        std::thread::sleep(Duration::from_secs(1));
    }
    download(switch.address, &path, || {}).expect("a fast client was cut");
}
