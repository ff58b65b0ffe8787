// The city: cells on one canvas, redrawn once a window, and migrations in flight on another.

import { ends } from "./commands.js";
import { layOut } from "./geometry.js";
import { drawMarks, writeLabel } from "./marks.js";

const RAMP = [[240, 246, 243], [190, 226, 214], [110, 188, 192], [52, 136, 178], [27, 72, 124]];
export const COLOURS = { ramp: RAMP.map((stop) => `rgb(${stop})`), over: "#c8385a", drained: "#8b9099" };
const UNKNOWN = hatching();
const FLIGHT_MS = 1100;
const MOST_FLIGHTS = 250;
const MOST_POINTS = 20000;
const MOST_LABELS = 20;
const still = matchMedia("(prefers-reduced-motion: reduce)");

function hatching() {
  const context = new OffscreenCanvas(10, 10).getContext("2d");
  context.fillStyle = "#d9dce1";
  context.fillRect(0, 0, 10, 10);
  context.fillStyle = "#a9afb8";
  context.fillRect(0, 0, 10, 3);
  return context.createPattern(context.canvas, "repeat");
}

function colour(used, capacity) {
  if (!capacity) return COLOURS.drained;
  if (used > capacity) return COLOURS.over;
  const place = (used / capacity) * (RAMP.length - 1);
  const low = Math.min(RAMP.length - 2, Math.floor(place));
  return `rgb(${RAMP[low].map((part, index) => Math.round(part + (RAMP[low + 1][index] - part) * (place - low)))})`;
}

export class CityMap {
  load = null; // while it is unknown
  marks = [];
  #flights = [];
  #shapes = new Map();

  constructor(cells, arcs) {
    this.cells = cells.getContext("2d");
    this.arcs = arcs.getContext("2d");
    new ResizeObserver(() => this.draw()).observe(cells);
  }

  setTopology(topology) {
    Object.assign(this, { topology, layout: layOut(topology), load: null, marks: [] });
    this.numbers = new Map(topology.names.map((name, number) => [name, number]));
    this.poas = new Map(topology.poa_names.map((name, number) => [name, number]));
    this.#shapes.clear();
    this.#flights = [];
  }

  get shapes() {
    if (!this.#shapes.has(this.level)) this.#shapes.set(this.level, this.layout.shapes(this.level));
    return this.#shapes.get(this.level);
  }

  // Sizes and clears the canvas, and sets it to the layout's coordinates. Returns the size of a CSS pixel in those.
  #prepare(context) {
    const { canvas } = context;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((side) => Math.max(1, Math.round(side * devicePixelRatio)));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    context.resetTransform();
    context.clearRect(0, 0, width, height);
    const scale = Math.min(width / this.layout.width, height / this.layout.height);
    context.setTransform(scale, 0, 0, scale, (width - scale * this.layout.width) / 2, (height - scale * this.layout.height) / 2);
    context.lineCap = "round";
    return devicePixelRatio / scale;
  }

  draw() {
    if (!this.layout) return;
    const { cells: context, load, shapes } = this;
    const pixel = this.#prepare(context);
    Object.assign(context, { strokeStyle: "#fff", lineWidth: pixel * (shapes.size > 400 ? 0.5 : 1.3) });
    UNKNOWN.setTransform(new DOMMatrix().scale(pixel).rotate(-45));
    for (const [datacenter, { area }] of shapes) {
      context.fillStyle = load ? colour(load.used[datacenter], load.capacity[datacenter]) : UNKNOWN;
      context.fill(area);
    }
    if (shapes.size < MOST_POINTS) for (const { border } of shapes.values()) context.stroke(border);
    if (this.layout.points.length < MOST_POINTS) {
      context.fillStyle = "rgb(10 25 45 / 45%)";
      const side = pixel * (this.layout.points.length > 100 ? 1.8 : 4);
      for (const [x, y] of this.layout.points) context.fillRect(x - side / 2, y - side / 2, side, side);
    }
    Object.assign(context, { strokeStyle: "#ffd23e", lineWidth: 3 * pixel });
    const selected = shapes.get(this.numbers.get(this.selected));
    if (selected) context.stroke(selected.border);
    const toCanvas = context.getTransform();
    const spot = (point) => toCanvas.transformPoint(new DOMPoint(...point));
    context.save();
    context.resetTransform();
    if (shapes.size <= MOST_LABELS) for (const number of shapes.keys()) writeLabel(context, this.topology.names[number].slice(0, 24), spot(this.layout.centres[number]), -12);
    drawMarks(context, this.marks.map((mark) => ({ ...mark, at: spot(this.#pointOf(mark)) })));
    context.restore();
  }

  // Without coordinates, a PoA lies in the middle of its datacenter's box. What is not on the map lies at NaN.
  #pointOf({ poa, datacenter }) {
    const { points, centres } = this.layout, number = this.poas.get(poa);
    return points[number] ?? centres[this.topology.poa_datacenter[number] ?? this.numbers.get(datacenter)] ?? [NaN, NaN];
  }

  datacenterAt({ offsetX, offsetY }) {
    if (!this.layout) return undefined;
    return [...this.shapes].find(([, { area }]) => this.cells.isPointInPath(area, offsetX * devicePixelRatio, offsetY * devicePixelRatio))?.[0];
  }

  fly(migrations) {
    if (still.matches || document.hidden) return;
    const idle = !this.#flights.length;
    const centres = (command) => ends(command).map((name) => this.layout.centres[this.numbers.get(name)]);
    const flights = migrations.map((command) => ({ ends: centres(command), start: performance.now() + ((command.seq * 0.618) % 1) * 900 }));
    this.#flights = [...this.#flights, ...flights].slice(-MOST_FLIGHTS);
    if (idle) requestAnimationFrame((now) => this.#animate(now));
  }

  #animate(now) {
    const context = this.arcs;
    const pixel = this.#prepare(context);
    this.#flights = this.#flights.filter(({ start }) => now < start + FLIGHT_MS);
    Object.assign(context, { strokeStyle: "#f58a1f", fillStyle: "#ffb55e", lineWidth: 1.7 * pixel });
    for (const { ends: [[x0, y0], [x1, y1]], start } of this.#flights) {
      const age = (now - start) / FLIGHT_MS;
      if (age < 0) continue;
      const along = (t) => [x0 + (x1 - x0) * t + (y1 - y0) * t * (1 - t) * 0.5, y0 + (y1 - y0) * t - (x1 - x0) * t * (1 - t) * 0.5];
      const [tail, head] = [Math.max(0, age * 1.6 - 0.6), Math.min(1, age * 1.6)];
      context.beginPath();
      for (let part = 0; part <= 8; part++) context.lineTo(...along(tail + ((head - tail) * part) / 8));
      context.stroke();
      context.beginPath();
      context.arc(...along(head), 2.4 * pixel, 0, 2 * Math.PI);
      context.fill();
    }
    if (this.#flights.length) requestAnimationFrame((next) => this.#animate(next));
  }
}
