// The controls, legend, tooltip and list, which drive the map and the strip.
// A user's text only ever enters the page as textContent.
"use strict";
(() => {
  const $ = (id) => document.getElementById(id);
  const data = JSON.parse($("data").textContent);
  const FIRST_ROWS = 10;
  const state = { response: 0, step: data.steps.length - 1, layer: "mean" };
  const list = { column: "rank", ascending: true, rows: FIRST_ROWS };

  function element(tag, text = "", className = "") {
    return Object.assign(document.createElement(tag), { textContent: text, className });
  }

  // As formatting.py writes them.
  function number(value, digits = view.response().digits) {
    if (value === null) return "–";
    if (value === 0) return "0";
    const size = Math.abs(value);
    const options = { minimumSignificantDigits: digits, maximumSignificantDigits: digits };
    const text = size < 1e-4 || size >= 1e9
      ? value.toExponential(digits - 1).replace("+", "")
      : value.toLocaleString("en-US", options);
    return text.replaceAll("-", "−");
  }

  function percent(probability) {
    const whole = Math.floor(100 * probability + 0.5);
    return whole < 1 ? "<1%" : whole > 99 ? ">99%" : `${whole}%`;
  }

  function observed(k) {
    const value = view.values("observed")[k];
    return Number.isInteger(value) && Math.abs(value) < 1e9 ? value.toLocaleString("en-US").replace("-", "−") : number(value);
  }

  const interval = (k) => `${number(view.values("lower")[k])} to ${number(view.values("upper")[k])}`;
  const when = () => (data.stepColumn ? `, ${data.stepColumn} ${data.steps[state.step]}` : "");

  // What the map and the strip may ask. A place is known by its number.
  const view = {
    data,
    element,
    response: () => data.responses[state.response],
    values: (name) => view.response().values[name][state.step],
    order: () => view.response().order[state.step],
    colour(k) {
      const value = view.values(state.layer)[k];
      const { breaks, colours } = view.response().layers[state.layer];
      return value === null ? data.noValue : colours[breaks.filter((x) => x <= value).length];
    },
    tell(k, event) {
      const tip = $("tip");
      tip.hidden = k === null;
      if (k === null) return;
      tip.replaceChildren(...describe(k));
      const { clientWidth, clientHeight } = document.documentElement;
      const below = event.clientY + 16 + tip.offsetHeight < clientHeight;
      tip.style.left = `${Math.max(0, Math.min(event.clientX + 12, clientWidth - tip.offsetWidth - 4))}px`;
      tip.style.top = `${event.clientY + (below ? 16 : -12 - tip.offsetHeight)}px`;
    },
  };

  function describe(k) {
    const label = k < data.labels.length ? `${data.heading} ${data.labels[k]}`.trim() : "Between the sites";
    const name = data.names?.[k];
    const at = (layer) => view.response().values[layer]?.[state.step][k] ?? null;
    const lines = name ? [label] : [];
    if (at("mean") === null) lines.push("No estimate, since it has no row here");
    else {
      lines.push(`Estimate ${number(at("mean"))} (sd ${number(at("sd"), 2)})`, `95% interval ${interval(k)}`);
      lines.push(`Probability above ${view.response().thresholdText}: ${percent(at("exceedance"))}`);
    }
    if (at("rate") !== null) lines.push(`Rate ${number(at("rate"))}`);
    if (at("observed") !== null) lines.push(`${view.response().observed} ${observed(k)}`);
    if (state.layer === "residual" && at("residual") !== null) lines.push(`Residual ${number(at("residual"), 2)}`);
    return [element("strong", name || label), ...lines.map((line) => element("div", line))];
  }

  function showLegend() {
    const { title, labels, colours } = view.response().layers[state.layer];
    const items = labels.map((label, k) => [label, colours[k]]);
    if (view.values(state.layer).includes(null)) items.push(["no value", data.noValue]);
    $("showing").textContent = title + when();
    $("legend").replaceChildren(...items.map(([label, colour]) => {
      const [item, swatch] = [element("li", label), element("span")];
      swatch.style.background = colour;
      item.prepend(swatch);
      return item;
    }));
    for (const button of $("layers").children) button.setAttribute("aria-pressed", button.value === state.layer);
  }

  function columns() {
    const ranks = new Map(view.order().map((k, at) => [k, at + 1]));
    const numeric = (key, title, text = (k) => number(view.values(key)[k])) =>
      ({ key, title, text, value: (k) => view.values(key)[k], numeric: true });
    const textual = (key, title, words) => ({ key, title, text: (k) => words[k], value: (k) => words[k] });
    return [
      { key: "rank", title: "Rank", text: (k) => ranks.get(k), value: (k) => ranks.get(k), numeric: true },
      data.names && textual("name", "Name", data.names),
      textual("label", data.heading || (data.names ? "Where" : data.called), data.labels),
      numeric("mean", "Estimate"),
      numeric("lower", "95% interval", interval),
      numeric("exceedance", `Probability above ${view.response().thresholdText}`, (k) => percent(view.values("exceedance")[k])),
      view.values("observed").some((x) => x !== null) && numeric("observed", view.response().observed, observed),
    ].filter(Boolean);
  }

  function heading(column) {
    const [cell, button] = [element("th", "", column.numeric ? "number" : ""), element("button", column.title)];
    cell.scope = "col";
    button.value = column.key;
    if (column.key === list.column) cell.setAttribute("aria-sort", list.ascending ? "ascending" : "descending");
    button.onclick = () => {
      list.ascending = list.column === column.key ? !list.ascending : !column.numeric || column.key === "rank";
      list.column = column.key;
      showList();
      $("ranks").querySelector(`[value=${column.key}]`).focus();
    };
    cell.append(button);
    return cell;
  }

  // All the places are sorted and searched, and not only those that show.
  function showList() {
    const shown = columns();
    const by = shown.find((column) => column.key === list.column) ?? shown[0];
    const wanted = $("find").value.trim().toLowerCase();
    const compare = by.numeric ? (a, b) => a - b : new Intl.Collator("en", { numeric: true }).compare;
    const places = view.order()
      .filter((k) => `${data.names?.[k] ?? ""} ${data.labels[k]}`.toLowerCase().includes(wanted))
      .sort((j, k) => {
        const [a, b] = [by.value(j), by.value(k)];
        return a === null || b === null ? (a === null) - (b === null) : compare(a, b) * (list.ascending ? 1 : -1);
      });
    const head = element("tr");
    head.append(...shown.map(heading));
    $("ranks").tHead.replaceChildren(head);
    $("ranks").tBodies[0].replaceChildren(...places.slice(0, list.rows).map((k) => {
      const row = element("tr");
      row.append(...shown.map((column) => element("td", column.text(k), column.numeric ? "number" : "")));
      row.tabIndex = 0;
      row.onclick = () => {
        for (const panel of panels) panel.find(k);
        $("layers").scrollIntoView();
      };
      row.onkeydown = (event) => event.key === "Enter" && row.click();
      return row;
    }));
    const counts = [Math.min(list.rows, places.length), places.length].map((x) => x.toLocaleString("en-US"));
    $("listing").textContent = view.response().layers.mean.title + when();
    $("count").textContent = `${counts[0]} of ${counts[1]} ${data.noun}s.`;
    $("more").hidden = list.rows >= places.length;
  }

  function show(change) {
    Object.assign(state, change);
    if ($("step")) [$("step").value, $("when").textContent] = [state.step, data.steps[state.step]];
    if ($("response")) $("response").selectedIndex = state.response;
    view.tell(null);
    showLegend();
    showList();
    for (const panel of panels) panel.draw();
  }

  // A forecast has no residuals, so go back to a step that has.
  function showLayer(layer) {
    const filled = view.response().values[layer].map((row) => row.some((x) => x !== null));
    show({ layer, step: filled[state.step] || !filled.includes(true) ? state.step : filled.lastIndexOf(true) });
  }

  document.documentElement.classList.add("scripted");
  const panels = [];
  try {
    if (data.map) panels.push(mapPanel($("map"), $("tiles"), view));
    if (data.strip) panels.push(stripPanel($("strip"), $("lane"), $("zoom"), view));
    show();
  } catch (error) {
    document.documentElement.classList.remove("scripted"); // the pictures are better than nothing
    throw error;
  }
  for (const button of $("layers").children) button.onclick = () => showLayer(button.value);
  $("response")?.addEventListener("change", (event) => show({ response: event.target.selectedIndex }));
  $("step")?.addEventListener("input", (event) => show({ step: Number(event.target.value) }));
  $("find").oninput = showList;
  $("more").onclick = () => {
    list.rows = Math.min(5 * list.rows, list.rows + 1000);
    showList();
  };
  addEventListener("scroll", () => view.tell(null));
})();
