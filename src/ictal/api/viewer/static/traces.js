// The page of EEG, drawn on a canvas. Negative is up, and the ECG keeps its own sign and scale.
import { $ } from "./dom.js";
import { COLOURS, boundsOf, bytesOf, coalesced, get, known, view } from "./state.js";
import { roundStep, ticks, timeText } from "./time.js";

export const MARGIN = { left: 78, right: 10 };
const TOP = 34, BOTTOM = 36;
const canvas = $("eeg"), pen = canvas.getContext("2d", { alpha: false });
let shown = null;

const plotWidth = () => canvas.clientWidth - MARGIN.left - MARGIN.right;
const xOf = (time_s) => MARGIN.left + ((time_s - shown.start_s) / shown.length_s) * plotWidth();
export const timeAt = (x) => view.start_s + ((x - MARGIN.left) / plotWidth()) * view.length_s;

export const loadPage = coalesced(async () => {
  const { stay, start_s, length_s, montage, high_pass_hz, low_pass_hz, notch_hz } = view;
  const pixels = Math.min(Math.max(Math.round(plotWidth() * devicePixelRatio), 50), 8000);
  const query = { start_s, length_s, montage, high_pass_hz, low_pass_hz, notch_hz, pixels };
  if (shown?.key !== JSON.stringify([stay, query])) {
    const pieces = await get("page", query);
    for (const piece of pieces) piece.samples = new Float32Array(bytesOf(piece.samples).buffer);
    shown = { key: JSON.stringify([stay, query]), stay, start_s, length_s, pieces, places: placesOf(pieces) };
  }
  // Only signal that was really drawn, with none skipped, can be marked as read.
  const [low, high] = view.seen, stop_s = start_s + length_s, joins = start_s <= high + 1e-6 && stop_s >= low - 1e-6;
  view.seen = joins ? [Math.min(low, start_s), Math.max(high, stop_s)] : [start_s, stop_s];
  drawPage();
});

/** Give each channel a row. Files of one stay may differ in their channels. */
function placesOf(pieces) {
  const places = new Map();
  for (const piece of pieces) {
    piece.keys = piece.names.map((name, at) => (piece.names.indexOf(name) === at ? name : `${name} (${at + 1})`));
    piece.keys.forEach((key, at) => {
      if (!places.has(key)) places.set(key, piece === pieces[0] ? piece.places[at] : Math.max(...places.values()) + 1);
    });
  }
  return places.size ? places : (shown?.places ?? places);
}

function band(span, colour, top, height, alpha = 1) {
  const [start, stop] = span;
  const left = Math.max(xOf(start), MARGIN.left), right = Math.min(xOf(stop), MARGIN.left + plotWidth());
  if (right <= left) return null;
  Object.assign(pen, { fillStyle: colour, globalAlpha: alpha }).fillRect(left, top, right - left, height);
  pen.globalAlpha = 1;
  return left;
}

function write(text, x, y, align = "left", colour = COLOURS.ink) {
  Object.assign(pen, { textAlign: align, fillStyle: colour }).fillText(text, x, y, align === "right" ? MARGIN.left - 6 : 600);
}

function line(colour, width, ...points) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width }).beginPath();
  for (const point of points) pen.lineTo(point[0], point[1]);
  pen.stroke();
}

function drawMarks(bottom) {
  const { state } = known;
  const named = (span, colour, lane, text) => {
    const left = band(span, colour, 1 + 11 * lane, 10);
    if (left !== null && xOf(span[1]) - left > 50) write(text, left + 3, 6.5 + 11 * lane, "left", "#fff");
  };
  pen.font = "10px system-ui, sans-serif";
  for (const span of state.gaps) band(span, COLOURS.gap, TOP, bottom - TOP, 0.5);
  for (const span of state.gaps) named(span, COLOURS.rejected, 1, "not recorded");
  for (const span of state.unscored) named(span, COLOURS.unscored, 1, "unscored");
  for (const span of state.detections) named(span, COLOURS.detection, 1, "detected");
  for (const one of state.read) named(one.span, COLOURS.read, 2, `read by ${one.reader}`);
  for (const item of state.items) {
    if (item.label) named(item.span, COLOURS.label, 0, `labelled ${item.label}`);
    for (const one of item.verdicts) named(one.span, COLOURS[one.kind], 2, `${one.reader}: ${one.kind}`);
  }
  if (view.selected) band(boundsOf(view.selected), COLOURS.detection, TOP, bottom - TOP, 0.07);
  if (view.marking !== null) {
    const span = [Math.min(view.marking, view.cursor_s), Math.max(view.marking, view.cursor_s)];
    band(span, COLOURS.seizure, TOP, bottom - TOP, 0.15);
  }
  for (const { name, span } of state.files.slice(1)) {
    if (span[0] < shown.start_s || span[0] > shown.start_s + shown.length_s) continue;
    line(COLOURS.ink, 2, [xOf(span[0]), TOP], [xOf(span[0]), bottom]);
    write(name.split("/").at(-1), xOf(span[0]) + 4, TOP + 7);
  }
}

