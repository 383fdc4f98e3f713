// What the file holds: its sheets, curves, notes and tests, and the ways to read it.

import { button, byId, element, fill } from "./dom.js";

const SVG = "http://www.w3.org/2000/svg";
const ROLES = ["outlet", "inlet", "flow"];
// The options that say which test is meant. A proposal replaces all of them.
const OF_TEST = ["outlet", "inlet", "where", "value", "test", "start", "window", "input"];

function thumbnail({ x, y }) {
  const scaled = (values) => {
    const low = Math.min(...values);
    const size = Math.max(...values) - low;
    return values.map((value) => (size ? (value - low) / size : 0.5));
  };
  const heights = scaled(y);
  const picture = document.createElementNS(SVG, "svg");
  const line = picture.appendChild(document.createElementNS(SVG, "polyline"));
  picture.setAttribute("viewBox", "0 0 100 30");
  picture.setAttribute("preserveAspectRatio", "none");
  picture.ariaHidden = true;
  line.setAttribute("points", scaled(x).map((share, row) => `${100 * share},${28 - 26 * heights[row]}`).join(" "));
  return picture;
}

/** The changes that give a curve a role, or take it away. */
function withRole(state, curve, role) {
  if (curve.role === role && role !== "outlet") {
    // Without a kind of test, the same inlet would be found again.
    return role === "inlet" ? { inlet: null, input: state.plot?.tests[0]?.kind === "step" ? "step" : "pulse" } : { flow: null };
  }
  const holder = (wanted) => state.curves.find((other) => other.role === wanted)?.option ?? null;
  const changes = role === "flow" ? {} : { outlet: holder("outlet"), where: null, test: null };
  // An inlet and an outlet change places.
  if (curve.role) changes[curve.role] = [role, curve.role].includes("flow") ? null : holder(role);
  return { ...changes, [role]: curve.option };
}

function curveItem(state, curve, choose) {
  const roles = ROLES.map((role) =>
    button(role, () => choose(withRole(state, curve, role)), {
      name: `${role} ${curve.option}`, ariaLabel: `${curve.name} as the ${role}`, ariaPressed: curve.role === role,
    }));
  const picture = thumbnail(curve.thumbnail);
  picture.onclick = () => roles[0].click();
  return element("li", { className: curve.role ?? "" },
    element("span", { className: "name", title: curve.name }, curve.name),
    picture,
    state.curves.length > 1 && element("span", { className: "group" }, roles));
}

function markButtons(state, { choose, point }) {
  const { events = [], tests = [] } = state.plot ?? {};
  const notes = events.map((event) =>
    button(`${event.at}  ${event.text}`, () => point("start", [event.time], 0), {
      name: `note ${event.at} ${event.text}`, title: "Take this note for time zero",
    }));
  const numbered = tests.map(({ number, kind }) => {
    const isChosen = state.choices.test === String(number);
    const changes = { test: isChosen ? null : String(number), start: null, window: null };
    return button(`${number}: ${kind}`, () => choose(changes), { name: `test ${number}`, ariaPressed: isChosen });
  });
  const row = (title, buttons) =>
    element("div", { className: "field marks" }, element("span", {}, title), element("div", {}, buttons));
  return [tests.length > 1 && row("Tests", numbered), notes.length > 0 && row("Notes", notes)];
}

export function showContents(state, actions) {
  const choose = actions.choose;
  byId("curves-section").hidden = !state.curves.length && state.sheets.length < 2;
  byId("sheet-field").hidden = state.sheets.length < 2;
  fill(byId("sheet"), state.sheets.map((name) => element("option", { value: name }, name)));
  byId("sheet").value = state.sheet ?? state.choices.sheet ?? "";
  byId("sheet").onchange = () => choose({ sheet: byId("sheet").value });
  fill(byId("curves"), state.curves.map((curve) => curveItem(state, curve, choose)));
  fill(byId("columns"), state.curves.map((curve) => element("option", { value: curve.option })));
  fill(byId("marks"), markButtons(state, actions));

  const cleared = Object.fromEntries(OF_TEST.map((name) => [name, null]));
  byId("proposals").hidden = state.proposals.length < 2;
  fill(byId("proposals").lastChild, state.proposals.map(({ label, changes }) =>
    button(label, () => choose({ ...cleared, ...changes }), { name: label, className: "option" })));
}
