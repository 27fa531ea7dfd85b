/** The experiments that this browser keeps. Each has a key of its own, so none replaces another. */

import { Refusal } from "jidad/policy";

export class Shelf {
  #prefix;

  /** Pages that are opened from disk may share their storage, so each policy has a `mark`. */
  constructor(mark) {
    this.mark = mark;
    this.#prefix = `jidad-2 ${mark} `;
  }

  /** An experiment that is not stored until something is entered. */
  fresh(name, sheet) {
    const id = crypto.getRandomValues(new Uint32Array(2)).join("-");
    return { id, name: this.#free(name, id), changed: 0, done: [], undone: [], ...sheet };
  }

  /** The latest first. */
  get all() {
    const ids = keys().flatMap((key) => this.idOf(key) ?? []);
    return ids.flatMap((id) => this.get(id) ?? []).sort((a, b) => b.changed - a.changed);
  }

  idOf(key) {
    return key?.startsWith(this.#prefix) ? key.slice(this.#prefix.length) : null;
  }

  get(id) {
    const kept = parsed(this.#prefix + id);
    return Array.isArray(kept?.steps) ? kept : null;
  }

  /** Refuses an experiment that another tab has changed since this one read it. */
  requireCurrent({ id, changed }) {
    if ((this.get(id)?.changed ?? changed) !== changed) {
      throw new Refusal("Another tab has just changed this experiment. Check it, and try again");
    }
  }

  /** The experiment as it is now stored. It throws if the browser will not keep it. */
  put(entry) {
    const changed = Math.max(Date.now(), entry.changed + 1);
    const kept = { ...entry, name: this.#free(entry.name, entry.id), changed };
    localStorage.setItem(this.#prefix + entry.id, JSON.stringify(kept));
    return kept;
  }

  /** The key stays, so that an experiment which was adopted does not come back. */
  remove(id) {
    localStorage.setItem(this.#prefix + id, "null");
  }

  /** Copies what pages of export format 1 kept for this policy or title, and leaves it there. */
  adopt(title, designColumns) {
    for (const key of keys()) {
      const [, theirs, mark] = key.match(/^jidad (.*) (-?\d+)$/s) ?? [];
      const old = (theirs === title || mark === `${this.mark}`) && parsed(key);
      const id = `earlier${hash(JSON.stringify(old))}`;
      if (!old?.rows || keys().includes(this.#prefix + id)) continue;
      const steps = old.rows.map((row, i) => ({
        design: row.slice(0, designColumns),
        outcome: row.slice(designColumns),
        extra: old.extra?.rows[i] ?? [],
        state: "told",
      }));
      const sheet = { known: old.known, names: old.extra?.names ?? [], steps };
      if (steps.length || old.known.length) this.put({ ...this.fresh("Earlier", sheet), id });
    }
  }

  /** A name that no other experiment has. A number at its end counts on. */
  #free(name, id) {
    const taken = this.all.filter((one) => one.id !== id).map((one) => one.name);
    const stem = /^Experiment \d+$/.test(name) ? (n) => `Experiment ${n}` : (n) => `${name} (${n})`;
    let free = name;
    for (let n = 2; taken.includes(free); n++) free = stem(n);
    return free;
  }
}

export function hash(text) {
  let sum = 0;
  for (const letter of text) sum = (Math.imul(sum, 31) + letter.charCodeAt(0)) | 0;
  return sum;
}

function keys() {
  try {
    return Object.keys(localStorage);
  } catch {
    return []; // storage is forbidden, which the first attempt to write reports
  }
}

function parsed(key) {
  try {
    return JSON.parse(localStorage.getItem(key));
  } catch {
    return null;
  }
}
