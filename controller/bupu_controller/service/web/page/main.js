// Ask the controller for its latest state, draw it, and ask again. A slow browser only sees fewer windows.

import { addressOf, chosenInAddress, regionInAddress } from "./address.js";
import { makeCharts } from "./charts.js";
import { City } from "./city.js";
import { migrationList } from "./commands.js";
import { datacenterPanel } from "./datacenter.js";
import { byId, element, quiet } from "./dom.js";
import { figures } from "./figures.js";
import { clockTime, whole } from "./format.js";
import { marksOf } from "./marks.js";
import { faults, plans } from "./notices.js";
import { services } from "./services.js";
import { isInUse, show } from "./show.js";
import { isInstance, vehiclePanel } from "./vehicle.js";
import { unanswered, verdict } from "./verdict.js";

const POLL_MS = 400;
const RETRY_MS = 1000;
const PATIENCE_MS = 5000; // a controller that hangs refuses no connection
const city = new City((name) => go({ kind: "datacenter", name }));
const drawCharts = makeCharts(byId("charts"));
let live = {}, isKnown = false, answeredAt, loadedRegion, drawn, chosen, pressing = false;

async function ask(question, parameters = {}) {
  // The page's own address may hold a password, which `fetch` refuses. `location` has none.
  const address = new URL(`api/${question}?${new URLSearchParams({ region: regionInAddress(), ...parameters })}`, location.href);
  const response = await fetch(address, { signal: AbortSignal.timeout(15000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

async function loadRegion() {
  const names = (await ask("status")).regions.map(({ name }) => name);
  if (!names.includes(regionInAddress())) history.replaceState(null, "", addressOf(chosen, names[0]));
  const region = regionInAddress();
  show(byId("region"), ...names.map((name) => element("option", { value: name }, name)));
  byId("region").value = region;
  city.setTopology(await ask("topology"));
  city.outline(chosen?.kind === "datacenter" ? chosen.name : undefined);
  [loadedRegion, drawn] = [region, undefined];
}

function showVerdict(found) {
  isKnown = found.isKnown;
  show(byId("state"), found.word);
  show(byId("verdict"), found.text);
  [byId("state").className, byId("verdict").className] = [`badge ${found.tone}`, found.tone];
  document.body.classList.toggle("outdated", !isKnown);
}

function showNotices(items) {
  byId("warnings").hidden = !items.length;
  show(byId("warnings"), ...items);
}

function showFigures() {
  const report = live.region?.report;
  show(byId("figures"), ...figures(live, isKnown));
  byId("services").hidden = !report;
  if (report) show(byId("services"), services(live.region, isKnown));
  city.setLoad(isKnown ? live : undefined);
}

function showPast() {
  const { region: { policy, period, report }, migrations } = live;
  show(byId("clock"), [policy, `T = ${period} s`, live.history.length && `window ${clockTime(report?.window ?? live.history.at(-1)[0])}`].filter(Boolean).join(", "));
  drawCharts(live.history);
  // The list holds still while it is pointed at or in use, or nobody could click a row. Its note says how old it is.
  if (byId("moves").querySelector("table") && (byId("moves").matches(":hover") || isInUse(byId("moves")))) return;
  show(byId("moves"), migrationList(migrations));
  show(byId("feed-note"), migrations.length ? `window ${clockTime(migrations[0].window)}` : "");
}

function showSilence() {
  showVerdict(unanswered(answeredAt));
  showNotices([]);
  showFigures();
  showDetail();
  drawn = undefined;
}

async function refresh() {
  if (loadedRegion !== regionInAddress()) await loadRegion();
  const answer = await ask("live"), { region } = answer;
  if (region.name !== loadedRegion || pressing) return;
  [live, answeredAt] = [answer, new Date()];
  const problems = faults(region);
  showVerdict(verdict(live, problems.length > 0));
  showNotices([...problems, ...plans(region)]);
  show(byId("repairs"), Object.entries(region.repairs).map(([repair, count]) => `${whole(count)} ${repair}`).join(", "));
  const version = JSON.stringify([isKnown, live.windows, region.phase, region.drained, region.capacity_changes, region.agents, region.unknown_vehicles, Object.values(region.sources).map(({ silent }) => silent)]);
  if (version === drawn) return;
  drawn = version;
  showFigures();
  showPast();
  await explainChosen();
}

// With nothing, what is chosen is unknown.
function showDetail(found) {
  const isVehicle = chosen?.kind === "vehicle", isFound = found && !found.error;
  [byId("detail").hidden, byId("feed").hidden] = [!chosen, Boolean(chosen)];
  city.mark(isVehicle && isFound ? marksOf(found) : []);
  if (!chosen) return;
  show(byId("detail-title"), `${!isVehicle ? "Datacenter" : isFound && isInstance(found) ? "Instance" : "Vehicle"} ${chosen.name}`);
  show(byId("detail-body"), ...(isFound ? (isVehicle ? vehiclePanel : datacenterPanel)(found, live.region.report.window) : [quiet(found?.error ?? "Unknown for now.")]));
}

async function explainChosen() {
  const asked = chosen;
  const found = asked && isKnown ? await ask(asked.kind, { [asked.kind === "vehicle" ? "id" : "name"]: asked.name, soft: 1 }) : undefined;
  if (asked !== chosen) return;
  if (pressing && asked?.isShown) drawn = undefined; // so that the next refresh makes up for it
  else showDetail(isKnown ? found : undefined);
  if (asked) asked.isShown = true;
}

async function followAddress() {
  chosen = chosenInAddress();
  if (loadedRegion !== regionInAddress()) return;
  city.outline(chosen?.kind === "datacenter" ? chosen.name : undefined);
  await explainChosen().catch(showSilence);
}

async function go(choice, region) {
  const address = addressOf(choice, region), wasInPanel = document.querySelector("aside").contains(document.activeElement);
  if (address !== location.search) history.pushState(null, "", address);
  await followAddress();
  if (choice) byId("detail").scrollIntoView({ block: "nearest" });
  // The link or button that had the focus is hidden or gone.
  if (wasInPanel) Object.assign(byId(choice ? "detail-title" : "feed"), { tabIndex: -1 }).focus({ preventScroll: true });
}

// A name that is not found is watched as a vehicle's, which may yet arrive.
async function find(text) {
  const found = await ask("find", { text, soft: 1 }).catch(() => ({}));
  if (found.kind || text.trim()) await go(found.kind ? found : { kind: "vehicle", name: text.trim() });
}

document.addEventListener("click", (event) => {
  if (!event.target.dataset?.kind || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  go({ ...event.target.dataset });
});
// Nothing moves under a link that is being pressed.
for (const type of ["pointerdown", "pointerup", "pointercancel", "contextmenu"]) document.addEventListener(type, ({ target }) => (pressing = type === "pointerdown" && target.matches("a")));
byId("close").addEventListener("click", () => go());
byId("find").addEventListener("submit", (event) => {
  event.preventDefault();
  find(byId("query").value);
});
byId("region").addEventListener("change", ({ target }) => go(undefined, target.value));
addEventListener("popstate", followAddress);
new ResizeObserver(() => drawCharts(live.history ?? [])).observe(byId("charts"));
chosen = chosenInAddress();
showFigures();

for (;;) {
  let pause = POLL_MS;
  const impatience = setTimeout(showSilence, PATIENCE_MS);
  try {
    if (!document.hidden) await refresh();
  } catch (error) {
    showSilence();
    [loadedRegion, pause] = [undefined, RETRY_MS];
    console.warn(error);
  }
  clearTimeout(impatience);
  await new Promise((resolve) => setTimeout(resolve, pause));
}
