// The plot as Plotly takes it: the log with its marks, and above and below it any inlet, flow and residuals.

export const MARGIN = { l: 68, r: 14, t: 20, b: 42 };
// Up to so many readings are drawn as dots.
const MOST_DOTS = 1500;
// Each further panel takes this share of the height, and so much lies between two.
const STRIP = 0.17;
const GAP = 0.045;
// A note's label takes this share of the width, and above the second share a view is mostly the part used.
const LABEL_ROOM = 0.02;
const MOSTLY = 0.9;

// Plotly reads a few tags in its texts.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const brief = (text, length) => (text.length > length ? `${text.slice(0, length - 1)}…` : text);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/** A time as Plotly takes it. A number on its axis of dates would be moved to the browser's zone. */
export function position(about, time) {
  return about.clock ? new Date(1000 * time).toISOString().slice(0, -1) : time;
}

/** The points in the view, and one beyond each end. */
function within({ x, y, count }, [first, last]) {
  const begin = Math.max(x.findLastIndex((time) => time < first), 0);
  const end = x.findLastIndex((time) => time <= last) + 2;
  return { x: x.slice(begin, end), y: y.slice(begin, end), isSparse: count <= MOST_DOTS, count };
}

/** A dense log without the part that is drawn over anyway. */
function outside(line, [first, last]) {
  if (line.isSparse) return line;
  return { ...line, y: line.y.map((value, row) => (first < line.x[row] && line.x[row] < last ? null : value)) };
}

/** The range that shows all of these lines. */
function rangeOf(lines) {
  let low = Infinity;
  let high = -Infinity;
  for (const { y } of lines.filter(Boolean)) {
    low = Math.min(low, ...y);
    high = Math.max(high, ...y);
  }
  if (low > high) return [0, 1];
  const room = 0.06 * (high - low || Math.abs(high) || 1);
  return [low - room, high + room];
}

function trace(about, line, yaxis, name, style) {
  const x = line.x.map((time) => position(about, time));
  const hasDots = !style && line.isSparse;
  return {
    x, y: line.y, yaxis, mode: hasDots ? "markers" : "lines",
    marker: { color: colour(name), size: line.count > 300 ? 3.5 : 5.5 },
    line: { color: colour(name), width: 1, simplify: false, ...style },
  };
}

function marks(about, [first, last]) {
  const at = (time) => position(about, time);
  const tall = { xref: "x", yref: "paper", y0: 0, y1: 1 };
  const rule = (time, line) => ({ ...tall, type: "line", x0: at(time), x1: at(time), line });
  const label = (time, text, name, more) => ({
    x: at(time), y: 1, yref: "paper", text, showarrow: false, font: { color: colour(name), size: 11 }, ...more,
  });
  const isInView = (time) => first <= time && time <= last;
  const shapes = [];
  const annotations = [];
  if (about.used) {
    const [x0, x1] = about.used.map(at);
    shapes.push({ ...tall, type: "rect", x0, x1, layer: "below", line: { width: 0 }, fillcolor: colour("wash") });
  }
  let labelled = -Infinity;
  for (const event of about.events.filter((event) => isInView(event.time))) {
    shapes.push(rule(event.time, { color: colour("note"), width: 1, dash: "dot" }));
    if (event.time - labelled < LABEL_ROOM * (last - first)) continue;
    const upright = { textangle: -90, xanchor: "right", yanchor: "top" };
    annotations.push(label(event.time, plain(brief(event.text, 28)), "note", upright));
    labelled = event.time;
  }
  // Where the time starts again, the tests lie on top of each other.
  const follow = about.tests.every(({ span }, place) => !place || span[0] > about.tests[place - 1].span[0]);
  for (const [place, { number, span: whole }] of (about.tests.length > 1 && follow ? about.tests : []).entries()) {
    // A test also takes the quiet readings before it, which its neighbour may share.
    const earlierEnd = about.tests[place - 1]?.span[1];
    const span = [earlierEnd < whole[1] ? Math.max(whole[0], earlierEnd) : whole[0], whole[1]];
    const bar = { color: colour("muted"), width: 3 };
    const inset = 0.01 * (span[1] - span[0]);
    shapes.push({ ...tall, type: "line", x0: at(span[0] + inset), x1: at(span[1] - inset), y0: 1, line: bar });
    const middle = (span[0] + span[1]) / 2;
    if (isInView(middle)) annotations.push(label(middle, `test ${number}`, "muted", { yanchor: "top" }));
  }
  if (about.zero !== null) {
    shapes.push(rule(about.zero, { color: colour("text"), width: 1.5, dash: "dash" }));
    if (isInView(about.zero)) annotations.push(label(about.zero, "time zero", "text", { yanchor: "bottom" }));
  }
  return { shapes, annotations };
}

