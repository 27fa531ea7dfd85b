/**
 * A policy that jidad trained and exported, for the browser. It runs on onnxruntime-web.
 *
 *     const policy = await Policy.load(ort, "./");
 *     const experiment = await policy.start();
 *     while (!experiment.done) await experiment.tell(await measure(experiment.ask()));
 *     console.log((await experiment.posterior()).intervals());
 */

const LARGEST = 3.4028234e38;
const KEPT = 16; // a state may be large, so we keep the latest 16, and one in 16 before them
const TURN = 2 * Math.PI;
const NUMBER = /^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i;
const GROUPED = /^[+-]?[1-9]\d{0,2},\d{3}$/; // a comma that may mark decimals or thousands
const ANSWERS = [/^(no?|false)$/i, /^(y|yes|true)$/i];

/** Input that cannot be used. `column` is the one at fault, if any, and `reason` says why. */
export class Refusal extends Error {
  constructor(reason, column = null) {
    super(column ? `${column.name}: ${reason}.` : `${reason}.`);
    Object.assign(this, { name: "Refusal", reason, column });
  }
}

export class Policy {
  /**
   * @param ort the onnxruntime-web module.
   * @param folder the address of the exported folder, or a function from a file's name to its bytes.
   */
  static async load(ort, folder = new URL(".", import.meta.url)) {
    const read = typeof folder === "function" ? folder : (name) => download(folder, name);
    const about = JSON.parse(new TextDecoder().decode(await read("policy.json")));
    if (![1, 2].includes(about.format)) {
      throw new Error("Use the jidad_policy.js that came with this policy.");
    }
    const wanted = { policy: 1, start: about.known.length, posterior: about.parameters.length };
    const sessions = {};
    for (const name of Object.keys(wanted).filter((name) => wanted[name])) {
      const options = { executionProviders: ["wasm"], logSeverityLevel: 3 };
      sessions[name] = await ort.InferenceSession.create(await read(`${name}.onnx`), options);
    }
    return Object.assign(new Policy(), { ort, about, sessions });
  }

  /** A new experiment. `known` gives the model's known values by name, if it has any. */
  async start(known = {}) {
    const { about } = this;
    const values = read(about, "known", known);
    for (const caution of cautions(about, values)) console.warn(caution);
    if (!values.length) return new Experiment(this, values, about.first_state, about.first_design);
    const first = await this.run("start", { known: values });
    return new Experiment(this, values, first.first_state, first.first_design);
  }

  /** The outputs of one ONNX file, by name. */
  async run(graph, inputs) {
    const tensor = ([name, values]) => {
      const shape = name === "noise" ? this.about.noise_shape : [values.length];
      return [
        name,
        new this.ort.Tensor(
          "float32",
          Float32Array.from(values, (x) => x ?? NaN),
          shape,
        ),
      ];
    };
    const tensors = Object.fromEntries(Object.entries(inputs).map(tensor));
    const outputs = await this.sessions[graph].run(tensors);
    return Object.fromEntries(Object.entries(outputs).map(([name, { data }]) => [name, data]));
  }
}

/** One experiment under way. What it refuses throws a `Refusal`, and changes nothing. */
export class Experiment {
  #policy;
  #positions;
  #busy = false;
  #told = []; // the place of each tell, and whether it was "awaited"
  /** For each step, the design and then the outcome. A label is its index; NaN is lost or awaited. */
  rows = [];

  constructor(policy, known, state, design) {
    this.#policy = policy;
    this.#positions = [{ state, design, unusual: [], misfits: [] }];
    this.known = known;
    this.horizon = policy.about.horizon;
  }

  /** The number of the next step, counting from 1. */
  get step() {
    return this.rows.length + 1;
  }

  /** Whether every outcome is in, and no step is left or none can be afforded. */
  get done() {
    return this.#isOver && !this.#awaited.length;
  }

  /** The designs whose outcomes are not yet back. */
  get awaited() {
    return this.#awaited.map((place) => this.#shown(this.#design(place)));
  }

  /** Whether there can be no next design until more of the `awaited` outcomes are told. */
  get waiting() {
    const stages = this.#policy.about.stages ?? [];
    const ends = stages.map((_, i) => stages.slice(0, i + 1).reduce((a, b) => a + b));
    return this.#awaited.length > 0 && (this.#isOver || ends.includes(this.rows.length));
  }

