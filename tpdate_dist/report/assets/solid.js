// The tissue in three dimensions. A depth series is to scale, and has a plane that cuts it.

const SOLID_CELLS = 22000;
const CUT_CELLS = 2500;

const dot = (a, b) => a.reduce((sum, value, d) => sum + value * b[d], 0);
const unit = (a) => a.map((value) => value / Math.hypot(...a));
const across = (a, b) => a.map((value, d) => value - dot(a, b) * b[d]);
const wall = (title, range) => (
  { title: { text: plain(title) }, range, gridcolor: LINE, nticks: 5, zeroline: false, showspikes: false });

// The range of coordinate d over all frames.
function extent(d) {
  const ends = report.frames.flatMap((view) => view.window[d]);
  return [Math.min(...ends), Math.max(...ends)];
}

// `box` has the range of each of the `names`. Without a third, the height is not to scale.
function drawSolid(cells, names, box, ...more) {
  const widths = box.map(([low, high]) => high - low);
  const [x, y, z = 0.9] = widths.map((width) => width / Math.max(...widths));
  const camera = { eye: { x: 1.2, y: -1.45, z: 0.95 }, center: { x: 0, y: 0, z: -0.15 } };
  const scene = { aspectmode: "manual", aspectratio: { x, y, z }, camera };
  names.forEach((name, d) => (scene[`${"xyz"[d]}axis`] = wall(name, box[d] && [...box[d]])));
  return draw("solid", [...raised({ ...cells, type: "scatter3d" }), ...more],
    { scene, margin: { l: 0, r: 0, t: 0, b: 0 }, uirevision: `${box}` });
}

// The first `most` cells of every frame, each at the height(frame, k) of the k-th.
const stacked = (most, size, height) => ({ ...dots(report.frames, report.plane, size, most),
  z: report.frames.flatMap((view, frame) => range(shown(view, most)).map((k) => height(frame, k))) });

function solidSection() {
  if (!WEBGL) return explainAbsence("solid", "This figure needs WebGL, which this browser lacks.");
  const { frames, axes } = report;
  if (about.depth_scale !== null) return depthSection();
  if (axes.length === 3) {
    find("#solid p").textContent = "The tissue with all three coordinates. Drag to turn it.";
    return slider("solid", (view) => {
      find("#solid .small").textContent = `Showing ${sampled(view)}.`;
      return drawSolid(dots([view], [0, 1, 2], 2.5), axes, range(3).map(extent));
    });
  }
  const most = Math.floor(SOLID_CELLS / frames.length);
  find("#solid p").textContent = "The measured and predicted slices, stacked in order. Drag to " +
    `turn the stack${report.legends.length ? ", and pick out a label to follow it through" : ""}.`;
  find("#solid .small").textContent = `Showing up to ${count(shown(frames[0], most))} cells of ` +
    `each of ${frames.length} slices, at random. The height is not to scale.`;
  return () => drawSolid(stacked(most, 1.6, (frame) => frames[frame].time), [...axes, about.time_key], range(2).map(extent));
}

// The plane at an angle `tilt` to the slices, at the share `position` of its way through the box.
// Its `axes` are those of `tpdate section`: of x, y and z, the two that lie most in it.
function planeIn(box, position, tilt, turn) {
  const [up, around] = [tilt, turn].map((degrees) => (degrees * Math.PI) / 180);
  const normal = [Math.sin(up) * Math.cos(around), Math.sin(up) * Math.sin(around), Math.cos(up)]
    .map((value) => Number(value.toFixed(6)));
  const depth = dot(normal.map(Math.abs), box.map(([low, high]) => high - low));
  const point = box.map(([low, high], d) => (low + high) / 2 + (position - 0.5) * depth * normal[d]);
  const steepest = normal.map(Math.abs).indexOf(Math.max(...normal.map(Math.abs)));
  const names = range(3).filter((d) => d !== steepest);
  const [first, second] = names.map((d) => across(range(3).map((k) => Number(k === d)), normal));
  const distance = (place) => dot(place, normal) - dot(point, normal);
  return { point, normal, distance, names, axes: [unit(first), unit(across(second, unit(first)))] };
}

// The corners of the polygon in which the plane meets the box, in order around it.
function outline(box, plane) {
  const corner = (k) => box.map((ends, d) => ends[(k >> d) & 1]);
  const edges = range(8).flatMap((k) => [1, 2, 4].filter((bit) => !(k & bit)).map((bit) => [k, k | bit].map(corner)));
  const points = edges.flatMap(([a, b]) => {
    const share = plane.distance(a) / (plane.distance(a) - plane.distance(b));
    return share >= 0 && share <= 1 ? [a.map((value, d) => value + share * (b[d] - value))] : [];
  });
  const middle = plane.axes.map((axis) => points.reduce((sum, p) => sum + dot(p, axis), 0) / points.length);
  const angle = (p) => Math.atan2(...plane.axes.map((axis, k) => dot(p, axis) - middle[k]));
  return points.sort((a, b) => angle(a) - angle(b));
}

