use std::io::{Cursor, Write};

use etherparse::PacketBuilder;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::PcapNgBlock;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;

use super::*;

const COMMON: &str = "\
a - - [01/Aug/1995:00:00:01 -0400] \"GET /a?b=1 HTTP/1.0\" 200 100
a - - [01/Aug/1995:00:00:02 -0400] \"POST /form HTTP/1.0\" 200 5
::1 - u [01/Aug/1995:00:00:03 -0400] \"GET /a?b=1 HTTP/1.1\" 304 - \"-\" \"Agent \\\" 200 7 x\"
a - - [01/Aug/1995:00:00:04 -0400] \"HEAD /b \"c\" HTTP/1.0\" 200 0
";
const REQUESTS: [&str; 3] =
    ["807249601 GET /a?b=1 100", "807249603 GET /a?b=1 100", "807249604 HEAD /b \\\"c\\\" -"];

fn read(bytes: impl Into<Vec<u8>>) -> anyhow::Result<Trace> {
    Trace::read(Input::detect(Cursor::new(bytes.into()))?, 100)
}

/// Each as `time method name size`.
fn requests(bytes: impl Into<Vec<u8>>) -> Vec<String> {
    let trace = read(bytes).unwrap();
    let describe = |request: &Request| {
        let Object { name, size } = &trace.objects[request.object as usize];
        let time = request.time.map_or("-".into(), |time| time.as_secs_f64().to_string());
        let size = size.map_or("-".into(), |size| size.to_string());
        let method = if request.head_only { "HEAD" } else { "GET" };
        format!("{time} {method} {} {size}", name.escape_ascii())
    };
    trace.requests.iter().map(describe).collect()
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn each_format_is_recognised() {
    assert_eq!(requests(COMMON), REQUESTS);
    let squid = "1.5    9 10.0.0.1 TCP_MISS/200 70 GET http://a/x - HIER_DIRECT/10.0.0.2 text/html\n\
                 2.5    0 10.0.0.1 TCP_TUNNEL/200 9 CONNECT a:443 - HIER_DIRECT/10.0.0.2 -\n";
    assert_eq!(requests(squid), ["1.5 GET http://a/x 70"]);
    assert_eq!(
        requests(*b"time\tmethod\turl\tresponse\tbytes\n1\tGET\t/\xe9\t200\t9\n"),
        ["1 GET /\\xe9 9"]
    );
    assert_eq!(
        requests("url;bytes\n/a;1.713\n/b;1,713.0\n/c;1.5\n"),
        ["- GET /a 1713", "- GET /b 1713"]
    );
    assert_eq!(requests("url\n/a,b\n"), ["- GET /a,b -"]);
    assert_eq!(requests("Bytes,URL\r\n9,\"/a,b\"\r\n,\r\n"), ["- GET /a,b 9"]);
    assert_eq!(
        requests([0, 0, 0, 7, 0, 0, 1, 0, 0, 0, 0, 7]),
        ["- GET 7 -", "- GET 256 -", "- GET 7 -"]
    );
}

#[test]
fn a_log_reads_the_same_however_it_was_saved() {
    let utf16 = format!("\u{feff}{COMMON}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let (first, second) = COMMON.split_at(70);
    for saved in [
        format!("\u{feff}{}", COMMON.replace('\n', "\r\n\r\n")).into_bytes(),
        COMMON.trim_end().into(),
        utf16,
        [gzip(first), gzip(second)].concat(),
        liblzma::encode_all(COMMON.as_bytes(), 1).unwrap(),
    ] {
        assert_eq!(requests(saved), REQUESTS);
    }
}

#[test]
fn what_is_left_out_is_said() {
    let trace = read(format!("{COMMON}\x1b[2Joops\n")).unwrap();
    assert_eq!(
        trace.notes,
        [
            "lines left out as unreadable: 1; the first is line 5: \"\\u{1b}[2Joops\"",
            "requests left out as neither GET nor HEAD: 1",
        ]
    );
}

#[test]
fn a_file_that_cannot_be_used_says_why() {
    let unmarked_utf16 = COMMON.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (bytes, cause) in [
        (Vec::new(), "no GET or HEAD"),
        (b"{\"url\": \"/a\"}\n".to_vec(), "line 1"),
        (gzip(COMMON)[..60].to_vec(), "damaged or cut short"),
        (vec![0, 0, 0, 1, 0], "whole 32-bit ids"),
        ([&[0; 257][..], b"ustar\0"].concat(), "tar archive"),
        (b"BZh91AY".to_vec(), "bzip2"),
        (unmarked_utf16, "UTF-16"),
        (COMMON.replace('\n', "\r").into_bytes(), "CR alone"),
    ] {
        let message = format!("{:#}", read(bytes).err().unwrap());
        assert!(message.contains(cause), "{message}");
    }
}

/// IP packets, a second apart: one connection with all that TCP does to a head.
fn packets() -> Vec<Vec<u8>> {
    let client = ([10, 0, 0, 1], 4000);
    let server = ([10, 0, 0, 2], 80);
    let segments = [
        (client, server, u32::MAX - 9, "GET /a HTTP/1.1\r\nHo"),
        (client, server, 9, "st: A.test:80\r\n\r\n"),
        (client, server, 9, "st: A.test:80\r\n\r\n"),
        (server, client, 0, "HTTP/1.1 200 OK\r\nContent-Length: 700\r\n\r\nbody"),
        (client, server, 26, "HEAD /b HTTP/1.0\r\n\r\nGET http://c/ HTTP/1.0\r\n\r\n"),
        (server, client, 800, "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n"),
        (server, client, 838, "HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\n"),
        (client, server, 72, "GET /lost HTTP/1.1\r\n"),
        (client, server, 500, "\r\n"),
        (client, server, 600, "GET /unheard HTTP/1.0\r\n\r\n"),
        (client, server, 700, "GET /d HTTP/1.0\r\n\r\n"),
        (server, client, 9000, "HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\n"),
    ];
    let packet = |((from, from_port), (to, to_port), sequence, text): (_, _, u32, &str)| {
        let mut bytes = Vec::new();
        let headers = PacketBuilder::ipv4(from, to, 64)
            .tcp(from_port, to_port, sequence, 1000)
            .ack(sequence / 100);
        headers.write(&mut bytes, text.as_bytes()).unwrap();
        bytes
    };
    segments.map(packet).into()
}

fn pcap(datalink: DataLink, link_header: &[u8]) -> Vec<u8> {
    let header = PcapHeader { datalink, ..PcapHeader::default() };
    let mut writer = PcapWriter::with_header(Vec::new(), header).unwrap();
    for (second, packet) in (0..).zip(packets()) {
        let frame = [link_header, &packet].concat();
        let packet = PcapPacket::new(Duration::from_secs(second), frame.len() as u32, frame);
        writer.write_packet(&packet.unwrap()).unwrap();
    }
    writer.into_inner()
}

fn pcapng() -> Vec<u8> {
    let mut writer = PcapNgWriter::new(Vec::new()).unwrap();
    writer.write_block(&InterfaceDescriptionBlock::new(DataLink::RAW, 0).into_block()).unwrap();
    for (second, packet) in (0..).zip(packets()) {
        let block = EnhancedPacketBlock {
            timestamp: Duration::from_secs(second),
            original_len: packet.len() as u32,
            data: packet.into(),
            ..EnhancedPacketBlock::default()
        };
        writer.write_block(&block.into_block()).unwrap();
    }
    writer.into_inner()
}

#[test]
fn a_capture_gives_each_request_once_with_its_size() {
    let ipv4 = &[8, 0][..];
    for capture in [
        pcap(DataLink::ETHERNET, &[&[0; 12], ipv4].concat()),
        pcap(DataLink::LINUX_SLL, &[&[0; 14], ipv4].concat()),
        pcap(DataLink::LINUX_SLL2, &[ipv4, &[0; 18]].concat()),
        pcap(DataLink::NULL, &[2, 0, 0, 0]),
        liblzma::encode_all(&*pcapng(), 1).unwrap(),
    ] {
        assert_eq!(
            requests(capture.clone()),
            [
                "1 GET http://a.test/a 700",
                "4 HEAD /b -",
                "4 GET http://c/ 6",
                "9 GET /unheard -",
                "10 GET /d 8"
            ]
        );
        assert_eq!(read(capture).unwrap().notes, ["requests left out as not captured whole: 1"]);
    }
}

#[test]
fn a_capture_that_is_cut_is_read_as_far_as_it_goes() {
    for whole in [pcap(DataLink::RAW, &[]), pcapng()] {
        let trace = read(&whole[..whole.len() - 5]).unwrap();
        assert_eq!(trace.requests.len(), 5);
        assert_eq!(trace.notes[0], "the capture ends in the middle of a packet");
    }
}

#[test]
fn a_capture_with_nothing_to_read_says_why() {
    for (bytes, cause) in [
        (pcap(DataLink::IEEE802_11, &[]), "link type"),
        (pcap(DataLink::RAW, &[0]), "HTTPS cannot be read"),
        (pcapng()[..10].to_vec(), "header is damaged"),
    ] {
        let message = format!("{:#}", read(bytes).err().unwrap());
        assert!(message.contains(cause), "{message}");
    }
}
