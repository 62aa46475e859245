//! The figures of docs/slow-link.md. It takes about eight minutes; name parts to run only those.
//!
//!     cargo bench -p l5-bench --bench gateway [-- bytes time eager]

mod eager;
mod transfer;

use l5_sim::output::Table;

type Part = (&'static str, fn() -> Table);

const PARTS: [Part; 3] =
    [("bytes", transfer::bytes), ("time", transfer::time), ("eager", eager::compare)];

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|it| !it.starts_with('-')).collect();
    for (name, measure) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            println!("{}", measure());
        }
    }
}
