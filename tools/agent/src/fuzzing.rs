//! The entry point for `tests/fuzz/targets/agent.rs`. It is not part of the program.

use std::path::PathBuf;

use clap::{Args, Command, FromArgMatches};
use l5_reporter::Source;

use crate::nginx::{cache_file::CacheFile, keys::Keys};
use crate::squid::{self, store_log, swap_file};
use crate::varnish::records::Records;
use crate::{Agent, inferred};

const MAX_OBJECTS: usize = 8;

/// Gives `bytes` to the reader that `choice` picks, and checks that the inventory keeps its bound.
pub fn read(choice: u8, bytes: &[u8]) -> anyhow::Result<()> {
    let agent = Agent::new(1, MAX_OBJECTS);
    let lines = bytes.split(|&byte| byte == b'\n');
    match choice % 6 {
        0 => {
            let command = inferred::Options::augment_args(Command::new("log"));
            let flags = command.try_get_matches_from(["log", "--access-log=-", "--size=1MiB"])?;
            let mut model = inferred::Model::new(inferred::Options::from_arg_matches(&flags)?);
            lines.for_each(|line| model.read(&agent, line, 0));
        }
        1 => {
            let layouts = swap_file::Layout::of_each(&[PathBuf::from("/dev/null")]);
            for line in lines {
                store_log::apply(&agent, line, &layouts);
                squid::count_request(&agent, line);
            }
        }
        2 => {
            let mut records = Records::default();
            lines.for_each(|line| records.read(&agent, line));
        }
        3 => {
            swap_file::parse(bytes).into_iter().for_each(|it| agent.inventory.lock().insert(0, it))
        }
        4 => drop(CacheFile::read_from(bytes)?),
        _ => {
            let mut lines = lines;
            let pattern = String::from_utf8_lossy(lines.next().unwrap_or_default());
            let Ok(keys) = Keys::new(&pattern, None) else { return Ok(()) };
            for (line, is_part) in lines.zip([true, false].into_iter().cycle()) {
                keys.key_of(&agent, &CacheFile { key: line.to_vec(), expires: 0, is_part });
            }
        }
    }
    anyhow::ensure!(agent.holdings().is_none_or(|holdings| holdings.len() <= MAX_OBJECTS));
    Ok(())
}
