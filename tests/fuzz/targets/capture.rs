//! Any file can be read as a trace, and as a capture of datagrams.
#![no_main]

use std::io::Write;

use l5_trace::{Datagrams, Trace};

const LIMIT: u32 = 100;

/// A pcap file of raw IP packets begins so. The fuzzer would be slow to find that.
const PCAP_HEADER: [u32; 6] = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 0xffff, 101];

fn as_packets(mut bytes: &[u8]) -> Vec<u8> {
    let mut file = PCAP_HEADER.map(u32::to_le_bytes).concat();
    while let Some((&len, rest)) = bytes.split_first() {
        let packet;
        (packet, bytes) = rest.split_at(rest.len().min(len.into()));
        file.extend([0, 0, packet.len() as u32, len.into()].map(u32::to_le_bytes).concat());
        file.extend(packet);
    }
    file
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for content in [bytes.to_vec(), as_packets(bytes)] {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(&content).unwrap();
        if let Ok(Trace { objects, requests, .. }) = Trace::open(file.path(), LIMIT) {
            assert!(requests.iter().all(|request| (request.object as usize) < objects.len()));
        }
        if let Ok(mut datagrams) = Datagrams::open(file.path()) {
            while let Ok(Some(_)) = datagrams.read_next() {}
        }
    }
});