  /** What the steps so far have cost. If the model has no cost, each costs 1. */
  get spent() {
    const { cost } = this.#policy.about;
    if (!cost) return this.rows.length;
    return this.rows.reduce((sum, row, i) => sum + price(cost, row, this.rows[i - 1] ?? row), 0);
  }

  /** For each step, the names of the columns that were unlike what training saw. */
  get flags() {
    return this.#positions.slice(1).map((position) => position.unusual);
  }

  /** The names of the columns whose readings, as a whole, do not fit the model. */
  get misfits() {
    return this.#positions.flatMap((position) => position.misfits);
  }

  get unusual() {
    return this.flags.some((names) => names.length > 0) || this.misfits.length > 0;
  }

  /** The next design as one number for each column. */
  get asked() {
    return this.planned[0];
  }

  /** Likewise, each of the designs that are left of this stage. */
  get planned() {
    this.#requireIdle();
    if (this.waiting) throw new Refusal(`Waiting for ${JSON.stringify(this.awaited)}`);
    if (this.done) throw new Refusal(`The experiment is complete, at ${this.rows.length} steps`);
    return this.#plan.map((row) => this.#policy.about.design.map((c, i) => exact(c, row[i])));
  }

  /** The next design, in the model's units: a number, a label, an array or an object of these. */
  ask() {
    return this.#shown(this.asked);
  }

