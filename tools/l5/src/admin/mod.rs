//! The commands that talk to a running switch's admin port.

pub mod drain;
pub mod explain;
pub mod purge;
pub mod status;
mod text;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use http::header::{AUTHORIZATION, HOST};
use http::{Method, Request};
use l5_http::client::{Client, Error, Limits, Timeout};
use lbl5::endpoint::Endpoint;
use serde::de::DeserializeOwned;
use switchd::Token;

use self::text::printable;

const TIMEOUT: Duration = Duration::from_secs(10);
const LIMITS: Limits = Limits { timeout: Timeout::Total(TIMEOUT), max_body_bytes: 4 << 20 };

#[derive(Debug, Args)]
struct AdminPort {
    /// The switch's admin port
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9180")]
    admin: Endpoint,
}

/// A port, for a command that changes something.
#[derive(Debug, Args)]
struct AuthenticatedPort {
    #[command(flatten)]
    port: AdminPort,

    /// The switch's `token_file`; needed unless it is on loopback
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

type Parameters<'a> = &'a [(&'a str, &'a str)];

impl AdminPort {
    async fn read<T: DeserializeOwned>(
        &self,
        path: &str,
        parameters: Parameters<'_>,
    ) -> anyhow::Result<T> {
        self.parse(&self.call(Method::GET, path, parameters, None).await?)
    }

    fn parse<T: DeserializeOwned>(&self, json: &str) -> anyhow::Result<T> {
        serde_json::from_str(json).with_context(|| self.not_a_switch_message())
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
        let explain = |error: Error| match error {
            Error::Connect(error) => anyhow!(
                "cannot reach a switch at {admin}: {error}; start it, or give its admin port as --admin"
            ),
            Error::TimedOut(_) => anyhow!("the switch at {admin} does not answer"),
            error => error.into(),
        };
        let response = Client::new(admin.clone(), LIMITS).send(request.body(())?).await;
        let (head, body) = match response {
            Err(Error::Http(error)) => return Err(error).context(self.not_a_switch_message()),
            response => response.map_err(explain)?.into_parts(),
        };
        ensure!(
            head.headers.contains_key(switchd::api::VERSION_FIELD),
            self.not_a_switch_message()
        );
        let mut bytes = Vec::new();
        body.read_to_end(&mut bytes).await.map_err(explain)?;
        let text = String::from_utf8_lossy(&bytes).into_owned();
        ensure!(head.status.is_success(), printable(text.trim_end()));
        Ok(text)
    }

    fn not_a_switch_message(&self) -> String {
        format!(
            "{} is not a switch's admin port, or the switch is too old; see --admin",
            self.admin
        )
    }
}

impl AuthenticatedPort {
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
