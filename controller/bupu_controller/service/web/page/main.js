// Ask the controller for its latest state, draw it, and ask again. A slow browser only sees fewer windows.

import { makeCharts } from "./charts.js";
import { amount, byId, clockTime, element, percent, whole } from "./dom.js";
import { CityMap, COLOURS } from "./map.js";
import { detail, figures, migrationList, notices } from "./panels.js";

const POLL_MS = 400;
const RETRY_MS = 1000;
const MOST_SHAPES_AT_FIRST = 300;
const WELL_USED = 0.2;
const map = new CityMap(byId("cells"), byId("arcs"));
const drawCharts = makeCharts(byId("charts"));
let region = new URLSearchParams(location.search).get("region");
let loadedRegion, drawn, chosen, counts, history = [], lastSeq = 0, pressing = false, levelPicked = false, suggested = Infinity;

async function ask(question, parameters = {}) {
  // The page's own address may hold a password, which `fetch` refuses. `location` has none.
  const response = await fetch(new URL(`api/${question}?${new URLSearchParams({ region, ...parameters })}`, location.href), { signal: AbortSignal.timeout(15000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

function setLevel(level) {
  map.level = level;
  [...byId("levels").children].forEach((button, number) => button.setAttribute("aria-pressed", number === level));
  map.draw();
}

function pickLevel(level) {
  levelPicked = true;
  setLevel(level);
}

// Until a level is picked, show the lowest that has load to show. It only ever goes down, so the map does not flicker.
function suggestLevel({ levels }) {
  const lowest = (share) => levels.findIndex(({ used, capacity }, level) => counts[level] <= MOST_SHAPES_AT_FIRST && used > share * capacity);
  const level = [lowest(WELL_USED), lowest(0)].find((found) => found >= 0 && found < levels.length - 1);
  if (!levelPicked && level < suggested) setLevel((suggested = level));
}

async function loadRegion() {
  const names = (await ask("status")).regions.map(({ name }) => name);
  if (!names.includes(region)) [region] = names;
  const wanted = region;
  byId("region").replaceChildren(...names.map((name) => element("option", { value: name, selected: name === wanted }, name)));
  const topology = await ask("topology");
  map.setTopology(topology);
  counts = Array(topology.level[0] + 1).fill(0);
  for (const level of topology.level) counts[level] += 1;
  byId("levels").replaceChildren(...counts.map((count, level) => element("button", { title: `Level ${level}: ${whole(count)} datacenters`, onclick: () => pickLevel(level) }, `L${level}`, element("small"))));
  const fullest = Object.keys(topology.resources).length ? "; the colour is that of the fullest resource" : "";
  byId("note").textContent = (topology.poa_positions ? "dots are PoAs" : "no coordinates, so each datacenter is a box") + fullest;
  setLevel(counts[map.level] ? map.level : counts.findIndex((count) => count <= MOST_SHAPES_AT_FIRST));
  [loadedRegion, drawn, lastSeq, suggested] = [wanted, undefined, 0, Infinity];
}

function setState(text, live) {
  Object.assign(byId("state"), { textContent: text, className: live ? "badge live" : "badge" });
}

function showWarnings(warnings) {
  const list = byId("warnings");
  list.hidden = !warnings.length;
  if (list.textContent !== warnings.join("")) list.replaceChildren(...warnings.map((text) => element("li", {}, text)));
}

async function refresh() {
  if (loadedRegion !== region) await loadRegion();
  const live = await ask("live");
  const { name, phase, problem, report, policy, period, lag_seconds: lag } = live.region;
  const running = phase === "running";
  setState(running ? (lag > 2 * period + 1 ? `${whole(lag)} s behind` : "live") : [phase, problem].filter(Boolean).join(": "), running);
  showWarnings(notices(live.region));
  byId("repairs").textContent = Object.entries(live.region.repairs).map(([repair, count]) => `${whole(count)} ${repair}`).join(", ");
  const version = `${phase} ${live.windows} ${live.region.drained} ${JSON.stringify(live.region.agents)}`;
  if (name !== loadedRegion || version === drawn || pressing) return;
  [drawn, history, map.load] = [version, live.history, live.load?.fullest ?? live.load];
  const progress = history.length ? `window ${clockTime(report?.window ?? 0)}` : running && "waiting for events";
  const drained = live.region.drained.length && `${whole(live.region.drained.length)} drained`;
  byId("clock").textContent = [policy, `T = ${period} s`, progress, drained].filter(Boolean).join(", ");
  byId("figures").replaceChildren(...figures(live.region));
  report?.levels.forEach(({ used, capacity }, level) => (byId("levels").children[level].lastChild.textContent = percent(used, capacity)));
  if (report) suggestLevel(report);
  map.draw();
  map.fly(live.migrations.filter(({ seq }) => seq > lastSeq));
  lastSeq = report?.seq ?? 0;
  drawCharts(history);
  // The list holds still while it is pointed at or has the focus, or nobody could click a row.
  if (!byId("moves").matches(":hover:has(table), :focus-within")) {
    byId("moves").replaceChildren(migrationList(live.migrations));
    byId("feed-note").textContent = live.migrations.length ? `window ${clockTime(live.migrations[0].window)}` : "";
  }
  await showChosen();
}

async function showChosen() {
  const asked = chosen;
  const found = asked && (await ask(asked.kind, { [asked.kind === "vehicle" ? "id" : "name"]: asked.name, soft: 1 }));
  if (asked !== chosen || (asked?.shown && pressing)) return;
  [byId("detail").hidden, byId("feed").hidden] = [!asked, Boolean(asked)];
  if (!asked) return;
  asked.shown = true;
  byId("detail-title").textContent = `${asked.kind === "vehicle" ? "Vehicle" : "Datacenter"} ${asked.name}`;
  byId("detail-body").replaceChildren(...detail(asked.kind, found));
}

async function choose(kind, name) {
  chosen = kind && { kind, name };
  map.selected = kind === "datacenter" ? map.numbers.get(name) : undefined;
  if (map.selected === undefined || map.shapes.has(map.selected)) map.draw();
  else pickLevel(map.topology.level[map.selected]);
  await showChosen().catch(() => setState("reconnecting", false));
  if (kind) byId("detail").scrollIntoView({ block: "nearest" });
}

function showTip(event) {
  const [datacenter, tip] = [map.datacenterAt(event), byId("tip")];
  tip.hidden = datacenter === undefined || !map.load;
  if (tip.hidden) return;
  const [used, capacity] = [map.load.used[datacenter], map.load.capacity[datacenter]];
  const resource = map.load.resource?.[datacenter]; // the first is CPU
  tip.textContent = `${map.topology.names[datacenter]}: ${amount(used)} of ${amount(capacity)} ${resource ? map.load.names[resource] : "units"}`;
  Object.assign(tip.style, { left: `${Math.min(event.offsetX + 12, byId("map").clientWidth - tip.offsetWidth)}px`, top: `${event.offsetY + 16}px` });
}

byId("map").addEventListener("mousemove", showTip);
byId("map").addEventListener("mouseleave", () => (byId("tip").hidden = true));
byId("map").addEventListener("click", (event) => {
  const datacenter = map.datacenterAt(event);
  if (datacenter !== undefined) choose("datacenter", map.topology.names[datacenter]);
});
document.addEventListener("click", ({ target }) => target.dataset?.kind && choose(target.dataset.kind, target.dataset.name));
for (const type of ["pointerdown", "pointerup", "pointercancel", "contextmenu"]) document.addEventListener(type, ({ target }) => (pressing = type === "pointerdown" && target.matches(".link")));
byId("close").addEventListener("click", () => choose());
byId("find").addEventListener("submit", (event) => {
  event.preventDefault();
  choose(map.numbers?.has(byId("query").value) ? "datacenter" : "vehicle", byId("query").value);
});
byId("region").addEventListener("change", ({ target }) => {
  region = target.value;
  window.history.replaceState(null, "", `?${new URLSearchParams({ region })}`);
  choose();
});
addEventListener("resize", () => drawCharts(history));
document.querySelector(".ramp").style.background = `linear-gradient(90deg, ${COLOURS.ramp})`;
for (const name of ["over", "drained"]) document.querySelector(`.swatch.${name}`).style.background = COLOURS[name];
byId("figures").replaceChildren(...figures({}));

for (;;) {
  let pause = POLL_MS;
  try {
    if (!document.hidden) await refresh();
  } catch (error) {
    setState("reconnecting", false);
    [loadedRegion, pause] = [undefined, RETRY_MS];
    console.warn(error);
  }
  await new Promise((resolve) => setTimeout(resolve, pause));
}
