// The list of events, with the selected one's verdicts and explanation.
import { $, counted, fillList, fillMenu, make, row, say } from "./dom.js";
import { boundsOf, coalesced, emit, get, jumpTo, known, mineOf, overlap, view } from "./state.js";
import { lengthText, timeText } from "./time.js";

const MOST_ROWS = 500;
const lengthOf = (item) => boundsOf(item)[1] - boundsOf(item)[0];
const FILTERS = {
  "all events": () => true,
  "not judged": (item) => !mineOf(item),
  confirmed: (item) => mineOf(item)?.kind === "seizure",
  rejected: (item) => mineOf(item)?.kind === "rejected",
  unsure: (item) => mineOf(item)?.kind === "unsure",
  "readers disagree": (item) => known.state.conflicts.some((span) => overlap(span, item.span)),
  "not detected": (item) => !item.detected,
  "not labelled": (item) => !item.label,
  "gained or lost": (item) => item.change,
};
const ORDERS = {
  "by time": (item) => item.span[0],
  "by peak": (item) => -(item.peak ?? -1),
  "by length": (item) => -lengthOf(item),
};
let listed = [];

function everyItem() {
  const { items, trial } = known.state, hits = (key, item) => trial?.[key].some((one) => overlap(one.span, item.span));
  const added = (trial?.gained ?? []).filter((one) => !items.some((item) => overlap(one.span, item.span)));
  const all = [...items, ...added.map(({ span, peak }) => ({ span, peak, verdicts: [] }))];
  return all.map((item) => ({ ...item, change: ["gained", "lost"].find((key) => hits(key, item)) }));
}

function sourceOf({ label, detected, change, verdicts }) {
  if (label) return detected ? "label, found" : "label, missed";
  return detected ? "detection" : change ?? (verdicts.length ? "reader" : "");
}

const wordOf = (one) => (one.kind === "seizure" ? one.type : one.kind === "rejected" ? `no: ${one.reason}` : one.kind);
const isSame = (first, second) => first.span.every((time_s, end) => Math.abs(time_s - second?.span[end]) < 2e-3);

export function drawEvents() {
  const all = everyItem(), order = ORDERS[$("sort").value], { trial, threshold } = known.state;
  listed = all.filter(FILTERS[$("filter").value]).sort((a, b) => order(a) - order(b));
  const { selected } = view;
  if (selected) {
    const mine = mineOf(selected), hasMine = (item) => mine && isSame(mine, mineOf(item));
    const found = all.find((item) => isSame(item, selected)) ?? all.find(hasMine) ?? all.find((item) => overlap(item.span, selected.span));
    view.selected = found ?? { ...selected, verdicts: [] };
  }
  const at = listed.findIndex((item) => isSame(item, view.selected)), first = Math.max(at + 50 - MOST_ROWS, 0);
  $("rows").replaceChildren(...listed.slice(first, first + MOST_ROWS).map((item) => {
    const verdicts = item.verdicts.map((one) => `${one.reader}: ${wordOf(one)}`).join("; ");
    const cells = [timeText(boundsOf(item)[0]), lengthOf(item).toFixed(0), item.peak?.toFixed(2) ?? "", sourceOf(item), verdicts];
    return row(cells, { className: item.change ?? "", ariaSelected: isSame(item, view.selected), onclick: () => select(item) });
  }));
  $("rows").children[at - first]?.scrollIntoView({ block: "nearest" });
  $("count").textContent = `${Math.min(listed.length, MOST_ROWS)} of ${all.length}`;
  $("threshold").disabled = threshold === null;
  $("threshold").value = view.threshold ?? threshold;
  $("threshold-value").value = (view.threshold ?? threshold)?.toFixed(2) ?? "";
  const changes = (key) => `${counted(trial[key].length, "event")} (${counted(trial[key].filter((one) => one.seizure).length, "known seizure")})`;
  $("trial").textContent = trial ? `It would gain ${changes("gained")}, and lose ${changes("lost")}. The model keeps its own.` : "";
  drawSelected();
}

function drawSelected() {
  const item = view.selected;
  $("selected").hidden = !item;
  if (!item) return;
  $("selected-title").textContent = `${timeText(boundsOf(item)[0])}, for ${lengthText(lengthOf(item))}`;
  if (document.activeElement !== $("type")) $("type").value = mineOf(item)?.type ?? item.label;
  if (!$("type").value) $("type").value = "sz";
  fillList("opinions", item.verdicts.map((one) => {
    const who = one.by === "script" ? `${one.reader} (a script)` : one.reader;
    return `${who}: ${wordOf(one)}, ${timeText(one.span[0])} to ${timeText(one.span[1])}${one.note && `. ${one.note}`}`;
  }));
}

export function select(item, jump = true) {
  const typed = view.selected && $("note").value;
  if (typed && typed !== mineOf(view.selected)?.note) say(`This note was not saved: ${typed}`);
  Object.assign(view, { selected: item, leaders: [] });
  $("note").value = (item && mineOf(item)?.note) ?? "";
  $("explanation").replaceChildren();
  if (item && jump) jumpTo(boundsOf(item)[0]);
  drawEvents();
  emit("selected");
}

const shortestAt = (span) => everyItem().sort((a, b) => lengthOf(a) - lengthOf(b)).find((item) => overlap(boundsOf(item), span));

/** Select the row at a stretch, or the stretch itself if it has none. */
export function selectSpan(span, jump = true) {
  select(shortestAt(span) ?? { span, verdicts: [] }, jump);
}

export function selectAtCursor() {
  const found = shortestAt([view.cursor_s - 1e-3, view.cursor_s + 1e-3]);
  if (found) select(found, false);
  else say("There is no event at the cursor. Press x to mark one.");
}

/** Go to the next row, or the one before. With no row of the list selected, go by time. */
export function step(by) {
  const at = listed.findIndex((item) => isSame(item, view.selected)), now = view.selected?.span[0] ?? view.start_s - 1e-3;
  const byTime = by > 0 ? listed.find((item) => item.span[0] > now) : listed.findLast((item) => item.span[0] < now);
  const next = at >= 0 ? listed[at + by] : $("sort").value === "by time" ? byTime : listed[0];
  if (next) select(next);
  else say(`There is no ${by > 0 ? "further" : "earlier"} event in the list.`);
}

export const explain = coalesced(async () => {
  const item = view.selected;
  if (!item) return;
  const found = await get("explanation", { start_s: item.span[0], stop_s: item.span[1] });
  if (!isSame(item, view.selected)) return;
  const percent = (one) => `${(100 * one.share).toFixed(0)}%`;
  const part = (title, causes, without, detail) => causes.length ? [
    make("p", {}, make("b", {}, `${title}: `), `${causes.map((one) => `${one.name} (${detail(one)})`).join(", ")}. Without them the score is ${without.toFixed(2)}.`),
  ] : [make("p", {}, `${title}: none stands out for this model.`)];
  $("explanation").replaceChildren(...(found ? [
    make("p", {}, `The model's mean score is ${found.score.toFixed(2)}, over the first ${lengthText(found.span[1] - found.span[0])}.`),
    ...part("Leading channels", found.channels, found.without_channels, (one) => `${percent(one)}, from ${timeText(one.from_s)}`),
    ...part("Features", found.features, found.without_features, percent),
  ] : ["It has no score to explain."]));
  view.leaders = found?.channels.map((one) => one.name) ?? [];
  emit("moved");
});

fillMenu("filter", Object.keys(FILTERS));
fillMenu("sort", Object.keys(ORDERS));
$("filter").onchange = $("sort").onchange = drawEvents;
