// Recording verdicts. They are sent one at a time, and "Saved" is said only once the server has.
import { selectSpan } from "./events.js";
import { $, make, say, warn } from "./dom.js";
import { openStay, refresh } from "./stay.js";
import { boundsOf, emit, endOfStay, jumpTo, known, mineOf, overlap, post, view } from "./state.js";
import { timeText } from "./time.js";

const CONFLICT = 409, done = [];
let queue = Promise.resolve(), unsaved = 0;

/** `what` names the task. Its failure stays on show while others succeed. */
function inTurn(what, task) {
  unsaved++;
  say("Saving…");
  queue = queue.then(async () => {
    try {
      const message = await task();
      warn("");
      warn("", what);
      await refresh().catch(() => {});
      emit("state");
      say(message);
    } catch (error) {
      say("Not saved.");
      warn(`Not saved: ${what}. ${error.message}`, what);
      await refresh().catch(() => {});
      emit("state");
    }
    unsaved--;
  });
  return queue;
}

function save(verdict, words) {
  const { stay } = view, seen = known.state.known;
  const what = `${words}, ${timeText(verdict.span[0])} to ${timeText(verdict.span[1])}`;
  return inTurn(what, async () => {
    const latest = [seen, ...done.flatMap((one) => one.ids)].sort().at(-1);
    done.push({ stay, span: verdict.span, words, ids: await post(stay, "verdicts", { ...verdict, known: latest }) });
    return `Saved: ${what}.`;
  });
}

/** Judge the selected event. What `changes` leaves out stays as the reader last had it. */
function judge(changes) {
  const item = view.selected;
  if (!item) return say("Select an event first, with n or Enter.");
  const mine = mineOf(item), undoesBounds = changes.kind === "rejected" && mine?.kind !== "rejected";
  const verdict = { kind: "seizure", span: undoesBounds ? item.span : boundsOf(item), note: $("note").value, ...changes };
  if (verdict.span[0] >= verdict.span[1]) return say("An event must end after it starts. Move the cursor.");
  if (verdict.kind === "seizure") verdict.type = $("type").value;
  // So that a key which comes before the answer builds on this verdict.
  item.verdicts = [...item.verdicts, { ...verdict, reader: known.about.reader }];
  return save({ ...verdict, subject: item.span, former: mine?.span }, verdict.kind === "rejected" ? `rejected as ${verdict.reason}` : verdict.kind);
}

/** Guard an action, so that a key meant for the event on the page cannot judge one left far behind. */
const ifInSight = (action) => () => {
  const { selected, seen, start_s, length_s } = view;
  if (!selected) return judge({});
  const inSight = [seen, [start_s, start_s + length_s]].some((span) => overlap(span, selected.span) || overlap(span, boundsOf(selected)));
  return inSight ? action() : say(`The selected event is far away, at ${timeText(selected.span[0])}. Enter selects the one at the cursor.`);
};

export const confirm = ifInSight(() => judge({}));
export const doubt = ifInSight(() => judge({ kind: "unsure" }));
export const askWhy = ifInSight(() => $("reasons").showModal());

/** Move the selected event's start (0) or end (1) to the cursor. That also confirms it. */
export function setBound(end) {
  const span = view.selected ? [...boundsOf(view.selected)] : [];
  span[end] = view.cursor_s;
  return judge({ span });
}

export function saveNote() {
  const mine = view.selected && mineOf(view.selected);
  if (!mine) return say("The note will be saved with your verdict: press c, r or u.");
  return judge({ kind: mine.kind, reason: mine.reason ?? "" });
}

/** The first call notes one end of a missed seizure, and the second saves it. */
export async function mark() {
  const { marking, cursor_s } = view;
  view.marking = marking === null ? cursor_s : null;
  emit("moved");
  if (marking === null) return say("Move the cursor to the seizure's other end, and press x again. Esc cancels.");
  const span = [Math.min(marking, cursor_s), Math.max(marking, cursor_s)];
  await save({ kind: "seizure", span }, "seizure");
  selectSpan(span, false);
}

export function markRead(span) {
  if (!span) return say("The cursor is between two files.");
  return save({ kind: "read", span: [span[0], Math.min(span[1], endOfStay())] }, "read");
}

export function undo() {
  return inTurn("undo", async () => {
    const last = done.at(-1);
    if (!last) return "There is nothing to undo.";
    await post(last.stay, "undo", { ids: last.ids }).catch((error) => {
      if (error.cause === CONFLICT) done.pop();
      throw error;
    });
    done.pop();
    if (last.stay !== view.stay) await openStay(last.stay, last.span[0]);
    else if (last.span[1] < view.start_s || last.span[0] > view.start_s + view.length_s) jumpTo(last.span[0]);
    return `Undone: ${last.words}, at ${timeText(last.span[0])}.`;
  });
}

export function offerReasons(reasons) {
  const reject = (reason) => ($("reasons").close(), judge({ kind: "rejected", reason }));
  $("reason-list").append(...reasons.map((reason, at) => make("button", { onclick: () => reject(reason) }, `${at + 1}  ${reason}`)));
  $("reasons").onkeydown = (event) => reasons[event.key - 1] && reject(reasons[event.key - 1]);
}

addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
