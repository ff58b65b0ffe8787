// Datacenters in words: the fullest, the drained, and the one under the pointer.

import { datacenterLinks, element, joined, link } from "./dom.js";
import { amount, percent, whole } from "./format.js";

const MOST_FULLEST = 3;
const MOST_DRAINED = 12;
const resourceOf = (load, number) => (load.resource?.[number] ? load.names[load.resource[number]] : undefined); // the first is CPU

// `kept` has the focus, so it stays in the list when others overtake it.
function fullest(names, load, kept) {
  const fullness = (number) => (load.capacity[number] ? load.used[number] / load.capacity[number] : 0);
  let top = [];
  names.forEach((_, number) => {
    if (fullness(number) > (top.length < MOST_FULLEST ? 0 : fullness(top.at(-1)))) top = [...top, number].sort((a, b) => fullness(b) - fullness(a)).slice(0, MOST_FULLEST);
  });
  if (load.capacity[kept] && !top.includes(kept)) top.push(kept);
  return top.map((number) => [link("datacenter", names[number]), ` ${[percent(load.used[number], load.capacity[number]), resourceOf(load, number)].filter(Boolean).join(" of ")}`]);
}

export function places(names, load, drained, kept) {
  const top = fullest(names, load, kept), more = drained.length - MOST_DRAINED;
  return [
    element("span", {}, ...(top.length ? ["Fullest: ", ...joined(top, ", "), ". "] : ["No datacenter with capacity is in use. "])),
    ...(drained.length ? [element("span", {}, "Drained: ", ...datacenterLinks(drained.slice(0, MOST_DRAINED), ", "), more > 0 ? ` and ${whole(more)} more.` : ".")] : []),
  ];
}

export function tipText(name, number, load, drained) {
  if (!load) return `${name}: unknown`;
  const used = amount(load.used[number]);
  if (drained.includes(name)) return `${name}: drained${load.used[number] ? `, with ${used} units still in use` : ""}`;
  return `${name}: ${used} of ${amount(load.capacity[number])} ${resourceOf(load, number) ?? "units"}`;
}
