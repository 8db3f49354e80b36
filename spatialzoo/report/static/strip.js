// Lanes of colour along a road, a tunnel or time, and under them the profile of one lane.
// A map would zoom across the lanes as well as along them, so this draws its own canvas.
"use strict";
function stripPanel(canvas, laneBox, zoomButtons, view) {
  const strip = { ...view.data.strip };
  const count = view.data.labels.length;
  const context = canvas.getContext("2d");
  const [PROFILE, GAP, AXIS, RIGHT, DAY] = [210, 14, 44, 14, 864e5];
  const laneHeight = Math.max(3, Math.min(30, 420 / strip.lanes.length));
  const top = laneHeight * strip.lanes.length + GAP;
  const bottom = top + PROFILE;
  const FONT = "12px system-ui, sans-serif";
  let [places, whole, range, left, width, chosen, dragged] = [[], null, null, 0, 0, null, null];

  function arrange() {
    if (strip.byRank) {
      const means = view.values("mean");
      const order = [...view.order()].sort((a, b) => means[b] - means[a]);
      strip.x = Array(count).fill(null);
      order.forEach((k, rank) => (strip.x[k] = rank + 1));
      [strip.start, strip.end] = [-0.5, 0.5].map((half) => strip.x.map((x) => x + half));
      strip.lane = Array(count).fill(0);
    }
    places = [...strip.x.keys()].filter((k) => strip.x[k] !== null).sort((a, b) => strip.x[a] - strip.x[b]);
    whole = places.reduce(([a, b], k) => [Math.min(a, strip.start[k]), Math.max(b, strip.end[k])], [Infinity, -Infinity]);
  }

  arrange();
  let lane = strip.lane[view.order()[0]];
  range = whole;
  const toX = (x) => left + ((x - range[0]) / (range[1] - range[0])) * width;
  const fromX = (pixel) => range[0] + ((pixel - left) / width) * (range[1] - range[0]);
  const plain = (x) => String(Number(x.toPrecision(12))).replace("-", "−");

  function ticks([low, high], most, least = 0) {
    const power = 10 ** Math.floor(Math.log10((high - low) / most));
    const step = Math.max(least, [1, 2, 5, 10].map((k) => k * power).find((x) => (high - low) / x <= most));
    const first = Math.ceil(low / step);
    return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
  }

  function axisTicks() {
    const most = Math.max(2, Math.floor(width / 90));
    if (!strip.dates) return ticks(range, most, Number(places.every((k) => strip.x[k] % 1 === 0))).map((x) => [x, plain(x)]);
    if (range[1] - range[0] > 1100) {
      const years = ticks(range.map((x) => 1970 + x / 365.2425), most, 1);
      return years.map((year) => [Date.UTC(year, 0) / DAY, String(year)]);
    }
    const days = ticks(range, most);
    const [from, to] = days.every((x) => x % 1 === 0) ? [0, 10] : [5, 16];
    return days.map((x) => [x, new Date(x * DAY).toISOString().slice(from, to).replace("T", " ")]);
  }

  function line(points, colour, thickness = 1, dashes = []) {
    context.beginPath();
    for (const [x, y, isStart] of points) context[isStart ? "moveTo" : "lineTo"](x, y);
    Object.assign(context, { strokeStyle: colour, lineWidth: thickness });
    context.setLineDash(dashes);
    context.stroke();
  }

  function write(text, x, y, textAlign, room) {
    Object.assign(context, { fillStyle: "#1b1f23", textAlign, textBaseline: "middle" });
    context.fillText(text, x, y, room);
  }

  function box(k, y, height, colour) {
    const start = Math.round(toX(strip.start[k]));
    context.fillStyle = colour;
    context.fillRect(start, y, Math.max(Math.round(toX(strip.end[k])) - start, 1), height);
  }

  function drawProfile(shown, toY) {
    const [mean, lower, upper, observed] = ["mean", "lower", "upper", "observed"].map(view.values);
    const own = shown.filter((k) => strip.lane[k] === lane && mean[k] !== null);
    for (const k of own) box(k, toY(upper[k]), toY(lower[k]) - toY(upper[k]), "#c7e0ee");
    const size = own.length < 300 ? 2 : 1;
    for (const k of own.filter((each) => observed[each] !== null)) {
      const [x, y] = [toX(strip.x[k]), toY(observed[k])];
      const edge = Math.max(top + 3, Math.min(bottom - 3, y));
      if (y < top || y > bottom) line([[x - 2, edge - 2], [x + 2, edge + 2], [x + 2, edge - 2, true], [x - 2, edge + 2]], "#555");
      else {
        context.beginPath();
        context.arc(x, y, size, 0, 2 * Math.PI);
        context.fillStyle = "#555";
        context.fill();
      }
    }
    const isApart = (k, before) => strip.start[k] - strip.end[before] > 0.01 * (strip.end[k] - strip.start[k]);
    const steps = own.flatMap((k, at) => [[toX(strip.start[k]), toY(mean[k]), at && isApart(k, own[at - 1])], [toX(strip.end[k]), toY(mean[k])]]);
    line(steps, "#0072b2", 1.5);
    const level = toY(view.response().threshold);
    line([[left, level], [left + width, level]], "#d55e00", 1.2, [6, 4]);
  }

  function paint() {
    if (!canvas.clientWidth) return;
    const [scale, limits] = [devicePixelRatio, view.response().limits];
    const toY = (y) => bottom - ((y - limits[0]) / (limits[1] - limits[0])) * PROFILE;
    canvas.style.height = `${bottom + AXIS}px`;
    [canvas.width, canvas.height] = [canvas.clientWidth * scale, (bottom + AXIS) * scale];
    context.scale(scale, scale);
    context.font = `bold ${FONT}`;
    const levels = ticks(limits, 6);
    const widths = [...strip.lanes, ...levels.map(plain)].map((text) => context.measureText(text).width);
    left = Math.min(Math.max(...widths) + 10, canvas.clientWidth / 4);
    width = canvas.clientWidth - left - RIGHT;

    const every = Math.ceil(13 / laneHeight);
    strip.lanes.forEach((name, k) => {
      context.fillStyle = "#f3f5f7";
      context.fillRect(left, k * laneHeight, width, 0.9 * laneHeight);
      context.font = k === lane ? `bold ${FONT}` : FONT;
      if (k % every === lane % every) write(name, left - 6, Math.max((k + 0.45) * laneHeight, 6), "right", left - 8);
    });
    context.font = FONT;
    for (const y of levels) {
      line([[left, toY(y)], [left + width, toY(y)]], "#e6e9ec");
      write(plain(y), left - 6, toY(y), "right", left - 8);
    }
    line([[left, bottom], [left + width, bottom]], "#57606a");
    for (const [x, label] of axisTicks()) {
      const half = context.measureText(label).width / 2;
      line([[toX(x), bottom], [toX(x), bottom + 5]], "#57606a");
      write(label, Math.min(toX(x), canvas.clientWidth - half), bottom + 15, "center");
    }
    write(strip.axis, left + width / 2, bottom + 34, "center", width);

    context.beginPath();
    context.rect(left, 0, width, bottom);
    context.clip();
    const shown = places.filter((k) => strip.end[k] >= range[0] && strip.start[k] <= range[1]);
    // Where places share a pixel, the one that is first on the list shows.
    const ranked = [...view.order()].reverse().filter((k) => strip.x[k] !== null);
    const blank = shown.filter((k) => view.values("mean")[k] === null);
    for (const k of [...blank, ...ranked]) box(k, strip.lane[k] * laneHeight, 0.9 * laneHeight, view.colour(k));
    drawProfile(shown, toY);
    if (chosen !== null) line([[toX(strip.x[chosen]), 0], [toX(strip.x[chosen]), bottom]], "#1b1f23");
    if (laneBox) laneBox.selectedIndex = lane;
  }

  function moveTo(start, span) {
    span = Math.max(Math.min(span, whole[1] - whole[0]), (whole[1] - whole[0]) / 1e5);
    start = Math.max(whole[0], Math.min(start, whole[1] - span));
    range = [start, start + span];
    paint();
  }

  function zoom(factor, about = (range[0] + range[1]) / 2) {
    factor = Math.min(factor, 1e9);
    moveTo(about - factor * (about - range[0]), factor * (range[1] - range[0]));
  }

  function pointedAt({ offsetX, offsetY }) {
    const own = offsetY < top - GAP ? Math.floor(offsetY / laneHeight) : lane;
    const [x, slack, means] = [fromX(offsetX), fromX(3) - fromX(0), view.values("mean")];
    const near = places.filter((k) => strip.lane[k] === own && strip.start[k] - slack <= x && x <= strip.end[k] + slack);
    const distance = (k) => Math.abs(strip.x[k] - x) + (means[k] === null) * (whole[1] - whole[0]);
    return offsetX < left || !near.length ? null : near.reduce((a, b) => (distance(b) < distance(a) ? b : a));
  }

  let isActive = false; // the wheel zooms only after a click, so that the page can be scrolled
  canvas.onpointerdown = (event) => {
    const k = pointedAt(event);
    [dragged, isActive, lane] = [fromX(event.offsetX), true, k === null ? lane : strip.lane[k]];
    paint();
    view.tell(k, event);
  };
  canvas.onpointermove = (event) => {
    if (dragged !== null && event.buttons) moveTo(range[0] + dragged - fromX(event.offsetX), range[1] - range[0]);
    else view.tell(pointedAt(event), event);
  };
  canvas.onpointerup = () => (dragged = null);
  canvas.onpointerleave = (event) => {
    [dragged, isActive] = [null, false];
    if (event.pointerType === "mouse") view.tell(null);
  };
  canvas.addEventListener("wheel", (event) => {
    if (!isActive) return;
    event.preventDefault();
    zoom(event.deltaY > 0 ? 1.25 : 0.8, fromX(event.offsetX));
  }, { passive: false });
  for (const button of zoomButtons.children) button.onclick = () => zoom(Number(button.value));
  laneBox?.addEventListener("change", () => {
    lane = laneBox.selectedIndex;
    paint();
  });
  new ResizeObserver(paint).observe(canvas);

  return {
    draw() {
      if (strip.byRank) arrange();
      paint();
    },
    find(k) {
      if (strip.x[k] === null) return;
      [chosen, lane] = [k, strip.lane[k]];
      const span = Math.min(60 * (strip.end[k] - strip.start[k]), whole[1] - whole[0]);
      moveTo(strip.x[k] - span / 2, span);
    },
  };
}
