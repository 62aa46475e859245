//! Any log or cache file can be read by any of the agents' readers.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&choice, bytes)) = bytes.split_first() else { return };
    l5_agent::fuzzing::read(choice, bytes).unwrap();
});
