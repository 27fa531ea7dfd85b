/**
 * History files. One is read as jidad's command line reads it, or else it is refused.
 *
 * A *sheet* has the `known` cells, the `names` of the file's other columns, and `steps`. Each step
 * has the cells of its `design`, its `outcome` and its `extra` columns, and a `state`: "told",
 * "awaited", or "next" for a last row that is still to be measured.
 */

import { heading, LIKE_THOUSANDS, NUMBER, saysAwaited, spell, tidy } from "jidad/cells";
import { Refusal, read, requireAllowed } from "jidad/policy";
import { byStage, key, requireOneExperiment, SUBJECT, skipping, withStages } from "jidad/rows";

/** The CSV of a sheet. With no step yet, the known values have a row to themselves. */
export function writeTable(about, sheet) {
  const columns = [...about.design, ...about.outcome, ...about.known];
  // A spreadsheet would run a text that looks like a formula.
  const text = (cell) => (/^\s*[=+\-@']|^[\t\r]/.test(cell) ? `'${cell}` : cell);
  const foreign = (cell) => (NUMBER.test(cell) || cell.startsWith("'") ? cell : text(cell));
  const own = (cells) => cells.map((cell, i) => (columns[i].labels.length ? text(cell) : cell));
  const { names, steps } = withStages(about, sheet);
  const word = ["awaited", "pending"].find((one) => saysAwaited(about, one)) ?? "";
  const whose = (i) =>
    (SUBJECT.test(key(names[i])) && steps.find((s) => s.extra[i])?.extra[i]) || "";
  const rows = steps.map(({ design, outcome, extra, state }) => {
    const cells = own([...design, ...outcome, ...sheet.known]);
    const waits = (cell) => (state === "awaited" && !cell ? word : cell);
    return [...cells.map(waits), ...names.map((_, i) => foreign(extra[i] || whose(i)))];
  });
  if (!rows.length && sheet.known.length) {
    const blanks = (list) => list.map(() => "");
    rows.push([...own([...blanks([...about.design, ...about.outcome]), ...sheet.known])]);
    rows[0].push(...blanks(names));
  }
  const header = [...columns.map(heading).map(text), ...names.map(foreign)];
  const quoted = (cell) => (/[",;\t\r\n]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell);
  const content = [header, ...rows].map((row) => `${row.map(quoted).join(",")}\r\n`).join("");
  return /[^\p{ASCII}]/u.test(content) ? `\ufeff${content}` : content; // Excel needs the mark
}

/** The `sheet` in a file's bytes, with any `subject` that it names and `remarks` on it. */
export function readTable(about, bytes) {
  const columns = [...about.design, ...about.outcome];
  const { rows, header, delimiter } = findHeader(decode(bytes), [...columns, ...about.known]);
  const names = rows[header];
  const at = inRow(header + 1, () => columns.map((column) => position(names, column)));
  const knownAt = inRow(header + 1, () => about.known.map((column) => position(names, column)));
  const others = [...names.keys()].filter((i) => ![...at, ...knownAt].includes(i));
  const cellsOf = (row, places) => places.map((i) => row[i] ?? "");
  const isFilled = ({ row }) => cellsOf(row, at).some((cell) => cell.trim());

  const all = rows.map((row, i) => ({ number: i + 1, row })).slice(header + 1);
  const first = [...columns, ...about.known][[...at, ...knownAt].indexOf(0)];
  const skipped = skipping(all, first);
  const body = all.filter((line) => !skipped.includes(line));
  const subject = requireOneExperiment(names, others, body);
  const gaps = skipped.filter(isFilled).map(({ number }) => number);
  const lines = byStage(about, names, others, all, body.filter(isFilled), gaps);
  const numeric = at.filter((_, i) => !columns[i].labels.length);
  const marks = decimalMarks(
    lines.flatMap(({ row }) => cellsOf(row, numeric)),
    delimiter,
  );

  const remarks = gaps.length ? [`Row(s) ${gaps.join(", ")} are no steps, and are left out.`] : [];
  const steps = lines.map(({ number, row }) =>
    inRow(number, () => {
      if (row.slice(names.length).some((cell) => cell.trim())) {
        throw new Refusal(`It has more cells than the header. Look for a stray "${delimiter}"`);
      }
      const cells = cellsOf(row, at);
      const design = tidy(about, "design", cells.splice(0, about.design.length), marks);
      const given = cells.map((cell) => (saysAwaited(about, cell) ? "" : cell));
      const state = given.some((cell, i) => cell !== cells[i]) ? "awaited" : "told";
      const outcome = tidy(about, "outcome", given, marks);
      return { design, outcome, extra: cellsOf(row, others), state };
    }),
  );
  const designs = [];
  for (const [index, state] of states(about, steps).entries()) {
    const [step, { number }] = [steps[index], lines[index]];
    if (step.state === "told" && step.outcome.includes("")) {
      const fate = state === "told" ? "which is taken as lost" : "so it does not count yet";
      remarks.push(`Row ${number} has an empty outcome, ${fate}.`);
    }
    steps[index] = inRow(number, () => settled(about, { ...step, state }, designs));
  }
  const known = about.known.map((column, i) => knownIn(about, column, body, knownAt[i], marks));
  return { sheet: { known, names: cellsOf(names, others), steps }, subject, remarks };
}

/** With stages an empty outcome is awaited. Without, only those at the end are. */
function states({ stages }, steps) {
  const blank = steps.map(({ outcome, state }) => state === "told" && outcome.includes(""));
  const partly = blank.at(-1) && steps.at(-1).outcome.some(Boolean);
  const last = partly
    ? steps.length - 2
    : steps.findLastIndex((s, i) => !blank[i] || s.outcome.some(Boolean));
  const open = (i) => (stages ? blank[i] : i > last);
  const alone = !stages && last === steps.length - 2;
  return steps.map(({ state }, i) => (open(i) ? (alone ? "next" : "awaited") : state));
}

/** A step that may follow the `designs`, which it joins. What it has lost is spelt out. */
function settled(about, step, designs) {
  if (designs.length === about.horizon) {
    throw new Refusal(`The experiment is complete, at ${about.horizon} steps`);
  }
  const design = read(about, "design", step.design);
  requireAllowed(about, design, designs);
  designs.push(design);
  if (step.state === "next") return step;
  const lost = step.outcome.map((cell, i) => cell || spell(Number.NaN, about.outcome[i]));
  read(about, "outcome", lost);
  return step.state === "told" ? { ...step, outcome: lost } : step;
}

function knownIn(about, column, body, place, marks) {
  const cells = body.map(({ row }) => row[place] ?? "").filter((cell) => cell.trim());
  const one = (cell) => tidy({ ...about, known: [column] }, "known", [cell], marks)[0];
  const values = new Set(cells.map(one));
  if (values.size === 1) return [...values][0];
  throw new Refusal("the file must give one value for the whole experiment", column);
}

function inRow(number, action) {
  try {
    return action();
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const place = `Row ${number}${error.column ? `, column ${error.column.name}` : ""}`;
    throw new Refusal(`${place}: ${error.reason}`);
  }
}

function decode(bytes) {
  if (bytes[0] === 0x50 && bytes[1] === 0x4b && bytes[2] === 3) {
    throw new Refusal("This is a workbook. Save it as CSV, and load that");
  }
  const wide = { "255,254": "utf-16le", "254,255": "utf-16be" }[`${bytes.slice(0, 2)}`];
  try {
    return new TextDecoder(wide ?? "utf-8", { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}

/** The cells of a text, or `null` if its quotes do not pair up with this delimiter. */
function split(text, delimiter) {
  const cell = new RegExp(
    `(?:"((?:[^"]|"")*)"|(?!")([^${delimiter}\r\n]*))(${delimiter}|\r\n?|\n|$)`,
    "y",
  );
  const rows = [[]];
  for (;;) {
    const found = cell.exec(text);
    if (!found) return null;
    rows.at(-1).push(found[1]?.replaceAll('""', '"') ?? found[2]);
    if (!found[3]) return rows;
    if (found[3] !== delimiter) rows.push([]);
  }
}

function findHeader(text, columns) {
  for (const delimiter of ",;\t") {
    const rows = split(text, delimiter) ?? [];
    const complete = (row) => columns.every((c) => row.some((cell) => unitIn(cell, c) !== null));
    const header = rows.slice(0, 200).findIndex(complete);
    if (header >= 0) return { rows, header, delimiter };
  }
  const needed = columns.map(heading).join(", ");
  throw new Refusal(`The file needs a header row that names ${needed}, and every quote closed`);
}

/** The unit that a header's cell gives this column: "" for none, or `null` if it is another's. */
function unitIn(cell, column) {
  if (/^\s*#/.test(cell) && !column.name.startsWith("#")) return null;
  if (key(cell) === key(column.name)) return "";
  const text = cell.trim();
  const opening = [...text.matchAll(/[([]/g)].find(
    (m) => key(text.slice(0, m.index)) === key(column.name),
  );
  return opening && /[)\]]$/.test(text) ? text.slice(opening.index + 1, -1) : null;
}

function position(names, column) {
  const found = [...names.keys()].filter((i) => unitIn(names[i], column) !== null);
  if (found.length > 1) throw new Refusal("it appears more than once. Rename all but one", column);
  const unit = unitIn(names[found[0]], column);
  const bare = (text) => text.normalize("NFKC").replace(/\s/g, "");
  if (unit && column.unit && bare(unit) !== bare(column.unit)) {
    const remedy = "Correct the header, and convert the values if need be";
    throw new Refusal(`its unit is ${unit}, but the model's is ${column.unit}. ${remedy}`, column);
  }
  return found[0];
}

function decimalMarks(cells, delimiter) {
  const texts = cells.map((cell) => cell.replace(/[<>≤≥=\s]/g, ""));
  const sure = texts.filter((text) => NUMBER.test(text) && !LIKE_THOUSANDS.test(text));
  const marks = [".", ","].filter((mark) => sure.some((text) => text.includes(mark))).join("");
  return marks || (delimiter === ";" && texts.some((text) => text.includes(",")) ? "," : ".");
}
