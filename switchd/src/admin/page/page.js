import { age, bytes, chart, count, element, flow, percent, table, time } from "./draw.js";

const REFRESH_MS = 1000;
const PATIENCE_MS = 4000;

const byId = (id) => document.getElementById(id);
const pill = (tone, text) => element("span", { class: `pill ${tone}` }, text);
const faint = (text) => element("span", { class: "faint" }, text);

async function ask(path) {
  const response = await fetch(`api/${path}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

function showVerdict([tone, text], alert) {
  byId("verdict").className = `pill ${tone}`;
  byId("verdict").textContent = text;
  document.title = `lbl5 · ${text}`;
  byId("alert").hidden = !alert;
  byId("alert").textContent = alert;
}

function verdict({ draining, caches, pools }) {
  const lost = pools.filter((pool) => pool.origins.every((origin) => origin.state !== "up"));
  const up = caches.filter((cache) => cache.state === "up").length;
  if (draining) return ["second", "draining"];
  if (lost.length) return ["third", `no origin up for ${lost.length > 1 ? `${lost.length} pools` : lost[0].name}`];
  if (!caches.length) return ["second", "no caches"];
  return [up === caches.length ? "good" : up ? "second" : "third", `${up} of ${caches.length} caches up`];
}

function showFigures({ recent, connections }) {
  const figure = ([name, value, tone = ""]) => element("div", { class: `figure ${tone}` }, faint(name), element("b", {}, value));
  const figures = [
    ["Requests a second", count(recent.to_caches_per_second + recent.to_origin_per_second)],
    ["Hit ratio", percent(recent.hit_ratio)],
    ["Median first byte", time(recent.median_seconds)],
    ["p99 first byte", time(recent.p99_seconds)],
    ["Errors a second", count(recent.errors_per_second), recent.errors_per_second ? "third" : ""],
    ["Bodies a second", bytes(recent.bytes_per_second)],
    ["Connections", count(connections)],
  ];
  byId("figures").replaceChildren(...figures.map(figure));
}

function showReasons({ reasons }) {
  const total = reasons.reduce((sum, it) => sum + it.requests_per_second, 0);
  const rows = reasons.flatMap(({ route, reason, requests_per_second: rate }) => {
    const [filled, share] = [element("div"), rate / (total || 1)];
    filled.style.width = percent(share);
    const bar = element("div", { class: `bar ${route === "cache" ? "first" : "second"}` }, filled);
    return [element("span", {}, `${reason} `, faint(`→ ${route}`)), bar, element("span", {}, percent(share))];
  });
  byId("reasons").replaceChildren(...(rows.length ? rows : [faint("No requests yet.")]));
}

function digestOf({ digest, reports, workload }) {
  if (digest) return `${count(digest.objects)} objects, ${bytes(digest.bytes)}, ${age(digest.age_seconds)} old`;
  return faint(reports === "lb-l5" && workload == null ? "reporter silent" : "none");
}

function showCaches({ caches }) {
  const headings = ["Cache", "State", "Requests/s", "Hit ratio", "In flight", "Workload", "RTT", "Hit", "Miss", "Digest right", "Digest"];
  const row = (cache) => [
    element("span", {}, cache.name, element("small", {}, cache.address)),
    element("span", {}, pill(cache.state, cache.state), element("small", {}, cache.problem ?? "")),
    count(cache.requests_per_second),
    percent(cache.hit_ratio),
    count(cache.in_flight),
    percent(cache.workload),
    ...[cache.rtt_seconds, cache.hit_cost_seconds, cache.miss_cost_seconds].map(time),
    percent(cache.digest?.accuracy),
    digestOf(cache),
  ];
  table(byId("caches"), headings, caches.map(row));
}

/** A card with no rows is left out. */
function showCard(id, headings, rows) {
  byId(id).closest("section").hidden = !rows.length;
  table(byId(id), headings, rows);
}

function showOrigins({ pools }) {
  const row = (pool, origin) => [
    element("span", {}, origin.address, element("small", {}, `${origin.backup ? "backup " : ""}for ${pool.name}`)),
    element("span", {}, pill(origin.state, origin.state), element("small", {}, origin.problem ?? "")),
    ...[origin.in_flight, origin.requests, origin.failures].map(count),
  ];
  const rows = pools.flatMap((pool) => pool.origins.map((origin) => row(pool, origin)));
  showCard("origins", ["Origin", "State", "In flight", "Requests", "Failures"], rows);
}

function validity({ expires, expiring }) {
  if (expires == null) return pill("second", "not issued yet");
  const left = expires - Date.now() / 1000;
  return left < 0 ? pill("third", "expired") : pill(expiring ? "second" : "good", `${age(left)} left`);
}

function showCertificates({ certificates }) {
  const row = (it) => [it.name, element("span", {}, validity(it), element("small", {}, it.problem ?? "")), it.acme ? "ACME" : "file"];
  showCard("certificates", ["Certificate", "State", "From"], certificates.map(row));
}

/** With none chosen, the switch takes the first listener for the URL's scheme. */
function offerListeners({ listeners }) {
  const [select, addresses] = [byId("listener"), ["", ...listeners.map((it) => it.address)]];
  select.hidden = listeners.length < 2;
  if (String(addresses) !== String([...select.options].map((option) => option.value))) {
    select.replaceChildren(...addresses.map((value) => element("option", { value }, value || "any listener")));
  }
}

function show(status, history) {
  const listeners = status.listeners.map(({ address, mode, tls }) => `${mode}${tls ? " with TLS" : ""} on ${address}`);
  const about = [...listeners, `policy ${status.policy}`, `up ${age(status.uptime_seconds)}`, `version ${status.version}`];
  byId("about").textContent = about.join(" · ");
  showVerdict(verdict(status), status.reload_error && `The last reload was refused: ${status.reload_error}`);
  [showFigures, showReasons, showCaches, showOrigins, showCertificates, offerListeners].forEach((part) => part(status));
  flow(byId("flow"), status);
  const rates = { first: "to_caches_per_second", second: "to_origin_per_second", third: "errors_per_second" };
  chart(byId("traffic"), history, rates, count);
  chart(byId("hits"), history, { good: "hit_ratio" }, percent, 1);
  chart(byId("latency"), history, { first: "median_seconds", second: "p99_seconds" }, time);
}

async function refresh() {
  const answers = await Promise.all([ask("status"), ask("history")]).catch(() => null);
  setTimeout(refresh, REFRESH_MS);
  document.body.classList.toggle("stale", !answers);
  if (answers) show(...answers);
  else showVerdict(["third", "not answering"], "The switch does not answer. These are the last figures that it gave.");
}

function holding({ rank, placed, has_digest: hasDigest }) {
  if (rank != null) return `in its digest, rank ${rank}`;
  return placed ? "lately sent there" : faint(hasDigest ? "not in its digest" : "no digest");
}

/** The question is kept in the address, so that it can be passed on as a link. */
async function explain() {
  const question = new URLSearchParams(location.hash.slice(1));
  if (!question.has("url")) return;
  byId("url").value = question.get("url");
  const answer = await ask(`explain?${question}`).catch((error) => ({ why: error.message, caches: [] }));
  const origin = answer.pool ? ` Its pool is ${answer.pool.name}, where the next request goes to ${answer.origin}.` : "";
  byId("why").replaceChildren(element("b", {}, answer.url ?? ""), " ", answer.why, origin);
  const row = (cache) => [
    cache.name,
    holding(cache),
    time(cache.rtt_seconds),
    time(cache.hit_cost_seconds),
    count(cache.queue),
    ...[cache.cost?.wait_seconds, cache.cost?.fetch_seconds, cache.cost?.total_seconds].map(time),
    cache.lost_on ? cache.verdict : pill("good", cache.verdict),
  ];
  const share = ({ cache, slices, listed, placed, first }) =>
    [cache ?? "origin", ...[slices, listed, placed].map(count), first.join(", ") + (slices > first.length ? ", …" : "")];
  if (answer.slices?.length) table(byId("standings"), ["Cache", "Slices", "In digest", "Lately sent", "Numbers"], answer.slices.map(share));
  else table(byId("standings"), ["Cache", "Object", "RTT", "Hit", "Queue", "Wait", "Fetch", "Cost", "Verdict"], answer.caches.map(row));
}

byId("ask").addEventListener("submit", (event) => {
  event.preventDefault();
  const listener = byId("listener").value ? { listener: byId("listener").value } : {};
  history.replaceState(null, "", `#${new URLSearchParams({ url: byId("url").value, ...listener })}`);
  explain();
});
addEventListener("hashchange", explain);
refresh();
explain();
