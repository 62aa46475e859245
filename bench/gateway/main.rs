//! The figures of docs/optional-features/slow-link.md. It takes about eight minutes; name parts to
//! run only those.
//!
//!     cargo bench -p l5-bench --bench gateway [-- bytes time eager]

mod eager;
mod transfer;

fn main() {
    harness::print_parts(&[
        ("bytes", &|| transfer::bytes().to_string()),
        ("time", &|| transfer::time().to_string()),
        ("eager", &|| eager::compare().to_string()),
    ]);
}
