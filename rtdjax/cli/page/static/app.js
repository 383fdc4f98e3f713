// The page's link to the server, which holds all its state.

import { showContents } from "./contents.js";
import { byId, switches } from "./dom.js";
import { buildFields, commitFields, showFields } from "./fields.js";
import { Plot } from "./plot.js";
import { showMoments, showProgress, showRefusal, showResults, showVerdict } from "./results.js";

// In milliseconds: how long a button says "Copied".
const FLASH = 1200;
const ENDINGS = { report: "-report.html", json: "-fit.json", config: ".toml" };
const GONE = "rtdjax no longer answers. Start it again with rtdjax open, and use its new address.";

let state = null;
// The place in the ranking of the model that is drawn beside the fit, and the kind of code that is shown.
let other = -1;
let codeKind = "fit";
let queue = Promise.resolve();
let waiting = 0;
let isPolling = false;
let warming = null;

function warn(message) {
  byId("alert").hidden = !message;
  byId("alert").firstChild.textContent = message ?? "";
}

/** Return the server's response, or null after saying why there is none. */
async function request(path, options) {
  // Another tab may have opened another file.
  const isAboutFile = state && !/^(state|upload)/.test(path);
  const headers = { ...options?.headers, ...(isAboutFile && { "X-File-Number": state.file_number }) };
  const response = await fetch(`api/${path}`, { ...options, headers }).catch(() => null);
  if (response?.ok) return response;
  if (response?.status === 409 && !waiting) update("state");
  warn(!response || response.status === 403 ? GONE : (await response.json()).error);
  return null;
}

const get = async (path) => (await request(path))?.json();

/** Ask for a new state and show it. Requests go in turn, so that none overtakes another. */
function update(path, options, doing = "Working…") {
  waiting += 1;
  byId("busy").textContent = doing;
  document.body.ariaBusy = true;
  queue = queue.then(async () => {
    const response = await request(path, options);
    const next = response ? await response.json() : state && (await get("state"));
    // An older state would undo what has been typed since.
    if (next && (waiting === 1 || next.file_number !== state?.file_number)) await show(next);
  }).catch((error) => warn(`The page failed: ${error.message}`)).finally(() => {
    waiting -= 1;
    document.body.ariaBusy = waiting > 0;
  });
  return queue;
}

function post(path, options, doing) {
  warn(null);
  return update(path, { method: "POST", ...options }, doing);
}

function choose(changes) {
  other = -1;
  return post("choose", { headers: { "Content-Type": "application/json" }, body: JSON.stringify(changes) });
}

function fit() {
  commitFields();
  return post("fit");
}

/** Take a remedy or another model, and fit again if there was a fit. */
async function apply(changes) {
  const refits = Boolean(state.fit.answer) || "model" in changes;
  const joined = Object.entries(changes).map(([name, value]) =>
    [name, Array.isArray(value) ? [...new Set([...(state.choices[name] ?? []), ...value])] : value]);
  await choose(Object.fromEntries(joined));
  if (refits && state.can_fit) fit();
}

function compare(place) {
  other = place;
  plot.shown = null;
  showResults(state, other, actions);
  plot.load();
  byId("chart").scrollIntoView({ block: "nearest", behavior: "smooth" });
}

function upload(file) {
  other = -1;
  if (file) post(`upload?name=${encodeURIComponent(file.name)}`, { body: file }, `Reading ${file.name}…`);
}

function point(option, times, reach) {
  other = -1;
  commitFields();
  post(`point/${option}?${new URLSearchParams([...times.map((time) => ["at", time]), ["reach", reach]])}`);
}

const actions = { choose, apply, compare, point, goBack: () => post("back") };
const plot = new Plot((first, last) => get(`lines?${new URLSearchParams({ first, last, other })}`), point);

