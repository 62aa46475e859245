//! Where a request would go, and why. Nothing is sent or counted.

use std::net::IpAddr;
use std::time::Instant;

use lbl5::http::RequestHead;
use lbl5::route::{Assessment, CacheSet, Criterion, Reason};
use lbl5::url::Url;

use super::explain_slices::explain_slices;
use super::{Reply, Request};
use crate::api::{Condition, Cost, Explanation, Standing};
use crate::config::{Action, Listener, Mode, OriginRef};
use crate::farm::CacheStatus;
use crate::generation::Generation;
use crate::proxy::{Keyed, Located, Route, location};
use crate::rules::{Answer, Subject};
use crate::telemetry::Side;

pub(super) fn explain(request: &Request<'_>) -> Result<Explanation, Reply> {
    let generation = request.generation;
    let Generation { config, pools, rules, listening, .. } = generation;
    let text = request.url()?;
    let (index, url) = request.target(&text)?;
    let listener = &config.listeners[index];
    let client = request.parameters("client").next().map_or(Ok(request.peer), |it| it.parse());
    let client = client.map_err(|_| Reply::bad_request("write the client as an IP address"))?;
    let method = request.parameters("method").next().unwrap_or("GET".into());
    let fields: String = request.parameters("header").map(|line| line + "\r\n").collect();
    let text = format!("{method} / HTTP/1.1\r\n{fields}\r\n");
    let head = RequestHead::parse(text.as_bytes(), config.limits.head());
    let head = head.ok().flatten().filter(|head| head.len == text.len());
    let head = &head.ok_or_else(|| {
        Reply::bad_request("write a method like GET, and each header like \"Name: value\"")
    })?;

    let has_sites =
        matches!(listener.mode, Mode::Reverse { .. } | Mode::Parent { forwards: false, .. });
    let located = has_sites.then(|| Located::find(config, listener, url)).transpose();
    let place = located.as_ref().ok().and_then(Option::as_ref);
    let url = place.map_or(url, |it| it.url);
    let mut explanation = Explanation {
        url: spelled(url),
        key: format!("{:?}", url.key()),
        listener: listening[index].to_string(),
        policy: <&str>::from(config.router.policy).into(),
        route: "switch".into(),
        site: place.and_then(|it| Some(it.site?.name().into())),
        ..Explanation::default()
    };
    if let Err(refusal) = located {
        let (status, text) = refusal.status_and_text();
        let why = format!("The switch answers {status}: {text}");
        return Ok(Explanation { reason: <&str>::from(refusal).into(), why, ..explanation });
    }
    let decision = rules.decide(config, Subject { listener, client, head, url, is_real: false });
    if let Some((position, answer)) = &decision.answer {
        let (reason, deed) = answer_in_words(generation, client, url, answer);
        let why = format!("Rule {} {deed}.", position + 1);
        return Ok(Explanation { reason: reason.into(), why, ..explanation });
    }

    let keyed = match listener.is_parent() {
        true => Err(Reason::Parent),
        false => Keyed::for_client(config, listener, head, url, &decision),
    };
    let bypass = keyed.as_ref().err().copied();
    let keyed = keyed.ok().flatten();
    let key_url = keyed.as_ref().map_or(url, |it| it.key_url(url));
    (explanation.url, explanation.key) = (spelled(key_url), format!("{:?}", key_url.key()));
    let route = Route::of(generation, Instant::now(), listener, url, key_url, &head.fields);
    match keyed.as_ref().and_then(|it| it.rule.slicing) {
        Some(slicing) => {
            explain_slices(generation, listener, key_url, &route, slicing, &mut explanation)
        }
        None => explain_route(generation, listener, head, &route, bypass, &mut explanation),
    }
    for &position in &decision.applied {
        let deed = action_in_words(&config.rules[position].action);
        explanation.why += &format!(" Rule {} {deed}.", position + 1);
    }
    let own_pool =
        place.and_then(|it| if let OriginRef::Pool(pool) = it.origin { Some(*pool) } else { None });
    if let Some(pool) = decision.pool.or(own_pool).map(|position| pools.get(position)) {
        explanation.origin = pool.next_origin().map(|origin| origin.address.to_string());
        explanation.pool = Some(pool.status());
    }
    Ok(explanation)
}

fn spelled(url: Url<'_>) -> String {
    let mut canonical = Vec::new();
    url.write_to(&mut canonical);
    String::from_utf8_lossy(&canonical).into_owned()
}

/// Also gives the reason that the access log would have.
fn answer_in_words(
    generation: &Generation,
    client: IpAddr,
    url: Url<'_>,
    answer: &Answer<'_>,
) -> (&'static str, String) {
    match answer {
        Answer::Deny(status) => ("denied", format!("denies it, with {status}")),
        Answer::TooFast(_) => ("rate_limited", "limits its rate".into()),
        Answer::Redirect(to, _) => {
            let location = location(generation, client, url, *to);
            ("redirect", format!("redirects it to {}", String::from_utf8_lossy(&location)))
        }
    }
}

fn action_in_words(action: &Action) -> &'static str {
    match action {
        Action::Cache(None) => "lets it be cached",
        Action::Cache(Some(_)) => "says how it is stored",
        Action::Bypass => "keeps it from the caches",
        Action::Allow => "exempts it from later denials and rate limits",
        Action::Deny { .. } => "denies it",
        Action::Redirect { .. } => "redirects it",
        Action::Headers { .. } => "edits its headers",
        Action::Pool(_) => "chooses its pool",
        Action::RateLimit { .. } => "limits its rate",
    }
}

