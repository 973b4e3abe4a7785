// What the page shows, and when it asks for more. It asks again only once it has drawn the answer.

import { get, unpack } from "./api.js";
import { BusPanel } from "./bus.js";
import { ControlPanel } from "./controls.js";
import { byId } from "./dom.js";
import { download } from "./download.js";
import { showEvents } from "./events.js";
import { describeGrid, firstBus } from "./grid.js";
import { showFigures, showGridName, showLatency, showState } from "./header.js";
import { LearntPanel } from "./learnt.js";
import { MapPanel } from "./map.js";
import { OutagePanel } from "./outages.js";
import { showPipeline, TOTAL } from "./pipeline.js";
import { PmuPanel } from "./pmus.js";
import { Series } from "./series.js";
import { explainTerms } from "./terms.js";
import { Timeline } from "./timeline.js";
import { TrustPanel } from "./trust.js";

const [VIEW_MS, CHART_MS, HEALTH_MS, STATE_MS, STORE_MS] = [200, 400, 1000, 100, 40000];

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

class Page {
  /** The run and the time that the user has gone back to; null while live. */
  past = null;
  /** Counts the user's choices, so that an answer to an earlier one is dropped. */
  choice = 0;
  answer = null;
  answeredMs = performance.now();
  view = null;
  series = null;

  constructor(grid) {
    const select = (bus) => this.select(bus);
    const visit = (bus) => (this.select(bus), this.map.diagram.reveal(bus));
    const jump = (timeMs) => this.timeline.jump(timeMs);
    Object.assign(this, { grid, visit });
    this.map = new MapPanel(grid, 0, select);
    this.busPanel = new BusPanel(grid, visit, jump, (branch) => this.outages.suppose(branch));
    this.outages = new OutagePanel(grid, () => this.when(), (whatIf) => this.map.suppose(whatIf), visit);
    this.learnt = new LearntPanel(grid, () => this.when());
    this.trust = new TrustPanel(jump);
    this.pmus = new PmuPanel(grid, visit);
    this.controls = new ControlPanel(grid);
    this.timeline = new Timeline((...place) => this.goTo(...place), () => this.chosen(), grid.rate_hz);
    byId("tabs").onclick = ({ target }) => target.value && showTab(target.value);
    byId("download").onchange = ({ target }) => {
      if (this.view) download(target.value, { grid, view: this.view, series: this.series, pmus: this.pmus.rows });
      target.value = "";
    };
    showGridName(grid);
    explainTerms();
    this.select(firstBus(grid));
    this.draw();
  }

  select(bus) {
    this.bus = bus;
    this.map.diagram.update({ selected: bus });
    this.busPanel.showName(bus);
    this.controls.select(bus);
    this.outages.select(bus);
    this.learnt.select(bus);
    this.chosen();
  }

  /** The run and the time shown, as a query. */
  when() {
    return { run: this.view?.run, at: this.past && this.view?.moment.time_ms };
  }

  goTo(run, timeMs, notBeforeMs) {
    this.past = run ? { run, timeMs, notBeforeMs } : null;
    this.outages.stop();
    this.timeline.show(run ?? this.timeline.run, timeMs ?? this.timeline.timeMs, null, !run);
    this.chosen();
  }

  chosen() {
    this.choice += 1;
    this.wake?.();
  }

  async followViews() {
    for (;;) {
      const wanted = !this.past || this.shownChoice !== this.choice;
      const choice = this.choice;
      if (wanted && !document.hidden) await this.refresh().catch(reportError);
      if (choice === this.choice) await new Promise((wake) => setTimeout((this.wake = wake), VIEW_MS));
    }
  }

