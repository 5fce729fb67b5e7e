// The map of an incident's area. Lengths are km east and north of its centre.

const KM_A_DEGREE = 111.2;

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...nodes(children));
  return node;
}

/** `tiles` is the address of a map's tiles, with {z}, {x} and {y}, or null. */
function areaMap(map, tiles) {
  const { reach_km: reach, radius_km: radius } = map;
  const cell = (2 * reach) / map.cells;
  const usual = map.usual.map(([east, north, shade]) =>
    svg("rect", {
      x: east * cell - reach,
      y: reach - (north + 1) * cell,
      width: cell,
      height: cell,
      "fill-opacity": 0.08 + 0.6 * Math.sqrt(shade),
    }),
  );
  const events = map.events.map(([east, north]) =>
    svg("circle", { cx: east, cy: -north, r: reach / 75 }),
  );
  const label = `Map: the incident's events, in and near ${number(radius)} km of its centre`;
  const picture = svg(
    "svg",
    { viewBox: `${-reach} ${-reach} ${2 * reach} ${2 * reach}`, role: "img", "aria-label": label },
    tiles && svg("g", {}, mapTiles(map, tiles)),
    svg("g", { class: "usual" }, usual),
    svg("circle", { class: "area", r: radius }),
    svg("g", { class: "events" }, events),
    scaleBar(reach),
  );
  const caption = [
    `Centred on ${map.lat}, ${map.lon}, with north at the top. `,
    "Dots are the events since the onset. Blue is where events usually are.",
  ];
  return el(".card.map", el("header", el("h3", "Map")), picture, el("p.caption", caption));
}

function scaleBar(reach) {
  const power = 10 ** Math.floor(Math.log10(reach / 2));
  const length = power * [5, 2, 1].find((step) => step * power <= reach / 2);
  const [x, y] = [-0.93 * reach, 0.93 * reach];
  // Browsers round font sizes, so the text is set at a usual size and then scaled.
  const place = `translate(${x} ${y - reach / 30}) scale(${reach / 180})`;
  return svg(
    "g",
    { class: "scale" },
    svg("line", { x1: x, x2: x + length, y1: y, y2: y }),
    svg("text", { transform: place }, length < 1 ? `${number(1000 * length)} m` : `${length} km`),
  );
}

/** Web Mercator is near enough to flat over a map's few tiles. */
function mapTiles({ lat, lon, reach_km: reach }, address) {
  const north = (lat * Math.PI) / 180;
  const world = 360 * KM_A_DEGREE * Math.cos(north);
  const z = Math.max(0, Math.min(Math.round(Math.log2(world / reach)), 18));
  const [count, size] = [2 ** z, world / 2 ** z];
  const middle = [(lon + 180) / 360, (1 - Math.asinh(Math.tan(north)) / Math.PI) / 2];
  const [columns, rows] = middle.map((share) =>
    [-2, -1, 0, 1, 2]
      .map((step) => Math.floor(share * count) + step)
      .map((tile) => [tile, (tile - share * count) * size])
      .filter(([, km]) => km < reach && km + size > -reach),
  );
  const image = ([column, x], [row, y]) => {
    const parts = { z, x: (column + 2 * count) % count, y: row };
    const href = address.replace(/\{([xyz])\}/g, (_, name) => parts[name]);
    return row >= 0 && row < count && svg("image", { href, x, y, width: size, height: size });
  };
  return columns.map((column) => rows.map((row) => image(column, row)));
}
