// Handles the cards: votes, read marks, undo, keyboard shortcuts and live updates of the inbox.

import { call, showToast } from "./api.js";

const undoStack = [];
// Changes are sent one at a time, so that an undo cannot overtake what it undoes.
let sending = Promise.resolve();

function stateOf(card) {
  const vote = card.querySelector("[data-vote][aria-pressed=true]")?.dataset.vote;
  return { relevant: vote ? vote === "true" : null, read: !card.classList.contains("unread") };
}

function showState(card, { relevant, read }) {
  for (const button of card.querySelectorAll("[data-vote]")) button.ariaPressed = button.dataset.vote === `${relevant}`;
  card.classList.toggle("unread", !read);
  card.querySelector("[data-mark]")?.setAttribute("aria-pressed", read);
}

/** Shows the change at once, and reverts it if the API call fails. Returns the previous state. */
function change(card, changes) {
  const before = stateOf(card);
  const { profile, item, source, number } = card.dataset;
  const after = { ...before, ...changes };
  showState(card, after);
  sending = sending
    .then(async () => {
      const { relevant, read } = after;
      if (relevant !== before.relevant) await call("POST", "/v1/feedback", { profile, item, source, relevant });
      if (number && read !== before.read) await call("PATCH", `/v1/inbox/${number}`, { read });
      if (number) refreshSoon();
    })
    .catch((error) => {
      showState(card, before);
      showToast(error.message);
    });
  return before;
}

function vote(card, relevant) {
  const isWithdrawn = stateOf(card).relevant === relevant;
  undoStack.push([card, change(card, { relevant: isWithdrawn ? null : relevant, read: true })]);
  const noted = relevant ? "Noted: more like this." : "Noted: not this.";
  const caveat = "byRule" in card.dataset ? " A rule does not learn; give the profile a topic too." : "";
  showToast(isWithdrawn ? "Answer withdrawn." : noted + caveat, undo);
}

function undo() {
  const [card, before] = undoStack.pop() ?? [];
  if (!card) return;
  change(card, before);
  card.focus();
  showToast("Undone.");
}

function opened(card) {
  const { profile, item, source, number } = card.dataset;
  if (!number) return;
  change(card, { read: true });
  // Opening an item is weak positive feedback. A failure to record it is not worth showing.
  call("POST", "/v1/feedback", { profile, item, source, opened: true }).catch(() => {});
}

function onClick({ target, type }) {
  const card = target.closest(".card");
  const control = target.closest("[data-vote], [data-mark], [data-open]");
  if (!card || !control) return;
  if ("open" in control.dataset) opened(card);
  else if (type !== "click") return;
  else if ("vote" in control.dataset) vote(card, control.dataset.vote === "true");
  else undoStack.push([card, change(card, { read: !stateOf(card).read })]);
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.closest("input, textarea, select")) return;
  const cards = [...document.querySelectorAll(".card")];
  const card = document.activeElement.closest(".card");
  const move = (step) => {
    const next = card ? cards[cards.indexOf(card) + step] : cards[0];
    (next ?? (step > 0 ? document.querySelector("a[rel=next]") : null))?.focus({ preventScroll: true });
    document.activeElement.scrollIntoView({ block: "nearest" });
  };
  const press = (selector) => {
    card?.querySelector(selector)?.click();
    move(1);
  };
  const action = {
    j: () => move(1),
    k: () => move(-1),
    o: () => card?.querySelector("[data-open]").click(),
    y: () => press("[data-vote=true]"),
    n: () => press("[data-vote=false]"),
    m: () => press("[data-mark]"),
    z: undo,
    "?": () => showToast("j and k move, o opens, y is more like this, n is not this, m marks as read, z undoes."),
  }[event.key];
  if (!action || !cards.length) return;
  event.preventDefault();
  action();
}

let pending;

/** Fetches this page again, and merges in its unread counts and new alerts. Existing cards stay in place. */
function refreshSoon() {
  pending ??= setTimeout(async () => {
    const text = await call("GET", location.href).catch(() => "");
    pending = undefined;
    const fresh = new DOMParser().parseFromString(text, "text/html");
    const list = document.querySelector("#cards");
    if (!fresh.querySelector("#cards")) return;
    const side = document.querySelector("#profiles");
    if (!side.contains(document.activeElement)) side.replaceChildren(...fresh.querySelector("#profiles").children);
    if (!list.dataset.live) return;
    const shown = (card) => list.querySelector(`[data-number="${card.dataset.number}"]`);
    const newest = Math.max(0, ...[...list.children].map((card) => card.dataset.number));
    const cards = [...fresh.querySelectorAll("#cards .card")];
    for (const card of cards.filter((card) => shown(card) && card.querySelector(".copies"))) {
      if (shown(card).querySelector(".copies[open]")) continue;
      shown(card).querySelector(".copies")?.remove();
      shown(card).append(card.querySelector(".copies"));
    }
    list.prepend(...cards.filter((card) => card.dataset.number > newest));
    const button = document.querySelector("#catch-up");
    if (button) button.dataset.body = fresh.querySelector("#catch-up")?.dataset.body;
    if (list.children.length) document.querySelector("#empty")?.remove();
  }, 400);
}

/** Follows the alert stream, but only while the page is visible, because browsers limit connections per site. */
function follow(address) {
  let stream;
  const adjust = () => {
    stream?.close();
    if (document.hidden) return;
    stream = new EventSource(address);
    stream.onmessage = ({ lastEventId }) => {
      address = address.replace(/after=\d+/, `after=${lastEventId}`);
      refreshSoon();
    };
    // EventSource does not reconnect after an error status, which the daemon returns while it starts.
    stream.onerror = () => {
      if (stream.readyState === EventSource.CLOSED) setTimeout(adjust, 5000);
    };
  };
  document.addEventListener("visibilitychange", adjust);
  adjust();
}

document.addEventListener("click", onClick);
document.addEventListener("auxclick", (event) => {
  if (event.button === 1) onClick(event);
});
document.addEventListener("keydown", onKey);
const live = document.querySelector("#cards")?.dataset.live;
if (live) follow(live);
