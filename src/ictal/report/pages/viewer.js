"use strict";
// Steps through events, and draws a page of EEG at a time. Only the clip on show is decoded.

const viewer = document.getElementById("viewer");
const { sfreq, clips, overview, colours } = dataIn(viewer);
const [eeg, strip, menu, about] = ["eeg", "overview", "events", "about"].map((id) => document.getElementById(id));
const GAINS_UV = [10, 20, 50, 100, 200, 500, 1000, 2000]; // The height of a row.
const view = { at: 0, start: 0, gain: 4, samples: null };

const pageSeconds = () => (viewer.clientWidth < 640 ? 5 : 10);
const within = (value, low, high) => Math.max(low, Math.min(high, value));
const label = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

function clock(seconds) {
  const two = (value) => String(Math.floor(value)).padStart(2, "0");
  return `${Math.floor(seconds / 3600)}:${two((seconds / 60) % 60)}:${two(seconds % 60)}`;
}

function bars(marks, y, scale = 1, more = {}) {
  return ["labelled", "detected"].map((kind, row) => ({
    name: kind,
    x: marks[kind].flatMap(([start, stop]) => [start / scale, stop / scale, null]),
    y: marks[kind].flatMap(() => [y[row], y[row], null]),
    mode: "lines",
    line: { color: colours[kind], width: 7 },
    marker: { color: colours[kind], symbol: "line-ns-open", size: 7, line: { width: 2 } },
    hoverinfo: "skip",
    ...more,
  }));
}

function drawOverview() {
  const { scale, threshold } = overview;
  const line = (more) => ({ type: "line", line: { width: 1, dash: "dot" }, ...more });
  const now = view.start / scale;
  const scores = { name: "score", x0: 0, dx: overview.step_s / scale, y: overview.scores };
  const curve = { mode: "lines", line: { color: "#55606b", width: 1, shape: "hv" } };
  const marks = bars(overview, [1.24, 1.1], scale, { mode: "lines+markers" });
  return draw(strip, [{ ...scores, ...curve }, ...marks], {
    height: 170,
    uirevision: 1,
    hovermode: "x",
    xaxis: { title: { text: `Time (${overview.unit})` }, range: [0, overview.end_s / scale] },
    yaxis: { title: { text: "Score" }, range: [-0.03, 1.34], tickvals: [0, 0.5, 1], fixedrange: true },
    shapes: [
      line({ xref: "paper", x0: 0, x1: 1, y0: threshold, y1: threshold }),
      line({ yref: "paper", y0: 0, y1: 1, x0: now, x1: now, line: { width: 2 } }),
    ],
  });
}

function drawPage() {
  const clip = clips[view.at], seconds = pageSeconds(), gain = GAINS_UV[view.gain];
  view.start = within(view.start, clip.start_s, clip.start_s + clip.length / sfreq - seconds);
  const first = Math.round((view.start - clip.start_s) * sfreq), stop = view.start + seconds;
  const last = Math.min(clip.length, first + seconds * sfreq + 1);
  const traces = clip.rows.map((row, at) => {
    const own = view.samples.subarray(at * clip.length + first, at * clip.length + last);
    // EEG is drawn with negative up. The ECG is far larger, and keeps its own scale and sign.
    const unit = row.step_uv / (row.ecg_uv ? -row.ecg_uv : gain);
    return {
      name: label(row.name),
      x0: clip.start_s + first / sfreq,
      dx: 1 / sfreq,
      y: Array.from(own, (value) => -row.place - value * unit),
      mode: "lines",
      line: { color: row.leads ? colours.leading : "#1b2229", width: row.leads ? 1.3 : 0.8 },
      hoverinfo: "skip",
      showlegend: false,
    };
  });
  const foot = -clip.rows.at(-1).place - 2.2, corner = stop - 1.3;
  const bar = { name: "scale", x: [corner, corner, corner + 1], y: [foot + 1, foot, foot], mode: "lines" };
  const ticks = Array.from({ length: seconds + 1 }, (_, at) => Math.ceil(view.start) + at);
  const note = (text, x, y, more) => ({ text, x, y, showarrow: false, ...more });
  const scale = clip.rows[0].ecg_uv ?? gain;
  if (overview) drawOverview();
  return draw(
    eeg,
    [...traces, ...bars(clip, [1.7, 1.2]), { ...bar, line: { color: "#000", width: 2.5 }, hoverinfo: "skip", showlegend: false }],
    {
      height: 110 + Math.max(26 * (2 - foot), 200),
      dragmode: false,
      xaxis: {
        range: [view.start, stop],
        tickvals: ticks,
        ticktext: ticks.map((tick) => (tick % 2 ? "" : clock(tick))),
        tickangle: 0,
        gridcolor: "#d5dae0",
        fixedrange: true,
      },
      yaxis: {
        range: [foot - 0.3, 2.1],
        tickvals: clip.rows.map((row) => -row.place),
        ticktext: clip.rows.map((row) => (row.leads ? `<b>● ${label(row.name)}</b>` : label(row.name))),
        showgrid: false,
        fixedrange: true,
      },
      annotations: [
        note(`${scale} µV`, corner, foot + 0.5, { xanchor: "right" }),
        note("1 s", corner + 0.5, foot, { yanchor: "bottom" }),
      ],
    },
  );
}

function show(at) {
  view.at = menu.selectedIndex = within(at, 0, clips.length - 1);
  const clip = clips[view.at];
  view.samples = new Int16Array(Uint8Array.from(atob(clip.samples), (c) => c.charCodeAt(0)).buffer);
  view.start = Math.floor(clip.onset_s - pageSeconds() / 5);
  about.textContent = clip.about;
  return drawPage();
}

function press(key) {
  const step = { ArrowRight: 1, n: 1, ArrowLeft: -1, p: -1 }[key];
  const pages = { ".": 1, ",": -1 }[key], gains = { "-": 1, "+": -1, "=": -1 }[key];
  if (step) show(view.at + step);
  if (pages) view.start += pages * pageSeconds();
  if (gains) view.gain = within(view.gain + gains, 0, GAINS_UV.length - 1);
  if (pages || gains) drawPage();
  return Boolean(step || pages || gains);
}

menu.append(...clips.map((clip, at) => new Option(`${at + 1} of ${clips.length}: ${clip.title}`)));
menu.onchange = () => show(menu.selectedIndex);
for (const button of viewer.querySelectorAll("button")) button.onclick = () => press(button.dataset.key);
addEventListener("keydown", (event) => {
  if (!(event.ctrlKey || event.metaKey || event.altKey) && press(event.key)) event.preventDefault();
});
addEventListener("resize", drawPage);
show(0);
if (overview) {
  strip.on("plotly_click", ({ points }) => {
    const away = clips.map((clip) => Math.abs(clip.onset_s - points[0].x * overview.scale));
    show(away.indexOf(Math.min(...away)));
  });
}
