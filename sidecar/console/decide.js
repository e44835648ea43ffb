// The dialogs of an operator's decisions: resolve and forget.

import { Refusal, Unreachable, pathOf, post } from "./api.js";
import { $, badge, el, muted, note, render, say, table, unanswered } from "./dom.js";
import { branchesOf, keyOf, nodeOf, stateOf } from "./lists.js";
import { isFinishing } from "./transaction.js";

const outcomes = ["committed", "aborted"];

const submitOf = (dialog) => dialog.querySelector("[type=submit]");
const complain = (dialog, message) => say(dialog.querySelector("[role=alert]"), message);

// open shows a dialog whose form runs act, which returns what to report. A
// failure keeps the dialog open, with all that was typed.
function open(dialog, act, done) {
  const form = dialog.querySelector("form");
  form.reset();
  complain(dialog, "");
  submitOf(dialog).disabled = false;
  form.onsubmit = async (event) => {
    event.preventDefault();
    const current = () => dialog.open && form.onsubmit === handler;
    submitOf(dialog).disabled = true;
    complain(dialog, "");
    try {
      const report = await act();
      if (current()) dialog.close();
      done(report, true);
    } catch (error) {
      const message = error instanceof Unreachable
        ? `tmd is unreachable: ${error.message}. This may or may not have been done. Look at the transaction before you try again.`
        : error.message;
      if (!current()) return done(message, false); // closing the dialog does not take the call back
      complain(dialog, message);
      submitOf(dialog).disabled = false;
    }
  };
  const handler = form.onsubmit;
  dialog.showModal();
}

export function forget({ id }, done) {
  $("forget-id").textContent = id;
  open($("forget-dialog"), async () => {
    await post(`${pathOf(id)}/forget`, {});
    return `Forgot ${id}.`;
  }, done);
}

export function resolve(status, done) {
  const { id } = status, dialog = $("resolve-dialog");
  $("resolve-id").textContent = id;
  $("abandon-choice").hidden = !isFinishing(status);
  $("abandon").onchange = () => rehearse(id);
  open(dialog, async () => {
    const outcome = dialog.querySelector("form").elements.outcome.value;
    await post(`${pathOf(id)}/resolve`, { outcome, reason: $("reason").value, abandon: $("abandon").checked });
    return `Resolved ${id} as ${outcome}.`;
  }, done);
  rehearse(id);
}

// dryRun returns a refusal like any reply, since it too says what is known.
async function dryRun(id, outcome) {
  try {
    return await post(`${pathOf(id)}/resolve`, { outcome, reason: "dry run", abandon: $("abandon").checked, dry_run: true });
  } catch (error) {
    if (error instanceof Refusal && error.reply.known) return error.reply;
    throw error;
  }
}

let rehearsals = 0;

// rehearse tries both outcomes, and offers those that no node contradicts.
async function rehearse(id) {
  const dialog = $("resolve-dialog"), mine = ++rehearsals;
  const offer = (replies) => {
    outcomes.forEach((outcome, i) => {
      const choice = $(`as-${outcome}`);
      choice.checked = false;
      choice.disabled = !replies[i] || Boolean(replies[i].error);
      render($(`why-not-${outcome}`), replies[i]?.error && `Refused: ${replies[i].error.message}.`);
    });
    submitOf(dialog).disabled = replies.every((reply) => reply.error);
  };
  offer([]);
  complain(dialog, "");
  render($("known"), note("Asking every node what it knows…"));
  try {
    const replies = await Promise.all(outcomes.map((outcome) => dryRun(id, outcome)));
    if (mine !== rehearsals) return;
    showKnown(replies[0], replies.every((reply) => !reply.error));
    offer(replies);
  } catch (error) {
    if (mine !== rehearsals) return;
    render($("known"));
    complain(dialog, error instanceof Unreachable ? `tmd is unreachable: ${error.message}. Nothing was done.` : error.message);
  }
}

function showKnown(reply, eitherWay) {
  render($("known"),
    reply.known.length > 0 && table(reply.known, keyOf, {
      Node: (s) => [nodeOf(s), el("div", { class: "muted" }, s.role)],
      Outcome: (s) => [badge(s.outcome), s.resolution && muted(`resolved as ${s.resolution.outcome}`)],
      State: stateOf,
      Branches: branchesOf,
    }),
    unanswered(reply.unanswered),
    eitherWay && el("p", { class: "notice bad" },
      "No node that answered knows the outcome. If the coordinator decided otherwise than you do, the transaction ends up " +
      "committed in some stores and not in others. Bringing the coordinator back is the safe way."));
}
