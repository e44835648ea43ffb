// A transaction and its branches, each as a lane of states.

import { el, note, toneOf } from "./dom.js";
import { clock, duration, now, parseTime } from "./time.js";

const final = new Set(["done", "committed", "aborted", "unknown", "heuristic", "unverified"]);

// scale places each moment, in percent. A prepare takes a millisecond and doubt
// may take days, so a step's width goes by the logarithm of its length.
function scale(moments) {
  const sorted = [...new Set(moments)].sort((a, b) => a - b);
  let total = 0;
  const offsets = sorted.map((at, i) => (total += i === 0 ? 0 : 1 + Math.log10(1 + at - sorted[i - 1])));
  return new Map(sorted.map((at, i) => [at, (100 * offsets[i]) / (total || 1)]));
}

export function timeline(status) {
  const events = (status.timeline ?? []).map((e) => ({ ...e, at: parseTime(e.at) }));
  if (events.length === 0) return note("This node has no timeline of the transaction.");
  const start = events[0].at, last = events.at(-1).at;
  const ended = events.some((e) => !e.branch && e.state === "done");
  const end = ended ? last : Math.max(now(), last + 1);
  const place = scale([...events.map((e) => e.at), end]);

  const lanes = new Map([["", []]]);
  for (const e of events) lanes.set(e.branch ?? "", [...(lanes.get(e.branch ?? "") ?? []), e]);

  const step = (e, next) => {
    const until = next?.at ?? end;
    if (until === e.at || (!next && final.has(e.state))) return null;
    const text = `${e.state} ${duration(until - e.at)}`;
    const style = `left: ${place.get(e.at)}%; width: ${place.get(until) - place.get(e.at)}%`;
    return el("span", { class: `step ${toneOf(e.state)}`, style, title: text }, text);
  };
  const lane = ([name, own]) => el("div", { class: "lane", "data-key": name },
    el("span", { class: name ? "name" : "name muted" }, name || "transaction"),
    el("div", { class: "track" }, own.map((e, i) => step(e, own[i + 1]))),
    el("span", { class: "muted" }, final.has(own.at(-1)?.state) && own.at(-1).state));

  return el("div", { class: "lanes", role: "group", "aria-label": "Timeline" },
    [...lanes].map(lane),
    el("div", { class: "lane axis muted" },
      el("span", {}),
      el("div", {}, el("span", {}, clock(start)), el("span", {}, "not to scale"), el("span", {}, `+${duration(end - start)}`))));
}
