// A panel's table of series. It follows the tree, and draws only the rows that are unfolded, so 10,000 series stay quick.
for (const box of document.querySelectorAll(".series-table")) {
  const FIRST_ROWS = 15, FIRST_CHILDREN = 8, MORE_ROWS = 100, UNFOLDED_RISKS = 3, LEAST_RISK = 0.05;
  const { unit, columns } = JSON.parse(box.querySelector("script").textContent);
  const rows = columns.name.map((_, at) => {
    const row = Object.fromEntries(Object.entries(columns).map(([key, values]) => [key, values[at]]));
    return { ...row, children: [], shown: FIRST_CHILDREN, open: false };
  });
  const top = { children: [], shown: FIRST_ROWS };
  for (const row of rows) (row.above = rows[row.parent] ?? top).children.push(row);

  // A branch is as urgent as its most urgent series: by the chance of passing a limit, and then by having a note.
  const rank = (row) => {
    row.ownUrgency = (row.risk > LEAST_RISK ? row.risk : 0) + (row.note ? LEAST_RISK / 2 : 0);
    return (row.urgency = row.children.reduce((most, child) => Math.max(most, rank(child)), row.ownUrgency));
  };
  rank(top);
  const urgent = rows.filter((row) => row.ownUrgency).sort((a, b) => b.ownUrgency - a.ownUrgency);
  for (const row of urgent.slice(0, UNFOLDED_RISKS)) for (let up = row.above; up; up = up.above) up.open = true;
  if (top.children.length <= UNFOLDED_RISKS) for (const row of top.children) row.open = true;
  if (rows.length <= 2 * FIRST_ROWS) for (const row of [top, ...rows]) Object.assign(row, { open: true, shown: rows.length });

  const amount = (value, like = value) => {
    const digits = Math.min(Math.max(3 - Math.floor(Math.log10(Math.abs(like) || 1)), 0), 6);
    return value.toLocaleString("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  };
  const chance = (share) => (share < 0.01 ? "<1%" : share > 0.99 ? ">99%" : `${Math.round(100 * share)}%`);
  const table = [
    { key: "name", title: "Series" },
    { key: "risk", title: "Chance past a limit", text: (row) => chance(row.risk) },
    { key: "limit", title: "Limit", text: (row) => `${row.isLower ? "under" : "over"} ${row.limit.toLocaleString("en-US")}`, minor: true },
    { key: "peak", title: unit ? `Peak, ${unit}` : "Peak", text: (row) => amount(row.peak) },
    { key: "high", title: "80% range", text: (row) => `${amount(row.low, row.peak)} to ${amount(row.high, row.peak)}`, minor: true },
    { key: "time", title: "At", text: (row) => row.time, minor: true },
    { key: "change", title: "On the like day", text: (row) => `${row.change > 0 ? "+" : ""}${row.change.toFixed(1)}%`, minor: true },
    { key: "error", title: "Recent error", text: (row) => `${row.error.toFixed(1)}%`, minor: true },
    { key: "note", title: "Needs a look", text: (row) => row.note },
  ].filter(({ key }) => columns[key].some((value) => value !== null));

  let order = { key: null, sign: -1 };
  const byName = new Intl.Collator(undefined, { numeric: true }).compare;
  const compare = (a, b) => {
    if (order.key === null) return b.urgency - a.urgency || (b.peak ?? -Infinity) - (a.peak ?? -Infinity) || 0;
    const [x, y] = [a[order.key], b[order.key]];
    if (x === null || y === null) return (x === null) - (y === null);
    return order.sign * (typeof x === "string" ? byName(x, y) : x - y);
  };

  const element = (parent, name, text = "", className = "") =>
    parent.appendChild(Object.assign(document.createElement(name), { textContent: text, className }));
  const button = (parent, text, className, action) => {
    const made = element(parent, "button", text, className);
    made.addEventListener("click", action);
    return made;
  };
  const [body, search] = [box.querySelector("tbody"), box.querySelector("input")];

  function drawRow(row, depth, isOpen) {
    const line = element(body, "tr", "", row.risk >= 0.5 ? "likely" : row.risk > LEAST_RISK ? "possible" : "");
    const first = element(line, "td");
    first.style.paddingLeft = `${1.1 * depth}em`;
    if (row.children.length) {
      const fold = button(first, isOpen ? "\u25be" : "\u25b8", "fold", () => ((row.open = !row.open), draw()));
      fold.setAttribute("aria-expanded", isOpen);
      fold.setAttribute("aria-label", `The series under ${row.name}`);
    } else if (rows.length > top.children.length) element(first, "span", "", "fold");
    if (row.pane < 0) element(first, "span", row.name);
    else button(first, row.name, "link", () => showSeries(row.pane));
    for (const { key, text, minor } of table.slice(1)) element(line, "td", row[key] === null ? "" : text(row), minor ? "minor" : key);
  }

  function drawChildren(parent, depth, isSearching) {
    const children = parent.children.filter((row) => row.isFound).sort(compare);
    for (const row of children.slice(0, parent.shown)) {
      const isOpen = isSearching ? row.children.some((child) => child.isFound) && (!row.matches || row.open) : row.open;
      drawRow(row, depth, isOpen);
      if (isOpen) drawChildren(row, depth + 1, isSearching && !row.matches);
    }
    if (children.length > parent.shown) {
      const cell = Object.assign(element(element(body, "tr", "", "more"), "td"), { colSpan: table.length });
      cell.style.paddingLeft = `${1.1 * depth + 1.4}em`;
      const text = `${(children.length - parent.shown).toLocaleString("en-US")} more`;
      button(cell, text, "link", () => ((parent.shown += MORE_ROWS), draw()));
    }
  }

  function draw() {
    const sought = search.value.trim().toLowerCase();
    // A search keeps the series that match, all that is above them, and all that is below them.
    const find = (row, isUnderAMatch) => {
      row.matches = row !== top && row.name.toLowerCase().includes(sought);
      const found = row.children.filter((child) => find(child, isUnderAMatch || row.matches));
      return (row.isFound = isUnderAMatch || row.matches || found.length > 0);
    };
    body.replaceChildren();
    if (find(top, false)) drawChildren(top, 0, sought !== "");
    else element(element(body, "tr"), "td", "No series has that name.").colSpan = table.length;
  }

  const head = element(box.querySelector("thead"), "tr");
  for (const { key, title, minor } of table) {
    const cell = element(head, "th", "", minor ? "minor" : key);
    button(cell, title, "sort", () => {
      order = { key, sign: order.key === key ? -order.sign : key === "name" || key === "time" ? 1 : -1 };
      for (const other of head.children) other.removeAttribute("aria-sort");
      cell.setAttribute("aria-sort", order.sign > 0 ? "ascending" : "descending");
      draw();
    });
  }
  search.addEventListener("input", draw);
  draw();
}
