// The figures at the top and the panel at the side.

import { amount, brief, clockTime, costPeriod, element, link, percent, table, whole } from "./dom.js";

const MOST_ROWS = 200;
const paragraph = (...parts) => element("p", {}, ...parts);
const quiet = (text) => element("p", { className: "quiet" }, text);
const linked = (datacenters) => datacenters.flatMap((name, place) => [...(place ? [" → "] : []), link("datacenter", name)]);
export const ends = (command) => [command.source, command.datacenter, command.successor_datacenter].filter((name) => name !== undefined);
const route = (command) => linked(ends(command));
const deed = (command) => (command.successor ? "takeover" : command.type + (command.standby_for ? " standby" : ""));
const share = (value) => (value === null ? "–" : `${(Math.floor(value * 1000 + 1e-6) / 10).toFixed(1)}%`); // only a perfect one is 100%
const duration = (seconds) => (seconds < 120 ? `${brief(seconds)} s` : `${whole(seconds / 60)} min`);
const MOST_SERVICES = 4;
const UNITS_A_VCPU = 10;

const inUse = new Set(); // a figure stays once it has shown, so that the others do not jump

export function figures({ report, agents, availability: [recent] = [], sources = {}, unknown_vehicles: unknown }) {
  const living = Object.values(sources).filter((source) => !source.silent).length, named = Object.keys(sources).length;
  const cost = report?.seconds ? (report.cost.cpu + report.cost.bandwidth + report.cost.migration) / report.seconds : 0, period = costPeriod(cost);
  const shown = [
    ["Vehicles", () => whole(report.chains)],
    [`Cost ${period.words}`, () => brief(cost * period.seconds)],
    ["Migrations", () => whole(report.migrations)],
    ["Violations", () => whole(report.violations)],
    ["Augmentation", () => report.augmentation.toFixed(3), report?.augmentation > 1],
    ["Needed augmentation", () => report.needed_augmentation?.toFixed(3) ?? "∞", report && report.needed_augmentation !== 1],
    ["Worst load", () => percent(report.worst_load ?? 0, 1), report?.worst_load > 1],
    ["Unserved", () => whole(report.unserved), report?.unserved > 0],
    ...(named ? [["Sources heard", () => `${living} of ${named}`, living < named], ["Unknown vehicles", () => whole(unknown), unknown > 0]] : []),
    ...Object.entries(recent?.services ?? {}).slice(0, MOST_SERVICES).map(([name, value]) => [`Availability, ${name}, ${duration(recent.seconds)}`, () => share(value)]),
    ...[["Detours", "detours"], ["Standbys", "standbys"], ["Overlap CPU", "overlap_cpu"], ["Crowded starts", "crowded_starts"]].filter(([, key]) => inUse.has(key) || (report?.[key] && inUse.add(key))).map(([label, key]) => [label, () => whole(report[key] ?? 0)]),
    ...(agents ? [["In flight", agents.in_flight], ["Stopping", agents.stopping, agents.failing_stops > 0], ["Failing", agents.failing_chains, true], ["Down or avoided", agents.down + agents.avoided, true]] : []).map(([label, count, bad]) => [label, () => whole(count), bad && count > 0]),
  ];
  return shown.map(([label, value, alarming]) => element("div", { className: "card" }, element("span", {}, label), element("b", { className: alarming ? "bad" : "" }, report ? value() : "–")));
}

export function migrationList(migrations) {
  if (!migrations.length) return quiet("None lately. Click the map for a datacenter's chains.");
  return table(["Vehicle", "Move", "Reason"], migrations.map((command) => [link("vehicle", command.vehicle), route(command), command.reason]));
}

function price(unit) {
  const { seconds, words } = costPeriod(unit);
  return seconds === 1 ? `A CPU unit costs ${brief(unit)} ${words}` : `A vCPU, which is ${UNITS_A_VCPU} units, costs ${brief(unit * UNITS_A_VCPU * seconds)} ${words}`;
}

function datacenter(found) {
  const rows = found.chains.slice(0, MOST_ROWS).map((chain) => [link("vehicle", chain.vehicle), chain.service + (chain.role === "main" ? "" : `, ${chain.role}`) + (chain.in_flight ? ", in flight" : chain.state === "ready" ? "" : `, ${chain.state}`), chain.units]);
  return [
    paragraph(`Level ${found.level}`, ...(found.parent ? [", under ", link("datacenter", found.parent)] : []), `. ${price(found.cpu_price)}.`),
    paragraph(found.drained ? `Drained${found.drain_waits_because ? `, but not yet empty: ${found.drain_waits_because}` : ""}.` : `${whole(found.used)} of ${whole(found.capacity)} units in use (${percent(found.used, found.capacity)}).`),
    ...(found.leaving_cpu ? [paragraph(`Old, waiting and stopping copies hold ${whole(found.leaving_cpu)} units.`)] : []),
    ...(found.crowded_starts ? [paragraph(element("b", { className: "bad" }, `Crowded starts of late: ${whole(found.crowded_starts)}.`))] : []),
    ...(found.trouble ? [paragraph(element("b", { className: "bad" }, `It is ${found.trouble}.`))] : []),
    element("meter", { max: Math.max(1, found.capacity), value: found.used }),
    ...Object.entries(found.resources).filter(([, [used, has]]) => used || has).flatMap(([name, [used, has]]) => [paragraph(`${amount(used)} of ${amount(has)} ${name} in use (${percent(used, has)}).`), element("meter", { max: has || 1, value: used })]),
    element("h3", {}, `Chains: ${whole(found.chain_count)}${rows.length < found.chain_count ? `, the first ${rows.length} shown` : ""}`),
    rows.length ? table(["Vehicle", "Service", "Units"], rows) : quiet("Empty."),
  ];
}

