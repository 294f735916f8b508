// The tables and curves.

const item = (text) => element("li", {}, text);
const cells = (...texts) => texts.map((text) => element("td", {}, text));

function fillTable(section, titles, rows) {
  const head = element("thead", {}, element("tr", {}, ...titles.map((t) => element("th", {}, t))));
  find(`#${section} .table`).replaceChildren(element("table", {}, head, element("tbody", {}, ...rows)));
}

function flowsSection() {
  if (!report.flows.length) {
    return explainAbsence("flows", "This needs a column of up to 1,000 cell types.");
  }
  const chosen = menu("flows", "Labels", report.flows.map((flow) => flow.key), redraw);
  function redraw() {
    const { times, nodes, links, least } = report.flows[chosen()];
    const x = (k) => 0.01 + (0.98 * k) / (times.length - 1);
    const trace = {
      type: "sankey", arrangement: "fixed", valueformat: ".1%", textfont: { size: 11 },
      node: {
        label: nodes.map((node) => (node.named ? plain(node.name) : "")),
        customdata: nodes.map((node) => plain(node.name)), hovertemplate: "%{customdata}",
        color: nodes.map((node) => node.colour), x: nodes.map((node) => x(node.column)),
        y: nodes.map((node) => node.depth), pad: 2, thickness: 12, line: { width: 0 },
      },
      link: {
        ...links, color: links.source.map((k) => `${nodes[k].colour}66`),
        hovertemplate: "%{source.customdata} → %{target.customdata}",
      },
    };
    const annotations = times.map((label, k) => ({
      text: plain(label), x: x(k), y: 1.01, xref: "paper", yref: "paper",
      xanchor: "center", yanchor: "bottom", showarrow: false,
    }));
    find("#flows .small").textContent = `Ribbons below ${100 * least}% of a slice are left out.` +
      (times.length < about.fitted.length ? ` Showing ${times.length} of the slices.` : "");
    Plotly.purge(find("#flows .plot"));
    return draw("flows", [trace], { annotations, margin: { l: 30, r: 30, t: 40, b: 30 } });
  }
  return redraw;
}

function transitionsSection() {
  const tables = report.transitions;
  if (!tables.length) {
    return explainAbsence("transitions", "This needs a column of up to 1,000 cell types. " +
      "Name one with --label-key when fitting.");
  }
  const chosen = menu("transitions", "Table", tables.map((t) => `${t.key}, ${t.earlier} → ${t.later}`), redraw);
  function redraw() {
    const { key, earlier, later, types, rows, columns, shares } = tables[chosen()];
    const flat = column(shares, 0), width = columns.length;
    const z = rows.map((_, r) => Array.from(flat.subarray(r * width, (r + 1) * width)));
    const text = z.map((row, r) =>
      row.map((share, c) => plain(`${rows[r]} → ${columns[c]}: ${(100 * share).toFixed(1)}%`)));
    const names = (label, all, more) => axis(`${key} at ${about.time_key} ${label}`, {
      tickvals: range(all.length), showgrid: false, showline: false, ticks: "", fixedrange: true,
      ticktext: all.map((name) => plain(name.length > 28 ? `${name.slice(0, 27)}…` : name)), ...more,
    });
    find("#transitions .small").textContent = "From all cells; each row sums to 100%." +
      (rows.length < types ? ` Showing the ${rows.length} commonest of ${count(types)} types.` : "");
    const size = { height: Math.max(320, 190 + 22 * rows.length), width: 420 + 30 * Math.max(width, 5) };
    find("#transitions .plot").style.cssText = `height: ${size.height}px; max-width: ${size.width}px`;
    const heat = {
      type: "heatmap", z, text, hoverinfo: "text", zmin: 0, zmax: 1, xgap: 1, ygap: 1,
      colorscale: [[0, "#f4f6f8"], [0.25, "#a3c8e4"], [1, "#0d4a7a"]],
      colorbar: { thickness: 12, outlinewidth: 0, tickformat: ".0%", len: 170, lenmode: "pixels" },
    };
    Plotly.purge(find("#transitions .plot"));
    return draw("transitions", [heat], {
      xaxis: names(later, columns, { tickangle: -45 }),
      yaxis: names(earlier, rows, { autorange: "reversed" }),
      margin: { l: 60, r: 10, t: 30, b: 60 },
    });
  }
  return redraw;
}

