// The area under each datacenter, in a box whose longer side is 1: Voronoi cells, or a treemap without coordinates.

const OUTSIDE = -1;

export function layOut(topology) {
  return topology.poa_positions ? voronoi(topology) : treemap(topology);
}

// The highest datacenter on a path that is not above the level.
function ownerOn(topology, datacenter, level) {
  while (datacenter > 0 && topology.level[topology.parent[datacenter]] <= level) datacenter = topology.parent[datacenter];
  return datacenter;
}

function voronoi(topology) {
  const extent = [0, 1].map((axis) => topology.poa_positions.reduce(([low, high], p) => [Math.min(low, p[axis]), Math.max(high, p[axis])], [Infinity, -Infinity]));
  const [across, down] = extent.map(([low, high]) => high - low);
  const margin = Math.max(0.02, 0.5 / Math.sqrt(topology.poa_positions.length)) * Math.max(across, down) || 1;
  const scale = Math.max(across, down) + 2 * margin;
  const [width, height] = [across, down].map((side) => Math.max(0.2, (side + 2 * margin) / scale));
  const points = topology.poa_positions.map(([x, y]) => [
    width / 2 + (x - extent[0][0] - across / 2) / scale,
    height / 2 - (y - extent[1][0] - down / 2) / scale,
  ]);
  const cells = voronoiCells(points, width, height);
  const sums = topology.names.map(() => [0, 0, 0]);
  points.forEach(([x, y], poa) => {
    for (let at = topology.poa_datacenter[poa]; at >= 0; at = topology.parent[at]) sums[at] = [sums[at][0] + x, sums[at][1] + y, sums[at][2] + 1];
  });

  function shapes(level) {
    const owners = topology.poa_datacenter.map((datacenter) => ownerOn(topology, datacenter, level));
    const found = new Map();
    cells.forEach((corners, poa) => {
      if (!found.has(owners[poa])) found.set(owners[poa], { area: new Path2D(), border: new Path2D() });
      const { area, border } = found.get(owners[poa]);
      corners.forEach(([x, y, neighbour], index) => {
        area[index ? "lineTo" : "moveTo"](x, y);
        if (owners[neighbour] === owners[poa]) return;
        border.moveTo(x, y);
        border.lineTo(...corners[(index + 1) % corners.length].slice(0, 2));
      });
    });
    return found;
  }
  return { width, height, points, shapes, centres: sums.map(([x, y, count]) => [x / count, y / count]) };
}

// Each cell is the box, cut by its neighbours ring by ring. A corner names the neighbour across the edge that it starts.
function voronoiCells(points, width, height) {
  const side = Math.sqrt((2 * width * height) / points.length);
  const buckets = new Map();
  const key = (column, row) => column * 65536 + row;
  points.forEach(([x, y], poa) => {
    const bucket = key(Math.floor(x / side), Math.floor(y / side));
    if (!buckets.has(bucket)) buckets.set(bucket, []);
    buckets.get(bucket).push(poa);
  });
  return points.map(([x, y], poa) => {
    let corners = [[0, 0, OUTSIDE], [width, 0, OUTSIDE], [width, height, OUTSIDE], [0, height, OUTSIDE]];
    const [column, row] = [Math.floor(x / side), Math.floor(y / side)];
    const radius = () => Math.max(0, ...corners.map((corner) => Math.hypot(corner[0] - x, corner[1] - y)));
    for (let ring = 0; (ring - 1) * side < 2 * radius(); ring++) {
      for (let i = -ring; i <= ring; i++) {
        for (let j = -ring; j <= ring; j += Math.abs(i) === ring ? 1 : 2 * ring) {
          for (const other of buckets.get(key(column + i, row + j)) ?? []) corners = cut(corners, points, poa, other);
        }
      }
    }
    return corners;
  });
}

function cut(corners, points, poa, other) {
  const [[x, y], [otherX, otherY]] = [points[poa], points[other]];
  if (x === otherX && y === otherY) return other < poa ? [] : corners;
  const beyond = (corner) => (corner[0] - (x + otherX) / 2) * (otherX - x) + (corner[1] - (y + otherY) / 2) * (otherY - y);
  const kept = [];
  corners.forEach((from, index) => {
    const to = corners[(index + 1) % corners.length];
    const [a, b] = [beyond(from), beyond(to)];
    if (a <= 0) kept.push(from);
    if (a <= 0 !== b <= 0) kept.push([from[0] + ((to[0] - from[0]) * a) / (a - b), from[1] + ((to[1] - from[1]) * a) / (a - b), a <= 0 ? other : from[2]]);
  });
  return kept;
}

function treemap(topology) {
  const [width, height] = [1, 0.62];
  const children = topology.names.map(() => []);
  const leaves = topology.level.map((level) => (level ? 0 : 1));
  for (let at = leaves.length - 1; at > 0; at--) {
    leaves[topology.parent[at]] += leaves[at];
    children[topology.parent[at]].unshift(at);
  }
  const weight = (group) => group.reduce((sum, at) => sum + leaves[at], 0);
  const boxes = [];
  (function divide(group, [x, y, w, h]) {
    if (group.length === 1) {
      boxes[group[0]] = [x, y, w, h];
      if (children[group[0]].length) divide(children[group[0]], [x, y, w, h]);
      return;
    }
    const [first, second] = [group.slice(0, group.length >> 1), group.slice(group.length >> 1)];
    const share = weight(first) / weight(group);
    divide(first, w > h ? [x, y, w * share, h] : [x, y, w, h * share]);
    divide(second, w > h ? [x + w * share, y, w * (1 - share), h] : [x, y + h * share, w, h * (1 - share)]);
  })([0], [0, 0, width, height]);

  function shapes(level) {
    const owners = new Set(boxes.flatMap((_, at) => (topology.level[at] ? [] : [ownerOn(topology, at, level)])));
    return new Map([...owners].map((owner) => {
      const area = new Path2D();
      area.rect(...boxes[owner]);
      return [owner, { area, border: area }];
    }));
  }
  return { width, height, points: [], shapes, centres: boxes.map(([x, y, w, h]) => [x + w / 2, y + h / 2]) };
}
