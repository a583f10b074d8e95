// The side panels other than the events: what to read next, the summary, and the problems.
import { selectSpan } from "./events.js";
import { $, counted, fillList, make, row, say } from "./dom.js";
import { plot } from "./overview.js";
import { COLOURS, endOfStay, known, request, view } from "./state.js";
import { openStay } from "./stay.js";
import { lengthText, roundStep, timeText } from "./time.js";

const total = (spans) => spans.reduce((sum, [start, stop]) => sum + stop - start, 0);
const suggestions = async () => (await request("suggestions")).json();

export function showTab(name) {
  for (const button of document.querySelectorAll("nav button")) {
    const own = button.getAttribute("data-tab");
    button.ariaCurrent = String(own === name);
    $(own).hidden = own !== name;
  }
  return drawPanels();
}

async function visit({ stay, span, why }) {
  if (stay !== view.stay) await openStay(stay, span[0]);
  selectSpan(span);
  say(`Suggested: ${why}.`);
  return showTab("events");
}

export async function visitSuggestion() {
  const [first] = await suggestions();
  return first ? visit(first) : say("Nothing that has been scored is in doubt.");
}

async function drawSuggestions() {
  const found = await suggestions(), { stays } = known.about;
  const cells = (one) => [stays[one.stay].name, one.stay === view.stay ? timeText(one.span[0]) : "", one.why];
  $("suggestions").replaceChildren(...found.map((one) => row(cells(one), { onclick: () => visit(one) })));
}

function drawSummary() {
  const { seizures, detections, gaps, unscored, files, agreement, conflicts, trained_on } = known.state;
  const recorded_s = endOfStay() - total(gaps), step = roundStep(endOfStay(), 24);
  const scored_s = Math.max(recorded_s * known.state.scored - total(unscored), 0);
  const burden = (spans, of_s) => `${lengthText(total(spans))}, or ${((100 * total(spans)) / (of_s || 1)).toFixed(1)}%`;
  fillList("totals", [
    `${lengthText(recorded_s)} of signal in ${counted(files.length, "file")}.${recorded_s - scored_s >= 1 ? ` ${lengthText(recorded_s - scored_s)} of it has no score.` : ""}`,
    `${counted(seizures.length, "seizure")}, by labels and verdicts: ${burden(seizures, recorded_s)} of the signal.`,
    `${counted(detections.length, "detection")}: ${burden(detections, scored_s)} of the scored signal.`,
    `The model is ${known.about.model}${trained_on ? `, trained on ${trained_on}` : ""}.`,
  ]);
  const pairs = agreement.map(({ readers, seconds, share, kappa }) =>
    `${readers.join(" and ")} agree on ${(100 * share).toFixed(1)}% of the ${lengthText(seconds)} that both judged. Cohen's kappa is ${kappa?.toFixed(2) ?? "undefined"}.`);
  fillList("agreement", pairs.length ? [...pairs, `${counted(conflicts.length, "conflict")}.`] : ["No two readers have judged the same signal."]);
  const starts = Array.from({ length: Math.ceil(endOfStay() / step) }, (_, at) => at * step);
  const inside = (spans, low) => total(spans.map(([a, b]) => [Math.max(a, low), Math.min(b, low + step)]).filter(([a, b]) => b > a));
  const bars = (name, spans, color) => [
    { name, yaxis: "y2", y: starts.map((low) => spans.filter(([a]) => a >= low && a < low + step).length) },
    { name, showlegend: false, y: starts.map((low) => (100 * inside(spans, low)) / step) },
  ].map((own) => ({ ...own, type: "bar", x: starts.map(timeText), marker: { color } }));
  const axis = (text, domain) => ({ title: { text }, domain, fixedrange: true, rangemode: "nonnegative", automargin: true });
  return plot($("burden"), [...bars("Seizures", seizures, COLOURS.seizure), ...bars("Detections", detections, COLOURS.detection)], {
    height: 260, margin: { l: 8, r: 4, t: 24, b: 8 }, legend: { orientation: "h", y: 1.14 },
    xaxis: { type: "category", nticks: 4, automargin: true, fixedrange: true, title: { text: `Each bar covers ${lengthText(step)}` } },
    yaxis: axis("Burden (%)", [0, 0.45]), yaxis2: axis("Count", [0.55, 1]),
  });
}

function drawProblems() {
  const { problems, finished, failure } = known.state;
  document.querySelector('[data-tab="problems"]').textContent = `Problems${problems.length ? ` (${problems.length})` : ""}`;
  $("checked").textContent = failure ?? (finished ? (problems.length ? "" : "ictal inspect finds no problem.") : "The signal is still being checked.");
  $("problem-list").replaceChildren(...problems.map(({ path, message, severity }) =>
    make("li", { className: severity }, path ? `${path}: ${message}` : message)));
}

export async function drawPanels() {
  if (!known.state) return;
  drawProblems();
  if (!$("summary").hidden) await drawSummary();
  if (!$("next").hidden) await drawSuggestions();
}

export async function download(format) {
  const answer = await request(`stays/${view.stay}/export/${format}`);
  const name = answer.headers.get("Content-Disposition").split('"')[1];
  make("a", { href: URL.createObjectURL(await answer.blob()), download: name }).click();
}
