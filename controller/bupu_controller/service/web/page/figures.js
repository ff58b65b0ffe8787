// The figures at the top.

import { element } from "./dom.js";
import { brief, costPeriod, percent, UNKNOWN, whole } from "./format.js";

const IF_ANY = [["Detours", "detours"], ["Standbys", "standbys"], ["Overlap CPU", "overlap_cpu"], ["Crowded starts", "crowded_starts"]];
const inUse = new Set(); // a figure stays once it has shown, so that the others do not jump

export function figures({ region: { report, agents, sources = {}, unknown_vehicles: unknown } = {}, vehicles }, isKnown) {
  const living = Object.values(sources).filter((source) => !source.silent).length, named = Object.keys(sources).length;
  const cost = report?.seconds ? (report.cost.cpu + report.cost.bandwidth + report.cost.migration) / report.seconds : 0, period = costPeriod(cost);
  const shown = [
    ["Vehicles", () => whole(vehicles)],
    [`Cost ${period.words}`, () => (report.seconds || !report.chains ? brief(cost * period.seconds) : UNKNOWN)],
    ["Migrations", () => whole(report.migrations)],
    ["Violations", () => whole(report.violations)],
    ["Augmentation", () => report.augmentation.toFixed(3), report?.augmentation > 1],
    ["Needed augmentation", () => report.needed_augmentation?.toFixed(3) ?? "∞", report?.needed_augmentation !== 1],
    ["Worst load", () => percent(report.worst_load ?? 0, 1), report?.worst_load > 1],
    ["Unserved", () => whole(report.unserved), report?.unserved > 0],
    ...(named ? [["Sources heard", () => `${living} of ${named}`, living < named], ["Unknown vehicles", () => whole(unknown), unknown > 0]] : []),
    ...IF_ANY.filter(([, key]) => inUse.has(key) || (report?.[key] && inUse.add(key))).map(([label, key]) => [label, () => whole(report[key] ?? 0)]),
    ...(agents ? [["In flight", agents.in_flight], ["Stopping", agents.stopping, agents.failing_stops > 0], ["Failing", agents.failing_chains, true], ["Down or avoided", agents.down + agents.avoided, true]] : []).map(([label, count, bad]) => [label, () => whole(count), bad && count > 0]),
  ];
  return shown.map(([label, value, alarming]) => element("div", { className: "card" }, element("span", {}, label), element("b", { className: isKnown && alarming ? "bad" : "" }, isKnown ? value() : UNKNOWN)));
}
