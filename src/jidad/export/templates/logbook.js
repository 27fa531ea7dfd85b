/**
 * One experiment on the page. Its `entry` is a sheet with a name and a list of changes, and is all
 * that is stored. The policy's own experiment only follows it.
 *
 * A *change* puts `after` in place of `before`: at the `place` of a step, or at "known".
 */

import { readable, spell } from "jidad/cells";
import { Refusal } from "jidad/policy";
import { stageOf } from "jidad/rows";

const REMEMBERED = 100; // changes that can be undone; steps can always be taken back
const DRAWS = { earlier: 4000, now: 20000 };
const MOST_LINES = 16; // earlier posteriors in a figure

export class Logbook {
  #policy;
  #known;
  #told = [];
  #posteriors = new Map();
  experiment = null; // until the known values are given

  static async open(policy, entry) {
    const book = new Logbook();
    book.#policy = policy;
    await book.#follow(entry);
    return Object.assign(book, { entry });
  }

  get about() {
    return this.#policy.about;
  }

  /** The places of the steps whose outcomes are not in. */
  get open() {
    return this.entry.steps.flatMap(({ state }, place) => (state === "told" ? [] : [place]));
  }

  /** What can be measured or entered now: each a step, with its `place`. New designs come first. */
  get tasks() {
    const { steps } = this.entry;
    const listed = this.open.map((place) => ({ ...steps[place], place }));
    return [...this.#planned, ...listed].sort(
      (a, b) => (b.state === "next") - (a.state === "next"),
    );
  }

  get #planned() {
    const { about, experiment, open } = this;
    const { steps } = this.entry;
    const opens = about.stages && stageOf(about, steps.length).start === steps.length;
    const held = steps.at(-1)?.state === "next" || (opens && open.length > 0);
    if (!experiment || experiment.done || held) return [];
    return readable(about, experiment.planned, experiment.rows).map((row) => ({
      design: row.map((value, i) => spell(value, about.design[i])),
      outcome: about.outcome.map(() => ""),
      extra: [],
      state: "new",
      place: steps.length,
    }));
  }

  /** Puts some steps at a place and after it, as one change; or the cells of "known". */
  async put(place, after) {
    const { known, steps, done } = this.entry;
    const before = place === "known" ? known : steps.slice(place, place + after.length);
    const change = { place, before, after };
    await this.#apply(change, { done: [...done, change].slice(-REMEMBERED), undone: [] });
  }

  /** The change that `undo` would take back. A loaded file has none but its steps. */
  get last() {
    const { steps, done } = this.entry;
    const removal = { place: steps.length - 1, before: [], after: steps.slice(-1) };
    return done.at(-1) ?? (steps.length ? removal : null);
  }

  async undo() {
    const [change, { done, undone }] = [this.last, this.entry];
    const back = { place: change.place, before: change.after, after: change.before };
    await this.#apply(back, { done: done.slice(0, -1), undone: [...undone, change] });
    return change;
  }

  async redo() {
    const { done, undone } = this.entry;
    const change = undone.at(-1);
    await this.#apply(change, { done: [...done, change], undone: undone.slice(0, -1) });
    return change;
  }

  /** Those from before the first step to now, thinned if there are many. */
  async posteriors() {
    const last = this.#told.length;
    const stride = 2 ** Math.max(Math.ceil(Math.log2(last / MOST_LINES)), 0);
    const wanted = [...Array(last + 1).keys()].filter((n) => n % stride === 0 || n === last);
    const found = new Map();
    for (const steps of wanted) {
      const draws = steps === last || steps === 0 ? DRAWS.now : DRAWS.earlier;
      const kept = this.#posteriors.get(steps);
      const usable = kept?.draws >= draws;
      found.set(
        steps,
        usable ? kept : { draws, made: await this.experiment.posterior({ draws, steps }) },
      );
    }
    this.#posteriors = found;
    return [...found.values()].map(({ made }) => made);
  }

  /** A change that the policy refuses changes nothing. */
  async #apply({ place, before, after }, lists) {
    const part =
      place === "known"
        ? { known: after }
        : { steps: this.entry.steps.toSpliced(place, before.length, ...after) };
    const entry = { ...this.entry, ...part, ...lists };
    try {
      await this.#follow(entry);
    } catch (error) {
      await this.#follow(this.entry);
      throw error;
    }
    this.entry = entry;
  }

  /** It keeps the steps that are still the same. An awaited reading counts as a lost one. */
  async #follow({ known, steps }) {
    if (!known || JSON.stringify(known) !== this.#known) {
      this.experiment = known && (await this.#policy.start(known));
      [this.#known, this.#told, this.#posteriors] = [JSON.stringify(known), [], new Map()];
    }
    const wanted = steps
      .filter(({ state }) => state !== "next")
      .map(({ design, outcome, state }) =>
        JSON.stringify([state === "told" ? outcome : null, design]),
      );
    const same = this.#told.findIndex((told, place) => told !== wanted[place]);
    while (same >= 0 && this.#told.length > same) {
      this.#posteriors.delete(this.#told.length);
      this.#told.pop();
      this.experiment.undo();
    }
    for (const step of wanted.slice(this.#told.length)) {
      try {
        await this.experiment.tell(...JSON.parse(step));
      } catch (error) {
        if (!(error instanceof Refusal)) throw error;
        const cause = `Step ${this.#told.length + 1}, ${error.message}`;
        throw Object.assign(error, { message: cause });
      }
      this.#told.push(step);
    }
  }
}
