// A delay-discounting task whose offers a jidad policy chooses. docs/export.md says how to run it.

import { Policy } from "./policy/jidad_policy.js";
import * as ort from "./policy/ort.wasm.bundle.min.mjs";

const PAUSE = 700; // milliseconds between trials, which is longer than a double click
const COLUMNS = ["participant", "delay", "reward", "chose_delayed", "rt"];
const money = new Intl.NumberFormat("en-US", { style: "currency", currency: "USD" }).format;
const given = new URLSearchParams(location.search).get("participant");
const participant = given?.replace(/\W/g, "_") || `p${Date.now()}`;

const experiment = await (await Policy.load(ort)).start();
const jsPsych = initJsPsych();
let offer;

const choice = {
  type: jsPsychHtmlButtonResponse,
  stimulus: "<p>Which would you rather have?</p>",
  choices: () => [
    `${money(offer.reward)} now`,
    `${money(100)} in ${offer.delay} ${offer.delay === 1 ? "day" : "days"}`,
  ],
  data: () => ({ participant, ...offer }),
  post_trial_gap: PAUSE,
  // The policy is told the rounded offer, since that is what the person saw.
  on_finish: async (data) => {
    data.chose_delayed = data.response;
    await experiment.tell(data.response, offer);
  },
};

const trial = {
  timeline: [choice],
  on_timeline_start: () => {
    const [delay, reward] = experiment.ask();
    offer = { delay: Math.max(Math.round(delay), 1), reward: Number(reward.toFixed(2)) };
  },
};

let saved = false;
addEventListener("beforeunload", (event) => saved || event.preventDefault());
await jsPsych.run([{ timeline: [trial], loop_function: () => !experiment.done }]);

// jidad infer reads this file as it is. An online study would send it to a server here.
const save = () => jsPsych.data.get().filterColumns(COLUMNS).localSave("csv", `${participant}.csv`);
save();
saved = true;

const posterior = await experiment.posterior();
const [low, high] = posterior.intervals().k.map((end) => end.toPrecision(2));
const rate = posterior.mean().k.toPrecision(2);
const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
jsPsych
  .getDisplayElement()
  .replaceChildren(
    make("p", { textContent: `Your discount rate is ${rate} a day (${low} to ${high}).` }),
    make("button", { textContent: "Save the data again", className: "jspsych-btn", onclick: save }),
  );
