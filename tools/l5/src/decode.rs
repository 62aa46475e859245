//! `l5 decode`: the ICP in a packet capture.

use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, ensure};
use clap::Args;
use l5_trace::{Datagram, Datagrams};
use lbl5::icp::{Dissection, Rejection, SharedKey};

/// The last second that RFC 3339 can write.
const LATEST: Duration = Duration::from_secs(253_402_300_799);

/// Print the ICP in a packet capture, extensions included
#[derive(Debug, Args)]
pub struct Options {
    /// A pcap or pcapng file, which may be packed with gzip or xz; - is standard input
    file: PathBuf,

    /// Show only datagrams to or from this port, and the unreadable among them too; may be repeated
    #[arg(long)]
    port: Vec<u16>,

    /// Check signatures with this shared key
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

pub fn run(options: Options) -> anyhow::Result<()> {
    let key = options.key_file.as_deref().map(l5_http::read_key).transpose()?;
    let context = || format!("cannot read {}", options.file.display());
    let mut datagrams = Datagrams::open(&options.file).with_context(context)?;
    let mut out = BufWriter::new(std::io::stdout().lock());
    let mut shown = 0u64;
    while let Some(datagram) = datagrams.read_next().with_context(context)? {
        let Some(words) = describe(&datagram, &options.port, key.as_ref()) else { continue };
        let Datagram { time, from, to, .. } = datagram;
        let time = humantime::format_rfc3339_micros(SystemTime::UNIX_EPOCH + time.min(LATEST));
        writeln!(out, "{time} {from} > {to} {words}")?;
        shown += 1;
        // Someone may be watching a live pipe from tcpdump.
        if options.file.as_os_str() == "-" {
            out.flush()?;
        }
    }
    out.flush()?;
    if datagrams.was_cut() {
        tracing::warn!("the capture ends in the middle of a packet");
    }
    ensure!(shown > 0, "none of its packets is ICP; capture with: tcpdump -i any -w FILE udp");
    Ok(())
}

fn describe(datagram: &Datagram, ports: &[u16], key: Option<&SharedKey>) -> Option<String> {
    let Datagram { from, to, payload, len, .. } = datagram;
    // ICP has no fixed port, so it is recognised by its version and length fields.
    let is_icp = matches!(**payload, [_, 2, high, low, ..] if usize::from(u16::from_be_bytes([high, low])) == *len);
    let is_wanted = if ports.is_empty() {
        is_icp
    } else {
        ports.contains(&from.port()) || ports.contains(&to.port())
    };
    is_wanted.then(|| match Dissection::new(payload, key) {
        Ok(dissection) => dissection.to_string(),
        Err(_) if payload.len() < *len => {
            format!("cut by the capture, at {} of {len} bytes; give tcpdump -s 0", payload.len())
        }
        Err(Rejection::Unsupported) if is_icp => {
            format!("opcode {}, unknown or of a later version, in {len} bytes", payload[0])
        }
        Err(rejection) => format!("{len} bytes, unreadable: {rejection}"),
    })
}
