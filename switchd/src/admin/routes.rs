use std::time::Instant;

use lbl5::url::{Scheme, Url};

use super::guard::may_change;
use super::{Reply, Request, TEXT, explain, gauges, status};
use crate::api::{CONFIG_FIELD, Drain};
use crate::generation::{Generation, UpgradeMessage};
use crate::proxy::Located;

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
    match gauges::read(generation).and_then(|it| generation.metrics.render(it)) {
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
    let (index, url) = request.target(&text)?;
    let config = &request.generation.config;
    // A cache may still have pages of a site that has left the config.
    let url = Located::find(config, &config.listeners[index], url).map_or(url, |it| it.url);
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

fn parse_url(text: &str) -> Result<Url<'_>, Reply> {
    let url = Url::parse_any_scheme(text.as_bytes())
        .filter(|_| !text.contains(|it: char| it <= ' ' || it == '\x7f'));
    url.ok_or_else(|| {
        Reply::bad_request(
            "that is no URL; write it like http://example.com/page, with any space as %20",
        )
    })
}

impl Request<'_> {
    pub(super) fn parameters(&self, name: &'static str) -> impl Iterator<Item = String> {
        let query = self.head.target.splitn(2, |&byte| byte == b'?').nth(1).unwrap_or_default();
        form_urlencoded::parse(query)
            .filter(move |(it, _)| it == name)
            .map(|(_, value)| value.into_owned())
    }

    /// The `url` parameter, as a request would have it. With no scheme it gets its listener's.
    pub(super) fn url(&self) -> Result<String, Reply> {
        let given = self.required("url")?;
        let given = given.trim().split('#').next().unwrap_or_default();
        if given.split_once("://").is_some_and(|(scheme, _)| !scheme.contains('/')) {
            return Ok(given.to_owned());
        }
        let listener = &self.generation.config.listeners[self.listener_index(Scheme::Https)?];
        Ok(format!("{}://{given}", listener.scheme().as_str()))
    }

    /// The position of the listener that is meant, and the URL that `text` is there.
    pub(super) fn target<'t>(&self, text: &'t str) -> Result<(usize, Url<'t>), Reply> {
        let url = parse_url(text)?;
        // Behind a terminator that the config knows nothing of, `https` is the same page.
        let url =
            if self.generation.config.sends_keys { url } else { url.with_scheme(Scheme::Http) };
        Ok((self.listener_index(url.scheme())?, url))
    }

    /// The listener that the `listener` parameter names, or else the first that suits the scheme.
    fn listener_index(&self, scheme: Scheme) -> Result<usize, Reply> {
        let Generation { config, listening, .. } = self.generation;
        let Some(wanted) = self.parameters("listener").next() else {
            let listeners = config.listeners.iter().enumerate();
            let best = listeners.min_by_key(|(_, it)| (it.is_parent(), it.scheme() != scheme));
            return Ok(best.map_or(0, |(index, _)| index));
        };
        let addresses: Vec<String> = listening.iter().map(ToString::to_string).collect();
        let index =
            addresses.iter().position(|it| *it == wanted || it.ends_with(&format!(":{wanted}")));
        index.ok_or_else(|| {
            Reply::bad_request(format!("no such listener; there are: {}", addresses.join(", ")))
        })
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
