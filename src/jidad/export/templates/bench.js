/** The bench page: it shows the next design, takes the outcome, and keeps the history. */

import { element, figure, rounded } from "jidad/plot";
import { Policy, Refusal } from "jidad/policy";
import { heading, plain, readTable, spell, writeTable } from "jidad/table";

const DRAWS = { earlier: 4000, now: 20000 };
const byId = (id) => document.getElementById(id);
const files = JSON.parse(byId("files").textContent);
const short = (value, column) =>
  spell(value, column, (number) => rounded(number, column.whole || column.levels ? 15 : 6));

let policy;
let storageKey;
let experiment = null; // until the known values are given
let extra = { names: [], rows: [] };
let posteriors = [];
let queue = Promise.resolve();

async function unpack(name) {
  const text = atob(files[name]);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function loadRuntime() {
  if (!files["ort.wasm.bundle.min.mjs"]) {
    throw new Error(
      "It was exported without onnxruntime-web, which runs the policy. Export it again with: " +
        "jidad export RUN --out FOLDER --runtime npm --overwrite",
    );
  }
  const code = new Blob([await unpack("ort.wasm.bundle.min.mjs")], { type: "text/javascript" });
  const ort = await import(URL.createObjectURL(code));
  const wasmBinary = await unpack("ort-wasm-simd-threaded.wasm");
  // The path is never fetched, but without one the runtime would try to work it out.
  Object.assign(ort.env.wasm, { wasmBinary, numThreads: 1, wasmPaths: { wasm: "data:," } });
  return ort;
}

/** Runs the user's actions one at a time, and shows why one is refused. */
function act(action, consequence = "") {
  queue = queue.then(async () => {
    for (const id of ["error", "note"]) byId(id).textContent = "";
    for (const input of document.querySelectorAll("[aria-invalid]")) input.ariaInvalid = null;
    try {
      await action();
    } catch (error) {
      const message = error instanceof Refusal ? error.message : `Something failed: ${error}`;
      byId("error").textContent = `${message} ${consequence}`.trim();
      const input = [...byId("form").elements].find(
        (one) => one.column && one.column === error.column,
      );
      if (input) {
        input.ariaInvalid = "true";
        if (byId("used").contains(input)) byId("otherwise").open = true;
        input.focus();
      }
    }
  });
}

function field(column, value, role) {
  const lost = role === "outcome" && policy.about.takes_lost;
  const hints = column.limits.filter((end) => end !== null).map((end) => short(end, column));
  let input = element("input", { autocomplete: "off", autocapitalize: "off", spellcheck: "false" });
  let hint = [...hints, ...(lost ? ["NA if the reading was lost"] : [])].join(", or ");
  if (column.labels.length || column.values.length) {
    const values = column.values.length ? column.values : [...column.labels.keys()];
    const texts = [...values, ...(lost ? [Number.NaN] : [])].map((one) => spell(one, column));
    const options = ["", ...texts].map((text) => element("option", { value: text }, text));
    [input, hint] = [element("select", {}, ...options), ""];
  }
  input.setAttribute("aria-describedby", "error");
  Object.assign(input, { column, value });
  const advice = hint ? [element("p", { class: "hint" }, `A number, or ${hint}.`)] : [];
  return element("div", {}, element("label", {}, heading(column), input), ...advice);
}

const inputs = (id) => [...byId(id).querySelectorAll("input, select")];

function typed(input) {
  if (!input.value.trim()) throw new Refusal("it is empty. Give its value", input.column);
  return plain(input.value, input.column);
}

async function record() {
  if (experiment?.done) return;
  if (experiment) {
    const { asked } = experiment;
    const unchanged = (input, i) => input.value === short(asked[i], input.column);
    const used = inputs("used");
    const exact = (input, i) =>
      unchanged(input, i) ? spell(asked[i], input.column) : typed(input);
    await experiment.tell(
      inputs("entries").map(typed),
      used.every(unchanged) ? null : used.map(exact),
    );
  } else {
    experiment = await policy.start(inputs("entries").map(typed));
  }
  await changed();
}

async function undo() {
  if (!experiment) return;
  const { design, outcome, known } = policy.about;
  const { known: given, rows } = experiment;
  // What is taken back goes into the fields, so that nothing is lost.
  if (!rows.length) {
    if (!known.length) return;
    experiment = null;
    return changed({ entries: given.map((value, i) => spell(value, known[i])) });
  }
  const row = experiment.undo();
  const texts = [...design, ...outcome].map((column, i) => spell(row[i], column));
  const departed = experiment.asked.some((value, i) => value !== row[i]);
  await changed({ entries: texts.slice(design.length), used: departed ? texts : null });
  byId("note").textContent = `Step ${experiment.step} is undone. Its values are back in the form.`;
}

async function begin(loaded = null) {
  experiment = loaded?.experiment ?? (policy.about.known.length ? null : await policy.start());
  extra = loaded?.extra ?? { names: [], rows: [] };
  posteriors = [];
}

function mayDiscard() {
  const count = experiment?.rows.length;
  return (
    !count || confirm(`This discards the ${count} step(s) on the page. Have you saved the CSV?`)
  );
}

async function load(file) {
  if (file.size > 2e7) throw new Refusal(`${file.name} is too large to be a history`);
  const loaded = await readTable(policy, new Uint8Array(await file.arrayBuffer()));
  if (!mayDiscard()) return;
  await begin(loaded);
  await changed();
  const count = `Loaded ${experiment.rows.length} step(s) from ${file.name}.`;
  byId("note").textContent = [count, ...loaded.remarks].join(" ");
}

function save() {
  const content = new Blob([writeTable(policy.about, experiment, extra)], { type: "text/csv" });
  const href = URL.createObjectURL(content);
  element("a", { href, download: "history.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

async function changed(filled = {}) {
  try {
    const { design, outcome, known } = policy.about;
    const texts = (row, columns) => row.map((value, i) => spell(value, columns[i]));
    const rows = experiment?.rows.map((row) => texts(row, [...design, ...outcome]));
    const kept = experiment && { rows, known: texts(experiment.known, known), extra };
    localStorage.setItem(storageKey, JSON.stringify(kept));
  } catch {
    byId("error").textContent =
      "This browser will not keep the history. Save the CSV before you leave.";
  }
  await render(filled);
}

async function restore() {
  await begin();
  try {
    const kept = JSON.parse(localStorage.getItem(storageKey));
    if (kept) {
      await begin({ experiment: await policy.start(kept.known), extra: kept.extra });
      const size = policy.about.design.length;
      for (const row of kept.rows) await experiment.tell(row.slice(size), row.slice(0, size));
    }
  } catch (error) {
    byId("error").textContent =
      `No earlier history could be restored (${error.message}). Load its CSV.`;
  }
  await render();
}

async function render({ entries = [], used = null } = {}) {
  const { design, outcome, known, horizon } = policy.about;
  const open = Boolean(experiment && !experiment.done);
  const asked = open ? experiment.asked.map((value, i) => short(value, design[i])) : [];
  const steps = experiment?.rows.length ?? 0;
  const status = open
    ? `Step ${steps + 1} of ${horizon}: measure at`
    : `All ${steps} steps are done`;
  byId("step").textContent = experiment ? status : "Before the first step";
  Object.assign(byId("progress"), { max: horizon, value: steps });
  const readouts = asked.map((text, i) => {
    const value = element(
      "dd",
      {},
      text,
      element("small", {}, design[i].unit ? ` ${design[i].unit}` : ""),
    );
    return element("div", {}, element("dt", {}, design[i].name), value);
  });
  byId("asked").replaceChildren(...readouts);
  const [columns, role] = experiment ? [open ? outcome : [], "outcome"] : [known, "known"];
  byId("entries").replaceChildren(...columns.map((c, i) => field(c, entries[i] ?? "", role)));
  byId("used").replaceChildren(...asked.map((text, i) => field(design[i], used?.[i] ?? text)));
  Object.assign(byId("otherwise"), { hidden: !open, open: Boolean(used) });
  Object.assign(byId("record"), {
    hidden: experiment?.done,
    textContent: open ? "Record" : "Start",
  });
  byId("undo").disabled = !experiment || !(steps || known.length);
  byId("save").disabled = !experiment;
  renderHistory();
  (inputs("entries")[0] ?? byId("save")).focus({ preventScroll: true });
  await renderPosterior();
}

function renderHistory() {
  const { design, outcome, known } = policy.about;
  const columns = [...design, ...outcome];
  const flags = experiment?.flags ?? [];
  const cells = (tag, texts) => texts.map((text) => element(tag, {}, text));
  const rows = (experiment?.rows ?? []).map((row, step) => {
    const texts = row.map((value, i) => short(value, columns[i]));
    const odd = flags[step].length > 0;
    return element(
      "tr",
      odd ? { class: "unusual" } : {},
      ...cells("td", [`${odd ? "⚠ " : ""}${step + 1}`, ...texts]),
    );
  });
  const header = element("tr", {}, ...cells("th", ["step", ...columns.map(heading)]));
  byId("history").replaceChildren(element("thead", {}, header), element("tbody", {}, ...rows));
  const given = experiment?.known.map(
    (value, i) => `${heading(known[i])}: ${short(value, known[i])}`,
  );
  byId("given").textContent = given?.join("; ") ?? "";
  const step = flags.findLastIndex((names) => names.length);
  const misfits = experiment?.misfits.join(", ");
  const warnings = [
    step >= 0 &&
      `⚠ At step ${step + 1}, ${flags[step].join(", ")} is unlike what training saw. Check the value and its units, and undo it if it was a slip.`,
    misfits &&
      `⚠ The model cannot explain the readings of ${misfits} as a whole, so the posterior may be wrong. Check their coding and units, and look for a drift.`,
  ];
  byId("warning").textContent = warnings.filter(Boolean).join(" ");
}

async function renderPosterior() {
  const { parameters } = policy.about;
  byId("legend").hidden = !(experiment && parameters.length);
  if (byId("legend").hidden) {
    const reason = parameters.length
      ? "The posterior appears once the experiment has started."
      : "This run learnt no posterior. Save the CSV, and give it to jidad infer.";
    byId("plots").replaceChildren(element("p", {}, reason));
    return;
  }
  const last = experiment.rows.length;
  posteriors = posteriors.slice(0, last);
  for (let steps = posteriors.length; steps <= last; steps++) {
    const draws = steps === last || steps === 0 ? DRAWS.now : DRAWS.earlier;
    posteriors.push(await experiment.posterior({ draws, steps }));
  }
  byId("plots").replaceChildren(...parameters.map((column) => figure(column, posteriors)));
}

function listen() {
  byId("form").addEventListener("submit", (event) => {
    event.preventDefault();
    act(record);
  });
  byId("form").addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.target.tagName !== "SELECT") return;
    event.preventDefault(); // Enter records from a list, as it does from a text field
    byId("form").requestSubmit();
  });
  byId("undo").addEventListener("click", () => act(undo));
  byId("save").addEventListener("click", () => act(save));
  byId("load").addEventListener("click", () => byId("file").click());
  byId("file").addEventListener("change", ({ target }) => {
    const [file] = target.files;
    if (file) act(() => load(file), "Nothing was loaded.");
    target.value = "";
  });
  byId("restart").addEventListener("click", () =>
    act(async () => mayDiscard() && begin().then(() => changed())),
  );
  // Two tabs show one experiment, so that neither writes over the other's steps.
  addEventListener("storage", ({ key }) => key === storageKey && act(restore));
}

try {
  policy = await Policy.load(await loadRuntime(), unpack);
  const { title } = policy.about;
  // Pages that are opened from disk may share their storage, so each policy has a key of its own.
  let hash = 0;
  for (const letter of files["policy.onnx"])
    hash = (Math.imul(hash, 31) + letter.charCodeAt(0)) | 0;
  storageKey = `jidad ${title} ${hash}`;
  document.title = title;
  byId("title").textContent = title;
  listen();
  for (const id of ["waiting", "tools", "bench"]) byId(id).hidden = id === "waiting";
  act(restore);
} catch (error) {
  byId("waiting").textContent = `This page cannot start. ${error.message}`;
}
