//! What `l5 agent` costs with a million objects. The nginx directory takes 4 GB of TMPDIR.
//!
//!     cargo bench -p l5-bench --bench agent

use std::io::{BufWriter, Write};
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use harness::*;

const OBJECTS: u32 = 1_000_000;
const IDLE_TIME: Duration = Duration::from_secs(30);

fn main() {
    println!("agent  digest arrives  peak memory  idle CPU  a change arrives");
    let folder = tempfile::TempDir::new().unwrap();
    let store = folder.path().join("store");
    (0..OBJECTS).for_each(|number| write_nginx_file(&store, number));
    measure(&format!("nginx --cache-dir {}", store.display()), || {
        write_nginx_file(&store, OBJECTS)
    });

    let path = folder.path().join("access.log");
    let mut log = BufWriter::new(std::fs::File::create(&path).unwrap());
    let mut write_line = |number| {
        writeln!(log, "MISS 200 GET {} 1000", url(number)).and_then(|()| log.flush()).unwrap()
    };
    (0..OBJECTS).for_each(&mut write_line);
    measure(&format!("log --access-log {}", path.display()), || write_line(OBJECTS));
}

fn measure(arguments: &str, add_one: impl FnOnce()) {
    let cache = Mock::named("cache");
    let icp = free_address();
    let config = SwitchConfig::reverse(free_address())
        .cache("a", cache.address)
        .tables(&format!("icp = '{icp}'"));
    let switch = config.start();
    let time_until = |objects: u32, start: Instant| {
        while switch.metric("l5_cache_digest_objects") != f64::from(objects) {
            assert!(start.elapsed().as_secs() < 600, "the digest never came");
            sleep(Duration::from_millis(50));
        }
        start.elapsed().as_secs_f64()
    };
    let agent = Process::l5(&format!("agent {arguments} --icp {icp} --switch {}", config.icp));
    let warm_start = time_until(OBJECTS, Instant::now());

    let before = agent.ticks();
    sleep(IDLE_TIME);
    let busy = (agent.ticks() - before) as f64 / rustix::param::clock_ticks_per_second() as f64;
    add_one();
    let change = time_until(OBJECTS + 1, Instant::now());

    let name = arguments.split(' ').next().unwrap();
    let peak = agent.memory("VmHWM") as f64 / 1e6;
    let idle = 100.0 * busy / IDLE_TIME.as_secs_f64();
    println!("{name:5}  {warm_start:12.1} s  {peak:8.0} MB  {idle:7.2}%  {change:14.1} s");
}

fn url(number: u32) -> String {
    format!("http://site.test/objects/{number}")
}

/// Writes a cache file as nginx would, with `levels=1:2`.
fn write_nginx_file(store: &Path, number: u32) {
    let name =
        format!("{:032x}", u128::from_be_bytes(noise(number.into(), 16).try_into().unwrap()));
    let mut file = vec![0; 336];
    file.extend(format!("\nKEY: {}\n", url(number)).bytes());
    let response_at = file.len() as u16;
    file[..8].copy_from_slice(&5u64.to_ne_bytes());
    file[8..16].copy_from_slice(&u64::from(u32::MAX).to_ne_bytes());
    file[54..56].copy_from_slice(&response_at.to_ne_bytes());
    file.extend(ok("page"));

    let folder = store.join(&name[31..]).join(&name[29..31]);
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(folder.join(name), file).unwrap();
}
