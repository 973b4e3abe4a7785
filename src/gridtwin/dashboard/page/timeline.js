// Pausing, and choosing a run and a time in it.

import { get } from "./api.js";
import { byId, fillOptions, setText } from "./dom.js";
import { clockTime, duration } from "./format.js";

const RUNS_EVERY_MS = 15000;

export class Timeline {
  /** `goTo(run, timeMs)` shows the past, and `goTo(null, null)` the present. */
  constructor(goTo, onSpan) {
    Object.assign(this, { goTo, runs: [], askedMs: -Infinity });
    const [scrub, span] = [byId("scrub"), byId("span")];
    byId("pause").onclick = () => (this.live ? this.jump(this.timeMs) : goTo(null, null));
    byId("back").onclick = () => this.jump(this.timeMs - this.#stepMs);
    byId("forward").onclick = () => this.jump(this.timeMs + this.#stepMs);
    scrub.oninput = () => this.jump(this.firstMs + (scrub.value / scrub.max) * (this.lastMs - this.firstMs));
    scrub.onpointerdown = () => (this.held = true);
    addEventListener("pointerup", () => (this.held = false));
    byId("run").onchange = ({ target }) => {
      goTo(target.value, this.runs.find((run) => run.name === target.value).last_ms);
    };
    span.onchange = () => {
      setText(byId("back"), `−${duration(this.#stepMs / 1e3)}`);
      setText(byId("forward"), `+${duration(this.#stepMs / 1e3)}`);
      onSpan();
    };
  }

  get spanMs() {
    return 1e3 * Number(byId("span").value);
  }

  get #stepMs() {
    return Math.max(this.spanMs / 6, 10000);
  }

  jump(timeMs) {
    if (this.run) this.goTo(this.run, Math.min(Math.max(timeMs, this.firstMs), this.lastMs));
  }

  /** `timeMs` is what the page shows or has asked for, and `newestMs` the run's newest, if known. */
  show(run, timeMs, newestMs, live) {
    if (run !== this.run) [this.askedMs, this.firstMs, this.lastMs] = [-Infinity, Infinity, -Infinity];
    Object.assign(this, { run, timeMs, live });
    const stored = this.runs.find((one) => one.name === run);
    this.firstMs = stored?.first_ms ?? Math.min(this.firstMs, timeMs ?? Infinity);
    if (!this.held) this.lastMs = Math.max(this.lastMs, stored?.last_ms ?? 0, newestMs ?? 0, timeMs ?? 0);
    const timed = Number.isFinite(timeMs);
    setText(byId("pause"), live ? "Pause" : "Go live");
    setText(byId("first"), timed ? clockTime(this.firstMs) : "");
    byId("pause").disabled = live && !timed;
    byId("back").disabled = byId("scrub").disabled = !timed;
    byId("forward").disabled = live;
    if (!this.held) {
      const share = live ? 1 : (timeMs - this.firstMs) / (this.lastMs - this.firstMs || 1);
      byId("scrub").value = share * byId("scrub").max;
    }
    if (performance.now() - this.askedMs > RUNS_EVERY_MS) this.#askForRuns();
  }

  async #askForRuns() {
    this.askedMs = performance.now();
    const answer = await get("runs", {}, RUNS_EVERY_MS);
    if (!answer) return;
    this.runs = answer.runs;
    fillOptions(byId("run"), this.runs.map(({ name }) => [name, name]));
    Object.assign(byId("run"), { value: this.run, title: this.run ?? "" });
    this.show(this.run, this.timeMs, null, this.live);
  }
}
