// <line-chart data-chart="..."> draws a chart that the agent has described, with Plotly.

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const tint = (name) => `${colour(name)}28`;
const line = (name, width, more) => ({ mode: "lines", line: { color: colour(name), width, ...more } });
const marks = (name, symbol, size) => ({ mode: "markers", marker: { color: colour(name), symbol, size } });
const area = (name, dash) => ({ ...line(name, 1.8, { dash, shape: "spline" }), fill: "tozeroy", fillcolor: tint(name) });
// A few are labelled with their readings, which is how a person finds them in the list.
const offending = ({ x }, symbol) => ({
  ...marks("critical", symbol, x.length > 20 ? 6 : 10),
  ...(x.length <= 3 && { mode: "markers+text", textposition: "middle left", textfont: { color: colour("critical") } }),
});

const ROLES = {
  mean: () => line("accent", 2.4),
  watched: () => line("accent", 1),
  band: () => ({ ...line("accent", 0), fill: "toself", fillcolor: tint("accent"), hoverinfo: "skip" }),
  prior: () => area("muted", "dot"),
  posterior: () => area("accent"),
  dots: ({ x }) => marks("accent", "circle", x.length > 100 ? 3.5 : 6),
  extremes: () => ({ ...marks("accent", "circle", 3), ...line("accent", 1), mode: "lines+markers", opacity: 0.6 }),
  above: () => marks("accent", "triangle-up-open", 9),
  below: () => marks("accent", "triangle-down-open", 9),
  excluded: () => ({ ...marks("doubt", "x", 7), yaxis: "y2", hoverinfo: "x+text+name" }),
  doubtful: () => marks("doubt", "x", 7),
  fired: () => marks("critical", "diamond", 10),
  ideal: () => ({ ...line("muted", 1.2, { dash: "4px,3px" }), hoverinfo: "skip" }),
  stray: (trace) => offending(trace, "diamond"),
  over: (trace) => offending(trace, "triangle-up"),
  under: (trace) => offending(trace, "triangle-down"),
};

// Plotly would set the ticks between powers of ten in another size and style.
function powers([low, high]) {
  const step = Math.ceil((high - low) / 6);
  const ticks = [];
  for (let power = step * Math.floor(low / step); power <= high; power += step) {
    for (const digit of high - low < 2.1 ? [1, 2, 5] : [1]) ticks.push([digit, power]);
  }
  const text = ([digit, power]) => (power ? `${digit > 1 ? `${digit}×` : ""}10<sup>−${-power}</sup>` : `${digit}`);
  return { tickvals: ticks.map(([digit, power]) => digit * 10 ** power), ticktext: ticks.map(text) };
}

function axis({ kind, range, title, visible }, values) {
  const common = { range, visible, title: { text: title, standoff: 6 }, automargin: true, fixedrange: true, zeroline: false };
  const lines = { gridcolor: colour("line"), linecolor: colour("line"), ticklabelstandoff: 5, tickangle: 0 };
  const instant = new Set(values).size === 1 && { tickvals: [values[0]], tickformat: "%-d %b %Y, %H:%M" };
  const kinds = {
    time: { type: "date", hoverformat: "%-d %b %Y, %H:%M:%S", ...instant },
    pf: { type: "log", hoverformat: ".2e", ...(kind === "pf" && powers(range)) },
    detection: { range: [-0.3, 1.3], tickvals: [0, 1], ticktext: ["not found", "found"] },
    number: { type: "linear", exponentformat: "power", hoverformat: ".4~g", nticks: 6 },
    score: { type: "linear", hoverformat: ".2f", dtick: 2 },
    density: { visible: false, range: [0, 1.22] },
  };
  return { ...common, ...lines, ...kinds[kind] };
}

function limit({ value, label, tone }, index, upright) {
  const ends = upright ? { x0: value, x1: value, yref: "paper", y0: 0, y1: 1 } : { y0: value, y1: value, xref: "paper", x0: 0, x1: 1 };
  const ink = colour(tone);
  const halo = Array(4).fill(`0 0 3px ${colour("card")}`).join();
  // Neighbours take opposite ends, so that their labels do not collide.
  const place = upright
    ? { textposition: "end", textangle: 0, xanchor: "right", yanchor: "top", padding: 3 + 14 * (index % 2) }
    : { textposition: index % 2 ? "middle" : "start", yanchor: "bottom" };
  return { type: "line", ...ends, line: { color: ink, width: 1.2, dash: "5px,4px" }, label: { text: `\u00a0${label}`, font: { color: ink, size: 11, shadow: halo }, ...place } };
}

function draw(element, chart) {
  const density = chart.y.kind === "density";
  const traces = chart.traces.map((trace) => ({ hoverinfo: "x+y+name", cliponaxis: false, ...trace, ...ROLES[trace.role](trace) }));
  const layout = {
    width: element.clientWidth,
    height: element.clientHeight,
    margin: { l: 8, r: 14, t: 8, b: 24 },
    font: { family: getComputedStyle(element).fontFamily, size: 11, color: colour("muted") },
    paper_bgcolor: "#00000000",
    plot_bgcolor: "#00000000",
    showlegend: false,
    dragmode: false,
    hovermode: !density && "closest",
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("edge"), font: { color: colour("text") }, namelength: -1 },
    xaxis: { ...axis(chart.x, traces.flatMap(({ x }) => x)), showgrid: false, showline: true, ticks: "outside", tickcolor: colour("line"), ticklabelstandoff: 0, nticks: Math.max(density ? 6 : 4, Math.round(element.clientWidth / 120)) },
    yaxis: axis(chart.y),
    yaxis2: { overlaying: "y", visible: false, fixedrange: true, range: [0, 1] },
    shapes: chart.limits.map((each, index) => limit(each, index, density)),
  };
  Plotly.react(element, traces, layout, { displayModeBar: false });
}

class LineChart extends HTMLElement {
  static observedAttributes = ["data-chart"];
  #canvas = document.createElement("div");
  #sizes = new ResizeObserver(() => this.draw());

  connectedCallback() {
    this.#canvas.style.height = "100%";
    this.replaceChildren(this.#canvas);
    this.#sizes.observe(this);
  }

  disconnectedCallback() {
    this.#sizes.disconnect();
    Plotly.purge(this.#canvas);
  }

  attributeChangedCallback() {
    this.draw();
  }

  draw() {
    if (this.#canvas.clientWidth) draw(this.#canvas, JSON.parse(this.dataset.chart));
  }
}

customElements.define("line-chart", LineChart);
for (const medium of ["(prefers-color-scheme: dark)", "print"]) {
  matchMedia(medium).addEventListener("change", () => document.querySelectorAll("line-chart").forEach((each) => each.draw()));
}
