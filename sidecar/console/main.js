// Polls the node, and wires the page together.

import { NoToken, Unreachable, askAgain, get, getText, hasToken, signOut } from "./api.js";
import { forget, resolve } from "./decide.js";
import { $, render, say } from "./dom.js";
import { hashOf, keyOf, showLocks, showNodes, showTransactions } from "./lists.js";
import { addReading, drawPlots } from "./plots.js";
import { clock, setClock } from "./time.js";
import { loadTransaction, openTransaction, shown } from "./transaction.js";

const pageSize = 100;

// failures has the last error of each poll that is failing.
const failures = new Map();
let updated = null, self = "";

function showHealth() {
  const [error] = failures.values();
  const stale = updated ? ` What you see is from ${clock(updated)}.` : "";
  let text = "";
  if (error instanceof NoToken) text = `This node needs a token.${stale}`;
  else if (error instanceof Unreachable) text = `tmd is unreachable: ${error.message}.${stale} The console keeps trying.`;
  else if (error) text = `The console cannot update: ${error.message}.${stale}`;
  render($("trouble-text"), text);
  $("trouble").hidden = !error;
  $("sign-in").hidden = !(error instanceof NoToken);
  $("sign-out").hidden = !hasToken();
  document.body.classList.toggle("stale", Boolean(error));
  $("updated").textContent = updated ? `Updated ${clock(updated)}` : "Not connected";
  document.title = [error && "Not updating", self, "tmd"].filter(Boolean).join(" · ");
}

// poll runs load again and again while the tab is visible, never twice at once.
// It returns a function that brings the next run forward.
function poll(load, pause) {
  let timer, running = false, again = false;
  async function run() {
    clearTimeout(timer);
    again = running;
    if (running || document.hidden) return;
    running = true;
    try {
      await load();
      failures.delete(load);
    } catch (error) {
      failures.set(load, error);
    }
    running = false;
    timer = setTimeout(run, again ? 0 : pause);
    showHealth();
  }
  document.addEventListener("visibilitychange", run);
  run();
  return run;
}

async function loadMetrics() {
  let text = null;
  try {
    text = await getText("metrics");
  } finally {
    addReading(text);
  }
}

async function loadLists() {
  // Every commit is in doubt for a moment, which would keep a busy node's list in motion.
  const asked = get(`v1/indoubt?all_nodes=true&older_than=1s&limit=${pageSize}`);
  const [{ nodes }, doubt, live, locks] = await Promise.all([
    get("v1/nodes"), asked, get(`v1/transactions?limit=${pageSize}`), get("v1/locks"),
    loadTransaction(asked.then((page) => page.transactions, () => [])),
  ]);
  const own = nodes.find((n) => n.self);
  setClock(own.last_seen);
  render($("self"), (self = own.name));
  showNodes(nodes);
  showTransactions($("doubt"), doubt, doubt.unanswered ? "Nothing is in doubt on the nodes that answered." : "Nothing is in doubt.");
  const doubtful = new Set(doubt.transactions.map(keyOf));
  live.transactions = live.transactions.filter((s) => !doubtful.has(keyOf(s)));
  showTransactions($("live"), live, "None at this moment.");
  showLocks(locks, live.transactions);
  updated = Date.now();
}

openTransaction();
new ResizeObserver(() => requestAnimationFrame(drawPlots)).observe($("rate"));

// The lists cost a question to every node, and the metrics do not.
const refreshLists = poll(loadLists, 5000), refreshMetrics = poll(loadMetrics, 2000);

function refresh() {
  askAgain();
  refreshLists();
  if (failures.has(loadMetrics)) refreshMetrics(); // else an even pace gives even points
}

function report(message, succeeded) {
  $("done").className = `notice ${succeeded ? "good" : "bad"}`;
  say($("done"), message);
  $("transaction-title").focus();
  refreshLists();
}

function closeTransaction() {
  const from = [...document.links].find((a) => a.hash === location.hash);
  location.hash = "";
  (from ?? $("find-id")).focus();
}

addEventListener("hashchange", () => {
  openTransaction();
  refreshLists();
});
$("refresh").onclick = $("sign-in").onclick = refresh;
$("sign-out").onclick = signOut;
$("resolve").onclick = () => resolve(shown, report);
$("forget").onclick = () => forget(shown, report);
$("close").onclick = closeTransaction;
$("transaction").onkeydown = (event) => {
  if (event.key === "Escape") closeTransaction();
};
$("find").onsubmit = (event) => {
  event.preventDefault();
  location.hash = hashOf($("find-id").value.trim());
};
for (const button of document.querySelectorAll(".cancel")) button.onclick = () => button.closest("dialog").close();
