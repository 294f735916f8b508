// The heading, the colour key, and the first drawing of every section.

function fillHeading() {
  const list = (labels) => (labels.length > 8
    ? `${labels[0]} to ${labels.at(-1)} (${labels.length})` : labels.join(", ") || "none");
  const weights = about.lagrangian ?? `η ${figure(about.eta)}, λ ${figure(about.lam)}`;
  const facts = [
    [`Fitted, by ${about.time_key}`, list(about.fitted)],
    ["Held out", report.sweep ? "only during the sweep" : list(about.held_out)],
    ["Cells fitted", count(about.cells)],
    ["Method", `${about.method}${about.preset ? ` (preset ${about.preset})` : ""}, ${weights}`],
    ["Axis", about.axis],
    ["Alignment", about.align],
    ["Mass", about.growth ? "may grow and die" : "conserved"],
  ];
  document.title = `${report.name}: tpdate report`;
  find("#name").textContent = report.name;
  find("#facts").append(...facts.map(([name, value]) =>
    element("div", {}, element("dt", {}, name), element("dd", {}, value))));

  const few = (texts, most) => (texts.length > most
    ? [...texts.slice(0, most - 1), `And ${texts.length - most + 1} more remarks of this kind.`] : texts);
  find("#verdict").append(...few(report.verdict, 6).map(item));
  if (report.metrics[0]?.name === "discrepancy") {
    find("#verdict-note").append("Discrepancy is how far a guess lies from a held-out slice, in genes " +
      "and places together: lower is better. Coherence is how alike neighbouring cells are, " +
      "where 1 is as in the held-out slice. ",
    element("a", { href: "#scores" }, "All scores"));
  }
  const unfinished = report.solves.filter((solve) => solve.reason !== "converged");
  find("#warnings").append(...[
    ...few(about.notes, 6),
    ...few(unfinished.map((s) => `The plan ${s.pair} has not converged (${s.reason}). ${s.advice}`), 4),
    ...about.left_out.map((part) => `To keep the page small, the figures show ${part}.`),
    ...(WEBGL ? [] : ["This browser lacks WebGL, so the figures show fewer cells."]),
  ].map(item));
  find("#footer").textContent = `Written ${about.written} by tpdate-dist ${about.version}, from ` +
    `the fit ${about.fingerprint}. Figures by Plotly. This page loads nothing from any network.`;
}

function labelKey(redraw) {
  const { names, total } = report.legends[colouring.legend];
  const buttons = names.map((name, code) => element("button", {
    title: name,
    onclick() {
      colouring.only = colouring.only === code ? null : code;
      buttons.forEach((button, k) => button.setAttribute("aria-pressed", k === colouring.only));
      redraw();
    },
  }, swatch(ownColour(code)), name));
  find("#legend").replaceChildren(...buttons);
  find("#key-note").textContent = "A predicted cell keeps the label of the measured cell that it comes from. " +
    "Click a label to pick it out." +
    (total > colours.palette.length ? ` The ${colours.palette.length} commonest of ${count(total)} have colours.` : "") +
    (total > names.length ? ` ${count(names.length)} are listed.` : "");
}

function geneKey() {
  const { ramps, source, named } = report.genes, ramp = ramps[colouring.gene];
  const ends = [ramp.low, ramp.high].map((end) => element("span", {}, figure(Number(end.toPrecision(2)))));
  find("#legend").replaceChildren(
    element("div", { className: "ramp", style: `background: linear-gradient(to right, ${ramp.colours})` }),
    element("div", { className: "ends" }, ...ends));
  find("#key-note").textContent = ramp === UNCERTAINTY
    ? "How little the two neighbouring slices agree about a place. It is 0 in a measured slice."
    : "From the 1st to the 99th percentile. " +
    (["obsm", "features"].includes(source) ? "" : "Expression is rebuilt from principal components, in measured cells too. ") +
    (named ? "" : "For others, write the report with --genes.");
}

function fillKey(redraw) {
  const select = find("#colour"), labels = report.legends.length;
  const groups = [
    ["Labels", report.legends.map((legend) => legend.key)],
    [report.genes.source === "obsm" ? "Features" : "Genes",
      report.genes.ramps.filter((ramp) => ramp !== UNCERTAINTY).map((ramp) => ramp.name)],
    ["Prediction", UNCERTAINTY ? [UNCERTAINTY.name] : []],
  ];
  for (const [label, names] of groups.filter(([, names]) => names.length)) {
    select.append(element("optgroup", { label }, ...names.map((name) => new Option(name))));
  }
  const choose = () => {
    const k = select.selectedIndex, gene = k >= labels;
    Object.assign(colouring, { legend: gene ? null : k, gene: gene ? k - labels : null, only: null });
    return gene ? geneKey() : labelKey(redraw);
  };
  select.onchange = () => {
    choose();
    redraw();
  };
  choose();
}

// One figure at a time, so that the page answers in between.
async function drawAll(figures) {
  document.body.ariaBusy = "true";
  for (const redraw of figures.filter(Boolean)) {
    await redraw();
    await new Promise((resume) => setTimeout(resume));
  }
  document.body.ariaBusy = "false";
}

fillHeading();
const coloured = [tissueSection(), contestSection(), pathsSection(), solidSection()];
const others = [uncertaintySection(), growthSection(), alignmentSection(), flowsSection(),
  transitionsSection(), scoresSection(), sweepSection(), convergenceSection()];
fillKey(() => drawAll(coloured));
find("#contents").append(...Array.from(document.querySelectorAll("section"), (section) =>
  element("a", { href: `#${section.id}` }, section.dataset.short)));
drawAll([...coloured, ...others]);
