// Writing and reading times, as elapsed time or by the clock. No date is ever shown.
import { known, view } from "./state.js";

const DAY_S = 86400;
const STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, DAY_S];

const origin = () => (view.clock ? (known.state?.clock_s ?? null) : null);
const two = (value) => String(Math.floor(value)).padStart(2, "0");

export function timeText(time_s) {
  const all = Math.floor(time_s + (origin() ?? 0) + 1e-6), rest = `${two((all / 60) % 60)}:${two(all % 60)}`;
  if (origin() === null) return `${Math.floor(all / 3600)}:${rest}`;
  return `${all >= DAY_S ? `day ${Math.floor(all / DAY_S) + 1} ` : ""}${two((all / 3600) % 24)}:${rest}`;
}

export function lengthText(seconds) {
  if (seconds >= 5400) return `${(seconds / 3600).toFixed(1)} h`;
  return seconds >= 90 ? `${(seconds / 60).toFixed(1)} min` : `${Math.round(seconds)} s`;
}

/** Read `h:mm:ss`, `m:ss` or seconds. By the clock it is `hh:mm[:ss]`, perhaps after `day 2`. */
export function parseTime(text) {
  const found = /^(?:d(?:ay)?\s*(\d+)\s+)?((?:\d+:){0,2}\d+(?:[.,]\d*)?)$/i.exec(text.trim());
  if (!found) return null;
  const parts = found[2].replace(",", ".").split(":").map(Number), start = origin();
  const days_s = found[1] ? (Number(found[1]) - 1) * DAY_S : 0;
  if (start === null) return days_s + parts.reduce((sum, part) => sum * 60 + part);
  const time_s = parts[0] * 3600 + (parts[1] ?? 0) * 60 + (parts[2] ?? 0) - start;
  return found[1] ? time_s + days_s : (time_s + DAY_S) % DAY_S;
}

/** Return a round step in seconds that cuts a length into at most so many parts. */
export const roundStep = (length_s, most) =>
  STEPS_S.find((step) => length_s / step <= most) ?? Math.ceil(length_s / most / DAY_S) * DAY_S;

/** Return the round times from `low` to `high`, a step apart. */
export function ticks(low, high, step) {
  const shift = origin() ?? 0, first = Math.ceil((low + shift) / step) * step - shift;
  return Array.from({ length: Math.max(Math.floor((high - first) / step) + 1, 0) }, (_, at) => first + at * step);
}
