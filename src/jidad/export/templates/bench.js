/** The bench page: it shows the next design, takes the outcome, and keeps every experiment. */

import { countsAs, saysAwaited, tidy } from "jidad/cells";
import { Logbook } from "jidad/logbook";
import { element } from "jidad/plot";
import { Policy, Refusal } from "jidad/policy";
import { hash, Shelf } from "jidad/shelf";
import { readTable, writeTable } from "jidad/table";
import { byId, drawForm, drawHistory, drawPosterior, drawShelf, inputs } from "jidad/view";

const ECHO = 1000; // milliseconds in which an Enter on an untouched form is a key's bounce
const files = JSON.parse(byId("files").textContent);

let policy;
let shelf;
let book;
let task; // what the form is for
let submitted = -Infinity; // when the page had dealt with the last value entered
let unsaved = false; // whether the browser has refused to keep the last change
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
    try {
      await action();
    } catch (error) {
      const message = error instanceof Refusal ? error.message : `Something failed: ${error}`;
      say("error", `${message} ${consequence}`.trim());
      const input = inputs("form").find((one) => one.column === error.column);
      if (input) {
        input.ariaInvalid = "true";
        if (byId("used").contains(input)) byId("otherwise").open = true;
        input.focus();
      }
    }
  });
}

/** An action on the form as it stands, which is dropped if an earlier one replaces that form. */
function actOnForm(action) {
  const meant = task;
  act(() => task === meant && action());
}

function say(kind, text) {
  for (const id of ["error", "note"]) byId(id).textContent = id === kind ? text : "";
  for (const input of inputs("form")) input.ariaInvalid = null;
}

function choose(chosen, filled) {
  task = book.entry.known ? (chosen ?? book.tasks[0]) : { place: "known" };
  drawForm(book, task, filled);
}

async function show(note = "", chosen = null, filled = {}) {
  history.replaceState(null, "", `#${book.entry.id}`); // so that each tab keeps its own
  drawShelf(book, shelf.all);
  choose(chosen, filled);
  drawHistory(book);
  const lost = "This browser will not keep the history. Save the CSV before you leave.";
  say(unsaved ? "error" : "note", unsaved ? `${lost} ${note}` : note);
  await drawPosterior(book);
}

/** Makes a change to the open experiment, and stores it. */
async function change(action) {
  shelf.requireCurrent(book.entry);
  const result = await action();
  try {
    [book.entry, unsaved] = [shelf.put(book.entry), false];
  } catch {
    unsaved = true;
  }
  return result;
}

const typed = (id) => inputs(id).map((input) => input.value);

/** The form is read and emptied at once, so that later keys begin a new value. */
function submit(awaited = false) {
  const [meant, fields] = [task, inputs("entries")];
  const form = { entries: typed("entries"), used: typed("used"), extra: typed("extra") };
  const empty = !awaited && !form.entries.join("");
  if (!task || (empty && performance.now() - submitted < ECHO)) return;
  submitted = empty ? -Infinity : Infinity;
  for (const input of fields) input.value = "";
  act(async () => {
    if (task !== meant) {
      throw new Refusal(`${form.entries} came before its design was shown, and is not recorded`);
    }
    try {
      await (task.place === "known" ? start(form) : record(form, awaited));
    } catch (error) {
      for (const [i, input] of fields.entries()) input.value ||= form.entries[i];
      throw error;
    }
  });
  // A bounce has to wait while the page works, however long that is, so its time starts after that.
  if (!empty) {
    act(() => {
      submitted = performance.now();
    });
  }
}

async function start({ entries }) {
  await change(() => book.put("known", tidy(policy.about, "known", entries)));
  await show();
}

async function record({ entries, used, extra }, awaited) {
  const { about } = policy;
  const given = entries.map((cell) => (saysAwaited(about, cell) ? "" : cell));
  const state = awaited || `${given}` !== `${entries}` ? "awaited" : "told";
  const outcome = tidy(about, "outcome", given);
  const notes = about.outcome.flatMap((column, i) => {
    if (state === "told" && !outcome[i]) throw new Refusal("it is empty. Give its value", column);
    const limit = countsAs(outcome[i], column);
    return limit
      ? `${column.name}: ${outcome[i]} is beyond a limit, so it counts as ${limit}.`
      : [];
  });
  // A field drops the line breaks of a note, which is no reason to change that note.
  const kept = (cell, i) => (cell === task.extra[i]?.replace(/[\r\n]/g, "") ? task.extra[i] : cell);
  const step = { design: tidy(about, "design", used), outcome, extra: extra.map(kept), state };
  await change(() => book.put(task.place, [step]));
  const early = typed("entries");
  await show(notes.join(" "), null, early.join("") ? { outcome: early } : {});
}

async function awaitStage() {
  const planned = book.tasks.filter(({ state }) => state === "new");
  if (typed("entries").join("") || `${typed("used")}` !== `${task.design}`) {
    throw new Refusal("Record or clear what you have typed first");
  }
  const steps = planned.map(({ place: _, ...step }) => ({ ...step, state: "awaited" }));
  await change(() => book.put(task.place, steps));
  await show();
}

/** What is taken back goes into the form as well, if that is where it came from. */
async function undo() {
  if (!book.last) return;
  const { place, before, after } = await change(() => book.undo());
  if (place === "known") return show("The known values are undone.", null, { known: after });
  const same = ({ design }) => `${design}` === `${after[0].design}`;
  const there = book.tasks.filter((one) => one.place === place);
  const filled = after.length === 1 && there.length ? after[0] : {};
  const what = before[0]?.state === "told" ? "The correction of step" : "Step";
  const note = `${what} ${place + 1} is undone. Redo brings it back.`;
  await show(note, there.find(same) ?? there[0], filled);
}