fn explain_route(
    generation: &Generation,
    listener: &Listener,
    head: &RequestHead<'_>,
    route: &Route,
    bypass: Option<Reason>,
    explanation: &mut Explanation,
) {
    let Generation { config, farm, .. } = generation;
    let now = Instant::now();
    let class = Some(route.key).filter(|key| *key != route.own_key);
    let first_attempt = route.attempts(listener).next(now, route.key, generation);
    let excluded = first_attempt.map_or(CacheSet::default().complement(), |it| *it.excluded());
    let found = farm.explain(now, route.key, head.fields.get("range").is_some(), &excluded);
    let choice = found.choice.filter(|_| bypass.is_none());
    let reason = bypass.or(choice.map(|it| it.reason)).unwrap_or(route.origin_reason());
    let standing = |(index, (status, assessment))| {
        standing(status, assessment, exclusion(index, listener, route))
    };
    let caches = farm.status().into_iter().zip(found.caches).enumerate().map(standing);
    explanation.caches = caches.filter(|_| bypass.is_none()).collect();
    explanation.route = <&str>::from(Side::of(reason)).into();
    explanation.reason = <&str>::from(reason).into();
    explanation.cache = choice.map(|it| config.caches[it.index].name.clone());

    let mut why = match &explanation.cache {
        Some(name) => format!("It goes to cache {name}: {}.", in_words(reason)),
        None => format!("It goes straight to the origin: {}.", in_words(reason)),
    };
    if let Some(class) = class.filter(|_| choice.is_some()) {
        why += &format!(" By the origin's rules it is routed as the page with the key {class:?}.");
    }
    if config.any_queries() && choice.is_some_and(|it| !it.expects_hit) {
        why += " First the caches are asked by plain ICP, and one that has it would win.";
    }
    if listener.interception().is_some() && choice.is_some() {
        why += " That is, if the client has dialled an address of this host name.";
    }
    explanation.why = why;
}

/// Why the request cannot go to the cache at `index`, whatever its state.
fn exclusion(index: usize, listener: &Listener, route: &Route) -> Option<&'static str> {
    let reasons = [
        (Some(listener.excluded), "is not for this listener"),
        (route.leading_elsewhere, "has other origins than this listener's"),
        (route.unpurged, "may have a copy from before a write"),
    ];
    reasons.into_iter().find_map(|(caches, reason)| caches?.contains(index).then_some(reason))
}

fn standing(
    status: CacheStatus,
    assessment: Assessment,
    exclusion: Option<&'static str>,
) -> Standing {
    let Assessment { rank, placed, cost, lost_on, .. } = assessment;
    let verdict = match (lost_on, status.condition) {
        (None, _) => "wins",
        (Some(Criterion::Availability), Condition::Down) => "is down",
        (Some(Criterion::Availability), Condition::Ejected) => "is ejected",
        (Some(Criterion::Availability), Condition::Drained) => "is drained",
        (Some(Criterion::Holding), _) => {
            "lacks the object or has failed it, and the origin may be down"
        }
        (Some(Criterion::SlowStart), _) => "has just come back, and has its fill of misses",
        (Some(Criterion::Size), _) => {
            "would have to fetch a large file, or a range, that another holds"
        }
        (Some(Criterion::Sending), _) => "holds it too, but has more bytes to send",
        (Some(Criterion::Cost), _) => "would answer later",
        (Some(Criterion::Distance), _) => "is farther away",
        (Some(Criterion::Rank), _) => "is as quick, but ranks the object lower or lacks it",
        (Some(Criterion::Hash), _) => "is as good, but the hash prefers another",
        (Some(_), _) => exclusion.unwrap_or("is not available"),
    };
    Standing {
        name: status.name,
        state: status.condition,
        has_digest: status.digest.is_some(),
        rank: rank.map(|rank| rank.level()),
        placed,
        rtt_seconds: status.costs.rtt.as_secs_f64(),
        hit_cost_seconds: status.costs.hit.as_secs_f64(),
        queue: status.costs.queue,
        cost: cost.map(|cost| Cost {
            wait_seconds: cost.wait.as_secs_f64(),
            fetch_seconds: cost.fetch.as_secs_f64(),
            total_seconds: (cost.wait + cost.fetch).as_secs_f64(),
        }),
        lost_on: lost_on.map(|criterion| <&str>::from(criterion).into()),
        verdict: verdict.into(),
    }
}

fn in_words(reason: Reason) -> &'static str {
    match reason {
        Reason::Digest => "its digest has the object, and no other should answer clearly sooner",
        Reason::Placed => {
            "this switch lately sent the object there, and no other should answer clearly sooner"
        }
        Reason::Home => "it is the object's home by the hash",
        Reason::Cheaper => {
            "even with a miss, it should answer sooner than the object's home or holders"
        }
        Reason::Nearest => "it is the nearest",
        Reason::Method => "only GET and HEAD can be cached",
        Reason::Authorization => "it has credentials",
        Reason::Upgrade => "it offers another protocol",
        Reason::NoStore => "it says no-store",
        Reason::Body => "it has a body",
        Reason::OddTarget => "some caches refuse or alter such a URL",
        Reason::UnverifiedHost => {
            "its host is not in the listener's `hosts`, and the caches have other origins"
        }
        Reason::EventStream => "it asks for a stream of events",
        Reason::Purging => "it was lately written, and no live cache is yet rid of its old copy",
        Reason::Rule => "a [[rule]] says to bypass, or gives this key to other requests",
        Reason::NoCache => "no cache can take it",
        Reason::Parent => "it is a cache's miss",
        other => other.into(),
    }
}
