// The event list. A click goes to the event's bus, and if the event is over, to its time.

import { byId, fill, make, setText } from "./dom.js";
import { clockTime } from "./format.js";

export function showEvents(events, onChoose) {
  const holding = events.filter((event) => event.end_ms === null).length;
  setText(byId("events-note"), holding ? `${holding} in progress` : "nothing in progress");
  const create = () => make("li", {}, make("time"), make("span"));
  fill(byId("events"), events, create, (item, event) => {
    setText(item.firstChild, clockTime(event.time_ms));
    setText(item.lastChild, event.text.replace(/ (?=(s|min|h)$)/, "\u00a0"));
    Object.assign(item.dataset, { kind: event.kind, holds: event.end_ms === null });
    item.onclick = () => onChoose(event);
  });
}
