use std::io::{Cursor, Write};

use clap::Parser;

use super::*;

const COMMON: &str = "\
a - - [01/Aug/1995:00:00:01 -0400] \"GET /a?b=1 HTTP/1.0\" 200 100
a - - [01/Aug/1995:00:00:02 -0400] \"POST /form HTTP/1.0\" 200 5
::1 - u [01/Aug/1995:00:00:03 -0400] \"GET /a?b=1 HTTP/1.1\" 304 - \"-\" \"Agent \\\" 200 7 x\"
a - - [01/Aug/1995:00:00:04 -0400] \"HEAD /b \"c\" HTTP/1.0\" 200 0
";
const REQUESTS: [&str; 3] = ["GET /100//a?b=1", "GET /100//a?b=1", "HEAD /4096//b%20%22c%22"];

fn read(bytes: impl Into<Vec<u8>>) -> anyhow::Result<Trace> {
    Trace::read(Input::detect(Cursor::new(bytes.into()))?, &Options::parse_from(["replay", "-"]))
}

fn requests(bytes: impl Into<Vec<u8>>) -> Vec<String> {
    let trace = read(bytes).unwrap();
    (0..)
        .map_while(|index| trace.request(index))
        .map(|(method, path)| format!("{method} {path}"))
        .collect()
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
    assert_eq!(requests(squid), ["GET /70/http://a/x"]);
    assert_eq!(
        requests(*b"time\tmethod\turl\tresponse\tbytes\n1\tGET\t/\xe9\t200\t9\n"),
        ["GET /9//%E9"]
    );
    assert_eq!(
        requests("url;bytes\n/a;1.713\n/b;1,713.0\n/c;1.5\n"),
        ["GET /1713//a", "GET /1713//b"]
    );
    assert_eq!(requests("url\n/a,b\n"), ["GET /4096//a,b"]);
    assert_eq!(requests("Bytes,URL\r\n9,\"/a,b\"\r\n,\r\n"), ["GET /9//a,b"]);
    assert_eq!(
        requests([0, 0, 0, 7, 0, 0, 1, 0, 0, 0, 0, 7]),
        ["GET /4096/7", "GET /4096/256", "GET /4096/7"]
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
        trace.notes(),
        [
            "lines left out as unreadable: 1; the first is line 5: \"\\u{1b}[2Joops\"",
            "lines left out as neither GET nor HEAD: 1",
        ]
    );
}

#[test]
fn a_file_that_cannot_be_replayed_says_why() {
    let unmarked_utf16 = COMMON.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (bytes, cause) in [
        (Vec::new(), "no GET or HEAD"),
        (b"{\"url\": \"/a\"}\n".to_vec(), "line 1"),
        (gzip(COMMON)[..60].to_vec(), "damaged or cut short"),
        (vec![0, 0, 0, 1, 0], "whole 32-bit ids"),
        (b"BZh91AY".to_vec(), "bzip2"),
        (unmarked_utf16, "UTF-16"),
        (COMMON.replace('\n', "\r").into_bytes(), "CR alone"),
    ] {
        let message = format!("{:#}", read(bytes).err().unwrap());
        assert!(message.contains(cause), "{message}");
    }
}
