/** The posterior of one parameter as a figure. Names and units only ever become text nodes. */

const WIDTH = 420;
const MARGIN = 18;
const PEAK = 44;
const BINS = 70;

export function element(tag, attributes = {}, ...children) {
  const drawn = ["svg", "path", "text"].includes(tag);
  const made = drawn
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

export function rounded(value, digits) {
  const short = Number(value.toPrecision(digits));
  const extreme = short !== 0 && (Math.abs(short) < 1e-4 || Math.abs(short) >= 1e7);
  return extreme ? short.toExponential() : `${short}`;
}

/** `posteriors` has one for each step so far, from before the first. */
export function figure(column, posteriors) {
  const { name, unit, given } = column;
  const now = posteriors.at(-1);
  const caption = element(
    "figcaption",
    {},
    element("strong", {}, name),
    given ? `, if ${given}` : "",
  );
  if (!now.sorted()[name].length) {
    caption.append(": that model is all but ruled out");
    return element("figure", {}, caption);
  }
  if (column.values.length) {
    const bars = Object.entries(now.probabilities(name)).map(([label, value]) => {
      const parts = [element("span", {}, label), element("progress", { value })];
      return element("label", { class: "share" }, ...parts, `${Math.round(100 * value)}%`);
    });
    return element("figure", {}, caption, ...bars);
  }
  const [mean, [low, high]] = [now.mean()[name], now.intervals()[name]];
  // Enough digits to tell the ends apart.
  const size = Math.log10(Math.max(Math.abs(low), Math.abs(high)) / (high - low)) || 0;
  const show = (value) => rounded(value, Math.min(Math.max(Math.ceil(size) + 2, 3), 7));
  const words = `${show(mean)}${unit ? ` ${unit}` : ""} (90%: ${show(low)} to ${show(high)})`;
  const number = (value) => element("span", { class: "number" }, show(value));
  caption.append(" ", number(mean), unit ? ` ${unit}` : "");
  caption.append(" (90%: ", number(low), " to ", number(high), ")");
  return element("figure", {}, caption, chart(column, posteriors, `${name}: ${words}`));
}

function chart({ name, low: least }, posteriors, label) {
  const usable = posteriors.filter((posterior) => posterior.sorted()[name].length);
  const ends = [usable[0], usable.at(-1)].flatMap((posterior) => posterior.intervals(0.99)[name]);
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  const lopsided = usable[0].quantile(0.5)[name] < high / 5;
  const log = least !== null && least >= 0 && low > 0 && high > 30 * low && lopsided;
  const scale = log ? Math.log : Number;
  const share = (value) => (scale(value) - scale(low)) / (scale(high) - scale(low) || 1);
  const across = (part) => MARGIN + (WIDTH - 2 * MARGIN) * Math.min(Math.max(part, 0), 1);
  const x = (value) => across(share(value));

  // Each is drawn to its own height, or a narrow posterior would flatten the first one.
  const hill = (posterior, kind) => {
    const counts = new Array(BINS).fill(0);
    for (const draw of posterior.sorted()[name]) {
      const bin = Math.floor(share(draw) * BINS);
      if (bin >= 0 && bin < BINS) counts[bin] += 1;
    }
    const top = Math.max(...counts, 1);
    const steps = counts.map(
      (n, i) => `V${PEAK - ((PEAK - 3) * n) / top}H${across((i + 1) / BINS)}`,
    );
    return element("path", { class: kind, d: `M${MARGIN} ${PEAK}${steps.join("")}V${PEAK}Z` });
  };
  const gap = Math.min(6, 48 / usable.length);
  const lines = usable.map((posterior, i) => {
    const [from, to] = posterior.intervals()[name].map(x);
    const d = `M${from} ${PEAK + 6 + gap * i}H${Math.max(to, from + 1)}`;
    return element("path", { class: i ? "after" : "before", "stroke-width": gap / 2, d });
  });
  const base = PEAK + 6 + gap * usable.length;
  const marks = ticks(low, high, log);
  const d = `M${MARGIN} ${base}H${WIDTH - MARGIN}${marks.map((v) => `M${x(v)} ${base}v4`).join("")}`;
  return element(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${base + 20}`, role: "img", "aria-label": label },
    hill(usable[0], "before"),
    hill(usable.at(-1), "after"),
    ...lines,
    element("path", { class: "axis", d }),
    ...marks.map((value) => element("text", { x: x(value), y: base + 16 }, rounded(value, 7))),
  );
}

function ticks(low, high, log) {
  const [from, to] = log ? [Math.log10(low), Math.log10(high)] : [low, high];
  const power = 10 ** Math.floor(Math.log10((to - from) / 6));
  const usual = [1, 2, 5, 10].map((factor) => factor * power).find((s) => (to - from) / s <= 6);
  const step = log ? Math.max(usual, 1) : usual;
  const first = Math.ceil(from / step);
  const length = Math.floor(to / step) - first + 1;
  return Array.from({ length }, (_, i) => (log ? 10 ** ((first + i) * step) : (first + i) * step));
}
