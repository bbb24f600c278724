const NARROW_PIXELS = 600, PRINTED_PIXELS = 680;

// Charts are drawn when they are first shown, so a report with many series opens quickly.
function drawVisibleCharts() {
  for (const chart of document.querySelectorAll(".chart:not(.drawn)")) {
    if (chart.offsetParent === null) continue;
    const figure = JSON.parse(chart.querySelector("script").textContent);
    chart.classList.add("drawn");
    const config = { responsive: true, displaylogo: false, showSendToCloud: false, modeBarButtonsToRemove: ["select2d", "lasso2d"] };
    if (chart.offsetWidth < NARROW_PIXELS) {
      // On a phone, a finger on a chart should scroll the page. The legend takes more lines there.
      config.displayModeBar = figure.layout.dragmode = false;
      Object.assign(figure.layout.margin, { l: 40, r: 6 });
      figure.layout.font.size = 11;
      figure.layout.height += 30;
    }
    Plotly.newPlot(chart, figure.data, figure.layout, config);
  }
}

// A chooser's list picks one pane from each of its groups of panes.
for (const chooser of document.querySelectorAll(".chooser")) {
  const select = chooser.querySelector("select");
  const show = () => {
    for (const group of chooser.querySelectorAll(":scope > .panes")) {
      [...group.children].forEach((pane, index) => (pane.hidden = index !== select.selectedIndex));
    }
    drawVisibleCharts();
  };
  select.addEventListener("change", show);
  show();
}
drawVisibleCharts();

function showSeries(pane) {
  const select = document.querySelector(".chooser select");
  select.selectedIndex = pane;
  select.dispatchEvent(new Event("change"));
  select.closest(".chooser").scrollIntoView();
}

// Plotly draws at a fixed size, which is not the paper's.
function resizeCharts(width) {
  for (const chart of document.querySelectorAll(".chart.drawn")) {
    if (chart.offsetParent !== null) Plotly.relayout(chart, { width, height: chart.layout.height, autosize: width === null });
  }
}
addEventListener("beforeprint", () => resizeCharts(PRINTED_PIXELS));
addEventListener("afterprint", () => resizeCharts(null));
