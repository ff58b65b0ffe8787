// Three small charts of the recent windows. A column is a place in the API's history rows.

import { element, swatch } from "./dom.js";
import { brief, clockTime, costPeriod } from "./format.js";
import { show } from "./show.js";

const CHARTS = [
  { title: "Cost a second", stacked: true, isCost: true, series: [["CPU", 1, "#3488b2"], ["bandwidth", 2, "#6ebcc0"], ["migration", 3, "#f58a1f"]] },
  { title: "Augmentation", floor: 1, least: 0.1, series: [["R", 4, "#8a63d2"]] },
  { title: "SLA violations", least: 2, series: [["begun", 5, "#3488b2"], ["unserved", 6, "#c8385a"]] },
];
const MARGIN = { left: 40, top: 7, bottom: 18 };

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.2, 1.6, 2, 4, 6, 8, 10].find((step) => step * power >= value * (1 - 1e-9));
}

function plot(svg, heading, { series, stacked, isCost, floor = 0, least = 1e-9 }, history) {
  const { width, height } = svg.getBoundingClientRect();
  let lines = series.map((_, last) => history.map((row) => series.slice(stacked ? 0 : last, last + 1).reduce((sum, [, column]) => sum + row[column], 0)));
  if (isCost) {
    const { seconds, words } = costPeriod(...lines.at(-1));
    lines = lines.map((values) => values.map((value) => value * seconds));
    show(heading, (svg.ariaLabel = `Cost ${words}`));
  }
  const span = roundUp(Math.max(least, ...lines.flat().map((value) => value - floor)));
  const x = (index) => MARGIN.left + ((width - MARGIN.left) * index) / Math.max(1, history.length - 1);
  const y = (value) => MARGIN.top + (height - MARGIN.top - MARGIN.bottom) * (1 - (value - floor) / span);
  const axis = [0, 0.5, 1].map((share) => floor + share * span).flatMap((value) => [
    shape("line", { x1: MARGIN.left, x2: width, y1: y(value), y2: y(value) }),
    shape("text", { x: MARGIN.left - 6, y: y(value) + 4, "text-anchor": "end" }, brief(value)),
  ]);
  const curves = lines.map((values, number) => {
    const points = values.map((value, index) => `${x(index)},${y(value)}`).join(" ");
    const colour = series[number][2];
    return stacked
      ? shape("polygon", { points: `${x(0)},${y(floor)} ${points} ${x(values.length - 1)},${y(floor)}`, fill: colour })
      : shape("polyline", { points, fill: "none", stroke: colour, "stroke-width": 1.8, "stroke-linejoin": "round" });
  });
  const times = [[0, "start"], [history.length - 1, "end"]].map(([index, anchor]) => shape("text", { x: x(index), y: height - 2, "text-anchor": anchor }, clockTime(history[index][0], history.at(-1)[0])));
  show(svg, ...axis, ...curves.reverse(), ...times);
}

export function makeCharts(container) {
  const drawings = CHARTS.map(({ title, series }) => {
    const [svg, heading] = [shape("svg", { role: "img", "aria-label": title }), element("h2", {}, title)];
    const legend = element("div", { className: "legend" }, ...series.map(([name, , colour]) => element("span", {}, swatch(colour), name)));
    container.append(element("div", { className: "card" }, element("div", { className: "heading" }, heading, legend), svg));
    return [svg, heading];
  });
  return (history) => drawings.forEach(([svg, heading], number) => (history.length > 1 ? plot(svg, heading, CHARTS[number], history) : svg.replaceChildren()));
}
