/** Which rows of a history file count, and which stage each is in. A *line* is a numbered row. */

import { NUMBER } from "jidad/cells";
import { labelIndex, Refusal } from "jidad/policy";

export const SUBJECT = /^((subject|subj|usubj|patient|participant)(id)?|id)$/;
const STAGES = ["stage", "plate", "batch"];
const COMMENT = /^(#(?!N\/A|[A-Z/0]+[!?]$)|\/\/)/; // but not a spreadsheet's error, as #DIV/0!
const SUMMARY = /^(totals?|sum|mean|average|median|sd):?$/i;
const NO = /^(0([.,]0*)?|\.|na|no?|false)$/i;
// Columns with which the command line leaves rows out, and when their cells would do so.
const SELECTORS = [
  [/^(mdv|evid|excluded?|ignore|omit|c|cens|blq|bloq|amt)$/, (cells) => !cells.every(isNo)],
  [/^included?$/, (cells) => cells.some(isNo)],
  [/^(dvid|ytype)$/, (cells) => new Set(cells).size > 1],
  [SUBJECT, (cells) => new Set(cells).size > 1],
];

/** A column's name, without what does not matter in it. */
export function key(name) {
  return name
    .normalize("NFKC")
    .toLowerCase()
    .replace(/^\s*['#]+|[\s_-]/g, "");
}

/** The lines that are comments or summaries. `first` is the model's column that leads, if any. */
export function skipping(lines, first) {
  const text = ({ row }) => (row[0] ?? "").normalize("NFKC").trim();
  const led = lines.filter((line) => text(line) && !(first && labelIndex(first, text(line)) >= 0));
  const numbered = !first && led.every((line) => /^#\d/.test(text(line)));
  return led.filter((line) => SUMMARY.test(text(line)) || (!numbered && COMMENT.test(text(line))));
}

/** Refuses other columns that say which rows count. It gives the subject, if one is named. */
export function requireOneExperiment(names, others, lines) {
  const cells = (i) => lines.map(({ row }) => row[i]?.trim()).filter(Boolean);
  for (const i of others) {
    if (SELECTORS.some(([name, selects]) => name.test(key(names[i])) && selects(cells(i)))) {
      const remedy = "Keep just the rows of one experiment and remove it, or use the command line";
      throw new Refusal(`The column ${names[i]} seems to say which rows count. ${remedy}`);
    }
  }
  return others.filter((i) => SUBJECT.test(key(names[i]))).flatMap(cells)[0];
}

/** The `steps`, which are some of `all` the lines, in the order of their stages. */
export function byStage({ stages }, names, others, all, steps, gaps) {
  if (!stages) return steps;
  const at = others[stageColumn(others.map((i) => names[i]))];
  if (at === undefined && gaps.some((number) => number < steps.at(-1)?.number)) {
    const cause = "it does not count, so the stages cannot be told by counting rows";
    throw new Refusal(`Row ${gaps[0]}: ${cause}. Add a stage column`);
  }
  const groups = new Map();
  let name = "";
  for (const line of all) {
    name = stageName(line.row[at]) || name;
    if (!steps.includes(line)) continue;
    if (at !== undefined) line.row[at] = name;
    groups.set(name, [...(groups.get(name) ?? []), line]);
  }
  if (![...groups.keys()].some(Boolean)) return steps;
  const order = [...groups.keys()];
  const number = (text) => Number(text.replace(",", "."));
  if (order.every((one) => NUMBER.test(one))) order.sort((a, b) => number(a) - number(b));
  return order.flatMap((one, i) => {
    const own = groups.get(one);
    const fits = i + 1 < order.length ? own.length === stages[i] : own.length <= stages[i];
    if (one && fits) return own;
    const cause = `${names[at]} "${one}" has ${own.length} row(s), and the run's stages have`;
    const remedy = "Give every row its stage, and a failed measurement a row with NA";
    throw new Refusal(`Row ${own[0].number}: ${cause} ${stages.join(", ")}. ${remedy}`);
  });
}

/** The stage that a step is in, and how many steps come before that stage. Both count from 0. */
export function stageOf({ stages }, place) {
  if (!stages) return { stage: place, start: place };
  let [stage, start] = [0, 0];
  while (place >= start + stages[stage]) start += stages[stage++];
  return { stage, start };
}

/** The sheet with a stage in every row, if the run has stages. New names follow on from the old. */
export function withStages(about, sheet) {
  const taken = [...about.design, ...about.outcome, ...about.known].map(({ name }) => key(name));
  const added = stageColumn(sheet.names) < 0 ? STAGES.filter((one) => !taken.includes(one)) : [];
  const names = [...sheet.names, ...added.slice(0, 1)];
  const at = stageColumn(names);
  if (!about.stages || at < 0) return sheet;
  const called = [];
  const steps = sheet.steps.map((step, place) => {
    const { stage } = stageOf(about, place);
    const next = called.at(-1)?.replace(/\d+$/, (n) => `${+n + 1}`.padStart(n.length, "0"));
    const fresh = [step.extra[at], next, `${stage + 1}`, `stage ${stage + 1}`];
    called[stage] ??= fresh.find((name) => name && !called.includes(name));
    return { ...step, extra: names.map((_, i) => (i === at ? called[stage] : step.extra[i])) };
  });
  return { ...sheet, names, steps };
}

function stageColumn(names) {
  return STAGES.map((word) => names.map(key).indexOf(word)).find((i) => i >= 0) ?? -1;
}

function stageName(cell = "") {
  return cell.trim().replace(/^'|(?<=^'?-?\d+)[.,]0{1,2}$/g, "");
}

function isNo(cell) {
  return NO.test(cell);
}
