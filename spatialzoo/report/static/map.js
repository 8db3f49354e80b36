// Polygons, lines and points on Leaflet's canvas. They come projected, as outlines.py describes.
"use strict";
function mapPanel(container, tileBox, view) {
  const [POINT, LINE, POLYGON] = [0, 1, 2];
  const { kind, owner, lengths, moves, anchors, origin, unit, metres, tiles, credit } = view.data.map;
  const listed = view.data.labels.length;
  const place = (x, y) => L.latLng(origin[1] + unit * y, origin[0] + unit * x);

  const paths = kind.map(() => []);
  const bounds = L.latLngBounds([]);
  let [x, y, at] = [0, 0, 0];
  lengths.forEach((length, k) => {
    const path = Array.from({ length }, () => place((x += moves[at++]), (y += moves[at++])));
    for (const point of path) bounds.extend(point);
    paths[owner[k]].push(path);
  });

  const aspect = (bounds.getNorth() - bounds.getSouth()) / (bounds.getEast() - bounds.getWest());
  if (aspect < 1) container.style.maxHeight = `calc(${aspect} * min(100vw, 62rem) + 4rem)`;

  const distance = (a, b) => metres * Math.hypot(a.lng - b.lng, a.lat - b.lat);
  const map = L.map(container, {
    crs: L.extend({}, L.CRS.Simple, { distance }),
    renderer: L.canvas({ tolerance: kind.includes(POLYGON) ? 0 : 4 }),
    attributionControl: false,
    scrollWheelZoom: false, // until it is clicked, so that it does not trap the page's scrolling
    zoomSnap: 0.1,
    zoomAnimation: kind.length < 5000,
    minZoom: -5,
    maxZoom: 22,
  });
  const showAll = () => map.fitBounds(bounds, { padding: [14, 22], animate: false });
  showAll();
  let home = map.getZoom();
  map.on("focus click", () => map.scrollWheelZoom.enable());
  map.on("mouseout", () => map.scrollWheelZoom.disable());
  // A frame may have no size yet when this runs, as in a notebook's hidden tab.
  new ResizeObserver(() => {
    const { x: width, y: height } = map.getSize();
    if (!container.clientWidth || (width === container.clientWidth && height === container.clientHeight)) return;
    const wasHome = map.getZoom() === home;
    map.invalidateSize({ animate: false });
    if (wasHome) home = showAll().getZoom();
  }).observe(container);
  if (metres) L.control.scale({ imperial: false }).addTo(map);
  addControl("topright", "button", "Show all").getContainer().onclick = showAll;

  const points = kind.filter((each) => each === POINT).length;
  const radius = Math.max(2.5, Math.min(7, (container.clientWidth || 900) / (14 * Math.sqrt(points))));
  const group = L.featureGroup().addTo(map);
  const shapes = paths.map((own, k) => {
    if (!own.length) return null;
    const options = { place: k, radius };
    if (kind[k] === POINT) return L.circleMarker(own[0][0], options);
    return kind[k] === LINE ? L.polyline(own, options) : L.polygon(own, { ...options, smoothFactor: 0.4 });
  });
  // Areas go underneath, and the first places on the list on top.
  const height = new Map(view.order().map((k, rank) => [k, listed - rank]));
  const level = (k) => (kind[k] === POLYGON ? -1 : height.get(k) ?? 0);
  for (const k of [...shapes.keys()].sort((a, b) => level(a) - level(b))) if (shapes[k]) group.addLayer(shapes[k]);

  const marks = L.layerGroup().addTo(map);
  const outlines = L.layerGroup().addTo(map);
  const overlay = L.svg();
  const anchor = (k) => place(anchors[2 * k], anchors[2 * k + 1]);
  let pointedAt = null;

  function outline(k) {
    if (k === pointedAt) return;
    pointedAt = k;
    outlines.clearLayers();
    if (k === null) return;
    const options = { renderer: overlay, color: "#000", weight: kind[k] === LINE ? 7 : 2, fill: false, interactive: false };
    outlines.addLayer(kind[k] === POINT ? L.circleMarker(anchor(k), { ...options, radius: radius + 2 }) : L.polyline(paths[k], options));
  }

  group.on("mouseover mousemove click", (event) => {
    const k = event.propagatedFrom.options.place;
    outline(k);
    view.tell(k, event.originalEvent);
  });
  group.on("mouseout", () => {
    outline(null);
    view.tell(null);
  });
  map.on("movestart", () => view.tell(null));

  function addControl(position, tag, text) {
    const control = L.control({ position });
    control.onAdd = () => view.element(tag, text, tag === "div" ? "leaflet-control-attribution" : "");
    return control.addTo(map);
  }

  if (tileBox) {
    const layer = L.tileLayer(tiles, { maxNativeZoom: 19, maxZoom: 22, bounds: [[-256, 0], [0, 512]] });
    layer.getTileUrl = ({ x, y, z }) => L.Util.template(tiles, { x: x % 2 ** z, y, z }); // past 180° east too
    let notice = null;
    tileBox.checked = false;
    tileBox.onchange = () => {
      notice?.remove();
      notice = tileBox.checked ? addControl("bottomright", "div", credit) : null;
      if (tileBox.checked) layer.addTo(map);
      else layer.remove();
      draw();
    };
  }

  function draw() {
    const opacity = tileBox?.checked ? 0.7 : 1;
    const weight = Math.max(1.5, Math.min(6, (container.clientWidth || 900) / (4.5 * Math.sqrt(shapes.length))));
    const means = view.values("mean");
    shapes.forEach((shape, k) => {
      if (!shape) return;
      const colour = view.colour(k);
      if (kind[k] === LINE) return shape.setStyle({ color: colour, weight });
      if (kind[k] === POINT) {
        const shown = means[k] !== null; // a site of another time is not drawn
        return shape.setStyle({ fillColor: colour, fillOpacity: 1, color: "#333", weight: 0.6, fill: shown, stroke: shown, interactive: shown });
      }
      const edge = k < listed && shapes.length < 2000 ? { color: "#555", weight: 0.4 } : { color: colour, weight: 0.8, stroke: opacity === 1 };
      shape.setStyle({ fillColor: colour, fillOpacity: opacity, ...edge });
    });
    marks.clearLayers();
    view.order().slice(0, view.data.marked).forEach((k, rank) => {
      if (!shapes[k]) return;
      const icon = L.divIcon({ html: view.element("span", rank + 1), className: "mark", iconSize: [20, 20], iconAnchor: [0, 20] });
      marks.addLayer(L.marker(anchor(k), { icon, interactive: false, keyboard: false, zIndexOffset: -1000 * rank + 10000 }));
    });
  }

  function find(k) {
    if (!shapes[k]) return;
    map.fitBounds(L.latLngBounds(paths[k].flat()), { maxZoom: home + 3, padding: [60, 60], animate: false });
    outline(k);
  }

  return { draw, find };
}
