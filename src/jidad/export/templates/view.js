/** Drawing a logbook on the page. Whatever a person or a model wrote only becomes a text node. */

import { countsAs, heading, shown, spell } from "jidad/cells";
import { element, figure, rounded } from "jidad/plot";
import { cautions } from "jidad/policy";
import { stageOf } from "jidad/rows";

export const byId = (id) => document.getElementById(id);
export const inputs = (id) => [...byId(id).querySelectorAll("input, select")];

const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const withUnit = (cell, column) => `${shown(cell, column)} ${column.unit ?? ""}`.trim();
const inWords = (cells, columns) =>
  columns.map((column, i) => `${column.name} ${withUnit(cells[i], column)}`).join(", ");

/** The name of the open experiment, and the list of all. */
export function drawShelf({ entry, about }, stored) {
  document.title = `${entry.name}: ${about.title}`;
  byId("name").value = entry.name;
  const options = [entry, ...stored.filter(({ id }) => id !== entry.id)].map((one) => {
    const day = one.changed ? `, ${new Date(one.changed).toLocaleDateString()}` : "";
    const text = `${one.name}: ${counted(one.steps.length, "step")}${day}`;
    return element("option", { value: one.id }, text);
  });
  byId("stored").replaceChildren(...options);
  byId("save").disabled = !entry.known;
  byId("delete").disabled = !entry.changed;
}

/**
 * The form, for a `task`: a step with its place, the known values, or nothing. `filled` has any
 * other cells to begin with.
 */
export function drawForm(book, task, filled = {}) {
  const { about, entry, experiment } = book;
  const forKnown = task?.place === "known";
  const step = forKnown ? null : task;
  const correcting = forKnown ? Boolean(entry.known) : step?.state === "told";
  byId("step").textContent = status(book, task);
  const told = entry.steps.filter(({ state }) => state === "told").length;
  const share = Math.max(
    told / about.horizon,
    (experiment?.spent ?? 0) / (about.spend ?? Infinity),
  );
  byId("progress").value = task ? share : 1;
  const spent = experiment && (about.cost || about.spend) && rounded(experiment.spent, 4);
  const budget = about.spend ? ` of ${rounded(about.spend, 6)}` : "";
  byId("spent").textContent = spent ? `Spent: ${spent}${budget}` : "";

  const fields = (columns, cells, role) => columns.map((c, i) => field(about, c, cells?.[i], role));
  const entries = forKnown
    ? fields(about.known, filled.known ?? entry.known, "known")
    : fields(step ? about.outcome : [], filled.outcome ?? step?.outcome, "outcome");
  const designs = step ? about.design : [];
  const others = step && step.state !== "new" ? entry.names.map(textColumn) : [];
  byId("asked").replaceChildren(...designs.map((column, i) => readout(column, step.design[i])));
  byId("entries").replaceChildren(...entries);
  byId("used").replaceChildren(...fields(designs, filled.design ?? step?.design));
  byId("extra").replaceChildren(...fields(others, step?.extra));
  const departed = Boolean(filled.design) && `${filled.design}` !== `${step?.design}`;
  Object.assign(byId("otherwise"), { hidden: !step, open: correcting || departed });

  const planned = book.tasks.filter(({ state }) => state === "new");
  const label = correcting ? "Correct" : forKnown ? "Start" : "Record";
  Object.assign(byId("record"), { hidden: !task, textContent: label });
  byId("cancel").hidden = !correcting;
  byId("await").hidden = !about.takes_lost || !["new", "next"].includes(step?.state);
  byId("await-all").hidden = byId("await").hidden || planned.length < 2;
  byId("undo").disabled = !book.last;
  byId("redo").hidden = !entry.undone.length;
  drawTasks(book, step);
  (inputs("entries")[0] ?? byId("save")).focus({ preventScroll: true });
}

function status({ about, entry, open }, task) {
  if (!task) return `All ${entry.steps.length} steps are done`;
  if (task.place === "known")
    return entry.known ? "Correct what was known" : "Before the first step";
  const { stage } = stageOf(about, task.place);
  const most = `${about.spend ? "at most " : ""}${about.horizon}`;
  const where = about.stages ? `, in stage ${stage + 1} of ${about.stages.length}` : "";
  if (task.state === "told") return `Correct step ${task.place + 1}${where}`;
  if (task.state !== "awaited") return `Step ${task.place + 1} of ${most}${where}: measure at`;
  return `Waiting for ${counted(open.length, "result")}. Step ${task.place + 1}${where} was at`;
}

function readout(column, cell) {
  const value = element(
    "span",
    column.labels.length ? {} : { class: "number" },
    shown(cell, column),
  );
  const unit = element("small", {}, column.unit ? ` ${column.unit}` : "");
  return element("div", {}, element("dt", {}, column.name), element("dd", {}, value, unit));
}

