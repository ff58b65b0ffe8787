// Build elements. Strings only ever become text nodes, so a name can never become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// One listener in main.js handles these, so a table may be redrawn under the pointer.
export function link(kind, name) {
  const node = element("button", { className: "link" }, name);
  Object.assign(node.dataset, { kind, name });
  return node;
}

export function table(headings, rows) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, ...[cell].flat())));
  return element("table", {}, element("thead", {}, row("th", headings)), element("tbody", {}, ...rows.map((cells) => row("td", cells))));
}

export function swatch(colour) {
  const node = element("i", { className: "swatch" });
  node.style.background = colour;
  return node;
}

export const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 }).format;
const [plain, compact] = ["standard", "compact"].map((notation) => new Intl.NumberFormat("en", { notation, maximumSignificantDigits: 4 }).format);
export const brief = (value) => (value < 10000 ? plain : compact)(value);
export const amount = new Intl.NumberFormat("en", { maximumFractionDigits: 3 }).format;
export const percent = (used, capacity) => `${Math.round((100 * used) / (capacity || 1))}%`;

// The time for which to show these costs of a second. In a real currency they are tiny.
export function costPeriod(...costs) {
  const most = Math.max(0, ...costs);
  return most > 0 && most < 0.1 ? { seconds: 3600, words: "an hour", letter: "h" } : { seconds: 1, words: "a second", letter: "s" };
}

export function clockTime(seconds) {
  const text = new Date(Math.abs(seconds) * 1000).toISOString();
  return (seconds < 0 ? "-" : "") + text.slice(11, Number.isInteger(seconds) ? 19 : 22);
}