async function show(next) {
  const hasEnded = state?.fit?.status === "running" && next.fit?.status === "done";
  if (state === null) buildFields(next.options, choose);
  state = next;
  byId("welcome").hidden = Boolean(state.file);
  byId("bench").hidden = byId("saving").hidden = !state.file;
  if (state.file) await showFile();
  if (hasEnded && !plot.isMoved && state.plot) plot.zoomTo("used");
  if (hasEnded) byId("verdict").firstChild?.firstChild.scrollIntoView({ block: "nearest" });
  // Importing JAX any sooner would hold up the first plot.
  if (state.plot) warming ??= request("warm", { method: "POST" });
}

async function showFile() {
  byId("file-name").textContent = state.file;
  document.title = `${state.file} · rtdjax`;
  byId("chart").hidden = !state.plot;
  byId("actions").hidden = "" in state.errors;
  byId("undo").disabled = !state.can_undo;
  byId("fit").disabled = !state.can_fit;
  for (const button of document.querySelectorAll("[data-save]")) {
    button.disabled = button.dataset.save === "config" ? !state.can_fit : !state.fit.answer;
  }
  showContents(state, actions);
  showFields(state);
  showRefusal(state, actions);
  showMoments(state);
  showProgress(state.fit);
  showVerdict(state, apply);
  showResults(state, other, actions);
  showCode();
  if (state.fit.status === "running" && !isPolling) poll();
  const drawn = JSON.stringify([state.choices, state.fit.status === "done", other]);
  await plot.show(state.plot, `${location.pathname} ${state.file_number}`, drawn);
}

async function poll() {
  isPolling = true;
  let progress;
  while ((progress = await get("progress"))?.status === "running") {
    if (state.fit.status === "running") showProgress(progress);
  }
  isPolling = false;
  if (progress) update("state");
}

function showCode() {
  byId("code").textContent = state.code[codeKind];
}

async function copy() {
  await navigator.clipboard.writeText(state.code[codeKind]);
  byId("copy").textContent = "Copied";
  setTimeout(() => (byId("copy").textContent = "Copy"), FLASH);
}

function save(kind) {
  // The browser's own download would show an error as a file.
  byId("busy").textContent = "Preparing the file…";
  document.body.ariaBusy = true;
  request(`download/${kind}`).then(async (response) => {
    if (response) {
      const link = Object.assign(document.createElement("a"), {
        href: URL.createObjectURL(await response.blob()),
        download: state.file.replace(/\.[^.]*$/, "") + ENDINGS[kind],
      });
      link.click();
      setTimeout(() => URL.revokeObjectURL(link.href), 60 * FLASH);
    }
    document.body.ariaBusy = waiting > 0;
  });
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  plot.redraw();
}

const darkness = matchMedia("(prefers-color-scheme: dark)");
const followSystem = () => setTheme(sessionStorage.getItem("theme") ?? (darkness.matches ? "dark" : "light"));
darkness.onchange = followSystem;
byId("theme").onclick = () => {
  sessionStorage.setItem("theme", document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  followSystem();
};
byId("open").onclick = byId("choose-file").onclick = () => byId("picker").click();
byId("picker").onchange = (event) => {
  upload(event.target.files[0]);
  event.target.value = "";
};
document.ondragover = (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  document.body.classList.add("dropping");
};
document.ondragleave = (event) => event.relatedTarget || document.body.classList.remove("dropping");
document.ondrop = (event) => {
  document.body.classList.remove("dropping");
  if (!event.dataTransfer.files.length) return;
  event.preventDefault();
  upload(event.dataTransfer.files[0]);
};
byId("alert").lastChild.onclick = () => warn(null);
byId("fit").onclick = fit;
byId("cancel").onclick = () => post("cancel");
byId("undo").onclick = () => post("undo");
byId("copy").onclick = copy;
for (const button of document.querySelectorAll("[data-save]")) button.onclick = () => save(button.dataset.save);
switches("code", (kind) => {
  codeKind = kind;
  showCode();
});
document.onvisibilitychange = () => document.hidden || waiting || update("state");
followSystem();
update("state", {}, "Reading…");
