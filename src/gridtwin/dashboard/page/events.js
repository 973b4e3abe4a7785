// The event list. A click goes to the event's bus, and if the event is over, to its time.

import { byId, fill, make, setText } from "./dom.js";
import { clockTime } from "./format.js";

export function showEvents(view, onChoose) {
  const events = view?.events ?? [];
  const holding = events.filter((event) => event.end_ms === null).length;
  const calm = view?.stored && !events.length ? "none kept for this time" : "nothing in progress";
  setText(byId("events-note"), holding ? `${holding} in progress` : view ? calm : "");
  const create = () => make("li", {}, make("time"), make("span"));
  fill(byId("events"), events, create, (item, event) => {
    setText(item.firstChild, clockTime(event.time_ms));
    setText(item.lastChild, event.text.replace(/ (?=(s|min|h)$)/, "\u00a0"));
    Object.assign(item.dataset, { kind: event.kind, holds: event.end_ms === null });
    item.onclick = () => onChoose(event);
  });
}
