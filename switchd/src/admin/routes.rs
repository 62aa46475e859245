use std::time::Instant;

use lbl5::url::Url;

use super::gauges::cache_gauges;
use super::guard::may_change;
use super::{Reply, Request, TEXT, explain, status};
use crate::api::{CONFIG_FIELD, Drain};
use crate::config::Listener;
use crate::generation::{Generation, UpgradeMessage};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const READING: &[&str] = &["GET", "HEAD"];

pub(super) async fn answer(request: &Request<'_>) -> Reply {
    let Request { head, generation, stats, .. } = *request;
    let path = head.target.split(|&byte| byte == b'?').next().unwrap_or_default();
    let outcome = match path {
        b"/api/drain" => request.allow(&["PUT", "DELETE"]).and_then(|()| drain(request)),
        b"/api/purge" => purge(request).await,
        _ => request.allow(READING).and_then(|()| {
            Ok(match path {
                b"/" => Reply::ok("text/html; charset=utf-8", include_str!("page/index.html")),
                b"/page.css" => Reply::ok("text/css; charset=utf-8", include_str!("page/page.css")),
                b"/page.js" => Reply::ok(SCRIPT, include_str!("page/page.js")),
                b"/draw.js" => Reply::ok(SCRIPT, include_str!("page/draw.js")),
                b"/metrics" => metrics(generation),
                b"/health" if generation.is_draining() => {
                    Reply::text("503 Service Unavailable", "draining")
                }
                b"/health" => Reply {
                    fields: format!("{CONFIG_FIELD}: {}\r\n", generation.config.checksum()),
                    ..Reply::text("200 OK", "ok")
                },
                b"/api/status" => Reply::json(&status::status(generation, stats)),
                b"/api/history" => Reply::json(&stats.history()),
                b"/api/explain" => Reply::json(&explain::explain(request)?),
                _ => Reply::text("404 Not Found", "try /, /metrics or /health"),
            })
        }),
    };
    outcome.unwrap_or_else(|refusal| refusal)
}

fn metrics(generation: &Generation) -> Reply {
    match cache_gauges(&generation.farm.status()).and_then(|it| generation.metrics.render(it)) {
        Ok(text) => Reply::ok("text/plain; version=0.0.4; charset=utf-8", text),
        Err(error) => Reply::text("500 Internal Server Error", error),
    }
}

fn drain(request: &Request<'_>) -> Result<Reply, Reply> {
    may_change(request)?;
    let Generation { farm, config, upgrade_feed, .. } = request.generation;
    let name = request.required("cache")?;
    let drained = request.head.method == "PUT";
    let positions = farm.set_drained(config, &name, drained).map_err(Reply::bad_request)?;
    upgrade_feed.publish(|| {
        if drained { UpgradeMessage::Drained(name) } else { UpgradeMessage::Undrained(name) }
    });
    let names = positions.into_iter().map(|it| config.caches[it].name.clone());
    Ok(Reply::json(&Drain { caches: names.collect() }))
}

async fn purge(request: &Request<'_>) -> Result<Reply, Reply> {
    request.allow(&["POST"])?;
    may_change(request)?;
    let text = request.url()?;
    let url = explain::as_caches_know(parse_url(&text)?, request.listener()?);
    if url.is_odd() {
        return Err(Reply::bad_request(
            "no cache is asked for such a URL, since some refuse it; percent-encode any odd bytes",
        ));
    }
    let outcome = request.generation.purge_everywhere(Instant::now(), url).await;
    let (status, lines) = outcome
        .ok_or_else(|| Reply::text("503 Service Unavailable", "too many purges are outstanding"))?;
    Ok(Reply { status, ..Reply::ok(TEXT, lines) })
}

pub(super) fn parse_url(text: &str) -> Result<Url<'_>, Reply> {
    let url = Url::parse(text.as_bytes())
        .filter(|_| !text.contains(|it: char| it <= ' ' || it == '\x7f'));
    url.ok_or_else(|| {
        Reply::bad_request(
            "that is no URL; write it like http://example.com/page, with any space as %20",
        )
    })
}

impl<'a> Request<'a> {
    pub(super) fn parameters(&self, name: &'static str) -> impl Iterator<Item = String> {
        let query = self.head.target.splitn(2, |&byte| byte == b'?').nth(1).unwrap_or_default();
        form_urlencoded::parse(query)
            .filter(move |(it, _)| it == name)
            .map(|(_, value)| value.into_owned())
    }

    /// The `url` parameter, as a request would have it. Behind a terminator, `https` is the same page.
    pub(super) fn url(&self) -> Result<String, Reply> {
        let given = self.required("url")?;
        let given = given.trim().split('#').next().unwrap_or_default();
        Ok(match given.split_once("://").filter(|(scheme, _)| !scheme.contains('/')) {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => {
                format!("http://{rest}")
            }
            Some(_) => given.to_owned(),
            None => format!("http://{given}"),
        })
    }

    /// The position of the listener that the `listener` parameter names, or of the first.
    pub(super) fn listener_index(&self) -> Result<usize, Reply> {
        let Some(wanted) = self.parameters("listener").next() else { return Ok(0) };
        let addresses: Vec<String> =
            self.generation.listening.iter().map(ToString::to_string).collect();
        let index =
            addresses.iter().position(|it| *it == wanted || it.ends_with(&format!(":{wanted}")));
        index.ok_or_else(|| {
            Reply::bad_request(format!("no such listener; there are: {}", addresses.join(", ")))
        })
    }

    pub(super) fn listener(&self) -> Result<&'a Listener, Reply> {
        Ok(&self.generation.config.listeners[self.listener_index()?])
    }

    fn required(&self, name: &'static str) -> Result<String, Reply> {
        self.parameters(name).next().ok_or_else(|| Reply::bad_request(format!("add ?{name}=")))
    }

    fn allow(&self, methods: &[&str]) -> Result<(), Reply> {
        methods.contains(&self.head.method).then_some(()).ok_or_else(|| Reply {
            fields: format!("Allow: {}\r\n", methods.join(", ")),
            ..Reply::text("405 Method Not Allowed", format!("only {}", methods.join(" and ")))
        })
    }
}
