// Building blocks of the page. Strings become text nodes, and never markup.

export const $ = (id) => document.getElementById(id);

// Conditional children are written as `test && child`, so falsy ones are dropped.
const nodesOf = (children) =>
  children.flat(Infinity).filter(Boolean).map((c) => (c instanceof Node ? c : document.createTextNode(c)));

function set(element, name, value) {
  if (name === "style") element.style.cssText = value; // the policy forbids the attribute
  else element.setAttribute(name, value);
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) set(element, name, value);
  element.append(...nodesOf(children));
  return element;
}

export const el = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// render gives parent these children. It changes what is there in place, so that
// focus and selected text outlast a poll. Rows are told apart by data-key.
export function render(parent, ...children) {
  const fresh = nodesOf(children);
  const keyOf = (node) => node.dataset?.key;
  const keys = new Set(fresh.map(keyOf));
  for (const old of [...parent.childNodes]) {
    if (keyOf(old) !== undefined && !keys.has(keyOf(old))) old.remove();
  }
  fresh.forEach((node, i) => {
    const old = parent.childNodes[i];
    if (old?.nodeName !== node.nodeName || keyOf(old) !== keyOf(node)) {
      parent.insertBefore(node, old ?? null);
    } else if (node instanceof Text) {
      if (old.data !== node.data) old.data = node.data;
    } else if (!old.isEqualNode(node)) {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) set(old, name, value);
      render(old, [...node.childNodes]);
    }
  });
  while (parent.childNodes.length > fresh.length) parent.lastChild.remove();
}

// say shows a message in an element, or hides the element if there is none.
export function say(element, message) {
  render(element, message);
  element.hidden = !message;
}

// table takes columns as {heading: row => cell}.
export function table(rows, keyOf, columns) {
  const all = Object.entries(columns);
  return el("table", {},
    el("thead", {}, el("tr", {}, all.map(([name]) => el("th", { scope: "col" }, name)))),
    el("tbody", {}, rows.map((row, i) =>
      el("tr", { "data-key": keyOf(row, i) },
        all.map(([name, cell]) => el("td", { "data-column": name }, el("div", {}, cell(row))))))));
}

const tones = new Map(Object.entries({
  good: ["committed", "up"],
  busy: ["active", "preparing", "forcing", "committing"],
  warn: ["prepared", "aborting", "resolved", "unverified", "unknown"],
  bad: ["heuristic", "stranger", "silent"],
}).flatMap(([tone, states]) => states.map((state) => [state, tone])));

// The set of states is open, so any other is plain.
export const toneOf = (state) => tones.get(state) ?? "plain";

export const badge = (text, tone = toneOf(text)) => el("span", { class: `badge ${tone}` }, text);
export const muted = (...text) => el("span", { class: "muted" }, text);
export const note = (text) => el("p", { class: "muted" }, text);
export const lines = (items) => items.map((item) => el("div", {}, item));

export const unanswered = (names) =>
  names?.length > 0 && el("p", { class: "notice warn" }, `No answer from ${names.join(", ")}: what is held there is not shown.`);