async function redo() {
  if (!book.entry.undone.length) return;
  await change(() => book.redo());
  await show();
}

function correct(place) {
  choose(place === "known" ? { place } : { ...book.entry.steps[place], place });
  say("note", "");
  byId("now").scrollIntoView({ block: "nearest" });
}

async function open(entry, note = "") {
  const opened = await Logbook.open(policy, entry);
  const question = `This browser has not kept ${book?.entry.name}. Have you saved its CSV?`;
  if (unsaved && !confirm(question)) return drawShelf(book, shelf.all);
  [book, unsaved] = [opened, false];
  if (entry.steps.length && !entry.changed) await change(() => {});
  await show(note);
}

function blank() {
  const known = policy.about.known.length ? null : [];
  return shelf.fresh("Experiment 1", { known, names: [], steps: [] });
}

async function load(file) {
  if (file.size > 5e6) throw new Refusal(`${file.name} is too large to be a history`);
  const bytes = new Uint8Array(await file.arrayBuffer());
  const { sheet, subject, remarks } = readTable(policy.about, bytes);
  const note = `Loaded ${sheet.steps.length} row(s) from ${file.name}, as a new experiment.`;
  const name = subject ?? file.name.replace(/(?<=.)\.\w+$/, "");
  await open(shelf.fresh(name, sheet), [note, ...remarks].join(" "));
}

function save() {
  const content = new Blob([writeTable(policy.about, book.entry)], { type: "text/csv" });
  const href = URL.createObjectURL(content);
  const name = book.entry.name.replace(/[\p{C}<>:"/\\|?*]/gu, "_").slice(0, 100);
  element("a", { href, download: `${name}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

async function rename(name) {
  await change(() => {
    book.entry = { ...book.entry, name: name || book.entry.name };
  });
  drawShelf(book, shelf.all);
  if (name && book.entry.name !== name) say("note", `Another experiment is called ${name}.`);
}

async function remove() {
  const { id, name, steps } = book.entry;
  if (!confirm(`Delete ${name} and its ${steps.length} step(s) for good?`)) return;
  shelf.remove(id);
  await open(blank(), `${name} is deleted.`);
}

/** Another tab has written. If it was to this experiment, the form may be for another step now. */
async function catchUp(id) {
  if (id !== book.entry.id) return drawShelf(book, shelf.all);
  const [entry, cells] = [shelf.get(id), typed("entries").filter(Boolean)];
  const left = cells.length ? ` What you had typed, ${cells.join(", ")}, is not recorded.` : "";
  if (entry) return open(entry, `Another tab has changed this experiment.${left}`);
  say("error", "Another tab has deleted this experiment. Your next change here stores it again.");
}

/** This tab's own experiment; or in a new tab, the latest. One that is refused stays stored. */
async function begin() {
  const id = location.hash.slice(1);
  try {
    shelf.adopt(policy.about.title, policy.about.design.length);
    await open((id ? shelf.get(id) : shelf.all[0]) ?? blank());
  } catch (error) {
    await open(blank());
    say("error", `A stored experiment could not be opened. ${error.message} Load its CSV.`);
  }
}

function listen() {
  // The second click of a double click is no new wish.
  const onClick = (id, action) =>
    byId(id).addEventListener("click", ({ detail, target }) => detail < 2 && action(target));
  byId("form").addEventListener("submit", (event) => {
    event.preventDefault();
    submit();
  });
  byId("form").addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.target.tagName !== "SELECT") return;
    event.preventDefault(); // Enter records from a list, as it does from a text field
    byId("form").requestSubmit();
  });
  onClick("await", () => submit(true));
  onClick("await-all", () => actOnForm(awaitStage));
  onClick("cancel", () => act(show));
  onClick("undo", () => act(undo));
  onClick("redo", () => act(redo));
  onClick("save", () => act(save));
  onClick("load", () => byId("file").click());
  onClick("restart", () => act(() => open(blank())));
  onClick("delete", () => act(remove));
  onClick("correct-known", () => act(() => correct("known")));
  onClick("history", ({ dataset }) => dataset.place && act(() => correct(+dataset.place)));
  onClick(
    "tasks",
    ({ dataset }) => dataset.task && actOnForm(() => choose(book.tasks[dataset.task])),
  );
  byId("name").addEventListener("change", ({ target: { value } }) =>
    act(() => rename(value.trim())),
  );
  byId("stored").addEventListener("change", ({ target: { value } }) => {
    drawShelf(book, shelf.all); // it names the other only once that has opened
    act(() => open(shelf.get(value) ?? book.entry), "It was not opened.");
  });
  byId("file").addEventListener("change", ({ target }) => {
    const [file] = target.files;
    if (file) act(() => load(file), "Nothing was loaded.");
    target.value = "";
  });
  addEventListener("storage", ({ key }) => shelf.idOf(key) && act(() => catchUp(shelf.idOf(key))));
  addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
}

try {
  policy = await Policy.load(await loadRuntime(), unpack);
  shelf = new Shelf(hash(files["policy.onnx"]));
  byId("title").textContent = policy.about.title;
  listen();
  for (const id of ["waiting", "tools", "bench"]) byId(id).hidden = id === "waiting";
  act(begin);
} catch (error) {
  byId("waiting").textContent = `This page cannot start. ${error.message}`;
}
