// The figures of cells. Each section returns the function that draws it.

// SVG keeps an element for each cell, so it can draw far fewer than WebGL.
const MOST = WEBGL ? Infinity : 2000;
const FLAT = WEBGL ? "scattergl" : "scatter";
const FADED = "#e6e9ec";
const UNCERTAINTY = report.uncertainty && report.genes.ramps.at(-1);

// Either `legend` or `gene` is an index. `only` is the code of a label that is picked out.
const colouring = { legend: null, gene: null, only: null };
const hoverNames = report.legends.map((legend) => legend.names.map(plain));

const ownColour = (code) => colours.palette[code] ?? colours.other;
const when = (view) => `${about.time_key} ${view.label}`;
const dotSize = (cells, room) => Math.max(2.5, Math.min(9, (0.85 * room) / Math.sqrt(cells)));
const shown = (view, most = MOST) => Math.min(view.positions.rows, most);

function labelColour(code) {
  if (colouring.only === null) return ownColour(code);
  return code === colouring.only ? (colours.palette[code] ?? INK) : FADED;
}

function sampled(view, most = MOST) {
  const all = `${count(view.total)} cells`;
  return (shown(view, most) < view.total ? `a random ${count(shown(view, most))} of ${all}` : `all ${all}`) +
    (view.outside ? ` (${count(view.outside)} stray outside the frame)` : "");
}

// A trace of the first `most` cells of each view, with the coordinates `dims` as x, y and z.
function dots(views, dims, size, most = MOST) {
  const joined = (part, k) => views.flatMap((view) => Array.from(column(view[part], k, most)));
  const trace = { type: FLAT, mode: "markers", hoverinfo: "skip", marker: { size, line: { width: 0 } } };
  dims.forEach((d, k) => (trace["xyz"[k]] = joined("positions", d)));
  if (report.legends.length) {
    const legend = colouring.legend ?? 0, codes = joined("codes", legend);
    Object.assign(trace, { hoverinfo: "text", text: codes.map((c) => hoverNames[legend][c] ?? "") });
    trace.marker.color = codes.map(labelColour);
  }
  if (colouring.gene !== null) {
    Object.assign(trace.marker, ramped(report.genes.ramps[colouring.gene], joined("values", colouring.gene)));
  }
  return trace;
}

// The cells of a label that is picked out are drawn last, so that the rest do not hide them.
function raised(trace) {
  if (colouring.only === null) return [trace];
  const part = (faded) => {
    const keep = (values) => values?.filter((_, k) => (trace.marker.color[k] === FADED) === faded);
    const size = trace.marker.size * (faded ? (trace.z ? 0.4 : 1) : 1.2);
    const marker = { ...trace.marker, color: keep(trace.marker.color), size };
    return { ...trace, x: keep(trace.x), y: keep(trace.y), z: keep(trace.z), text: keep(trace.text), marker };
  };
  return [part(true), part(false)];
}

function tissueSection() {
  const size = dotSize(Math.max(...report.frames.map((view) => shown(view))), 400);
  const seen = report.plane.map((d) => report.axes[d]).join(" and ");
  return slider("tissue", (view) => {
    find("#tissue .small").textContent = `Showing ${sampled(view)}, in the input's units. ` +
      (report.axes.length === 3 ? `Flat figures show ${seen} only. ` : "") +
      "Drag to zoom; double-click to go back.";
    return draw("tissue", raised(dots([view], report.plane, size)), panels([""], [view.window]));
  });
}

function contestSection() {
  if (report.sweep) {
    return explainAbsence("contest", "The best setting was fitted again on all slices, so none is " +
      "left to compare with. To see this figure, fit with its η and λ, and with --hold-out.");
  }
  if (!report.contests.length) {
    return explainAbsence("contest", "No inner slice was held out, so there is no truth to " +
      "compare with. To check the model, fit three or more slices with --hold-out naming an inner one.");
  }
  const chosen = menu("contest", "Held-out slice", report.contests.map(([t]) => when(t)), redraw);
  function redraw() {
    const views = report.contests[chosen()], size = dotSize(shown(views[0]), 210);
    const titles = ["Held out", "Predicted", "Nearest"].map((t, k) => `${t}, ${when(views[k])}`);
    const linked = views.every((view) => `${view.window}` === `${views[0].window}`);
    find("#contest .small").textContent = `From the left: ${views.map((view) => sampled(view)).join("; ")}. ` +
      (linked ? "The panels zoom together." : "The panels have one scale, and each is centred on its cells.");
    const traces = views.flatMap((v, k) => raised(inPanel(k, dots([v], report.plane, size))));
    const layout = panels(titles, views.map((view) => view.window), { linked });
    return draw("contest", traces, { ...layout, uirevision: `slice ${chosen()}` });
  }
  return redraw;
}

