// Build elements. Strings only ever become text nodes, so a name can never become markup.

import { addressOf } from "./address.js";

export const byId = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export const paragraph = (...parts) => element("p", {}, ...parts);
export const quiet = (text) => element("p", { className: "quiet" }, text);
export const alarm = (text) => element("b", { className: "bad" }, text);
export const joined = (items, separator) => items.flatMap((item, place) => [...(place ? [separator] : []), ...[item].flat()]);

// One listener in main.js handles these, so that they need none of their own.
export function link(kind, name) {
  const node = element("a", { href: addressOf({ kind, name }) }, name);
  Object.assign(node.dataset, { kind, name });
  return node;
}

export const datacenterLinks = (names, separator) => joined(names.map((name) => link("datacenter", name)), separator);

export function table(headings, rows) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, ...[cell].flat())));
  return element("table", {}, element("thead", {}, row("th", headings)), element("tbody", {}, ...rows.map((cells) => row("td", cells))));
}

export function swatch(colour) {
  const node = element("i", { className: "swatch" });
  node.style.background = colour;
  return node;
}