function textColumn(name) {
  return { name, labels: [], values: [], limits: [] };
}

function field(about, column, value = "", role = null) {
  const lost = role === "outcome" && about.takes_lost;
  const hints = column.limits.filter((end) => end !== null).map((end) => spell(end, column));
  let input = element("input", { autocomplete: "off", autocapitalize: "off", spellcheck: "false" });
  let hint = [...hints, ...(lost ? ["NA if the reading was lost"] : [])].join(", or ");
  if (column.labels.length || column.values.length) {
    const values = column.values.length ? column.values : [...column.labels.keys()];
    const texts = [...values, ...(lost ? [Number.NaN] : [])].map((one) => spell(one, column));
    const options = ["", ...texts].map((text) => element("option", { value: text }, text));
    [input, hint] = [element("select", {}, ...options), ""];
  }
  input.setAttribute("aria-describedby", "error");
  Object.assign(input, { column, value: value ?? "" });
  const advice = hint ? [element("p", { class: "hint" }, `A number, or ${hint}.`)] : [];
  return element("div", {}, element("label", {}, heading(column), input), ...advice);
}

function drawTasks({ about, tasks }, current) {
  const chosen = tasks.findIndex((task) => JSON.stringify(task) === JSON.stringify(current));
  const items = tasks.map(({ design, state }, index) => {
    const text = inWords(design, about.design) + (state === "awaited" ? " (awaited)" : "");
    const attributes = { type: "button", "data-task": index, "aria-current": index === chosen };
    return element("li", {}, element("button", attributes, text));
  });
  byId("tasks").replaceChildren(...items);
  byId("to-do").hidden = tasks.length < 2;
}

export function drawHistory(book) {
  const { about, entry, experiment } = book;
  const columns = [...about.design, ...about.outcome];
  const flags = experiment?.flags ?? [];
  const rows = entry.steps.map(({ design, outcome, state }, place) => {
    const odd = flags[place]?.length > 0;
    const cells = [...design, ...outcome].map((cell, i) => {
      const censored = countsAs(cell, columns[i]);
      const text = cell ? shown(cell, columns[i]) + (censored ? ` (${censored})` : "") : "awaited";
      const kind = columns[i].labels.length ? {} : { class: "number" };
      return element("td", { "data-name": columns[i].name }, element("span", kind, text));
    });
    const verb = state === "told" ? "Correct" : "Enter";
    const label = { "aria-label": `${verb} step ${place + 1}` };
    const button = element("button", { type: "button", "data-place": place, ...label }, verb);
    const number = element("td", {}, `${odd ? "⚠ " : ""}${place + 1}`);
    return element(
      "tr",
      odd ? { class: "unusual" } : {},
      number,
      ...cells,
      element("td", {}, button),
    );
  });
  const names = ["step", ...columns.map(heading), ""].map((text) => element("th", {}, text));
  const [table, scroller] = [byId("history"), byId("rows")];
  const grown = rows.length > table.querySelectorAll("tbody tr").length;
  const header = element("thead", {}, element("tr", {}, ...names));
  table.replaceChildren(header, element("tbody", {}, ...rows));
  if (grown) scroller.scrollTop = scroller.scrollHeight;
  byId("given").hidden = !entry.known?.length;
  byId("known").textContent = entry.known ? inWords(entry.known, about.known) : "";
  byId("warning").textContent = warnings(book)
    .map((text) => `⚠ ${text}`)
    .join(" ");
}

/** A doubtful known value comes alone, since it would make sound readings look wrong. */
function warnings({ about, experiment }) {
  if (!experiment) return [];
  const doubts = cautions(about, experiment.known);
  if (doubts.length) return [...doubts, "Until then, no design, estimate or check can be trusted."];
  const { flags, misfits } = experiment;
  const step = flags.findLastIndex((names) => names.length);
  return [
    step >= 0 &&
      `At step ${step + 1}, ${flags[step].join(", ")} is unlike what training saw. Check the value and its units, and correct it if it was a slip.`,
    misfits.length &&
      `The model cannot explain the readings of ${misfits.join(", ")} as a whole, so the posterior may be wrong. Check their coding and units, and look for a drift.`,
  ].filter(Boolean);
}

export async function drawPosterior(book) {
  const { parameters } = book.about;
  byId("legend").hidden = !(book.experiment && parameters.length);
  if (byId("legend").hidden) {
    const reason = parameters.length
      ? "The posterior appears once the experiment has started."
      : "This run learnt no posterior. Save the CSV, and give it to jidad infer.";
    byId("plots").replaceChildren(element("p", {}, reason));
    return;
  }
  const posteriors = await book.posteriors();
  byId("plots").replaceChildren(...parameters.map((column) => figure(column, posteriors)));
}