// Only a score that ranks methods has a best.
function scoreRow({ name, title, about: meaning, best, share }, records) {
  const written = (value) => (share && Number.isFinite(value) ? `${(100 * value).toFixed(0)}%` : figure(value));
  const known = records.map((record) => record[name]).filter(Number.isFinite);
  const winner = { lower: Math.min(...known), higher: Math.max(...known) }[best];
  const scores = records.map(({ method, [name]: value, [`${name}_low`]: low, [`${name}_high`]: high }) => {
    const cell = element("td", { className: method === about.method ? "ours" : "" }, written(value));
    if (!Number.isFinite(value)) return cell;
    cell.classList.toggle("best", value === winner);
    cell.append(element("div", { className: "bar", style: `width: ${(100 * value) / (Math.max(...known) || 1)}%` }));
    if (Number.isFinite(high)) {
      cell.append(element("span", { className: "small" }, [low, high].map((end) => end.toPrecision(2)).join(" to ")));
    }
    return cell;
  });
  const truth = records[0][`true_${name}`];
  const note = `${meaning}; ${best}${Number.isFinite(truth) ? ` ${written(truth)}` : ""} is better`;
  return element("tr", {}, element("th", {}, title, element("span", { className: "small" }, note)), ...scores);
}

function scoresSection() {
  if (!report.scores.length) return explainAbsence("scores", "There is no held-out slice to score on.");
  const chosen = menu("scores", "Held-out slice", report.scores.map(when), redraw);
  function redraw() {
    const { records, verdict } = report.scores[chosen()];
    const methods = records.map(({ method }) => report.methods[method] ?? `The model (${method})`);
    fillTable("scores", ["", ...methods], report.metrics.map((metric) => scoreRow(metric, records)));
    find("#scores .verdict").replaceChildren(...verdict.map(item));
  }
  return redraw;
}

function sweepSection() {
  if (!report.sweep) return find("#sweep").remove();
  const { picture, rows, settings, columns } = report.sweep;
  const metrics = report.metrics.filter(({ name }) => columns.includes(name));
  find("#sweep img").src = picture;
  find("#sweep .small").textContent = `Listing ${rows.length} of ${settings} settings, the best first.`;
  fillTable("sweep", ["η", "λ", ...metrics.map((metric) => metric.title), ""], rows.map((row) => {
    const numbers = [row.eta, row.lam, ...metrics.map(({ name }) => row[name])].map(figure);
    const flaw = row.status === "finished" ? "keeps too little variance" : row.status;
    const state = [row.best && "best", !row.eligible && flaw].filter(Boolean).join(", ");
    return element("tr", { className: row.best ? "ours" : "" }, ...cells(...numbers, state));
  }));
}

function convergenceSection() {
  const { solves, loss } = report, places = range(solves.length);
  fillTable("convergence", ["Plan", "Stopped", "Rounds", "Cost", "Gap", "Bound", "Marginal error", "Edges"],
    solves.map((s) => element("tr", {}, ...cells(s.pair, s.reason, s.rounds, figure(s.cost),
      s.gap === null ? "–" : `${(100 * s.gap).toFixed(2)}%`, s.bound, figure(s.marginal_error), count(s.edges)))));
  const names = solves.map((solve) => plain(solve.pair)), labelled = places.filter((k) => k % Math.ceil(solves.length / 14) === 0);
  const traces = [{
    type: "bar", orientation: "h", y: places, x: solves.map((solve) => solve.gap), width: 0.5,
    hovertext: names, hoverinfo: "text+x",
    marker: { color: solves.map((solve) => colours.pair[Number(solve.reason !== "converged")]) },
  }];
  const tolerance = {
    type: "line", x0: about.tolerance, x1: about.tolerance, yref: "paper", y0: 0, y1: 1,
    line: { color: INK, width: 1, dash: "dash" },
  };
  traces.push(inPanel(1, { x: loss.steps, y: loss.values, mode: "lines",
    hoverinfo: "x+y", line: { color: INK, width: 1.5 } }));
  const wide = Math.max(...loss.values) > 10 * Math.min(...loss.values);
  return () => draw("convergence", traces, {
    xaxis: axis("Gap of the plan (dashed: the tolerance)", { domain: [0, 0.45], tickformat: ".2~%",
      range: [0, 1.1 * Math.max(about.tolerance, ...solves.map((solve) => solve.gap))] }),
    yaxis: axis("", { tickvals: labelled, ticktext: labelled.map((k) => names[k]), range: [solves.length, -1] }),
    xaxis2: axis("Training step", { domain: [0.55, 1], anchor: "y2" }),
    yaxis2: axis("Loss", { anchor: "x2", ...(wide && { type: "log", dtick: 1, exponentformat: "power" }) }),
    shapes: [tolerance],
    margin: { l: 60, r: 10, t: 25, b: 45 },
  });
}