function vehicle(found) {
  const path = found.path.toReversed(), period = costPeriod(...path.map((option) => option.cost_per_second));
  const held = Object.entries(found.resources).map(([name, value]) => `${amount(value)} ${name}`).join(", ");
  const options = table(["Datacenter", "CPU", "Delay", `Cost/${period.letter}`], path.map((option) => [
    [link("datacenter", option.datacenter), element("small", {}, option.verdict)],
    option.cpu?.join("+") ?? "–",
    option.cpu ? `${option.delay_ms.toFixed(1)}\u00a0ms` : "–",
    option.cpu ? brief(option.cost_per_second * period.seconds) : "–",
  ]));
  options.tBodies[0].rows[path.findIndex((option) => option.datacenter === found.datacenter)]?.classList.add("here");
  const story = found.story.slice(-MOST_ROWS).toReversed().map((command) => [clockTime(command.window), [`${deed(command)} `, ...route(command)], command.reason]);
  const move = found.last_move;
  return [
    paragraph(`Service ${found.service}, target ${found.target_delay_ms} ms, load ${found.load}${found.priority ? `, priority ${found.priority}` : ""}, at PoA ${found.poa}.${held && ` Each copy holds ${held}.`}`),
    paragraph(...(found.datacenter ? ["Runs on ", link("datacenter", found.datacenter)] : [element("b", { className: "bad" }, "Unserved")]), move ? ` since ${clockTime(move.time)} (${move.reason}).` : "."),
    ...(found.unserved_because ? [paragraph(`It has no place: ${found.unserved_because}.`)] : []),
    ...found.listed_by.map((one) => paragraph(`Source ${one.source} lists it at ${one.poa === null ? "a PoA that the scenario lacks" : `PoA ${one.poa}`}${one.silent ? ", and has fallen silent" : ""}.`)),
    ...(found.requests ? [paragraph(`Requests go to ${found.requests.endpoint ?? "a copy with no endpoint"} on `, link("datacenter", found.requests.datacenter), found.requests.meets_target ? "." : ", which misses its target.")] : []),
    ...(found.detour ? [paragraph("On a detour: ", ...linked(found.route))] : []),
    ...(found.waits_because ? [paragraph(`It waits: ${found.waits_because}.`)] : []),
    ...(found.failure ? [paragraph(element("b", { className: "bad" }, "Failed"), ...found.failed_on.flatMap((name, place) => [place ? ", " : " on ", link("datacenter", name)]), `: ${found.failure}`)] : []),
    ...(found.ready_at || found.in_flight ? [paragraph(found.in_flight ? "In flight" : `Ready at ${clockTime(found.ready_at)}`, ...(found.old_copy ? ["; its old copy is on ", link("datacenter", found.old_copy)] : []), ".")] : []),
    ...found.standbys.map((standby) => paragraph("Standby on ", link("datacenter", standby.datacenter), ` for PoA ${standby.for_poa}, ${percent(standby.chance, 1)} likely to be needed soon${standby.ready_at ? `; ready at ${clockTime(standby.ready_at)}` : standby.in_flight ? "; in flight" : ""}.`)),
    element("h3", {}, "Its path"),
    options,
    element("h3", {}, "Its story"),
    story.length ? table(["Window", "Command", "Reason"], story) : quiet("No recent command."),
  ];
}

export const detail = (kind, found) => (found.error ? [quiet(found.error)] : { datacenter, vehicle }[kind](found));

function shortage({ datacenter, poa, chains, resource, priority }) {
  const taken = priority === null ? "" : `; priority ${priority} has taken the room`;
  return `${datacenter} is short of ${resource === "cpu" ? "CPU" : resource} for ${whole(chains)} chains, most of them at PoA ${poa}${taken}`;
}

// What an operator should know of now: warnings, the places that fail or are short of capacity, and events that wait.
export function notices({ warnings, report, scheduled, agents }) {
  return [
    ...warnings,
    ...Object.entries(agents?.troubled ?? {}).slice(0, 5).map(([name, trouble]) => `${name} is ${trouble}`),
    ...(report?.shortages ?? []).map(shortage),
    ...scheduled.slice(0, 5).map(({ type, datacenter, time }) => `${type} of ${datacenter} waits for ${clockTime(time)}`),
  ];
}