function pathsSection() {
  const { start, positions, window: frame } = report.paths, stops = report.frames.length;
  const [x, y] = report.plane.map((d) => column(positions, d));
  find("#paths .small").textContent =
    `Showing ${sampled(start)}, coloured as they are at ${when(start)}.`;
  return () => {
    const ends = { ...dots([start], [], 6), type: "scatter", x: [], y: [] };
    const lines = new Map([[FADED, { x: [], y: [] }]]);
    for (let cell = 0; cell < start.positions.rows; cell++) {
      const colour = colouring.gene === null ? ends.marker.color[cell] : SOFT;
      if (!lines.has(colour)) lines.set(colour, { x: [], y: [] });
      for (const [name, values] of Object.entries({ x, y })) {
        lines.get(colour)[name].push(...values.subarray(cell * stops, (cell + 1) * stops), null);
        ends[name].push(values[(cell + 1) * stops - 1]);
      }
    }
    const traces = Array.from(lines, ([color, line]) => (
      { ...line, mode: "lines", line: { color, width: 1 }, opacity: 0.55, hoverinfo: "skip" }));
    return draw("paths", [...traces, ...raised(ends)], panels([""], [frame]));
  };
}

// A map of one quantity, with a bar of its colours.
function drawMap(section, view, ramp, revision) {
  const [x, y] = report.plane.map((d) => column(view.positions, d, MOST));
  const colorbar = { title: { text: ramp.name, side: "right" }, thickness: 12, len: 0.6, outlinewidth: 0 };
  const marker = { ...ramped(ramp, Array.from(column(view.values, 0, MOST))), size: dotSize(x.length, 330), colorbar };
  const trace = { type: FLAT, mode: "markers", x, y, marker, hovertemplate: "%{marker.color:.2f}<extra></extra>" };
  return draw(section, [trace], { ...panels([""], [view.window]), uirevision: revision });
}

function uncertaintySection() {
  const maps = report.uncertainty;
  if (!maps) return explainAbsence("uncertainty", "This run keeps no measured values. Fit again to map its uncertainty.");
  const chosen = menu("uncertainty", "Interval", maps.map((view) => view.between), redraw);
  const means = maps.map((view) => view.mean);
  find("#uncertainty select").selectedIndex = means.indexOf(Math.max(...means));
  function redraw() {
    const view = maps[chosen()];
    find("#uncertainty .small").textContent = `Showing ${sampled(view)} at ${when(view)}. ` +
      "The unit is the spread of the features among cells.";
    fillTable("uncertainty", ["Interval", "Mean", "Top tenth from"], maps.map((each) => element("tr",
      { className: each === view ? "ours" : "" }, ...cells(each.between, each.mean.toFixed(2), each.high.toFixed(2)))));
    return drawMap("uncertainty", view, UNCERTAINTY, view.label);
  }
  return redraw;
}

function growthSection() {
  if (!report.growth) return find("#growth").remove();
  const { maps, ramp } = report.growth;
  const chosen = menu("growth", "Interval", maps.map((view) => `${view.label} → ${view.until}`), redraw);
  function redraw() {
    const view = maps[chosen()];
    find("#growth .small").textContent = `Showing ${sampled(view)} at ${when(view)}. The table is from all cells.`;
    fillTable("growth", [report.legends[0]?.key ?? "", "Cells", "Mean factor"], view.rows.map(
      ([name, number, factor]) => element("tr", {}, ...cells(name, count(number), `× ${factor.toFixed(2)}`))));
    return drawMap("growth", view, ramp, view.label);
  }
  return redraw;
}

function alignmentSection() {
  const { alignment } = report;
  if (!alignment) return explainAbsence("alignment", "The slices were used as they lie (--align none).");
  const purpose = {
    keep: "Any overall turn and shift of the tissue is taken out before cells are matched, and put back in every prediction.",
    none: "The slices were used as they lie.",
  }[about.align] ?? "Each slice is brought into the frame of the first, where all predictions lie.";
  const pairs = alignment.pairs.map((k) => [alignment.slices[k], alignment.slices[k + 1]]);
  const chosen = menu("alignment", "Slices", pairs.map(([a, b]) => `${a.label} and ${b.label}`), redraw);
  function redraw() {
    const pair = pairs[chosen()], sides = ["before", "after"], link = alignment.links[chosen()];
    find("#alignment p").textContent = `${purpose} ${link.text}`;
    find("#alignment .swatches").replaceChildren(
      ...pair.map((slice, k) => element("span", {}, swatch(colours.pair[k]), when(slice))));
    find("#alignment .small").textContent = `To lie in the first slice's frame, ${when(pair[1])} is ` +
      `${pair[1].motion}. Showing up to ${count(Math.min(alignment.most, MOST))} cells of each, at random.`;
    const traces = sides.flatMap((side, panel) => pair.map((slice, k) => {
      const [x, y] = report.plane.map((d) => column(slice[side], d, MOST));
      const marker = { color: colours.pair[k], size: dotSize(x.length, 220), opacity: 0.6 };
      if (link.shared) marker.opacity = Array.from(column(link.shared[k], 0, MOST), (inside) => (inside ? 0.7 : 0.15));
      return inPanel(panel, { type: FLAT, mode: "markers", hoverinfo: "skip", x, y, marker });
    }));
    if (link.unwarped) {
      const [x, y] = report.plane.map((d) => {
        const ends = column(pair[1].after, d, link.unwarped.rows);
        return Array.from(column(link.unwarped, d)).flatMap((start, n) => [start, ends[n], null]);
      });
      traces.push(inPanel(1, { type: FLAT, mode: "lines", hoverinfo: "skip", x, y, line: { color: INK, width: 1 } }));
    }
    const layout = panels(["As given", "Aligned"], alignment.windows[chosen()], { linked: false });
    return draw("alignment", traces, { ...layout, uirevision: `pair ${chosen()}` });
  }
  return redraw;
}
