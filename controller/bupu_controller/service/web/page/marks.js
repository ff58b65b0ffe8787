// Mark a chosen vehicle and its copies on the map. Drawing is in the canvas's own pixels.

import { isInstance } from "./vehicle.js";

const [INK, VEHICLE, COPY] = ["#17212e", "#ffd23e", "#b026c9"];
const LINE_HEIGHT = 14;
const font = () => `600 ${12 * devicePixelRatio}px system-ui`;

function copiesOf(one, isNamed) {
  const copy = (datacenter, role, isMain) => ({ datacenter, isMain, label: `${isNamed ? `${one.service}: ` : ""}${role} on ${datacenter}` });
  return [
    ...(one.datacenter ? [copy(one.datacenter, one.shared ? "instance" : "chain", true)] : []),
    ...[...new Set([one.old_copy, ...(one.requests?.lingering ?? [])])].filter(Boolean).map((name) => copy(name, "old copy")),
    ...one.standbys.map(({ datacenter }) => copy(datacenter, "standby")),
  ];
}

export function marksOf(found) {
  const copies = [found, ...found.others].flatMap((one) => copiesOf(one, found.others.length > 0));
  return isInstance(found) ? copies : [...copies, { poa: found.poa, label: `vehicle at PoA ${found.poa}` }];
}

export function writeLabel(context, text, { x, y }, below) {
  Object.assign(context, { font: font(), textAlign: "center", fillStyle: INK, strokeStyle: "#fff", lineWidth: 3 * devicePixelRatio, lineJoin: "round" });
  const half = context.measureText(text).width / 2 + context.lineWidth;
  const inside = Math.max(half, Math.min(x, context.canvas.width - half));
  for (const paint of ["strokeText", "fillText"]) context[paint](text, inside, y + below * devicePixelRatio);
}

function drawTie(context, from, { at, isMain }) {
  Object.assign(context, { strokeStyle: COPY, lineWidth: 2 * devicePixelRatio });
  context.setLineDash(isMain ? [] : [2 * devicePixelRatio, 5 * devicePixelRatio]);
  context.beginPath();
  for (const { x, y } of [from, at]) context.lineTo(x, y);
  context.stroke();
  context.setLineDash([]);
}

// A vehicle is a dot, and a copy is a square: filled if it is the main one.
function drawSymbol(context, { at: { x, y }, poa, isMain }) {
  const size = 8 * devicePixelRatio;
  context.beginPath();
  if (poa === undefined) context.rect(x - size, y - size, 2 * size, 2 * size);
  else context.arc(x, y, 0.7 * size, 0, 2 * Math.PI);
  const [fillStyle, strokeStyle] = poa !== undefined ? [VEHICLE, INK] : isMain ? [COPY, "#fff"] : ["#fff", COPY];
  Object.assign(context, { fillStyle, strokeStyle, lineWidth: 2 * devicePixelRatio });
  context.fill();
  context.stroke();
}

function drawLabels(context, marks) {
  const taken = [], line = LINE_HEIGHT * devicePixelRatio;
  context.font = font();
  for (const { at, label } of marks) {
    const step = at.y > context.canvas.height - 5 * line ? -line : line, spot = { x: at.x, y: at.y + 1.3 * step };
    const text = label.slice(0, 48), half = (context.measureText(text).width + line) / 2;
    while (taken.some((other) => Math.abs(other.x - spot.x) < other.half + half && Math.abs(other.y - spot.y) < line - 1)) spot.y += step;
    taken.push({ ...spot, half });
    writeLabel(context, text, spot, 4);
  }
}

export function drawMarks(context, marks) {
  const vehicle = marks.find(({ poa }) => poa !== undefined);
  if (vehicle) for (const mark of marks) drawTie(context, vehicle.at, mark);
  const layer = ({ poa, isMain }) => (poa !== undefined ? 2 : isMain ? 1 : 0);
  for (const mark of marks.toSorted((a, b) => layer(a) - layer(b))) drawSymbol(context, mark);
  drawLabels(context, marks);
}
