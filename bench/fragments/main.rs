//! The figures of docs/optional-features/fragments.md, on the example bookshop. It takes about six
//! minutes; name parts to run only those.
//!
//!     cargo bench -p l5-bench --bench fragments [-- bytes pregeneration code]

mod bytes;
mod code;
mod pregeneration;

fn main() {
    harness::print_parts(&[
        ("bytes", &|| bytes::compare().to_string()),
        ("pregeneration", &|| pregeneration::compare().to_string()),
        ("code", &|| code::compare().to_string()),
    ]);
}
