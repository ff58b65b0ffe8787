// The map's card: its levels, its caption, its tooltip and the datacenters that are named below it.

import { byId, element } from "./dom.js";
import { counted, percent, UNKNOWN } from "./format.js";
import { CityMap, COLOURS } from "./map.js";
import { places, tipText } from "./places.js";
import { show } from "./show.js";

const MOST_SHAPES_AT_FIRST = 300;
const WELL_USED = 0.2;

export class City {
  #map = new CityMap(byId("cells"), byId("arcs"));
  #counts = [];
  #levels; // the last report's, while they are known
  #drained = [];
  #pointer;
  #isLevelPicked = false;
  #suggested = Infinity;
  #lastSeq = 0;

  constructor(onDatacenter) {
    const listen = (type, listener) => byId("map").addEventListener(type, listener);
    listen("mousemove", ({ offsetX, offsetY }) => this.#showTip((this.#pointer = { offsetX, offsetY })));
    listen("mouseleave", () => this.#showTip((this.#pointer = undefined)));
    listen("click", (event) => {
      const number = this.#map.datacenterAt(event);
      if (number !== undefined) onDatacenter(this.#map.topology.names[number]);
    });
    byId("levels").addEventListener("click", ({ target }) => target.closest("button") && this.#pickLevel(Number(target.closest("button").value)));
    document.querySelector(".ramp").style.background = `linear-gradient(90deg, ${COLOURS.ramp})`;
    for (const name of ["over", "drained"]) document.querySelector(`.swatch.${name}`).style.background = COLOURS[name];
  }

  setTopology(topology) {
    const map = this.#map, counts = Array(topology.level[0] + 1).fill(0);
    for (const level of topology.level) counts[level] += 1;
    map.setTopology(topology);
    if (!counts[map.level]) map.level = counts.findIndex((count) => count <= MOST_SHAPES_AT_FIRST);
    [this.#counts, this.#levels, this.#lastSeq, this.#suggested] = [counts, undefined, 0, Infinity];
    const fullest = Object.keys(topology.resources).length ? "; the colour is that of the fullest resource" : "";
    show(byId("note"), (topology.poa_positions ? "dots are PoAs" : "no coordinates, so each datacenter is a box") + fullest);
    this.#draw();
  }

  // With nothing, the load is unknown.
  setLoad(live) {
    const map = this.#map;
    [map.load, this.#levels, this.#drained] = [live?.load.fullest ?? live?.load, live?.region.report.levels, live?.region.drained ?? []];
    const focused = byId("places").querySelector("a:focus")?.dataset.name;
    show(byId("places"), ...(live ? places(map.topology.names, map.load, this.#drained, map.numbers.get(focused)) : ["The datacenters' load is unknown."]));
    if (live) {
      this.#suggestLevel();
      map.fly(live.migrations.filter(({ seq }) => seq > this.#lastSeq));
      this.#lastSeq = live.region.report.seq;
    }
    this.#draw();
  }

  outline(datacenter) {
    const map = this.#map, number = map.numbers?.get(datacenter);
    map.selected = datacenter;
    if (number !== undefined && !map.shapes.has(number)) this.#pickLevel(map.topology.level[number]);
    else this.#draw();
    this.#isLevelPicked ||= number !== undefined; // or a suggestion could hide it
  }

  mark(marks) {
    if (JSON.stringify(marks) === JSON.stringify(this.#map.marks)) return;
    this.#map.marks = marks;
    this.#draw();
  }

  #pickLevel(level) {
    [this.#isLevelPicked, this.#map.level] = [true, level];
    this.#draw();
  }

  // Until a level is picked, show the lowest that has load to show. It only ever goes down, so the map does not flicker.
  #suggestLevel() {
    const lowest = (share) => this.#levels.findIndex(({ used, capacity }, level) => this.#counts[level] <= MOST_SHAPES_AT_FIRST && used > share * capacity);
    const level = [lowest(WELL_USED), lowest(0)].find((found) => found >= 0 && found < this.#levels.length - 1);
    if (!this.#isLevelPicked && level < this.#suggested) this.#map.level = this.#suggested = level;
  }

  #levelButton(level) {
    const found = this.#levels?.[level], { topology, numbers } = this.#map;
    const isDrained = this.#drained.filter((name) => topology.level[numbers.get(name)] === level).length === this.#counts[level];
    const load = !found ? UNKNOWN : isDrained ? "drained" : percent(found.used, found.capacity);
    return element("button", { value: level, title: `Level ${level}: ${counted(this.#counts[level], "datacenter")}`, ariaPressed: level === this.#map.level }, `L${level}`, element("small", {}, load));
  }

  #draw() {
    const map = this.#map;
    if (!map.topology) return;
    const caption = `Each area lies under one datacenter of level ${map.level}: the darker, the fuller. Click for its chains.`;
    show(byId("levels"), ...this.#counts.map((_, level) => this.#levelButton(level)));
    show(byId("caption"), caption);
    byId("cells").ariaLabel = ["The area under each datacenter, coloured by utilisation", ...map.marks.map(({ label }) => label)].join("; ");
    map.draw();
    this.#showTip(this.#pointer);
  }

  #showTip(pointer) {
    const map = this.#map, tip = byId("tip"), number = pointer && map.datacenterAt(pointer);
    tip.hidden = number === undefined;
    if (tip.hidden) return;
    tip.textContent = tipText(map.topology.names[number], number, map.load, this.#drained);
    Object.assign(tip.style, { left: `${Math.min(pointer.offsetX + 12, byId("map").clientWidth - tip.offsetWidth)}px`, top: `${pointer.offsetY + 16}px` });
  }
}
