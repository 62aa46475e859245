use std::path::PathBuf;

use anyhow::ensure;
use l5_http::parse_size;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Slow link")]
pub struct LinkOptions {
    /// --origin is an l5 gateway: have it send only what is not here already
    #[arg(long, conflicts_with = "forward")]
    pub via_gateway: bool,

    /// The key that the gateway has in --key-file
    #[arg(long, value_name = "FILE", requires = "via_gateway")]
    pub gateway_key_file: Option<PathBuf>,

    /// The memory for blocks, beside --memory
    #[arg(long, value_name = "SIZE", default_value = "128MiB", value_parser = parse_size, requires = "via_gateway")]
    pub block_memory: usize,

    /// The memory for the gateway's --pages, beside --memory
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = parse_size, requires = "via_gateway")]
    pub page_memory: usize,

    /// The most of --page-memory that pushed pages may take [default: three quarters]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "via_gateway")]
    pub eager_memory: Option<usize>,
}

impl LinkOptions {
    pub(super) fn eager_memory(&self) -> anyhow::Result<usize> {
        let memory = self.eager_memory.unwrap_or(self.page_memory / 4 * 3);
        ensure!(
            memory <= self.page_memory,
            "--eager-memory is a part of --page-memory; raise that"
        );
        Ok(memory)
    }
}
