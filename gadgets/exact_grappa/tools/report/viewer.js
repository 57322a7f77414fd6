"use strict";
// Draws the report's pictures in the browser: the views of each series, the histogram of g and the
// sampling mask. page.py embeds this script in the page, and viewer_data.py makes its data.
//
// A volume's axes 0, 1 and 2 run to the patient's left, back and head. Axis 0 is stored fastest.
// "Packed" text is an array of bytes that `unpack` restores.

/**
 * @typedef {Object} Series  The image or one kind of map. All volumes share its colour bar.
 * @property {string} name  Such as "image" or "gfactor".
 * @property {string} title  The heading of its row.
 * @property {number[][]} palette  The red, green and blue of each of the 256 levels.
 * @property {number} low  The value at level 0.
 * @property {number} high  The value at level 255.
 */

/**
 * @typedef {Object} Volume
 * @property {{name: string, indices: number[], mm: number}[]} axes  For each axis: the scan's own
 *   name for it (x, y or z), the scan's index of each pictured voxel, and the field of view.
 * @property {?number} sliceAxis  The axis along which 2D slices are stacked, if there are several.
 * @property {boolean} oriented  Whether the scan says how it lies in the patient.
 * @property {boolean} thinned  Whether the pictures skip voxels.
 * @property {string} inside  Packed: 1 for a voxel of the object, and 0 for air.
 * @property {Object<string, string>} levels  Packed: the level of each voxel, by the series' name.
 * @property {?{counts: number[], mean: number, percentile95: number}} histogram  Of g in the
 *   object. Its bins span the colour bar of g.
 * @property {?{width: number, height: number, states: string}} mask  The (kz, ky) lines. `states`
 *   is packed, and holds indices into LINE_STATES.
 */

/**
 * @typedef {Object} Picture  One series of one volume, unpacked.
 * @property {Volume} volume
 * @property {Series} series
 * @property {Uint8Array} levels
 * @property {Uint8Array} inside
 */

/** @type {{series: Series[], volumes: Volume[]}} */
const report = JSON.parse(document.getElementById("data").textContent);

const viewer = document.getElementById("viewer");
const histogramSvg = document.getElementById("histogram");
const maskFigure = document.getElementById("mask");
const volumeChoice = document.getElementById("volume");
const hideAirOption = document.getElementById("masked");
const crosshairOption = document.getElementById("crosshair");
const montageOption = document.getElementById("montage");

// `normal`, `across` and `down` are the volume's axes through, along and down the screen.
// `left` and `top` name the sides of the patient at those edges: right, anterior or head.
const VIEWS = [
  { title: "Axial", normal: 2, across: 0, down: 1, left: "R", top: "A" },
  { title: "Coronal", normal: 1, across: 0, down: 2, left: "R", top: "H" },
  { title: "Sagittal", normal: 0, across: 1, down: 2, left: "A", top: "H" },
];
const HEAD_AXIS = 2;
const LINE_STATES = [
  { label: "not covered", colour: "#ffffff" },
  { label: "filled in", colour: "#c9d3e3" },
  { label: "acquired", colour: "#1c2330" },
];
const TOP_LEVEL = 255;
// Where a colour bar is labelled, as fractions of its range.
const TICKS = [0, 0.25, 0.5, 0.75, 1];
// The histogram's plotting area, within the viewBox of 320 x 180 that page.html gives it.
const PLOT = { left: 16, width: 288, baseline: 160, height: 128 };
// In pixels: the width of the page's side column, and the height of a 2D scan's one row of lines.
const MASK_WIDTH = 320;
const MASK_HEIGHT_2D = 48;

// The size of the volume on show, and the voxel under the crosshair, both by axis.
let size = [];
let cursor = [];
// Each of these functions redraws one element, after the cursor or an option has changed.
let painters = [];

// ---- Helpers ----

function clamp(value, lowest, highest) {
  return Math.max(lowest, Math.min(highest, value));
}

/** Round to three significant digits, with an exponent only for very small or large values. */
function rounded(value) {
  const isModerate = value === 0 || (value >= 0.01 && value < 1e6);
  return isModerate ? Number(value.toPrecision(3)) : value.toExponential(2);
}

/** Return the value at a fraction of a series' colour bar. */
function valueAt(series, fraction) {
  return series.low + fraction * (series.high - series.low);
}

/** Return where the voxel at a position, given by axis, lies in an unpacked array. */
function flatIndex(position) {
  return position[0] + size[0] * (position[1] + size[1] * position[2]);
}

/** Turn an index along a view's `down` axis into a row of pixels, or back. The head is on top. */
function upright(view, index) {
  return view.down === HEAD_AXIS ? size[HEAD_AXIS] - 1 - index : index;
}

