// The event list. A click goes to the event's bus, and if the event is over, to its time.

import { byId, fill, make, setText } from "./dom.js";
import { clockTime } from "./format.js";

export function showEvents(view, onChoose) {
  const holding = view?.lasting.events;
  setText(byId("events-note"), holding ? `${holding} in progress` : view ? "nothing in progress" : "");
  const create = () => make("li", {}, make("time"), make("span"));
  fill(byId("events"), view?.events ?? [], create, (item, event) => {
    const { event_kind: kind, severity } = event;
    setText(item.firstChild, clockTime(event.time_ms));
    setText(item.lastChild, event.text.replace(/ (?=(s|min|h)\)\.?$)/, "\u00a0"));
    Object.assign(item.dataset, { kind, severity, holds: event.end_ms === null });
    item.title = `${kind.replaceAll("_", " ")}, ${severity}`;
    item.onclick = () => onChoose(event);
  });
}
