// Everything reaches the page as textContent, so no name in a user's file can become markup.

export const byId = (id) => document.getElementById(id);

export const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);

export const cssValue = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export function setText(element, text, className) {
  if (element.textContent !== text) element.textContent = text;
  if (className !== undefined) element.className = className;
}

/** One child for each item. Those that exist are reused, so a click never loses its target. */
export function fill(parent, items, create, update) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  while (parent.children.length < items.length) parent.append(create());
  items.forEach((item, index) => update(parent.children[index], item, index));
}

/** A cell is text, or {text, className, colour, title, onclick}; the colour makes it a chart's key. */
export function fillCells(parent, tag, cells) {
  fill(parent, cells, () => make(tag), (element, cell) => {
    const { text, className = "", colour, title = "", onclick = null } = typeof cell === "string" ? { text: cell } : cell;
    setText(element, text, colour ? `${className} key` : className);
    if (element.title !== title) element.title = title;
    element.onclick = onclick;
    if (colour) element.style.setProperty("--key", colour);
  });
}

/** A row is {cells, onclick}. */
export function fillTable(body, rows) {
  fill(body, rows, () => make("tr"), (row, { cells, onclick = null }) => {
    fillCells(row, "td", cells);
    row.onclick = onclick;
  });
}

/** Options are [value, text]. An open list is left alone unless they have changed. */
export function fillOptions(list, options) {
  fill(list, options, () => make("option"), (option, [value, text]) => {
    if (option.getAttribute("value") !== String(value)) option.value = value;
    setText(option, text);
  });
}
