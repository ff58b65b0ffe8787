// What an operator should know of now: warnings, the places that fail or are short of capacity, and events that wait.

import { element, link } from "./dom.js";
import { clockTime, whole } from "./format.js";

const MOST_OF_A_KIND = 5;
const item = (parts) => element("li", {}, ...parts);
const firstFew = (all) => [...all.slice(0, MOST_OF_A_KIND), ...(all.length > MOST_OF_A_KIND ? [[`and ${whole(all.length - MOST_OF_A_KIND)} more`]] : [])];

function shortage({ datacenter, poa, chains, resource, priority }) {
  const taken = priority === null ? "" : `; priority ${priority} has taken the room`;
  return [link("datacenter", datacenter), ` is short of ${resource === "cpu" ? "CPU" : resource} for ${whole(chains)} chains, most of them at PoA ${poa}${taken}`];
}

export function faults({ warnings, report, agents }) {
  const troubled = Object.entries(agents?.troubled ?? {}).map(([name, trouble]) => [link("datacenter", name), ` is ${trouble}`]);
  return [...warnings.map((text) => [text]), ...firstFew(troubled), ...(report?.shortages ?? []).map(shortage)].map(item);
}

export const plans = ({ scheduled }) => firstFew(scheduled.map(({ type, datacenter, time }) => [`${type} of `, link("datacenter", datacenter), ` waits for ${clockTime(time)}`])).map(item);
