/** One value as a table's cell has it, and as the page shows it. */

import { rounded } from "jidad/plot";
import { labelIndex, price, Refusal, read, requireAllowed } from "jidad/policy";

export const NUMBER = /^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i;
export const LIKE_THOUSANDS = /^[+-]?[1-9]\d{0,2}[.,]\d{3}$/;
const LOST = ["NA", "lost", ".", "N/A", "#N/A", "missing"];

export function heading({ name, unit }) {
  return (unit ? `${name} (${unit})` : name).replace(/\s+/g, " ");
}

/** A value as a cell has it. */
export function spell(value, column) {
  if (Number.isNaN(value)) return LOST.find((word) => labelIndex(column, word) < 0);
  if (column.labels.length) return column.labels[value];
  return ("<>"[column.limits.indexOf(value)] ?? "") + digits(value);
}

/** A cell for the eye, which needs no zero to tell decimals from thousands. */
export function shown(cell, column) {
  const bare = !column.labels.length && NUMBER.test(cell);
  return bare ? rounded(Number(cell), column.whole || column.levels ? 15 : 9) : cell;
}

/** What someone wrote, as `tell` takes it. `marks` holds the decimal marks that are in use. */
export function plain(cell, column, marks = ".") {
  for (const text of [cell, cell.replace(/^\s*'/, "")])
    if (labelIndex(column, text) >= 0) return text;
  const [, sign, text] = cell
    .trim()
    .replace("\u2212", "-")
    .match(/^((?:[<≤>≥]=?)?)\s*(.*)$/s);
  if (LIKE_THOUSANDS.test(text) && marks !== text.at(-4)) {
    const remedy = `Write ${text.replace(/[.,]/, "")} if that is meant, or ${text}0 for a decimal`;
    throw new Refusal(`"${text}" is ambiguous. ${remedy}`, column);
  }
  return NUMBER.test(text) ? sign + text.replace(",", ".") : cell;
}

/**
 * The "design", "outcome" or "known" cells in one spelling, or a refusal. An outcome's may be
 * empty. A number beyond a limit stays as it was written.
 */
export function tidy(about, role, cells, marks = ".") {
  return about[role].map((column, i) => {
    if (!cells[i].trim()) {
      if (role === "outcome") return "";
      throw new Refusal("it is empty. Give its value", column);
    }
    const text = plain(cells[i], column, marks);
    const form = [{ name: null, shape: [], size: 1 }];
    const [value] = read({ ...about, [role]: [column], [`${role}_form`]: form }, role, text);
    return isBeyond(text, column) ? digits(Number(text)) : spell(value, column);
  });
}

/** The censored reading that a number counts as, if it is beyond a limit. */
export function countsAs(cell, column) {
  const [low, high] = column.limits;
  return isBeyond(cell, column) && spell(low !== null && +cell <= low ? low : high, column);
}

/** Whether any of an outcome's cells says that it is still to come. */
export function saysAwaited({ outcome }, cell) {
  return /^\s*(awaited|pending)\s*$/i.test(cell) && outcome.every((c) => labelIndex(c, cell) < 0);
}

/** The designs of a plan, each with the fewest digits that matter and keep it allowed. */
export function readable(about, plan, earlier) {
  const rows = [...earlier];
  for (const exact of plan) rows.push(roundings(about, exact).find(suits(about, exact, rows)));
  return rows.slice(earlier.length);
}

/** The coarsest keeps three digits, and a thousandth of the range. The last is exact. */
function roundings({ design }, exact) {
  const power = (value) => Math.floor(Math.log10(Math.abs(value)));
  const by = (round, more) =>
    design.map(({ low, high, whole, levels }, i) => {
      const [value, bounded] = [exact[i], low !== null && high !== null];
      if (whole || levels || !value) return value;
      const last = Math.min(power(value) - 2, bounded ? power(high - low) - 3 : power(value) - 3);
      const step = 10 ** (last - more);
      return Number((round(value / step) * step).toPrecision(12));
    });
  const ways = [Math.round, Math.floor, Math.ceil];
  return [...[0, 1, 2].flatMap((more) => ways.map((round) => by(round, more))), exact];
}

/** Under a budget a design may not grow dearer, since the plan may count on all that is left. */
function suits(about, exact, rows) {
  const cost = (design) => (about.cost ? price(about.cost, design, rows.at(-1) ?? design) : 1);
  const inside = ({ low, high }, value) => value >= (low ?? value) && value <= (high ?? value);
  return (design) => {
    if (design === exact) return true;
    try {
      requireAllowed(about, design, rows);
    } catch {
      return false;
    }
    const affordable = !about.spend || cost(design) <= cost(exact);
    return affordable && about.design.every((column, i) => inside(column, design[i]));
  };
}

function isBeyond(text, { labels, limits: [low, high] }) {
  const bare = !labels.length && NUMBER.test(text);
  return bare && ((low !== null && +text <= low) || (high !== null && +text >= high));
}

function digits(value) {
  return `${value}${LIKE_THOUSANDS.test(`${value}`) ? "0" : ""}`;
}