/** Return Plotly's data and layout for these lines, in the view from one time to another. */
export function figure(about, allLines, view) {
  const lines = Object.fromEntries(Object.entries(allLines).map(([name, line]) => [name, within(line, view)]));
  const grid = { gridcolor: colour("grid"), linecolor: colour("line"), zeroline: false, showline: true };
  const axis = (title, domain, shown, more) => ({
    ...grid, domain, range: rangeOf(shown), anchor: "free", position: 0, exponentformat: "e",
    title: { text: plain(title), font: { size: 11.5 } }, ...more,
  });
  const hasUnit = !about.titles.unit || about.titles.time.includes(about.titles.unit) || about.clock;
  const timeTitle = hasUnit ? about.titles.time : `${about.titles.time} (${about.titles.unit})`;
  const layout = {
    margin: { ...MARGIN, autoexpand: false }, showlegend: false,
    paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)",
    font: { color: colour("muted"), family: "system-ui, sans-serif", size: 11 },
    xaxis: {
      ...grid, type: about.clock ? "date" : "linear", anchor: "free", position: 0, exponentformat: "none",
      range: view.map((time) => position(about, time)), tickformat: about.clock === "time" ? "%H:%M:%S" : "",
      title: { text: about.clock ? "" : plain(timeTitle), font: { size: 11.5 }, standoff: 6 },
    },
    ...marks(about, view),
  };
  const data = [];
  let top = 1;
  for (const [name, yaxis] of [["inlet", "2"], ["flow", "3"]].filter(([name]) => lines[name])) {
    layout[`yaxis${yaxis}`] = axis(name, [top - STRIP, top], [lines[name]], { nticks: 3 });
    data.push(trace(about, lines[name], `y${yaxis}`, name, {}));
    top -= STRIP + GAP;
  }
  if (lines.residuals) {
    const zero = { nticks: 3, zeroline: true, zerolinecolor: colour("fit") };
    layout.yaxis4 = axis("residual", [0, STRIP], [lines.residuals], zero);
    data.push(trace(about, lines.residuals, "y4", "data"));
  }
  const domain = [lines.residuals ? STRIP + GAP : 0, top];
  // A sliver of what was left out must not flatten the test.
  const usedInView = about.used ? Math.min(about.used[1], view[1]) - Math.max(about.used[0], view[0]) : 0;
  const scaledTo = usedInView > MOSTLY * (view[1] - view[0]) ? [lines.used] : [lines.log, lines.used];
  layout.yaxis = axis(brief(about.titles.log, 36), domain, scaledTo);
  if (!lines.used) data.push(trace(about, lines.log, "y", "data"));
  else if (lines.log.count > lines.used.count) data.push(trace(about, outside(lines.log, about.used), "y", "unused"));
  if (lines.used) data.push(trace(about, lines.used, "y", "data"));
  if (lines.other) data.push(trace(about, lines.other, "y", "other", { width: 2, dash: "dash" }));
  if (lines.fit) data.push(trace(about, lines.fit, "y", "fit", { width: 2 }));
  return { data, layout };
}
