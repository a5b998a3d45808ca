// A stream's picture: the data with the estimate and its band, the effective sample size, and the log-likelihood.

const CLEAR = "rgba(0,0,0,0)";
const TITLE = { xref: "paper", yref: "paper", x: 0, xanchor: "left", yanchor: "bottom", showarrow: false };

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

// Plotly takes a label for markup, and `%{...}` in one for a template.
const asText = (name) => name.slice(0, 30).replace(/[&<>%]/g, (mark) => `&#${mark.charCodeAt(0)};`);

function median(values) {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

// Whether an observation follows a state closely enough to share its axes.
function measures(values, means) {
  const seen = values.map((value, row) => [value, means[row]]).filter(([value]) => value !== null);
  const middle = median(seen.map(([value]) => value));
  const gaps = seen.map(([value, mean]) => Math.abs(value - mean));
  return median(gaps) < 0.9 * median(seen.map(([value]) => Math.abs(value - middle)));
}

function line(x, y, name, more) {
  return { x, y, name, mode: x.length > 1 ? "lines" : "markers", line: { color: colour("accent"), width: 1.6 }, marker: { color: colour("accent") }, ...more };
}

function band(x, middles, errors, name) {
  const edge = (sign) => middles.map((middle, row) => (errors[row] === null ? null : middle + 2 * sign * errors[row]));
  const common = { x, mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
  return [
    { ...common, y: edge(-1), showlegend: false },
    { ...common, y: edge(1), fill: "tonexty", fillcolor: colour("band"), name, showlegend: Boolean(name) },
  ];
}

function panelsOf(chart, state, loglikError) {
  const x = chart.time;
  const twin = chart.observed.find((observed) => measures(observed.values, state.mean));
  const data = twin ?? chart.observed[0];
  const marker = { color: colour("quiet"), size: x.length > 300 ? 3 : 5 };
  const dots = { x, y: data.values, name: "data", mode: "markers", marker };
  const estimate = [...band(x, state.mean, state.sd, "± 2 sd"), line(x, state.mean, "estimate")];
  const plain = { showlegend: false };
  const lastError = { array: x.map((_, row) => (row === x.length - 1 ? 2 * loglikError : 0)), width: 0 };
  const loglik = chart.loglik_se
    ? [...band(x, chart.loglik, chart.loglik_se), line(x, chart.loglik, "log-likelihood", plain)]
    : [line(x, chart.loglik, "log-likelihood", { ...plain, error_y: lastError })];
  return [
    !twin && { title: asText(data.name), height: 1.8, traces: [dots] },
    { title: asText(state.name), height: 3, traces: twin ? [dots, ...estimate] : estimate },
    chart.ess && { title: "Effective sample size", height: 1.3, traces: [line(x, chart.ess, "ESS", plain)], axis: { rangemode: "tozero" } },
    { title: "Log-likelihood", height: 1.3, traces: loglik },
  ].filter(Boolean);
}

export function draw(element, chart, state, loglikError) {
  const panels = panelsOf(chart, state, loglikError ?? 0);
  const grid = { gridcolor: colour("line"), zeroline: false, automargin: true };
  const narrow = element.clientWidth < 560;
  const layout = {
    margin: { l: 44, r: 8, t: narrow ? 48 : 34, b: 30 },
    annotations: [],
    paper_bgcolor: CLEAR,
    plot_bgcolor: CLEAR,
    font: { color: colour("quiet"), family: "system-ui, sans-serif", size: 12 },
    legend: { orientation: "h", x: 1, xanchor: "right", y: narrow ? 1.05 : 1, yanchor: "bottom", traceorder: "normal", itemwidth: 30, bgcolor: CLEAR },
    hovermode: "x unified",
    hoverlabel: { bgcolor: colour("card"), font: { color: colour("ink") } },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // A finger is for scrolling the page.
    uirevision: `${state.name} ${chart.latest}`,
    xaxis: { ...grid, anchor: `y${panels.length}` },
  };
  const total = panels.reduce((sum, panel) => sum + panel.height, 0);
  let top = 1;
  const traces = panels.flatMap((panel, place) => {
    const number = place ? place + 1 : "";
    const bottom = top - panel.height / total;
    const domain = [Math.max(bottom, 0), top - (place ? 0.08 : 0)];
    layout[`yaxis${number}`] = { ...grid, ...panel.axis, domain, nticks: Math.round(1 + 2 * panel.height) };
    layout.annotations.push({ ...TITLE, text: panel.title, y: domain[1], font: { color: colour("ink") } });
    top = bottom;
    return panel.traces.map((trace) => ({ ...trace, yaxis: `y${number}` }));
  });
  return Plotly.react(element, traces, layout, { displayModeBar: false, responsive: true });
}
