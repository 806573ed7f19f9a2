// Line charts of what the page has seen since it was opened.

const WINDOW_MILLIS_MAX = 300_000;

/** @typedef {{time: number, values: Record<string, number>}} Sample */

/** @type {(tag: string, attributes: Record<string, string | number>, text?: string) => SVGElement} */
function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.textContent = text;
  return made;
}

/** @type {(value: number) => number} */
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * ([1, 2, 4, 6, 8].find((step) => step * unit >= value) ?? 10);
}

class Chart {
  /** @param {string} name @param {Record<string, string>} tones @param {number} least the lowest top of the axis */
  constructor(name, tones, least) {
    this.name = name;
    this.tones = tones;
    this.least = least;
    /** @type {Sample[]} */
    this.samples = [];
  }

  /** @param {Record<string, number>} values */
  add(values) {
    const time = Date.now();
    this.samples = [...this.samples.filter((sample) => sample.time > time - WINDOW_MILLIS_MAX), { time, values }];
    const keys = Object.keys(values).map((series) => element("span", `key ${this.tones[series]}`, series));
    byId(`${this.name}-legend`).replaceChildren(...keys);
    this.draw(time, Object.keys(values));
  }

  /** @param {number} now @param {string[]} names */
  draw(now, names) {
    const svg = byId(`${this.name}-chart`);
    const [left, right, top, bottom] = [44, svg.clientWidth - 2, 8, svg.clientHeight - 20];
    const span = Math.max(30_000, now - this.samples[0].time);
    const most = roundUp(Math.max(this.least, ...this.samples.flatMap((sample) => Object.values(sample.values))));
    const parts = [0, 0.5, 1].flatMap((share) => {
      const y = bottom - share * (bottom - top);
      const label = (share * most).toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
      return [shape("line", { x1: left, x2: right, y1: y, y2: y }), shape("text", { x: left - 8, y: y + 4, "text-anchor": "end" }, label)];
    });
    parts.push(shape("text", { x: left, y: bottom + 16 }, `${Math.round(span / 1000)} s ago`));
    parts.push(shape("text", { x: right, y: bottom + 16, "text-anchor": "end" }, "now"));
    for (const name of names) {
      const points = this.samples.map(({ time, values }) => [
        right - ((now - time) / span) * (right - left),
        bottom - ((values[name] ?? 0) / most) * (bottom - top),
      ]);
      const curve = `M${points.join("L")}`;
      parts.push(shape("path", { class: `area ${this.tones[name]}`, d: `${curve}V${bottom}H${points[0][0]}Z` }));
      parts.push(shape("path", { class: `curve ${this.tones[name]}`, d: curve }));
    }
    svg.replaceChildren(...parts);
  }
}