  /** The designs that are left of this stage. `tell` takes them in any order. */
  askStage() {
    return this.planned.map((row) => this.#shown(row));
  }

  /**
   * Records an outcome, and the `design` really used if it was not the one asked for.
   * A reading that was lost is `null`. One beyond a limit may be given as "<0.5".
   * "awaited" records the design alone, until an outcome is told with the same design.
   */
  async tell(outcome, design = undefined) {
    this.#requireIdle();
    const { about } = this.#policy;
    const awaited = outcome === "awaited" && !about.outcome.some((c) => c.labels.includes(outcome));
    const given = design === undefined || design === null ? null : read(about, "design", design);
    const place = awaited ? this.rows.length : this.#place(given);
    let used = place < this.rows.length ? this.#design(place) : this.asked;
    if (given && place === this.rows.length) {
      requireAllowed(about, given, this.rows);
      used = given;
    }
    const row = [...used, ...read(about, "outcome", awaited ? null : outcome)];
    const before = { rows: this.rows.slice(place), positions: this.#positions.slice(place + 1) };
    before.positions = before.positions.map((position) => ({ ...position, state: null }));
    this.#busy = true;
    try {
      const positions = await this.#through(place, [row, ...before.rows.slice(1)]);
      this.rows.splice(place, 1, row);
      this.#positions.splice(place + 1, Infinity, ...positions);
      this.#told.push({ place, awaited, before });
      const old = this.rows.length - KEPT;
      if (old > 0 && old % KEPT) this.#positions[old].state = null;
    } finally {
      this.#busy = false;
    }
  }

  /** The positions that some rows lead to, from a place on. */
  async #through(place, rows) {
    const [{ about }, positions] = [this.#policy, []];
    for (const row of rows) {
      const later = await this.#after(positions.at(-1)?.state ?? (await this.#state(place)), row);
      const [odd, ill] = [1, 2].map((k) =>
        about.outcome.filter((_, i) => later.unusual[i + 1] === k),
      );
      const unusual = [...(later.unusual[0] ? about.design : []), ...odd].map(({ name }) => name);
      const misfits = ill.map(({ name }) => name);
      positions.push({ state: later.next_state, design: later.next_design, unusual, misfits });
    }
    return positions;
  }

  /** Takes back the last `tell`, and returns its row. */
  undo() {
    this.#requireIdle();
    if (!this.rows.length) throw new Refusal("There is no step to undo");
    const { place, before } = this.#told.pop();
    this.#positions.splice(place + 1, Infinity, ...before.positions);
    return this.rows.splice(place, Infinity, ...before.rows)[0];
  }

  /** The learnt posterior, from at least `draws` draws, after the first `steps` outcomes. */
  async posterior({ draws = 20000, steps = this.rows.length } = {}) {
    this.#requireIdle();
    const { parameters, noise_shape: shape } = this.#policy.about;
    if (!parameters.length) throw new Refusal("This run learnt no posterior; use `jidad infer`");
    if (!(draws >= 2 && draws < 1e8)) throw new Refusal(`${draws} is not a number of draws`);
    if (!this.#positions[steps]) throw new Refusal(`There is no step ${steps}`);
    const state = await this.#state(steps);
    const columns = parameters.map(() => []);
    const normal = normals();
    while (columns[0].length < draws) {
      const noise = Float32Array.from({ length: shape[0] * shape[1] }, normal);
      const table = (await this.#policy.run("posterior", { state, noise })).draws;
      for (let i = 0; i < table.length; i++) columns[i % columns.length].push(table[i]);
    }
    return new Posterior(parameters, columns);
  }

  /** The state after some steps. If it was let go, it is made again from the last that was kept. */
  async #state(steps) {
    const kept = this.#positions.findLastIndex(({ state }, step) => state && step <= steps);
    let { state } = this.#positions[kept];
    for (const row of this.rows.slice(kept, steps)) {
      state = (await this.#after(state, row)).next_state;
    }
    return state;
  }

  get #awaited() {
    const latest = new Map(this.#told.map(({ place, awaited }) => [place, awaited]));
    return [...latest.keys()].filter((place) => latest.get(place));
  }

  get #isOver() {
    return this.rows.length === this.horizon || !this.#plan.length;
  }

  #design(place) {
    return this.rows[place].slice(0, this.#policy.about.design.length);
  }

  /** That of the step which an outcome is for. Designs match to the six digits that are shown. */
  #place(design) {
    if (!design) return this.waiting ? this.#awaited[0] : this.rows.length;
    const same = (place) => this.#design(place).every((x, i) => close(x, design[i], 1e-5));
    return this.#awaited.find(same) ?? this.rows.length;
  }

  get #plan() {
    const [{ design }, size] = [this.#positions.at(-1), this.#policy.about.design.length];
    const row = (_, i) => design.slice(i * size, (i + 1) * size);
    return Array.from({ length: design.length / size }, row).filter(([x]) => Number.isFinite(x));
  }

  #shown(row) {
    const { design, design_form: form } = this.#policy.about;
    const values = row.map((value, i) => design[i].labels[value] ?? value);
    const parts = places(form).map(([f, ...at]) => [f.name, nest(values.slice(...at), f.shape)]);
    return form[0].name === null ? parts[0][1] : Object.fromEntries(parts);
  }

  #after(state, row) {
    const size = this.#policy.about.design.length;
    const [design, outcome] = [row.slice(0, size), row.slice(size)];
    return this.#policy.run("policy", { state, design, outcome });
  }

  #requireIdle() {
    if (this.#busy) throw new Refusal("The last outcome is still being taken in; await tell()");
  }
}

/** Draws and their summaries, each by name. A rival's parameters take their model to be true. */
export class Posterior {
  #marginals;

  constructor(parameters, columns) {
    this.draws = Object.fromEntries(parameters.map(({ name }, i) => [name, columns[i]]));
    this.#marginals = parameters.map((column, i) => marginal(column, columns[i]));
  }

  mean() {
    return this.#each(({ mean }) => mean);
  }

  sd() {
    return this.#each(({ sd }) => sd);
  }

  /** The draws that apply, in order. Those of an angle lie within half a turn of its mean. */
  sorted() {
    return this.#each(({ sorted }) => sorted);
  }

  quantile(share) {
    if (!(share >= 0 && share <= 1)) throw new Refusal("A quantile must be between 0 and 1");
    return this.#each(({ sorted }) => quantile(sorted, share));
  }

  /** Central credible intervals. */
  intervals(probability = 0.9) {
    if (!(probability > 0 && probability < 1)) throw new Refusal("Give a probability, such as 0.9");
    const shares = [(1 - probability) / 2, (1 + probability) / 2];
    return this.#each(({ sorted }) => shares.map((share) => quantile(sorted, share)));
  }

