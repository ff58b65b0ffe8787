// A row for each service: how well its vehicles are served, its instances and its rollout.

import { alarm, table } from "./dom.js";
import { counted, duration, share, UNKNOWN, whole } from "./format.js";
import { LEAST_AVAILABILITY } from "./verdict.js";

// `delays` are pairs of a delay and the vehicles' seconds with it.
function delayAt(part, delays = []) {
  let left = part * delays.reduce((sum, [, seconds]) => sum + seconds, 0);
  const found = delays.toSorted(([a], [b]) => a - b).find(([, seconds]) => (left -= seconds) <= 0);
  return found ? `${found[0].toFixed(1)}\u00a0ms` : UNKNOWN;
}

const availability = (value = null) => (value === null ? UNKNOWN : value < LEAST_AVAILABILITY ? alarm(share(value)) : share(value));

function progress({ revision, outdated, halted }) {
  const text = `${revision === null ? "" : `to revision ${revision}: `}${counted(outdated, "chain")} to replace`;
  return halted ? [`${text}. `, alarm(`Halted: ${halted}`)] : text;
}

export function services({ report, availability: [recent] }, isKnown) {
  const all = Object.entries(report.services);
  const ifAny = (key, heading, cell) => (all.some(([, service]) => service[key]) ? [[heading, (service) => (service[key] ? cell(service[key]) : "")]] : []);
  const columns = [
    ["Vehicles", ({ chains }) => whole(chains)],
    ["Unserved", ({ unserved }) => (unserved ? alarm(whole(unserved)) : "0")],
    [`Availability${recent ? `, last ${duration(recent.seconds)}` : ""}`, (_, name) => availability(recent?.services[name])],
    ["Median delay", ({ delays }) => delayAt(0.5, delays)],
    ["99th percentile", ({ delays }) => delayAt(0.99, delays)],
    ...ifAny("seats", "Instances", ({ instances }) => whole(instances)),
    ...ifAny("seats", "Free seats", ({ free }) => whole(free)),
    ...ifAny("rollout", "Rollout", progress),
  ];
  return table(["Service", ...columns.map(([heading]) => heading)], all.map(([name, service]) => [name, ...columns.map(([, cell]) => (isKnown ? cell(service, name) : UNKNOWN))]));
}
