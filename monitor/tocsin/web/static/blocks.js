// Draws the blocks that tocsin/web/blocks.py describes.

const BLOCKS = {
  chart,
  table: (spec) => el("tocsin-table", { spec }),
  facts: ({ rows }) => facts(rows),
  text: ({ text }) => el("p.lead", text),
  group: ({ blocks }) => el(".group", blocks.map(block)),
  section: ({ title, blocks }) => section(["Key ", datum(title)], null, blocks.map(block)),
  heat: heatMap,
  intervals: intervalPlot,
};

function block(spec) {
  return BLOCKS[spec.kind](spec);
}

function card(title, caption, rows, ...children) {
  const header = el("header", el("h3", title), csvButton(title, rows));
  return el(".card", header, children, caption && el("p.caption", caption));
}

/** Names that share their beginning often differ at the end. */
function shortened(name) {
  const letters = [...name];
  return letters.length > 20 ? [...letters.slice(0, 10), "…", ...letters.slice(-9)].join("") : name;
}

function heatMap({ title, caption, names, values, most }) {
  const cell = (value) => {
    const share = most ? Math.min(Math.sqrt(value / most), 1) : 0;
    const style = `background: color-mix(in oklab, var(--heat) ${100 * share}%, var(--raised))`;
    const text = value >= 0.005 ? value.toFixed(2) : "";
    return el(share > 0.62 ? "td.deep" : "td", { style, title: number(value) }, el("span", text));
  };
  const label = (scope) => (name) =>
    el("th", { scope, title: name }, el("span", datum(shortened(name))));
  const line = (row, at) => el("tr", label("row")(names[at]), row.map(cell));
  const head = el("thead", el("tr", el("td"), names.map(label("col"))));
  const rows = () => [["", ...names], ...values.map((row, at) => [names[at], ...row])];
  const table = el(
    `table.heat${names.length > 4 ? ".wide" : ""}${names.length > 7 ? ".crowded" : ""}`,
    head,
  );
  table.append(el("tbody", values.map(line)));
  return card(title, caption, rows, el(".scroll", table));
}

/** Rows of [name, colour, estimate, low, high] on a logarithmic axis from 1/most to most. */
function intervalPlot({ title, caption, rows, most }) {
  const reach = Math.log(most);
  const place = (value) => 50 + 50 * Math.max(-1, Math.min(Math.log(value) / reach, 1));
  const drawing = (colour, estimate, low, high) => {
    const [from, to] = [place(low ?? 0), place(high ?? Infinity)];
    return el(
      ".interval",
      { style: `color: var(${colourName(colour)})` },
      el("span.range", { style: `left: ${from}%; width: ${to - from}%` }),
      el("span.dot", { style: `left: ${place(estimate ?? Infinity)}%` }),
    );
  };
  const line = ([name, colour, estimate, low, high]) => [
    datum(name),
    drawing(colour, estimate, low, high),
    [el("b", number(estimate)), el("span.muted.roomy", ` (${number(low)} to ${number(high)})`)],
  ];
  const ends = [Math.exp(-reach), 1, Math.exp(reach)].map((value) => el("span", number(value, 2)));
  const table = grid(["Covariate", "", ">Ratio"], [...rows.map(line), ["", el(".ends", ends), ""]]);
  const plain = () => [["name", "ratio", "low", "high"], ...rows.map((row) => row.toSpliced(1, 1))];
  return card(title, caption, plain, el(".intervals", table));
}