  async refresh() {
    const { choice, past, bus } = this;
    const fresh = choice !== this.shownChoice;
    const since = fresh ? null : this.view?.moment.time_ms;
    const then = { run: past?.run, at: past?.timeMs, not_before: past?.notBeforeMs };
    const answer = await get("view", { bus, since, ...then }, past ? STORE_MS : undefined);
    if (!answer) {
      this.answer = past ? null : this.answer;
      return;
    }
    if (answer.page !== this.grid.page) return location.reload();
    if (choice !== this.choice) return;
    [this.answer, this.answeredMs] = [answer, performance.now()];
    const before = this.view;
    if (answer.moment) {
      answer.moment.arrays = unpack(answer.moment.arrays);
      this.view = { ...answer, receivedMs: this.answeredMs };
      const sinceMs = answer.moment.time_ms - before?.moment.time_ms;
      const goesOn = !fresh && answer.run === before?.run && sinceMs >= 0 && sinceMs < this.timeline.spanMs;
      if (goesOn) this.series.append(answer.series);
      else this.loadSeries();
    } else if (past || before?.stored) {
      this.view = null;
    }
    if (answer.moment || past) this.shownChoice = choice;
    this.draw();
  }

  /** The charts' past comes by itself, because the store may be slow and the present must not wait. */
  async loadSeries() {
    const { view, bus, grid } = this;
    const { spanMs } = this.timeline;
    const { time_ms: end, estimators: estimator, arrays } = view.moment;
    const recent = (this.series = new Series(spanMs, grid.rate_hz));
    const near = arrays.va_deg[bus] || 0;
    // One at a time, so that dragging through time leaves no queue of questions behind.
    await this.loading;
    if (recent !== this.series) return;
    this.loading = get("series", { run: view.run, bus, start: end - spanMs, end, estimator, near }, STORE_MS);
    const answer = await this.loading;
    if (!answer || recent !== this.series) return;
    this.series = new Series(spanMs, grid.rate_hz);
    this.series.append(answer.series);
    this.series.append(recent.columns);
    if (this.view) this.view.seriesProblem = answer.problem;
    this.drawCharts();
  }

  draw() {
    const { grid, view, answer, past } = this;
    const live = !past;
    const timeMs = view?.moment.time_ms;
    showFigures(grid, view, live);
    this.map.show(view, live);
    this.busPanel.show(view);
    if (past || !view || performance.now() - this.chartedMs > CHART_MS) this.drawCharts();
    showEvents(view, (event) => this.follow(event));
    this.controls.show(answer?.run, answer?.controls, live);
    this.timeline.show(past?.run ?? view?.run, past?.timeMs ?? timeMs, answer?.newest_ms, live);
    this.drawState();
  }

  drawCharts() {
    const moment = this.view?.moment;
    const series = (moment && this.series) ?? new Series(1, 1);
    const endMs = moment?.time_ms ?? 0;
    const spanMs = [endMs - this.timeline.spanMs, endMs];
    this.busPanel.showCharts(series, spanMs, moment?.estimators ?? []);
    this.trust.show(series, spanMs, moment);
    this.chartedMs = performance.now();
  }

  drawState() {
    const waitedS = (performance.now() - this.answeredMs) / 1e3;
    showState({ grid: this.grid, live: !this.past, answer: this.answer, view: this.view, waitedS });
  }

  follow(event) {
    if (event.bus !== null) this.visit(event.bus);
    if (event.end_ms !== null) this.timeline.visit(event);
  }

  async followHealth() {
    for (; ; await sleep(HEALTH_MS)) {
      const health = document.hidden ? null : await get("health", this.when(), this.past ? STORE_MS : undefined);
      showPipeline(health ?? {});
      showLatency(this.past ? null : health?.stages?.[TOTAL]?.[0]);
      if (health) this.pmus.show(health.pmus, health.states);
    }
  }
}

function showTab(name) {
  document.querySelector(".below").dataset.tab = name;
  for (const button of byId("tabs").children) button.ariaPressed = String(button.value === name);
}

let grid;
while (!(grid = await get("grid", {}, STORE_MS))) await sleep(HEALTH_MS);
const page = new Page(describeGrid(grid));
page.followViews();
page.followHealth();
setInterval(() => page.drawState(), STATE_MS);
