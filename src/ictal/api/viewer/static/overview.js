// The overview of a stay: its marks, the score, and a spectrogram for each side. Drag to zoom.
import { $, make } from "./dom.js";
import { COLOURS, bytesOf, coalesced, endOfStay, get, jumpTo, known, view, within } from "./state.js";
import { roundStep, ticks, timeText } from "./time.js";
import { MARGIN } from "./traces.js";

const SPECTRUM = [[0, "#0b1a3c"], [0.35, "#2a5caa"], [0.6, "#2fb5a0"], [0.8, "#f4d03f"], [1, "#c0392b"]];
const node = $("overview");
let zoom = null, loading = null;

/** Draw a figure, once plotly.js is there. The page of EEG does not wait for that. */
export async function plot(target, data, layout) {
  loading ??= new Promise((onload, onerror) => document.head.append(make("script", { src: "plotly.js", onload, onerror })));
  await loading;
  const font = { family: "system-ui, sans-serif", size: 11, color: COLOURS.ink };
  const config = { responsive: true, displayModeBar: false, doubleClick: false, showTips: false };
  await Plotly.react(target, data, { font, ...layout }, config);
}

const range = () => zoom ?? [0, endOfStay()];

export function resetZoom() {
  zoom = null;
  return loadOverview();
}

function bars(spans, colour, y) {
  return {
    x: spans.flatMap(([start, stop]) => [start, stop, null]), y: spans.flatMap(() => [y, y, null]),
    mode: "lines+markers", line: { color: colour, width: 7 }, yaxis: "y4",
    marker: { symbol: "line-ns-open", size: 5, color: colour, line: { width: 2 } },
  };
}

function marks() {
  const { items, read, detections, conflicts, trial } = known.state, verdicts = items.flatMap((item) => item.verdicts);
  const spans = (list) => list.map((one) => one.span), of = (kind) => spans(verdicts.filter((one) => one.kind === kind));
  return [
    bars(spans(items.filter((item) => item.label)), COLOURS.label, 2),
    bars(detections, COLOURS.detection, 1),
    bars(spans(trial?.gained ?? []), COLOURS.read, 1),
    bars(spans(trial?.lost ?? []), COLOURS.gap, 1),
    bars(spans(read), COLOURS.read, 0),
    ...["rejected", "unsure", "seizure"].map((kind) => bars(of(kind), COLOURS[kind], 0)),
    bars(conflicts, COLOURS.conflict, 0),
  ];
}

function spectrograms({ spectrogram, scores, hertz, start_s, step_s }) {
  const bytes = bytesOf(spectrogram), count = scores.length;
  const rowOf = (at) => Array.from(bytes.subarray(at * count, (at + 1) * count), (level) => level || null);
  return ["y2", "y"].map((yaxis, side) => ({
    type: "heatmap", yaxis, y: hertz, x0: start_s + step_s / 2, dx: step_s,
    z: hertz.map((_, at) => rowOf(side * hertz.length + at)),
    zmin: 20, zmax: 170, colorscale: SPECTRUM, showscale: false, zsmooth: "fast",
  }));
}

function shaded(spans, colour) {
  const x = spans.flatMap(([start, stop]) => [start, start, stop, stop]), y = spans.flatMap(() => [0, 1, 1, 0]);
  return { x, y, yaxis: "y3", mode: "none", fill: "tozeroy", fillcolor: `${colour}90` };
}

export const loadOverview = coalesced(async () => {
  const [start_s, stop_s] = range(), found = await get("overview", { start_s, stop_s }), { state } = known;
  if (!state) return;
  const score = { x0: found.start_s, dx: found.step_s, y: [...found.scores, found.scores.at(-1)], yaxis: "y3" };
  const level = (y, dash) => ({ x: [start_s, stop_s], y: [y, y], yaxis: "y3", mode: "lines", line: { width: 1, dash, color: COLOURS.conflict } });
  const data = [
    ...spectrograms(found), shaded(state.gaps, COLOURS.gap), shaded(state.unscored, COLOURS.unscored),
    { ...score, mode: "lines", line: { color: "#55606b", width: 1, shape: "hv", simplify: false } },
    level(state.threshold, "dot"), level(view.threshold, "solid"), ...marks(),
  ];
  const axis = (domain, range, tickvals, ticktext) => ({ domain, range, tickvals, ticktext, fixedrange: true, showgrid: false, zeroline: false });
  const tickvals = ticks(start_s, stop_s - (stop_s - start_s) / 40, roundStep(stop_s - start_s, node.clientWidth / 120));
  const isNew = !node.on;
  await plot(node, data, {
    margin: { l: MARGIN.left, r: MARGIN.right, t: 2, b: 22 }, showlegend: false, hovermode: false,
    xaxis: { range: [start_s, stop_s], tickvals, ticktext: tickvals.map(timeText), ticks: "outside", ticklen: 3, showgrid: false, zeroline: false },
    yaxis: axis([0, 0.21], [0.25, 20.25], [10], ["R, 0–20 Hz"]),
    yaxis2: axis([0.22, 0.43], [0.25, 20.25], [10], ["L, 0–20 Hz"]),
    yaxis3: axis([0.45, 0.73], [-0.03, 1.03], [0.5], ["Score, 0–1"]),
    yaxis4: axis([0.74, 1], [-0.5, 2.5], [0, 1, 2], ["Verdicts", "Detections", "Labels"]),
  });
  if (isNew) node.on("plotly_relayout", (change) => {
    if (!("xaxis.range[0]" in change)) return;
    const low = within(change["xaxis.range[0]"], 0, endOfStay() - 1);
    zoom = [low, within(change["xaxis.range[1]"], low + 1, endOfStay())];
    loadOverview();
  });
  showPlace();
});

/** Frame the page that is on screen. This is not part of the figure, so a page turn redraws none. */
export function showPlace() {
  const [low, high] = range(), width = node.clientWidth - MARGIN.left - MARGIN.right;
  const xOf = (time_s) => within((time_s - low) / (high - low), 0, 1) * width, left = xOf(view.start_s);
  Object.assign($("here").style, { left: `${MARGIN.left + left}px`, width: `${xOf(view.start_s + view.length_s) - left}px` });
}

// Plotly covers the page during a press, so a click is told from a drag here.
node.addEventListener("pointerdown", (down) => {
  addEventListener("pointerup", (up) => {
    const [low, high] = range(), share = (up.clientX - node.getBoundingClientRect().left - MARGIN.left) / (node.clientWidth - MARGIN.left - MARGIN.right);
    if (Math.abs(up.clientX - down.clientX) < 5 && share >= 0) jumpTo(low + share * (high - low));
  }, { once: true });
});
