// Pausing, and choosing a run and a time in it. The slider is marked with the run's events.

import { get } from "./api.js";
import { byId, fill, fillOptions, make, setText } from "./dom.js";
import { clockTime, duration, isoTime } from "./format.js";

const [RUNS_EVERY_MS, MARKS_EVERY_MS] = [15000, 1000];

/** Names that gridtwin made up begin alike, so what tells them apart comes first. */
function runLabel({ name, first_ms: firstMs }) {
  const made = /^(\w+)-\d{4}(\d\d)(\d\d)-(\d\d)(\d\d)(\d\d)-(\w+)$/.exec(name);
  if (!made) return `${name} · ${isoTime(firstMs).slice(0, 16).replace("T", " ")}`;
  const [, source, month, day, hour, minute, second, tail] = made;
  return `${hour}:${minute}:${second} · ${month}-${day} · ${source} ${tail}`;
}

export class Timeline {
  /** `goTo(run, timeMs)` shows the past, and `goTo(null, null)` the present. */
  constructor(goTo, onSpan, rateHz) {
    Object.assign(this, { goTo, slotMs: 1e3 / rateHz, runs: [], marks: [], askedMs: -Infinity });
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
    this.#followMarks();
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

  /** To the middle of an event, and never to an instant before it has had its effect. */
  visit({ time_ms: startMs, end_ms: endMs }) {
    const leastMs = startMs + (endMs > startMs ? 0 : this.slotMs);
    this.goTo(this.run, Math.max((startMs + (endMs ?? startMs)) / 2, leastMs), leastMs);
  }

  /** `timeMs` is what the page shows or has asked for, and `newestMs` the run's newest, if known. */
  show(run, timeMs, newestMs, live) {
    if (run !== this.run) Object.assign(this, { askedMs: -Infinity, firstMs: Infinity, lastMs: -Infinity, marks: [] });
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

  async #followMarks() {
    for (;;) {
      const { run } = this;
      const answer = run && !document.hidden ? await get("marks", { run }) : null;
      if (answer && run === this.run) this.marks = answer.marks;
      const spanMs = this.lastMs - this.firstMs;
      const within = this.marks.filter((mark) => mark.time_ms >= this.firstMs && mark.time_ms <= this.lastMs);
      fill(byId("event-marks"), spanMs > 0 ? within : [], () => make("button", { tabIndex: -1 }), (button, mark) => {
        button.style.left = `${(100 * (mark.time_ms - this.firstMs)) / spanMs}%`;
        Object.assign(button.dataset, { kind: mark.kind, severity: mark.severity });
        Object.assign(button, { title: `${clockTime(mark.time_ms)} ${mark.text}`, onclick: () => this.visit(mark) });
      });
      await new Promise((resolve) => setTimeout(resolve, MARKS_EVERY_MS));
    }
  }

  async #askForRuns() {
    this.askedMs = performance.now();
    const answer = await get("runs", {}, RUNS_EVERY_MS);
    if (!answer) return;
    this.runs = answer.runs;
    fillOptions(byId("run"), this.runs.map((one) => [one.name, runLabel(one)]));
    Object.assign(byId("run"), { value: this.run, title: this.run ?? "" });
    this.show(this.run, this.timeMs, null, this.live);
  }
}
