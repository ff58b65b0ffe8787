// The panel of one datacenter.

import { alarm, element, link, paragraph, quiet, table } from "./dom.js";
import { brief, costPeriod, usage, whole } from "./format.js";

const MOST_ROWS = 200;
const UNITS_A_VCPU = 10;
const meter = (value, max) => (max ? [element("meter", { max, value })] : []);

function price(unit) {
  const { seconds, words } = costPeriod(unit);
  return seconds === 1 ? `A CPU unit costs ${brief(unit)} ${words}` : `A vCPU, which is ${UNITS_A_VCPU} units, costs ${brief(unit * UNITS_A_VCPU * seconds)} ${words}`;
}

function resident({ vehicle, service, role, state, in_flight: inFlight, seats, units }) {
  const notes = [service, role !== "main" && role, inFlight ? "in flight" : state !== "ready" && state, seats && `${seats[0]} of ${seats[1]} seats taken`];
  return [link("vehicle", vehicle), notes.filter(Boolean).join(", "), units];
}

export function datacenterPanel(found) {
  const rows = found.chains.slice(0, MOST_ROWS).map(resident);
  return [
    paragraph(`Level ${found.level}`, ...(found.parent ? [", under ", link("datacenter", found.parent)] : []), `. ${price(found.cpu_price)}.`),
    paragraph(found.drained ? `Drained${found.drain_waits_because ? `, but not yet empty: ${found.drain_waits_because}` : ""}.` : `${usage(found.used, found.capacity, "units")}.`),
    ...(found.leaving_cpu ? [paragraph(`Old, waiting and stopping copies hold ${whole(found.leaving_cpu)} units.`)] : []),
    ...(found.crowded_starts ? [paragraph(alarm(`Crowded starts of late: ${whole(found.crowded_starts)}.`))] : []),
    ...(found.trouble ? [paragraph(alarm(`It is ${found.trouble}.`))] : []),
    ...meter(found.used, found.capacity),
    ...Object.entries(found.resources).filter(([, [used, has]]) => used || has).flatMap(([name, [used, has]]) => [paragraph(`${usage(used, has, name)}.`), ...meter(used, has)]),
    element("h3", {}, `Chains: ${whole(found.chain_count)}${rows.length < found.chain_count ? `, the first ${rows.length} shown` : ""}`),
    rows.length ? table([found.chains.some(({ seats }) => seats) ? "Vehicle or instance" : "Vehicle", "Service", "Units"], rows) : quiet("Empty."),
  ];
}
