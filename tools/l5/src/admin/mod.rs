//! The commands that talk to a running switch's admin port.

pub mod drain;
pub mod explain;
pub mod purge;
pub mod status;
mod text;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use clap::Args;
use http::header::{AUTHORIZATION, HOST};
use http::{Method, Request};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use lbl5::endpoint::Endpoint;
use serde::de::DeserializeOwned;
use switchd::Token;

use self::text::printable;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER: usize = 4 << 20;

#[derive(Debug, Args)]
struct Port {
    /// The switch's admin port
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9180")]
    admin: Endpoint,
}

/// A port, for a command that changes something.
#[derive(Debug, Args)]
struct GuardedPort {
    #[command(flatten)]
    port: Port,

    /// The switch's `token_file`; needed unless it is on loopback
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

type Parameters<'a> = &'a [(&'a str, &'a str)];

impl Port {
    async fn read<T: DeserializeOwned>(
        &self,
        path: &str,
        parameters: Parameters<'_>,
    ) -> anyhow::Result<T> {
        self.parse(&self.call(Method::GET, path, parameters, None).await?)
    }

    fn parse<T: DeserializeOwned>(&self, json: &str) -> anyhow::Result<T> {
        serde_json::from_str(json).with_context(|| self.is_no_switch())
    }

    async fn call(
        &self,
        method: Method,
        path: &str,
        parameters: Parameters<'_>,
        token: Option<Token>,
    ) -> anyhow::Result<String> {
        let admin = &self.admin;
        let query =
            form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish();
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{path}?{query}"))
            .header(HOST, admin.to_string());
        if let Some(token) = token {
            request = request.header(AUTHORIZATION, format!("Bearer {}", token.reveal()));
        }
        let exchange = async {
            let stream = l5_http::connect(admin).await.map_err(|error| {
                anyhow!("cannot reach a switch at {admin}: {error}; start it, or give its admin port as --admin")
            })?;
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
            tokio::spawn(connection);
            let response = sender.send_request(request.body(Empty::<Bytes>::new())?).await;
            let (head, body) = response.with_context(|| self.is_no_switch())?.into_parts();
            ensure!(head.headers.contains_key(switchd::api::VERSION_FIELD), self.is_no_switch());
            let body =
                Limited::new(body, MAX_ANSWER).collect().await.map_err(|error| anyhow!(error))?;
            let text = String::from_utf8_lossy(&body.to_bytes()).into_owned();
            ensure!(head.status.is_success(), printable(text.trim_end()));
            Ok(text)
        };
        tokio::time::timeout(TIMEOUT, exchange)
            .await
            .map_err(|_| anyhow!("the switch at {admin} does not answer"))?
    }

    fn is_no_switch(&self) -> String {
        format!(
            "{} is not a switch's admin port, or the switch is too old; see --admin",
            self.admin
        )
    }
}

impl GuardedPort {
    async fn change(
        &self,
        method: Method,
        path: &str,
        parameters: Parameters<'_>,
    ) -> anyhow::Result<String> {
        let token = self
            .token_file
            .as_deref()
            .map(Token::read)
            .transpose()
            .map_err(|problem| anyhow!(problem))?;
        self.port.call(method, path, parameters, token).await
    }
}