/** Return a round amplitude that holds all of the ECG on the page. */
function ecgScale() {
  let largest = 10;
  for (const { names, samples } of shown.pieces) {
    const length = samples.length / names.length, at = names.indexOf("ECG");
    if (at >= 0) largest = samples.subarray(at * length, (at + 1) * length).reduce((a, b) => Math.max(a, Math.abs(b)), largest);
  }
  const power = 10 ** Math.floor(Math.log10(largest));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= largest);
}

function drawSignal(yOf, rowHeight) {
  const ecg_uv = ecgScale();
  pen.save();
  pen.beginPath();
  pen.rect(MARGIN.left, TOP, plotWidth(), canvas.clientHeight - TOP - 16);
  pen.clip();
  for (const { keys, samples, start_s, step_s } of shown.pieces) {
    const length = samples.length / keys.length, left = xOf(start_s), step = xOf(start_s + step_s) - left;
    keys.forEach((key, at) => {
      const base = yOf(key), gain = rowHeight / (key === "ECG" ? -ecg_uv : view.row_uv);
      const colour = view.leaders.includes(key) ? COLOURS.seizure : key === "ECG" ? "#8c2f39" : COLOURS.ink;
      // A line of at most one device pixel takes the canvas's fast path.
      Object.assign(pen, { strokeStyle: colour, lineWidth: 0.99 / devicePixelRatio }).beginPath();
      for (let i = 0; i < length; i++) pen.lineTo(left + i * step, base + samples[at * length + i] * gain);
      pen.stroke();
    });
  }
  pen.restore();
  return ecg_uv;
}

export function drawPage() {
  if (!shown) return;
  const { clientWidth: width, clientHeight: height } = canvas, bottom = height - 18;
  const size = [width, height].map((side) => Math.round(side * devicePixelRatio));
  if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  Object.assign(pen, { fillStyle: "#fff", textBaseline: "middle" }).fillRect(0, 0, width, height);
  if (known.state && shown.stay === view.stay) drawMarks(bottom);
  pen.font = "12px system-ui, sans-serif";
  const { start_s, length_s, places } = shown, stop_s = start_s + length_s;
  for (const at of ticks(start_s, stop_s, roundStep(length_s, 60))) line("#dfe3e7", 1, [xOf(at), TOP], [xOf(at), bottom]);
  for (const at of ticks(start_s, stop_s - length_s / 40, roundStep(length_s, plotWidth() / 110))) {
    write(timeText(at), xOf(at), height - 8, "center");
  }
  const rowHeight = (height - TOP - BOTTOM) / (Math.max(0, ...places.values()) + 1.5);
  const yOf = (key) => TOP + (places.get(key) + 0.9) * rowHeight, ecg_uv = drawSignal(yOf, rowHeight);
  pen.font = `${Math.min(12, Math.max(rowHeight, 6))}px system-ui, sans-serif`;
  for (const key of places.keys()) {
    const leads = view.leaders.includes(key);
    write(leads ? `● ${key}` : key, MARGIN.left - 5, yOf(key), "right", leads ? COLOURS.seizure : COLOURS.ink);
  }
  const bar_s = roundStep(length_s, 30), right = xOf(stop_s) - 8, left = right - (bar_s / length_s) * plotWidth();
  const scale = `${view.row_uv} µV${places.has("ECG") ? ` (ECG ${ecg_uv} µV)` : ""}, ${bar_s} s`;
  pen.font = "12px system-ui, sans-serif";
  const room = pen.measureText(scale).width + 8;
  Object.assign(pen, { fillStyle: "#ffffffd0" }).fillRect(left - room, bottom - 19, room, 17);
  line("#000", 2.5, [left, bottom - 3 - rowHeight], [left, bottom - 3], [right, bottom - 3]);
  write(scale, left - room + 3, bottom - 10);
  const note = [...new Set(shown.pieces.map((piece) => piece.note))].join(" ").trim();
  if (note) {
    Object.assign(pen, { fillStyle: "#ffffffd0" }).fillRect(MARGIN.left, bottom - 19, Math.min(pen.measureText(note).width, 600) + 8, 17);
    write(note, MARGIN.left + 4, bottom - 10, "left", COLOURS.conflict);
  }
  line(COLOURS.conflict, 1, [xOf(view.cursor_s), TOP], [xOf(view.cursor_s), bottom]);
  Object.assign(canvas.dataset, { start: start_s, length: length_s, channels: [...places.keys()].join(), scale });
}
