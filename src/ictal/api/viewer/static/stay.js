// Opening a stay, and keeping up with what the server knows of it.
import { $, warn } from "./dom.js";
import { coalesced, emit, get, jumpTo, known, view } from "./state.js";
import { loadPage } from "./traces.js";

const BUSY_MS = 1000, IDLE_MS = 10000;
let timer;

export const refresh = coalesced(async () => {
  const { stay, threshold } = view;
  clearTimeout(timer);
  const state = await get("state", threshold === null ? {} : { threshold });
  // Other readers and tabs may add verdicts at any time.
  timer = setTimeout(() => refresh().catch((error) => $("alert").hidden && warn(error.message)), state.finished ? IDLE_MS : BUSY_MS);
  if (stay !== view.stay) return;
  const isNew = JSON.stringify(known.state) !== JSON.stringify(state);
  known.state = state;
  if (isNew) emit("state");
});

export async function openStay(stay, time_s = 0) {
  Object.assign(view, { stay, selected: null, marking: null, leaders: [], seen: [-1, -1] });
  [known.state, $("stay").selectedIndex] = [null, stay];
  jumpTo(time_s);
  await loadPage();
  await refresh();
  emit("opened");
}
