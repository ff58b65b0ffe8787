// The panel of one vehicle, with a section for each of its services, or of one instance.

import { story } from "./commands.js";
import { alarm, datacenterLinks, element, link, paragraph, table } from "./dom.js";
import { amount, brief, clockTime, costPeriod, percent, UNKNOWN } from "./format.js";

const PHASES = { replaced: "It is being replaced by another service.", "on trial": "It is on trial for a new revision.", retired: "It is retired, and will stop." };
const on = (datacenter) => link("datacenter", datacenter);
export const isInstance = (found) => found.seat?.instance === found.vehicle;

function place(found, now) {
  const { seat, datacenter, last_move: move } = found;
  const since = move ? ` since ${clockTime(move.time, now)} (${move.reason}).` : ".";
  if (!found.shared) return [paragraph(...(datacenter ? ["Runs on ", on(datacenter)] : [alarm("Unserved")]), since)];
  if (!seat) return [paragraph(alarm("It has no seat."))];
  return [
    paragraph(...(isInstance(found) ? ["A shared instance"] : ["Has a seat in instance ", link("vehicle", seat.instance)]), ...(datacenter ? [" on ", on(datacenter), since] : [", ", alarm("with no datacenter.")])),
    paragraph(`${seat.taken} of ${seat.seats} seats taken.${seat.is_emptied ? " The instance is being emptied, and then stops." : ""}`),
  ];
}

function options(found) {
  const path = found.path.toReversed(), period = costPeriod(...path.map((option) => option.cost_per_second));
  const node = table(["Datacenter", "CPU", "Delay", `Cost/${period.letter}`], path.map((option) => [
    [on(option.datacenter), element("small", {}, option.verdict)],
    option.cpu?.join("+") ?? UNKNOWN,
    option.delay_ms === null ? UNKNOWN : `${option.delay_ms.toFixed(1)}\u00a0ms`,
    option.cpu ? brief(option.cost_per_second * period.seconds) : UNKNOWN,
  ]));
  node.tBodies[0].rows[path.findIndex((option) => option.datacenter === found.datacenter)]?.classList.add("here");
  return node;
}

function standby({ datacenter, for_poa: poa, chance, ready_at: readyAt, in_flight: inFlight }, now) {
  return paragraph("Standby on ", on(datacenter), ` for PoA ${poa}, ${percent(chance, 1)} likely to be needed soon${readyAt ? `; ready at ${clockTime(readyAt, now)}` : inFlight ? "; in flight" : ""}.`);
}

function service(found, now) {
  const held = Object.entries(found.resources).map(([name, value]) => `${amount(value)} ${name}`).join(", ");
  return element("section", {},
    paragraph(element("strong", {}, `Service ${found.service}`), `, target ${found.target_delay_ms} ms, load ${found.load}${found.priority ? `, priority ${found.priority}` : ""}, ${isInstance(found) ? "started for" : "at"} PoA ${found.poa}.${held && ` Each copy holds ${held}.`}`),
    ...place(found, now),
    ...(found.revision === null ? [] : [paragraph(`Revision ${found.revision}.`)]),
    ...(PHASES[found.phase] ? [paragraph(PHASES[found.phase])] : []),
    ...(found.unserved_because ? [paragraph(`It has no place: ${found.unserved_because}.`)] : []),
    ...found.listed_by.map((one) => paragraph(`Source ${one.source} lists it at ${one.poa === null ? "a PoA that the scenario lacks" : `PoA ${one.poa}`}${one.silent ? ", and has fallen silent" : ""}.`)),
    ...(found.requests ? [paragraph(`Requests go to ${found.requests.endpoint ?? "a copy with no endpoint"} on `, on(found.requests.datacenter), found.requests.meets_target ? "." : ", which misses its target.")] : []),
    ...(found.detour ? [paragraph("On a detour: ", ...datacenterLinks(found.route, " → "))] : []),
    ...(found.waits_because ? [paragraph(`It waits: ${found.waits_because}.`)] : []),
    ...(found.failure ? [paragraph(alarm("Failed"), found.failed_on.length ? " on " : "", ...datacenterLinks(found.failed_on, ", "), `: ${found.failure}`)] : []),
    ...(found.ready_at || found.in_flight ? [paragraph(found.in_flight ? "In flight" : `Ready at ${clockTime(found.ready_at, now)}`, ...(found.old_copy ? ["; its old copy is on ", on(found.old_copy)] : []), ".")] : []),
    ...found.standbys.map((one) => standby(one, now)),
    element("h3", {}, "Where it could run"),
    options(found),
    // A change of seat causes no command.
    ...(found.shared && !isInstance(found) ? [] : [element("h3", {}, "Its story"), story(found.story, now)]),
  );
}

export function vehiclePanel(found, now) {
  const all = [found, ...found.others], names = [...new Set(all.map((one) => one.service))];
  return [...(names.length > 1 ? [paragraph(`It has ${names.length} services: ${names.join(", ")}.`)] : []), ...all.map((one) => service(one, now))];
}
