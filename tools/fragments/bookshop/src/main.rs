//! A bookshop whose pages are personal, and mostly shared. [`sections`] marks the blocks, [`routes`]
//! invalidates them, and this file sets the monitor up. It has no accounts: anyone may set a price.

mod catalogue;
mod database;
mod routes;
mod sections;
mod visitor;

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::ServiceExt;
use axum::serve::ListenerExt;
use clap::Parser;
use l5_fragments::minijinja::Environment;
use l5_fragments::{Monitor, Pregeneration};

use crate::database::Database;

/// An example of l5-fragments
#[derive(Parser)]
struct Options {
    /// Serve HTTP here
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3000")]
    listen: SocketAddr,

    /// Keep prices, reviews and baskets here. Several servers may share it
    #[arg(long, value_name = "FOLDER")]
    data: PathBuf,

    /// Another server of this shop; give one for each
    #[arg(long, value_name = "HOST:PORT", requires = "key_file")]
    peer: Vec<String>,

    /// The key that the servers share
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,

    /// How long the database takes for each section of a page
    #[arg(long, value_name = "TIME", default_value = "20ms", value_parser = humantime::parse_duration)]
    query_time: Duration,

    /// How many queries the database works on at once
    #[arg(long, value_name = "COUNT", default_value = "8")]
    workers: NonZeroUsize,

    /// How many of a page's nine sections are cached. The last two are personal
    #[arg(long, value_name = "COUNT", default_value_t = 7)]
    cached: u8,

    /// The memory for fragments, pre-generated pages and templates
    #[arg(long, value_name = "SIZE", default_value = "64MiB")]
    memory: bytesize::ByteSize,

    /// The most of that for pre-generated pages. With 0 there are none
    #[arg(long, value_name = "PERCENT", default_value_t = 40)]
    page_share: u8,

    /// The most of that for compiled templates
    #[arg(long, value_name = "PERCENT", default_value_t = 20)]
    code_share: u8,
}

struct Shop {
    monitor: Monitor,
    database: Database,
    cached_sections: u8,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let monitor = monitor(&options)?;
    let database = Database::open(options.data, options.query_time, options.workers)?;
    let shop = Shop { monitor: monitor.clone(), database, cached_sections: options.cached };
    let app = monitor.wrap(routes::router(Arc::new(shop)));

    let listener = tokio::net::TcpListener::bind(options.listen).await;
    let listener = listener.with_context(|| format!("cannot listen on {}", options.listen))?;
    tracing::info!("listening on http://{}/", listener.local_addr()?);
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    Ok(axum::serve(listener, app.into_make_service()).await?)
}

fn monitor(options: &Options) -> anyhow::Result<Monitor> {
    let mut builder = Monitor::builder()
        .memory(options.memory.as_u64().try_into()?)
        .page_share(options.page_share)
        .code_share(options.code_share)
        .templates(Environment::new(), |name| Ok(sections::template(name)));
    if options.page_share > 0 {
        let routes = ["/book/{id}", "/about", "/section/{name}", "/favicon.ico"];
        let pregeneration = Pregeneration::new(visitor::COOKIE).capacity(options.workers);
        builder = builder.pregenerate(
            routes.into_iter().fold(pregeneration, Pregeneration::free_of_side_effects),
        );
    }
    if let Some(path) = &options.key_file {
        let key = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        builder = builder.peers(&options.peer, key);
    }
    Ok(builder.build()?)
}
