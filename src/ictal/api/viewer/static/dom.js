// Building the page. Text only ever goes in as text nodes, so nobody's note can become markup.

/** @returns {any} */
export const $ = (/** @type {string} */ id) => document.getElementById(id);

/** @param {string} tag @param {object} properties @param {...(string | Node)} children */
export function make(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export const row = (cells, properties = {}) => make("tr", properties, ...cells.map((cell) => make("td", {}, cell)));

export const fillList = (id, lines) => $(id).replaceChildren(...lines.map((line) => make("li", {}, line)));

export function fillMenu(id, values, chosen, label = (value) => String(value)) {
  $(id).replaceChildren(...values.map((value) => new Option(label(value), value, false, value === chosen)));
}

export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

export function say(text) {
  $("status").textContent = text;
}

/** @type {Map<string, string>} The failures on show, by what failed. */
const failures = new Map();

/** Show a failure until Esc is pressed, or until an empty text for the same `what` takes it away. */
export function warn(text, what = "") {
  if (text) failures.set(what, text);
  else failures.delete(what);
  $("alert").replaceChildren(...[...failures.values(), "Press Esc to close this."].map((line) => make("p", {}, line)));
  $("alert").hidden = !failures.size;
}

export function closeWarnings() {
  failures.clear();
  warn("");
}