// The cells of `all` that lie nearest to the plane, in its own axes.
function drawCut(all, plane, corners, thickness, titles) {
  const places = all.x.map((x, k) => [x, all.y[k], all.z[k]]);
  const near = range(places.length).filter((k) => Math.abs(plane.distance(places[k])) <= thickness / 2);
  const pick = (values) => values && near.map((k) => values[k]);
  const [x, y] = plane.axes.map((direction) => near.map((k) => dot(places[k], direction)));
  const [xaxis, yaxis] = plane.axes.map((direction, k) => {
    const ends = corners.map((p) => dot(p, direction));
    const title = Math.max(...direction) > 0.9999 ? titles[plane.names[k]] : `in the plane, toward ${titles[plane.names[k]]}`;
    return axis(title, { range: [Math.min(...ends), Math.max(...ends)], showgrid: false, mirror: true, constrain: "domain" });
  });
  const marker = { ...all.marker, color: pick(all.marker.color) };
  find("#cut .small").textContent = `In the plane: the ${count(near.length)} sampled cells within ` +
    `${figure(Number((thickness / 2).toPrecision(2)))} of it. This is a preview.`;
  return draw("cut", raised({ ...all, x, y, z: undefined, text: pick(all.text), marker }), { xaxis,
    yaxis: { ...yaxis, scaleanchor: "x" }, margin: { l: 65, r: 10, t: 28, b: 45 }, uirevision: `${corners}` });
}

function depthSection() {
  const { frames } = report, most = Math.floor(SOLID_CELLS / frames.length);
  const titles = [...report.plane.map((d) => report.axes[d]), "z"];
  let waiting = false;
  const later = () => {
    if (waiting) return;
    waiting = true;
    requestAnimationFrame(() => {
      waiting = false;
      redraw();
    });
  };
  const control = (title, name, properties) => {
    const input = element("input", { name, type: "range", ...properties, oninput: later });
    find("#solid .choice").append(element("label", {}, title, input));
    return () => input.valueAsNumber;
  };
  const position = control("Move", "position", { min: 0.01, max: 0.99, step: 0.01, value: 0.5 });
  const tilt = control("Tilt", "tilt", { min: 0, max: 90, value: 90 });
  const turn = control("Turn", "turn", { min: 0, max: 180, value: 0 });
  const given = control(`z = ${about.time_key} ×`, "scale", { type: "number", min: 0, step: "any", value: about.depth_scale });
  find("#solid p").textContent = "The measured and predicted sections, to scale. Drag to turn them, " +
    "and use the sliders to move and tilt the plane, whose cells are shown below.";
  find("#solid .small").textContent = `Showing up to ${count(shown(frames[0], most))} cells of each of ` +
    `${frames.length} sections, at random. The input does not give its units, so the factor from ` +
    `${about.time_key} to z is a guess from the cells' spacing: 1000 is for mm against µm. Correct it if it is wrong.`;
  find("#cut").hidden = false;

  // A frame stands for the depths halfway to its neighbours, so its cells are spread over those.
  const halfway = (frame, side) => (frames[frame].time + (frames[frame + side] ?? frames[frame]).time) / 2;
  const spread = (frame, k) => halfway(frame, -1) + ((k * 0.618034) % 1) * (halfway(frame, 1) - halfway(frame, -1));

  async function redraw() {
    const scale = given() > 0 ? given() : about.depth_scale;
    const box = [...report.plane.map(extent), [frames[0], frames.at(-1)].map((view) => scale * view.time)];
    // The plane stands out above and below, or the cells would hide it.
    const margin = 0.12 * (box[0][1] - box[0][0]), room = [box[0], box[1], [box[2][0] - margin, box[2][1] + margin]];
    const plane = planeIn(box, position(), tilt(), turn()), corners = outline(room, plane);
    const [x, y, z] = range(3).map((d) => corners.map((p) => p[d])), fan = range(corners.length - 2);
    const sheet = { type: "mesh3d", x, y, z, i: fan.map(() => 0), j: fan.map((k) => k + 1), k: fan.map((k) => k + 2),
      color: ACCENT, opacity: 0.35, hoverinfo: "skip", lighting: { ambient: 1, diffuse: 0, specular: 0 } };
    const rim = { type: "scatter3d", mode: "lines", x: [...x, x[0]], y: [...y, y[0]], z: [...z, z[0]],
      line: { color: INK, width: 4 }, hoverinfo: "skip" };
    const all = stacked(Infinity, 4, (frame, k) => scale * spread(frame, k));
    // So thick that an upright plane has enough cells, and no thicker than two frames.
    const thickness = Math.min(((box[0][1] - box[0][0]) * CUT_CELLS) / all.x.length, (box[2][1] - box[2][0]) / (frames.length - 1) * 2);
    const words = (values) => values.map((value) => Number(value.toPrecision(6))).join(" ");
    find("#cut code").textContent = `tpdate section RUN --point ${words(plane.point)} --normal ` +
      `${words(plane.normal)} --depth-scale ${scale} --thickness T --counts --out section.h5ad`;
    await drawSolid(stacked(most, 1.6, (frame, k) => scale * spread(frame, k)), titles, room, sheet, rim);
    return drawCut(all, plane, outline(box, plane), thickness, titles);
  }
  return redraw;
}
