// Draws the density over the chosen pair of axes, from the states that pairs.py put in the page.
(() => {
  "use strict";
  const CELLS = 128, OFF = 255;
  const KERNELS = [0.8, 1.1, 1.6, 2.2, 3.1, 4.4, 6.2], OVERSMOOTHING = 1.2; // In cells, as in marginals.py.
  const DEPTH = 5; // In ε: as far as a few thousand draws resolve a landscape.
  const COLOURS = {
    density: [[255, 255, 255], [190, 214, 235], [104, 165, 210], [38, 108, 172], [8, 48, 107]],
    landscape: [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]],
  };
  const element = (id) => document.getElementById(id);
  const data = JSON.parse(element("draws").textContent);
  const [across, up, scale] = ["across", "up", "scale"].map(element);
  const canvases = [...element("pairs").querySelectorAll("canvas")];

  function histogram(x, y, set) {
    const [a, b] = [x, y].map((axis) => atob(axis.codes[set]));
    const shares = new Float64Array(CELLS * CELLS);
    for (let k = 0; k < a.length; k++) {
      const i = a.charCodeAt(k), j = b.charCodeAt(k);
      if (i !== OFF && j !== OFF) shares[(j >> 1) * CELLS + (i >> 1)] += 1 / a.length;
    }
    return { shares, count: a.length };
  }

  function kernel(width) {
    const reach = Math.ceil(3 * width);
    const weights = Array.from({ length: 2 * reach + 1 }, (_, k) => Math.exp(-0.5 * ((k - reach) / width) ** 2));
    const total = weights.reduce((sum, weight) => sum + weight);
    return weights.map((weight) => weight / total);
  }

  // Each pass smooths along the rows and transposes. An angle wraps round, and any other axis reflects.
  function smoothed(values, weights, axes) {
    const reach = weights.length >> 1;
    for (const axis of axes) {
      const result = new Float64Array(values.length);
      for (let cell = 0; cell < values.length; cell++) {
        if (!values[cell]) continue;
        const row = Math.floor(cell / CELLS);
        for (let k = -reach; k <= reach; k++) {
          let i = (cell % CELLS) + k;
          if (i < 0 || i >= CELLS) i = axis.periodic ? (i + CELLS) % CELLS : i < 0 ? -1 - i : 2 * CELLS - 1 - i;
          result[i * CELLS + row] += values[cell] * weights[k + reach];
        }
      }
      values = result;
    }
    return values;
  }

  // By leave-one-out cross-validation of the squared error.
  function bestKernel({ shares, count }, axes) {
    const errors = KERNELS.map(kernel).map((weights) =>
      smoothed(shares, weights, axes).reduce((sum, value, cell) => sum + value * (value - 2 * shares[cell]), 0)
      + (2 * Math.max(...weights) ** 2) / count);
    return kernel(OVERSMOOTHING * KERNELS[errors.indexOf(Math.min(...errors))]);
  }

  function colour(level) {
    const stops = COLOURS[scale.value], place = level * (stops.length - 1);
    const k = Math.min(Math.floor(place), stops.length - 2);
    return stops[k].map((value, channel) => value + (place - k) * (stops[k + 1][channel] - value));
  }

  function picture(values, peak) {
    const image = new ImageData(CELLS, CELLS), canvas = document.createElement("canvas");
    values.forEach((value, cell) => {
      const level = scale.value === "density" ? value / peak : Math.log(peak / value) / DEPTH;
      const pixel = (CELLS - 1 - Math.floor(cell / CELLS)) * CELLS + (cell % CELLS);
      if (level <= 1) image.data.set([...colour(level), 255], 4 * pixel);
    });
    canvas.width = canvas.height = CELLS;
    canvas.getContext("2d").putImageData(image, 0, 0);
    return canvas;
  }

  function paint(canvas, image, x, y) {
    const width = canvas.clientWidth, height = Math.round(0.9 * width), ratio = window.devicePixelRatio || 1;
    [canvas.width, canvas.height] = [width * ratio, height * ratio];
    const pen = canvas.getContext("2d");
    pen.scale(ratio, ratio);
    pen.font = "12px system-ui, sans-serif";
    const left = 28 + Math.max(0, ...y.ticks.map(([, text]) => pen.measureText(text).width));
    const right = width - 14, top = 30, bottom = height - 42;
    const at = (u, v) => [left + u * (right - left), bottom - v * (bottom - top)];
    const write = (text, align, ...place) => { pen.textAlign = align; pen.fillText(text, ...place); };
    pen.drawImage(image, left, top, right - left, bottom - top);
    pen.fillStyle = pen.strokeStyle = "#5b6875";
    pen.textBaseline = "middle";
    pen.strokeRect(left, top, right - left, bottom - top);
    for (const [u, text] of x.ticks) {
      pen.fillRect(at(u, 0)[0], bottom, 1, 4);
      write(text, "center", at(u, 0)[0], bottom + 14);
    }
    for (const [v, text] of y.ticks) {
      pen.fillRect(left - 4, at(0, v)[1], 4, 1);
      write(text, "right", left - 7, at(0, v)[1]);
    }
    const [lowest, highest] = scale.value === "density" ? ["density: 0", "peak"] : ["−ε log p: 0", `${DEPTH}ε`];
    write(lowest, "right", right - 140, 14);
    write(highest, "left", right - 30, 14);
    pen.fillStyle = "#1c2630";
    write(x.name, "center", (left + right) / 2, height - 9, right - left);
    pen.rotate(-Math.PI / 2);
    write(y.name, "center", -(top + bottom) / 2, 9, bottom - top);
    pen.rotate(Math.PI / 2);
    for (let k = 0; k < 100; k++) {
      pen.fillStyle = `rgb(${colour(k / 99).map(Math.round)})`;
      pen.fillRect(right - 135 + k, 9, 1.5, 10);
    }
    markWells(pen, at, x, y);
    canvas.setAttribute("aria-label", `${scale.value} over ${x.name} and ${y.name}`);
  }

  // A well's first point is its bottom, and the others are its orbit, which is dotted so that it may cross a seam.
  // Wells that lie close together share one label.
  function markWells(pen, at, x, y) {
    const labels = [];
    data.kinds.forEach((kind, well) => {
      x.wells[well].forEach((u, k) => {
        const v = y.wells[well][k];
        if (Math.min(u, v) < -0.02 || Math.max(u, v) > 1.02 || (k && kind === "point")) return;
        const [a, b] = at(u, v);
        pen.fillStyle = "#d1495b";
        pen.beginPath();
        pen.arc(a, b, k ? 0.9 : 3.5, 0, 2 * Math.PI);
        pen.fill();
        if (k) return;
        const near = labels.find((label) => Math.abs(label.a - a) < 36 && Math.abs(label.b - b) < 14);
        if (near) near.text += `, ${well}`;
        else labels.push({ a, b, text: `${well}`, side: u > 0.85 ? -1 : 1 });
      });
    });
    [pen.strokeStyle, pen.fillStyle, pen.lineWidth] = ["white", "#1c2630", 3];
    for (const { a, b, text, side } of labels) {
      pen.textAlign = side > 0 ? "left" : "right";
      pen.strokeText(text, a + 5 * side, b - 8);
      pen.fillText(text, a + 5 * side, b - 8);
    }
  }

  function draw() {
    const axes = [across, up].map((select) => data.axes[select.selectedIndex]);
    const counted = canvases.map((_, set) => histogram(...axes, set));
    const weights = bestKernel(counted[0], axes);
    const densities = counted.map(({ shares }) => smoothed(shares, weights, axes));
    const peak = Math.max(...densities.map((values) => values.reduce((a, b) => Math.max(a, b))));
    canvases.forEach((canvas, set) => paint(canvas, picture(densities[set], peak), ...axes));
  }

  [across.selectedIndex, up.selectedIndex] = data.first;
  for (const select of [across, up, scale]) select.addEventListener("change", draw);
  element("swap").addEventListener("click", () => {
    [across.selectedIndex, up.selectedIndex] = [up.selectedIndex, across.selectedIndex];
    draw();
  });
  window.addEventListener("resize", draw);
  draw();
})();
