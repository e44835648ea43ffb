// The panel of the one transaction that the address names.

import { Refusal, get, pathOf } from "./api.js";
import { $, badge, el, lines, muted, note, render, say, table } from "./dom.js";
import { nodeOf, stateOf } from "./lists.js";
import { age, duration, parseTime, since } from "./time.js";
import { timeline } from "./timeline.js";

// shown is the status on display, which is what Resolve and Forget act on.
export let shown = null;

export const chosenID = () => new URLSearchParams(location.hash.slice(1)).get("id") || null;

export const isFinishing = (s) => s.state === "committing" || s.state === "aborting";

// A node resolves only its own branches, and only those have an XID.
const canResolve = (s) =>
  s.branches.some((b) => b.xid && (b.state === "stranger" || (b.state === "prepared" && s.state === "prepared"))) ||
  (isFinishing(s) && Boolean(s.role));

function clear(message) {
  shown = null;
  $("resolve").hidden = $("forget").hidden = $("more").hidden = true;
  render($("facts"), message);
  render($("timeline"));
}

// openTransaction empties the panel, so that no button acts on the one before.
export function openTransaction() {
  const id = chosenID();
  clear(note("Loading…"));
  say($("done"), "");
  $("transaction").hidden = id === null;
  $("transaction-id").textContent = id;
  if (id !== null) $("transaction-title").focus();
}

// loadTransaction gets, as a promise, what all nodes have in doubt.
export async function loadTransaction(inDoubt) {
  const id = chosenID();
  if (id === null) return;
  try {
    const status = await get(pathOf(id));
    const parts = (await inDoubt).filter((s) => s.id === id && s.node !== status.node);
    if (id === chosenID()) show(status, parts);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    if (id === chosenID()) clear(el("p", { class: "notice bad" }, error.message));
  }
}

function show(s, elsewhere) {
  shown = s;
  $("resolve").hidden = !canResolve(s);
  $("forget").hidden = !s.heuristic && !s.resolution;
  const facts = {
    Outcome: badge(s.outcome),
    State: stateOf(s),
    "As known to": [nodeOf(s), s.role && muted(` ${s.role}`)],
    Age: age(s),
    Label: s.label,
    "Waiting for": s.waiting_for.length > 0 && lines(s.waiting_for),
    Cause: s.cause,
    Resolution: s.resolution && [`${s.resolution.outcome}, ${since(s.resolution.at)} ago: `, el("bdi", {}, s.resolution.reason)],
    Damage: s.heuristic && lines(s.branches.filter((b) => b.state === "heuristic").map((b) => `${b.resource}: ${b.detail ?? b.state}`)),
    "Also in doubt on": elsewhere.length > 0 &&
      [lines(elsewhere.map((part) => [nodeOf(part), " ", stateOf(part)])), muted("Each node's console resolves and forgets its own part.")],
  };
  render($("facts"), el("dl", {}, Object.entries(facts).map(([name, value]) =>
    value && el("div", { "data-key": name }, el("dt", {}, name), el("dd", {}, value)))));
  render($("timeline"), timeline(s));

  const events = s.timeline ?? [];
  $("more").hidden = s.branches.length + events.length === 0;
  render($("branches"), s.branches.length > 0 && table(s.branches, (_, i) => i, {
    Branch: (b) => b.resource,
    State: (b) => badge(b.state),
    XID: (b) => el("code", {}, b.xid),
    Detail: (b) => b.detail,
  }));
  render($("events"), events.length > 0 && table(events, (_, i) => i, {
    After: (e) => duration(parseTime(e.at) - parseTime(events[0].at)),
    Of: (e) => e.branch ?? muted("transaction"),
    State: (e) => badge(e.state),
    At: (e) => el("code", {}, e.at),
  }));
}
