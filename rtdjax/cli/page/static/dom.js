// Building the page. Text only ever becomes text nodes, so nothing in a file can become markup.

export const byId = (id) => document.getElementById(id);

/** Create an element with these properties. Children that are null or false are left out. */
export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.flat().filter(Boolean));
  return node;
}

export function button(text, onclick, properties = {}) {
  return element("button", { onclick, ...properties }, text);
}

/** Replace a node's children, and keep the focus on the button with the same key. */
export function fill(node, ...children) {
  const key = node.contains(document.activeElement) && document.activeElement.name;
  node.replaceChildren(...children.flat().filter(Boolean));
  if (key) [...node.querySelectorAll("button")].find((other) => other.name === key)?.focus();
}

/** Let the buttons with this data attribute act as one switch. */
export function switches(attribute, onswitch) {
  const buttons = [...document.querySelectorAll(`[data-${attribute}]`)];
  for (const pressed of buttons) {
    pressed.onclick = () => {
      for (const other of buttons) other.ariaPressed = other === pressed;
      onswitch(pressed.dataset[attribute]);
    };
  }
}
