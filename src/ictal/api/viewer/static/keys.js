// The keyboard. This table is also the help that `?` shows.
import { $, closeWarnings, row, say } from "./dom.js";
import { select, selectAtCursor, step } from "./events.js";
import { resetZoom } from "./overview.js";
import { visitSuggestion } from "./panels.js";
import { emit, endOfStay, known, moveTo, view, within } from "./state.js";
import { refresh } from "./stay.js";
import { askWhy, confirm, doubt, mark, markRead, setBound, undo } from "./verdicts.js";

/** Choose the next option of a menu, or the one before. */
function turn(id, by, around = false) {
  const menu = $(id), count = menu.length, at = menu.selectedIndex + by;
  menu.selectedIndex = around ? (at + count) % count : within(at, 0, count - 1);
  menu.dispatchEvent(new Event("change"));
}

function nudge(seconds) {
  const time_s = within(view.cursor_s + seconds, 0, endOfStay()), { start_s, length_s } = view;
  if (time_s < start_s || time_s > start_s + length_s) moveTo(start_s + (Math.sign(seconds) * length_s) / 2);
  view.cursor_s = time_s;
  emit("moved");
}

function cancel() {
  if (!$("alert").hidden) return closeWarnings();
  if (view.marking === null) select(null);
  view.marking = null;
  say("");
  emit("moved");
}

const focus = (id) => () => $(id).focus();
const fileHere = () => known.state.files.findLast(({ span }) => span[0] <= view.cursor_s && view.cursor_s <= span[1])?.span;
const NAMES = { ArrowLeft: "←", ArrowRight: "→", ArrowUp: "↑", ArrowDown: "↓", Escape: "Esc" };

/** @type {[Record<string, () => any>, string][]} */
const KEYS = [
  [{ ArrowLeft: () => moveTo(view.start_s - view.length_s), ArrowRight: () => moveTo(view.start_s + view.length_s) }, "Turn a page"],
  [{ "Shift+ArrowLeft": () => moveTo(view.start_s - 1), "Shift+ArrowRight": () => moveTo(view.start_s + 1) }, "Move by a second"],
  [{ Home: () => moveTo(0), End: () => moveTo(endOfStay()) }, "Go to the start or the end"],
  [{ g: focus("goto") }, "Type a time"],
  [{ j: () => turn("stay", 1), k: () => turn("stay", -1) }, "Next or previous stay"],
  [{ ArrowUp: () => turn("row_uv", -1), ArrowDown: () => turn("row_uv", 1) }, "Make the traces larger or smaller"],
  [{ "+": () => turn("length_s", -1), "=": () => turn("length_s", -1), "-": () => turn("length_s", 1) }, "Shorter or longer pages"],
  [{ m: () => turn("montage", 1, true), t: () => $("clock").click() }, "Next montage; clock time"],
  [{ o: resetZoom }, "Show the whole overview again. Drag on it to zoom, and click to go there."],
  [{ n: () => step(1), p: () => step(-1), s: visitSuggestion }, "Next, previous or suggested event"],
  [{ ",": () => nudge(-0.5), ".": () => nudge(0.5), "<": () => nudge(-0.1), ">": () => nudge(0.1) }, "Move the cursor by 0.5 or 0.1 s. A click also does."],
  [{ Enter: selectAtCursor, Escape: cancel }, "Select the event at the cursor, or none"],
  [{ c: confirm, r: askWhy, u: doubt }, "Confirm it, reject it (then 1 to 6), or mark it as unsure"],
  [{ "[": () => setBound(0), "]": () => setBound(1) }, "Confirm it, with its start or end at the cursor"],
  [{ y: focus("type"), a: focus("note") }, "Give it a type or a note, and then Enter"],
  [{ x: mark }, "Mark a missed seizure: once at each end"],
  [{ d: () => markRead(view.seen), D: () => markRead(fileHere()) }, "Mark as read the pages seen since the last jump, or this whole file"],
  [{ z: undo }, "Undo"],
  [{ "?": () => $("keys").showModal() }, "This help"],
];
export const ACTIONS = Object.assign({}, ...KEYS.map(([actions]) => actions));

const written = (key) => key.replace(/\w+$/, (name) => NAMES[name] ?? name);
$("key-list").append(...KEYS.map(([actions, help]) => row([Object.keys(actions).map(written).join("  "), help])));

addEventListener("keydown", (event) => {
  const target = /** @type {HTMLInputElement} */ (event.target), { key } = event;
  // AltGr, which some keyboards need for brackets, reports itself as Ctrl and Alt together.
  const isShortcut = event.metaKey || (event.ctrlKey && !event.altKey) || (event.altKey && key.startsWith("Arrow"));
  if (!known.about || document.querySelector("dialog[open]") || (isShortcut && key !== "z")) return;
  if (target.matches("input:not([type]), select")) return void (key === "Escape" && target.blur());
  if (target.matches("[type=range]") && key.startsWith("Arrow")) return;
  if (target.matches("button") && key === "Enter") return;
  const action = ACTIONS[event.shiftKey && key.startsWith("Arrow") ? `Shift+${key}` : key];
  if (!action) return;
  event.preventDefault();
  if (known.state) action();
  else refresh().then(action);
});
