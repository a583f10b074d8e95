// Starts the viewer, and joins its controls and its parts.
import { $, fillMenu, say, warn } from "./dom.js";
import { drawEvents, explain } from "./events.js";
import { ACTIONS } from "./keys.js";
import { loadOverview, resetZoom, showPlace } from "./overview.js";
import { download, drawPanels, showTab } from "./panels.js";
import { bus, emit, endOfStay, jumpTo, known, moveTo, request, view, within } from "./state.js";
import { openStay, refresh } from "./stay.js";
import { parseTime, timeText } from "./time.js";
import { drawPage, loadPage, timeAt } from "./traces.js";
import { confirm, offerReasons, saveNote } from "./verdicts.js";

/** @type {Record<string, [number[], string]>} */
const MENUS = {
  high_pass_hz: [[0, 0.1, 0.3, 0.5, 1, 1.6, 3, 5], "Hz"],
  low_pass_hz: [[0, 15, 30, 35, 50, 70, 100], "Hz"],
  notch_hz: [[0, 50, 60], "Hz"],
  row_uv: [[10, 20, 30, 50, 70, 100, 150, 200, 300, 500, 1000, 2000], "µV"],
  length_s: [[1, 2, 5, 10, 15, 20, 30, 60, 120, 300], "s"],
};

function describe() {
  const { state, about } = known;
  if (!state) return;
  const file = state.files.findLast(({ span }) => span[0] <= view.cursor_s + 1e-6);
  const order = state.files.length > 1 && state.clock_s === null ? " (files are end to end by name, for lack of start times)" : "";
  $("position").textContent = `${timeText(view.cursor_s)} in ${state.simulated ? "the simulated " : ""}${file.name.split("/").at(-1)}${order}`;
  const scoring = state.failure ? "No scores. " : state.scored < 1 ? `Scoring: ${Math.floor(100 * state.scored)}%. ` : "";
  $("progress").textContent = `${state.identified ? "" : "Loading verdicts. "}${scoring}Reader: ${about.reader}`;
  $("progress").dataset.finished = state.finished;
  $("clock").disabled = state.clock_s === null;
}

function redraw() {
  if (!known.state) return;
  warn(known.state.damaged.join(" "), "damaged");
  drawEvents();
  describe();
  drawPage();
  loadOverview();
  drawPanels();
}

function onEnter(id, action) {
  $(id).onkeydown = (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    event.stopPropagation();
    if (action() !== false) $(id).blur();
  };
}

function goTo() {
  const time_s = parseTime($("goto").value);
  if (time_s === null || time_s < 0 || time_s > endOfStay()) {
    say(`Type a time from ${timeText(0)} to ${timeText(endOfStay())}.`);
    return false;
  }
  $("goto").value = "";
  return jumpTo(time_s);
}

function tryThreshold(value) {
  view.threshold = value;
  return refresh();
}

function joinControls(about) {
  for (const [id, [values, unit]] of Object.entries(MENUS)) {
    fillMenu(id, values, view[id], (value) => (value ? `${value} ${unit}` : "off"));
  }
  fillMenu("montage", about.montages, view.montage);
  fillMenu("stay", [...about.stays.keys()], 0, (at) => about.stays[at].name);
  fillMenu("type", about.types, "sz");
  offerReasons(about.reasons);
  for (const id of [...Object.keys(MENUS), "montage"]) {
    $(id).onchange = () => {
      view[id] = id in MENUS ? Number($(id).value) : $(id).value;
      moveTo(view.start_s);
    };
  }
  $("stay").onchange = () => openStay($("stay").selectedIndex);
  $("clock").onchange = () => ((view.clock = $("clock").checked), redraw());
  $("threshold").oninput = () => tryThreshold(Number($("threshold").value));
  $("threshold-reset").onclick = () => tryThreshold(null);
  $("keys-button").onclick = ACTIONS["?"];
  $("eeg").onclick = (event) => ((view.cursor_s = within(timeAt(event.offsetX), 0, endOfStay())), emit("moved"));
  $("eeg").onwheel = (event) => moveTo(view.start_s + Math.sign(event.deltaY || event.deltaX));
  onEnter("goto", goTo);
  onEnter("note", saveNote);
  onEnter("type", confirm);
  // After a use of the mouse, the keys go back to the EEG.
  let byMouse = false;
  addEventListener("pointerdown", () => (byMouse = true));
  addEventListener("keydown", () => (byMouse = false), true);
  addEventListener("change", ({ target }) => {
    if (!byMouse || !(target instanceof HTMLElement) || target.matches("input:not([type])")) return;
    if (target.id === "type") confirm();
    target.blur();
  });
  addEventListener("click", ({ target, detail }) => {
    if (!(target instanceof HTMLButtonElement)) return;
    const { key, tab, export: format } = target.dataset;
    if (detail) target.blur();
    if (key) ACTIONS[key]();
    if (tab) showTab(tab);
    if (format) download(format);
  });
}

addEventListener("unhandledrejection", (event) => {
  event.preventDefault();
  warn(event.reason?.message ?? "Part of the page could not be loaded.");
});
bus.addEventListener("moved", () => (loadPage(), showPlace(), describe()));
bus.addEventListener("selected", () => (drawPage(), explain()));
bus.addEventListener("state", redraw);
bus.addEventListener("opened", resetZoom);

known.about = await (await request("about")).json();
joinControls(known.about);
showTab("events");
await openStay(known.about.first[0], known.about.first[1]);
addEventListener("resize", () => emit("moved"));
addEventListener("focus", () => refresh().catch(() => {}));