function addElement(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

/** Undo `packed` of pixels.py: decode base64, inflate, and add up the differences modulo 256. */
async function unpack(text) {
  const deflated = Uint8Array.from(atob(text), character => character.charCodeAt(0));
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  for (let index = 1; index < bytes.length; index++) bytes[index] += bytes[index - 1];
  return bytes;
}

function paint() {
  viewer.classList.toggle("plain", !crosshairOption.checked);
  painters.forEach(painter => painter());
}

// ---- The views ----

/** Add the slider that moves the cursor through a view's planes. */
function addSlider(row, view, volume) {
  const axis = volume.axes[view.normal];
  const label = addElement(row, "label");
  const caption = addElement(label, "span");
  const slider = addElement(label, "input", { type: "range", min: 0, max: size[view.normal] - 1 });
  slider.oninput = () => {
    cursor[view.normal] = slider.valueAsNumber;
    paint();
  };
  painters.push(() => {
    slider.value = cursor[view.normal];
    const place = `${axis.name} = ${axis.indices[cursor[view.normal]]}`;
    caption.textContent = volume.oriented ? `${view.title}, ${place}` : place;
  });
}

/** Add a frame with the field of view's proportions. A tile's box fits it; any other is square. */
function addFrame(box, view, volume, isTile) {
  const frame = addElement(box, "div", { className: "frame" });
  const widthMm = volume.axes[view.across].mm;
  const heightMm = volume.axes[view.down].mm;
  const boxAspect = isTile ? widthMm / heightMm : 1;
  box.style.aspectRatio = boxAspect;
  frame.style.width = `${100 * Math.min(1, widthMm / heightMm / boxAspect)}%`;
  frame.style.height = `${100 * Math.min(1, boxAspect * heightMm / widthMm)}%`;
  return frame;
}

/** Label the patient's sides, in a montage only on the first tile, and each tile's slice. */
function addLabels(box, view, volume, tileSlice) {
  if (volume.oriented && (tileSlice === null || tileSlice === 0)) {
    addElement(box, "b", { className: "top", textContent: view.top });
    addElement(box, "b", { className: "left", textContent: view.left });
  }
  if (tileSlice !== null) {
    const scanIndex = volume.axes[view.normal].indices[tileSlice];
    addElement(box, "b", { className: "slice", textContent: `z = ${scanIndex}` });
  }
}

/** Move the cursor to the voxel that is clicked or dragged over in a frame. */
function followPointer(frame, view, tileSlice) {
  const pixelAt = (fraction, count) => clamp(Math.floor(fraction * count), 0, count - 1);
  frame.onpointerdown = frame.onpointermove = event => {
    const isMainButtonDown = event.buttons === 1;
    if (!isMainButtonDown) return;
    const bounds = frame.getBoundingClientRect();
    const column = pixelAt((event.clientX - bounds.left) / bounds.width, size[view.across]);
    const row = pixelAt((event.clientY - bounds.top) / bounds.height, size[view.down]);
    if (tileSlice !== null) cursor[view.normal] = tileSlice;
    cursor[view.across] = column;
    cursor[view.down] = upright(view, row);
    paint();
  };
}

/** Draw one plane of a picture on a canvas that has a pixel for each voxel. */
function drawPlane(canvas, view, { series, levels, inside }, plane) {
  const { width, height } = canvas;
  const context = canvas.getContext("2d");
  const image = context.createImageData(width, height);
  const hideAir = hideAirOption.checked && series.name !== "image";
  const position = [0, 0, 0];
  position[view.normal] = plane;
  for (let row = 0; row < height; row++) {
    position[view.down] = upright(view, row);
    for (let column = 0; column < width; column++) {
      position[view.across] = column;
      const voxel = flatIndex(position);
      if (hideAir && !inside[voxel]) continue; // The pixel stays transparent.
      const rgbaStart = 4 * (row * width + column);
      image.data.set(series.palette[levels[voxel]], rgbaStart);
      image.data[rgbaStart + 3] = 255;
    }
  }
  context.putImageData(image, 0, 0);
}

/**
 * Add one view of a picture, with its crosshair.
 * A tile of a montage always shows the slice `tileSlice`. Any other view follows the cursor.
 */
function addView(parent, view, picture, tileSlice = null) {
  const width = size[view.across];
  const height = size[view.down];
  const box = addElement(parent, "div", { className: "view" });
  const frame = addFrame(box, view, picture.volume, tileSlice !== null);
  const canvas = addElement(frame, "canvas", { width, height });
  const horizontalLine = addElement(frame, "i", { className: "across" });
  const verticalLine = addElement(frame, "i", { className: "down" });
  addLabels(box, view, picture.volume, tileSlice);
  followPointer(frame, view, tileSlice);
  painters.push(() => {
    const plane = tileSlice ?? cursor[view.normal];
    drawPlane(canvas, view, picture, plane);
    horizontalLine.hidden = verticalLine.hidden = plane !== cursor[view.normal];
    horizontalLine.style.top = `${100 * (upright(view, cursor[view.down]) + 0.5) / height}%`;
    verticalLine.style.left = `${100 * (cursor[view.across] + 0.5) / width}%`;
  });
}

/** Add a tile for each slice, in a grid about twice as wide as it is high, with even rows. */
function addMontage(parent, view, picture) {
  const tiles = addElement(parent, "div", { className: "tiles" });
  const sliceCount = size[view.normal];
  const mostColumns = Math.max(5, Math.ceil(Math.sqrt(2 * sliceCount)));
  const rowCount = Math.ceil(sliceCount / mostColumns);
  tiles.style.setProperty("--columns", Math.max(3, Math.ceil(sliceCount / rowCount)));
  for (let slice = 0; slice < sliceCount; slice++) addView(tiles, view, picture, slice);
}

function addColourBar(row, series) {
  const bar = addElement(row, "div", { className: "bar" });
  const highestFirst = [...series.palette].reverse();
  const rgba = Uint8ClampedArray.from(highestFirst.flatMap(colour => [...colour, 255]));
  const canvas = addElement(bar, "canvas", { width: 1, height: series.palette.length });
  canvas.getContext("2d").putImageData(new ImageData(rgba, 1), 0, 0);
  const labels = addElement(bar, "div");
  for (const fraction of [...TICKS].reverse()) {
    addElement(labels, "span", { textContent: rounded(valueAt(series, fraction)) });
  }
}

/** Describe the value that a level stands for. An end of the colour bar also takes all beyond. */
function describeLevel(series, level) {
  const value = rounded(valueAt(series, level / TOP_LEVEL));
  if (level === TOP_LEVEL) return `≥ ${value}`;
  if (level === 0 && series.low > 0) return `≤ ${value}`;
  return `≈ ${value}`;
}

/** Add the row of one series: a heading with the value at the cursor, views and a colour bar. */
function addSeriesRow(picture, views, isMontage) {
  const { series, levels } = picture;
  const row = addElement(viewer, "div", { className: "row", id: series.name });
  const heading = addElement(row, "h2", { textContent: series.title });
  const cursorValue = addElement(heading, "output");
  for (const view of views) {
    if (isMontage) addMontage(row, view, picture);
    else addView(row, view, picture);
  }
  addColourBar(row, series);
  painters.push(() => {
    cursorValue.textContent = describeLevel(series, levels[flatIndex(cursor)]);
  });
}

/** Return the views worth showing. One that is a single voxel thick is left out, unless all are. */
function chooseViews(volume, isMontage) {
  if (isMontage) return VIEWS.filter(view => view.normal === volume.sliceAxis);
  const planes = VIEWS.filter(view => size[view.across] > 1 && size[view.down] > 1);
  return planes.length > 0 ? planes : VIEWS;
}

/** Replace the sliders and the views with those of a volume. `paint` then fills them. */
function buildViewer(volume, pictures) {
  const isMultislice = volume.sliceAxis !== null;
  const isMontage = isMultislice && montageOption.checked;
  const views = chooseViews(volume, isMontage);
  montageOption.parentNode.hidden = !isMultislice;
  painters = [];
  viewer.replaceChildren();
  if (isMontage) viewer.className = "montage";
  else viewer.className = views.length === 1 ? "flat" : "";
  viewer.style.setProperty("--views", views.length);
  const sliders = addElement(viewer, "div", { className: "row sliders" });
  for (const view of views) addSlider(sliders, view, volume);
  for (const picture of pictures) addSeriesRow(picture, views, isMontage);
}

// ---- The side column ----

function addHistogramShape(tag, attributes, text = "") {
  const shape = histogramSvg.appendChild(document.createElementNS(histogramSvg.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  shape.textContent = text;
}

/** Draw the histogram of g in the colours of its map, and mark the mean and 95th percentile. */
function drawHistogram({ counts, mean, percentile95 }) {
  const gfactor = report.series.find(series => series.name === "gfactor");
  const xAt = fraction => PLOT.left + PLOT.width * clamp(fraction, 0, 1);
  const largestCount = Math.max(...counts);
  const barGap = 0.6;
  histogramSvg.replaceChildren();

  counts.forEach((count, bin) => {
    const height = PLOT.height * count / largestCount;
    const middleLevel = Math.floor(gfactor.palette.length * (bin + 0.5) / counts.length);
    addHistogramShape("rect", {
      x: xAt(bin / counts.length),
      y: PLOT.baseline - height,
      width: PLOT.width / counts.length - barGap,
      height,
      fill: `rgb(${gfactor.palette[middleLevel]})`,
    });
  });
  for (const fraction of TICKS) {
    const label = rounded(valueAt(gfactor, fraction));
    addHistogramShape("text", { x: xAt(fraction), y: PLOT.baseline + 14 }, label);
  }
  const markers = [
    { name: "mean", value: mean, y: 10 },
    { name: "95 %", value: percentile95, y: 24 },
  ];
  for (const { name, value, y } of markers) {
    const x = xAt((value - gfactor.low) / (gfactor.high - gfactor.low));
    const labelX = clamp(x, 30, 290); // A centred label would be cut off nearer to an edge.
    addHistogramShape("line", { x1: x, x2: x, y1: y + 3, y2: PLOT.baseline });
    addHistogramShape("text", { x: labelX, y }, `${name} ${value.toFixed(2)}`);
  }
}

/** Draw the sampling mask, with ky across and kz up. */
function drawMask({ width, height }, states) {
  // Each line gets a whole number of pixels, or a lattice would show false stripes.
  const cellWidth = Math.max(1, Math.floor(MASK_WIDTH / Math.max(width, height)));
  const cellHeight = height > 1 ? cellWidth : MASK_HEIGHT_2D;
  const canvas = maskFigure.querySelector("canvas");
  canvas.width = width * cellWidth;
  canvas.height = height * cellHeight;
  const context = canvas.getContext("2d");
  states.forEach((state, line) => {
    const ky = line % width;
    const kz = Math.floor(line / width);
    context.fillStyle = LINE_STATES[state].colour;
    context.fillRect(ky * cellWidth, (height - 1 - kz) * cellHeight, cellWidth, cellHeight);
  });
}

/** Give the mask's size, and count its lines of each state, the acquired ones first. */
function writeMaskLegend({ width, height }, states) {
  const caption = maskFigure.querySelector("figcaption");
  caption.replaceChildren();
  const extent = height > 1 ? `${width} ky across, ${height} kz up` : `${width} ky across`;
  addElement(caption, "div", { textContent: extent });
  for (let state = LINE_STATES.length - 1; state >= 0; state--) {
    const count = states.filter(lineState => lineState === state).length;
    if (count === 0) continue;
    const entry = addElement(caption, "span");
    addElement(entry, "i").style.background = LINE_STATES[state].colour;
    entry.append(`${count} ${LINE_STATES[state].label}`);
    caption.append(" ");
  }
}

// ---- The whole page ----

/** Return a Picture for each series of a volume. */
async function unpackPictures(volume) {
  const inside = await unpack(volume.inside);
  return Promise.all(
    report.series.map(async series => {
      const levels = await unpack(volume.levels[series.name]);
      return { volume, series, levels, inside };
    })
  );
}

/** Show the volume that is chosen in the list. The cursor stays, unless the size changes. */
async function showVolume() {
  const chosenIndex = volumeChoice.selectedIndex;
  const volume = report.volumes[chosenIndex];
  const pictures = await unpackPictures(volume);
  const lineStates = volume.mask ? await unpack(volume.mask.states) : null;
  // The reader may have chosen another volume in the meantime, which a later call will show.
  if (chosenIndex !== volumeChoice.selectedIndex) return;

  const newSize = volume.axes.map(axis => axis.indices.length);
  if (newSize.some((length, axis) => length !== size[axis])) {
    cursor = newSize.map(length => Math.floor(length / 2));
  }
  size = newSize;
  buildViewer(volume, pictures);
  if (volume.histogram) drawHistogram(volume.histogram);
  maskFigure.hidden = !volume.mask;
  if (volume.mask) {
    drawMask(volume.mask, lineStates);
    writeMaskLegend(volume.mask, lineStates);
  }
  paint();
  viewer.dataset.volume = chosenIndex; // Says which volume is drawn, so that a test can wait.
}

async function start() {
  volumeChoice.onchange = montageOption.onchange = showVolume;
  hideAirOption.onchange = crosshairOption.onchange = paint;
  // A frame whose document is open holds back the page's load event. So a screenshot or a print
  // waits for the pictures.
  const loadBlocker = addElement(document.body, "iframe", { hidden: true });
  loadBlocker.contentDocument.open();
  try {
    await showVolume();
  } catch (error) {
    const textContent = `This browser cannot draw the pictures: ${error}`;
    addElement(viewer, "p", { className: "warning", textContent });
  } finally {
    loadBlocker.contentDocument.close();
    loadBlocker.remove();
  }
}

start();