  /** The probability of each value of a discrete parameter, by label if it has labels. */
  probabilities(name) {
    const { column, sorted } = this.#marginals.find(({ column }) => column.name === name) ?? {};
    if (!column?.values.length) throw new Refusal(`${name} is not a discrete parameter`);
    const share = (value) => sorted.filter((draw) => close(draw, value)).length / sorted.length;
    return Object.fromEntries(column.values.map((v) => [column.labels[v] ?? v, share(v)]));
  }

  #each(summary) {
    return Object.fromEntries(this.#marginals.map((one) => [one.column.name, summary(one)]));
  }
}

/** The index of the label that a text names, or -1. Case counts only where it tells two apart. */
export function labelIndex({ labels }, text) {
  if (labels.includes(text)) return labels.indexOf(text);
  const words = [text, text.trim().replace(/^'/, "")].map((word) => plain(word).toLowerCase());
  const alike = labels.filter((label) => words.includes(plain(label).toLowerCase()));
  return alike.length === 1 ? labels.indexOf(alike[0]) : -1;
}

/** A sentence for each known value that lies outside the range of the draws in training. */
export function cautions({ known, known_range: ranges = [] }, values) {
  return ranges.flatMap(([low, high], i) => {
    const slack = 1e-3 * (high - low) + 1e-6 * Math.max(Math.abs(low), Math.abs(high));
    if (values[i] >= low - slack && values[i] <= high + slack) return [];
    const range = `about ${+low.toPrecision(3)} to ${+high.toPrecision(3)}`;
    return `${known[i].name} is ${values[i]}, outside the range that the run was trained on, ${range}. Check its unit.`;
  });
}

/** Without spaces around it, and with the minus sign and full-width forms as plain characters. */
function plain(text) {
  const narrow = (wide) => String.fromCharCode(wide.charCodeAt(0) - 0xfee0);
  return text
    .normalize()
    .trim()
    .replace(/\u2212/g, "-")
    .replace(/[\uff01-\uff5e]/g, narrow);
}

async function download(folder, name) {
  const address = new URL(name, new URL(`${folder}`.replace(/\/?$/, "/"), location.href));
  const response = await fetch(address);
  if (!response.ok) throw new Error(`Cannot load ${address}: ${response.status}.`);
  return new Uint8Array(await response.arrayBuffer());
}

function places(form) {
  let end = 0;
  return form.map((field) => {
    end += field.size;
    return [field, end - field.size, end];
  });
}

function nest(values, [length, ...rest]) {
  if (length === undefined) return values[0];
  const size = values.length / length;
  return Array.from({ length }, (_, i) => nest(values.slice(i * size, (i + 1) * size), rest));
}

/** The "design", "outcome" or "known" values as one number for each column. */
export function read(about, role, given) {
  const columns = about[role];
  const row = cells(role, columns, about[`${role}_form`], given);
  if (role === "outcome") return row.map((cell, i) => reading(columns[i], cell, about.takes_lost));
  const open = role === "known" ? { low: null, high: null } : {}; // these get `cautions` instead
  return row.map((cell, i) => checked({ ...columns[i], ...open }, number(columns[i], cell)));
}

/** One value for each column, from an array, or from an object by entry or by column. */
function cells(role, columns, form, given) {
  const names = columns.map(({ name }) => name);
  const refusal = () => new Refusal(`Give as the ${role}: ${names.join(", ") || "nothing"}`);
  if (given === null) return names.map(() => null);
  if (typeof given === "object" && !(Symbol.iterator in given)) {
    const has = (keys) =>
      keys.length === Object.keys(given).length && keys.every((key) => Object.hasOwn(given, key));
    if (has(names)) return names.map((name) => given[name]);
    if (!has(form.map(({ name }) => name))) throw refusal();
    const part = ([field, ...at]) => cells(role, columns.slice(...at), [field], given[field.name]);
    return places(form).flatMap(part);
  }
  const flat = typeof given === "object" ? [...given].flat(Infinity) : [given];
  if (flat.length !== names.length) throw refusal();
  return flat;
}

function number(column, cell) {
  const { labels, values } = column;
  if (typeof cell === "string") {
    if (labelIndex(column, cell) >= 0) return labelIndex(column, cell);
    const text = plain(cell);
    const answer = ANSWERS.findIndex((pattern) => pattern.test(text));
    const truth = !labels.length && /^(true|false)$/i.test(text);
    if ((`${values}` === "0,1" || truth) && answer >= 0) return answer;
    if (GROUPED.test(text)) throw new Refusal(`"${text}" is ambiguous. Use a point`, column);
    // A model's own number may stand for its label, unless a label could be taken for one.
    const coded = values.length && !labels.some((label) => NUMBER.test(label.trim()));
    if (NUMBER.test(text) && (coded || !labels.length)) return Number(text.replace(",", "."));
  } else if (["number", "boolean"].includes(typeof cell)) {
    const [value, index] = [Number(cell), labelIndex(column, String(cell))];
    if (index >= 0 && index !== value && value in labels) {
      const cause = "is a label, and also the index of another. Give it as text";
      throw new Refusal(`${cell} ${cause}`, column);
    }
    return index < 0 ? value : index;
  }
  const fault = labels.length ? `none of ${labels.join(", ")}` : "not a number. Give digits alone";
  throw new Refusal(`"${String(cell).slice(0, 40)}" is ${fault}`, column);
}

function reading(column, cell, takesLost) {
  const text = typeof cell === "string" && labelIndex(column, cell) < 0 ? plain(cell) : "";
  if (cell === null || /^(#?n\/?a|lost|missing|\.)$/i.test(text)) {
    if (takesLost) return Number.NaN;
    throw new Refusal("this run was not trained with lost readings. Measure it again", column);
  }
  const [low, high] = column.limits;
  const [, sign, stated] = text.match(/^([<≤>≥])=?\s*(.+)$/) ?? [];
  const below = /^(b(lq|ql|loq|lod|dl)|<\s*(l?loq|lod))$/i.test(text);
  const named = below || /^(a(lq|ql|loq)|>\s*u?loq)$/i.test(text);
  if (sign || named) {
    const [side, limit] = below || "<≤".includes(sign) ? ["lower", low] : ["upper", high];
    if (limit !== null && (named || close(number(column, stated), limit))) return limit;
    const fault = limit === null ? `has no ${side} limit` : `has the ${side} limit ${limit}`;
    throw new Refusal(`"${text.slice(0, 40)}" is censored, but the model ${fault}`, column);
  }
  const value = number(column, cell);
  if (low !== null && value <= low && value >= -LARGEST) return low;
  return high !== null && value >= high && value <= LARGEST ? high : checked(column, value);
}

function checked(column, value) {
  const { low, high, values, labels } = column;
  const refuse = (fault) => {
    throw new Refusal(`${value} is ${fault}`, column);
  };
  if (!(Math.abs(value) <= LARGEST)) refuse("not a usable number");
  if (values.length && !values.some((allowed) => close(value, allowed))) {
    refuse(`none of ${(labels.length ? labels : values).join(", ")}`);
  }
  if (column.whole && !Number.isInteger(value)) refuse("not a whole number");
  if (low !== null && value < low && !close(value, low)) refuse(`below the least, ${low}`);
  if (high !== null && value > high && !close(value, high)) refuse(`above the most, ${high}`);
  return value;
}

/** What a row costs, after the `last` one. */
export function price(cost, row, last) {
  const parts = [
    ...cost.per_unit.map(([i, rate]) => rate * Math.abs(row[i])),
    ...cost.per_move.map(([i, rate]) => rate * Math.abs(row[i] - last[i])),
    ...cost.per_change.map(([i, amount]) => (row[i] === last[i] ? 0 : amount)),
    ...cost.per_item.map(([i, item, amount]) => (close(row[i], item) ? amount : 0)),
  ];
  return parts.reduce((sum, part) => sum + part, cost.each);
}

/** Refuses a design that may not follow these rows. */
export function requireAllowed(about, design, rows) {
  for (const [i, column] of about.design.entries()) {
    const [now, last] = [design[i], rows.at(-1)?.[i]];
    const slack = 1e-5 * Math.max(Math.abs(now), Math.abs(last));
    if (Math.abs(now - last) > column.max_move + slack) {
      throw new Refusal(`${now} is more than max_move, ${column.max_move}, from ${last}`, column);
    }
  }
  for (const [{ once, increasing, shares }, start, end] of places(about.design_form)) {
    const [column, now] = [about.design[start], design.slice(start, end)];
    const sum = now.reduce((a, b) => a + b);
    if (shares && Math.abs(sum - 1) > 0.005 * now.length + 1e-9) {
      throw new Refusal(
        `the shares of the mixture sum to ${+sum.toFixed(6)}, and not to 1`,
        column,
      );
    }
    const earlier = rows.map((row) => row.slice(start, end));
    const copies = (list) => list.filter((row) => row.every((v, i) => close(+v, now[i]))).length;
    if (once && copies(once) > 0 && copies(once) <= copies(earlier)) {
      throw new Refusal("this item was used before, and items may not repeat", column);
    }
    if (increasing && earlier.length && now[0] < column.high - increasing.slack / 2) {
      const [last] = earlier.at(-1);
      const by = increasing.gap ? ` by ${increasing.gap} or more` : "";
      if (now[0] <= last || now[0] < last + increasing.gap - increasing.slack) {
        throw new Refusal(`times must increase${by}; the last was ${last}`, column);
      }
    }
  }
}

/** A listed design gets back the digits that 32 bits lost; any other sheds those it never had. */
function exact({ levels, whole }, value) {
  if (levels) return +levels.reduce((a, b) => (Math.abs(b - value) < Math.abs(a - value) ? b : a));
  if (whole) return Math.round(value);
  const short = [6, 7, 8, 9].map((digits) => Number(value.toPrecision(digits)));
  return short.find((candidate) => Math.fround(candidate) === Math.fround(value));
}

function close(a, b, tolerance = 1e-6) {
  return Math.abs(a - b) <= tolerance * Math.abs(b);
}

/** Standard normals that are the same each time, so that a history always has one posterior. */
function normals() {
  let state = 2463534242;
  const uniform = () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
  return () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(TURN * uniform());
}

function quantile(sorted, share) {
  return sorted[Math.max(Math.ceil(share * sorted.length) - 1, 0)] ?? Number.NaN;
}

/** As in jidad, a network's strays are drawn in first, since they would rule the moments. */
function marginal(column, draws) {
  const { low, high, circular } = column;
  let sorted = Float64Array.from(draws.filter((draw) => !Number.isNaN(draw)));
  const average = (of) => sorted.reduce((sum, draw) => sum + of(draw), 0) / sorted.length;
  const angle = circular && Math.atan2(average(Math.sin), average(Math.cos));
  const direction = angle - TURN * Math.floor((angle - low) / TURN);
  sorted = sorted.map((v) => (circular ? v - TURN * Math.round((v - direction) / TURN) : v)).sort();
  const log = (end, distance) => (end === null ? 0 : Math.log(Math.max(distance, 1e-300)));
  const linear = circular || (low === null && high === null);
  const free = linear ? sorted : sorted.map((v) => log(low, v - low) - log(high, high - v));
  const [from, to] = [quantile(free, 0.02), quantile(free, 0.98)];
  const offsets = (side) => free.map((value) => side * (value - (from + to) / 2));
  const believed = (side) => count(offsets(side).sort(), 1.25 * (to - from));
  const [least, most] = [sorted.at(-believed(-1)), sorted[believed(1) - 1]];
  const kept = (draw) => (column.values.length ? draw : Math.min(Math.max(draw, least), most));
  const mean = circular ? direction : average(kept);
  if (!circular) return { column, sorted, mean, sd: average((v) => (kept(v) - mean) ** 2) ** 0.5 };
  const length = Math.hypot(...[Math.cos, Math.sin].map((of) => average((v) => of(kept(v)))));
  return { column, sorted, mean, sd: Math.sqrt(-2 * Math.log(Math.min(length, 1))) };
}

/** How many draws are believed: those up to the fence, or to the end of a mode clear of it. */
function count(offsets, fence) {
  const beyond = offsets.filter((offset) => offset > fence);
  const [low, middle, high] = [0.25, 0.5, 0.75].map((share) => quantile(beyond, share));
  const mode = beyond.length >= 0.004 * offsets.length && high - low < (middle - fence) / 2;
  return offsets.filter((offset) => offset <= (mode ? middle + 4 * (high - low) : fence)).length;
}
