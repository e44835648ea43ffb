// The tables of nodes, transactions and lock waits.

import { $, badge, el, lines, muted, note, render, table, unanswered } from "./dom.js";
import { age, since } from "./time.js";

export const hashOf = (id) => `#${new URLSearchParams({ id })}`;
export const keyOf = (s) => `${s.node} ${s.id}`;
export const nodeOf = (s) => [s.node, s.stand_in && muted(` via ${s.stand_in}`)];
export const stateOf = (s) => [s.state !== "done" || !s.heuristic ? badge(s.state) : "", s.heuristic && badge("heuristic")];
export const branchesOf = (s) => lines(s.branches.map((b) => [el("bdi", {}, b.resource), " ", muted(b.state)]));

// IDs from one node differ only at the end.
const link = (id) =>
  el("a", { href: hashOf(id), title: id, class: "id" }, id.length > 24 ? `${id.slice(0, 7)}…${id.slice(-11)}` : id);

const named = (id, label) => [link(id), label && el("div", {}, label)];

const count = (n, tone) => (n > 0 ? badge(String(n), tone) : muted("0"));

function resourcesOf(node) {
  const all = node.resources ?? [];
  return [
    all.map((r) => (r.healthy ? badge(r.name, "good") : badge(`${r.name}: failing`, "bad"))),
    all.map((r) => r.error && el("div", { class: "fault" }, `${r.name}: ${r.error}`)),
  ];
}

export function showNodes(nodes) {
  const ifUp = (cell) => (n) => n.answered && cell(n);
  render($("nodes"), table(nodes, (n) => n.name, {
    Node: (n) => [
      el("strong", {}, n.name), n.self && muted(" this node"),
      n.stands_in_for && el("div", { class: "muted" }, `stands in for ${n.stands_in_for.join(", ")}`),
    ],
    Status: (n) => (n.answered
      ? [badge("up"), muted(since(n.started))]
      : [badge("silent"), n.last_seen && muted(`last heard ${since(n.last_seen)} ago`)]),
    Resources: resourcesOf,
    Journal: (n) => n.journal,
    Open: ifUp((n) => String(n.open)),
    "In doubt": ifUp((n) => [count(n.in_doubt, "warn"), n.oldest_in_doubt && muted(since(n.oldest_in_doubt))]),
    Heuristic: ifUp((n) => count(n.heuristic, "bad")),
    Strangers: ifUp((n) => count(n.strangers, "bad")),
  }));
}

export function showTransactions(parent, page, none) {
  const rows = table(page.transactions, keyOf, {
    Transaction: (s) => named(s.id, s.label),
    Node: (s) => [nodeOf(s), el("div", { class: "muted" }, s.role)],
    State: stateOf,
    Age: age,
    Branches: branchesOf,
    "Waiting for": (s) => lines(s.waiting_for),
  });
  render(parent,
    page.transactions.length > 0 ? rows : !page.next && note(none),
    page.next && note("There are more: only the oldest are fetched. The commands tmd indoubt and tmd list show all."),
    unanswered(page.unanswered));
}

const maxWaits = 100;

// showLocks looks among the live transactions for the waiters' labels.
export function showLocks(locks, live) {
  const waits = locks.waits ?? [];
  const partsOf = (id) => locks.holders.filter((s) => s.id === id);
  // A session that is not tmd's goes by its store's name for it.
  const party = (id) => (/^[tr]1(-[0-9a-v]+){4}$/.test(id) || partsOf(id).length > 0
    ? named(id, [...locks.holders, ...live].find((s) => s.id === id && s.label)?.label)
    : id);
  const rows = table(waits.slice(0, maxWaits), (w) => `${w.node} ${w.waiter} ${w.holder}`, {
    Waiter: (w) => party(w.waiter),
    Resource: (w) => `${w.node}/${w.resource}`,
    Lock: (w) => w.lock,
    Holder: (w) => party(w.holder),
    "Holder's state": (w) => lines(partsOf(w.holder).map((s) =>
      [stateOf(s), "on ", nodeOf(s), s.waiting_for.length > 0 && muted(`, waiting for ${s.waiting_for.join("; ")}`)])),
  });
  render($("locks"),
    waits.length > 0 ? rows : note("No waits are reported."),
    waits.length > maxWaits && note(`There are ${waits.length - maxWaits} more. The command tmd locks shows all.`),
    unanswered(locks.unanswered));
}
