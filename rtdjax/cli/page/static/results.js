// The answers: the moments, the verdict with its remedies, the figures and the other models.

import { button, byId, element, fill } from "./dom.js";
import { linkToField } from "./fields.js";

const MEANINGS = {
  sound: "None of the checks speaks against these figures.",
  doubtful: "The figures rest on something that the record does not show.",
  unusable: "This is no tracer test of this model.",
};
// The moments that have a place beside the plot. Their command gives the others too.
const SHOWN_MOMENTS = ["Mean residence time", "Variance", "Skewness", "Discharge", "Tracer recovered"];

function tile(name, value, doubt) {
  return element("div", { className: "tile" },
    element("span", {}, name), element("strong", {}, value), doubt && element("span", {}, doubt));
}

function findingItem({ severity, message, remedies, fields }, apply) {
  return element("li", { className: severity },
    element("span", {}, message),
    remedies.map(({ label, changes }) => button(label, () => apply(changes), { className: "remedy" })),
    fields.map(linkToField));
}

function table(rows, hasHeader = true) {
  const line = (cells, place) =>
    element("tr", {}, cells.map((cell) => element(hasHeader && !place ? "th" : "td", {}, cell)));
  return element("div", { className: "scroll" }, element("table", { className: hasHeader ? "" : "prose" }, rows.map(line)));
}

function card(title, ...contents) {
  return element("section", { className: "card" }, element("h2", {}, title), ...contents);
}

export function showRefusal(state, actions) {
  const message = state.errors[""];
  byId("refusal").hidden = !message;
  if (!message) return;
  // An open choice lists its options below the question, and those are buttons here.
  const [question, ...more] = message.split("\n");
  const offers = state.offers.map(({ label, changes }) => button(label, () => actions.choose(changes), { className: "option" }));
  fill(byId("refusal"),
    element("h2", {}, offers.length ? "The file leaves something open" : "This file cannot be read as it is"),
    element("p", {}, question),
    !offers.length && more.length > 0 && element("pre", {}, more.join("\n")),
    element("div", { className: "buttons" }, offers,
      state.refusal_fields.map(linkToField),
      state.earlier && button(`Back to ${state.earlier}`, actions.goBack)));
}

export function showMoments({ moments }) {
  const rows = moments?.rows?.filter(([name]) => SHOWN_MOMENTS.includes(name));
  const none = moments?.refusal ?? "They follow once the marked field is mended.";
  byId("moments").className = moments?.verdict ?? "";
  fill(byId("moments"),
    element("h2", { title: "Straight from the curve, with no model" }, "Moments"),
    rows ? rows.map(([name, value]) => tile(name, value)) : element("p", { className: "quiet" }, none));
}

export function showVerdict({ fit, moments }, apply) {
  const list = (findings) => findings.length > 0 && element("ul", {}, findings.map((one) => findingItem(one, apply)));
  const box = (kind, title, text, ...more) =>
    element("section", { className: `card verdict ${kind}` },
      element("div", { className: "headline" },
        element("div", {}, element("h2", {}, title), text && element("p", {}, text)), more[0]),
      more[1]);
  let shown = null;
  if (fit.answer) {
    const { verdict, leading, findings } = fit.answer;
    const tiles = leading.map(({ name, value, doubt }) => tile(name, value, doubt));
    shown = box(verdict, `Verdict: ${verdict}`, MEANINGS[verdict], tiles, list(findings));
  } else if (fit.status === "failed") {
    shown = box("unusable", "The fit was refused", fit.error);
  } else if (fit.status === "cancelled") {
    shown = box("", "The fit was cancelled", "Your choices are as you left them.");
  } else if (moments?.findings.length) {
    const kind = moments.verdict === "sound" ? "" : moments.verdict ?? "";
    shown = box(kind, kind ? `Before fitting: the moments are ${kind}` : "Before fitting", null, null, list(moments.findings));
  }
  fill(byId("verdict"), shown);
}

function rankingCard({ rows, models, verdict }, other, actions) {
  const [header, ...others] = rows;
  const withButtons = others.map((cells, place) => [
    ...cells,
    element("span", { className: "group" },
      button("Draw", () => actions.compare(place === other ? -1 : place), {
        name: `draw ${place}`, ariaPressed: place === other, ariaLabel: `Draw ${models[place]}`,
      }),
      button("Fit alone", () => actions.apply({ model: models[place] }), { ariaLabel: `Fit ${models[place]} alone` })),
  ]);
  const shown = card("Models, best first", element("p", { className: "quiet" }, verdict), table([[...header, ""], ...withButtons]));
  shown.classList.add("wide");
  return shown;
}

export function showResults(state, other, actions) {
  const { answer, ranking } = state.fit;
  const steps = answer?.steps ?? state.steps;
  const compare = button("Compare with the usual models", () => actions.apply({ model: null }));
  fill(byId("results"),
    answer && card("The fit", table(answer.about, false), !ranking && compare),
    answer?.tables.map(({ title, rows }) => card(title, table(rows))),
    ranking && rankingCard(ranking, other, actions),
    steps.length > 0 && card("What was assumed or done", element("ul", {}, steps.map((step) => element("li", {}, step)))));
}

export function showProgress({ status, share, doing, seconds }) {
  const isRunning = status === "running";
  const hadFocus = [byId("fit"), byId("cancel")].includes(document.activeElement);
  byId("progress").hidden = byId("cancel").hidden = !isRunning;
  byId("fit").hidden = isRunning;
  if (hadFocus) byId(isRunning ? "cancel" : "fit").focus();
  if (!isRunning) return;
  byId("progress").firstChild.value = share;
  byId("progress").lastChild.textContent = `${Math.floor(seconds)} s, ${doing}`;
}
