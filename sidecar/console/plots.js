// Plots of the differences between one reading of /metrics and the next.

import { $, el, render, svg } from "./dom.js";
import { duration, round } from "./time.js";

const shortestSpan = 60e3, longestSpan = 300e3;
// Readings further apart than this, as when the tab was hidden, leave a gap.
const longestStep = 15e3;

const points = [];
let previous = null;

// read takes the two metrics out of Prometheus text, summed over other labels.
function read(text) {
  const reading = { at: Date.now(), committed: 0, aborted: 0, buckets: new Map() };
  for (const [, name, labels, value] of text.matchAll(/^(tmd_transactions_total|tmd_commit_duration_seconds_bucket)\{(.*)\} (\S+)/gm)) {
    const { outcome, le } = Object.fromEntries([...labels.matchAll(/(\w+)="([^"]*)"/g)].map((m) => m.slice(1)));
    if (name === "tmd_transactions_total") {
      if (outcome === "committed" || outcome === "aborted") reading[outcome] += Number(value);
    } else {
      const bound = le === "+Inf" ? Infinity : le * 1000;
      reading.buckets.set(bound, (reading.buckets.get(bound) ?? 0) + Number(value));
    }
  }
  return reading;
}

// quantile interpolates within a bucket, as Prometheus does. The buckets are
// [upper bound, cumulative count], in order.
export function quantile(q, buckets) {
  const rank = q * (buckets.at(-1)?.[1] ?? 0);
  if (rank === 0) return null;
  const i = buckets.findIndex(([, count]) => count >= rank);
  const [low, below] = buckets[i - 1] ?? [0, 0], [high, upTo] = buckets[i];
  return high === Infinity ? low : low + ((high - low) * (rank - below)) / (upTo - below);
}

// between gives a point with no values where the node restarted or was not read.
function between(a, b) {
  const elapsed = b.at - a.at;
  const buckets = [...b.buckets].map(([bound, n]) => [bound, n - (a.buckets.get(bound) ?? 0)]).sort((x, y) => x[0] - y[0]);
  if (elapsed <= 0 || elapsed > longestStep || b.committed < a.committed || b.aborted < a.aborted || buckets.some(([, n]) => n < 0)) {
    return { at: b.at };
  }
  const rate = (outcome) => (1000 * (b[outcome] - a[outcome])) / elapsed;
  return { at: b.at, committed: rate("committed"), aborted: rate("aborted"), p50: quantile(0.5, buckets), p99: quantile(0.99, buckets) };
}

// addReading takes the text of /metrics, or null if it could not be had.
export function addReading(text) {
  const reading = text === null ? null : read(text);
  points.push(previous && reading ? between(previous, reading) : { at: Date.now() });
  previous = reading;
  while (points[0].at < Date.now() - longestSpan) points.shift();
  drawPlots();
}

// ceiling is a round number, with a round half, that is at least n.
function ceiling(n) {
  const power = 10 ** Math.floor(Math.log10(n));
  return power * [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= n);
}

function draw(parent, series, format) {
  const width = parent.clientWidth, height = 132, left = 56, right = width - 4, top = 8, bottom = height - 22;
  const end = points.at(-1)?.at ?? 0;
  const span = Math.max(1, Math.ceil((end - (points[0]?.at ?? 0)) / shortestSpan)) * shortestSpan;
  const most = ceiling(Math.max(1, ...points.flatMap((p) => series.map((name) => p[name] ?? 0))));
  const x = (at) => (right - ((right - left) * (end - at)) / span).toFixed(1);
  const y = (value) => (bottom - ((bottom - top) * value) / most).toFixed(1);
  const has = (p, name) => typeof p?.[name] === "number";
  // "h0" draws a point that has no neighbour as a dot.
  const path = (name) => points.map((p, i) =>
    (has(p, name) ? `${has(points[i - 1], name) ? "L" : "M"}${x(p.at)} ${y(p[name])}h0` : "")).join("");
  const latest = (name) => (has(points.at(-1), name) ? format(points.at(-1)[name]) : "–");

  render(parent,
    el("div", { class: "legend" }, series.map((name) => el("span", { class: name }, `${name} `, el("strong", {}, latest(name))))),
    svg("svg", { height, "aria-hidden": "true" },
      [0, most / 2, most].map((value) => [
        svg("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
        svg("text", { x: left - 8, y: y(value), dy: "0.35em", "text-anchor": "end" }, value ? format(value) : "0"),
      ]),
      svg("text", { x: left, y: height - 4 }, `${span / 60e3} min ago`),
      svg("text", { x: right, y: height - 4, "text-anchor": "end" }, "now"),
      series.toReversed().map((name) => svg("path", { class: name, d: path(name) }))));
}

export function drawPlots() {
  draw($("rate"), ["committed", "aborted"], round);
  draw($("latency"), ["p50", "p99"], duration);
}
