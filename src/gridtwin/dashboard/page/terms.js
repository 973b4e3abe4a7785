// What each figure and term means. They are tooltips, which on a touch screen a tap shows.

import { byId, setText } from "./dom.js";

const SHOWN_MS = 5000;

export const TERMS = {
  grid: "From the events in progress: limits, trips, faults and oscillations",
  estimate: "Whether measurements that agree with one another determine every bus",
  state: "Live: estimates are coming. Delayed: they are over 2 s old. Stale: none comes",
  clock: "The time stamp of the snapshot shown",
  first: "The run's first stored instant",
  span: "How far back the charts reach",
  frequency: "The median of the frequencies that the PMUs report",
  voltages: "The lowest and the highest voltage magnitude, in per unit of each bus's base",
  heaviest: "The branch that is nearest to its rating; without ratings, the one with the most MW",
  reporting: "PMUs that sent a usable frame",
  observed: "Buses whose voltage is determined by trusted measurements",
  inferred: "No trusted measurement determines it: its value rests on the case or on training",
  unobservable: "The estimator has no value for it",
  latency: "The median time from a snapshot's last frame to its estimate",
  vm_pu: "Voltage magnitude, in per unit of the bus's base voltage",
  kv: "Voltage magnitude, line to line",
  va_deg: "Voltage angle in degrees, from the reference bus",
  sigma_pu: "σ: the root of the squared error that the estimator expects",
  error_pu: "How far the estimate is from the simulator's true voltage",
  band: "The true value should lie this near to the main estimate 19 times in 20",
  main: "The main estimator, whose values the diagram shows",
  estimator: "Another estimator, for comparison",
  wls: "Weighted least squares, which believes every phasor. The chi-square test judges it",
  truth: "The simulator's real state, which no estimator is given",
  measured: "What the PMU at this bus measures",
  to_bus: "The other end of the branch",
  mw: "Estimated active power that leaves this bus",
  mvar: "Estimated reactive power that leaves this bus",
  loading: "Apparent power at the more loaded end, as a share of the branch's rating",
  flows: "Each branch is as wide as its power, and coloured by its loading if it has a rating",
  injected: "The power that the equipment at this bus feeds into it",
  open: "The branch carries nothing: its breakers say so, or an event does",
  critical: "No other measurement checks this phasor, so an error in it would go unseen",
  distrusted: "The estimator does not believe the phasor, and sets it aside",
  silent: "No usable frame comes from the PMU",
  wrong: "The PMU's phasors keep contradicting the others",
  ok: "No event names this PMU",
  pmu: "A bus with a phasor measurement unit",
  transformer: "A branch between two voltage levels",
  arrow: "The direction in which active power flows",
  beyond: "A bus outside its voltage band, or a branch over its rating",
  what_if: "A power flow from the estimate, with one branch open. Nothing on the grid changes",
  chi_square: "The weighted squared misfit of the phasors to the WLS state",
  threshold: "Sound phasors exceed it in one snapshot of a hundred",
  passed: "One outlier fails a snapshot, even where the main estimator sets it aside",
  error: "RMS over the buses, in percent of 1 pu",
  distance: "How far the main estimate is from WLS, which outliers pull about",
  pmu_name: "The PMU's name in the fleet",
  pmu_state: "What the events in progress say of it",
  complete: "Its frames that were used, of those that were due",
  delay_ms: "From a frame's time stamp to its arrival, lately",
  late: "Frames that came after their snapshot had closed",
  duplicate: "Frames that came twice",
  rejected: "Frames that were damaged, or whose clock was far off",
  frames_in: "PMU frames that reach the aligner",
  estimates_out: "Snapshots that are estimated",
  backlog: "Records that wait for this service",
  stages: "The time that each stage of the pipeline takes",
  p50: "The median",
  p99: "One in a hundred takes longer",
};

export function explainTerms() {
  for (const element of document.querySelectorAll("[data-term]")) element.title = TERMS[element.dataset.term];
  let timer;
  addEventListener("pointerup", ({ pointerType, target }) => {
    const told = pointerType === "touch" && !target.closest("button, select, input") && target.closest("[title]");
    byId("touched").hidden = !told?.title;
    setText(byId("touched"), told?.title ?? "");
    clearTimeout(timer);
    timer = setTimeout(() => (byId("touched").hidden = true), SHOWN_MS);
  });
}
