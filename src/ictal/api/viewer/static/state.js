// What is on screen, and the requests that fill it.

export const COLOURS = {
  label: "#009E73", detection: "#0072B2", seizure: "#D55E00", rejected: "#7a838c", unsure: "#E69F00",
  read: "#56B4E9", gap: "#c9ced4", unscored: "#CC79A7", conflict: "#b3261e", ink: "#1b2229",
};

export const view = {
  stay: 0, start_s: 0, length_s: 10, cursor_s: 5, clock: false,
  montage: "double banana", high_pass_hz: 0.5, low_pass_hz: 70, notch_hz: 0, row_uv: 150,
  /** @type {number | null} The threshold that is being tried. */ threshold: null,
  /** @type {any} The selected row of the events. */ selected: null,
  /** @type {number | null} The onset of a seizure that is being marked. */ marking: null,
  /** @type {number[]} The signal that has been on screen since the last jump. */ seen: [0, 0],
  /** @type {string[]} */ leaders: [],
};

/** @type {{about: any, state: any}} The server's description of itself, and of the stay. */
export const known = { about: null, state: null };

export const endOfStay = () => known.about.stays[view.stay].end_s;
export const within = (value, low, high) => Math.max(low, Math.min(high, value));
export const overlap = (first, second) => first[0] < second[1] && second[0] < first[1];
export const mineOf = (item) => item.verdicts.findLast((one) => one.reader === known.about.reader);
export const boundsOf = (item) => mineOf(item)?.span ?? item.span;

export async function request(path, options = {}) {
  const answer = await fetch(`api/${path}`, options).catch(() => {
    throw new Error("The viewer's server does not answer. Start it again, and open the address that it prints.");
  });
  if (!answer.ok) throw new Error(await answer.text(), { cause: answer.status });
  return answer;
}

export async function get(what, query = {}) {
  return (await request(`stays/${view.stay}/${what}?${new URLSearchParams(query)}`)).json();
}

export async function post(stay, what, body) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  return (await request(`stays/${stay}/${what}`, options)).json();
}

export function bytesOf(base64) {
  const text = atob(base64), bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  return bytes;
}

/** Run a task so that calls which come while it is busy lead to one more run, and no queue. */
export function coalesced(task) {
  let running = null, again = false;
  return () => {
    again = true;
    running ??= (async () => {
      try {
        while (again) {
          again = false;
          await task();
        }
      } finally {
        running = null;
      }
    })();
    return running;
  };
}

export const bus = new EventTarget();
/** Tell the other parts that the page `moved`, or of a new `selected`, `state` or `opened` stay. */
export const emit = (name) => bus.dispatchEvent(new Event(name));

export function moveTo(start_s) {
  const { length_s, seen } = view, share = (view.cursor_s - view.start_s) / length_s;
  view.start_s = within(start_s, 0, Math.max(endOfStay() - length_s, 0));
  view.cursor_s = view.start_s + within(share, 0, 1) * length_s;
  if (view.start_s > seen[1] + 1e-6 || view.start_s + length_s < seen[0] - 1e-6) view.seen = [view.start_s, view.start_s];
  emit("moved");
}

/** Show a moment a fifth of the way into the page, with the cursor on it. */
export function jumpTo(time_s) {
  moveTo(Math.floor(time_s - view.length_s / 5));
  view.cursor_s = within(time_s, 0, endOfStay());
  emit("moved");
}
