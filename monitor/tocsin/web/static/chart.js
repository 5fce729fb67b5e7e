// One kind of chart, on uPlot. Its spec is described in tocsin/web/blocks.py.

const PALETTE_SIZE = 8;
const DATE_TICKS = [
  [365 * DAY, "{YYYY}", null, null, null, null, null, null, 1],
  [28 * DAY, "{MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [DAY, "{D} {MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [MINUTE, "{HH}:{mm}", "\n{D} {MMM} {YYYY}", null, "\n{D} {MMM}", null, null, null, 1],
  [0.001, "{HH}:{mm}:{ss}", "\n{D} {MMM} {YYYY}", null, "\n{D} {MMM}", null, null, null, 1],
];
const darkMode = matchMedia("(prefers-color-scheme: dark)");

function colourName(colour) {
  return typeof colour === "number" ? `--series-${colour % PALETTE_SIZE}` : `--${colour}`;
}

function swatch(colour, style = "bars") {
  return el(`span.swatch.${style}`, { style: `color: var(${colourName(colour)})` });
}

class Chart extends Widget {
  #plot;
  #zoom = null;
  #index = null;
  #legend = el(".legend");
  #readout = el(".readout", { role: "status" });
  #canvas = el(".canvas", { tabindex: 0, role: "group" }, this.#readout);
  #redraw = () => this.draw();
  #resizing = new ResizeObserver(() => requestAnimationFrame(() => this.#fit()));

  connectedCallback() {
    this.#canvas.onkeydown = (event) => this.#press(event);
    this.#canvas.onblur = () => this.#plot?.setCursor({ left: -10, top: -10 });
    this.#resizing.observe(this);
    darkMode.addEventListener("change", this.#redraw);
    super.connectedCallback();
  }

  disconnectedCallback() {
    this.#resizing.disconnect();
    darkMode.removeEventListener("change", this.#redraw);
    this.#plot?.destroy();
    this.#plot = null;
  }

  draw() {
    const { title, caption, series } = this.spec;
    if (!this.firstChild) this.append(el("header"), this.#legend, this.#canvas, el("p.caption"));
    patch(this.firstChild, [el("h3", title), csvButton(title, () => this.#rows())]);
    patch(this.lastChild, caption);
    this.#canvas.ariaLabel = `${title}. The arrow keys read its values.`;
    const cursor = this.#plot?.cursor.left ?? -1;
    this.#plot?.destroy();
    this.#index = undefined;
    this.#point(null);
    const data = [this.#positions(), ...series.map((each) => each.values)];
    this.#plot = new uPlot(this.#options(), data, this.#canvas);
    if (cursor >= 0) queueMicrotask(() => this.#plot?.setCursor({ left: cursor, top: 0 }));
    this.#describe();
  }

  get #clock() {
    return new Clock(this.spec.x.clock ?? {});
  }

  /** With one more x than values, x holds the edges of bins. */
  get #binned() {
    return this.spec.x.values.length > this.spec.series[0].values.length;
  }

  #positions() {
    const clock = this.#clock;
    const places = this.spec.x.values.map((value) => clock.position(value));
    return this.#binned ? places.slice(1).map((end, index) => (end + places[index]) / 2) : places;
  }

  /** Where the y axis turns logarithmic, if it does: one peak must not flatten all the rest. */
  get #squeeze() {
    const { y = {}, series, band } = this.spec;
    if (y.squeezed !== "auto") return y.squeezed;
    const values = series[0].values.filter((value) => value > 0).sort((one, other) => one - other);
    const usual = Math.max(values[Math.floor(values.length / 4)], ...(band?.high ?? []));
    return values.at(-1) > 30 * usual ? usual / 2 : undefined;
  }

  #colour(colour) {
    return getComputedStyle(this).getPropertyValue(colourName(colour)).trim();
  }

  #size() {
    return { width: this.#canvas.clientWidth || 600, height: this.spec.tall ? 270 : 200 };
  }

  #fit() {
    if (this.#plot && this.#plot.width !== this.#size().width) this.#plot.setSize(this.#size());
  }

  #options() {
    const { x, y = {}, series, level } = this.spec;
    const clock = this.#clock;
    const whole = [x.values[0], x.values.at(-1)].map((value) => clock.position(value));
    if (whole[0] === whole[1]) whole.splice(0, 2, whole[0] - 1, whole[1] + 1);
    const yRange = (_, least, most) => {
      const { low = [], high = [] } = this.spec.band ?? {};
      const top = Math.max(most ?? 0, level?.at ?? -Infinity, ...high);
      if (y.free) return uPlot.rangeNum(Math.min(least ?? 0, ...low), top, 0.1, true);
      return [0, y.most ?? (top * (this.#squeeze ? 1.4 : 1.08) || 1)];
    };
    return {
      ...this.#size(),
      padding: [18, 18, 0, 0],
      legend: { show: false },
      tzDate: (time) => uPlot.tzDate(new Date(time * 1000), clock.zone ?? "UTC"),
      cursor: {
        y: false,
        points: { show: false },
        drag: { setScale: false },
        bind: { dblclick: () => () => this.#zoomTo(null) },
      },
      scales: {
        x: { time: Boolean(clock.zone), range: () => this.#zoom ?? whole },
        y: { range: yRange, ...(this.#squeeze && { distr: 4, asinh: this.#squeeze }) },
      },
      axes: this.#axes(),
      series: [{}, ...series.map((each) => this.#series(each))],
      hooks: {
        drawAxes: [(plot) => this.#paint(plot, this.#behind)],
        draw: [(plot) => this.#paint(plot, this.#above)],
        setCursor: [(plot) => this.#point(plot.cursor.idx)],
        setSelect: [(plot) => this.#select(plot)],
      },
    };
  }

  #axes() {
    const { x, y = {} } = this.spec;
    const font = `11px ${getComputedStyle(this).fontFamily}`;
    const lines = { stroke: this.#colour("grid"), width: 1 };
    const shared = { font, stroke: this.#colour("muted"), grid: lines, ticks: { show: false } };
    const plain = (_, splits) => splits.map((value) => String(Number(value.toPrecision(10))));
    const label = x.label ?? (this.#clock.zone ? null : this.#clock.name);
    const horizontal = {
      ...(label && { label, labelFont: font, labelSize: 16 }),
      ...(x.whole && { incrs: [1, 2, 5, 10] }),
      values: this.#clock.zone ? DATE_TICKS : plain,
      size: this.#clock.zone ? 40 : 24,
      space: this.#clock.zone ? roomForDates : 48,
      grid: { show: false },
    };
    const vertical = {
      ...(this.#squeeze && {
        splits: (_, __, ___, most) => spreadTicks(this.#squeeze, most),
        filter: (_, all) => all,
      }),
      values: (_, splits) => splits.map((value) => number(value, 6) + (y.suffix ?? "")),
      size: (_, labels) =>
        Math.max(40, 12 + 7 * Math.max(0, ...(labels ?? []).map((at) => at.length))),
    };
    return [horizontal, vertical].map((own) => ({ ...shared, ...own }));
  }

  #series({ style = "line", colour, values, stressed = [] }) {
    const stroke = this.#colour(colour);
    if (style === "bars") {
      const alarm = this.#colour("alarm");
      const fills = values.map(() => stroke);
      for (const [first, stop] of stressed) fills.fill(alarm, first, stop);
      const crowded = values.length > 300;
      const disp = { fill: { unit: 3, values: () => fills } };
      const paths = uPlot.paths.bars({ size: [crowded ? 1 : 0.72, 40, 1], disp });
      return { paths, width: 0, fill: stroke, points: { show: false }, pxAlign: !crowded };
    }
    const thinning = this.#zoom ? 1 : Math.max(Math.min(500 / values.length, 1), 0.25);
    const alone = (at) => values[at] != null && values[at - 1] == null && values[at + 1] == null;
    const dots = [...values.keys()].filter((at) => style === "points" || alone(at));
    return {
      stroke,
      pxAlign: false,
      width: (style === "dashed" ? 1.25 : 1.75) * thinning,
      ...(style === "dashed" && { dash: [4, 3].map((length) => length * devicePixelRatio) }),
      points: { show: false, filter: () => dots, size: style === "points" ? 7 : 3, fill: stroke },
    };
  }

  #paint(plot, painter) {
    const { ctx, bbox } = plot;
    const clock = this.#clock;
    const across = (time) => plot.valToPos(clock.position(time), "x", true);
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, 0, bbox.width, bbox.top + bbox.height);
    ctx.clip();
    painter.call(this, ctx, bbox, across, (value) => plot.valToPos(value, "y", true));
    ctx.restore();
  }

  #behind(ctx, box, across, up) {
    const { x, band, spans = [] } = this.spec;
    for (const { from, to, colour } of spans) {
      ctx.fillStyle = this.#colour(colour);
      const width = Math.max(across(to) - across(from), 2 * devicePixelRatio);
      ctx.fillRect(across(from), box.top, width, box.height);
      if (colour !== "alarm-wash") continue;
      // A short span would be lost in so pale a shade.
      ctx.fillStyle = this.#colour("alarm");
      ctx.fillRect(across(from), box.top, width, 3 * devicePixelRatio);
    }
    if (!band) return;
    const ends = (at) => (this.#binned ? x.values.slice(at, at + 2) : [x.values[at]]);
    const edge = (values) => values.flatMap((value, at) => ends(at).map((end) => [end, value]));
    ctx.beginPath();
    for (const [time, value] of [...edge(band.high), ...edge(band.low).reverse()]) {
      ctx.lineTo(across(time), up(value));
    }
    ctx.fillStyle = this.#colour("band");
    ctx.fill();
  }

  #above(ctx, box, across, up) {
    const { marks = [], level } = this.spec;
    const scale = devicePixelRatio;
    ctx.font = `${11 * scale}px ${getComputedStyle(this).fontFamily}`;
    [ctx.textAlign, ctx.textBaseline, ctx.lineWidth] = ["left", "bottom", scale];
    const rule = (colour, from, to) => {
      ctx.strokeStyle = this.#colour(colour);
      ctx.setLineDash([2 * scale, 2 * scale]);
      ctx.beginPath();
      ctx.moveTo(...from);
      ctx.lineTo(...to);
      ctx.stroke();
    };
    const labels = [];
    if (level) {
      rule("ink", [box.left, up(level.at)], [box.left + box.width, up(level.at)]);
      labels.push([level.label, "ink", box.left + 4 * scale, up(level.at) - 3 * scale]);
    }
    const free = [0, 0, 0];
    for (const { at, label, colour } of marks.toSorted((one, other) => one.at - other.at)) {
      const [place, width] = [across(at), ctx.measureText(label).width];
      if (place < box.left || place > box.left + box.width + 1) continue;
      rule(colour, [place, box.top], [place, box.top + box.height]);
      const left = Math.min(Math.max(place - width / 2, box.left), box.left + box.width - width);
      const line = free.findIndex((end) => end <= left);
      if (line < 0) continue;
      labels.push([label, colour, left, box.top + (14 * line - 3) * scale]);
      free[line] = left + width + 6 * scale;
    }
    ctx.setLineDash([]);
    [ctx.strokeStyle, ctx.lineWidth, ctx.lineJoin] = [this.#colour("card"), 4 * scale, "round"];
    for (const [label, colour, ...place] of labels) {
      ctx.fillStyle = this.#colour(colour);
      ctx.strokeText(label, ...place);
      ctx.fillText(label, ...place);
    }
  }

  #select(plot) {
    const { left, width } = plot.select;
    plot.setSelect({ width: 0, height: 0 }, false);
    if (width > 8) this.#zoomTo([left, left + width].map((at) => plot.posToVal(at, "x")));
  }

  #zoomTo(range) {
    this.#zoom = range;
    queueMicrotask(this.#redraw); // Not while uPlot is still handling the event.
  }

  #press(event) {
    const plot = this.#plot;
    const last = plot.data[0].length - 1;
    const now = this.#index ?? last + 1;
    const step = event.shiftKey ? 10 : 1;
    const wanted = { ArrowLeft: now - step, ArrowRight: now + step, Home: 0, End: last }[event.key];
    if (event.key === "Escape") this.#zoomTo(null);
    if (wanted === undefined) return;
    event.preventDefault();
    const index = Math.max(0, Math.min(wanted, last));
    plot.setCursor({ left: plot.valToPos(plot.data[0][index], "x"), top: 0 });
    this.#point(index);
  }

  #describe() {
    const { series, band, spans = [] } = this.spec;
    const entry = (mark, name) => el("span", mark, datum(name));
    const shades = new Map(
      spans.filter((each) => each.label).map((each) => [each.label, each.colour]),
    );
    const remarks = [this.#squeeze && "log scale", this.#clock.zone && this.#clock.name];
    patch(this.#legend, [
      series.map((each) => entry(swatch(each.colour, each.style ?? "line"), each.name)),
      band && entry(swatch("band"), band.name),
      [...shades].map(([label, colour]) => entry(swatch(colour), label)),
      this.#zoom && el("button.quiet", { onclick: () => this.#zoomTo(null) }, "Zoom out"),
      el("span.remarks", remarks.filter(Boolean).join(" · ")),
    ]);
  }

  /** Read out the values at an index, or at none. */
  #point(index) {
    if (index === this.#index) return;
    this.#index = index;
    this.#readout.hidden = index == null;
    if (index == null) return;
    const { x, y = {}, series, band } = this.spec;
    const plot = this.#plot;
    const line = (mark, name, value) =>
      el("div", el("span", mark, datum(name)), " ", el("b", value));
    const value = (values) => number(values[index]) + (y.suffix ?? "");
    this.#readout.classList.toggle("left", plot.cursor.left > plot.over.clientWidth / 2);
    patch(this.#readout, [
      el("b", x.clock ? this.#clock.show(x.values[index]) : number(x.values[index], 6)),
      series.map((each) =>
        line(swatch(each.colour, each.style ?? "line"), each.name, value(each.values)),
      ),
      band && line(swatch("band"), band.name, `${value(band.low)} to ${value(band.high)}`),
    ]);
  }

  #rows() {
    const { x, series, band } = this.spec;
    const clock = this.#clock;
    const columns = series.map(({ name, values }) => [name, values]);
    if (band) columns.push([`${band.name}, from`, band.low], [`${band.name}, to`, band.high]);
    const place = (time) =>
      clock.zone ? new Date(time * 1000).toISOString() : clock.position(time);
    const row = (_, at) => [place(x.values[at]), ...columns.map(([, values]) => values[at])];
    return [[x.label ?? "time", ...columns.map(([name]) => name)], ...series[0].values.map(row)];
  }
}

/** Pixels between ticks. Bare years are short, and a phone would else have room for only one. */
function roomForDates(_plot, _axis, from, to, width) {
  return to - from > 4 * YEAR && width < 400 ? 38 : 58;
}

/** Ticks for an axis that is linear near zero and logarithmic beyond. */
function spreadTicks(linear, most) {
  const steps = most > 300 * linear ? [1] : most > 10 * linear ? [1, 3] : [1, 2, 5];
  const powers = Array.from({ length: 20 }, (_, at) => 10 ** (at - 3));
  const ticks = powers.flatMap((power) => steps.map((step) => step * power));
  return [0, ...ticks.filter((tick) => tick >= 0.9 * linear && tick <= most)];
}

customElements.define("tocsin-chart", Chart);

function chart(spec) {
  return el("tocsin-chart", { spec });
}
