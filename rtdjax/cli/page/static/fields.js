// The fields to type in: one for each option of the command line.

import { button, byId, element } from "./dom.js";

// Typing takes effect after a pause of so many milliseconds.
const PAUSE = 450;
const MODELS = [
  "tanks", "delay >> tanks", "tank", "delay >> tank", "dispersion_fixed_inlet", "dispersion_closed_closed",
  "two_region", "laminar", "chest",
];
// The everyday fields, by their place on the page. All others are under "More options".
const PLACED = {
  "test-fields": {
    outlet: { label: "Outlet", list: "columns" },
    inlet: { label: "Inlet", list: "columns", example: "none" },
    input: { label: "Went in as", select: ["", "pulse", "step", "washout"] },
    start: { label: "Time zero", example: "click in the plot" },
    window: { label: "Use from", second: "until" },
  },
  "known-fields": {
    flow: { label: "Flow", list: "columns", example: "a curve, or 6 L/min" },
    volume: { label: "Volume", list: "columns", example: "e.g. 2 m3" },
    mass: { label: "Mass", example: "e.g. 2 kg" },
    calibration: { label: "Calibration", example: "e.g. 0.47 mg/L" },
    length: { label: "Length", example: "e.g. 120 m" },
  },
  "model-field": {
    model: { label: "Model", suggestions: MODELS, example: "compare the usual ones" },
  },
};

const fields = new Map();

/** Make all fields from the server's list of options. `choose` is told of each change. */
export function buildFields(options, choose) {
  const placed = new Set(["sheet"]);
  for (const [place, layouts] of Object.entries(PLACED)) {
    for (const [name, layout] of Object.entries(layouts)) {
      byId(place).append(...field(name, options[name], layout, choose));
      placed.add(name);
    }
  }
  const others = Object.keys(options).filter((name) => !placed.has(name));
  for (const topic of new Set(others.map((name) => options[name].topic))) {
    byId("more-fields").append(element("h3", {}, topic));
    for (const name of others.filter((name) => options[name].topic === topic)) {
      const layout = { label: name.replaceAll("_", "-"), example: options[name].example };
      byId("more-fields").append(...field(name, options[name], layout, choose));
    }
  }
}

function field(name, option, layout, choose) {
  const message = element("p", { className: "problem", id: `${name}-problem`, role: "alert", hidden: true });
  const labels = [layout.label, layout.second].filter(Boolean);
  const inputs = labels.map((_, place) => control(place ? `${name}-end` : name, option, layout));
  const entry = { inputs, message, option, isTyping: false };
  let timer;

  function commit() {
    clearTimeout(timer);
    if (!entry.isTyping) return;
    entry.isTyping = false;
    choose({ [name]: valueOf(entry) });
  }

  entry.commit = commit;
  for (const input of inputs) {
    input.setAttribute("aria-describedby", message.id);
    input.oninput = () => {
      entry.isTyping = true;
      clearTimeout(timer);
      timer = setTimeout(commit, PAUSE);
    };
    input.onchange = commit;
  }
  fields.set(name, entry);
  const rows = inputs.map((input, place) =>
    element("div", { className: "field", title: option.help },
      element("label", { htmlFor: input.id }, labels[place]), input));
  const suggestions = layout.suggestions?.map((value) => element("option", { value }));
  return [...rows, message, ...(suggestions ? [element("datalist", { id: `${name}-list` }, suggestions)] : [])];
}

function control(id, option, layout) {
  if (option.kind === "flag") return element("input", { id, type: "checkbox" });
  if (layout.select) {
    const items = layout.select.map((value) => element("option", { value }, value || "as the curves show"));
    return element("select", { id }, items);
  }
  const input = element("input", { id, placeholder: layout.example ?? "", autocomplete: "off", spellcheck: false });
  input.dataset.example = input.placeholder;
  if (layout.list || layout.suggestions) input.setAttribute("list", layout.list ?? `${id}-list`);
  return input;
}

function valueOf({ inputs, option }) {
  if (option.kind === "flag") return inputs[0].checked;
  const texts = inputs.map((input) => input.value.trim());
  if (texts.length > 1) return texts;
  return option.kind === "list" ? texts[0].split(";").map((part) => part.trim()).filter(Boolean) : texts[0];
}

/** Send whatever has been typed and not yet taken. */
export function commitFields() {
  for (const entry of fields.values()) entry.commit();
}

/** Show the choices. An empty field shows in grey what rtdjax took in its place. */
export function showFields(state) {
  const roles = Object.fromEntries(state.curves.map((curve) => [curve.role, curve.option]));
  const taken = { outlet: roles.outlet, inlet: roles.inlet, ...state.plot?.typed };
  for (const [name, entry] of fields) {
    const { inputs, message, option } = entry;
    const chosen = state.choices[name];
    const isInUse = entry.isTyping || JSON.stringify(valueOf(entry)) === JSON.stringify(chosen);
    inputs.forEach((input, place) => {
      const part = (value) => (inputs.length > 1 ? value?.[place] : value);
      input.ariaInvalid = name in state.errors;
      if (input.dataset.example !== undefined) input.placeholder = part(taken[name]) || input.dataset.example;
      input.classList.toggle("taken", Boolean(part(taken[name])));
      if (isInUse) return;
      if (option.kind === "flag") input.checked = Boolean(chosen);
      else input.value = [part(chosen) ?? ""].flat().join("; ");
    });
    message.hidden = !(name in state.errors);
    message.textContent = state.errors[name] ?? "";
    if (!message.hidden && byId("more").contains(message)) byId("more").open = true;
  }
}

/** Bring a field into view, and put the cursor there. */
function goToField(name) {
  if (byId("more").contains(byId(name))) byId("more").open = true;
  byId(name).focus();
  byId(name).scrollIntoView({ block: "center" });
}

export function linkToField(name) {
  const label = { window: "the part to use", input: "the kind of test" }[name] ?? byId(name).labels[0].textContent;
  return button(`Set ${label.toLowerCase()}`, () => goToField(name), { className: "link" });
}
