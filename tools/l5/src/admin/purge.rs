use anyhow::ensure;
use clap::Args;
use http::Method;

use super::AuthenticatedPort;
use super::text::print;

/// Remove a URL from every cache
#[derive(Debug, Args)]
pub struct Options {
    /// Like http://example.com/page, with the host and port that clients use
    url: String,

    /// The address or port of the listener whose `host` applies [default: the first for its scheme]
    #[arg(long, value_name = "ADDR")]
    listener: Option<String>,

    #[command(flatten)]
    authenticated: AuthenticatedPort,
}

pub async fn run(Options { url, listener, authenticated }: Options) -> anyhow::Result<()> {
    let mut parameters = vec![("url", &*url)];
    parameters.extend(listener.iter().map(|listener| ("listener", &**listener)));
    let outcomes = authenticated.change(Method::POST, "/api/purge", &parameters).await?;
    print(outcomes.lines().map(Into::into))?;
    ensure!(
        outcomes.lines().all(|line| line.ends_with(": purged")),
        "not every cache has purged it; the switch's log has what they answered"
    );
    Ok(())
}
