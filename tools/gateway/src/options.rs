//! The command line. The doc comments on the fields are the text of `--help`.

use std::path::PathBuf;
use std::time::Duration;

use l5_http::{parse_size, parse_time};
use l5_origin_client::OriginOptions;
use lbl5::access::Network;
use lbl5::cacheability::Pattern;
use lbl5::endpoint::Endpoint;
use lbl5::url::Url;
use regex::bytes::{Regex, RegexBuilder};

const MIN_LEASE: Duration = Duration::from_millis(100);

/// Stand at the far end of a slow link, and send its caches only what they lack
#[derive(Clone, Debug, clap::Parser)]
pub struct Options {
    /// Serve the caches here
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8201")]
    pub listen: Endpoint,

    #[command(flatten)]
    pub source: OriginOptions,

    /// The key that the caches have in --gateway-key-file. Needed unless --listen is loopback
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,

    /// Ask the origin not to compress, since compressed versions of a page share no blocks
    #[arg(long)]
    pub uncompressed: bool,

    /// The memory for what it remembers of caches, blocks and pages
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = parse_size)]
    pub memory: usize,

    /// Answer 503 beyond this many requests at once
    #[arg(long, value_name = "COUNT", default_value_t = 1024, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub max_requests: u32,

    /// Serve Prometheus metrics here
    #[arg(long, value_name = "ADDR")]
    pub metrics: Option<Endpoint>,

    /// Push these paths, or send them as deltas. * stands for anything, as in '/news/*'
    #[arg(long, value_name = "PATH", value_parser = parse_path, help_heading = "Pages")]
    pub pages: Vec<Pattern>,

    /// The part of a path and query that similar pages share [default: the path's first segment]
    #[arg(long, value_name = "REGEX", value_parser = parse_hint, requires = "pages", help_heading = "Pages")]
    pub hint: Vec<Regex>,

    /// Ask the origin this often about each pushed page. With 0s, rely on PURGE alone
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_time, requires = "pages", help_heading = "Pages")]
    pub poll: Duration,

    /// How long a cache that hears nothing may go on serving pushed pages
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_lease, requires = "pages", help_heading = "Pages")]
    pub lease: Duration,

    /// Keep a class's base at least this long, since every cache must fetch a new one
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = parse_time, requires = "pages", help_heading = "Pages")]
    pub rebase_after: Duration,

    /// Take PURGE, which says that a page has changed, from here besides loopback
    #[arg(long, value_name = "NETWORK", help_heading = "Access")]
    pub purge_from: Vec<Network>,
}

impl Options {
    pub(crate) fn is_page_path(&self, url: Url<'_>) -> bool {
        self.pages.iter().any(|pattern| pattern.matches_path(url))
    }

    /// Returns the first group of the first `--hint` that matches, or the whole match if it has no group.
    pub(crate) fn hint<'a>(&self, target: &'a [u8]) -> &'a [u8] {
        let given = self.hint.iter().find_map(|hint| hint.captures(target));
        match given.and_then(|groups| groups.get(1).or(groups.get(0))) {
            Some(part) => part.as_bytes(),
            None => target.split(|byte| b"/?".contains(byte)).nth(1).unwrap_or_default(),
        }
    }
}

fn parse_path(text: &str) -> Result<Pattern, &'static str> {
    match text.starts_with(['/', '*']) && !text.contains('?') {
        true => Ok(Pattern::new(text)),
        false => Err("write a path with no host and no query, like '/news/*'"),
    }
}

fn parse_hint(text: &str) -> Result<Regex, regex::Error> {
    RegexBuilder::new(text).unicode(false).build()
}

fn parse_lease(text: &str) -> Result<Duration, &'static str> {
    Some(parse_time(text)?)
        .filter(|lease| *lease >= MIN_LEASE)
        .ok_or("a lease must outlast several round trips of the link; write 30s, say")
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[test]
    fn hints_are_found_in_each_of_the_papers_layouts() {
        let flags = r"gateway --forward --pages * --hint dept=\w+ --hint ^/shop/(\w+)";
        let options = Options::parse_from(flags.split(' '));
        for (target, hint) in [
            ("/laptops?id=100", "laptops"),
            ("/?dept=laptops&id=100", "dept=laptops"),
            ("/laptops/100", "laptops"),
            ("/shop/laptops/100", "laptops"),
            ("/", ""),
        ] {
            assert_eq!(options.hint(target.as_bytes()), hint.as_bytes());
        }
    }
}
