// Calls to the node, and the tokens that they need. Paths are relative, so that
// the console works behind a proxy that adds a prefix.

import { $ } from "./dom.js";

// Unreachable is a call that got no answer from tmd. It may have had its effect.
export class Unreachable extends Error {}

// NoToken is a call for which the operator gave no token.
export class NoToken extends Error {}

// Refusal is tmd's own error, with the rest of its reply.
export class Refusal extends Error {
  constructor(reply) {
    super(reply.error.message);
    this.reply = reply;
  }
}

const reader = { key: "tmd.token", title: "This node needs a token", label: "Token or admin token", wait: 10e3 };
const admin = { key: "tmd.admin_token", title: "This needs the admin token", label: "Admin token", wait: 60e3 };

// The two are kept apart, so that a mistyped admin token does not stop the polls.
// Either may do for both: the admin token reads, and a node need not have one.
const tokenOf = (role) =>
  sessionStorage.getItem(role.key) ?? sessionStorage.getItem(reader.key) ?? sessionStorage.getItem(admin.key);

// declined stops the polls from asking again and again.
let declined = false;
let asking = null;

export const hasToken = () => tokenOf(reader) !== null;
export const askAgain = () => { declined = false; };

export function signOut() {
  for (const role of [reader, admin]) sessionStorage.removeItem(role.key);
  location.reload();
}

// ask settles when the dialog closes. Calls that are refused together share it.
function ask(role) {
  const dialog = $("token-dialog"), input = $("token");
  return (asking ??= new Promise((resolve, reject) => {
    $("token-title").textContent = role.title;
    $("token-label").textContent = role.label;
    $("token-refused").hidden = sessionStorage.getItem(role.key) === null;
    sessionStorage.removeItem(role.key);
    let given = false;
    dialog.querySelector("form").onsubmit = (event) => {
      event.preventDefault();
      sessionStorage.setItem(role.key, input.value.trim());
      given = true;
      dialog.close();
    };
    dialog.onclose = () => {
      input.value = "";
      asking = null;
      declined ||= !given && role === reader;
      if (given) resolve();
      else reject(new NoToken("No token was given, so nothing was done."));
    };
    dialog.showModal();
  }));
}

async function send(path, body, token, wait) {
  // A header holds bytes, and the node compares them with a token in UTF-8.
  const headers = token === null ? {} : { Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}` };
  if (body) headers["Content-Type"] = "application/json";
  try {
    const response = await fetch(path, {
      method: body ? "POST" : "GET", body: body && JSON.stringify(body),
      headers, cache: "no-store", signal: AbortSignal.timeout(wait),
    });
    return { status: response.status, text: await response.text() };
  } catch (error) {
    throw new Unreachable(error.name === "TimeoutError" ? `no answer in ${wait / 1000} s` : "the connection failed");
  }
}

function parse(text) {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}

async function call(role, path, body) {
  for (;;) {
    if (declined && role === reader) throw new NoToken("This node needs a token.");
    const token = tokenOf(role);
    const { status, text } = await send(path, body, token, role.wait);
    if (status === 200) return text;
    if (status !== 401) {
      const reply = parse(text);
      throw reply?.error?.message ? new Refusal(reply) : new Unreachable(`something else answered, with status ${status}`);
    }
    // A late refusal says nothing of a token that was given meanwhile.
    if (token === tokenOf(role) && !(declined && role === reader)) await ask(role);
  }
}

function json(text) {
  const reply = parse(text);
  if (!reply) throw new Unreachable("something else answered, and not in JSON");
  return reply;
}

export const getText = (path) => call(reader, path);
export const get = (path) => call(reader, path).then(json);
export const post = (path, body) => call(admin, path, body).then(json);
export const pathOf = (id) => `v1/transactions/${encodeURIComponent(id)}`;
