// Elements, units and charts. Text is only ever added as text nodes.

const SVG_TAGS = ["line", "path", "rect", "text"];
const MOST_CACHES_IN_THE_FLOW = 10;
const LABEL_WIDTH = 60;

export function element(tag, attributes = {}, ...children) {
  const made = SVG_TAGS.includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...children);
  return made;
}

const orDash = (format) => (value) => (value == null ? "–" : format(value));
const digits = (value) => Number(value.toPrecision(3)).toLocaleString("en");

function scaled(value, units) {
  const step = Math.min(units.length - 1, Math.max(0, Math.floor(Math.log10(value) / 3)));
  return digits(value / 1000 ** step) + units[step];
}

export const count = orDash((value) => scaled(Math.round(value * 10) / 10, ["", "k", "M", "G"]));
export const bytes = orDash((value) => scaled(value, [" B", " kB", " MB", " GB"]));
export const percent = orDash((share) => `${Math.round(share * 1000) / 10}%`);
export const time = orDash((seconds) => scaled(Math.round(seconds * 1e5) / 100, [" ms", " s"]));

export function age(seconds) {
  const [unit, length] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, it]) => seconds >= 2 * it) ?? ["s", 1];
  return `${Math.floor(seconds / length)} ${unit}`;
}

export function table(target, headings, rows) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  target.replaceChildren(...(rows.length ? [row("th", headings)] : []), ...rows.map((cells) => row("td", cells)));
}

/** `series` maps a colour's class to the field of a point that it shows. */
export function chart(svg, points, series, format, fixedTop) {
  const [left, right, top, bottom] = [52, svg.clientWidth - 4, 8, svg.clientHeight - 20];
  const most = Math.max(...points.flatMap((point) => Object.values(series).map((field) => point[field])), 0) || 1;
  const magnitude = 10 ** Math.floor(Math.log10(most));
  const ceiling = fixedTop ?? [1, 2, 4, 6, 8, 10].find((step) => step * magnitude >= most) * magnitude;
  const minutes = Math.min(10, Math.max(1, Math.round((points[0]?.seconds_ago ?? 0) / 60 + 0.4)));
  const x = (point) => Math.max(left, right - ((right - left) * point.seconds_ago) / (minutes * 60));
  const y = (value) => bottom - ((bottom - top) * value) / ceiling;
  const rules = [0, ceiling / 2, ceiling].flatMap((value) => [
    element("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
    element("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, format(value)),
  ]);
  const lines = Object.entries(series).reverse().map(([tone, field]) => {
    const step = (point, index) =>
      point[field] == null ? "" : `${points[index - 1]?.[field] == null ? "M" : "L"}${x(point)} ${y(point[field])}h0`;
    return element("path", { class: `series ${tone}`, d: points.map(step).join("") });
  });
  svg.replaceChildren(
    ...rules,
    ...lines,
    element("text", { x: left, y: bottom + 16 }, `${minutes} min ago`),
    element("text", { x: right, y: bottom + 16, "text-anchor": "end" }, "now"),
  );
}

/** Each way from the clients, with the part of its rate that ends as hits and at the origin. */
function ways({ caches, recent }) {
  const ofCache = ({ name, state, requests_per_second: rate, hit_ratio: ratio }) =>
    ({ name, tone: state === "up" ? "first" : state, rate, hits: rate * (ratio ?? 0), origin: rate * (1 - (ratio ?? 1)) });
  const all = caches.map(ofCache);
  if (all.length > MOST_CACHES_IN_THE_FLOW) {
    const rest = all.sort((a, b) => b.rate - a.rate).splice(MOST_CACHES_IN_THE_FLOW - 1);
    const sum = (field) => rest.reduce((total, way) => total + way[field], 0);
    all.push({ name: `${rest.length} more`, tone: "first", rate: sum("rate"), hits: sum("hits"), origin: sum("origin") });
  }
  const direct = recent.to_origin_per_second;
  return [...all, { name: "bypass", tone: "second", rate: direct, hits: 0, origin: direct }];
}

export function flow(svg, status) {
  const [all, gap, thickness, nodeWidth] = [ways(status), 26, 130, 8];
  const sum = (field) => all.reduce((total, way) => total + way[field], 0);
  const size = (rate) => (rate * thickness) / (sum("rate") || 1);
  const height = thickness + gap * (all.length + 1);
  const [left, middle, right] = [LABEL_WIDTH, svg.clientWidth / 2, svg.clientWidth - LABEL_WIDTH - nodeWidth];
  const [bands, nodes] = [[], []];
  const band = (tone, rate, [x1, y1], [x2, y2]) => {
    const [from, to, bend] = [y1 + size(rate) / 2, y2 + size(rate) / 2, (x1 + x2) / 2];
    const d = `M${x1 + nodeWidth} ${from}C${bend} ${from} ${bend} ${to} ${x2} ${to}`;
    bands.push(element("path", { class: `band ${tone}`, "stroke-width": size(rate), d }));
  };
  const node = (tone, rate, x, y) =>
    nodes.push(element("rect", { class: `node ${tone}`, x, y, width: nodeWidth, height: Math.max(2, size(rate)), rx: 2 }));
  const label = (text, x, y, anchor) => nodes.push(element("text", { x, y, "text-anchor": anchor }, text));
  const end = (name, tone, rate, x, y) => {
    const [textAt, anchor] = x === left ? [x - 8, "end"] : [x + nodeWidth + 8, "start"];
    node(tone, rate, x, y);
    [name, count(rate)].forEach((text, line) => label(text, textAt, y + size(rate) / 2 - 3 + 16 * line, anchor));
  };

  const next = { clients: (height - thickness) / 2, way: gap, hits: gap, origin: height - gap - size(sum("origin")) };
  end("clients", "first", sum("rate"), left, next.clients);
  end("hits", "good", sum("hits"), right, next.hits);
  end("origin", "second", sum("origin"), right, next.origin);
  for (const { name, tone, rate, hits, origin } of all) {
    band(tone, rate, [left, next.clients], [middle, next.way]);
    band("good", hits, [middle, next.way], [right, next.hits]);
    band("second", origin, [middle, next.way + size(hits)], [right, next.origin]);
    node(tone, rate, middle, next.way);
    label(`${name} · ${count(rate)}`, middle + nodeWidth / 2, next.way - 5, "middle");
    next.clients += size(rate);
    next.way += size(rate) + gap;
    next.hits += size(hits);
    next.origin += size(origin);
  }
  svg.setAttribute("height", height);
  svg.replaceChildren(...bands, ...nodes);
}
